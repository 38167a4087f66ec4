"""Ions behind the Backend protocol."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ed_backend.eigenbasis._final import IonSum, Request, sum_over_states
from ed_backend.eigenbasis._intermediate import absorption_lines
from ed_backend.eigenbasis._levels import (
    Space,
    all_levels,
    expectations,
    level_density,
    low_levels,
    thermal_states,
)
from ed_backend.engines.general._states import Orbitals
from ed_backend.lanczos._representation import stalled
from ed_backend.routes._ion_methods import MOST_STATES, Methods
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Estimate,
    Excitation,
    Grids,
    GroundSummary,
    Outcome,
    PartialSpectrum,
    Scattering,
    Settings,
    SolveReport,
)

_SOLVER_SHARE, _LANCZOS_SHARE = 0.25, 0.2  # of the accuracy
_BRIGHTEST = 1e4  # about the most that a state left out can give, over the map
_TIGHTER, _RARER = 30, 1e4  # from one level to the next: the tolerances, and the weight left out
_INITIAL_RTOL, _FINAL_RTOL = 1e-12, 1e-5  # of the levels' range; the second is times the accuracy
_MARGIN = 0.1  # the final levels reach this share past omega, so that the rest is smooth there
_LOOSEST = 1e-3  # the tolerance of the lightest states
_ROUNDING = 1e-12
_AT_ONCE, _TOGETHER = 2, 8


def _strength(operator: Operator) -> float:
    """Bound the square of the norm of e.D between a full core and one hole."""
    return sum(abs(amplitude) ** 2 for amplitude in terms_of(operator).values())


class IonBackend:
    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.system, self.grids, self.settings = system, grids, settings
        orbitals = Orbitals(system.sites, system.space, None, system.core)
        self.space = Space(orbitals, (system.electrons, system.core))
        self.methods = Methods(self.space, system.hamiltonian)
        h: dict[str, Any] = {"space": self.space, "operator": system.hamiltonian}
        self._all = Task("ion-all-levels", all_levels, (), h)
        self._density = Task("ion-density", level_density, (), h)

    def levels(self) -> int:
        return 4

    def tasks_at_once(self, level: int, memory: int) -> int:
        return 1  # until the states are scattered

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        return len(errors) > 1 and stalled(errors, problems, self.settings)

    def advice(self, level: int, source: str) -> str:
        return "Ask for less with solver.accuracy, or lower solver.tolerance or the temperature."

    def adopt(self, store: Store) -> str | None:
        return None

    def refusal(self, memory: int) -> str | None:
        if not self.space.with_hole.size:
            return "Every orbital is full, so nothing can be absorbed. Give fewer model.electrons."
        if (size := max(self.space.size, self.space.with_hole.size)) > MOST_STATES:
            return f"These ions have {size:.3g} states, far too many. Use fewer sites or orbitals."
        return None

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        settings = self.settings
        return self.methods.estimate(
            scattering, self.grids, settings.accuracy, memory, settings.method == "msbicg"
        )

    def _lowest(self, span: float, least: int, most: int, rtol: float, label: str) -> Task:
        limits = {"span": span, "least": least, "most": most, "rtol": rtol, "label": label}
        return Task("ion-low-levels", low_levels, (self._density,), self._all.settings | limits)

    def ground(self, level: int) -> Task:
        accuracy, temperature = self.settings.accuracy, self.system.temperature
        negligible, levels = accuracy / _BRIGHTEST / _RARER**level, self._all
        if not self.methods.small:
            span = temperature * math.log(self.space.size / negligible)
            levels = self._lowest(span, 1, self.methods.most_levels, _INITIAL_RTOL, "ground state")
        settings = {"temperature": temperature, "negligible": negligible, "accuracy": accuracy}
        return Task("ion-weights", thermal_states, (levels,), settings)

    def _final_levels(
        self, runner: Runner, accuracy: float, initial: Task, summary: GroundSummary, vectors: int
    ) -> tuple[Task, bool]:
        """Return the task for the levels that omega shows, and whether those are all."""
        if self.methods.small or not vectors:
            return initial, self.methods.small
        z, count = self.grids.frequencies, len(summary.details["weights"])
        span = (1 + _MARGIN) * max(z.real.max(), 0) + 10 * z.imag.max() + summary.details["span"]
        span = 1.02 ** math.ceil(math.log(span, 1.02))  # so that its last digits name no piece
        (density,) = runner.compute([self._density], keep=[self._density])
        # A level costs about as much to find as it saves a final vector.
        most = min(self.methods.most_levels, max(2 * count + 32, 2 * count * vectors))
        if self.methods.all_levels(min(density.within(span), count * vectors)):
            return self._all, True
        rtol = max(_FINAL_RTOL * accuracy, 1e-14)
        return self._lowest(span, count, most, rtol, "ground state: final levels"), False

    def _cores(self, paths: Sequence[Excitation], states: int) -> list[Task]:
        """Return the tasks that diagonalize each H', if that is the faster way."""
        potentials = [*dict.fromkeys(path.potential for path in paths)]
        solves = states * len(paths) // len(potentials)
        if self.settings.method != "msbicg" or not self.methods.dense_hole(solves):
            return []
        space, h = self.space.with_hole, self.system.hamiltonian
        settings = ({"space": space, "operator": h + potential} for potential in potentials)
        return [Task("ion-all-levels", all_levels, (), each) for each in settings]

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        (scattering,), (initial,) = scatterings, ground.inputs
        (summary,) = runner.compute([ground.part("summary")])
        weights, accuracy = summary.details["weights"], self.settings.accuracy / _TIGHTER**level
        vectors = len(scattering.amplitudes) * len(self.grids.shifts)
        final, whole = self._final_levels(runner, accuracy, initial, summary, vectors)
        cores = self._cores(scattering.excitations, len(weights)) if whole else []
        tolerance = self.settings.tolerance or max(_SOLVER_SHARE * accuracy, 1e-13)
        request = Request(
            self.space,
            self.system.hamiltonian,
            scattering,
            self.grids,
            self.settings.method,
            tolerance,
            _LANCZOS_SHARE * accuracy,
        )
        parts: list[dict[str, Any]] = [{"weights": dict(enumerate(weights))}]
        if not cores:
            # Each state may add as much error as a tenth of the heaviest.
            loosest = 1.0 if self.settings.tolerance else max(1.0, _LOOSEST / tolerance)
            slacks = np.clip(
                10.0 ** np.floor(np.log10(0.1 * weights[0] / np.array(weights))), 1, loosest
            )
            parts = [{"weights": {g: w}, "slack": float(slacks[g])} for g, w in enumerate(weights)]
        runner.compute([final.part("tie")], keep=[final])
        runner.at_once, sums = _AT_ONCE, list[IonSum]()
        inputs = initial, final, *cores
        for start in range(0, len(parts), _TOGETHER):
            settings = ({"request": request, **part} for part in parts[start : start + _TOGETHER])
            tasks = [Task("ion-sum", sum_over_states, inputs, each) for each in settings]
            sums = [_added([*sums, *runner.compute(tasks)])]
        runner.release([task for task in (final, *cores) if task is not initial])
        return [self._outcome(scattering, sums[0], summary.ensemble.left_out)]

    def _outcome(self, scattering: Scattering, total: IonSum, left_out: float) -> Outcome:
        """Add the most that the states left out could give."""
        paths = scattering.excitations
        gamma = self.grids.shifts.imag
        eta = self.grids.frequencies.imag
        absorbed, pieces = [_strength(path.absorb) for path in paths], list[PartialSpectrum]()
        for amplitude, intensity, error in zip(scattering.amplitudes, *total.maps, strict=True):
            gains = [
                math.sqrt(absorbed[e] * _strength(paths[e].emissions[k]))
                for e, k in amplitude.images
            ]
            brightest = (np.abs(amplitude.weights[:, 0]) @ gains / gamma[:, None]) ** 2 / (
                np.pi * eta
            )
            matvecs = total.matvecs_final * (not pieces)
            pieces.append(PartialSpectrum(intensity, error + left_out * brightest, matvecs))
        errors = total.overlap_errors + left_out * max(absorbed) / gamma
        errors += _ROUNDING * np.abs(total.overlaps.imag)
        reports = [
            SolveReport(
                overlap, residuals, total.matvecs_intermediate * (not k), absorption_error=errors[k]
            )
            for k, (overlap, residuals) in enumerate(
                zip(total.overlaps, total.residuals, strict=True)
            )
        ]
        return Outcome(pieces, reports, problems=total.problems)

    def absorption_lines(
        self, runner: Runner, spectra: Sequence[tuple[Sequence[Excitation], float]], runs_next: bool
    ) -> list[RealArray]:
        """Return the energies and strengths of some excitations' XAS, each good at its half width.

        If the job `runs_next`, what it will need again is kept.
        """
        ground = self.ground(0)
        (summary,) = runner.compute([ground.part("summary")], keep=ground.inputs)
        weights = [
            w for w in summary.details["weights"] if w > 1e-3 * summary.details["weights"][0]
        ]
        potentials = [*dict.fromkeys(path.potential for path in spectra[0][0])]
        cores, tasks = self._cores(spectra[0][0], len(weights)) if self.methods.small else [], []
        for k, potential in enumerate(potentials):
            settings = {
                "space": self.space,
                "operator": self.system.hamiltonian + potential,
                "spectra": [
                    ([path.absorb for path in paths if path.potential == potential], width)
                    for paths, width in spectra
                ],
                "weights": weights,
            }
            inputs = (*ground.inputs, *cores[k : k + 1])
            tasks.append(Task("ion-lines", absorption_lines, inputs, settings))
        by_ion = runner.compute(tasks, keep=cores * runs_next)
        return list(map(np.hstack, zip(*by_ion, strict=True)))

    def low_states(
        self, runner: Runner, count: int, squared: list[list[Operator]], plain: list[Operator]
    ) -> tuple[RealArray, RealArray, RealArray, float]:
        """Return the energies of whole levels, their `expectations`, and the width of a level."""
        levels, wanted = self._all, count + 32
        if not self.methods.all_levels(wanted):
            if 8 * self.space.size * wanted * 16 > runner.environment.memory:
                raise InputError(
                    f"{count} of these {self.space.size:.3g} states do not fit the memory. Ask for "
                    "fewer, or use fewer sites."
                )
            levels = self._lowest(0.0, wanted, wanted, _INITIAL_RTOL, "ground state")
        settings = {"space": self.space, "squared": squared, "plain": plain}
        found, (squares, means) = runner.compute(
            [levels, Task("ion-means", expectations, (levels,), settings)]
        )
        following = found.above[:1] if len(found.above) else [np.inf]
        ends = np.flatnonzero(np.diff(found.energies, append=following) > found.tie) + 1
        if not len(ends) or found.residuals.max() > found.tie:
            raise InputError(
                f"The lowest {count} states did not separate from the others. Ask for more."
            )
        end = ends[min(int(np.searchsorted(ends, count)), len(ends) - 1)]
        return found.energies[:end], squares[:, :end], means[:, :end], found.tie


def _added(sums: Sequence[IonSum]) -> IonSum:
    total = sums[0]
    for other in sums[1:]:
        total = replace(
            total,
            maps=total.maps + other.maps,
            overlaps=total.overlaps + other.overlaps,
            overlap_errors=total.overlap_errors + other.overlap_errors,
            residuals=np.maximum(total.residuals, other.residuals),
            problems=total.problems or other.problems,
            matvecs_intermediate=total.matvecs_intermediate + other.matvecs_intermediate,
            matvecs_final=total.matvecs_final + other.matvecs_final,
        )
    return total
