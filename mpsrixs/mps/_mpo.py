"""Matrix product operators, from the same terms that exact diagonalization uses.

Fermions are ordered site by site, up before down, with Jordan-Wigner strings to the left.
"""

from __future__ import annotations

import math
from functools import cache, cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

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
    norm_bound,
    terms_of,
)
from mpsrixs.mps._tensor import NO_LEG, PAIR, SITE, Leg, Terms, key_of, negated

_PARITY = np.diag([1.0, -1, -1, 1])
_ADD = {UP: np.diag([1.0, 0, 1], -1), DOWN: np.diag([1.0, -1], -2)}
_LOCAL = {(spin, CREATE): add for spin, add in _ADD.items()}
_LOCAL |= {(spin, DESTROY): add.T for spin, add in _ADD.items()}
_LOCAL |= {(spin, NUMBER): add @ add.T for spin, add in _ADD.items()}
_WAITING, _DONE = "waiting", "done"


class Crossing(NamedTuple):
    """The terms that share a channel across a bond."""

    size: float  # the root of their summed squares
    first: int  # the site where they begin
    last: int  # the furthest site where one ends


Role = Crossing | str  # of a channel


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

    def __init__(
        self, channels: list[Leg], tensors: list[Matrix], roles: list[list[Role]], bound: float
    ) -> None:
        self.channels, self.tensors, self.roles = channels, tensors, roles
        self.bound = bound  # on its norm
        self._terms: dict[tuple[Any, ...], Terms | None] = {}

    def _entries(self, site: int, width: int) -> tuple[Matrix, ...]:
        """Return the four indices of the nonzero entries of one or two sites, and their values."""
        w = self.tensors[site]
        if width == 2:
            w = np.tensordot(w, self.tensors[site + 1], (1, 0)).transpose(0, 3, 1, 4, 2, 5)
            w = w.reshape(*w.shape[:2], 16, 16)
        found = np.nonzero(w)
        return *found, w[found]

    def _regrouping(
        self,
        site: int,
        width: int = 1,
        rightwards: bool = True,
        weights: Matrix | None = None,
        diagonal: bool = False,
    ) -> Terms:
        """With `weights`, one for each outer channel, only those that have one are kept."""
        a, b, new, old, values = self._entries(site, width)
        inner, outer = (a, b) if rightwards else (b, a)
        leg, used = self.channels[site + width * rightwards], (new == old) | (not diagonal)
        if weights is not None:
            values, used = values * weights[outer], weights[outer] != 0
            outer, leg = np.cumsum(weights != 0)[outer] - 1, tuple(compress(leg, weights))
        if rightwards:
            indices, legs = [inner, old, new, outer], (SITE if width == 1 else PAIR, leg)
        else:
            indices, legs = [old, inner, outer, new], (leg, negated(SITE))
        return Terms(np.column_stack(indices)[used], values[used], *legs)

    def terms(
        self, site: int, width: int = 1, rightwards: bool = True, diagonal: bool = False
    ) -> Terms:
        """Return the action of one or two sites, as a regrouping of an environment times a ket."""
        key = site, width, rightwards, diagonal
        terms = self._terms.get(key) or self._regrouping(site, width, rightwards, None, diagonal)
        self._terms[key] = terms
        return terms

    def crossing_terms(
        self, site: int, rightwards: bool, hopping: float, neighbours: bool
    ) -> Terms | None:
        """Return this side's factors of the terms that cross the bond beyond a site, if any do.

        Each is scaled by its amplitude over the hopping, up to 1. Terms that end on the next
        site count only if `neighbours` is set.
        """
        key, bond = (site, rightwards, hopping, neighbours, "crossing"), site + rightwards
        if key not in self._terms:
            weights = np.zeros(len(self.roles[bond]))
            for k, role in enumerate(self.roles[bond]):
                if isinstance(role, Crossing) and (
                    neighbours or (role.last > bond if rightwards else role.first < bond - 1)
                ):
                    # A term's amplitude stands on its last site.
                    weights[k] = min(1, role.size / hopping) / (1 if rightwards else role.size)
            self._terms[key] = (
                self._regrouping(site, 1, rightwards, weights) if weights.any() else None
            )
        return self._terms[key]

    def block_terms(self, site: int, rightwards: bool) -> Terms:
        """Return the terms that lie wholly within a site and the block behind it."""
        wanted = _DONE if rightwards else _WAITING
        weights = np.array([float(role == wanted) for role in self.roles[site + rightwards]])
        if not weights.any():
            legs = (SITE, NO_LEG) if rightwards else (NO_LEG, negated(SITE))
            return Terms(np.zeros((0, 4)), np.zeros(0), *legs)
        return self._regrouping(site, 1, rightwards, weights)

    @cached_property
    def squared(self) -> Mpo:
        return _Squared(self)


class _Squared(Mpo):
    """The square of an MPO, kept sparse: as arrays it would take gigabytes on a cylinder."""

    def __init__(self, root: Mpo) -> None:
        channels = [tuple(a + b for a in leg for b in leg) for leg in root.channels]
        super().__init__(channels, [], [], root.bound**2)
        self._factor = [(w.shape[:2], root._entries(k, 1)) for k, w in enumerate(root.tensors)]

    def _entries(self, site: int, width: int) -> tuple[Matrix, ...]:
        (rows, columns), (a, b, new, old, values) = self._factor[site]
        i, j = np.nonzero(old[:, None] == new)
        return a[i] * rows + a[j], b[i] * columns + b[j], new[i], old[j], values[i] * values[j]


@lru_cache(maxsize=8)
def build_mpo(operator: Operator, sites: int) -> Mpo:
    """Give each unfinished beginning of a term its own channel. All terms add the same charge."""
    total = added_charge(operator)
    channels: list[dict[Any, int]] = [{} for _ in range(sites + 1)]  # name -> charge
    entries: list[dict[tuple[Any, Any], Matrix]] = [{} for _ in range(sites)]
    crossings: dict[tuple[int, Any], Crossing] = {}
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
                size, _, last = crossings.get((site + 1, done), (0.0, begins, ends))
                crossings[site + 1, done] = Crossing(
                    math.hypot(size, abs(amplitude)), begins, max(last, ends)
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
    roles: list[list[Role]] = [
        [crossings.get((bond, name)) or name or _WAITING for name in names]
        for bond, names in enumerate(channels)
    ]
    return Mpo([tuple(bond.values()) for bond in channels], tensors, roles, norm_bound(operator))


@cache
def identity_mpo(sites: int) -> Mpo:
    return build_mpo(IDENTITY, sites)
