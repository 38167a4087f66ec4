"""The tasks that settle how one final state is stepped in time, and check those steps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution import _checks as _evolve_check
from mpsrixs.mps.evolution import _evolve
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._basis import EvolvedBasis
from mpsrixs.mps.evolution._fourier import Band, choose_band, focused_band
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task

_MOST_SUBSTEPS, _MOST_FILTER_SUBSTEPS = 16, 3
_FOCUSED_STEP = 5  # a state with no high energies bears steps so many times as long
_SHORTEST_TO_FOCUS = 3  # segments within 1 / eta; a shorter evolution does not repay the cooling
_FILTER_STEP = 1.5  # over the largest term of H; a longer one magnifies what was cut


@dataclass(frozen=True)
class Stepping:
    runner: Runner
    chain: Chain
    budget: Budget
    model: tuple[Task, ...]  # they give H and the manifold
    amplitudes: Amplitudes
    held: list[Task]  # gains all that the runner is asked to keep

    @property
    def eta(self) -> float:
        return float(self.amplitudes.grids.frequencies.imag.min())

    @property
    def _sides(self) -> int:
        """Count the evolved states of a correlation: in an exact sum, the bra is one too."""
        return 1 if self.amplitudes.centre else 2

    def _task(self, stage: str, function: Any, source: Task, tdvp: Tdvp, **more: Any) -> Task:
        settings = {"member": self.amplitudes.member, "tdvp": tdvp, **more}
        return Task(stage, function, (*self.model, source), settings)

    def segment(self, source: Task, tdvp: Tdvp, start: int = 0) -> Task:
        return self._task("mps-evolve", _evolve.evolve, source, tdvp, start=start)

    def band(self, basis: EvolvedBasis) -> tuple[Band, float]:
        """Return the energies to resolve, and the share of the weight that this misplaces."""
        budget, hopping, frequencies = (
            self.budget,
            self.chain.hopping,
            self.amplitudes.grids.frequencies,
        )
        shares = np.linalg.norm(basis.ket, axis=1) ** 2
        energies, weights = np.hstack(
            [x * [[1], [share]] for x, share in zip(basis.levels, shares, strict=True)]
        )
        tolerance, longest = (
            budget.correlation_tolerance / 2,
            budget.longest_step(hopping, self.eta),
        )
        whole = choose_band(energies, weights, tolerance, longest, budget.refinement)
        segments = 1 / (self.eta * SEGMENT * whole[0].step * self._sides)
        # In a sector with no ground state, energies can be negative.
        if segments < _SHORTEST_TO_FOCUS or not self.amplitudes.members:
            return whole
        steps = whole[0].step, budget.longest_step(hopping / _FOCUSED_STEP, self.eta)
        focused = focused_band(energies, weights, frequencies, tolerance, steps, budget.refinement)
        affordable = focused and self._filter(focused[0]).substeps <= _MOST_FILTER_SUBSTEPS
        return focused if focused and affordable else whole

    def _tdvp(self, step: complex, substeps: int) -> Tdvp:
        budget = self.budget
        return Tdvp(
            self.chain.hopping, step, substeps, budget.limits(), budget.correlation_tolerance
        )

    def _filter(self, band: Band) -> Tdvp:
        step = band.tilt / SEGMENT / self._sides
        return self._tdvp(-1j * step, math.ceil(step * self.chain.scale / _FILTER_STEP))

    def filtered(self, basis: EvolvedBasis, band: Band) -> tuple[EvolvedBasis, float]:
        """Give each vector the band's tilt, in imaginary time. Return the error of that too."""
        if not band.tilt:
            return basis, 0.0
        tdvp, error = self._checked(basis.initial_states[0], self._filter(band), 1)
        tasks = []
        for vector, own in zip(
            basis.initial_states, self.for_each(tdvp, basis.initial_states), strict=True
        ):
            inputs, settings = (self.segment(vector, own),), {"limits": own.limits}
            tasks.append(Task("mps-cooled", _evolve.filtered, inputs, settings, stored=False))
        self.held.extend(tasks)
        return replace(basis, initial_states=tasks), error

    def integrator(self, vector: Task, band: Band) -> tuple[Tdvp, float]:
        """Return the steps in real time, and the error that they give a correlation in 1 / eta."""
        return self._checked(vector, self._tdvp(band.step, 1), 1 / (self.eta * SEGMENT * band.step))

    def _checked(self, vector: Task, tdvp: Tdvp, segments: float) -> tuple[Tdvp, float]:
        """Halve the step until a correlation's error over some segments is small; return it."""
        tdvp = replace(tdvp, limits=vector.settings["limits"])
        best = tdvp, math.inf
        while True:
            (tdvp,) = self._calibrated([tdvp])
            first = self.segment(vector, tdvp)
            self.held.append(first)
            task = self._task("mps-step", _evolve_check.step_error, first, tdvp)
            (check,) = self.runner.compute([task], keep=[vector, first])
            # Truncation moves the correlations too, and is judged apart.
            error = max(check.error - check.lost, 0) * max(1, segments)
            if error > best[1]:
                return best
            if error <= tdvp.tolerance / 2 or tdvp.substeps >= _MOST_SUBSTEPS:
                return tdvp, error
            best, tdvp = (tdvp, error), replace(tdvp, substeps=2 * tdvp.substeps)

    def for_each(self, first: Tdvp, vectors: list[Task]) -> list[Tdvp]:
        """Return the same steps at the bond of each vector. Where the first drifts, they all do."""
        others = [replace(first, limits=vector.settings["limits"]) for vector in vectors[1:]]
        return [first, *(self._calibrated(others) if first.drift else others)]

    def _calibrated(self, integrators: list[Tdvp]) -> list[Tdvp]:
        """Take the ground state through the same steps, and have them undo what they do to it.

        At a finite bond they lower its energy and cut its norm. Both grow with the length of the
        lattice, and would shift and damp the whole map.
        """
        member, tasks = {"member": self.amplitudes.member}, []
        ground = Task("mps-start", _evolve.ground_start, self.model[1:], member, stored=False)
        for tdvp in integrators:
            segment = self.segment(ground, replace(tdvp, drift=0.0))
            tasks.append(Task("mps-drift", _evolve.drift, (segment,), {"step": tdvp.step}))
        negligible = self.budget.negligible * self.eta
        return [
            replace(tdvp, drift=drift if abs(drift) > negligible else 0.0)
            for tdvp, drift in zip(integrators, self.runner.compute(tasks), strict=True)
        ]

    def leak(self, sources: list[Task], tdvp: Tdvp) -> float:
        if self.chain.reach == 1:  # a pair of sites holds every term
            return 0.0
        tasks = [self._task("mps-leak", _evolve_check.leak, source, tdvp) for source in sources]
        return float(max(self.runner.compute(tasks)))
