"""Finite differences whose steps are large enough that the simulation's own error does not count.

With the relative error e of a spectrum, a step that changes it by c leaves e / c + c in a
one-sided difference, and e / c + c^2 in a central one. So c is about sqrt(e), or its cube root.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._forward import Forward, Shapes
from mpsrixs.fitting._parameters import spans
from mpsrixs.krylov._space import Array, RealArray

LEAST_NOISE = 1e-10
_LONGEST = 0.25  # of the range
_TOO_SMALL, _TOO_LARGE = 0.2, 12  # a change beyond these multiples of its aim is taken again


class Slopes(NamedTuple):
    shapes: RealArray  # their derivatives, [term, point, direction]
    steps: RealArray


class Differences:
    def __init__(self, forward: Forward, used: Array) -> None:
        self.forward, self._used = forward, used
        self.low, self.high, start = spans(forward.parameters)
        sizes = [len(spectrum.sigma) for spectrum in forward.spectra]
        self._reached = forward.numbers.used_by().repeat(sizes, axis=1)
        self.range = self.high - self.low
        # By how much each would have to move to change the spectrum wholly.
        self._reach = 0.3 * np.where(start != 0, np.minimum(np.abs(start), self.range), self.range)
        self._last: tuple[tuple[bytes, bool], Slopes] | None = None

    def shapes(self, x: RealArray, coarse: bool) -> Shapes:
        (found,) = self.forward([x], coarse, x)
        if isinstance(found, InputError):
            raise found
        return found

    def _along(
        self, x: RealArray, coarse: bool, base: Shapes, moves: Sequence[RealArray]
    ) -> list[RealArray | None]:
        """Return how the shapes change by each move, or None if that leaves the bounds or fails."""
        inside = [
            k
            for k, move in enumerate(moves)
            if np.all((move == 0) | ((x + move > self.low) & (x + move < self.high)))
        ]
        found = dict(
            zip(inside, self.forward([x + moves[k] for k in inside], coarse, x, base), strict=True)
        )
        moved = (found.get(k) for k in range(len(moves)))
        return [own.terms - base.terms if isinstance(own, Shapes) else None for own in moved]

    def _size(self, base: Shapes, change: RealArray, k: int) -> float:
        """Return the largest relative change of a term, in the spectra that use one parameter."""
        points = self._used & self._reached[k]
        whole, moved = (np.linalg.norm(terms[:, points], axis=1) for terms in (base.terms, change))
        return float(np.max(moved[whole > 0] / whole[whole > 0], initial=0))

    def one_sided(self, x: RealArray, coarse: bool, base: Shapes) -> Slopes:
        if self._last and self._last[0] == (x.tobytes(), coarse):
            return self._last[1]
        aim, axes = min(max(base.noise, LEAST_NOISE) ** 0.5, 0.15), np.eye(len(x))
        steps, signs = np.zeros(len(x)), np.where(x - self.low > self.high - x, -1, 1)
        changes: dict[int, RealArray] = {}
        waiting = list(range(len(x)))
        for _ in range(4):
            trial = signs * np.minimum(aim * self._reach, _LONGEST * self.range)
            found = self._along(x, coarse, base, [trial[k] * axes[k] for k in waiting])
            for k, change in zip([*waiting], found, strict=True):
                if change is None:
                    signs[k], self._reach[k] = -signs[k], self._reach[k] / 2
                    continue
                changes[k], steps[k], size = change, trial[k], self._size(base, change, k)
                self._reach[k] = abs(trial[k]) / max(size, 1e-3 * aim)
                longest = abs(trial[k]) > 0.5 * _LONGEST * self.range[k]
                if size < _TOO_LARGE * aim and size < 0.6 and (size > _TOO_SMALL * aim or longest):
                    waiting.remove(k)
        if failed := [p.key for k, p in enumerate(self.forward.parameters) if k not in changes]:
            raise InputError(
                f"The job cannot be run when {failed[0]} moves a little. Narrow its bounds."
            )
        columns = np.reshape([changes[k] for k in range(len(x))], (len(x), *base.terms.shape))
        self._last = (x.tobytes(), coarse), Slopes(columns.transpose(1, 2, 0) / steps, steps)
        return self._last[1]

    def second_order(
        self, x: RealArray, base: Shapes, moves: Sequence[RealArray]
    ) -> list[RealArray | None]:
        """Return the linear change by each move, as [term, point]; near a bound, from one side."""
        ahead, behind = (
            self._along(x, False, base, [sign * move for move in moves]) for sign in (1, -1)
        )
        found: list[RealArray | None] = []
        for move, plus, minus in zip(moves, ahead, behind, strict=True):
            if plus is not None and minus is not None:
                found.append((plus - minus) / 2)
                continue
            sign, whole = (-1, minus) if plus is None else (1, plus)
            (half,) = [None] if whole is None else self._along(x, False, base, [sign * move / 2])
            found.append(None if half is None or whole is None else sign * (4 * half - whole))
        return found
