"""The MPO of a sum of operator products, from the same terms that exact diagonalization uses.

Fermions are ordered site by site, with Jordan-Wigner strings to the left.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, by_site, charge_of, is_real, odd, terms_of
from mpsrixs.model._sites import LocalSpace
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, key_of
from mpsrixs.mps.blocks._mpo import Mpo

_WAITING, _DONE = "waiting", "done"


class Link(NamedTuple):
    """What a product does on one site, and the channels that carry it on to the next."""

    block: Array  # [left channel, right channel, out, in]
    name: Hashable  # the same for all products that agree up to here
    channels: Leg


class Product(NamedTuple):
    amplitude: complex
    first: int  # the site of its first link
    links: list[Link]


def leg_of_space(space: LocalSpace) -> Leg:
    return tuple(map(key_of, space.charges))


def site_matrix(operator: Operator, space: LocalSpace) -> Array:
    """Return a one-site operator as the matrix [out, in], without its Jordan-Wigner string."""
    total = np.zeros_like(space.parity, dtype=complex)
    for term, amplitude in terms_of(operator).items():
        total += amplitude * space.matrix((mode, kind) for mode, _, kind in term)
    return total.real.copy() if is_real(operator) else total


def _places(channels: dict[Hashable, Leg]) -> dict[Hashable, slice]:
    ends = np.cumsum([0, *map(len, channels.values())]).tolist()
    return dict(zip(channels, map(slice, ends, ends[1:]), strict=True))


def automaton(
    products: Iterable[Product], spaces: Sequence[LocalSpace], string: bool, real: bool
) -> tuple[list[Leg], list[Array]]:
    """Return the channels and tensors of a sum of products (Crosswhite and Bacon, PRA 78, 012356).

    Each distinct left part of a product gets channels of its own. All products must add the same
    charge, and all are preceded by a Jordan-Wigner `string`, or none.
    """
    sites = len(spaces)
    channels: list[dict[Hashable, Leg]] = [{} for _ in range(sites + 1)]
    entries: list[dict[tuple[Hashable, Hashable], Array]] = [{} for _ in range(sites)]
    last_begins, first_ends = 0, sites - 1
    for amplitude, first, (*links, last) in products:
        before: Hashable = _WAITING
        for site, link in enumerate(links, first):
            entries[site][before, link.name], before = link.block, link.name
            channels[site + 1][link.name] = link.channels
        site = first + len(links)
        entries[site][before, _DONE] = (
            entries[site].get((before, _DONE), 0) + amplitude * last.block
        )
        last_begins, first_ends = max(last_begins, first), min(first_ends, site)
    for bond in range(sites + 1):
        channels[bond] |= {_WAITING: NO_LEG} if bond <= last_begins else {}
        channels[bond] |= {_DONE: last.channels} if bond > first_ends else {}

    tensors, legs = [], [sum(bond.values(), ()) for bond in channels]
    for site, (found, space) in enumerate(zip(entries, spaces, strict=True)):
        one = space.matrix([])
        found |= {(_WAITING, _WAITING): space.parity if string else one, (_DONE, _DONE): one}
        rows, columns = map(_places, channels[site : site + 2])
        states = next(iter(found.values())).shape[-2:]
        w = np.zeros((len(legs[site]), len(legs[site + 1]), *states), dtype=complex)
        for (left, right), block in found.items():
            if left in rows and right in columns:
                w[rows[left], columns[right]] = block
        tensors.append(w.real.copy() if real else w)
    return legs, tensors


def _products(operator: Operator, spaces: Sequence[LocalSpace]) -> Iterator[Product]:
    for unordered, amplitude in (terms_of(operator) or {(): 0}).items():
        (sign, term), links, count = by_site(unordered), [], 0
        first, last = (term[0][1], term[-1][1]) if term else (0, 0)
        for site in range(first, last + 1):
            done = tuple(factor for factor in term if factor[1] <= site)
            matrix = spaces[site].matrix((mode, kind) for mode, _, kind in done[count:])
            if odd(term[(count := len(done)) :]):
                matrix = matrix @ spaces[site].parity
            links.append(Link(matrix[None, None], done, (key_of(charge_of(done)),)))
        yield Product(sign * amplitude, first, links)


def build_mpo(operator: Operator, spaces: Sequence[LocalSpace]) -> Mpo:
    """Build the MPO of an operator whose terms all add the same charge."""
    string = odd(next(iter(terms_of(operator)), ()))
    found = automaton(_products(operator, spaces), spaces, string, is_real(operator))
    return Mpo(list(map(leg_of_space, spaces)), *found)
