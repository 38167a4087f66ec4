"""The mean-field density of a Hamiltonian: a guess at where its electrons are."""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._sites import CREATE, DESTROY, MODES, NUMBER, Charge

_STEPS = 40
Real = NDArray[np.float64]


def _filled(hamiltonian: NDArray[np.complex128], electrons: int, temperature: float) -> Real:
    """Return the density of free electrons, smeared so that a tie between levels is shared."""
    energies, orbitals = np.linalg.eigh(hamiltonian if hamiltonian.imag.any() else hamiltonian.real)
    low, high = energies[0] - 50 * temperature, energies[-1] + 50 * temperature
    for _ in range(60):
        middle = (low + high) / 2
        occupied = scipy.special.expit((middle - energies) / temperature)
        low, high = (middle, high) if occupied.sum() < electrons else (low, middle)
    return np.asarray(np.abs(orbitals) ** 2 @ occupied)


def hartree_density(hamiltonian: Operator, sites: int, electrons: Charge, smearing: float) -> Real:
    """Return the density [site, spin], from the hops and the density terms of H."""
    spins = len(electrons)
    hops = np.zeros((spins, sites, sites), dtype=complex)
    repulsion = np.zeros((sites, spins, sites, spins))
    for term, amplitude in terms_of(hamiltonian).items():
        match term if all(MODES[mode].fermionic for mode, _, _ in term) else ():
            case [(spin, i, kind)] if kind == NUMBER:
                hops[spin, i, i] += amplitude
            case [(spin, i, first), (_, j, second)] if (first, second) == (CREATE, DESTROY):
                hops[spin, i, j], hops[spin, j, i] = amplitude, amplitude.conjugate()
            case [(spin, i, first), (other, j, second)] if first == second == NUMBER:
                repulsion[i, spin, j, other] = repulsion[j, other, i, spin] = amplitude.real
    density = np.tile(np.divide(electrons, sites), (sites, 1))
    for step in range(_STEPS):
        field = np.tensordot(repulsion, density).T
        found = [
            _filled(h + np.diag(v), count, smearing)
            for h, v, count in zip(hops, field, electrons, strict=True)
        ]
        density += (np.transpose(found) - density) * 2 / (step + 2)  # a full step would oscillate
    return density
