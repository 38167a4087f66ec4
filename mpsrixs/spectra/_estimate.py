"""The error estimate: two levels compared, and bounds for the errors that both could share."""

import logging

import numpy as np

from mpsrixs.krylov._space import Array

_FALLEN = 0.9  # a bound must shrink by this factor before a comparison says anything about it
_log = logging.getLogger("mpsrixs")


def share_of_peak(error: Array, values: Array) -> float:
    """Return the largest error divided by its channel's peak. The channel is the first axis."""
    errors, peaks = (np.abs(array).reshape(len(array), -1).max(axis=1) for array in (error, values))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(
            np.nan_to_num(np.where(errors == 0, 0, errors / peaks), nan=np.inf, posinf=np.inf).max()
        )


class ErrorTracker:
    """Follows one spectrum from level to level.

    Each source of error has a bound, from the equation that its stage solves. Such a bound is
    often far too large, and the change between two levels is sharper; but that change shows only
    a source that has itself changed. So a bound counts in full unless it has fallen. If it fell by
    the factor r while the spectrum moved by d, then d r^2 / (1 - r^2) is taken to be left.
    """

    def __init__(self) -> None:
        self._before: Array | None = None
        self._bounds: dict[str, Array] = {}
        self._counted: dict[str, float] = {}  # the part of each bound that was taken to be real

    def estimate(
        self, values: Array, error: Array, bounds: dict[str, Array], truncated: bool
    ) -> tuple[float, str]:
        """Return the error as a share of the peak, and its largest source if a bound rules it.

        `error` is what the level knows of itself, point by point.
        """
        change = 0 * values if not truncated or self._before is None else values - self._before
        moved, own = share_of_peak(change, values), share_of_peak(error, values)
        seen, unseen, counted = {"": 0.0}, {"": 0.0}, {}
        for source, absolute in bounds.items():
            if not (bound := share_of_peak(absolute, values)):
                continue
            earlier = share_of_peak(self._bounds.get(source, 0 * absolute), values)
            ratio = bound / earlier if truncated and 0 < earlier < np.inf else np.inf
            counted[source] = self._counted.get(source, 1.0) if truncated else 1.0
            if ratio < _FALLEN:
                left = moved * ratio**2 / (1 - ratio**2)
                seen[source] = min(bound, left)
                counted[source] = min(1.0, moved * ratio / (1 - ratio) / bound)
            else:
                unseen[source] = bound * counted[source]
            _log.debug("%s: bound %.1e, %.2f of the one before", source, bound, ratio)
        total = max(share_of_peak(error + np.abs(change), values), own + max(seen.values()))
        total += sum(unseen.values())
        _log.debug("estimate %.1e: own %.1e, change %.1e", total, own, moved)
        if truncated and self._before is None:
            total = np.inf
        self._before, self._bounds, self._counted = values, bounds, counted
        worst = max(unseen, key=unseen.__getitem__)
        return total, worst if unseen[worst] > total / 2 else ""
