"""Second-quantized operators, as sums of ordered products."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations, product

from mpsrixs.model._sites import (
    BOSON,
    CREATE,
    DESTROY,
    MIXED,
    MODES,
    NUMBER,
    ORBITAL_OF_MODE,
    SPIN_UP,
    UP,
    Charge,
    charge_added,
)

Factor = tuple[int, int, int]  # mode, site, kind
# Ascending in mode and site. A fermion has one factor at most; a boson's are normal ordered.
Term = tuple[Factor, ...]

# The product of two factors on one orbital, as (sign, kind); None stands for 1.
_SAME_ORBITAL: dict[tuple[int, int], list[tuple[int, int | None]]] = {
    (CREATE, DESTROY): [(1, NUMBER)],
    (DESTROY, CREATE): [(1, None), (-1, NUMBER)],
    (NUMBER, NUMBER): [(1, NUMBER)],
    (NUMBER, CREATE): [(1, CREATE)],
    (DESTROY, NUMBER): [(1, DESTROY)],
}
_ROUNDING = 1e-12
_FERMIONIC = [mode.fermionic for mode in MODES]


def _times_boson(term: Term, factor: Factor) -> list[tuple[int, Term]]:
    """b^n b+ = b+ b^n + n b^(n-1)."""
    mode, site, kind = factor
    products = [(1, tuple(sorted((*term, factor), key=lambda f: (f[0], f[1], -f[2]))))]
    if kind == CREATE and (count := term.count((mode, site, DESTROY))):
        at = term.index((mode, site, DESTROY))
        products.append((count, term[:at] + term[at + 1 :]))
    return products


@lru_cache(maxsize=2**14)  # the runs of a fit order the same products
def _ordered(factors: tuple[Factor, ...], left: Term = ()) -> list[tuple[int, Term]]:
    """Bring the product of `left` and the factors into canonical order, with its commutators."""
    products: list[tuple[int, Term]] = [(1, left)]
    for mode, site, kind in factors:
        grown: list[tuple[int, Term]] = []
        for sign, term in products:
            if not _FERMIONIC[mode]:
                grown += [(sign * k, new) for k, new in _times_boson(term, (mode, site, kind))]
                continue
            at = len(term)
            while at and term[at - 1][:2] > (mode, site):
                at -= 1
                if kind and term[at][2] and _FERMIONIC[term[at][0]]:
                    sign = -sign
            if at and term[at - 1][:2] == (mode, site):
                for factor, merged in _SAME_ORBITAL.get((term[at - 1][2], kind), []):
                    middle = () if merged is None else ((mode, site, merged),)
                    grown.append((sign * factor, term[: at - 1] + middle + term[at:]))
            else:
                grown.append((sign, (*term[:at], (mode, site, kind), *term[at:])))
        products = grown
    return products


def without_numbers(term: Term) -> list[Factor]:
    """Return a term's factors, with each number operator written as c+ c."""
    return [
        (mode, site, each)
        for mode, site, kind in term
        for each in ((CREATE, DESTROY) if kind == NUMBER else (kind,))
    ]


def odd(factors: Iterable[Factor]) -> bool:
    """Tell whether a product changes the number of fermions by an odd amount."""
    return sum(kind for mode, _, kind in factors if _FERMIONIC[mode]) % 2 == 1


def by_site(term: Term) -> tuple[int, Term]:
    """Return a term's factors in the order of their sites, and the sign that this costs."""
    sites = [site for mode, site, kind in term if kind and _FERMIONIC[mode]]
    swaps = sum(a > b for a, b in combinations(sites, 2))
    return (-1) ** swaps, tuple(sorted(term, key=lambda factor: factor[1]))


def charge_of(term: Term) -> Charge:
    return charge_added((mode, kind) for mode, _, kind in term)


def net_change(term: Term) -> Term:
    """Return a term's net creation and annihilation operators, which fix the state it leads to."""
    net: Counter[tuple[int, int]] = Counter()
    for mode, site, kind in term:
        net[mode, site] += kind
    return tuple(
        (*at, CREATE if change > 0 else DESTROY)
        for at, change in net.items()
        for _ in range(abs(change))
    )


