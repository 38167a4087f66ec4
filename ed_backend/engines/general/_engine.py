"""The general ED engine: its sectors and sparse matrices, and estimates of their cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ed_backend.engines._groups import cosets
from ed_backend.engines.general._matrix import ENTRY_BYTES, Matrix
from ed_backend.engines.general._sector import CACHED_GROUPS, GeneralSector
from ed_backend.engines.general._states import Slots
from ed_backend.engines.general._terms import entries_in_a_row
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import IDENTITY, Operator
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry, identity
from mpsrixs.runtime._codec import record

_LOOKUP_BYTES = 8
_MOST_ROWS = 2**32  # a column index has four bytes
_USUAL_ENTRIES = 8  # so many nonzeros in a row add the time of one row of the Hubbard engine
_FEW_STATES, _KEPT_MATRICES = 500, 256


class _Folded:
    """H - energy on the part of a sector with the eigenvalue `flip` under spin inversion."""

    def __init__(
        self,
        engine: "General",
        h: Operator,
        whole: GeneralSector,
        flip: float,
        energy: float,
        threads: int,
    ) -> None:
        inversion = identity(whole.slots.sites, flip=True)
        more = {g.after(inversion): chi * flip for g, chi in whole.character.items()}
        half = engine.sector(whole.electrons, whole.character | more, whole.dtype)
        matrix = engine.hamiltonian(h, half, energy, threads)
        self.block, self.sector = matrix.block, matrix.sector
        self.fold = engine.transfer(IDENTITY, whole, self.sector, threads).block


@record("General")
@dataclass(frozen=True)
class General:
    slots: Slots

    @property
    def named(self) -> dict[str, Any]:
        return {"engine": self}

    def sector(
        self, electrons: Charge, character: Character, dtype: Any = np.float64
    ) -> GeneralSector:
        return GeneralSector(self.slots, electrons, character, dtype)

    def hamiltonian(
        self, operator: Operator, sector: GeneralSector, energy: float = 0, threads: int = 1
    ) -> Matrix:
        return Matrix(operator, sector, sector, {identity(self.slots.sites): 1}, threads, energy)

    def folded(
        self, operator: Operator, sector: GeneralSector, flip: float, energy: float, threads: int
    ) -> _Folded:
        return _Folded(self, operator, sector, flip, energy, threads)

    def transfer(
        self,
        operator: Operator,
        source: GeneralSector,
        target: GeneralSector,
        threads: int = 1,
        symmetric: bool = False,
    ) -> Matrix:
        members = [0] if symmetric else cosets(operator, source.character, target.character)
        group = list(target.character.items())
        factors = {group[k][0]: group[k][1] / len(members) for k in members}
        return Matrix(operator, source, target, factors, threads)

    def sparse(
        self,
        operator: Operator,
        source: GeneralSector,
        target: GeneralSector,
        threads: int = 1,
        symmetric: bool = False,
    ) -> Any:
        """Return `transfer` as a SciPy matrix, which no caller may change.

        Small ones are kept, since every run of a fit asks for the same transition operators.
        """
        if max(source.size, target.size) <= _FEW_STATES:
            return _small_matrix(self, operator, source, target, symmetric)
        return self.transfer(operator, source, target, threads, symmetric).sparse()

    def permutation(
        self,
        g: Symmetry,
        sector: GeneralSector,
        threads: int = 1,
        target: GeneralSector | None = None,
    ) -> Matrix:
        return Matrix(IDENTITY, sector, target or sector, {g.inverse(): 1}, threads)

    def spins_exchanged(self, sector: GeneralSector, vectors: Sequence[Array]) -> Iterable[Array]:
        exchange = self.permutation(identity(self.slots.sites, flip=True), sector)
        return map(exchange, vectors)

    def states(self, sites: int, electrons: Charge) -> float:
        return replace(self.slots, sites=sites).count(electrons)

    def sector_size(self, sites: int, electrons: Charge, group: Character) -> float:
        """Estimate the number of orbits: N / |group| for N states, plus sqrt(N) short ones."""
        states = self.slots.count(electrons)
        return min(states, states / len(group) + states**0.5)

    def operator_bytes(self, operator: Operator, electrons: Charge, rows: float) -> float:
        return rows * (4 + ENTRY_BYTES * 1.1 * entries_in_a_row(self.slots, operator, electrons))

    def table_bytes(self, electrons: Charge, symmetric: bool) -> float:
        return CACHED_GROUPS * _LOOKUP_BYTES * self.slots.count(electrons) if symmetric else 0.0

    def slowness(self, operator: Operator, electrons: Charge) -> float:
        return 1 + entries_in_a_row(self.slots, operator, electrons) / _USUAL_ENTRIES

    def refusal(self, sites: int, states: float) -> str | None:
        if states < _MOST_ROWS:
            return None
        return (
            f"Exact diagonalization of this model takes {_MOST_ROWS:,} states at most, not "
            f"{states:.3g}. Use a smaller lattice."
        )


@lru_cache(_KEPT_MATRICES)
def _small_matrix(
    engine: General,
    operator: Operator,
    source: GeneralSector,
    target: GeneralSector,
    symmetric: bool,
) -> Any:
    return engine.transfer(operator, source, target, symmetric=symmetric).sparse()
