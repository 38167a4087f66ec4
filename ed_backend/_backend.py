"""Exact diagonalization behind the Backend protocol."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ed_backend import _budget
from ed_backend._basis import MAX_SITES
from ed_backend._final import add_images, final_spectrum
from ed_backend._ground import find_ground
from ed_backend._intermediate import electrons_after, intermediate_character, solve_intermediate
from ed_backend._schedule import FinalSector, final_sectors, targets_of
from mpsrixs._errors import InputError
from mpsrixs.model._operator import Charge, is_real, norm_bound
from mpsrixs.model._symmetry import Character, System, characters
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, Grids, Outcome, Piece, Scattering, Settings

_SINGLE_FROM = 1e6  # states; below this, single precision saves nothing that is felt
# Shares of the accuracy.
_RANK_SHARE, _LANCZOS_SHARE = 0.3, 0.5


def _is_complex(character: Character) -> bool:
    return any(complex(value).imag for value in character.values())


class ExactBackend:
    name = "ed"
    default_accuracy = 1e-5
    compares_levels = False

    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.system, self.grids, self.settings = system, grids, settings
        self._electrons = system.sectors()[0]
        self._states = math.prod(math.comb(system.sites, count) for count in self._electrons)

    def levels(self) -> int:
        return 3

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        return len(errors) > 1 and not errors[-1] < errors[-2] / 2

    def advice(self, level: int) -> str:
        return "Lower solver.tolerance, or ask for less with solver.accuracy."

    def _targets(self, level: int) -> tuple[float, float, str]:
        """Return the accuracy and the tolerance of a level, and the precision that allows them."""
        accuracy = self.settings.accuracy / 10**level
        tolerance = self.settings.tolerance or accuracy / 10
        accuracy = max(min(accuracy, 10 * tolerance), 1e-12)
        rounding = 6e-8 * norm_bound(self.system.hamiltonian)
        single = (
            level == 0
            and self._states > _SINGLE_FROM
            and self.settings.method == "msbicg"
            and rounding
            < min(
                tolerance * self.grids.shifts.imag.min(),
                accuracy * self.grids.frequencies.imag.min(),
            )
            / 3
        )
        return accuracy, tolerance, "float32" if single else "float64"

    def _ground_vector(self) -> float:
        """Return the bytes of the largest vector in the search for the ground state."""
        system = self.system
        real = is_real(system.hamiltonian) and not characters(system.abelian).imag.any()
        return _budget.sector_size(system.sites, self._electrons, system.abelian) * (
            8 if real else 16
        )

    def _too_large(self, needed: float, memory: int) -> str:
        sites, fit = self.system.sites, 0
        for smaller in range(1, min(sites, MAX_SITES + 1)):
            states = math.prod(
                math.comb(smaller, round(count * smaller / sites)) for count in self._electrons
            )
            fit = smaller if _budget.BASELINE + needed * (states / self._states) < memory else fit
        remedy = f"About {fit} sites would fit at this filling" if fit else "No cluster would fit"
        return (
            f"Exact diagonalization needs {needed / GIB:.3g} GiB of memory for this job, and "
            f"{memory / GIB:.3g} GiB is the limit (solver.memory_limit, or what is free). "
            f"{remedy}. A looser solver.accuracy or a narrower spectrum.omega_in also takes less, "
            "and an open chain or ladder can use solver.backend = 'mps'."
        )

    def refusal(self, memory: int) -> str | None:
        if self.settings.method == "msbicg-whole":
            return "solver.method = 'msbicg-whole' is a method of the mps backend. Use 'msbicg'."
        if self._states > 1e280:
            return (
                f"Exact diagonalization needs over 1e270 GiB of memory for {self.system.sites} "
                "sites. About 16 sites would fit."
            )
        least = 50.0 * self._states / len(self.system.abelian)
        if least > 1000 * memory:
            return self._too_large(10 * least, memory)
        if self.system.sites > MAX_SITES:
            return (
                f"Exact diagonalization takes {MAX_SITES} sites at most, not {self.system.sites}. "
                "Use a smaller lattice."
            )
        return None

    def _footprint(
        self,
        level: int,
        scattering: Scattering,
        electrons: Charge,
        eigenvalues: Character,
        memory: int,
    ) -> _budget.Footprint:
        sites, shifts, method = self.system.sites, self.grids.shifts, self.settings.method
        accuracy, tolerance, precision = self._targets(level)
        sectors = final_sectors(scattering, electrons)
        twisted = (
            not is_real(self.system.hamiltonian) or _is_complex(eigenvalues) or method != "msbicg"
        )
        item = np.dtype(precision).itemsize

        def final_bytes(final: Charge | None, character: Character) -> float:
            assert final is not None
            return (
                _budget.sector_size(sites, final, character)
                * item
                * (1 + (twisted or _is_complex(character)))
            )

        rank = _budget.rank_guess(shifts, tolerance) if method == "msbicg" else len(shifts)
        final_rank = _budget.family_rank(shifts, _RANK_SHARE * accuracy)
        finals = [final_bytes(sector.electrons, sector.character) for sector in sectors]
        final = max(finals, default=0.0)
        held = shared = frugal = largest = work = 0.0
        for e, excitation in enumerate(scattering.excitations):
            if inside := electrons_after(electrons, sites, excitation.absorb):
                size = _budget.sector_size(
                    sites, inside, intermediate_character(excitation, eigenvalues)
                )
                vector, largest = size * item * (1 + twisted), max(largest, size)
                images = sum(
                    final_bytes(electrons_after(inside, sites, excitation.emissions[k]), character)
                    for k, character in targets_of(e, sectors)
                )
                shared = max(
                    shared,
                    held + _budget.solve_bytes(method, rank, len(shifts), vector, images, memory),
                )
                frugal = max(
                    frugal, _budget.solve_bytes(method, rank, len(shifts), vector, final, memory)
                )
                held += rank * images
                work += 400 * vector
        # A sum holds the images, their projected copy, and its old and new basis. Block Lanczos
        # holds its start and three blocks.
        several = any(len(sector.weights) > 1 for sector in sectors)
        summing, lanczos = (rank + (1 + several) * final_rank) * final, (4 * final_rank + 4) * final
        shared = max(shared, held + summing, lanczos + (held if len(sectors) > 1 else 0))
        frugal = max(frugal + several * final_rank * final, rank * final + summing, lanczos)
        maps = (4 + 2 * len(sectors)) * 8.0 * len(shifts) * len(self.grids.frequencies)
        maps += 16.0 * 10 * final_rank**2 * len(self.grids.frequencies)
        ground = self._ground_vector()
        search = _budget.ground_bytes(ground, memory)
        shared, frugal = (
            _budget.BASELINE + max(search, peak + ground + maps) for peak in (shared, frugal)
        )
        seconds = 5e-10 * (work + 400 * final_rank * sum(finals) + 300 * ground)
        return _budget.Footprint(shared, frugal, seconds, largest, final / item, final_rank)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        system = self.system
        # Before the search, assume a ground state with the full symmetry.
        eigenvalues = {g.after(p): 1 + 0j for p in system.point_group for g in system.abelian}
        need = self._footprint(0, scattering, self._electrons, eigenvalues, memory)
        peak = need.shared if need.shared <= memory else min(need.shared, need.frugal)
        sizes = {
            "states": f"{self._states:,} in {len(system.abelian)} symmetry sectors",
            "intermediate vector": f"{need.intermediate_size:,.0f} amplitudes",
            "final basis": f"about {need.rank} vectors, in {self._targets(0)[2]}",
        }
        return Estimate(
            peak, need.seconds, sizes, self._too_large(peak, memory) if peak > memory else None
        )

    def ground(self, level: int) -> Task:
        return Task("ed-ground", find_ground, settings={"system": self.system})

    def _solve(
        self,
        level: int,
        ground: Task,
        scattering: Scattering,
        e: int,
        sectors: list[FinalSector],
        copy: int,
    ) -> Task:
        _, tolerance, precision = self._targets(level)
        settings = {
            "system": self.system,
            "member": scattering.member,
            "excitation": scattering.excitations[e],
            "targets": targets_of(e, sectors),
            "shifts": self.grids.shifts,
            "method": self.settings.method,
            "tolerance": tolerance,
            "precision": precision,
            "copy": copy,
        }
        return Task("ed-intermediate", solve_intermediate, (ground,), settings)

    def _final(
        self, level: int, ground: Task, sector: FinalSector, solves: dict[int, Task]
    ) -> Task:
        accuracy = self._targets(level)[0]
        place: dict[str, Any] = {"electrons": sector.electrons, "character": sector.character}
        total: tuple[Task, ...] = ()
        for e, weights in sector.weights.items():
            targets = solves[e].settings["targets"]
            settings = place | {
                "flip": sector.flip,
                "elastic": self.grids.elastic,
                "weights": [(targets.index(target), weight) for target, weight in weights],
                "rtol": _RANK_SHARE * accuracy / (2 * len(sector.weights) - 1),
            }
            total = (
                Task("ed-sum", add_images, (ground, solves[e], *total), settings, stored=False),
            )
        settings = place | {
            "system": self.system,
            "energies": len(self.grids.shifts),
            "rank_rtol": _RANK_SHARE * accuracy,
        }
        late = {"rtol": _LANCZOS_SHARE * accuracy, "frequencies": self.grids.frequencies}
        return Task("ed-final", final_spectrum, (ground, *total), settings, late)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        (summary,) = runner.compute([ground.part("summary")])
        memory, plans = runner.environment.memory, []
        for scattering in scatterings:
            electrons = summary.electrons[scattering.member]
            need = self._footprint(
                level,
                scattering,
                electrons,
                summary.details["eigenvalues"][scattering.member],
                memory,
            )
            if min(need.shared, need.frugal) > memory:
                raise InputError(self._too_large(min(need.shared, need.frugal), memory))
            sectors = final_sectors(scattering, electrons)
            finals: list[Task] = []
            solves: list[dict[str, Task]] = [{} for _ in scattering.excitations]
            for copy, batch in enumerate(
                [sectors] if need.shared <= memory else [[s] for s in sectors]
            ):
                tasks = {
                    e: self._solve(level, ground, scattering, e, batch, copy)
                    for e in {e for s in batch for e in s.weights}
                }
                finals += [self._final(level, ground, sector, tasks) for sector in batch]
                for e, task in tasks.items():
                    solves[e][task.key] = task
            # An excitation that reaches no final state still absorbs.
            reports = [
                [
                    task.part("report")
                    for task in found.values() or [self._solve(level, ground, scattering, e, [], 0)]
                ]
                for e, found in enumerate(solves)
            ]
            plans.append((sectors, finals, reports))
        wanted = [
            task for _, finals, reports in plans for tasks in (finals, *reports) for task in tasks
        ]
        results = dict(zip(wanted, runner.compute(wanted), strict=True))

        outcomes = []
        zero = np.zeros((len(self.grids.shifts), len(self.grids.frequencies)))
        for scattering, (sectors, finals, reports) in zip(scatterings, plans, strict=True):
            pieces = [Piece(zero, zero, 0)] * len(scattering.amplitudes)
            for sector, task in zip(sectors, finals, strict=True):
                old, new = pieces[sector.amplitude], results[task]
                pieces[sector.amplitude] = Piece(
                    old.intensity + sector.factor * new.intensity,
                    old.error + abs(sector.factor) * new.error,
                    old.matvecs + new.matvecs,
                )
            merged = [
                replace(results[tasks[0]], matvecs=sum(results[task].matvecs for task in tasks))
                for tasks in reports
            ]
            outcomes.append(Outcome(pieces, merged))
        return outcomes
