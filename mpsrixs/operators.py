"""Operators for `model.extra` and `spectrum.paths`. Products carry their fermion signs."""

from mpsrixs.model._elementary import L, S, b, bdag, c, cdag, n
from mpsrixs.model._operator import Operator

__all__ = ["L", "Operator", "S", "b", "bdag", "c", "cdag", "n"]
