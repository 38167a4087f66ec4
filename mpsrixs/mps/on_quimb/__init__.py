"""Private. States and operators as quimb objects: their algebra, and their view as blocks."""

from mpsrixs.mps.on_quimb import _symmray  # noqa: F401
