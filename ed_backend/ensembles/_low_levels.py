"""Large sectors: the lowest levels one by one, and the weight of all that lies above them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ed_backend.engines._engine import UP_DOWN, Engine
from ed_backend.engines._groups import classes
from ed_backend.engines._space import ThreadedSpace
from ed_backend.ensembles._ground_states import SectorSearch, SectorState
from ed_backend.ensembles._sampling import draws_needed
from ed_backend.ensembles._screening import RESIDUAL
from mpsrixs._errors import InputError
from mpsrixs.krylov._lanczos import begin, extend
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import boltzmann
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_WINDOW = 45  # times T: no level above this has a weight that shows beside rounding
_FEW = 48  # so many states cost less to sum than the smallest sample does to draw


@record("Remainder")
@dataclass(frozen=True)
class Remainder:
    """The levels of one sector that were not found."""

    electrons: Charge
    character: Character
    floor: float  # the lowest of them
    top: float  # roughly the highest
    count: float  # roughly sum exp(-(E - floor) / T)


@record("LowLevels", shortfalls="problems")
@dataclass(frozen=True)
class LowLevels:
    energies: list[float]  # ascending
    states: list[SectorState]
    characters: list[Character]
    remainders: list[Remainder]
    tie: float
    shortfalls: list[Shortfall]

    def weights(self, temperature: float) -> tuple[Array, Array]:
        """Return exp(-(E - E_0) / T) for the states, and its estimated sum for each remainder."""
        lowest, floors = self.energies[0], np.array([rest.floor for rest in self.remainders])
        rests = [rest.count for rest in self.remainders] * boltzmann(
            floors - lowest, temperature, 0
        )
        return boltzmann(np.array(self.energies) - lowest, temperature, self.tie), rests


def white_noise(
    engine: Engine, sector: Any, without: list[Array], seed: int, threads: int
) -> Array:
    """Return a random r whose mean |r><r| projects on the sector, less some of its states."""
    whole = engine.sector(sector.electrons, dict([*sector.character.items()][:1]))
    space = ThreadedSpace(threads)
    r = sector.adopt(engine.transfer(IDENTITY, whole, sector, threads)(whole.random(seed)))
    for state in without:
        r = space.axpy(-space.inner(state, r), state, r)
    return r


class _Ladder:
    """The levels of one sector, with the next one at hand."""

    def __init__(
        self, search: SectorSearch, temperature: float, electrons: Charge, chi: Character
    ) -> None:
        self.search, self.temperature, self.sector = search, temperature, (electrons, chi)
        self.found: list[Array] = []
        self.next: tuple[Array, float] | None = None  # its vector and its residual
        self.rest: Remainder | None = None

    def _look(self, best: float) -> tuple[tuple[Array, float] | None, Remainder | None]:
        search, T = self.search, self.temperature
        h, window = search.hamiltonian(*self.sector), min(_WINDOW * T, 2 * search.bound)
        if not h.sector.random(0).any():
            return None, None
        energy, vector, residual = search.next_level(
            h, self.found, best + window + search.margin, lift=window
        )
        if vector is None:
            return None, None
        # Gauss quadrature of <r|exp(-H / T)|r>, whose mean is the sum that is wanted.
        r = white_noise(search.engine, h.sector, self.found, 0, search.context.threads)
        run, steps = begin(search.space, r, 1), min(40 + 2 * math.sqrt(search.bound / T), 300)
        while len(run.alphas) < steps and not run.exhausted:
            extend(search.space, h, run)
        nodes, vectors = scipy.linalg.eigh_tridiagonal(run.alphas, run.betas[:-1])
        count = run.size**2 * vectors[0] ** 2 @ np.exp(-np.maximum(nodes - energy, 0) / T)
        return (vector, residual), Remainder(*self.sector, energy, nodes[-1], max(count, 1.0))

    def advance(self, best: float, slot: str) -> None:
        self.found += [self.next[0]] if self.next else []
        look = partial(self._look, best)
        self.next, self.rest = self.search.context.remember(f"{slot}.{len(self.found)}", look)


def find_low_levels(
    context: Context,
    system: System,
    temperature: float,
    accuracy: float,
    negligible: float,
    most: int,
    may_sample: bool,
    engine: Engine = UP_DOWN,
) -> LowLevels:
    """Find levels until the rest is negligible or better sampled, or there are `most` states."""
    search, best, ladders = SectorSearch(context, system, engine), math.inf, list[_Ladder]()
    for electrons in system.sectors():
        for alike in classes(system):
            for character in alike:
                ladder = _Ladder(search, temperature, electrons, character)
                ladder.advance(best, f"sector {len(ladders)}")
                ladders.append(ladder)
                if not ladder.rest:
                    break  # the others have the same levels
                best = min(best, ladder.rest.floor)
    low = LowLevels([], [], [], [], search.tie, [])
    while True:
        low.remainders[:] = [ladder.rest for ladder in ladders if ladder.rest]
        if not low.remainders:
            return low
        lowest = min(low.remainders, key=lambda rest: rest.floor)
        if low.states and lowest.floor > low.energies[-1] + search.tie:
            weights, rest = low.weights(temperature)
            share = rest.sum() / (rest.sum() + weights.sum())
            # A state that would be drawn more than once is better summed.
            heavy = math.exp((best - lowest.floor) / temperature) * draws_needed(share, accuracy)
            sample = may_sample and len(weights) >= _FEW and heavy < rest.sum()
            if share <= negligible or sample or len(weights) >= most:
                return low
        if len(low.states) > 4 * most:
            raise InputError(
                f"A level is more than {3 * most}-fold degenerate. Split it with a hopping, or a "
                "small term in model.extra."
            )
        k = next(k for k, ladder in enumerate(ladders) if ladder.rest is lowest)
        following = ladders[k].next
        assert following
        vector, residual = following
        state, character = search.classify(*ladders[k].sector, vector)
        low.energies.append(lowest.floor)
        low.states.append(state)
        low.characters.append(character)
        if not residual <= 1e4 * RESIDUAL * search.bound and not low.shortfalls:
            low.shortfalls.append(Shortfall(Cause.THERMAL_RESIDUAL, residual))
        ladders[k].advance(best, f"sector {k}")
