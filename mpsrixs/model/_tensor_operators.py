"""Irreducible tensor operators under rotations of all spins.

A tensor operator T of rank k has 2 k + 1 components, which mix like the states of a spin k:

    [S-, T_q] = sqrt((k + q) (k - q + 1)) T_(q-1)

So its top component T_k stands for it, and the change of Sz that this makes is the rank. As in
`_wigner.py`, ranks and components are doubled.
"""

import math
from collections.abc import Iterator

from mpsrixs.model._operator import (
    Operator,
    added_charge,
    from_products,
    largest,
    terms_of,
    total,
    without_numbers,
)
from mpsrixs.model._sites import MODES
from mpsrixs.model._wigner import clebsch_gordan, components

_ROUNDING = 1e-12
SpinorFactor = tuple[int, int, int]  # mode, site, and CREATE or DESTROY


def spin_of_mode(mode: int) -> int:
    """Return twice the Sz of a mode's quantum: 1, -1, or 0 for a phonon."""
    up, down = MODES[mode].charge
    return up - down


def _stepped(operator: Operator, step: int, floor: float) -> Operator:
    """Return [S+, operator] if `step` is 1, or [S-, operator] if it is -1.

    The commutator turns one factor at a time, as in [S+, c+_down] = c+_up and [S+, c_up] = -c_down.
    Amplitudes up to `floor` are rounding errors, and are dropped.
    """
    products = []
    for term, amplitude in terms_of(operator).items():
        factors = without_numbers(term)
        for k, (mode, site, kind) in enumerate(factors):
            if spin_of_mode(mode) * kind == -step:
                turned = MODES[mode].partner, site, kind
                products.append((kind * amplitude, [*factors[:k], turned, *factors[k + 1 :]]))
    return _above(from_products(products), floor)


def _above(operator: Operator, floor: float) -> Operator:
    return Operator({term: a for term, a in terms_of(operator).items() if abs(a) > floor})


def added_spin(operator: Operator) -> int:
    """Return twice the Sz that an operator adds. For a top component, that is twice its rank."""
    up, down = added_charge(operator)
    return up - down


def is_scalar(operator: Operator) -> bool:
    """Tell whether no rotation of the spins changes an operator."""
    return not any(_stepped(operator, step, _ROUNDING * largest(operator)) for step in (1, -1))


def component(top: Operator, wanted: int) -> Operator:
    """Return one component of the tensor operator with this top component."""
    rank, found = added_spin(top), top
    if wanted not in components(rank):
        return Operator()
    for q in range(rank, wanted, -2):
        found = _stepped(found, -1, _ROUNDING * largest(top))
        found *= 2 / math.sqrt((rank + q) * (rank - q + 2))
    return found


def by_rank(operator: Operator) -> Iterator[Operator]:
    """Split an operator that adds a definite Sz into components of tensor operators.

    Yield the top component of each, from the highest rank down. The operator is the sum of their
    components that add its own Sz.
    """
    q, floor = added_spin(operator), _ROUNDING * largest(operator)
    while operator:
        top, rank = operator, q
        while higher := _stepped(top, 1, 100 * floor):
            rank += 2
            top = higher
        for m in range(q, rank, 2):
            top *= 2 / math.sqrt((rank - m) * (rank + m + 2))
        yield top
        operator = _above(operator - component(top, q), 100 * floor)


def coupled(first: Operator, second: Operator, rank: int, q: int) -> Operator:
    """Return the component q of the product [first x second] of this rank, from their tops."""
    a, b = added_spin(first), added_spin(second)
    return total(
        clebsch_gordan(a, m, b, q - m, rank) * component(first, m) * component(second, q - m)
        for m in components(a)
    )
