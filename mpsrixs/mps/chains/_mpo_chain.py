"""A model whose Hamiltonian is given only as an MPO, with no lattice or list of terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._legs import Leg
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._regular import acted_on, mean_square
from mpsrixs.mps.chains._chain import Chain, OperatorFacts
from mpsrixs.runtime._codec import record

_MOST_SECTORS = 300


@record("MpoOperator")
@dataclass(frozen=True, eq=False)
class MpoOperator:
    """An MPO as plain arrays, which can be hashed into the checkpoint key of a task."""

    legs: tuple[Leg, ...]
    channels: list[Leg]
    tensors: list[Array]

    @staticmethod
    def of(mpo: Mpo) -> "MpoOperator":
        return MpoOperator(mpo.legs, mpo.channels, mpo.tensors)

    @cached_property
    def mpo(self) -> Mpo:
        return Mpo(self.legs, self.channels, self.tensors)

    @cached_property
    def facts(self) -> OperatorFacts:
        size = mean_square(self.mpo) ** 0.5
        return OperatorFacts(acted_on(self.mpo), size, self.channels[-1][0], self.mpo.real)


@record("MpoChain")
@dataclass(frozen=True, eq=False)
class MpoChain(Chain):
    hamiltonian: MpoOperator  # in regular form

    @property
    def legs(self) -> tuple[Leg, ...]:
        return self.hamiltonian.legs

    @cached_property
    def _coupling(self) -> float:
        mpo = self.hamiltonian.mpo
        sizes = zip(*mpo.factor_sizes, mpo.roles, strict=True)
        return max((a * b)[roles.crossing].max(initial=0) for a, b, roles in sizes)

    @cached_property
    def scale(self) -> float:
        on_site = [w[0, -1] for w in self.hamiltonian.tensors]
        spreads = [np.ptp(np.linalg.eigvalsh(term + term.conj().T)) / 2 for term in on_site]
        return float(max(self._coupling, *spreads)) or 1.0

    @cached_property
    def hopping(self) -> float:
        return float(self._coupling) or self.scale

    @cached_property
    def neighbours(self) -> list[set[int]]:
        mpo, found = self.hamiltonian.mpo, [{position} for position in range(self.sites)]
        passing = list(map(mpo.passing, range(self.sites)))
        for first in range(self.sites - 1):
            open_terms = mpo.norms[first][0] > 0
            open_terms[[0, -1]] = False
            for position in range(first + 1, self.sites):
                if not open_terms.any():
                    break
                found[first].add(position)
                found[position].add(first)
                open_terms = passing[position][open_terms].any(axis=0)
        return found

    def mpo_of(self, operator: MpoOperator | None = None) -> Mpo:
        return (operator or self.hamiltonian).mpo

    def facts(self, operator: MpoOperator) -> OperatorFacts:
        return operator.facts

    def ground_sectors(self) -> list[int]:
        totals = {0}
        for leg in self.legs:
            totals = {total + key for total in totals for key in leg}
            if len(totals) > _MOST_SECTORS:
                raise InputError(
                    f"The charges of the Hamiltonian allow over {_MOST_SECTORS} sectors, too many "
                    "to search. Give `ground`, from a DMRG run in the sector that you mean."
                )
        return sorted(totals)
