"""Which spaces of ions are diagonalized whole, and what a job then costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ed_backend.eigenbasis._levels import Space
from ed_backend.engines._memory import BASELINE
from ed_backend.engines.general._terms import entries_in_a_row
from mpsrixs.model._operator import Operator, is_real
from mpsrixs.runtime._resources import GIB
from mpsrixs.spectra._backend import Estimate, Timeline
from mpsrixs.spectra._scattering import Grids, Scattering

_SMALL, _LARGEST_DENSE = 1600, 6000  # states: dense up to the first, and never past the second
_CROWDED = 0.12  # with this share of all levels to find, finding all is faster
_MOST_LEVELS, _BLOCK_BYTES, _LEAST_LEVELS = 1024, 2**29, 64
MOST_STATES = 2**31
AT_ONCE = 2  # initial states that are solved side by side
FEWER_STATES = "Use fewer sites, or limit their states with model.max_electrons or model.max_holes."
# On one core: for the cube of a real matrix's size, an entry of a sparse product, an entry for
# each column of a block, and a step of the solver as such.
_EIGH_SECONDS, _ENTRY_SECONDS, _BLOCK_SECONDS, _STEP_SECONDS = 1.3e-10, 1.2e-9, 6e-10, 6e-5
_USUAL_STATES, _USUAL_STEPS, _USUAL_FINAL_STEPS, _FILTER_STEPS = 6, 1500, 60, 250


@dataclass(frozen=True)
class Methods:
    space: Space
    hamiltonian: Operator

    @property
    def small(self) -> bool:
        return self.space.size <= _SMALL

    @cached_property
    def _bytes(self) -> int:
        return 8 if is_real(self.hamiltonian) else 16

    @cached_property
    def most_levels(self) -> int:
        """It must not follow the free memory, or a resumed run would find them again."""
        fitting = np.clip(
            _BLOCK_BYTES // (self._bytes * self.space.size), _LEAST_LEVELS, _MOST_LEVELS
        )
        return min(int(fitting), self.space.size)

    def all_levels(self, wanted: int) -> bool:
        size = self.space.size
        return self.small or (size <= _LARGEST_DENSE and wanted > _CROWDED * size)

    def _eigh_seconds(self, size: int) -> float:
        return _EIGH_SECONDS * (self._bytes / 8) ** 2 * float(size) ** 3

    def _solve_seconds(self, entries: float) -> float:
        size = self.space.with_hole.size
        step = _STEP_SECONDS + _ENTRY_SECONDS * self._bytes / 8 * size * (entries + 20)
        return min(size, _USUAL_STEPS) * step

    def dense_hole(self, solves: int) -> bool:
        """Tell whether to diagonalize H', in place of so many solves with it."""
        size = self.space.with_hole.size
        faster = self._eigh_seconds(size) < solves * self._solve_seconds(30)
        return size <= _SMALL or (size <= _LARGEST_DENSE and faster)

    def _entries(self, space: Space, operator: Operator) -> float:
        return (
            30
            if space.size <= _SMALL
            else entries_in_a_row(space.orbitals, operator, space.electrons)
        )

    def estimate(
        self, scattering: Scattering, grids: Grids, accuracy: float, memory: int, msbicg: bool
    ) -> Estimate:
        space, inside, paths = self.space, self.space.with_hole, scattering.excitations
        ions, amplitudes = len({path.potential for path in paths}), len(scattering.amplitudes)
        shifts, losses, item = len(grids.shifts), len(grids.frequencies), self._bytes
        entries = self._entries(space, self.hamiltonian)
        dense = self.small and msbicg and self.dense_hole(_USUAL_STATES * len(paths) // ions)
        levels = space.size if self.small else min(self.most_levels, 400) * bool(amplitudes) + 32
        images = len(paths) * len(paths[0].emissions)
        peak = BASELINE + 16.0 * amplitudes * shifts * losses * 6 + 5.0 * item * space.size * levels
        each = 1e-3 + 1e-10 * levels * shifts * (
            amplitudes * losses + 4 * images * inside.size * dense
        )
        if self.small:
            search = self._eigh_seconds(space.size)
        else:
            product = _BLOCK_SECONDS * item / 8 * space.size * (entries + 10)
            search = _FILTER_STEPS * 1.3 * levels * product
            each += min(amplitudes, images**2) * shifts * _USUAL_FINAL_STEPS * 2 * product
            peak += 2 * space.size * (30 * entries + item * 2 * shifts * images + 16 * 200)
        if dense:
            search += ions * self._eigh_seconds(inside.size)
            peak += (ions + 3) * item * inside.size * (inside.size + 3 * space.size)
        else:
            entries = self._entries(inside, self.hamiltonian + paths[0].potential)
            each += len(paths) * self._solve_seconds(entries) * (1 if msbicg else shifts)
            # The Krylov vectors beyond these are kept only as far as there is room.
            peak += 2 * inside.size * (7 * ions * entries + item * (5 * shifts + 40))
        refusal = (
            f"These ions need {peak / GIB:.3g} GiB of memory, and {memory / GIB:.3g} GiB is the "
            f"limit (solver.memory_limit, or what is free). {FEWER_STATES} Fewer energies and "
            "momenta help too."
        )
        krylov = (not dense) * min(memory / 2, 2.0 * item * inside.size * _USUAL_STEPS)
        sizes = {
            "states": f"{space.size:,}, "
            + ("diagonalized whole" if self.small else "by the levels in omega"),
            "with a core hole": f"{inside.size:,}, "
            + ("diagonalized whole" if dense else f"in {len(paths)} solve(s) for each state"),
            "thermal states": f"found when it runs; the time is for {_USUAL_STATES}",
        }
        timeline = Timeline([(0, 0, search + _USUAL_STATES * each)] * 3, 1, accuracy)
        shown = max(peak, min(peak + krylov, memory))
        parallel = 0.0 if dense else 0.8
        return Estimate(
            shown, timeline, sizes, refusal if peak > memory else None, parallel, AT_ONCE
        )
