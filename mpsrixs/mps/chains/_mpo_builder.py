"""The MPO of a sum of operator products, from the same terms that exact diagonalization uses.

Fermions are ordered site by site, with Jordan-Wigner strings to the left.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, by_site, charge_of, is_real, odd, terms_of
from mpsrixs.model._sites import LocalSpace
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._tensor import Leg, key_of

_WAITING, _DONE = (), "done"


def leg_of_space(space: LocalSpace) -> Leg:
    return tuple(map(key_of, space.charges))


def site_matrix(operator: Operator, space: LocalSpace) -> Array:
    """Return a one-site operator as the matrix [out, in], without its Jordan-Wigner string."""
    total = np.zeros_like(space.parity, dtype=complex)
    for term, amplitude in terms_of(operator).items():
        total += amplitude * space.matrix((mode, kind) for mode, _, kind in term)
    return total.real.copy() if is_real(operator) else total


def build_mpo(operator: Operator, spaces: Sequence[LocalSpace]) -> Mpo:
    """Build the MPO as a finite-state automaton (Crosswhite and Bacon, PRA 78, 012356).

    Each distinct left part of a term gets its own bond index. All terms must add the same charge.
    """
    terms, sites = terms_of(operator) or {(): 0}, len(spaces)
    channels: list[dict[Any, int]] = [{} for _ in range(sites + 1)]  # name -> charge
    entries: list[dict[tuple[Any, Any], Array]] = [{} for _ in range(sites)]
    last_begins, first_ends = 0, sites - 1
    for unordered, amplitude in terms.items():
        sign, term = by_site(unordered)
        begins, ends = (term[0][1], term[-1][1]) if term else (0, 0)
        last_begins, first_ends = max(last_begins, begins), min(first_ends, ends)
        before: Any = _WAITING
        for site in range(begins, ends + 1):
            done = tuple(factor for factor in term if factor[1] <= site)
            matrix = spaces[site].matrix((mode, kind) for mode, _, kind in done[len(before) :])
            if odd(term[len(done) :]):
                matrix = matrix @ spaces[site].parity
            if site == ends:
                earlier = entries[site].get((before, _DONE), 0)
                entries[site][before, _DONE] = earlier + sign * amplitude * matrix
            else:
                entries[site][before, done] = matrix
                channels[site + 1][done] = key_of(charge_of(done))
            before = done
    for bond in range(sites + 1):
        channels[bond] |= {_WAITING: 0} if bond <= last_begins else {}
        channels[bond] |= {_DONE: key_of(charge_of(term))} if bond > first_ends else {}
    tensors, real = [], is_real(operator)
    for site, (found, space) in enumerate(zip(entries, spaces, strict=True)):
        one = space.matrix([])
        found |= {(_WAITING, _WAITING): space.parity if odd(term) else one, (_DONE, _DONE): one}
        rows, columns = list(channels[site]), list(channels[site + 1])
        w = np.zeros((len(rows), len(columns), *one.shape), dtype=complex)
        for (left, right), matrix in found.items():
            if left in rows and right in columns:
                w[rows.index(left), columns.index(right)] = matrix
        tensors.append(w.real.copy() if real else w)
    return Mpo(
        list(map(leg_of_space, spaces)), [tuple(bond.values()) for bond in channels], tensors
    )
