"""What the stages ask of an engine, and which of the two a system gets."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ed_backend.engines import _memory as _budget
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
    """Its sectors and operators are of its own types, whose vectors are flat arrays."""

    @property
    def named(self) -> dict[str, Any]:
        """Return the settings that pass it to a task."""

    def sector(self, electrons: Charge, character: Character, dtype: Any = np.float64) -> Any:
        """Return the states with these eigenvalues."""

    def hamiltonian(
        self, operator: Operator, sector: Any, energy: float = 0, threads: int = 1
    ) -> Any:
        """Return H - energy, to call on a vector. Its `block` takes several."""

    def folded(
        self, operator: Operator, sector: Any, flip: float, energy: float, threads: int
    ) -> Any:
        """Likewise on the part that is even or odd under up <-> down, to which `fold` leads."""

    def transfer(
        self,
        operator: Operator,
        source: Any,
        target: Any,
        threads: int = 1,
        symmetric: bool = False,
    ) -> Any:
        """Return P O, where P projects on the target. If `symmetric`, O x lies there already."""

    def permutation(self, g: Symmetry, sector: Any, threads: int = 1) -> Any:
        """Return g, which must map the sector to itself."""

    def spins_exchanged(self, sector: Any, vectors: Sequence[Array]) -> Iterable[Array]: ...

    def states(self, sites: int, electrons: Charge) -> float:
        """Count the states of so many sites."""

    def sector_size(self, sites: int, electrons: Charge, group: Character) -> float: ...

    def operator_bytes(self, operator: Operator, electrons: Charge, rows: float) -> float: ...

    def table_bytes(self, electrons: Charge, symmetric: bool) -> float: ...

    def slowness(self, operator: Operator, electrons: Charge) -> float:
        """Return the time of an iteration over that of the up x down engine, at equal size."""

    def refusal(self, sites: int, states: float) -> str | None: ...


@dataclass(frozen=True)
class UpDown:
    """For Hubbard sites. A state is a table [up, down], and no matrix is stored."""

    sector, hamiltonian = staticmethod(HubbardSector), staticmethod(Hamiltonian)
    folded, sector_size = staticmethod(FoldedHamiltonian), staticmethod(_budget.sector_size)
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
    """Return the sector that the operators lead to, or None if one on the way has no states."""
    for operator in operators:
        electrons = tuple(a + b for a, b in zip(electrons, added_charge(operator), strict=True))
        if not engine.states(sites, electrons):
            return None
    return electrons
