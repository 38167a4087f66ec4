"""From a spectroscopy's paths to the few solves that symmetry leaves.

If g A g^-1 = phase A' for two paths, and the initial state has g |G> = chi |G>, then
A' |G> = g A |G> / (phase chi). So one path of each orbit is solved, and g gives the others.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import (
    IDENTITY,
    Operator,
    added_charge,
    by_charge,
    largest,
    normalized,
    terms_of,
)
from mpsrixs.model._sites import Charge, inverted
from mpsrixs.model._symmetry import Character, Symmetry, subgroup
from mpsrixs.spectra._scattering import Amplitude, Excitation, Pole, Scattering
from mpsrixs.spectra.paths._momentum import CoreSum, Term
from mpsrixs.spectra.paths._plan import SymmetryReducedPlan
from mpsrixs.spectra.paths._process import Channel, Position, ScatteringPath

_Path = tuple[int, int, int]  # absorb, potential and emit, as places in the table of operators
_Sum = list[tuple[_Path, complex, tuple[float, ...] | None]]
# For each path: the image that is computed in its place, and the weight of each symmetry on that.
_Images = dict[tuple[int, ...], tuple[tuple[int, int], Array]]


class _Operators:
    """Numbers the distinct operators, so that paths compare as integers."""

    def __init__(self) -> None:
        self.items: list[Operator | Pole] = []
        self._places: dict[Hashable, int] = {}

    def place(self, item: Operator | Pole, add: bool = True) -> int:
        key: Hashable = item
        if isinstance(item, Operator):
            size = largest(item)
            rounded = ((term, a / size) for term, a in terms_of(item).items())
            key = (
                f"{size:.10e}",
                tuple((term, round(a.real, 10), round(a.imag, 10)) for term, a in rounded),
            )
        if add and key not in self._places:
            self._places[key] = len(self.items)
            self.items.append(item)
        return self._places.get(key, -1)

    def scaled(self, operator: Operator, add: bool = True) -> tuple[complex, int]:
        factor, unit = normalized(operator)
        return factor, self.place(unit, add)

    def operator(self, place: int) -> Operator:
        item = self.items[place]
        assert isinstance(item, Operator)
        return item


def _spread(
    entries: _Sum, images: _Images, rows: tuple[tuple[int, int], ...]
) -> Callable[[Array], Array]:
    """Return the map from a factor for each path to the weights [image, symmetry]."""
    row_of = [rows.index(images[path][0]) for path, _, _ in entries]
    spread = np.array([weight * images[path][1] for path, weight, _ in entries])

    def summed(factors: Array) -> Array:
        weights = np.zeros((len(rows), spread.shape[1]), dtype=complex)
        np.add.at(weights, row_of, factors[:, None] * spread)
        return weights

    return summed


def _weights(
    term: Term, spreads: Sequence[Callable[[Array], Array]]
) -> Iterator[tuple[Array, Array | None, bool]]:
    """Yield the kets and bras of a term, and whether each pair is a cross term of a doublet.

    There, a +- g a gives the mean over a and g a, plus or minus the mean of the two cross terms.
    """
    if len(spreads) == 1:
        yield spreads[0](term.ket), None if term.bra is None else spreads[0](term.bra), False
        return
    bra = (term.ket if term.bra is None else term.bra) / 2
    for own, other in (spreads, spreads[::-1]):
        ket = own(term.ket)
        # With their phases alike, two kets that are the same state are evolved only once.
        phase, none = np.sign(ket.flat[np.argmax(ket != 0)]).conjugate() or 1, 0 * ket
        ket = np.hstack([phase * ket, none]) + 0
        yield ket, np.hstack([phase * own(bra), none]), False
        if not term.edge:
            yield ket, np.hstack([none, phase * other(bra)]), True


class Paths:
    """The paths of all channels, split so that each leads to one particle-number sector."""

    def __init__(self, channels: Sequence[Channel], momenta: Array, core_sum: CoreSum) -> None:
        self._table, self._momenta, self._core_sum = _Operators(), momenta, core_sum
        self._channels = len(channels)
        self._sums: list[tuple[int, _Sum, dict[Position, float]]] = []
        for index, channel in enumerate(channels):
            for k, steps in enumerate(channel.amplitudes):
                # Final states with different particle numbers cannot interfere.
                sectors: dict[Charge, _Sum] = {}
                for entry in self._split(steps):
                    sectors.setdefault(self._charge(entry[0]), []).append(entry)
                centres = channel.centres[k] if channel.centres else {}
                self._sums += [(index, entries, centres) for entries in sectors.values()]
        self._absorbing = list(map(self._absorption, channels))
        self._paths = list(
            dict.fromkeys(path for _, entries, _ in self._sums for path, _, _ in entries)
        )
        self._solves = list(
            dict.fromkeys(
                [
                    *(path[:2] for path in self._paths),
                    *(key for row in self._absorbing for key, _ in row),
                ]
            )
        )
        self._plans: dict[Hashable, SymmetryReducedPlan] = {}
        self._moved: dict[tuple[Symmetry, int, bool], tuple[complex, int]] = {}

    def _positions(self, entries: _Sum) -> Array:
        origin = np.zeros(self._momenta.shape[1])
        return np.array([position or origin for _, _, position in entries])

    def _absorption(self, channel: Channel) -> list[tuple[tuple[int, int], float]]:
        """Return each solve of a channel's XAS, and its weight."""
        entries = self._split([replace(s, emit=IDENTITY) for s in channel.absorption or []])
        shares = self._core_sum.absorbing(self._positions(entries))
        return [
            (path[:2], share * abs(factor) ** 2)
            for (path, factor, _), share in zip(entries, shares, strict=True)
        ]

    def _split(self, steps: Sequence[ScatteringPath]) -> _Sum:
        entries: _Sum = []
        for step in steps:
            potential = self._table.place(step.potential)
            for before, absorb in map(self._table.scaled, by_charge(step.absorb).values()):
                for after, emit in map(self._table.scaled, by_charge(step.emit).values()):
                    entries.append(((absorb, potential, emit), before * after, step.position))
        return entries

    def _charge(self, path: _Path) -> Charge:
        first, second = (added_charge(self._table.operator(place)) for place in path[::2])
        return tuple(a + b for a, b in zip(first, second, strict=True))

    def _move(self, g: Symmetry, path: tuple[int, ...]) -> tuple[complex, tuple[int, ...]]:
        """Return the phase and the path that g A g^-1 equals."""
        phase, places = 1 + 0j, []
        for role, place in enumerate(path):
            key, item = (g, place, role == 1), self._table.items[place]
            if key not in self._moved:
                if isinstance(item, Pole):
                    self._moved[key] = 1, place
                elif role == 1:
                    self._moved[key] = 1, self._table.place(g.moved(item), add=False)
                else:
                    self._moved[key] = self._table.scaled(g.moved(item), add=False)
            phase *= self._moved[key][0]
            places.append(self._moved[key][1])
        return phase, tuple(places)

    def _permuting(self, members: Sequence[Symmetry]) -> tuple[Symmetry, ...]:
        """Return the symmetries that map the set of paths onto itself."""
        known = {*self._paths, *self._solves}
        balanced = all(inverted(charge) == charge for charge in map(self._charge, self._paths))

        def permutes(g: Symmetry) -> bool:
            return (balanced or not g.flip) and all(self._move(g, p)[1] in known for p in known)

        return subgroup(members, permutes) if len(members) > 1 else tuple(filter(permutes, members))

    def _moved_sum(self, g: Symmetry, entries: _Sum) -> _Sum:
        """Return the sum of paths A' for which A g = g A'."""
        moved = [self._move(g, path) for path, _, _ in entries]
        return [
            ((a, b, c), phase * weight, position)
            for (phase, (a, b, c)), (_, weight, position) in zip(moved, entries, strict=True)
        ]

    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        """`broken` is the symmetry of a doublet. It is left aside unless it permutes the paths."""
        if (key := (*character.items(), broken)) not in self._plans:
            self._plans[key] = self._reduced(character, broken)
        plan = self._plans[key]
        return replace(plan, scattering=replace(plan.scattering, member=member))

    def _reduced(self, character: Character, broken: Symmetry | None) -> SymmetryReducedPlan:
        group, swaps = self._permuting([*character]), self._permuting([broken] if broken else [])
        if (flip := group[0]._replace(flip=True)) in character and flip not in group:
            group = tuple(g for g in group if not g.flip)  # ED has no sectors for such products
        solves: list[tuple[int, ...]] = []
        solve_of: dict[tuple[int, ...], int] = {}
        for solve in self._solves:
            if solve not in solve_of:
                solve_of |= {self._move(g, solve)[1]: len(solves) for g in group}
                solves.append(solve)
        emissions: list[list[Operator]] = [[] for _ in solves]
        images: _Images = {}
        for path in self._paths:
            if path not in images and path[:2] in solves:
                e = solves.index(path[:2])
                orbit = [self._move(g, path) for g in group]
                repeats = sum(moved == path for _, moved in orbit)
                for k, (g, (phase, moved)) in enumerate(zip(group, orbit, strict=True)):
                    entry = images.setdefault(
                        moved, ((e, len(emissions[e])), np.zeros(len(group), dtype=complex))
                    )
                    entry[1][k] = 1 / (phase * character[g] * repeats)
                emissions[e].append(self._table.operator(path[2]))

        amplitudes: list[Amplitude] = []
        places, edges, crosses = [], set[int](), set[int]()
        used = np.zeros((self._channels, len(solves)), dtype=bool)
        for channel, entries, centres in self._sums:
            sums = [entries, *(self._moved_sum(g, entries) for g in swaps)]
            rows = tuple(dict.fromkeys(images[path][0] for each in sums for path, _, _ in each))
            used[channel, [e for e, _ in rows]] = True
            spreads = [_spread(each, images, rows) for each in sums]
            for term in self._core_sum.terms(self._positions(entries), self._momenta, centres):
                for ket, bra, cross in _weights(term, spreads):
                    places.append((channel, term.q))
                    edges |= {len(amplitudes)} if term.edge else set()
                    crosses |= {len(amplitudes)} if cross else set()
                    amplitudes.append(Amplitude(rows, ket, bra))

        absorption = np.zeros(used.shape)
        for channel, row in enumerate(self._absorbing):
            for solve, weight in row:
                for moved in [solve, *(self._move(g, solve)[1] for g in swaps)]:
                    absorption[channel, solve_of[moved]] += weight / (1 + len(swaps))
        group += tuple(g.after(h) for g in swaps for h in group)
        excitations = tuple(
            Excitation(self._table.operator(absorb), self._table.items[potential], tuple(emitted))
            for (absorb, potential), emitted in zip(solves, emissions, strict=True)
        )
        return SymmetryReducedPlan(
            Scattering(0, group, excitations, tuple(amplitudes)),
            places,
            absorption,
            used | (absorption > 0),
            frozenset(edges),
            frozenset(crosses),
        )
