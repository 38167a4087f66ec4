"""The order of a uniform state, and its partners under the symmetries that it breaks.

A finite bond dimension invents order where correlations fall as a power, such as a staggered moment
in the Heisenberg chain. That order shrinks as the bond grows, and true order lasts.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mpsrixs.krylov._space import Array, RealArray, real_if_possible
from mpsrixs.krylov._svd import singular_values
from mpsrixs.model._elementary import electron_spin, local_spin, n
from mpsrixs.model._operator import (
    Operator,
    Term,
    electrons_gained,
    largest,
    modes_of,
    terms_of,
    total,
)
from mpsrixs.model._sites import inverted
from mpsrixs.mps.blocks._legs import NO_LEG, joined, key_of, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import (
    Mps,
    MultiTargetMps,
    conjugated,
    converted,
    emitted,
    transformed,
)
from mpsrixs.mps.blocks._tensor import as_right, pair_of, reshaped
from mpsrixs.mps.chains._mpo_builder import site_matrix
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.uniform._supercell import Supercell, translated

_VISIBLE = 2e-3  # the least difference between two patterns that counts as order
# True order changes by less than the first share at the last bond, or the second at the last two.
# False order can rise by chance, and that of a metal's charge falls by only some 7% at each.
_SETTLED = 0.005, 0.03
_SCHMIDT_VALUES, _DISTANT = 3, 8
_SAME_ENERGY = 1e-9  # of the largest term of H


def _scalars(cell: Supercell) -> list[Operator]:
    """Return the occupations of a cell's sites, and its terms of H one bond at a time."""
    groups: dict[tuple[object, ...], dict[Term, complex]] = {}
    for term, amplitude in terms_of(cell.terms).items():
        sites = frozenset(site for _, site, _ in term)
        groups.setdefault((sites, *sorted(electrons_gained(term).items())), {})[term] = amplitude
    counts = [] if cell.system.of_spins else list(map(n, range(cell.period)))
    return [*counts, *(each / largest(each) for each in map(Operator, groups.values()))]


def pattern(state: UniformMps) -> Array:
    """Return numbers [cell, k] that describe each cell, whatever the gauge of the tensors.

    They are the density matrices of neighbouring tensors, and the largest Schmidt weights. If H
    conserves Sz, the state stands for all its rotations about z, and only their mean counts.

    With SU(2), whole and half spins on the bonds can alternate where nothing physical does. So the
    numbers are then the means of some operators.
    """
    cell, numbers = state.cell, []
    if cell.su2:
        return np.transpose([state.means(operator) for operator in _scalars(cell)])
    for site, link in enumerate(state.links):
        pair = pair_of(state.centre(site), state.rights[(site + 1) % cell.sites])
        charges = np.array(joined(*cell.chain.legs[site : site + 2]))
        pair = reshaped(pair, joined(pair.row_leg, tuple(-key for key in pair.column_leg)), NO_LEG)
        density, sectors = (
            np.zeros((len(charges),) * 2, pair.data.dtype),
            dict[tuple[int, int], dict](),
        )
        for left, both, right, block in pair.blocks():
            sectors.setdefault((left, right), {})[both] = block.ravel()
        for rows in sectors.values():
            stack = np.array(list(rows.values()))
            density[np.ix_(list(rows), list(rows))] += stack @ stack.conj().T
        values = [np.zeros(_SCHMIDT_VALUES), *(singular_values(m) for _, m in link.matrices())]
        numbers += [density[charges[:, None] == charges]]
        numbers += [np.sort(np.concatenate(values))[-_SCHMIDT_VALUES:] ** 2]
    return np.concatenate(numbers).reshape(cell.cells, -1)


def distance(first: UniformMps, second: UniformMps) -> float:
    """Return the Euclidean distance between two states' patterns, each averaged over its cells.

    It is 0 if one state is a translation of the other, and about 1 for opposite Ising magnets.
    """
    return float(np.linalg.norm(pattern(first).mean(axis=0) - pattern(second).mean(axis=0)))


def harmonics(state: UniformMps) -> RealArray:
    """Return the Fourier amplitude of a state's `pattern` at each wave number 2 pi k / cells."""
    return np.asarray(np.linalg.norm(np.fft.fft(pattern(state), axis=0, norm="forward"), axis=1))


def is_visible(order: Array | float) -> Array:
    return np.asarray(order > _VISIBLE)


def lasts(orders: Iterable[Array | float]) -> Array:
    """Tell whether an order parameter has settled at a visible value, and so is true order.

    `orders` holds its size at the last three bond dimensions, the largest bond first.
    """
    sizes = np.array(list(orders))
    last, both = (
        np.ptp(sizes[:count], axis=0) < _SETTLED[count - 2] * sizes[0] for count in (2, 3)
    )
    return np.asarray(is_visible(sizes[0]) & (last | both))


def _spin(cell: Supercell, site: int, axis: str) -> Operator:
    spin = local_spin if cell.system.of_spins else electron_spin
    return cell.system.in_its_modes(spin(site, axis))


