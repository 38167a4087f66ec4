"""Overlaps between evolved windows, at every distance.

A translation by a supercell changes no tensor, so one evolved state gives the bra at all distances:

    <a, n| exp(-i H (s + t)) |b, 0> = <a(-s), n|b(t), 0>.

Where only one of two windows differs from the ground state, the contraction does not depend on the
other, and is made once. So each distance costs only the sites on which the two overlap.

The states are orthogonal to |G>, but truncation lets a little of it in. That would correlate all
distances alike, and so add up to a false Bragg peak. It is projected out of every overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._legs import Leg
from mpsrixs.mps.blocks._mpo import identity_mpo, passing_on, spectator_end
from mpsrixs.mps.blocks._state import Mps, legs_of
from mpsrixs.mps.blocks._strip import Operators, carried, carried_through, operators_of, strip_of
from mpsrixs.mps.blocks._tensor import Tensor, as_left, leg_of
from mpsrixs.mps.evolution._tdvp import SEGMENT
from mpsrixs.mps.uniform._search import UniformGround
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.window._evolve import Trajectory
from mpsrixs.mps.window._lattice_sum import supercells
from mpsrixs.mps.window._window import Window
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context


class _Snapshot:
    """A window at one time, with the environments of its overlap with the ground state.

    The left ones are known up to `reach` positions beyond the window. `mean` is the whole overlap.
    A spectator spin leaves them with an open channel, for that of the other window to close.
    """

    def __init__(self, ground: UniformMps, window: Window, reach: int, as_bra: bool) -> None:
        self.window, self.as_bra = window, as_bra
        own, dtype = window.positions, window.tensors[0].data.dtype

        def between(outside: Mps, inside: Mps, from_left: bool) -> Environment:
            bra, ket = (inside, outside) if as_bra else (outside, inside)
            return Environment(bra, identity_mpo(legs_of(ket), legs_of(bra), from_left), ket)

        wide = window.widened(ground, own.start, own.stop + reach)
        self._behind = between(ground.outside(wide.positions, None, dtype), wide.tensors, False)
        self._ahead = between(ground.outside(own, window.charge, dtype), window.tensors, True)
        link = ground.links[own.stop % ground.cell.sites]
        self.mean = np.vdot(link.data, self.behind(own.stop).data) if window.meets_ground else 0j

    def behind(self, bond: int) -> Tensor:
        return self._behind.left(bond - self.window.first)

    def ahead(self, bond: int) -> Tensor:
        return self._ahead.right(bond - 1 - self.window.first)


class _Side:
    """A snapshot's tensors and environments as flat arrays, for use as a bra or as a ket.

    All environments are laid out as [(bra, channel), ket].
    """

    def __init__(self, snapshot: _Snapshot, dtype: Any, as_bra: bool, conjugated: bool) -> None:
        def data(matrix: Tensor, adjoint: bool, conjugate: bool) -> Array:
            values = (as_left(matrix.adjoint()) if adjoint else matrix).data.astype(dtype)
            return values.conj() if conjugate != conjugated else values

        window, turned = snapshot.window, as_bra != snapshot.as_bra
        self.positions, self.spectator = window.positions, window.spectator
        self.mean = snapshot.mean.conjugate() if as_bra != conjugated else snapshot.mean
        self.behind = cache(lambda bond: data(snapshot.behind(bond), turned, False))
        self.ahead = cache(lambda bond: data(snapshot.ahead(bond), not turned, True))
        *tables, values = strip_of(window.tensors, as_bra, dtype)
        self.strip = *tables, values.conj() if conjugated else values
        self.top_spin = max(tensor.top_spin for tensor in window.tensors)
        self.merged = window.spectator is not None and leg_of(
            window.tensors[window.spectator - window.first]
        )


@lru_cache(maxsize=256)
def _handover(
    legs: tuple[Leg, ...], bra: tuple[int, Leg], ket: tuple[int, Leg], bra_first: bool, *kind: Any
) -> Operators:
    """Return the MPO tensors that carry a spectator spin from the bra's place to the ket's.

    `bra` and `ket` are each a position within the supercell and its leg with the spectator. The
    tensors are one for each position that lies between the two, then the first and the last.
    """
    ends = [(bra[1], legs[bra[0]]), (legs[ket[0]], ket[1])][:: 1 if bra_first else -1]
    first, last = spectator_end(*ends[0], True), spectator_end(*ends[1], False)
    return operators_of([*(passing_on(first.right, leg) for leg in legs), first, last], *kind)


def _across(
    legs: tuple[Leg, ...], edge: Array, bra: _Side, ket: _Side, shift: int, sites: range
) -> Array:
    """Extend a left environment over some positions that lie in both windows."""

    def places(position: int) -> tuple[Any, ...]:
        starts = bra.positions.start + shift, ket.positions.start
        return bra.strip, ket.strip, position - starts[0], position - starts[1]

    start = sites.start
    if bra.spectator is not None and ket.spectator is not None:
        low, high = sorted((bra.spectator + shift, ket.spectator))
        between = np.arange(max(low, start), min(high + 1, sites.stop))
        if low < high and len(between):
            chosen, count = between % len(legs), len(legs)
            chosen[between == low], chosen[between == high] = count, count + 1
            ends = ((side.spectator % count, side.merged) for side in (bra, ket))  # type: ignore[operator]
            operators = _handover(legs, *ends, ket.spectator == high, edge.dtype, bra.top_spin)
            edge = carried(edge, *places(start), between[0] - start)
            edge = carried_through(edge, *places(between[0]), operators, chosen)
            start = between[-1] + 1
    return carried(edge, *places(start), sites.stop - start)


def _overlaps(legs: tuple[Leg, ...], bra: _Side, ket: _Side, shifts: Sequence[int]) -> ComplexArray:
    """Return <bra|ket>, with the bra moved by each of some whole supercells, given in positions."""
    values, a, b = np.empty(len(shifts), complex), bra.positions, ket.positions
    for k, shift in enumerate(shifts):
        first = max(a.start + shift, b.start)
        last = max(first, min(a.stop + shift, b.stop))
        edge = ket.behind(first) if first > b.start else bra.behind(first - shift)
        edge = _across(legs, edge, bra, ket, shift, range(first, last))
        values[k] = edge @ (ket.ahead(last) if b.stop > a.stop + shift else bra.ahead(last - shift))
    return values - bra.mean * ket.mean


@record("Pairing")
@dataclass(frozen=True)
class Pairing:
    """Which trajectories are the bras and the kets, and at which distances they meet."""

    bras: list[int]
    kets: list[int]
    # Whether the bras are the kets' complex conjugates. The overlaps are then symmetric.
    mirrored: bool
    cells: list[int]  # in which each trajectory began
    reach: int  # the cells beyond which overlaps do not count


def _meetings(bra_steps: int, ket_steps: int, tick: int) -> list[tuple[int, int]]:
    """List the pairs (bra's step, ket's step) whose overlaps give the new samples of a tick.

    A segment of time has SEGMENT ticks, over which a state spreads its steps; tick 0 is its start.
    The time of a sample is the sum of the two steps, so each pair lies one step after the last.
    """
    if not tick:
        return [(0, 0)]
    a, b = ([k * steps // SEGMENT for k in (tick - 1, tick)] for steps in (bra_steps, ket_steps))
    return [(a[0], b[1])] * (b[1] > b[0]) + [(a[1], b[1])] * (a[1] > a[0])


def samples_added(bra_steps: int, ket_steps: int, tick: int) -> int:
    return len(_meetings(bra_steps, ket_steps, tick))


def correlate(
    context: Context,
    manifold: UniformGround,
    *trajectories: Trajectory,
    member: int,
    pairing: Pairing,
    tick: int,
) -> ComplexArray:
    """Return the overlaps that one tick of time adds, as [sample, bra, ket, distance].

    A tick adds up to two samples. Where a pair of states has fewer, the rest is zero.
    """
    ground = manifold.members[member]
    farthest = supercells(pairing.reach, ground.cell.cells)
    distances = np.arange(-farthest, farthest + 1)
    windows = [window for each in trajectories for window in each.windows]
    extent = max(w.positions.stop for w in windows) - min(w.first for w in windows)
    reach = extent + farthest * ground.cell.sites
    single = any(window.tensors[0].data.dtype == np.complex64 for window in windows)
    dtype = np.complex64 if single else np.complex128

    @cache
    def snapshot(k: int, step: int, as_bra: bool) -> _Snapshot:
        return _Snapshot(ground, trajectories[k].windows[step], reach, as_bra)

    @cache
    def side(k: int, step: int, as_bra: bool) -> _Side:
        # With no open channel, a bra's environments are the adjoints of the ket's.
        own = as_bra and trajectories[k].windows[step].spectator is not None
        return _Side(snapshot(k, step, own), dtype, as_bra, as_bra and pairing.mirrored)

    found = np.zeros((2, len(pairing.bras), len(pairing.kets), len(distances)), complex)
    for i, a in enumerate(pairing.bras):
        context.tick("time steps: overlaps", i)
        for j, b in enumerate(pairing.kets):
            apart = pairing.cells[a] - pairing.cells[b] + ground.cell.cells * distances
            wanted = (np.abs(apart) <= pairing.reach) & (
                (distances >= (i < j)) | (not pairing.mirrored)
            )
            if not wanted.any():
                continue
            shifts = (ground.cell.sites * distances[wanted]).tolist()
            own, other = (len(trajectories[k].windows) - 1 for k in (a, b))
            for n, (s, t) in enumerate(_meetings(own, other, tick)):
                found[n, i, j, wanted] = _overlaps(
                    ground.cell.legs, side(a, s, True), side(b, t, False), shifts
                )
                if pairing.mirrored:
                    found[n, j, i, wanted[::-1]] = found[n, i, j, wanted][::-1]
    return found
