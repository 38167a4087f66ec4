"""One Einstein phonon on each site."""

import math

from mpsrixs.model._elementary import b, bdag, n
from mpsrixs.model._operator import IDENTITY, Operator, terms_of, total
from mpsrixs.model._sites import BOSON


def holstein(sites: int, frequency: float, coupling: float) -> Operator:
    """Return sum_i frequency b+_i b_i + coupling (n_i - 1)(b_i + b+_i)."""
    return total(
        frequency * bdag(i) * b(i) + coupling * (n(i) - 1) * (b(i) + bdag(i)) for i in range(sites)
    )


def displaced(operator: Operator, shift: float) -> Operator:
    """Put b + shift for every b. With no phonon cutoff, that changes no spectrum."""
    return total(
        math.prod(
            (Operator({(factor,): 1}) + shift * (factor[0] == BOSON) for factor in term),
            start=amplitude * IDENTITY,
        )
        for term, amplitude in terms_of(operator).items()
    )
