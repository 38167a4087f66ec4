"""How long a run has left: the plan's times, corrected by those of the stages that are done.

Each refinement on MPS takes several times as long as the one before, and only the error estimates
show how many are needed. So the time of the whole run is a range, until the last one is known.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from mpsrixs.spectra._backend import Timeline

# The stage of a refinement that a step belongs to, by the start of its label.
_STAGES = {"ground": 0, "thermal": 0, "intermediate": 1, "sum": 2, "time": 2, "final": 2}
_FAST_GAIN, _SLOW_GAIN = 5.0, 1.5  # by which a refinement divides the error; 2.2 is usual
_PRIOR_SECONDS = 10  # start-up and compiling must not count as the machine's speed
_OVERRUN = 0.25  # a stage that has outlasted its forecast is given this share more


@dataclass(frozen=True)
class Outlook:
    refinement: int  # from 1
    share: float  # that is done: of the whole time if that is known, and else of this refinement's
    refinement_seconds: float  # left in this refinement
    least_seconds: float  # left in all, if the error falls fast
    most_seconds: float  # left in all, if it falls slowly; infinite if nothing shows the end yet
    error: float  # the latest estimate; infinite until two refinements are compared


class Forecast:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._timeline = clock, Timeline([(0, 0, 0)], 1, 1.0)
        self._started = self._since = self._refinement_started = self._point_started = clock()
        self._taken = self._planned = float(_PRIOR_SECONDS)
        self._refinement = self._stage = self._points_done = 0
        self._points, self._afterwards = 1, 0.0
        # The last refinement at the earliest and at the latest. None: nothing limits it yet.
        self._earliest = 0
        self._latest: int | None = 0
        self._error, self._worked = math.inf, False

    def expect(self, timeline: Timeline, alone: bool, afterwards: float) -> None:
        """Begin a series of refinements, or one alone. `afterwards` is the time that follows."""
        self._timeline, self._afterwards = timeline, afterwards
        self._refinement = self._stage = 0
        self._since = self._refinement_started = self._clock()
        # An error estimate takes two refinements, unless nothing is truncated.
        exact = timeline.refinements == 1
        self._earliest = 0 if alone or exact else min(1, len(timeline.stages) - 1)
        self._latest = self._earliest if alone or exact else None

    def scanned(self, done: int, points: int) -> None:
        self._points_done, self._points = done, points
        self._point_started, self._error = self._clock(), math.inf

    def _seconds(self, refinement: int) -> list[float]:
        stages = self._timeline.stages
        ground, *others = stages[min(refinement, len(stages) - 1)]
        return [ground + self._timeline.search * (refinement == 0), *others]

    def _reach(self, stage: int) -> None:
        now = self._clock()
        if self._worked:  # what a checkpoint supplied says nothing about the speed
            self._taken += now - self._since
            self._planned += sum(self._seconds(self._refinement)[self._stage : stage])
        self._stage, self._since, self._worked = stage, now, False

    def step(self, label: str) -> None:
        if (stage := _STAGES.get(label.split()[0], 0)) > self._stage:
            self._reach(stage)
        self._worked = True

    def refinement_done(self, error: float) -> None:
        """Another refinement follows."""
        self._reach(3)
        self._refinement, self._stage, self._refinement_started = (
            self._refinement + 1,
            0,
            self._since,
        )
        self._earliest, self._latest = self._refinement, None
        if error < math.inf:
            # n more refinements bring the error down to error / gain^n.
            excess, top = max(error / self._timeline.accuracy, 1), len(self._timeline.stages) - 1
            fewest = max(1, math.ceil(math.log(excess, _FAST_GAIN)))
            most = max(fewest + 1, math.ceil(math.log(excess, _SLOW_GAIN)))
            self._earliest, self._latest = (
                min(self._refinement + n - 1, top) for n in (fewest, most)
            )
            self._error = error

    def _last_refinements(self) -> tuple[int, int | None]:
        """Return the last refinement at the earliest, and at the latest if the run ends with it."""
        if self._afterwards and self._timeline.refinements > 1:
            return self._earliest, None  # higher phonon cutoffs may follow
        at_the_top = self._earliest >= len(self._timeline.stages) - 1
        return self._earliest, self._earliest if at_the_top else self._latest

    def _with_other_points(self, left: float, now: float) -> float:
        """Return the seconds left in a scan, from those left in its present point."""
        if self._points_done:
            each = (self._point_started - self._started) / self._points_done
            left = max(left, each - (now - self._point_started))
        else:
            each = now - self._started + left
        return left + each * max(0, self._points - self._points_done - 1)

    def outlook(self) -> Outlook:
        now, speed = self._clock(), self._taken / self._planned
        own, spent = self._seconds(self._refinement)[self._stage :], now - self._since
        in_refinement = max(speed * sum(own) - spent, speed * sum(own[1:]), _OVERRUN * spent)

        def until(last: int) -> float:
            later = sum(
                sum(self._seconds(refinement))
                for refinement in range(self._refinement + 1, last + 1)
            )
            return self._with_other_points(in_refinement + speed * (later + self._afterwards), now)

        earliest, latest = self._last_refinements()
        least, most = until(earliest), math.inf if latest is None else until(latest)
        begun, left = (
            (self._started, least) if least == most else (self._refinement_started, in_refinement)
        )
        share = (now - begun) / (now - begun + left or 1)
        return Outlook(self._refinement + 1, share, in_refinement, least, most, self._error)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(1, round(seconds))} s"
