"""States that stand for the levels that were not found: random vectors, filtered to one energy.

With f^2 a normal distribution of width s, the mean of exp(-E / T) f(H - E) |r><r| f(H - E) over r
and E is the Gibbs operator. So draw r, and then E by the weight of that state. Each level then
counts as it should, with an energy that is blurred by s. This is a form of quantum typicality
(Jaklic and Prelovsek, Adv. Phys. 49, 1).
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ed_backend.engines._engine import UP_DOWN, Engine
from ed_backend.engines._space import ThreadedSpace
from ed_backend.ensembles._ground_states import SectorState
from ed_backend.ensembles._low_levels import LowLevels, Remainder, white_noise
from ed_backend.ensembles._sampling import SAMPLES, draws_needed, evenly
from mpsrixs._errors import InputError
from mpsrixs.krylov._filter import GaussianFilter, filter_degree
from mpsrixs.krylov._space import norm
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import (
    NEGLIGIBLE,
    SUMMED,
    Ensemble,
    EnsembleStates,
    InitialStates,
    Thermal,
)

_BLUR_SHARE = 0.2  # of the accuracy
_PILOT, _AFFORDABLE, _FROM_ONE_VECTOR = 48, 500, 3  # draws; those from one vector are much alike
_DOUBT = 3  # the weight that is left out is known only to about this factor
_MOST_DEGREE = 10**6
_Drawn = tuple[SectorState, float, float]  # with its energy and weight


@record("Request")
@dataclass(frozen=True)
class Request:
    temperature: float
    negligible: float  # the weight that may be left out
    accuracies: tuple[float, float]  # the second applies if the first is not affordable
    target: float | None  # of the sampling; None for a first try
    sharpest: float  # the least energy over which a spectrum changes
    most: int = field(compare=False)  # draws; it follows the free memory, so it names no piece
    elastic: bool


@dataclass(frozen=True)
class _Sample:
    accuracy: float
    target: float
    left_out: float = 0.0
    vectors: int = 0  # in each sample
    draws: int = 0  # from each vector
    blur: float = 0.0


def _sample(low: LowLevels, request: Request) -> _Sample:
    weights, rest = low.weights(request.temperature)
    share, tight = float(rest.sum() / (rest.sum() + weights.sum())), request.accuracies[0]
    if share <= request.negligible:
        return _Sample(tight, request.target or tight, _DOUBT * share * (share > NEGLIGIBLE))
    if not request.elastic:
        raise InputError(
            f"At this temperature {share:.1g} of the weight lies above the lowest {len(weights)} "
            "states, and must be sampled by random vectors. Those have no elastic line that "
            "could be removed. Set spectrum.elastic = true, or use a lower temperature or a "
            "smaller lattice."
        )
    accuracy = request.accuracies[bool(draws_needed(share, tight) > _AFFORDABLE)]
    target = request.target or max(accuracy, share / math.sqrt(_PILOT))
    if (draws := math.ceil(draws_needed(share, target))) > request.most:
        raise InputError(
            f"Sampling this temperature to solver.accuracy = {accuracy:g} takes about {draws:,} "
            f"states, and the limit is {request.most:,}. Ask for "
            f"{accuracy * math.sqrt(draws / request.most):.1g} or more, or use a larger "
            "spectrum.eta."
        )
    vectors = math.ceil(draws / SAMPLES / _FROM_ONE_VECTOR)
    blur = request.sharpest * min(math.sqrt(_BLUR_SHARE * accuracy / share), 0.3)
    each = math.ceil(draws / SAMPLES / vectors - 0.1)
    return _Sample(accuracy, target, 0.0, vectors, each, min(blur, request.temperature / 2))


def _from_one_vector(
    context: Context,
    engine: Engine,
    system: System,
    low: LowLevels,
    rest: Remainder,
    sample: _Sample,
    seed: list[int],
) -> list[_Drawn]:
    rng, T, width = np.random.default_rng(seed), system.temperature, sample.blur
    space, home = ThreadedSpace(context.threads, spare=2), (rest.electrons, rest.character)
    h = engine.hamiltonian(system.hamiltonian, engine.sector(*home), 0, context.threads)
    known = [state.vector for state in low.states if (state.electrons, state.character) == home]
    r = white_noise(engine, h.sector, known, int(rng.integers(2**62)), context.threads)
    energies = np.arange(rest.floor - 7 * width, rest.floor + 60 * T, width / 2)
    margin, density = 0.02 * (rest.top - low.energies[0]) + 8 * width, None

    def note(step: int) -> None:
        if step % 64 == 0:
            context.tick("ground state: random vectors", step)

    while density is None:
        edges, margin = (low.energies[0] - margin, rest.top + margin), 3 * margin
        if (degree := filter_degree(edges[1] - edges[0], width, len(r))) > _MOST_DEGREE:
            raise InputError(
                "spectrum.eta or the temperature is too small beside the range of H's energies "
                "for random vectors to resolve it. Raise eta, or solver.accuracy."
            )
        gaussian = GaussianFilter(space, h, edges, width, degree, note)
        density = gaussian.density(r, inside := energies[energies < edges[1]])
    odds = density * np.exp((low.energies[0] - inside) / T - (width / T) ** 2 / 2) * width / 2
    drawn = inside[evenly(odds, sample.draws, rng)]
    # The Boltzmann factor favours an E below the level, by this much on average.
    return [
        (
            SectorState(*home, space.scale(1 / norm(space, x), x), rest.character),
            float(energy + width**2 / T),
            float(odds.sum() / sample.draws),
        )
        for x, energy in zip(gaussian.filtered(r, drawn), drawn, strict=True)
    ]


def draw_sample(
    context: Context,
    low: LowLevels,
    system: System,
    request: Request,
    batch: int,
    engine: Engine = UP_DOWN,
) -> list[_Drawn]:
    """Draw one sample. Sectors are drawn by estimated weights, which the true ones then correct."""
    sample, (_, odds) = _sample(low, request), low.weights(request.temperature)
    if not sample.vectors:
        return []
    seed, found = [batch, sample.vectors, sample.draws], list[_Drawn]()
    odds = 0.8 * odds / odds.sum() + 0.2 * odds**0.5 / np.sum(odds**0.5)
    for turn, k in enumerate(evenly(odds, sample.vectors, np.random.default_rng(seed))):
        draw = partial(_from_one_vector, context, engine, system, low, low.remainders[k], sample)
        drawn = context.remember(f"vector {turn}", partial(draw, [*seed, turn + 1]))
        found += [(x, energy, w / odds[k] / sample.vectors / SAMPLES) for x, energy, w in drawn]
    return found


def gather(
    context: Context, low: LowLevels, *samples: list[_Drawn], request: Request
) -> EnsembleStates:
    """Join the levels that were found and the states that were drawn into one ensemble."""
    known = zip(low.states, low.energies, low.weights(request.temperature)[0], strict=True)
    members = [(*each, chi, SUMMED) for each, chi in zip(known, low.characters, strict=True)]
    members += [(*each, each[0].character, k) for k, own in enumerate(samples) for each in own]
    whole = sum(weight for _, _, weight, _, _ in members)
    batches = [
        InitialStates(float(weight / whole), energy, x.electrons, chi, x.eigenvalues, sample)
        for x, energy, weight, chi, sample in members
    ]
    size, summed, lowest = _sample(low, request), len(low.states), low.energies[0]
    thermal = Thermal(
        summed, len(members) - summed, size.accuracy, size.target, size.left_out, size.blur
    )
    degeneracy = sum(energy <= lowest + low.tie for energy in low.energies)
    ensemble = Ensemble(batches, lowest, degeneracy, low.shortfalls, {}, low.tie, thermal)
    return EnsembleStates(ensemble, [member[0] for member in members])
