"""The interface of an ED engine, and the choice between the Hubbard and the general engine."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ed_backend.engines import _memory
from ed_backend.engines.general._engine import General
from ed_backend.engines.general._states import Slots
from ed_backend.engines.hubbard import _transfer
from ed_backend.engines.hubbard._basis import MAX_SITES
from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._inversion import FoldedHamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, added_charge
from mpsrixs.model._sites import HUBBARD, Charge
from mpsrixs.model._symmetry import Character, Symmetry, System


class Engine(Protocol):
    """A way to store symmetry sectors and apply operators in ED. Vectors are flat arrays."""

    @property
    def named(self) -> dict[str, Any]:
        """Return the task settings that select this engine; the default engine needs none."""

    def sector(self, electrons: Charge, character: Character, dtype: Any = np.float64) -> Any:
        """Return the sector with these particle numbers and g psi = character[g] psi."""

    def hamiltonian(
        self, operator: Operator, sector: Any, energy: float = 0, threads: int = 1
    ) -> Any:
        """Return H - energy as a function of one vector. Its method `block` takes several."""

    def folded(
        self, operator: Operator, sector: Any, flip: float, energy: float, threads: int
    ) -> Any:
        """Return H - energy at spin-inversion parity `flip`. Its `fold` projects vectors there."""

    def transfer(
        self,
        operator: Operator,
        source: Any,
        target: Any,
        threads: int = 1,
        symmetric: bool = False,
    ) -> Any:
        """Return P O, with P the projector on `target`. `symmetric` promises that P O x = O x."""

    def permutation(self, g: Symmetry, sector: Any, threads: int = 1) -> Any:
        """Return the symmetry g as a function of a vector. It must map the sector to itself."""

    def spins_exchanged(self, sector: Any, vectors: Sequence[Array]) -> Iterable[Array]: ...

    def states(self, sites: int, electrons: Charge) -> float:
        """Return the dimension of the Hilbert space of `sites` sites at these particle numbers."""

    def sector_size(self, sites: int, electrons: Charge, group: Character) -> float: ...

    def operator_bytes(self, operator: Operator, electrons: Charge, rows: float) -> float: ...

    def table_bytes(self, electrons: Charge, symmetric: bool) -> float: ...

    def slowness(self, operator: Operator, electrons: Charge) -> float:
        """Return the time of one iteration, relative to the Hubbard engine at equal dimension."""

    def refusal(self, sites: int, states: float) -> str | None:
        """Return the error message if a problem is too large for this engine, or else None."""


@dataclass(frozen=True)
class UpDown:
    """The matrix-free engine for Hubbard sites. A state is psi[up config, down config]."""

    sector, hamiltonian = staticmethod(HubbardSector), staticmethod(Hamiltonian)
    folded, sector_size = staticmethod(FoldedHamiltonian), staticmethod(_memory.sector_size)
    transfer, permutation = staticmethod(_transfer.transfer), staticmethod(_transfer.permutation)

    @property
    def named(self) -> dict[str, Any]:
        return {}

    def spins_exchanged(self, sector: HubbardSector, vectors: Sequence[Array]) -> Iterable[Array]:
        return map(sector.spins_exchanged, vectors)

    def states(self, sites: int, electrons: Charge) -> float:
        return math.prod(math.comb(sites, count) if count >= 0 else 0 for count in electrons)

    def operator_bytes(self, operator: Operator, electrons: Charge, rows: float) -> float:
        return 0.0

    def table_bytes(self, electrons: Charge, symmetric: bool) -> float:
        return 0.0

    def slowness(self, operator: Operator, electrons: Charge) -> float:
        return 1.0

    def refusal(self, sites: int, states: float) -> str | None:
        if sites <= MAX_SITES:
            return None
        return (
            f"Exact diagonalization takes {MAX_SITES} sites at most, not {sites}. Use a smaller "
            "lattice."
        )


UP_DOWN: Engine = UpDown()


def general_engine(system: System) -> General:
    return General(Slots(system.sites, system.space, system.phonons))


def engine_for(system: System) -> Engine:
    plain = system.space == HUBBARD and not (system.phonons or system.one_species)
    return UP_DOWN if plain else general_engine(system)


def electrons_after(
    engine: Engine, electrons: Charge, sites: int, *operators: Operator
) -> Charge | None:
    """Return the particle numbers after applying the operators in turn, or None if impossible."""
    for operator in operators:
        electrons = tuple(a + b for a, b in zip(electrons, added_charge(operator), strict=True))
        if not engine.states(sites, electrons):
            return None
    return electrons
