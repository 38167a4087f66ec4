"""The choice of time step and imaginary-time filter for one final state, and checks of both."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution import _checks, _evolve
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._basis import EvolvedBasis
from mpsrixs.mps.evolution._fourier import Band, choose_band, focused_band
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task

_MOST_SUBSTEPS, _MOST_FILTER_SUBSTEPS = 16, 3
_FILTERED_STEP_GAIN = 5  # a filtered state allows time steps so many times as long
_SHORTEST_TO_FILTER = 3  # segments within 1 / eta; a shorter evolution does not repay the filter
_FILTER_STEP = 1.5  # imaginary step * largest term of H; longer ones magnify truncation errors


@dataclass(frozen=True)
class Stepping:
    runner: Runner
    chain: Chain
    budget: Budget
    model: tuple[Task, ...]  # the tasks that give H and the ground manifold
    amplitudes: Amplitudes
    held: list[Task]  # collects the tasks whose results the caller must release

    @property
    def eta(self) -> float:
        return float(self.amplitudes.grids.frequencies.imag.min())

    @property
    def _sides(self) -> int:
        """Count the evolved states in <bra|ket(t)>: 1 for a centre-site sum, otherwise both."""
        return 1 if self.amplitudes.centre else 2

    def _task(self, stage: str, function: Any, source: Task, tdvp: Tdvp, **more: Any) -> Task:
        settings = {"member": self.amplitudes.member, "tdvp": tdvp, **more}
        return Task(stage, function, (*self.model, source), settings)

    def segment(self, source: Task, tdvp: Tdvp, start: int = 0) -> Task:
        return self._task("mps-evolve", _evolve.evolve, source, tdvp, start=start)

    def band(self, basis: EvolvedBasis) -> tuple[Band, float]:
        """Choose the Nyquist band (time step and filter). Also return its aliasing error."""
        budget, hopping = self.budget, self.chain.hopping
        frequencies = self.amplitudes.grids.frequencies
        shares = np.linalg.norm(basis.ket, axis=1) ** 2
        energies, weights = np.hstack(
            [x * [[1], [share]] for x, share in zip(basis.levels, shares, strict=True)]
        )
        tolerance = budget.correlation_tolerance / 2
        longest = budget.longest_step(hopping, self.eta)
        whole = choose_band(energies, weights, tolerance, longest, budget.refinement)
        segments = 1 / (self.eta * SEGMENT * whole[0].step * self._sides)
        # In a sector with no ground state, energies can be negative.
        if segments < _SHORTEST_TO_FILTER or not self.amplitudes.members:
            return whole
        steps = whole[0].step, budget.longest_step(hopping / _FILTERED_STEP_GAIN, self.eta)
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
        """Apply the imaginary-time filter to each vector. Also return its time-step error."""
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
        """Return the real-time TDVP integrator, and its error in a correlation at t = 1 / eta."""
        return self._checked(vector, self._tdvp(band.step, 1), 1 / (self.eta * SEGMENT * band.step))

    def _checked(self, vector: Task, tdvp: Tdvp, segments: float) -> tuple[Tdvp, float]:
        """Halve the TDVP substep until the error after `segments` is small; return both."""
        tdvp = replace(tdvp, limits=vector.settings["limits"])
        best = tdvp, math.inf
        while True:
            (tdvp,) = self._calibrated([tdvp])
            first = self.segment(vector, tdvp)
            self.held.append(first)
            task = self._task("mps-step", _checks.step_error, first, tdvp)
            (check,) = self.runner.compute([task], keep=[vector, first])
            # Truncation changes the correlations too, but has its own error estimate.
            error = max(check.error - check.lost, 0) * max(1, segments)
            if error > best[1]:
                return best
            if error <= tdvp.tolerance / 2 or tdvp.substeps >= _MOST_SUBSTEPS:
                return tdvp, error
            best, tdvp = (tdvp, error), replace(tdvp, substeps=2 * tdvp.substeps)

    def for_each(self, first: Tdvp, vectors: list[Task]) -> list[Tdvp]:
        """Adapt the TDVP settings `first`, which were tested on one state, to each state.

        Each gets its own bond dimension, and the energy offset of the ground state at that bond.
        """
        others = [replace(first, limits=vector.settings["limits"]) for vector in vectors[1:]]
        return [first, *(self._calibrated(others) if first.drift else others)]

    def _calibrated(self, integrators: list[Tdvp]) -> list[Tdvp]:
        """Set each TDVP integrator's `drift` to the complex energy that it gives the ground state.

        At finite bond dimension the steps lower the ground state's energy and norm, by amounts that
        grow with the lattice. Uncorrected, that would shift and damp the whole spectrum.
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
        if self.chain.reach == 1:  # two-site TDVP has no projection error for nearest neighbours
            return 0.0
        tasks = [self._task("mps-leak", _checks.leak, source, tdvp) for source in sources]
        return float(max(self.runner.compute(tasks)))