def electrons_gained(term: Term) -> dict[int, int]:
    """Return the sites whose number of electrons a term changes, and by how much."""
    gained: Counter[int] = Counter()
    for mode, site, kind in term:
        gained[site] += kind * _FERMIONIC[mode]
    return {site: count for site, count in gained.items() if count}


class Operator:
    """A sum of products of operators. Build one from c, cdag, n, S, L, b and bdag.

    Operators add, subtract and multiply, with each other and with numbers.
    `str(operator)` is the form that a job file takes.
    """

    __array_ufunc__ = None  # a NumPy scalar on the left must defer to __rmul__
    _hash: int | None = None

    def __init__(self, terms: Mapping[Term, complex] | None = None) -> None:
        self._terms = {term: complex(a) for term, a in sorted((terms or {}).items()) if a != 0}

    def dagger(self) -> Operator:
        """Return the Hermitian conjugate."""
        return from_products(
            (a.conjugate(), [(mode, site, -kind) for mode, site, kind in reversed(term)])
            for term, a in self._terms.items()
        )

    def __add__(self, other: Operator | complex) -> Operator:
        if not isinstance(other, Operator | numbers.Number):
            return NotImplemented
        return total([self, other if isinstance(other, Operator) else Operator({(): other})])

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Operator | complex) -> Operator:
        return self + -other

    def __rsub__(self, other: complex) -> Operator:
        return -self + other

    def __mul__(self, other: Operator | complex) -> Operator:
        if isinstance(other, Operator):
            terms: dict[Term, complex] = {}
            for (left, a), (right, b) in product(self._terms.items(), other._terms.items()):
                for sign, term in _ordered(right, left):
                    terms[term] = terms.get(term, 0) + sign * (a * b)
            return Operator(terms)
        if not isinstance(other, numbers.Number):
            return NotImplemented
        return Operator({term: a * complex(other) for term, a in self._terms.items()})

    def __rmul__(self, other: complex) -> Operator:
        return self * other

    def __pow__(self, exponent: int) -> Operator:
        if not isinstance(exponent, numbers.Integral) or exponent < 0:
            return NotImplemented
        return math.prod([self] * (exponent - 1), start=self) if exponent else IDENTITY

    def __truediv__(self, other: complex) -> Operator:
        return self * (1 / other)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self._terms == other._terms

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(tuple(self._terms.items()))
        return self._hash

    def __repr__(self) -> str:
        products = [
            "*".join([repr(a.real if a.imag == 0 else a)] + [_written(*factor) for factor in term])
            for term, a in self._terms.items()
        ]
        return " + ".join(products) or "0"


IDENTITY = Operator({(): 1})


def _written(mode: int, site: int, kind: int) -> str:
    if mode == BOSON:
        return f"{'bdag' if kind == CREATE else 'b'}({site})"
    if mode >= SPIN_UP and mode not in ORBITAL_OF_MODE:
        return f"{'adag' if kind == CREATE else 'a'}({site}, {MODES[mode].name})"
    name = {CREATE: "cdag", DESTROY: "c", NUMBER: "n"}[kind]
    return f"{name}({site}, {MODES[mode].name})"


def terms_of(operator: Operator) -> Mapping[Term, complex]:
    return operator._terms


def from_products(products: Iterable[tuple[complex, Iterable[Factor]]]) -> Operator:
    """Sum products whose factors come in any order."""
    terms: dict[Term, complex] = {}
    for amplitude, factors in products:
        for sign, term in _ordered(tuple(factors)):
            terms[term] = terms.get(term, 0) + sign * amplitude
    return Operator(terms)


def total(operators: Iterable[Operator]) -> Operator:
    """Sum many operators, in linear time."""
    terms: dict[Term, complex] = {}
    for operator in operators:
        for term, amplitude in operator._terms.items():
            terms[term] = terms.get(term, 0) + amplitude
    return Operator(terms)


