"""How long a run has left: the plan's times, corrected by those of the stages that are done."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from mpsrixs.spectra._backend import Timeline

# The stage of a level that a step belongs to, by the start of its label.
_STAGES = {"ground": 0, "intermediate": 1, "sum": 2, "time": 2, "final": 2}
_GAIN_OF_A_LEVEL = 2.2  # by which it usually divides the error
_PRIOR_SECONDS = 10  # start-up and compiling must not count as the machine's speed
_OVERRUN = 0.25  # a stage that has outlasted its forecast is given this share more


@dataclass(frozen=True)
class Outlook:
    length: int  # that an infinite lattice is cut to, or 0
    level: int  # from 1
    share: float  # of the whole time
    seconds_left: float
    error: float  # the latest estimate; infinite until two levels are compared


class Forecast:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._timeline = clock, Timeline([(0, 0, 0)], 1, 1.0)
        self._started = self._since = self._point_started = clock()
        self._taken = self._planned = float(_PRIOR_SECONDS)
        self._first = self._level = self._stage = self._points_done = self._length = 0
        self._last, self._points, self._afterwards = 0, 1, 0.0
        self._error, self._worked = math.inf, False

    def expect(
        self, timeline: Timeline, first: int, alone: bool, afterwards: float, length: int = 0
    ) -> None:
        """Begin a series of levels, or one alone. `afterwards` is the time of what follows it."""
        self._timeline, self._afterwards, self._length = timeline, afterwards, length
        self._first, self._level, self._stage, self._since = first, first, 0, self._clock()
        self._last = first if alone else max(timeline.levels - 1, first + bool(first))

    def scanned(self, done: int, points: int) -> None:
        self._points_done, self._points = done, points
        self._point_started, self._error = self._clock(), math.inf

    def _seconds(self, level: int) -> list[float]:
        stages = self._timeline.stages
        ground, *others = stages[min(level, len(stages) - 1)]
        return [ground + self._timeline.search * (level == self._first), *others]

    def _reach(self, stage: int) -> None:
        now = self._clock()
        if self._worked:  # what a checkpoint supplied says nothing about the speed
            self._taken += now - self._since
            self._planned += sum(self._seconds(self._level)[self._stage : stage])
        self._stage, self._since, self._worked = stage, now, False

    def step(self, label: str) -> None:
        if (stage := _STAGES.get(label.split()[0], 0)) > self._stage:
            self._reach(stage)
        self._worked = True

    def level_done(self, error: float) -> None:
        """Another level follows."""
        self._reach(3)
        self._level, self._stage = self._level + 1, 0
        if error < math.inf:
            wanted = math.log(max(error / self._timeline.accuracy, 1), _GAIN_OF_A_LEVEL)
            self._last = self._level + math.ceil(min(wanted, 4)) - 1
            self._error = self._error if self._length else error
        self._last = min(max(self._last, self._level), len(self._timeline.stages) - 1)

    def estimated(self, error: float) -> None:
        """An infinite lattice has an error only once two lengths are compared."""
        self._error = error if error < math.inf else self._error

    def outlook(self) -> Outlook:
        now, speed = self._clock(), self._taken / self._planned
        own, spent = self._seconds(self._level)[self._stage :], now - self._since
        later = sum(sum(self._seconds(level)) for level in range(self._level + 1, self._last + 1))
        left = max(speed * sum(own) - spent, speed * sum(own[1:]), _OVERRUN * spent)
        left += speed * (later + self._afterwards)
        if self._points_done:
            each = (self._point_started - self._started) / self._points_done
            left = max(left, each - (now - self._point_started))
        else:
            each = now - self._started + left
        left += each * max(0, self._points - self._points_done - 1)
        elapsed = now - self._started
        share = elapsed / (elapsed + left or 1)
        return Outlook(self._length, self._level + 1, share, left, self._error)
