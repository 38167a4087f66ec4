"""The matrices and eigenbases that all the initial states of one sector share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ed_backend._solves import intermediate_character
from ed_backend.eigenbasis._blocks import DensePlan
from ed_backend.eigenbasis._levels import Levels
from ed_backend.engines._engine import electrons_after
from ed_backend.engines.general._engine import General
from mpsrixs.krylov._space import Array, real_if_possible, times
from mpsrixs.model._operator import Operator, is_real
from mpsrixs.model._sites import Charge
from mpsrixs.spectra._scattering import Grids, Pole, Scattering


@dataclass
class CoreHole:
    """One H' in one sector, with the excitations that lead there."""

    engine: General
    operator: Operator
    sector: Any  # None if it has no states
    levels: Levels | None  # if it is diagonalized
    excitations: list[int]
    _matrices: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def real(self) -> bool:
        return is_real(self.operator) and self.sector.dtype.kind == "f"

    def matrix(self, dtype: Any, threads: int) -> Any:
        if dtype not in self._matrices:
            sector = self.sector.with_dtype(dtype)
            self._matrices[dtype] = self.engine.hamiltonian(self.operator, sector, 0, threads)
        return self._matrices[dtype]


@dataclass
class Operators:
    engine: General
    plan: DensePlan
    bases: Sequence[Levels]  # one for each block of the plan
    scattering: Scattering
    grids: Grids
    method: str
    tolerance: float  # of the intermediate states
    elastic_width: float  # a loss below this counts as none,
    elastic_sectors: list[Charge]  # if the final state is in a sector of the ensemble
    rtol: float = 0.0  # of the spectrum of the final levels that are not known
    long_solves: bool = False  # if so, they use the task's threads and are saved as they go
    inside: Charge | None = None  # the sector of every x, for ions: there an absorber may be zero

    def __post_init__(self) -> None:
        engine, initial, paths = self.engine, self.plan.blocks[0], self.scattering.excitations
        source = engine.sector(initial.electrons, initial.character)
        shared: dict[Any, CoreHole] = {}
        self.holes: list[CoreHole] = []
        self._absorbers = []
        for e, (path, block) in enumerate(zip(paths, self.plan.resolvents, strict=True)):
            sites = engine.slots.sites
            inside = self.inside or electrons_after(engine, initial.electrons, sites, path.absorb)
            character = intermediate_character(path, initial.character)
            if (key := (path.potential, inside, *character.items())) not in shared:
                h = initial.operator + (0 if isinstance(path.potential, Pole) else path.potential)
                levels = None if block is None else self.bases[block]
                shared[key] = CoreHole(
                    engine, h, inside and engine.sector(inside, character), levels, []
                )
            self.holes.append(hole := shared[key])
            hole.excitations.append(e)
            absorber = inside and engine.sparse(path.absorb, source, hole.sector, symmetric=True)
            self._absorbers.append(absorber)
        # For each excitation, the (emission, final block) of the images that some sum needs.
        self.targets = [
            sorted(
                {(k, s.block) for s in self.plan.parts for f, k in s.ket | (s.bra or {}) if f == e}
            )
            for e in range(len(paths))
        ]
        self._emitters: dict[Any, Any] = {}
        self._of_eigenvectors: dict[Any, tuple[Array, Array | None]] = {}
        self._states = 1

    def expect(self, states: int) -> None:
        """Say how many initial states will follow, which decides what is worth keeping."""
        self._states = states

    def absorbed(self, vector: Array) -> list[Array]:
        """Return b = O2 |g> for each excitation, in the eigenbasis of H' where that is known."""
        found = []
        for matrix, hole in zip(self._absorbers, self.holes, strict=True):
            b = np.zeros(0) if matrix is None else matrix @ vector
            found.append(
                real_if_possible(hole.levels.amplitudes(b[:, None])[:, 0] if hole.levels else b)
            )
        return found

    def _image(self, hole: CoreHole, emission: Operator, block: int, columns: Array) -> Any:
        """Return O1 columns on the known final levels, and what is left of them."""
        if (key := (id(hole), emission, block)) not in self._emitters:
            final = self.plan.blocks[block]
            target = self.engine.sector(final.electrons, final.character)
            trivial = len(final.character) == 1
            matrix = self.engine.sparse(emission, hole.sector, target, symmetric=trivial)
            self._emitters[key] = matrix
        levels, image = self.bases[block], times(self._emitters[key], columns)
        known = levels.amplitudes(image)
        return known, None if levels.whole else image - times(levels.vectors, known)

    def images(
        self, excitation: int, columns: Array | None, coefficients: Array
    ) -> tuple[list[Array], list[Array], Array]:
        """Return the images of x = columns @ coefficients at each target, as `Emitted` holds them.

        With no columns, x is in the eigenbasis of H'. If there are more such x to come than it has
        vectors, the images of those vectors are made once.
        """
        hole, found = self.holes[excitation], []
        shifts = coefficients.shape[-1]
        solves = self._states * len(hole.excitations) * shifts
        if columns is None and hole.levels and solves < len(hole.levels.energies):
            columns, coefficients = (
                times(hole.levels.vectors, coefficients[0]),
                np.eye(shifts)[None],
            )
        for k, block in self.targets[excitation]:
            emission = self.scattering.excitations[excitation].emissions[k]
            if columns is not None:
                found.append(self._image(hole, emission, block, columns))
                continue
            if hole.levels and (key := (id(hole), emission, block)) not in self._of_eigenvectors:
                self._of_eigenvectors[key] = self._image(hole, emission, block, hole.levels.vectors)
            found.append(self._of_eigenvectors[key])
        rests = [rest for _, rest in found if rest is not None]
        return [known for known, _ in found], rests, coefficients

    @cached_property
    def hamiltonian(self) -> Any:
        """Return H as a sparse matrix, for the one sector of ions, whose levels may be too many."""
        block = self.plan.blocks[0]
        sector = self.engine.sector(block.electrons, block.character)
        return self.engine.hamiltonian(block.operator, sector).sparse()
