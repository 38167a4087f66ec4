"""Search from the job's own values, and from others that are spread over the bounds."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._forward import Forward
from mpsrixs.fitting._parameters import spans
from mpsrixs.fitting._search import CLOSE, Minimum, Search
from mpsrixs.fitting._uncertainty import Uncertainty
from mpsrixs.krylov._space import RealArray

_QUICK = 1.0  # seconds for a run
# A job that fits badly gets more starts unasked: so many, the best of so many for each parameter.
_FURTHER, _SCREENED = 3, 4
_CLOSE_LOOK = 1 / 20  # a blur at which a false minimum shows
_RIVAL, _APART = 1.5, 0.05  # times the best chi^2, and of a range
_NARROW, _LONG = 0.99, 0.1  # a valley's correlation, and its uncertainty as a share of a range
_LIKE = 0.15  # of the signal: real data are seldom matched better, and no false minimum so well


def _spread(forward: Forward, count: int, lines: bool = False) -> list[RealArray]:
    """Return a Latin hypercube over the job's numbers, and if asked those of the further `lines`.

    The instrument's keep their starts.
    """
    low, high, start = spans(forward.parameters)
    moved = np.array([p.in_job or (lines and "." in p.name) for p in forward.parameters])
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
    shares = (strata + rng.uniform(0.1, 0.9, strata.shape)) / max(count, 1)
    return [np.where(moved | (not moved.any()), low + s * (high - low), start) for s in shares]


def _promising(search: Search) -> list[RealArray]:
    forward = search.differences.forward
    points = _spread(forward, min(_SCREENED * sum(p.in_job for p in forward.parameters), 60))
    return [points[k] for k in np.argsort(search.misfits(points))[:_FURTHER]]


def _in_turn(search: Search, own: RealArray) -> Iterator[RealArray]:
    """The job's own start comes first; unless runs are slow, it is far off, and another is not."""
    slow = search.differences.forward.jobs.seconds > _QUICK
    misfit = search.misfits([own])[0] if slow else 0.0
    if misfit < CLOSE:
        yield own
    others = _promising(search)
    if misfit >= CLOSE:
        others.insert(int(any(search.misfits(others[:1]) < misfit)), own)
    yield from others


def _approaches(search: Search, own: RealArray, notes: list[str]) -> list[RealArray]:
    """Settling in a false minimum takes longest, so the starts are judged before that.

    Returns the best place, and those elsewhere that could rival it.
    """
    ends = []
    for k, start in enumerate(_in_turn(search, own), 1):
        try:
            ends.append((search.approach(start, f"start {k}, " * (k > 1)), start))
        except InputError as refusal:
            if start is own:
                raise
            notes.append(f"Start {k} could not run: {refusal}")
        if ends and search.misfits([ends[-1][0]], _CLOSE_LOOK)[0] < _LIKE:
            break
    ranked = sorted(((search.chi2(x, True), x, start) for x, start in ends), key=lambda e: e[0])
    lowest, best, best_start = ranked[0]
    highest = _RIVAL * lowest + search.coarse_error(best)
    kept, apart = list[RealArray](), _APART * search.differences.range
    for chi2, x, _ in ranked:
        if chi2 <= highest and all(np.any(abs(x - y) > apart) for y in kept):
            kept.append(x)
    if best_start is not own:
        notes.append("The job's own values match the data poorly, so the search began elsewhere.")
    return kept


def along_the_valley(search: Search, best: Minimum, found: Uncertainty) -> list[Minimum]:
    """Search again from both sides, if the data leave a long valley. It may hold several minima."""
    ranges, count = search.differences.range, len(best.x)
    if count < 2 or found.free[:count].any():
        return []
    variances, axes = np.linalg.eigh(found.covariance[:count, :count] / np.outer(ranges, ranges))
    tied = np.abs(found.correlation[:count, :count] - np.eye(count)).max() > _NARROW
    if not tied or np.all(found.deviations[:count] < _LONG * ranges):
        return []
    move, ends = 2 * variances[-1] ** 0.5 * axes[:, -1] * ranges, []
    for k, sign in enumerate((1, -1), 1):
        # Cut short as a whole, since a start that is clipped to the bounds leaves the valley.
        room = np.where(sign * move > 0, search.differences.high, search.differences.low) - best.x
        share = min(1, 0.9 * np.min(np.abs(room) / np.maximum(np.abs(move), 1e-300)))
        with suppress(InputError):
            ends.append(search.settle(best.x + sign * share * move, f"valley {k}, "))
    return ends


def from_several(search: Search, count: int | None, notes: list[str]) -> list[Minimum]:
    """Return the minima from `count` starts; by default, from as few as give a good match."""
    forward = search.differences.forward
    own = spans(forward.parameters)[2]
    if not forward.parameters:
        return [search.settle(own, "")]
    if count is None:
        return [search.settle(x, "") for x in _approaches(search, own, notes)]
    ends = []
    for k, start in enumerate([own, *_spread(forward, count - 1, lines=True)], 1):
        name = f"start {k}, " * (count > 1)
        try:
            ends.append(search.settle(search.approach(start, name), name))
        except InputError as refusal:
            if start is own:
                raise
            notes.append(f"Start {k} could not run: {refusal}")
    return ends
