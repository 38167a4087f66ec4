"""Operators for `model.extra` and `spectrum.paths`. Products carry their fermion signs."""

from mpsrixs.model._operator import Operator, S, b, bdag, c, cdag, n

__all__ = ["Operator", "S", "b", "bdag", "c", "cdag", "n"]
