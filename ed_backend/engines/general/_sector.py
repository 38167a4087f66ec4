"""Symmetry sectors in a basis of orbit representatives (Sandvik, AIP Conf. Proc. 1297, 135)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ed_backend.engines.general._kernels import find_orbits, stabilizers
from ed_backend.engines.general._states import Graph, Slots, graph_of
from mpsrixs.krylov._space import Array, IndexArray, RealArray, real_if_possible
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry

CACHED_GROUPS = 3
_NONE = np.zeros(0, dtype=np.int64)


class Moves(NamedTuple):
    """Tables of how symmetries g act on a basis state. A slot is one site's electrons or phonon."""

    targets: IndexArray  # [g, slot]: the slot to which g moves it
    flips: Array  # [g]: whether g includes spin inversion
    # [slot, local state]: its spin-inverted state, whether that has a minus sign, fermion parity
    flipped: IndexArray
    negative: IndexArray
    odd: IndexArray


@lru_cache(maxsize=16)
def _local_tables(slots: Slots) -> Array:
    tables = np.zeros((3, len(slots.spaces), max(len(s.states) for s in slots.spaces)), np.int64)
    for slot, space in enumerate(slots.spaces):
        inversion = space.spin_inversion()
        rows = np.abs(inversion).argmax(axis=0), inversion.sum(axis=0) < 0, space.parity.sum(0) < 0
        tables[:, slot, : len(inversion)] = rows
    return tables


def moves_of(slots: Slots, symmetries: Sequence[Symmetry]) -> Moves:
    sites = np.array([g.sites for g in symmetries], dtype=np.int64)
    targets = np.hstack([sites + start for start in range(0, len(slots.spaces), slots.sites)])
    return Moves(targets, np.array([g.flip for g in symmetries]), *_local_tables(slots))


class _Orbits(NamedTuple):
    lookup: IndexArray  # [state]: its orbit, and the g that makes it from the representative
    representatives: IndexArray  # [orbit]: its lowest state
    lengths: Array
    short: IndexArray  # the orbits whose representative is invariant under some g other than 1
    signs: Array  # [short orbit, g]: <representative| g |representative>


@lru_cache(maxsize=CACHED_GROUPS)
def _orbits(slots: Slots, electrons: Charge, group: tuple[Symmetry, ...]) -> _Orbits:
    graph, moves, count = graph_of(slots, electrons), moves_of(slots, group), slots.count(electrons)
    lookup = np.full(int(count), -1, dtype=np.int64)
    lowest, lengths = np.empty_like(lookup), np.empty(len(lookup), dtype=np.int32)
    found = find_orbits(graph, moves, lookup, lowest, lengths)
    short = np.flatnonzero(lengths[:found] < len(group))
    signs = np.zeros((len(short), len(group)), dtype=np.int8)
    stabilizers(graph, moves, lowest[short], signs)
    return _Orbits(lookup, lowest[:found].copy(), lengths[:found].copy(), short, signs)


class Tables(NamedTuple):
    """A sector's tables for the kernels. Without symmetry, those of the orbits are empty."""

    graph: Graph
    lookup: IndexArray
    representatives: IndexArray
    weights: RealArray  # sqrt(orbit length), or 0 if the character forbids the orbit
    phases: Array  # [2 g + negative]: psi[state] / psi[representative], as `lookup` indexes it


class GeneralSector:
    """The states with given particle numbers and g psi = character[g] psi.

    A vector stores sqrt(orbit length) psi[representative] for each orbit, or 0 for a forbidden one.
    """

    def __init__(
        self, slots: Slots, electrons: Charge, character: Character, dtype: Any = np.float64
    ) -> None:
        self.slots, self.electrons, self.character = slots, electrons, character
        self._group = tuple(sorted(character))
        self._eigenvalues = real_if_possible(np.array([character[g] + 0j for g in self._group]))
        complex_ = np.iscomplexobj(self._eigenvalues)
        self.dtype = np.result_type(dtype, np.complex64 if complex_ else dtype)
        self._identity = slots, electrons, frozenset(character.items()), self.dtype

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GeneralSector) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def with_dtype(self, dtype: Any) -> GeneralSector:
        same = dtype == self.dtype
        return self if same else GeneralSector(self.slots, self.electrons, self.character, dtype)

    def tables(self) -> Tables:
        graph = graph_of(self.slots, self.electrons)
        phases = np.outer(self._eigenvalues.conj(), [1 + 0j, -1]).ravel()
        if len(self._group) == 1:
            return Tables(graph, _NONE, _NONE, np.zeros(0), phases)
        orbits = _orbits(self.slots, self.electrons, self._group)
        weights = np.sqrt(orbits.lengths, dtype=float)
        weights[orbits.short] *= np.abs(orbits.signs @ self._eigenvalues) > 0.5
        return Tables(graph, orbits.lookup, orbits.representatives, weights, phases)

    @cached_property
    def size(self) -> int:
        if len(self._group) == 1:
            return int(self.slots.count(self.electrons))
        return len(_orbits(self.slots, self.electrons, self._group).representatives)

    def allowed(self) -> Array:
        return self.tables().weights > 0 if len(self._group) > 1 else np.ones(self.size, dtype=bool)

    def adopt(self, vector: Array) -> Array:
        return vector.astype(self.dtype, copy=False)

    def random(self, seed: int) -> Array:
        return self.adopt(np.random.default_rng(seed).standard_normal(self.size) * self.allowed())

    def enforce(self, vector: Array) -> None:
        """Do nothing: in this basis, rounding errors cannot take a vector out of the sector."""
