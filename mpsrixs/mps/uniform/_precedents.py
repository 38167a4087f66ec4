"""The ground states that earlier runs of a fit or a scan have found, as starts for later ones."""

from dataclasses import replace

from mpsrixs.model._operator import largest
from mpsrixs.model._symmetry import System
from mpsrixs.mps.uniform._state import UniformMps

_MOST_BYTES = 2**27


class Precedents:
    def __init__(self) -> None:
        self._found: list[tuple[System, int, list[UniformMps]]] = []

    def add(self, system: System, bond: int, states: list[UniformMps]) -> None:
        """Store the ground states of `system` at a bond dimension, as starts for later runs.

        Their environments are left out, and the oldest states go once all exceed `_MOST_BYTES`.
        """
        self._found.append((system, bond, [replace(s, behind=[], ahead=[]) for s in states]))
        sizes = [sum(2 * t.data.nbytes for s in own for t in s.lefts) for *_, own in self._found]
        while sum(sizes) > _MOST_BYTES:
            del self._found[0], sizes[0]

    def nearest(self, system: System, bond: int) -> list[UniformMps]:
        """Return the stored states of this bond dimension and these sites whose H is nearest."""

        def sites(of: System) -> tuple[object, ...]:
            return of.sites, of.period, of.electrons, of.space, of.phonons

        fitting = [
            (largest(other.hamiltonian - system.hamiltonian), states)
            for other, size, states in list(self._found)
            if size == bond and sites(other) == sites(system)
        ]
        return min(fitting, key=lambda each: each[0], default=(0, []))[1]
