"""The error that the solvers leave: two refinements compared, and bounds for what they share.

Each stage has a bound on its error, from the equation that it solves. Such a bound is often far
too large, and the change d of the spectrum between two bond dimensions is sharper. But d shows
only a source of error that has itself changed. So a bound counts in full unless it has fallen. If
it fell by the factor r, then d r^2 / (1 - r^2) is taken to be left, as in a geometric series. On an
infinite lattice the map converges more slowly, and r^1.25 takes the place of r^2.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result
from mpsrixs.spectra._spectra import share_of_peak

_FALLEN = 0.9  # a bound must shrink by this factor before a comparison says anything about it
_SLOW_POWER = 1.25  # fitted to free fermions, whose errors fall the most slowly
_log = logging.getLogger("mpsrixs")


class _Quantity(NamedTuple):
    name: str
    values: Array
    error: Array  # what the result knows of itself, point by point
    bounds: dict[str, Array]  # by stage
    by_spectrum: bool = False

    def share(self, error: Array) -> float:
        return share_of_peak(error, self.values, self.by_spectrum)


def _map(result: Result) -> _Quantity:
    spectra = result.spectra
    return _Quantity("map", spectra.intensity, spectra.error, spectra.bounds, result.by_spectrum)


def _xas(result: Result) -> _Quantity:
    xas, bound = result.spectra.xas, result.spectra.absorption_error / np.pi
    return _Quantity("XAS", xas, result.xas_doubt + 0 * xas, {"intermediate state": bound})


def at_last_cutoff(history: Sequence[Result]) -> list[Result]:
    """Return the last result of each refinement that was made at the present phonon cutoff."""
    cutoff = history[-1].setting.phonon_cutoff
    latest = {r.setting.refinement: r for r in history if r.setting.phonon_cutoff == cutoff}
    return list(latest.values())


def solver_error(history: Sequence[Result]) -> ErrorTerm:
    """Return the error of the map or of the XAS, whichever is larger."""
    *earlier, result = at_last_cutoff(history)
    before = earlier[-1] if earlier and result.spectra.truncated else None
    of_map, of_xas = (_error(quantity, result, before) for quantity in (_map, _xas))
    worse = max(of_map, of_xas, key=lambda term: term.value)
    value = np.inf if result.spectra.truncated and not before else worse.value
    return ErrorTerm(value, worse.stage, of_map.trusted | of_xas.trusted)


def _error(
    quantity: Callable[[Result], _Quantity], result: Result, before: Result | None
) -> ErrorTerm:
    name, values, error, bounds, _ = now = quantity(result)
    change = values - quantity(before).values if before else 0 * values
    earlier_bounds = quantity(before).bounds if before else {}
    earlier_trust = before.errors[ErrorSource.SOLVERS].trusted if before else {}
    moved, own = now.share(change), now.share(error)
    seen, unseen, trusted = {"": 0.0}, {"": 0.0}, {}
    for stage, absolute in bounds.items():
        if not (bound := now.share(absolute)):
            continue
        earlier = now.share(earlier_bounds.get(stage, 0 * absolute))
        ratio, key = bound / earlier if 0 < earlier < np.inf else np.inf, f"{name}: {stage}"
        if ratio < _FALLEN:
            fall = ratio ** (_SLOW_POWER if result.spectra.first_order else 2)
            seen[stage] = min(bound, moved * fall / (1 - fall))
            trusted[key] = min(1.0, moved * ratio / (1 - ratio) / bound)
        else:
            trusted[key] = earlier_trust.get(key, 1.0)
            unseen[stage] = bound * trusted[key]
        _log.debug("%s: bound %.1e, %.2f of the one before", key, bound, ratio)
    total = max(now.share(error + np.abs(change)), own + max(seen.values()))
    total += sum(unseen.values())
    _log.debug("%s: estimate %.1e, own %.1e, change %.1e", name, total, own, moved)
    worst = max(unseen, key=unseen.__getitem__)
    return ErrorTerm(total, worst if unseen[worst] > total / 2 else "", trusted)


def change_between(before: Result, now: Result) -> float:
    """Return the change of the map or of the XAS, as a share of the peak."""
    return max(
        quantity(now).share(quantity(now).values - quantity(before).values)
        for quantity in (_map, _xas)
    )
