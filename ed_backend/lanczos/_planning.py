"""Choose the precision and the order of work, so that a job fits its memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ed_backend._solves import intermediate_character, weakest_amplitude
from ed_backend.engines import _memory
from ed_backend.engines._engine import Engine, electrons_after
from ed_backend.engines._groups import classes, parities, standing_wave
from ed_backend.lanczos._intermediate import Target
from ed_backend.lanczos._sectors import FinalSector, final_sectors, targets_of
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import is_real
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._resources import GIB
from mpsrixs.spectra._backend import Estimate, SolverOptions, Timeline
from mpsrixs.spectra._scattering import Excitation, Grids, Pole, Scattering

_SINGLE_FROM = 1e6  # states; below this, single precision saves nothing that is felt
RANK_SHARE, LANCZOS_SHARE = 0.3, 0.5  # of the accuracy
_FOLDED = 0.6  # of a vector is stored, if it is even or odd under up <-> down
# On one core, for each byte of a vector: in a solve, in the final basis, and in the search.
_SOLVE_SECONDS, _FINAL_SECONDS, _SCREEN_SECONDS = 1.7e-6, 7e-7, 4e-7
_MOST_SITES_NAMED = 62
_LOOSENING_SAVES = 4  # at most this factor of the memory, through single precision and a lower rank
_WINDOWS = (1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Strategy:
    sectors: list[FinalSector]
    windows: list[Array]  # the incident energies, in groups that are solved one after another
    shared: bool  # whether all final sectors share one solve of each excitation
    memory: float
    seconds: float
    intermediate_size: float
    rank: int


def _is_complex(character: Character) -> bool:
    return any(complex(value).imag for value in character.values())


def state_count(engine: Engine, system: System) -> float:
    """Return the size of the largest sector of particle numbers that the search tries."""
    return engine.states(system.sites, system.sectors()[0])


class Planner:
    """The tolerances and the precision of one refinement, and what they cost."""

    def __init__(
        self,
        system: System,
        engine: Engine,
        grids: Grids,
        options: SolverOptions,
        refinement: int,
        point_group: bool,
    ) -> None:
        self.engine, self.point_group = engine, point_group
        self.system, self.grids, self.method = system, grids, options.method
        self.electrons = system.sectors()[0]
        self.states = state_count(engine, system)
        accuracy = options.accuracy / 10**refinement * weakest_amplitude(grids)
        self.tolerance = options.tolerance or accuracy / 10
        self.accuracy = max(min(accuracy, 10 * self.tolerance), 1e-12)
        allowed = min(
            self.tolerance * grids.shifts.imag.min(), self.accuracy * grids.frequencies.imag.min()
        )
        single = refinement == 0 and self.states > _SINGLE_FROM and self.method == "msbicg"
        self.precision = (
            "float32" if single and 6e-8 * system.norm_bound() < allowed / 3 else "float64"
        )

    def too_large(self, needed: float, memory: int, loosens: bool = True) -> str:
        """Return a refusal. `loosens` says whether a looser accuracy would take less memory."""
        sites, fit = self.system.sites, 0
        for smaller in range(1, min(sites, _MOST_SITES_NAMED) + 1):
            filling = tuple(round(count * smaller / sites) for count in self.electrons)
            if not (states := self.engine.states(smaller, filling)):
                continue
            fit = smaller if _memory.BASELINE + needed * (states / self.states) < memory else fit
        fit //= 1 + self.system.one_species
        remedy = f"About {fit} sites would fit at this filling" if fit else "No cluster would fit"
        remedy += ", and more with a lower model.phonons.max_quanta" * bool(self.system.phonons)
        if loosens and needed < _LOOSENING_SAVES * memory:
            remedy += ". A looser solver.accuracy also takes less"
        return (
            f"Exact diagonalization needs {needed / GIB:.3g} GiB of memory for this job, and "
            f"{memory / GIB:.3g} GiB is the limit (solver.memory_limit, or what is free). "
            f"{remedy}."
        )

    @cached_property
    def _ground_vectors(self) -> tuple[float, float, float]:
        """Return the bytes of the search's largest vector, of all, and of the ground state."""
        system = self.system

        def size(character: Character, item: int) -> float:
            real = is_real(system.hamiltonian) and not _is_complex(character)
            return (
                self.engine.sector_size(system.sites, self.electrons, character) * item * (2 - real)
            )

        leaders = [alike[0] for alike in classes(system)]
        if not self.point_group:
            sizes = [size(character, 8) for character in leaders]
            return max(sizes), sum(sizes), max(sizes)
        parts = [part for character in leaders for part in parities(system, character)]
        sizes = [size(standing_wave(system, part), 4) for part in parts]
        return max(sizes), sum(sizes), size(parts[0], 8)

    def _matrix_bytes(self, electrons: Charge | None, group: Character) -> float:
        """Return the size of H in a sector, if the engine stores it."""
        assert electrons is not None
        rows = self.engine.sector_size(self.system.sites, electrons, group)
        return self.engine.operator_bytes(self.system.hamiltonian, electrons, rows)

    def _solve_matrix_bytes(
        self, excitation: Excitation, inside: Charge, group: Character, targets: list[Target]
    ) -> float:
        """An emission has about as many entries as its source has states, without symmetry."""
        engine, sites = self.engine, self.system.sites
        size = 0 if isinstance(excitation.potential, Pole) else self._matrix_bytes(inside, group)
        for k, _ in targets:
            final = electrons_after(engine, inside, sites, emit := excitation.emissions[k])
            assert final is not None
            size += engine.operator_bytes(emit, final, engine.states(sites, final) / len(group))
        return size

    def strategy(
        self, scattering: Scattering, electrons: Charge, eigenvalues: Character, memory: int
    ) -> Strategy:
        """Return the fastest order of work that fits; or, if none does, the leanest."""
        sites, shifts, frequencies = (
            self.system.sites,
            self.grids.shifts,
            max(len(self.grids.frequencies), len(self.grids.line.poles.nodes)),
        )
        sectors = final_sectors(
            self.engine, scattering, electrons, eigenvalues if self.point_group else None
        )
        item = np.dtype(self.precision).itemsize
        twisted = (
            not is_real(self.system.hamiltonian)
            or _is_complex(eigenvalues)
            or self.method != "msbicg"
        )

        def final_bytes(final: Charge | None, character: Character) -> float:
            assert final is not None
            return (
                self.engine.sector_size(sites, final, character)
                * item
                * (1 + (twisted or _is_complex(character)))
            )

        finals = [final_bytes(sector.electrons, sector.character) for sector in sectors]
        solves = []  # the bytes of each intermediate vector, of all its images, and of matrices
        for e, excitation in enumerate(scattering.excitations):
            if inside := electrons_after(self.engine, electrons, sites, excitation.absorb):
                group = intermediate_character(excitation, eigenvalues)
                size = self.engine.sector_size(sites, inside, group)
                stored = self._solve_matrix_bytes(excitation, inside, group, targets_of(e, sectors))
                images = (
                    final_bytes(
                        electrons_after(self.engine, inside, sites, excitation.emissions[k]), c
                    )
                    for k, c in targets_of(e, sectors)
                )
                solves.append((size * item * (1 + twisted), sum(images), stored))
        final, (searched, screened, ground) = max(finals, default=0.0), self._ground_vectors
        folded = [
            size * (_FOLDED if self.point_group and sector.flip else 1)
            for size, sector in zip(finals, sectors, strict=True)
        ]
        final_matrix = max(
            (self._matrix_bytes(s.electrons, s.character) for s in sectors), default=0
        )
        searched_matrix = self._matrix_bytes(electrons, dict.fromkeys(self.system.abelian, 1))
        largest_sector = max(
            [electrons, *(sector.electrons for sector in sectors)],
            key=lambda charge: self.engine.states(sites, charge),
        )
        tables = self.engine.table_bytes(largest_sector, len(eigenvalues) > 1 or self.point_group)
        slowness = self.engine.slowness(self.system.hamiltonian, electrons)
        several = any(len(sector.weights) > 1 for sector in sectors)

        def cost(windows: list[Array], shared: bool) -> Strategy:
            widest = max(
                (shifts[window] for window in windows), key=lambda z: (np.ptp(z.real), len(z))
            )
            rank = (
                _memory.rank_guess(widest, self.tolerance)
                if self.method == "msbicg"
                else len(widest)
            )
            final_rank = _memory.family_rank(widest, RANK_SHARE * self.accuracy)
            peak = held = 0.0
            for vector, images, stored in solves:
                solve = stored + _memory.solve_bytes(
                    self.method, rank, len(widest), vector, images if shared else final, memory
                )
                peak = max(peak, solve + (held if shared else several * final_rank * final))
                held = held + rank * images if shared else rank * final
            # A sum holds the images, their projected copy, and its old and new basis. Block
            # Lanczos holds its start and three blocks.
            summing = held + (rank + (1 + several) * final_rank) * final
            lanczos = (final_rank + 4) * final + 3 * final_rank * max(folded, default=0)
            lanczos += final_matrix + held * (shared and len(sectors) > 1)
            maps = 8.0 * frequencies * ((4 + 2 * len(sectors)) * len(shifts) + 20 * final_rank**2)
            peak = max(
                _memory.ground_bytes(ground, memory) + searched_matrix,
                5 * searched + searched_matrix,
                max(peak, summing, lanczos) + ground + maps,
            )
            solved = (1 if shared else len(sectors)) * sum(vector for vector, _, _ in solves)
            work = _SOLVE_SECONDS * solved + _FINAL_SECONDS * final_rank * sum(finals)
            seconds = len(windows) * work + _SOLVE_SECONDS * ground + _SCREEN_SECONDS * screened
            largest = max((vector for vector, _, _ in solves), default=0) / item / (1 + twisted)
            whole = _memory.BASELINE + tables + peak
            return Strategy(
                sectors, windows, shared, whole, slowness * seconds, largest, final_rank
            )

        order = np.argsort(shifts.real, kind="stable")
        options = [
            cost(np.array_split(order, count) if count > 1 else [np.arange(len(order))], shared)
            for count in sorted({min(count, len(order)) for count in _WINDOWS})
            for shared in (True, False)
        ]
        if options[0].memory <= memory:
            return options[0]
        fitting = [option for option in options if option.memory <= memory]
        return (
            min(fitting, key=lambda o: o.seconds)
            if fitting
            else min(options, key=lambda o: o.memory)
        )

    def refusal(self, memory: int) -> str | None:
        sites = self.system.sites
        if self.method == "msbicg-whole":
            return "solver.method = 'msbicg-whole' is a method of the mps backend. Use 'msbicg'."
        if self.states > 1e280:
            return (
                f"Exact diagonalization needs over 1e270 GiB of memory for {sites} sites. About "
                "16 sites would fit."
            )
        if (search := 100.0 * self.states / len(self.system.abelian)) > 1000 * memory:
            return self.too_large(search, memory)
        return self.engine.refusal(sites, self.states)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        system = self.system
        # Before the search, assume a ground state with the full symmetry.
        eigenvalues = {g.after(p): 1 + 0j for p in system.point_group for g in system.abelian}
        strategy = self.strategy(scattering, self.electrons, eigenvalues, memory)
        sizes = {
            "states": f"{round(self.states):,} in {len(system.abelian)} symmetry sectors",
            "intermediate vector": f"{strategy.intermediate_size:,.0f} amplitudes",
            "final basis": f"about {strategy.rank} vectors, in {self.precision}",
        }
        if len(strategy.windows) > 1 or not strategy.shared:
            each = "" if strategy.shared else ", solved again for each final sector"
            sizes["to save memory"] = f"{len(strategy.windows)} window(s) of incident energy{each}"
        refusal = self.too_large(strategy.memory, memory) if strategy.memory > memory else None
        whole, accuracy = strategy.seconds, self.accuracy
        timeline = Timeline([(0, 0.25 * whole, 0.5 * whole)] * 3, 1, accuracy, 0.25 * whole)
        return Estimate(strategy.memory, timeline, sizes, refusal, parallel=0.9)
