"""The spin operator of Python programs, which does not yet know the model that it will act on."""

from __future__ import annotations

import numbers
from itertools import product

from mpsrixs.model._elementary import electron_spin
from mpsrixs.model._operator import Operator, terms_of

_Word = tuple[tuple[int, str], ...]  # a product of (site, component), in its order
_ADJOINT = {"+": "-", "-": "+"}


class SpinPolynomial(Operator):
    """An operator of electrons that was built from spins alone, and remembers how.

    The electrons' algebra is that of spin 1/2, in which S+ S+ = 0. A spin model, whose spins may
    be larger, therefore reads the products as they were written.
    """

    def __init__(self, of_electrons: Operator, words: dict[_Word, complex]) -> None:
        self._terms, self._words = dict(terms_of(of_electrons)), words

    def dagger(self) -> Operator:
        words = {
            tuple((site, _ADJOINT.get(axis, axis)) for site, axis in reversed(word)): a.conjugate()
            for word, a in self._words.items()
        }
        return SpinPolynomial(super().dagger(), words)

    def __add__(self, other: Operator | complex) -> Operator:
        if (theirs := _words_of(other)) is None:
            return super().__add__(other)
        sums = {word: self._words.get(word, 0) + a for word, a in theirs.items()}
        return SpinPolynomial(super().__add__(other), self._words | sums)

    __radd__ = __add__

    def __mul__(self, other: Operator | complex) -> Operator:
        theirs = _words_of(other)
        if theirs is None or len(theirs) * len(self._words) > 10**6:
            return super().__mul__(other)
        words: dict[_Word, complex] = {}
        for (left, a), (right, b) in product(self._words.items(), theirs.items()):
            words[left + right] = words.get(left + right, 0) + a * b
        return SpinPolynomial(super().__mul__(other), words)


def _words_of(value: object) -> dict[_Word, complex] | None:
    if isinstance(value, SpinPolynomial):
        return value._words
    if isinstance(value, Operator):
        constant = set(terms_of(value)) <= {()}
        return dict(terms_of(value)) if constant else None  # type: ignore[arg-type]
    return {(): complex(value)} if isinstance(value, numbers.Complex) else None


def spin_text(operator: Operator) -> str | None:
    """Return an operator as text that has only S, or None if it was built from more."""
    if (words := _words_of(operator)) is None:
        return None
    products = (
        "*".join([repr(a if a.imag else a.real), *(f"S({i}, '{axis}')" for i, axis in word)])
        for word, a in words.items()
    )
    return " + ".join(products) or "0"


def S(site: int, component: str, orbital: str | None = None) -> Operator:
    """Return the spin of a site: component "x", "y", "z", "+" or "-".

    An electron has Sz = ±1/2, and a site of a spin model its own spin. `orbital` is as for `n`.
    """
    operator = electron_spin(site, component, orbital)
    word = ((int(site), component.lower()),)
    return operator if orbital else SpinPolynomial(operator, {word: 1 + 0j})
