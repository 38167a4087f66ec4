"""From a spectroscopy's paths to the few solves that symmetry leaves.

If g A g^-1 = phase A' for two paths, and the initial state has g |G> = chi |G>, then
A' |G> = g A |G> / (phase chi). So one path of each orbit is solved, and g gives the others.

Rotations of the spins reduce them further, if the initial state is a whole multiplet. Each path is
then split into tensor operators of rank K. By the Wigner-Eckart theorem these do not interfere,
and all components of one have the same spectrum. So c_up R c+_up and c_down R c+_down need one
solve, and give the spin-conserved channel as K = 0 and the spin-flip channel as K = 1.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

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
from mpsrixs.model._tensor_operators import added_spin, by_rank, is_scalar
from mpsrixs.model._wigner import clebsch_gordan, couplings
from mpsrixs.spectra._scattering import Amplitude, Excitation, Pole, Scattering
from mpsrixs.spectra.paths._momentum import CoreSum, LatticeSum, Term
from mpsrixs.spectra.paths._plan import SymmetryReducedPlan
from mpsrixs.spectra.paths._process import Channel, Position, ScatteringPath

# Absorb, potential and emit, as places in the table of operators; then 2 K, if split by rank.
_Path = tuple[int, ...]
_Entry = tuple[_Path, complex, Position | None]
_Sum = list[_Entry]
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

    def __init__(
        self,
        channels: Sequence[Channel],
        momenta: Array,
        core_sum: CoreSum | LatticeSum,
        ranked: bool = False,
    ) -> None:
        """`momenta` is [q, axis], or [channel, q, axis] if each channel has its own."""
        self._given, self._ranked = channels, ranked
        self._table, self._core_sum = _Operators(), core_sum
        self._momenta = np.broadcast_to(momenta, (len(channels), *momenta.shape[-2:]))
        self._channels = len(channels)
        self._sums: list[tuple[int, _Sum, dict[Position, float]]] = []
        for index, channel in enumerate(channels):
            for k, steps in enumerate(channel.amplitudes):
                # Final states with different particle numbers, or ranks, cannot interfere.
                sectors: dict[Charge, _Sum] = {}
                for charge, entry in self._split(steps):
                    sectors.setdefault((*charge, *entry[0][3:]), []).append(entry)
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

    @cached_property
    def by_rank(self) -> "Paths":
        return Paths(self._given, self._momenta, self._core_sum, ranked=True)

    @property
    def keeps_spin(self) -> bool:
        """Tell whether H' - H is the same for every direction of the spins, on every path."""
        potentials = (self._table.items[place] for place in {solve[1] for solve in self._solves})
        return all(isinstance(each, Pole) or is_scalar(each) for each in potentials)

    def _positions(self, entries: _Sum) -> Array:
        origin = np.zeros(self._momenta.shape[-1])
        return np.array([position or origin for _, _, position in entries])

    def _absorption(self, channel: Channel) -> list[tuple[_Path, float]]:
        """Return each solve of a channel's XAS, and its weight."""
        entries = self._split([replace(s, emit=IDENTITY) for s in channel.absorption or []])
        return [(path[:2], abs(factor) ** 2) for _, (path, factor, _) in entries]

    def _parts(self, operator: Operator) -> list[tuple[Charge, complex, int]]:
        """Return the charge, the factor and the place of each part of an operator."""
        return [
            (charge, *self._table.scaled(each))
            for charge, part in by_charge(operator).items()
            for each in (by_rank(part) if self._ranked else [part])
        ]

    def _ranks(self, *parts: tuple[Charge, complex, int]) -> list[tuple[tuple[int, ...], float]]:
        """Return each rank in the product of two parts, and its Clebsch-Gordan coefficient."""
        if not self._ranked:
            return [((), 1.0)]
        (a, m), (b, n) = (
            (added_spin(self._table.operator(k)), up - down) for (up, down), _, k in parts
        )
        return [((K,), x) for K in couplings(a, b) if (x := clebsch_gordan(a, m, b, n, K))]

    def _split(self, steps: Sequence[ScatteringPath]) -> Iterator[tuple[Charge, _Entry]]:
        """Yield the parts of some paths, each with the charge that it adds."""
        for step in steps:
            potential = self._table.place(step.potential)
            for first, second in product(self._parts(step.absorb), self._parts(step.emit)):
                charge = tuple(a + b for a, b in zip(first[0], second[0], strict=True))
                for rank, share in self._ranks(second, first):
                    path = first[2], potential, second[2], *rank
                    yield charge, (path, share * first[1] * second[1], step.position)

    def _charge(self, path: _Path) -> Charge:
        first, second = (added_charge(self._table.operator(place)) for place in path[:3:2])
        return tuple(a + b for a, b in zip(first, second, strict=True))

    def _move(self, g: Symmetry, path: tuple[int, ...]) -> tuple[complex, tuple[int, ...]]:
        """Return the phase and the path that g A g^-1 equals."""
        phase, places = 1 + 0j, []
        for role, place in enumerate(path[:3]):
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
        return phase, (*places, *path[3:])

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
            (path, phase * weight, position)
            for (phase, path), (_, weight, position) in zip(moved, entries, strict=True)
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
        emissions: list[list[_Path]] = [[] for _ in solves]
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
                emissions[e].append(path)

        amplitudes: list[Amplitude] = []
        places, edges, crosses = [], set[int](), set[int]()
        used = np.zeros((self._channels, len(solves)), dtype=bool)
        for channel, entries, centres in self._sums:
            sums = [entries, *(self._moved_sum(g, entries) for g in swaps)]
            rows = tuple(dict.fromkeys(images[path][0] for each in sums for path, _, _ in each))
            used[channel, [e for e, _ in rows]] = True
            spreads = [_spread(each, images, rows) for each in sums]
            positions, momenta = self._positions(entries), self._momenta[channel]
            if isinstance(self._core_sum, LatticeSum):
                scatterers, factors = self._core_sum.scatterers(positions, momenta)
                weights = np.hstack(list(map(spreads[0], factors)))
                for q, wave in enumerate(self._core_sum.waves(scatterers, momenta)):
                    places.append((channel, q))
                    amplitudes.append(Amplitude(rows, weights, wave=wave))
                continue
            for term in self._core_sum.terms(positions, momenta, centres):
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
            Excitation(
                self._table.operator(absorb),
                self._table.items[potential],
                tuple(self._table.operator(path[2]) for path in paths),
                tuple(path[3] for path in paths) if self._ranked else None,
            )
            for (absorb, potential), paths in zip(solves, emissions, strict=True)
        )
        return SymmetryReducedPlan(
            Scattering(0, group, excitations, tuple(amplitudes)),
            places,
            absorption,
            used | (absorption > 0),
            frozenset(edges),
            frozenset(crosses),
        )
