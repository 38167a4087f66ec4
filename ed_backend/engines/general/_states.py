"""Lexicographic ranking of the basis states with given charges, without listing them.

A slot is one factor of the Hilbert space: a site's electrons, spin or phonon. A basis state gives
each slot a local state, and is a path through a graph whose nodes are the cumulative charges, as in
the Shavitt graph of quantum chemistry. Its index is the sum of the offsets along that path.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray
from mpsrixs.model._limits import Limits, count_states
from mpsrixs.model._sites import (
    BOSON,
    CORE_ORBITAL,
    Charge,
    LocalSpace,
    PhononCutoff,
    Spaces,
    each_site,
)
from mpsrixs.runtime._codec import record


class Graph(NamedTuple):
    child: Array  # [node, local state], or -1 where no state goes on. The root is node 0.
    offset: IndexArray  # [node, local state]
    widths: IndexArray  # the number of local states, [slot]


class Cap(NamedTuple):
    """A sum over the slots that no basis state may exceed."""

    most: int
    uses: list[list[int]]  # [slot][local state]


@lru_cache(maxsize=256)
def _count(sites: tuple[tuple[Charge, ...], ...], charge: Charge) -> float:
    """Count the states of one total charge. `sites` has the charges of each site's states."""
    if min(charge) < 0:
        return 0.0
    ways = np.zeros([most + 1 for most in charge])
    ways.flat[0] = 1
    with np.errstate(over="ignore"):
        for steps in sites:
            before, ways = ways, np.zeros_like(ways)
            for step in steps:
                kept = tuple(slice(max(0, n - k)) for n, k in zip(ways.shape, step, strict=True))
                ways[tuple(slice(k, None) for k in step)] += before[kept]
    return float(ways.flat[-1])


@record("Slots")
@dataclass(frozen=True)
class Slots:
    """The factors ("slots") of the Hilbert space: every site's electrons, then its phonon."""

    sites: int
    space: Spaces
    phonons: PhononCutoff | None

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        ladders = (self.phonons.space,) * self.sites if self.phonons else ()
        return each_site(self.space, self.sites) + ladders

    @cached_property
    def _charges(self) -> tuple[tuple[Charge, ...], ...]:
        return tuple(space.charges for space in self.spaces[: self.sites])

    def slot(self, mode: int, site: int) -> int:
        return site + self.sites if mode == BOSON else site

    def caps(self, electrons: Charge) -> list[Cap]:
        if not (self.phonons and self.phonons.in_total):
            return []
        uses = [[sum(state) * (BOSON in s.modes) for state in s.states] for s in self.spaces]
        return [Cap(self.phonons.quanta, uses)]

    def _phonon_states(self, sites: int, used: int = 0) -> float:
        if not (cutoff := self.phonons):
            return 1.0
        with np.errstate(over="ignore"):
            if not cutoff.in_total:
                return float(np.float64(cutoff.quanta + 1) ** sites)
            return float(np.prod(1 + sites / np.arange(1, cutoff.quanta - used + 1)).round())

    def count(self, electrons: Charge) -> float:
        ways = _count(self._charges, electrons)
        return ways and ways * self._phonon_states(self.sites)

    def odds(self, slot: int, electrons: Charge) -> Array:
        """Return the probability of each local state of one slot, over all basis states alike."""
        space, others = self.spaces[slot], self._charges[:slot] + self._charges[slot + 1 :]
        if slot < self.sites:
            left = (tuple(np.subtract(electrons, own).tolist()) for own in space.charges)
            counts = np.array([_count(others, charge) for charge in left])
        else:
            counts = np.array(
                [self._phonon_states(self.sites - 1, used) for (used,) in space.states]
            )
        return np.asarray(counts / counts.sum())


@record("Orbitals", "limits")
@dataclass(frozen=True)
class Orbitals(Slots):
    """The spin-orbitals of ions. The last `core` are core orbitals, whose filling is separate."""

    core: int
    limits: tuple[Limits, Limits] | None = None  # with a full core, and with a hole in it

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        return each_site(self.space, self.sites - self.core) + (CORE_ORBITAL,) * self.core

    def _limits(self, electrons: Charge) -> Limits:
        return self.limits[electrons[1] < self.core] if self.limits else ()

    def caps(self, electrons: Charge) -> list[Cap]:
        return [
            Cap(limit.most, [[limit.counted(k, 1, n) for n in (0, 1)] for k in range(self.sites)])
            for limit in self._limits(electrons)
        ]

    def count(self, electrons: Charge) -> float:
        if min(electrons) < 0:
            return 0.0
        valence = count_states(self.sites - self.core, electrons[0], self._limits(electrons))
        return float(valence * math.comb(self.core, electrons[1]))

    def odds(self, slot: int, electrons: Charge) -> Array:
        in_core = slot >= self.sites - self.core
        filled = electrons[in_core] / (self.core if in_core else self.sites - self.core)
        return np.array([1 - filled, filled])


@lru_cache(maxsize=64)
def graph_of(slots: Slots, electrons: Charge) -> Graph:
    caps, spaces = slots.caps(electrons), slots.spaces
    most = (*electrons, *(cap.most for cap in caps))
    layers = [{(0,) * len(most): list[Charge]()}]
    for slot, space in enumerate(spaces):
        steps = [
            (*charge, *(cap.uses[slot][k] for cap in caps))
            for k, charge in enumerate(space.charges)
        ]
        following: dict[Charge, list[Charge]] = {}
        for node, children in layers[-1].items():
            children += [tuple(map(sum, zip(node, step, strict=True))) for step in steps]
            following |= {
                child: []
                for child in children
                if all(a <= b for a, b in zip(child, most, strict=True))
                and (slot < slots.sites - 1 or child[: len(electrons)] == electrons)
            }
        layers.append(following)
    names = [(depth, node) for depth, layer in enumerate(layers) for node in layer]
    numbers, widths = {name: k for k, name in enumerate(names)}, [len(s.states) for s in spaces]
    child = np.full((len(names), max(widths)), -1, dtype=np.int32)
    offset = np.full(child.shape, np.iinfo(np.int64).max)
    below = [int(depth == len(spaces)) for depth, _ in names]  # the states that go on from a node
    for number, (depth, node) in reversed(list(enumerate(names))):
        for k, reached in enumerate(layers[depth][node]):
            if (other := numbers.get((depth + 1, reached))) and below[other]:
                child[number, k], offset[number, k] = other, below[number]
                below[number] += below[other]
    return Graph(child, offset, np.array(widths))