def magnetization(state: UniformMps) -> RealArray:
    """Return (<Sx>, <Sy>, <Sz>) per site, for a state that does not conserve Sz."""
    cell = state.cell
    spins = (total(_spin(cell, site, axis) for site in range(cell.period)) for axis in "xyz")
    return np.array([state.mean(spin).real for spin in spins]) / cell.period


def moment_in_plane(state: UniformMps) -> float:
    """Return the ordered moment per site in the xy plane, from <S+ S-> at a long distance."""
    cell = state.cell
    near = [total(_spin(cell, site, step) for site in range(cell.period)) for step in "+-"]
    correlation = state.mean(near[0] * translated(near[1], _DISTANT * cell.period)).real
    following = state.mean(near[0] * translated(near[1], (_DISTANT + 1) * cell.period)).real
    return max(min(correlation, following), 0) ** 0.5 / cell.period


def _changed(state: UniformMps, change: Callable[[Mps], Mps], links: Mps) -> UniformMps:
    """Return a state with other tensors. Its environments are still those of the old one."""
    rights = list(map(as_right, change(state.rights)))
    return replace(state, lefts=change(state.lefts), rights=rights, links=links)


def _rotated(state: UniformMps, turn: RealArray) -> UniformMps:
    """Rotate every spin by the angle |turn| about the direction of `turn`."""
    cell, gates = state.cell, []
    spin = total(angle * _spin(cell, 0, axis) for angle, axis in zip(turn, "xyz", strict=True))
    for space in cell.chain.spaces[: cell.sites]:
        has_spin = modes_of(spin) <= set(space.modes)
        values, vectors = np.linalg.eigh(site_matrix(spin if has_spin else Operator(), space))
        gate = vectors * np.exp(-1j * values) @ vectors.conj().T
        gates.append(real_if_possible(np.round(gate, 14))[None, None])

    def change(tensors: Mps) -> Mps:
        kind = np.result_type(*gates, tensors[0].data)
        family = MultiTargetMps.of(converted(tensors, kind))
        found = emitted(Mpo(cell.legs, [NO_LEG] * (cell.sites + 1), gates), family)
        assert found
        return found.tensors

    kind = np.result_type(*gates, state.links[0].data)
    return _changed(state, change, converted(state.links, kind))


def _flipped(state: UniformMps) -> UniformMps:
    cell = state.cell
    spaces = dict(zip(cell.legs, cell.chain.spaces, strict=False))

    def change(tensors: Mps) -> Mps:
        return transformed(
            MultiTargetMps.of(tensors),
            False,
            lambda leg: spaces[leg].spin_inversion() if leg in spaces else np.eye(1),
            lambda key: key_of(inverted(unpacked(key, 2))),
        ).tensors

    return _changed(state, change, change(state.links))


def _turns_of_a_cube() -> Iterator[RealArray]:
    """Yield the 23 rotations that permute the axes of spin, apart from the identity."""
    for direction in itertools.product((0, 1, -1), repeat=3):
        axes = sum(map(abs, direction))
        half_turn = direction > (0, 0, 0) and axes < 3
        for angle in [np.pi] * half_turn + {1: [np.pi / 2], 3: [2 * np.pi / 3]}.get(axes, []):
            yield angle * np.array(direction) / axes**0.5


def images(state: UniformMps) -> Iterator[Callable[[UniformMps], UniformMps]]:
    """Yield a function for each symmetry that turns this state into one of the same energy.

    Those tried are the spin flip, or the rotations that permute the axes of spin; each with and
    without complex conjugation.
    """
    cell = state.cell
    turns = [_flipped] if cell.keeps_sz else [partial(_rotated, turn=t) for t in _turns_of_a_cube()]
    turns, energy = [] if cell.su2 else turns, state.mean(cell.terms)
    for conjugate, turn in itertools.product([False, True][: 2 - state.real], [replace, *turns]):

        def image(
            old: UniformMps, conjugate: bool = conjugate, turn: Callable = turn
        ) -> UniformMps:
            return turn(_changed(old, conjugated, conjugated(old.links)) if conjugate else old)

        if abs(image(state).mean(cell.terms) - energy) <= _SAME_ENERGY * cell.chain.scale:
            yield image


def directions(state: UniformMps) -> list[tuple[UniformMps, float]]:
    """Return states and weights whose mean is that over all directions of a ferromagnet's moment.

    Gauss-Legendre quadrature in cos(theta) does this exactly, for probes up to quadrupoles.
    """
    x, y, z = magnetization(state)
    axis = np.array([-y, x, 0]) / np.hypot(x, y) if np.hypot(x, y) > 1e-12 else np.eye(3)[1]
    theta, (nodes, weights) = np.arctan2(np.hypot(x, y), z), np.polynomial.legendre.leggauss(3)
    turned = (_rotated(state, (np.arccos(node) - theta) * axis) for node in nodes)
    return list(zip(turned, (weights / 2).tolist(), strict=True))
