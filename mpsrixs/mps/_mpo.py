"""Matrix product operators, from the same terms that exact diagonalization uses.

Fermions are ordered site by site, up before down, with Jordan-Wigner strings to the left.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Matrix, real_if_possible
from mpsrixs.model._operator import (
    CREATE,
    DESTROY,
    DOWN,
    IDENTITY,
    NUMBER,
    UP,
    Operator,
    added_charge,
    interleaved,
    is_real,
    terms_of,
)
from mpsrixs.mps._tensor import PAIR, SITE, Leg, Terms, key_of, negated

_PARITY = np.diag([1.0, -1, -1, 1])
_ADD = {UP: np.diag([1.0, 0, 1], -1), DOWN: np.diag([1.0, -1], -2)}
_LOCAL = {(spin, CREATE): add for spin, add in _ADD.items()}
_LOCAL |= {(spin, DESTROY): add.T for spin, add in _ADD.items()}
_LOCAL |= {(spin, NUMBER): add @ add.T for spin, add in _ADD.items()}
_DONE = "done"


def site_matrix(operator: Operator) -> Matrix:
    """Return the 4x4 matrix of an operator on one site, without its string."""
    total = np.zeros((4, 4), dtype=complex)
    for term, amplitude in terms_of(operator).items():
        total += amplitude * np.linalg.multi_dot(
            [np.eye(4), np.eye(4), *(_LOCAL[spin, kind] for spin, _, kind in term)]
        )
    return real_if_possible(total)


class Mpo:
    """W[site][left channel, right channel, out, in]. A channel has the charge to its left."""

    def __init__(self, channels: list[Leg], tensors: list[Matrix]) -> None:
        self.channels, self.tensors = channels, tensors
        self._terms: dict[tuple[int, int, bool], Terms] = {}

    def terms(self, site: int, width: int = 1, leftwards: bool = False) -> Terms:
        """Return the action of one or two sites, as a regrouping of an environment times a ket."""
        if (site, width, leftwards) not in self._terms:
            w = self.tensors[site]
            if width == 2:
                w = np.tensordot(w, self.tensors[site + 1], (1, 0)).transpose(0, 3, 1, 4, 2, 5)
                w = w.reshape(*w.shape[:2], 16, 16)
            a, b, new, old = found = np.nonzero(w)
            if leftwards:
                terms = Terms(
                    np.column_stack([old, b, a, new]), w[found], self.channels[site], negated(SITE)
                )
            else:
                physical = SITE if width == 1 else PAIR
                terms = Terms(
                    np.column_stack([a, old, new, b]),
                    w[found],
                    physical,
                    self.channels[site + width],
                )
            self._terms[site, width, leftwards] = terms
        return self._terms[site, width, leftwards]

    def squared(self) -> Mpo:
        channels = [tuple(a + b for a in leg for b in leg) for leg in self.channels]
        tensors = [
            np.einsum("abij,cdjk->acbdik", w, w, optimize=True).reshape(len(w) ** 2, -1, 4, 4)
            for w in self.tensors
        ]
        return Mpo(channels, tensors)


@lru_cache(maxsize=8)
def build_mpo(operator: Operator, sites: int) -> Mpo:
    """Give each unfinished beginning of a term its own channel. All terms add the same charge."""
    total = added_charge(operator)
    channels: list[dict[Any, int]] = [{} for _ in range(sites + 1)]  # name -> charge
    entries: list[dict[tuple[Any, Any], Matrix]] = [{} for _ in range(sites)]
    last_begins, first_ends = 0, sites
    for term, amplitude in terms_of(interleaved(operator)).items():
        begins, ends = (term[0][1] // 2, term[-1][1] // 2) if term else (0, 0)
        last_begins, first_ends = max(last_begins, begins), min(first_ends, ends)
        before: Any = ()
        for site in range(begins, ends + 1):
            done = tuple(factor for factor in term if factor[1] // 2 <= site)
            matrix = np.eye(4)
            for _, orbital, kind in done[len(before) :]:
                matrix = matrix @ _LOCAL[orbital % 2, kind]
            if sum(kind for _, _, kind in term[len(done) :]) % 2:
                matrix = matrix @ _PARITY
            if site == ends:
                entries[site][before, _DONE] = (
                    entries[site].get((before, _DONE), 0) + amplitude * matrix
                )
            else:
                entries[site][before, done] = matrix
                channels[site + 1][done] = sum(
                    kind * SITE[1 + orbital % 2] for _, orbital, kind in done
                )
            before = done
    for bond in range(sites + 1):
        channels[bond] |= {(): 0} if bond <= last_begins else {}
        channels[bond] |= {_DONE: key_of(total)} if bond > min(first_ends, sites - 1) else {}
    tensors = []
    for site, found in enumerate(entries):
        found |= {((), ()): _PARITY if sum(total) % 2 else np.eye(4), (_DONE, _DONE): np.eye(4)}
        rows, columns = list(channels[site]), list(channels[site + 1])
        w = np.zeros((len(rows), len(columns), 4, 4), dtype=complex)
        for (left, right), matrix in found.items():
            if left in rows and right in columns:
                w[rows.index(left), columns.index(right)] = matrix
        tensors.append(w.real.copy() if is_real(operator) else w)
    return Mpo([tuple(bond.values()) for bond in channels], tensors)


@cache
def identity_mpo(sites: int) -> Mpo:
    return build_mpo(IDENTITY, sites)
