"""How well the data fix each parameter, from the curvature of chi^2 at its minimum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from mpsrixs.fitting._derivatives import LEAST_NOISE
from mpsrixs.fitting._search import Minimum, Search
from mpsrixs.krylov._space import Array, RealArray

_FREE = 0.25  # of its range: with this uncertainty, two of them to either side span the bounds
# A parameter is carried along by a free one if it moves by so many uncertainties, and this share.
_CARRIED, _NOTICED = 3, 0.03
_DOUBTFUL = 20  # a direction whose slope is under so many times its error is measured by itself


@dataclass(frozen=True)
class Uncertainty:
    covariance: RealArray  # of the bounded parameters and then the linear ones, within the bounds
    free: Array  # those that the data do not fix
    from_simulation: float  # the most by which its error can move a parameter, in uncertainties

    @property
    def deviations(self) -> RealArray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> RealArray:
        return np.asarray(
            np.clip(self.covariance / np.outer(self.deviations, self.deviations), -1, 1)
        )


def _slopes(search: Search, best: Minimum, signal: float) -> RealArray:
    """Return the weighted model's derivatives to second order, for a move by each whole range.

    Where parameters nearly cancel, the errors of their derivatives would seem to fix them. So such
    a direction is followed by itself, and counts as flat unless the spectrum really changes.
    Only the job's numbers have such errors, since the others need no new run.
    """
    differences, solution, x = search.differences, best.solution, best.x
    first, axes = differences.one_sided(x, False, best.shapes), np.eye(len(x))
    slopes = search.weights @ solution.change(first.shapes) * differences.range
    steps = first.steps / differences.range
    for k, change in enumerate(differences.second_order(x, best.shapes, list(axes * first.steps))):
        if change is not None:
            slopes[:, k] = search.weights @ solution.change(change) / steps[k]
    noise = max(best.shapes.noise, LEAST_NOISE)
    noisy = np.array([p.in_job for p in differences.forward.parameters])
    exact = solution.beyond(slopes * steps)[:, ~noisy]

    def beyond(columns: RealArray) -> RealArray:
        own = solution.beyond(columns)
        return np.asarray(own - exact @ np.linalg.lstsq(exact, own)[0])

    # In units of the steps, every column has the same error.
    _, sizes, directions = np.linalg.svd(beyond(slopes * steps)[:, noisy], full_matrices=False)
    directions = directions @ axes[noisy]
    longer = max(1.0, noise ** (-1 / 6))
    error = signal * (
        noise
        + np.max(np.linalg.norm(slopes * steps, axis=0)[noisy] / (signal or 1), initial=0) ** 3
    )
    for direction in directions[sizes < _DOUBTFUL * error]:
        move = longer * direction * steps
        move *= min(1, 0.25 / np.abs(move).max())
        (change,) = differences.second_order(x, best.shapes, [move * differences.range])
        found = slopes @ move if change is None else search.weights @ solution.change(change)
        # What the other parameters can imitate is no evidence.
        others = beyond(slopes * steps) @ directions[sizes >= _DOUBTFUL * error].T
        own = beyond(found)
        own -= others @ np.linalg.lstsq(others, own)[0]
        doubt = signal * noise if change is not None else error * np.linalg.norm(move / steps)
        found = found - own * (np.linalg.norm(own) < doubt)
        dual = direction / steps / (direction @ (move / steps))
        slopes += np.outer(found - slopes @ move, dual)
    return np.asarray(slopes)


def _excess_variance(search: Search, best: Minimum) -> Any:
    """Return each point's variance less the mean, as a diagonal, if the data state no errors.

    Counts are noisiest on the peaks, which are what fixes the parameters.
    """
    if search.known_errors:
        return None
    squares = best.solution.residuals**2
    local = scipy.ndimage.uniform_filter1d(squares, 3) * len(squares) / search.freedom
    return scipy.sparse.diags_array(np.maximum(local - best.variance, -0.95 * best.variance))


def uncertainty_at(search: Search, best: Minimum) -> Uncertainty:
    best = replace(
        best, solution=search.linear.released(best.solution, best.shapes, search.weights)
    )
    solution, ranges, count = best.solution, search.differences.range, len(best.x)
    signal = solution.signal
    # An error of the estimated size in every point could move the minimum by so much.
    shift = best.shapes.noise * signal
    variance = best.variance + shift**2
    slopes = _slopes(search, best, signal) if count else np.zeros((len(solution.residuals), 0))
    carried = np.vstack([np.diag(ranges), -solution.absorbed(slopes)])

    excess = _excess_variance(search, best)

    def covariance(kept: Array) -> RealArray:
        """The bounds count as a prior as wide as the range."""
        shapes, sizes, axes = np.linalg.svd(solution.beyond(slopes)[:, kept], full_matrices=False)
        moved = carried[:, kept] @ axes.T
        spread = moved / np.sqrt(sizes**2 / variance + 1)
        own = np.vstack([np.zeros((count, len(solution.inverse))), solution.inverse])
        found = spread @ spread.T + variance * np.hstack([np.zeros((len(own), count)), own])
        if excess is not None:  # the sandwich estimate: each point pulls with its own noise
            patterns = scipy.sparse.hstack([scipy.sparse.csr_array(shapes), solution.design])
            pulls = np.hstack([moved * sizes / (sizes**2 + variance), own])
            found += pulls @ (patterns.T @ excess @ patterns) @ pulls.T
        return np.asarray(found)

    whole = covariance(np.ones(count, dtype=bool))
    deviations = np.sqrt(np.diag(whole))
    free = deviations[:count] > _FREE * ranges
    held = np.sqrt(np.diag(covariance(~free)))
    values = np.abs(np.append(best.x, solution.values))
    scales = np.append(
        np.where(search.differences.low > 0, np.minimum(ranges, values[:count]), ranges),
        values[count:] * _FREE / _NOTICED,
    )
    moves = (deviations > _CARRIED * held) & (deviations > _NOTICED * scales)
    lengths = (solution.design.T @ solution.design).diagonal()
    alike = (np.diag(solution.inverse) * lengths > 1e9) | (lengths == 0)
    return Uncertainty(whole, np.append(free, alike) | moves, shift / best.variance**0.5)
