"""The choice of time step and imaginary-time filter for one final state, and checks of both."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import MOST_SUBSTEPS, Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution import _checks, _evolve
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._band import band_for, filter_for
from mpsrixs.mps.evolution._basis import EvolvedBasis
from mpsrixs.mps.evolution._fourier import Band
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task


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
        """Count the states in <bra|ket> that the imaginary-time filter acts on.

        The bras of a centre-site sum stay fixed, so there it is only the ket.
        """
        return 1 if self.amplitudes.centre else 2

    def _task(self, stage: str, function: Any, source: Task, tdvp: Tdvp, **more: Any) -> Task:
        settings = {"member": self.amplitudes.member, "tdvp": tdvp, **more}
        return Task(stage, function, (*self.model, source), settings)

    def segment(self, source: Task, tdvp: Tdvp, start: int = 0) -> Task:
        return self._task("mps-evolve", _evolve.evolve, source, tdvp, start=start)

    def band(self, basis: EvolvedBasis) -> tuple[Band, float]:
        """Choose the time step and the imaginary-time filter, from the spectra of `basis`.

        Return them as a Nyquist band, with its aliasing error.
        """
        shares = np.linalg.norm(basis.ket, axis=1) ** 2
        levels = np.hstack([x * [[1], [w]] for x, w in zip(basis.levels, shares, strict=True)])
        frequencies, positive = self.amplitudes.grids.frequencies, self.amplitudes.positive
        return band_for(levels, frequencies, self.budget, self.chain, self._sides, positive)

    def filtered(self, basis: EvolvedBasis, band: Band) -> tuple[EvolvedBasis, float]:
        """Evolve each state of `basis` in imaginary time, to damp the energies above `band`.

        Return the new basis, and the time-step error of that evolution. Nothing is done if the band
        has no filter.
        """
        if not band.tilt:
            return basis, 0.0
        cooling = filter_for(band, self.budget, self.chain, self._sides)
        tdvp, error = self._checked(basis.initial_states[0], cooling, 1)
        tasks = []
        for vector, own in zip(
            basis.initial_states, self.for_each(tdvp, basis.initial_states), strict=True
        ):
            inputs, settings = (self.segment(vector, own),), {"limits": own.limits}
            tasks.append(Task("mps-cooled", _evolve.filtered, inputs, settings, stored=False))
        self.held.extend(tasks)
        return replace(basis, initial_states=tasks), error

    def integrator(self, vector: Task, band: Band) -> tuple[Tdvp, float]:
        """Return the real-time TDVP integrator, and its error in a correlation at t = 1 / eta.

        The error is that of the time step, relative to the correlation at t = 0, and is measured on
        the state that the task `vector` gives.
        """
        tdvp = Tdvp.within(self.budget, self.chain.hopping, band.step)
        return self._checked(vector, tdvp, 1 / (self.eta * SEGMENT * band.step))

    def _checked(self, vector: Task, tdvp: Tdvp, segments: float) -> tuple[Tdvp, float]:
        """Halve the TDVP substep until the time-step error is within half of `tdvp.tolerance`.

        Return the integrator and that error, which is measured on the state `vector` over one
        segment and scaled to `segments` of them. Halving also stops if the error grows, or at
        `MOST_SUBSTEPS`.
        """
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
            if error <= tdvp.tolerance / 2 or tdvp.substeps >= MOST_SUBSTEPS:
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
