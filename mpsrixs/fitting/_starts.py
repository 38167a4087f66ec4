"""Search from the job's own values, and from others that are spread over the bounds."""

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._forward import Forward
from mpsrixs.fitting._parameters import spans
from mpsrixs.fitting._search import Minimum, Search
from mpsrixs.krylov._space import RealArray

_QUICK = 1.0  # seconds for a run; such a job gets more starts unasked, if it fits badly
_MORE, _SCREENED = 3, 10  # so many, which are the best of so many for each parameter
_BAD = 2  # times the variance that noise would give
_LIKE = 0.15  # of the signal: real data are seldom matched better, and no false minimum so well


def _spread(forward: Forward, count: int) -> list[RealArray]:
    """Return a Latin hypercube over the job's numbers. The instrument's keep their starts."""
    low, high, start = spans(forward.parameters)
    rng, in_job = np.random.default_rng(0), np.array([p.in_job for p in forward.parameters])
    strata = rng.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
    shares = (strata + rng.uniform(0.1, 0.9, strata.shape)) / max(count, 1)
    return [np.where(in_job | (not in_job.any()), low + s * (high - low), start) for s in shares]


def _promising(search: Search) -> list[RealArray]:
    forward = search.differences.forward
    points = _spread(forward, min(_SCREENED * sum(p.in_job for p in forward.parameters), 60))
    return [points[k] for k in np.argsort(search.misfits(points))[:_MORE]]


def from_several(search: Search, count: int | None, notes: list[str]) -> list[Minimum]:
    forward = search.differences.forward
    ends = [search(spans(forward.parameters)[2], "start 1, " * ((count or 1) > 1))]

    def good() -> bool:
        best = min(ends, key=lambda end: end.chi2)
        only_noise = best.chi2 < _BAD * search.freedom and not best.serial_correlation
        return only_noise or best.chi2**0.5 < _LIKE * best.solution.signal

    if not forward.parameters or (count is None and (good() or forward.jobs.seconds > _QUICK)):
        return ends
    for k, start in enumerate(_spread(forward, count - 1) if count else _promising(search), 2):
        try:
            ends.append(search(start, f"start {k}, "))
        except InputError as refusal:
            notes.append(f"Start {k} could not run: {refusal}")
        if count is None and good():
            break
    return ends
