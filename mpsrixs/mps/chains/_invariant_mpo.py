"""The MPO of an operator's average over all rotations of the spins.

Each c+ or c of an electron or a Schwinger boson is one component of a spinor. The spinors of a term
are coupled from left to right, in every way that ends in a scalar. The term's overlap with each
such way is a product of Clebsch-Gordan coefficients, and its other parts vanish in the average.
The channels of the MPO are then the partial couplings, which are tensor operators as they must be.

An operator of higher rank is first made a scalar, with one more factor that acts on the spectator
spin (`blocks/_spectator.py`). All spins are doubled.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import (
    Operator,
    Term,
    added_charge,
    is_real,
    largest,
    odd,
    terms_of,
    without_numbers,
)
from mpsrixs.model._sites import CREATE, DESTROY, MODES, LocalSpace
from mpsrixs.model._tensor_operators import added_spin, spin_of_mode
from mpsrixs.model._wigner import clebsch_gordan, coupling_table, couplings
from mpsrixs.mps.blocks._legs import Leg, multiplet
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._spectator import conjugation, on_both, placed
from mpsrixs.mps.chains._mpo_builder import Link, Product, automaton

_ROUNDING = 1e-13


class Spectator(NamedTuple):
    """Where the spectator is, and its spin before and after an operator has acted."""

    site: int
    before: int
    after: int


class _Factor(NamedTuple):
    """A whole multiplet of operators: c+ or c for both spins, or one on a phonon or a spectator."""

    site: int
    rank: int
    particles: int  # that it adds
    modes: tuple[int, ...] = ()  # of its components, from the top; none for the spectator
    kind: int = 0

    @property
    def fermionic(self) -> bool:
        return bool(self.modes) and MODES[self.modes[0]].fermionic


@cache
def multiplets_of_space(space: LocalSpace) -> Leg:
    """Return the leg of a site that lists its states multiplet by multiplet, from the top."""
    leg: Leg = ()
    while len(leg) < len(space.charges):
        up, down = space.charges[len(leg)]
        leg += multiplet(up + down, abs(up - down))
    return leg


def _spinors(term: Term) -> tuple[int, list[tuple[_Factor, int]]]:
    """Write a term as a sign times components of multiplets, ordered by site and with c+ first.

    The spinors are (c+_up, c+_down) and (c_down, -c_up).
    """
    factors = without_numbers(term)
    places = [(site, -kind) for _, site, kind in factors]
    fermions = [
        place for place, (mode, *_) in zip(places, factors, strict=True) if MODES[mode].fermionic
    ]
    sign, found = (-1) ** sum(a > b for a, b in combinations(fermions, 2)), []
    for mode, site, kind in sorted(factors, key=lambda factor: (factor[1], -factor[2])):
        m = kind * spin_of_mode(mode)
        modes = (mode, MODES[mode].partner)[:: m or 2]
        found.append((_Factor(site, abs(m), kind * sum(MODES[mode].charge), modes, kind), m))
        sign *= -1 if (kind, m) == (DESTROY, -1) else 1
    return sign, found


@cache
def _scalars(components: tuple[tuple[int, int], ...]) -> list[tuple[tuple[int, ...], float]]:
    """Return each way to couple some (rank, component) to a scalar, and their overlap with it.

    A way lists the rank of the first none, one, two, ... of them.
    """
    ways: list[tuple[tuple[int, ...], float]] = [((0,), 1.0)]
    total, remaining = 0, sum(rank for rank, _ in components)
    for rank, m in components:
        remaining -= rank
        ways = [
            ((*way, new), overlap * factor)
            for way, overlap in ways
            for new in couplings(way[-1], rank)
            if new <= remaining and (factor := clebsch_gordan(way[-1], total, rank, m, new))
        ]
        total += m
    return ways


def _on_spectator(rank: int, before: int, after: int) -> Array:
    """Return the tensor operator Y[p, out, in] for which sum_q (-1)^(k - q) T_q Y_(-q) is this map:

    The image of a state of rank `before` under a T of this `rank`, coupled to the rank `after`.
    """
    table = coupling_table(rank, before, after) * math.sqrt((before + 1) / (after + 1))
    x = conjugation(after) @ table.transpose(0, 2, 1) @ conjugation(before).T
    return np.tensordot(conjugation(rank), x, 1)


@cache
def _block(
    space: LocalSpace,
    factors: tuple[_Factor, ...],
    way: tuple[int, ...],
    string: bool,
    change: tuple[int, int] | None,
) -> Array:
    """Return W[left channel, right channel, out, in] for one site's factors, coupled in one way.

    `change` is the spin of the spectator before and after, if the last factor acts on that.
    """
    own, matrices = factors[: -1 if change else None], []
    for chosen in product(*(range(len(factor.modes)) for factor in own)):
        pairs = list(zip(own, chosen, strict=True))
        sign = (-1) ** sum(k for factor, k in pairs if factor.kind != CREATE)
        matrices.append(sign * space.matrix((factor.modes[k], factor.kind) for factor, k in pairs))
    stack = np.array(matrices) @ space.parity if string else np.array(matrices)
    if change:
        stack = on_both(multiplets_of_space(space), stack, _on_spectator(factors[-1].rank, *change))
    coupled: Array = np.eye(way[0] + 1)
    for factor, before, after in zip(factors, way, way[1:], strict=False):
        coupled = np.tensordot(coupled, coupling_table(before, factor.rank, after), 1)
    states = stack.shape[-2:]
    coupled = coupled.reshape(way[0] + 1, -1, way[-1] + 1)
    block = np.tensordot(coupled, stack.reshape(-1, *states), (1, 0))
    return block * (np.abs(block) > _ROUNDING)


def _links(
    factors: tuple[_Factor, ...],
    way: tuple[int, ...],
    spaces: Sequence[LocalSpace],
    spectator: Spectator,
) -> Iterator[Link]:
    first, last = (factors[0].site, factors[-1].site) if factors else (0, 0)
    start = 0
    for site in range(first, last + 1):
        stop = sum(factor.site <= site for factor in factors)
        own = tuple(factor._replace(site=0) for factor in factors[start:stop])
        string = sum(factor.fermionic for factor in factors[stop:]) % 2 == 1
        change = spectator[1:] if own and not own[-1].modes else None
        block = _block(spaces[site], own, way[start : stop + 1], string, change)
        channels = multiplet(sum(factor.particles for factor in factors[:stop]), way[stop])
        yield Link(block, (factors[:stop], way[: stop + 1]), channels)
        start = stop


def invariant_mpo(
    operator: Operator, spaces: Sequence[LocalSpace], spectator: Spectator | None = None
) -> Mpo:
    """Build the MPO of an operator's scalar part, or of a tensor operator from its top component.

    A tensor operator needs a `spectator`, whose spin it changes.
    """
    rank = added_spin(operator) if spectator else 0
    site, before, after = spectator = spectator if spectator and rank else Spectator(0, 0, 0)
    further = [(_Factor(site, rank, after % 2 - before % 2), -rank)] if rank else []
    amplitudes: dict[tuple[tuple[_Factor, ...], tuple[int, ...]], complex] = {}
    for term, amplitude in terms_of(operator).items():
        sign, found = _spinors(term)
        found = sorted(found + further, key=lambda each: each[0].site)
        factors = tuple(factor for factor, _ in found)
        # The average of T_k Y_-k is the sum over all 2 k + 1 components, over their number.
        for way, overlap in _scalars(tuple((factor.rank, m) for factor, m in found)):
            added = (rank + 1) * sign * overlap * amplitude
            amplitudes[factors, way] = amplitudes.get((factors, way), 0) + added
    products, floor = [], _ROUNDING * largest(operator)
    for (factors, way), amplitude in amplitudes.items():
        links = list(_links(factors, way, spaces, spectator)) if abs(amplitude) > floor else []
        if links and all(link.block.any() for link in links):
            products.append(Product(amplitude, factors[0].site if factors else 0, links))
    legs = tuple(map(multiplets_of_space, spaces))
    into, out = placed(legs, site, before), placed(legs, site, after)
    if not products:
        done = multiplet(sum(added_charge(operator)) + after % 2 - before % 2, 0)
        products = [Product(0, site, [Link(np.zeros((len(out[site]), len(into[site]))), 0, done)])]
    string = odd(next(iter(terms_of(operator)), ()))
    return Mpo(into, *automaton(products, spaces, string, is_real(operator)), out)
