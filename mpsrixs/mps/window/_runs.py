"""The tasks that carry some windows through time together, and the check of their time step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpsrixs.krylov._space import ComplexArray, RealArray
from mpsrixs.mps._budget import MOST_SUBSTEPS, Budget
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.mps.window._evolve import Integrator, calibrate, evolve, launched
from mpsrixs.mps.window._overlaps import Pairing, correlate
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task

_STRONG = 0.3  # a vector below this share takes half the steps, at a smaller bond
_WEAK_WEIGHT = 0.2  # of such a vector in `Budget.limits`, which gives it two thirds of the bond
_SATURATED = 0.15  # an error this large need not fall at first
_FALLS = 0.7  # an error that halving the step does not lower to this share is not the step's


@dataclass(frozen=True)
class Run:
    """A window state that is evolved in time: the task of its latest steps, and how to go on."""

    latest: Task
    cell: int  # in which it began
    steps: int  # in each segment
    integrator: Integrator | None = None

    @staticmethod
    def of(vectors: Task, vector: int, cell: int, share: float, budget: Budget) -> "Run":
        """Start to evolve one basis state, whose norm is some `share` of the strongest one's.

        One with no weight to speak of stays at t = 0, where it still interferes with the others.
        """
        task = Task("window-start", launched, (vectors,), {"vector": vector}, stored=False)
        weak = SEGMENT // 2 if share**2 > budget.tolerance / 4 else 0
        return Run(task, cell, SEGMENT if share > _STRONG else weak)

    def backward(self) -> "Run":
        return replace(self, integrator=self.integrator and self.integrator.backward())


@dataclass
class Runs:
    """Makes and computes the tasks that evolve windows of one ground state, and overlap them."""

    runner: Runner
    budget: Budget
    manifold: Task
    member: int
    reach: int  # the cells over which overlaps count
    # The widest window, the largest bond, and the most weight that has reached a window's end.
    extent: tuple[float, float, float] = (0, 0, 0.0)
    weights: RealArray = field(default_factory=lambda: np.ones(0))  # of the latest kets
    _held: list[Task] = field(default_factory=list)

    @property
    def at_edge(self) -> float:
        """Return the share of a state's norm that has reached an end of its window.

        It is the largest over all states and times, and shows if the windows were too short.
        """
        return float(self.extent[2] ** 0.5)

    def _task(self, stage: str, function: Any, *inputs: Task, **settings: Any) -> Task:
        return Task(stage, function, (self.manifold, *inputs), {"member": self.member, **settings})

    def calibrated(self, runs: Sequence[Run], tdvp: Tdvp) -> list[Run]:
        """Give each run a TDVP integrator, corrected for the drift at that run's bond dimension."""
        tasks = {
            strong: self._task("window-drift", calibrate, tdvp=replace(tdvp, limits=limits))
            for strong, limits in ((True, tdvp.limits), (False, self.budget.limits(_WEAK_WEIGHT)))
            if any((run.steps == SEGMENT) == strong for run in runs)
        }
        wanted = list(tasks.values())
        found = dict(zip(tasks, self.runner.compute(wanted, keep=wanted), strict=True))
        return [replace(run, integrator=found[run.steps == SEGMENT]) for run in runs]

    def advanced(self, run: Run, steps: int) -> Run:
        settings = {"integrator": run.integrator, "steps": steps}
        return replace(run, latest=self._task("window-evolve", evolve, run.latest, **settings))

    def _correlations(
        self, runs: Sequence[Run], pairing: Pairing, ticks: Sequence[int]
    ) -> list[Task]:
        inputs = [run.latest for run in runs]
        return [
            self._task("window-overlaps", correlate, *inputs, pairing=pairing, tick=t)
            for t in ticks
        ]

    def overlaps(
        self, bras: list[Run] | None, kets: list[Run], ticks: Sequence[int]
    ) -> list[ComplexArray]:
        """Evolve the runs through their latest segment, and return their overlaps at some ticks.

        Each entry of the result is that of `correlate`. With no `bras`, these are the complex
        conjugates of the kets. The states of earlier segments are released.
        """
        runs, own = [*kets, *(bras or [])], list(range(len(kets)))
        pairing = Pairing(
            [k + len(bras or []) for k in own],
            own,
            not bras,
            [run.cell for run in runs],
            self.reach,
        )
        tasks, latest = self._correlations(runs, pairing, ticks), [run.latest for run in runs]
        found = self.runner.compute(
            [*tasks, *(task.part("extent") for task in latest)], keep=latest
        )
        self.release(latest)
        extents = np.array(found[len(tasks) :])
        self.extent = tuple(np.max([self.extent, *extents[:, :3]], axis=0).tolist())
        self.weights = extents[: len(kets), 3]
        return found[: len(tasks)]

    def release(self, kept: Sequence[Task] = ()) -> None:
        keys = {task.key for task in kept}
        self.runner.release([task for task in self._held if task.key not in keys])
        self._held = list(kept)

    def _change(self, run: Run, tdvp: Tdvp) -> float:
        """Return the relative change of a segment's correlations if the TDVP step is halved."""
        finer = replace(tdvp, substeps=2 * tdvp.substeps)
        kets = [self.advanced(self.calibrated([run], each)[0], SEGMENT) for each in (tdvp, finer)]
        tasks = self._correlations(
            [*kets, run], Pairing([2], [0, 1], False, [0] * 3, self.reach), (0, SEGMENT)
        )
        self._held += [ket.latest for ket in kets]
        start, end = (found[0, 0] for found in self.runner.compute(tasks, keep=self._held))
        return float(np.linalg.norm(end[0] - end[1]) / np.linalg.norm(start[0]))

    def checked(self, run: Run, tdvp: Tdvp, segments: float) -> tuple[Tdvp, float | None]:
        """Halve the TDVP step until its error after so many `segments` is small; return both.

        Truncation changes the correlations too, but no less at a shorter step. If it hides the
        step's error, that is None: it is then part of what two bond dimensions differ by.
        """
        # Richardson's estimate: at second order, the finer run keeps a quarter of the error.
        factor = 4 / 3 * max(1, segments)
        error = factor * self._change(run, tdvp)
        while error > tdvp.tolerance / 2 and tdvp.substeps < MOST_SUBSTEPS:
            finer = replace(tdvp, substeps=2 * tdvp.substeps)
            smaller = factor * self._change(run, finer)
            if smaller > _FALLS * error and error < _SATURATED:
                return tdvp, None
            tdvp, error = finer, smaller
        return tdvp, error
