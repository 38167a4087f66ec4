"""Operators for the terms of H and for custom paths. Products carry their fermion signs."""

from mpsrixs.model._elementary import L, b, bdag, c, cdag, n
from mpsrixs.model._operator import Operator
from mpsrixs.model._spins import S

__all__ = ["L", "Operator", "S", "b", "bdag", "c", "cdag", "n"]
