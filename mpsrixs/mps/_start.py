"""States for DMRG to start from. They share nothing, so that they do not share a local minimum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special

from mpsrixs.krylov._space import Matrix, real_if_possible
from mpsrixs.model._operator import CREATE, DESTROY, NUMBER, Charge, terms_of
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._state import Mps, random_state
from mpsrixs.mps._sweep import fit
from mpsrixs.mps._tensor import Tensor
from mpsrixs.mps._truncate import Truncation

_HARTREE_STEPS = 40


def _filled(hamiltonian: Matrix, electrons: int, temperature: float) -> Matrix:
    """Return the density of free electrons, smeared so that a tie between levels is shared."""
    energies, orbitals = np.linalg.eigh(hamiltonian)
    low, high = energies[0] - 50 * temperature, energies[-1] + 50 * temperature
    for _ in range(60):
        occupied = scipy.special.expit(((low + high) / 2 - energies) / temperature)
        low, high = (
            ((low + high) / 2, high) if occupied.sum() < electrons else (low, (low + high) / 2)
        )
    return np.asarray(np.abs(orbitals) ** 2 @ occupied)


def hartree_density(chain: Chain, electrons: Charge) -> Matrix:
    """Return the mean-field density [place, spin], from the hops and the density terms of H."""
    sites = chain.sites
    hops, repulsion = np.zeros((2, sites, sites), dtype=complex), np.zeros((sites, 2, sites, 2))
    for term, amplitude in terms_of(chain.in_line(chain.system.hamiltonian)).items():
        match term:
            case [(spin, i, kind)] if kind == NUMBER:
                hops[spin, i, i] += amplitude
            case [(spin, i, first), (_, j, second)] if (first, second) == (CREATE, DESTROY):
                hops[spin, i, j], hops[spin, j, i] = amplitude, amplitude.conjugate()
            case [(spin, i, first), (other, j, second)] if first == second == NUMBER:
                repulsion[i, spin, j, other] = repulsion[j, other, i, spin] = amplitude.real
    density = even_density(sites, electrons)
    for step in range(_HARTREE_STEPS):
        field = np.tensordot(repulsion, density).T
        found = [
            _filled(real_if_possible(h) + np.diag(v), count, chain.hopping / 30)
            for h, v, count in zip(hops, field, electrons, strict=True)
        ]
        density += (np.transpose(found) - density) * 2 / (step + 2)  # a full step would oscillate
    return density


def even_density(sites: int, electrons: Charge) -> Matrix:
    return np.tile(np.divide(electrons, sites), (sites, 1))


def random_start(density: Matrix, seed: int, spread: int, bond: int) -> Mps:
    state = fit([(1, None, random_state(density, seed, spread))], Truncation(bond, 1e-14), np.inf)
    assert state
    return state


def states_within(piece: Any) -> Iterator[Mps]:
    """Yield the states that a stored piece holds, the last one first."""
    if isinstance(piece, list) and piece and all(isinstance(item, Tensor) for item in piece):
        yield piece
    elif isinstance(piece, list | tuple):
        for item in reversed(piece):
            yield from states_within(item)
    elif isinstance(piece, dict):
        # Levels above the lowest are stored too, and would be a poor start.
        yield from states_within([v for k, v in piece.items() if not k.startswith("second")])
    elif hasattr(piece, "states"):
        yield from states_within(piece.states)