def relabel(operator: Operator, sites: Sequence[int], flip: bool = False) -> Operator:
    """Move site i to sites[i], and exchange up with down if asked."""
    return from_products(
        (
            a,
            [
                (MODES[mode].partner if flip else mode, sites[site], kind)
                for mode, site, kind in term
            ],
        )
        for term, a in operator._terms.items()
    )


def interleaved(operator: Operator) -> Operator:
    """Rewrite an operator for a single species, whose sites are the orbitals 2 site + spin."""
    return from_products(
        (a, [(UP, 2 * site + spin, kind) for spin, site, kind in term])
        for term, a in operator._terms.items()
    )


def spins_mixed(operator: Operator) -> Operator:
    """Rewrite an operator for sites whose two spins carry the same charge."""
    return from_products(
        (a, [(MIXED.get(mode, mode), site, kind) for mode, site, kind in term])
        for term, a in operator._terms.items()
    )


def has_phonons(operator: Operator) -> bool:
    return BOSON in modes_of(operator)


def modes_of(operator: Operator) -> set[int]:
    return {mode for term in operator._terms for mode, _, _ in term}


def by_charge(operator: Operator) -> dict[Charge, Operator]:
    """Split an operator into parts that each lead to one particle-number sector."""
    parts: dict[Charge, dict[Term, complex]] = {}
    for term, amplitude in operator._terms.items():
        parts.setdefault(charge_of(term), {})[term] = amplitude
    return {charge: Operator(terms) for charge, terms in parts.items()}


def added_charge(operator: Operator) -> Charge:
    """Return the charge of an operator whose terms all add the same one."""
    return charge_of(next(iter(operator._terms), ()))


def support(operator: Operator) -> list[int]:
    return sorted({site for term in operator._terms for _, site, _ in term})


def largest(operator: Operator) -> float:
    return max(map(abs, operator._terms.values()), default=0.0)


def norm_bound(operator: Operator, quanta: int = 1) -> float:
    """Bound the norm, among states with at most so many bosons on a site."""
    return float(
        sum(
            abs(a) * quanta ** (sum(not _FERMIONIC[mode] for mode, _, _ in term) / 2)
            for term, a in operator._terms.items()
        )
    )


def is_real(operator: Operator) -> bool:
    limit = 1e-15 * largest(operator)
    return all(abs(a.imag) <= limit for a in operator._terms.values())


def same(a: Operator, b: Operator) -> bool:
    """Tell whether two operators are equal but for rounding."""
    limit = _ROUNDING * max(largest(a), largest(b))
    return all(
        abs(a._terms.get(term, 0) - b._terms.get(term, 0)) <= limit
        for term in a._terms.keys() | b._terms.keys()
    )


def commutes(hamiltonian: Operator, other: Operator) -> bool:
    """Tell whether `other` commutes with H, which must conserve the number of electrons."""
    touching: dict[int, dict[Term, complex]] = {}
    for term, amplitude in hamiltonian._terms.items():
        for _, site, _ in term:
            touching.setdefault(site, {})[term] = amplitude
    parts = []
    for term, amplitude in other._terms.items():
        piece = Operator({term: amplitude})
        near = Operator({t: a for _, site, _ in term for t, a in touching.get(site, {}).items()})
        parts += [near * piece, -piece * near]
    return largest(total(parts)) <= _ROUNDING * largest(hamiltonian) * largest(other)


def ratio(a: Operator, b: Operator) -> complex | None:
    """Return the number r with a = r b, or None if there is none."""
    if not a or not b:
        return None
    term = max(b._terms, key=lambda term: abs(b._terms[term]))
    r = a._terms.get(term, 0) / b._terms[term]
    return r if r and same(a, b * r) else None


def normalized(operator: Operator) -> tuple[complex, Operator]:
    """Split off a factor, so that i J and J share one solve, in real arithmetic."""
    limit = 0.999 * largest(operator)
    factor = next(a for a in operator._terms.values() if abs(a) >= limit)
    return factor, operator / factor
