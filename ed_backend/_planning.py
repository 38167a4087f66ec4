"""Choose the precision and the order of work, so that a job fits its memory."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ed_backend import _budget
from ed_backend._basis import MAX_SITES
from ed_backend._groups import classes, parities, standing_wave
from ed_backend._intermediate import electrons_after, intermediate_character
from ed_backend._schedule import FinalSector, final_sectors, targets_of
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import is_real, norm_bound
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._resources import GIB
from mpsrixs.spectra._backend import Grids, Scattering, Settings

_SINGLE_FROM = 1e6  # states; below this, single precision saves nothing that is felt
RANK_SHARE, LANCZOS_SHARE = 0.3, 0.5  # of the accuracy
_FOLDED = 0.6  # of a vector is stored, if it is even or odd under up <-> down
# On one core, for each byte of a vector: in a solve, in the final basis, and in the search.
_SOLVE_SECONDS, _FINAL_SECONDS, _SCREEN_SECONDS = 1.7e-6, 7e-7, 4e-7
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


def state_count(system: System) -> int:
    """Return the size of the largest sector of particle numbers that the search tries."""
    return math.prod(math.comb(system.sites, count) for count in system.sectors()[0])


class Planner:
    """The tolerances of one level, and what they cost."""

    def __init__(
        self, system: System, grids: Grids, settings: Settings, level: int, point_group: bool
    ) -> None:
        self.point_group = point_group
        self.system, self.grids, self.method = system, grids, settings.method
        self.electrons = system.sectors()[0]
        self.states = state_count(system)
        accuracy = settings.accuracy / 10**level
        self.tolerance = settings.tolerance or accuracy / 10
        self.accuracy = max(min(accuracy, 10 * self.tolerance), 1e-12)
        allowed = min(
            self.tolerance * grids.shifts.imag.min(), self.accuracy * grids.frequencies.imag.min()
        )
        single = level == 0 and self.states > _SINGLE_FROM and self.method == "msbicg"
        self.precision = (
            "float32"
            if single and 6e-8 * norm_bound(system.hamiltonian) < allowed / 3
            else "float64"
        )

    def too_large(self, needed: float, memory: int) -> str:
        sites, fit = self.system.sites, 0
        for smaller in range(1, min(sites, MAX_SITES + 1)):
            states = math.prod(
                math.comb(smaller, round(count * smaller / sites)) for count in self.electrons
            )
            fit = smaller if _budget.BASELINE + needed * (states / self.states) < memory else fit
        remedy = f"About {fit} sites would fit at this filling" if fit else "No cluster would fit"
        return (
            f"Exact diagonalization needs {needed / GIB:.3g} GiB of memory for this job, and "
            f"{memory / GIB:.3g} GiB is the limit (solver.memory_limit, or what is free). "
            f"{remedy}. A looser solver.accuracy also takes less, and a chain, ring or ladder can "
            "use solver.backend = 'mps'."
        )

    @cached_property
    def _ground_vectors(self) -> tuple[float, float, float]:
        """Return the bytes of the search's largest vector, of all, and of the ground state."""
        system = self.system

        def size(character: Character, item: int) -> float:
            real = is_real(system.hamiltonian) and not _is_complex(character)
            return _budget.sector_size(system.sites, self.electrons, character) * item * (2 - real)

        leaders = [alike[0] for alike in classes(system)]
        if not self.point_group:
            sizes = [size(character, 8) for character in leaders]
            return max(sizes), sum(sizes), max(sizes)
        parts = [part for character in leaders for part in parities(system, character)]
        sizes = [size(standing_wave(system, part), 4) for part in parts]
        return max(sizes), sum(sizes), size(parts[0], 8)

    def strategy(
        self, scattering: Scattering, electrons: Charge, eigenvalues: Character, memory: int
    ) -> Strategy:
        """Return the fastest order of work that fits; or, if none does, the leanest."""
        sites, shifts, frequencies = (
            self.system.sites,
            self.grids.shifts,
            len(self.grids.frequencies),
        )
        sectors = final_sectors(scattering, electrons, eigenvalues if self.point_group else None)
        item = np.dtype(self.precision).itemsize
        twisted = (
            not is_real(self.system.hamiltonian)
            or _is_complex(eigenvalues)
            or self.method != "msbicg"
        )

        def final_bytes(final: Charge | None, character: Character) -> float:
            assert final is not None
            return (
                _budget.sector_size(sites, final, character)
                * item
                * (1 + (twisted or _is_complex(character)))
            )

        finals = [final_bytes(sector.electrons, sector.character) for sector in sectors]
        solves = []  # the bytes of each intermediate vector, and of all its images
        for e, excitation in enumerate(scattering.excitations):
            if inside := electrons_after(electrons, sites, excitation.absorb):
                size = _budget.sector_size(
                    sites, inside, intermediate_character(excitation, eigenvalues)
                )
                images = (
                    final_bytes(electrons_after(inside, sites, excitation.emissions[k]), c)
                    for k, c in targets_of(e, sectors)
                )
                solves.append((size * item * (1 + twisted), sum(images)))
        final, (searched, screened, ground) = max(finals, default=0.0), self._ground_vectors
        folded = [
            size * (_FOLDED if self.point_group and sector.flip else 1)
            for size, sector in zip(finals, sectors, strict=True)
        ]
        several = any(len(sector.weights) > 1 for sector in sectors)

        def cost(windows: list[Array], shared: bool) -> Strategy:
            widest = max(
                (shifts[window] for window in windows), key=lambda z: (np.ptp(z.real), len(z))
            )
            rank = (
                _budget.rank_guess(widest, self.tolerance)
                if self.method == "msbicg"
                else len(widest)
            )
            final_rank = _budget.family_rank(widest, RANK_SHARE * self.accuracy)
            peak = held = 0.0
            for vector, images in solves:
                solve = _budget.solve_bytes(
                    self.method, rank, len(widest), vector, images if shared else final, memory
                )
                peak = max(peak, solve + (held if shared else several * final_rank * final))
                held = held + rank * images if shared else rank * final
            # A sum holds the images, their projected copy, and its old and new basis. Block
            # Lanczos holds its start and three blocks.
            summing = held + (rank + (1 + several) * final_rank) * final
            lanczos = (final_rank + 4) * final + 3 * final_rank * max(folded, default=0)
            lanczos += held * (shared and len(sectors) > 1)
            maps = 8.0 * frequencies * ((4 + 2 * len(sectors)) * len(shifts) + 20 * final_rank**2)
            peak = max(
                _budget.ground_bytes(ground, memory),
                5 * searched,
                max(peak, summing, lanczos) + ground + maps,
            )
            solved = (1 if shared else len(sectors)) * sum(vector for vector, _ in solves)
            work = _SOLVE_SECONDS * solved + _FINAL_SECONDS * final_rank * sum(finals)
            seconds = len(windows) * work + _SOLVE_SECONDS * ground + _SCREEN_SECONDS * screened
            largest = max((vector for vector, _ in solves), default=0) / item / (1 + twisted)
            whole = _budget.BASELINE + peak
            return Strategy(sectors, windows, shared, whole, seconds, largest, final_rank)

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
