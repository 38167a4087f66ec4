"""Say in words what a fit has found, and what it has not."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from mpsrixs.fitting._linear import Linear
from mpsrixs.fitting._parameters import Parameter, spans
from mpsrixs.fitting._search import Minimum
from mpsrixs.fitting._uncertainty import Uncertainty
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.results._table import understatement

_TIED = 0.95  # a correlation
_APART = 8  # times the usual scatter


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _product(keys: Sequence[str], powers: RealArray) -> str:
    factors = [
        (power > 0, key + f"^{abs(power):g}" * int(abs(power) != 1))
        for key, power in zip(keys, powers, strict=True)
        if power
    ]
    above = " * ".join(text for positive, text in factors if positive)
    return " / ".join([above, *(text for positive, text in factors if not positive)])


def _sum(keys: Sequence[str], factors: RealArray) -> str:
    terms = [
        ("+ " if factor > 0 else "- ") + f"{abs(factor):g} " * int(abs(factor) != 1) + key
        for key, factor in zip(keys, factors, strict=True)
        if factor
    ]
    return " ".join(terms).removeprefix("+ ")


def _combinations(
    parameters: Sequence[Parameter], x: RealArray, covariance: RealArray
) -> Iterator[str]:
    """Yield those that are fixed: products of powers if all are positive, and else sums."""
    low, high, _ = spans(parameters)
    keys, powers = [p.key for p in parameters], bool(np.all(low >= 0) and np.all(x > 0.01 * high))
    unit = x if powers else high - low
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    fixed = axes[:, variances < 0.1**2 * ((high - low) / unit) ** 2 @ axes**2].T
    if not 0 < len(fixed) < len(x):
        return
    pivots = scipy.linalg.qr(fixed, mode="r", pivoting=True)[1][: len(fixed)]
    for row in np.linalg.solve(fixed[:, pivots], fixed):
        row = np.where(np.abs(row) > 0.08 * np.abs(row).max(), row, 0)
        if np.count_nonzero(row) < 2:
            continue
        row = row / np.abs(row[row != 0]).min() if powers else row / unit / np.abs(row / unit).max()
        # Of t^2 / U, higher orders make t^2.3 / U. The uncertainty is that of what is printed.
        simple = [np.round(row), np.round(2 * row) / 2]
        simple = [each for each in simple if np.all(np.abs(each - row) <= 0.22 * np.abs(row))]
        near = simple and (powers or np.allclose(simple[0], row, rtol=0.1))
        row = simple[0] if near else row.round(2 if powers else 3)
        value = float(np.prod(x**row) if powers else row @ x)
        slope = value * row / x if powers else row
        deviation = np.sqrt(slope @ covariance @ slope)
        places = max(0, 1 - int(np.floor(np.log10(deviation)))) if deviation > 0 else 5
        text = (_product if powers else _sum)(keys, row)
        yield f"{text} = {value:.{places}f} +- {deviation:.{places}f}"


def at_bounds(parameters: Sequence[Parameter], x: RealArray, found: Uncertainty) -> Array:
    low, high, _ = spans(parameters)
    near = np.clip(0.1 * found.deviations[: len(x)], 1e-5 * (high - low), 2e-3 * (high - low))
    return np.asarray(np.minimum(x - low, high - x) <= near)


def _on_offsets(parameters: Sequence[Parameter], x: RealArray, found: Uncertainty) -> Iterator[str]:
    """A member whose offset stands apart may have taken another line for the elastic one."""
    own = np.flatnonzero([p.name == "omega_offset" for p in parameters])
    if len(own) < 4:
        return
    gaps = np.abs(x[own] - np.median(x[own]))
    for k in own[gaps > _APART * np.hypot(np.median(gaps), found.deviations[own])]:
        yield (
            f"{parameters[k].key} = {x[k]:.3g} lies far from the other offsets. Check in the "
            "figure that it has found the right line."
        )


def on_parameters(
    parameters: Sequence[Parameter], labels: list[str], best: Minimum, found: Uncertainty
) -> Iterator[str]:
    free, x = np.flatnonzero(found.free), best.x
    if len(free):
        own = free[free < len(x)]
        loose, covariance = [parameters[k] for k in own], found.covariance[np.ix_(own, own)]
        fixed = list(_combinations(loose, x[own], covariance)) if len(own) > 1 else []
        yield f"The data do not fix {_listed([labels[k] for k in free[:12]])}" + (
            f". They fix only {_listed(fixed)}." if fixed else ", within the bounds."
        )
    for k in np.flatnonzero(at_bounds(parameters, x, found)).tolist():
        p = parameters[k]
        side, bound = ("lower", p.low) if x[k] - p.low < p.high - x[k] else ("upper", p.high)
        yield (
            f"{p.key} lies at its {side} bound, {bound:g}, and may belong beyond it. Its "
            "uncertainty means little."
        )
    known = np.flatnonzero(~found.free[: len(x)])
    strengths = np.abs(found.correlation[np.ix_(known, known)] - np.eye(len(known)))
    if tied := [labels[k] for k in known[(strengths > _TIED).any(axis=0)]]:
        yield (
            f"{_listed(tied[:12])} are correlated, by up to {strengths.max():.4f}. Combinations of "
            "them are fixed far better than each, so quote them together."
        )
    yield from _on_offsets(parameters, x, found)
    if found.from_simulation > 0.3:
        yield (
            f"The simulation's own error could move a parameter by {found.from_simulation:.2g} "
            "times what the noise does. That is in the uncertainties; a lower solver.accuracy "
            "removes it."
        )


def on_residuals(linear: Linear, best: Minimum, freedom: int, known_errors: bool) -> Iterator[str]:
    reduced, spread = best.chi2 / freedom, 4 * (2 / freedom) ** 0.5
    if known_errors and reduced > 1 + spread:
        yield (
            f"chi2_reduced = {reduced:.3g} is too large for the stated errors: the model lacks "
            "something, or this is a false minimum. The uncertainties are widened by its root. "
            "Try more starts."
        )
    elif known_errors and reduced < 1 - min(spread, 0.9):
        yield (
            f"chi2_reduced = {reduced:.3g} is too small for the stated errors, which may be "
            "overstated."
        )
    if noises := {s.curve.source: s.sigma[0] for s in linear.spectra if not s.has_errors}:
        files = _listed([*noises]) if len(noises) < 4 else f"{len(noises)} of the files"
        noise = " to ".join(dict.fromkeys(f"{end(noises.values()):.2g}" for end in (min, max)))
        yield (
            f"There are no errors in {files}, so the points of a file count alike, with a noise of "
            f"{noise}. Then chi2_reduced is no test of the model, and the uncertainties come from "
            "the residuals near each point."
        )
    if alike := best.serial_correlation:
        yield (
            f"The residuals are not noise: neighbours are correlated by {alike:.2f}. The true "
            f"uncertainties may be {understatement(alike):.1f} times these, or more."
        )
    for name, value in zip(linear.labels, best.solution.values, strict=True):
        if name.startswith(("scale", "xas_scale")) and value <= 0:
            yield (
                f"{name} is not positive, so the simulation does not resemble the data. Check the "
                "start, the unit and the sign of the loss."
            )
            break


def minima_of(ends: Sequence[Minimum], found: Uncertainty) -> list[int]:
    """Number the minima by rising chi^2, and return the one in which each start ended."""
    count = len(ends[0].x)
    apart = np.where(found.free[:count], np.inf, 3 * found.deviations[:count])
    leaders, numbers = list[Minimum](), [0] * len(ends)
    for k in sorted(range(len(ends)), key=lambda k: ends[k].chi2):
        same = [
            np.all(
                np.abs(ends[k].x - other.x)
                <= apart * max(1, other.variance / min(e.variance for e in ends)) ** 0.5
            )
            and ends[k].chi2 - other.chi2 < 9 * other.variance
            for other in leaders
        ]
        numbers[k] = same.index(True) if any(same) else len(leaders)
        leaders += [ends[k]] * (not any(same))
    return numbers


def on_starts(
    parameters: Sequence[Parameter], ends: Sequence[Minimum], numbers: list[int]
) -> Iterator[str]:
    if len(ends) == 1:
        return
    if not max(numbers):
        yield f"All {len(ends)} starts ended in the same minimum."
        return
    best, other = (
        min((e for e, n in zip(ends, numbers, strict=True) if n == k), key=lambda e: e.chi2)
        for k in (0, 1)
    )
    gap = (other.chi2 - best.chi2) / best.variance
    values = ", ".join(f"{p.key} = {v:.5g}" for p, v in zip(parameters, other.x, strict=True))
    yield (
        f"The {len(ends)} starts ended in {max(numbers) + 1} different minima, {numbers.count(0)} "
        f"of them in the lowest. The next is higher by {gap:.3g} in chi2, at {values}."
        + " The data cannot tell the two apart, and the uncertainties cover only the first."
        * bool(gap < 9)
    )
