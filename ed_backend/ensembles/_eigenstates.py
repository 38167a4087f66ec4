"""Small sectors, diagonalized whole. Their eigenstates themselves are summed or drawn."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ed_backend.engines.general._engine import General
from ed_backend.ensembles._ground_states import DEGENERATE
from ed_backend.ensembles._sampling import BATCHES, NEGLIGIBLE, draws_needed, evenly
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._operator import Operator, largest
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry, System
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import SUMMED, Ensemble, Ground, GroundSummary

_FEW = 0.1  # of the states that are affordable; so many are summed at any accuracy
_PILOT = 240  # states; a long sum is preceded by one this short, which shows the scatter


@dataclass(frozen=True)
class Eigenbasis:
    energies: RealArray
    bras: Array  # [level, amplitude]


def _dense(
    engine: General, operator: Operator, electrons: Charge, character: Character
) -> tuple[Array, Array]:
    h = engine.hamiltonian(operator, engine.sector(electrons, character))
    allowed = h.sector.allowed()
    return h.sparse()[allowed][:, allowed].toarray(), allowed


def all_energies(
    context: Context, engine: General, operator: Operator, electrons: Charge, character: Character
) -> RealArray:
    context.tick("ground state: sectors", 0)
    return np.linalg.eigvalsh(_dense(engine, operator, electrons, character)[0])


def eigenbasis(
    context: Context, engine: General, operator: Operator, electrons: Charge, character: Character
) -> Eigenbasis:
    matrix, allowed = _dense(engine, operator, electrons, character)
    if len(matrix) > 2000 and np.iscomplexobj(matrix):  # there it is faster, and leaner
        energies, vectors = scipy.linalg.eigh(matrix, driver="evr")
    else:
        energies, vectors = np.linalg.eigh(matrix)
    bras = np.zeros((len(energies), len(allowed)), dtype=vectors.dtype)
    bras[:, allowed] = vectors.conj().T
    return Eigenbasis(energies, bras)


def moved_eigenbasis(
    context: Context,
    basis: Eigenbasis,
    engine: General,
    source: tuple[Charge, Character],
    target: tuple[Charge, Character],
    g: Symmetry,
    conjugate: bool,
) -> Eigenbasis:
    """Return that of the sector to which g leads, from the source's or from its conjugate."""
    move = engine.permutation(g, engine.sector(*source), target=engine.sector(*target)).sparse()
    kets = basis.bras.T if conjugate else basis.bras.conj().T
    return Eigenbasis(basis.energies, np.ascontiguousarray((move @ kets).conj().T))


def _split(weights: RealArray, target: float) -> tuple[int, int]:
    """Return how many of the falling weights to sum, and how many draws stand for the others."""
    tails = np.cumsum(weights[::-1])[::-1]
    draws = draws_needed(tails, target)
    # A state that would be drawn more than once is better summed.
    costs = np.where(weights * draws <= tails, np.arange(len(weights)) + draws, np.inf)
    best = int(np.argmin(costs))
    return (best, math.ceil(draws[best])) if costs[best] < len(weights) else (len(weights), 0)


def choose_states(
    context: Context,
    *spectra: RealArray,
    system: System,
    temperature: float,
    sectors: list[tuple[Charge, Character, int]],
    accuracies: tuple[float, float],
    affordable: float,
    target: float | None,
) -> Ground:
    """Return a member for each sector and batch. Its state is the list of its levels' numbers.

    A sector has the levels of one of the `spectra`. The second of the `accuracies` applies if
    the first takes more states than are `affordable`.
    """
    energies = np.concatenate([spectra[k] for _, _, k in sectors])
    homes = np.repeat(np.arange(len(sectors)), [len(spectra[k]) for _, _, k in sectors])
    numbers = np.arange(len(homes)) - np.searchsorted(homes, homes)
    lowest, tie = float(energies.min()), DEGENERATE * (largest(system.hamiltonian) or 1)
    excess = np.where(energies - lowest <= tie, 0, energies - lowest)
    weights = np.exp(-np.minimum(excess, 100 * temperature) / temperature)
    order = np.argsort(energies, kind="stable")[: np.sum(weights > NEGLIGIBLE)]
    weights /= weights.sum()
    accuracy = accuracies[sum(_split(weights[order], accuracies[0])) > affordable]
    if target is None:
        target = accuracy
        long = accuracy > 1e-3 and sum(_split(weights[order], target)) > 4 * _PILOT
        while long and sum(_split(weights[order], target)) > _PILOT and target < 1:
            target *= 1.2
    few = len(order) <= _FEW * affordable
    summed, draws = (len(order), 0) if few else _split(weights[order], target)
    chosen, light = {SUMMED: order[:summed]}, order[summed:]
    # The draws spread evenly over Sz, and within that over the energy.
    light = light[np.argsort([sectors[home][0][0] for home in homes[light]], kind="stable")]
    each, rng = -(-draws // BATCHES), np.random.default_rng(draws)
    for batch in range(BATCHES if draws else 0):
        # Neighbours in energy are shuffled, or the even steps would bring back the same sets.
        mixed = light[
            np.argsort(np.arange(len(light)) + len(light) / each * rng.random(len(light)))
        ]
        chosen[batch] = mixed[evenly(weights[mixed], each, rng)]
    rest = weights[light].sum()
    members = [
        (home, batch, states[homes[states] == home])
        for home in range(len(sectors))
        for batch, states in chosen.items()
        if home in homes[states]
    ]
    shares = [
        weights[states] if batch == SUMMED else np.full(len(states), rest / each / BATCHES)
        for _, batch, states in members
    ]
    ensemble = Ensemble(
        energies=[float(energies[states].mean()) for _, _, states in members],
        weights=[float(share.sum()) for share in shares],
        batches=[batch for _, batch, _ in members],
        tie=tie,
        degeneracy=int(np.sum(excess == 0)),
        summed=summed,
        sampled=each * BATCHES,
        accuracy=accuracy,
        target=target,
    )
    levels = [
        (numbers[states], share / share.sum())
        for (_, _, states), share in zip(members, shares, strict=True)
    ]
    electrons, characters = ([sectors[home][k] for home, _, _ in members] for k in (0, 1))
    summary = GroundSummary(lowest, electrons, characters, [], {"levels": levels}, None, ensemble)  # type: ignore[arg-type]
    return Ground(summary, [])
