"""Second-quantized operators, as sums of ordered products."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpsrixs._errors import InputError

UP, DOWN = 0, 1
SPIN_NAMES = ("up", "down")
# Each kind's value is the change that it makes to the particle number.
CREATE, NUMBER, DESTROY = 1, 0, -1

Factor = tuple[int, int, int]  # spin, site, kind
Term = tuple[Factor, ...]  # ascending, with one factor for each spin and site at most
Charge = tuple[int, int]  # up and down electrons

# The product of two factors on one orbital, as (sign, kind); None stands for 1.
_SAME_ORBITAL: dict[tuple[int, int], list[tuple[int, int | None]]] = {
    (CREATE, DESTROY): [(1, NUMBER)],
    (DESTROY, CREATE): [(1, None), (-1, NUMBER)],
    (NUMBER, NUMBER): [(1, NUMBER)],
    (NUMBER, CREATE): [(1, CREATE)],
    (DESTROY, NUMBER): [(1, DESTROY)],
}
_ROUNDING = 1e-12


def _ordered(factors: Iterable[Factor]) -> list[tuple[int, Term]]:
    """Bring a product into canonical order, with its fermion signs."""
    products: list[tuple[int, Term]] = [(1, ())]
    for spin, site, kind in factors:
        grown: list[tuple[int, Term]] = []
        for sign, term in products:
            at = len(term)
            while at and term[at - 1][:2] > (spin, site):
                at -= 1
                if kind and term[at][2]:
                    sign = -sign
            if at and term[at - 1][:2] == (spin, site):
                for factor, merged in _SAME_ORBITAL.get((term[at - 1][2], kind), []):
                    middle = () if merged is None else ((spin, site, merged),)
                    grown.append((sign * factor, term[: at - 1] + middle + term[at:]))
            else:
                grown.append((sign, (*term[:at], (spin, site, kind), *term[at:])))
        products = grown
    return products


def charge_of(term: Term) -> Charge:
    """Return the numbers of up and down electrons that a term adds."""
    up = sum(kind for spin, _, kind in term if spin == UP)
    return up, sum(kind for _, _, kind in term) - up


class Operator:
    """A sum of products of fermion operators. Build one from c, cdag, n and S.

    Operators add, subtract and multiply, with each other and with numbers.
    `str(operator)` is the form that a job file takes.
    """

    __array_ufunc__ = None  # a NumPy scalar on the left must defer to __rmul__

    def __init__(self, terms: Mapping[Term, complex] | None = None) -> None:
        self._terms = {term: complex(a) for term, a in sorted((terms or {}).items()) if a != 0}

    def dagger(self) -> Operator:
        """Return the Hermitian conjugate."""
        return from_products(
            (a.conjugate(), [(spin, site, -kind) for spin, site, kind in reversed(term)])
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
            return from_products(
                (a * b, left + right)
                for left, a in self._terms.items()
                for right, b in other._terms.items()
            )
        if not isinstance(other, numbers.Number):
            return NotImplemented
        return Operator({term: a * complex(other) for term, a in self._terms.items()})

    def __rmul__(self, other: complex) -> Operator:
        return self * other

    def __truediv__(self, other: complex) -> Operator:
        return self * (1 / other)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(tuple(self._terms.items()))

    def __repr__(self) -> str:
        names = {CREATE: "cdag", DESTROY: "c", NUMBER: "n"}
        products = [
            "*".join(
                [repr(a.real if a.imag == 0 else a)]
                + [f"{names[kind]}({site}, {SPIN_NAMES[spin]})" for spin, site, kind in term]
            )
            for term, a in self._terms.items()
        ]
        return " + ".join(products) or "0"


IDENTITY = Operator({(): 1})


def terms_of(operator: Operator) -> Mapping[Term, complex]:
    return operator._terms


def from_products(products: Iterable[tuple[complex, Iterable[Factor]]]) -> Operator:
    """Sum products whose factors come in any order."""
    terms: dict[Term, complex] = {}
    for amplitude, factors in products:
        for sign, term in _ordered(factors):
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
        (a, [(spin ^ flip, sites[site], kind) for spin, site, kind in term])
        for term, a in operator._terms.items()
    )


def interleaved(operator: Operator) -> Operator:
    """Rewrite an operator for a single species, whose sites are the orbitals 2 site + spin."""
    return from_products(
        (a, [(UP, 2 * site + spin, kind) for spin, site, kind in term])
        for term, a in operator._terms.items()
    )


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


def norm_bound(operator: Operator) -> float:
    return float(sum(map(abs, operator._terms.values())))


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
    """Tell whether an operator commutes with one that conserves the number of electrons."""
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


def _single(site: int, spin: Any, kind: int) -> Operator:
    if not isinstance(site, numbers.Integral) or site < 0:
        raise InputError(f"site {site!r} is out of range. Sites are whole numbers, from 0.")
    if str(spin).lower() not in SPIN_NAMES:
        raise InputError(f"spin {spin!r} is unknown. Use 'up' or 'down'.")
    return Operator({((SPIN_NAMES.index(spin.lower()), int(site), kind),): 1})


def c(site: int, spin: str) -> Operator:
    """Remove an electron of spin "up" or "down" from a site, counted from 0."""
    return _single(site, spin, DESTROY)


def cdag(site: int, spin: str) -> Operator:
    """Add an electron of spin "up" or "down" to a site, counted from 0."""
    return _single(site, spin, CREATE)


def n(site: int, spin: str | None = None) -> Operator:
    """Count the electrons on a site: those of one spin, or all."""
    if spin is None:
        return n(site, "up") + n(site, "down")
    return _single(site, spin, NUMBER)


def S(site: int, component: str) -> Operator:
    """Return the spin of a site: component "x", "y", "z", "+" or "-", with Sz = ±1/2."""
    raising = cdag(site, "up") * c(site, "down")
    components = {
        "x": (raising + raising.dagger()) / 2,
        "y": (raising - raising.dagger()) / 2j,
        "z": (n(site, "up") - n(site, "down")) / 2,
        "+": raising,
        "-": raising.dagger(),
    }
    if str(component).lower() not in components:
        raise InputError(f"spin component {component!r} is unknown. Use x, y, z, '+' or '-'.")
    return components[component.lower()]
