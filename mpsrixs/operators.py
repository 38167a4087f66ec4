"""Operators for `model.extra` and `spectrum.paths`. Products carry their fermion signs."""

from mpsrixs.model._operator import Operator, S, c, cdag, n

__all__ = ["Operator", "S", "c", "cdag", "n"]
