"""The thermal ensemble where all levels are known: the heavy ones are summed, the others drawn."""

import itertools
import math

import numpy as np

from ed_backend.ensembles._sampling import SAMPLES, draws_needed, evenly
from mpsrixs.krylov._space import RealArray
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import (
    NEGLIGIBLE,
    SUMMED,
    Ensemble,
    EnsembleStates,
    InitialStates,
    Thermal,
    boltzmann,
    tie_of,
)

_FEW = 0.1  # of the states that are affordable; so many are summed at any accuracy
_PILOT = 240  # states; a long sum is preceded by one this short, which shows the scatter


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
) -> EnsembleStates:
    """Return a batch for each sector and sample, which lists its levels.

    A sector has the levels of one of the `spectra`. The second of the `accuracies` applies if
    the first takes more states than are `affordable`.
    """
    energies = np.concatenate([spectra[k] for _, _, k in sectors])
    homes = np.repeat(np.arange(len(sectors)), [len(spectra[k]) for _, _, k in sectors])
    numbers = np.arange(len(homes)) - np.searchsorted(homes, homes)
    lowest, tie = float(energies.min()), tie_of(system.hamiltonian)
    weights = boltzmann(energies - lowest, temperature, tie)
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
    each, rng = -(-draws // SAMPLES), np.random.default_rng(draws)
    for sample in range(SAMPLES if draws else 0):
        # Neighbours in energy are shuffled, or the even steps would bring back the same sets.
        mixed = light[
            np.argsort(np.arange(len(light)) + len(light) / each * rng.random(len(light)))
        ]
        chosen[sample] = mixed[evenly(weights[mixed], each, rng)]
    rest, batches = weights[light].sum(), []
    for (home, (electrons, character, _)), sample in itertools.product(enumerate(sectors), chosen):
        if len(states := chosen[sample][homes[chosen[sample]] == home]):
            own = (
                weights[states] if sample == SUMMED else np.full(len(states), rest / each / SAMPLES)
            )
            weight, energy = float(own.sum()), float(energies[states].mean())
            levels = numbers[states], own / weight
            batches.append(InitialStates(weight, energy, electrons, character, {}, sample, levels))
    thermal = Thermal(summed, each * SAMPLES, accuracy, target)
    degeneracy = int(np.sum(energies - lowest <= tie))
    return EnsembleStates(Ensemble(batches, lowest, degeneracy, [], {}, tie, thermal), [])
