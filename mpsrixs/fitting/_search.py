"""Find a minimum of chi^2 from one start: first for smoothed spectra, then for the real ones."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from mpsrixs._errors import InputError
from mpsrixs.fitting._derivatives import LEAST_NOISE, Differences
from mpsrixs.fitting._forward import Shapes
from mpsrixs.fitting._linear import Linear, Solution
from mpsrixs.job._widths import narrowest
from mpsrixs.krylov._space import RealArray

_BLURS = 1 / 3, 1 / 8, 1 / 20, 1 / 50  # shares of a spectrum's range
_WIDE = 1 / 10
_GLANCE, CLOSE, _STRIDE = 1 / 8, 0.3, 0.22  # a blur, a share of the data, and one of each range
_UNIT = 0.1  # of each range: about the first step
_SETTLED = 0.003  # in chi^2, and so a twentieth of an uncertainty
_ROUGHLY = 0.04  # of the signal: a smoothed stage ends when it would change by less
_PULL = 0.01  # of the signal for each unit, which keeps there what smoothed spectra do not fix
_WORST_COARSE = 0.1  # of the signal; an error estimate can be far larger, at a single peak
_MOST_STEPS = 12, 60  # in a smoothed stage, and in the last
_log = logging.getLogger("mpsrixs")


class _Done(Exception):
    pass


@dataclass(frozen=True)
class Minimum:
    x: RealArray
    shapes: Shapes
    solution: Solution
    variance: float  # by which the errors are scaled
    left: float  # the fall in chi^2 that the derivatives still promise, over the variance

    @property
    def chi2(self) -> float:
        return float(self.solution.residuals @ self.solution.residuals)

    @property
    def serial_correlation(self) -> float:
        """Return that of neighbouring residuals, or 0 if it is no more than chance or rounding."""
        r = self.solution.residuals
        if self.chi2 <= 1e-8 * self.solution.signal**2:
            return 0.0
        alike = float(r[1:] @ r[:-1]) / self.chi2
        return alike * (alike > 0.2 + 3 / len(r) ** 0.5)


class Search:
    def __init__(
        self,
        differences: Differences,
        linear: Linear,
        known_errors: bool,
        report: Callable[[str], None],
    ) -> None:
        self.differences, self.linear = differences, linear
        self.known_errors, self._report = known_errors, report
        self.weights = linear.weights()
        self.freedom = int(linear.used.sum()) - len(differences.low) - len(linear.labels)

    def variance(self, chi2: float) -> float:
        """Stated errors are trusted, unless the residuals are larger."""
        reduced = chi2 / self.freedom
        return max(reduced, 1.0 if self.known_errors else 1e-24)

    def chi2(self, x: RealArray, coarse: bool) -> float:
        residuals = self.linear.solve(self.differences.shapes(x, coarse), self.weights).residuals
        return float(residuals @ residuals)

    def coarse_error(self, x: RealArray) -> float:
        """Return the chi^2 that the error of a coarse run could cause by itself."""
        shapes = self.differences.shapes(x, True)
        signal = self.linear.solve(shapes, self.weights).signal
        return float(min(shapes.noise, _WORST_COARSE) * signal) ** 2

    def _inside(self, x: RealArray, margin: float) -> RealArray:
        """A bound itself may be no valid value, as a width of 0 is not."""
        low, high = self.differences.low, self.differences.high
        return np.clip(x, low + margin * (high - low), high - margin * (high - low))

    def _descend(
        self, start: RealArray, blur: float, coarse: bool, stage: str
    ) -> tuple[RealArray, float]:
        """Return where SciPy's trust-region method ends, and the fall that is left."""
        differences, weights = self.differences, self.linear.weights(blur)
        # From nearer a bound, SciPy's first step would be as short as its own margin.
        start = self._inside(start, 1e-9)
        unit, size = _UNIT * differences.range, len(start)
        bounds = (differences.low - start) / unit, (differences.high - start) / unit
        signal = float(np.linalg.norm(weights @ self.linear.measured))
        pull = _PULL * signal * np.eye(size)[: size * bool(blur)]
        best, left, falls = np.zeros(size), 0.0, list[float]()
        slopes, enough, lowest = np.zeros((0, size)), 0.0, np.inf

        def place(u: RealArray) -> RealArray:
            return self._inside(start + unit * u, 1e-10)

        def residuals(u: RealArray) -> RealArray:
            # Steps this short would only follow the simulation's error.
            if len(slopes) and np.sum((slopes @ (u - best)) ** 2) < enough / 30:
                raise _Done
            try:
                shapes = differences.shapes(place(u), coarse)
            except InputError as refusal:
                if not len(slopes):
                    raise
                _log.info("A step was refused: %s", refusal)
                return np.full(len(slopes), np.inf)
            return np.append(self.linear.solve(shapes, weights, blur > _WIDE).residuals, pull @ u)

        def jacobian(u: RealArray) -> RealArray:
            nonlocal best, left, slopes, enough, lowest
            x = place(u)
            shapes = differences.shapes(x, coarse)
            solution = self.linear.solve(shapes, weights, blur > _WIDE)
            found = differences.one_sided(x, coarse, shapes)
            slopes = np.vstack(
                [solution.beyond(weights @ solution.change(found.shapes)) * unit, pull]
            )
            r, best = np.append(solution.residuals, pull @ u), u.copy()
            chi2 = float(r @ r)
            simulated = solution.signal
            variance = self.variance(chi2) if not blur else 0.0
            noise = (0.3 * max(shapes.noise, LEAST_NOISE) * simulated) ** 2
            enough = (_ROUGHLY * simulated) ** 2 if blur else max(_SETTLED * variance, noise)
            enough = max(enough, 0.1 * chi2 * (coarse and not blur))
            # What the data do not fix is held, or it would promise a fall that no step can bring.
            triangle: Any = np.linalg.qr(
                np.block([[slopes, r[:, None]], [variance**0.5 * np.eye(size, size + 1)]]), mode="r"
            )
            step = lsq_linear(
                triangle[:size, :size],
                -triangle[:size, size],
                (bounds[0] - u, bounds[1] - u),
                method="bvls",
            ).x
            fall = chi2 - np.sum((slopes @ step + r) ** 2)
            left = 0.0 if fall < 30 * noise else fall / (variance or 1)
            falls.append(lowest - chi2)
            lowest = chi2
            self._tell(stage, x, self.linear.solve(shapes, self.weights))
            if (
                fall <= enough
                or max(falls[-2:]) < 3 * enough * (not blur)
                or len(falls) > _MOST_STEPS[not blur]
            ):
                raise _Done
            return slopes

        with suppress(_Done):
            least_squares(
                residuals,
                best,
                jacobian,
                bounds,
                x_scale=1.0,
                ftol=None,
                xtol=1e-12,
                gtol=None,
                max_nfev=300,
            )
        return place(best), left

    def _tell(self, stage: str, x: RealArray, solution: Solution) -> None:
        parameters = self.differences.forward.parameters
        values = ", ".join(f"{p.key} = {v:.6g}" for p, v in [*zip(parameters, x, strict=True)][:6])
        self._report(
            f"{stage}: chi2_reduced = {np.sum(solution.residuals**2) / self.freedom:.5g} at "
            f"{values}"
        )

    def _blurs(self) -> list[float]:
        """Leave out those that are no wider than the lines."""
        light, widths = self.differences.forward.job.spectrum, []
        for spectrum in self.linear.spectra:
            curve, span = spectrum.curve, np.ptp(spectrum.curve.energy) or 1.0
            width = (light.gamma if curve.absorption else narrowest(light)) or 0.0
            widths.append(max(width / span, 1 / len(curve.energy)))
        return [blur for blur in _BLURS if blur > 1.2 * np.median(widths)]

    def misfits(self, points: Sequence[RealArray], blur: float = _GLANCE) -> RealArray:
        """Return what a rough look leaves unexplained at each, as a share of the data."""
        weights, found = self.linear.weights(blur), []
        for x in points:
            (shapes,) = self.differences.forward([x], True, x, glance=blur > _WIDE)
            found.append(
                np.inf
                if isinstance(shapes, InputError)
                else np.linalg.norm(self.linear.solve(shapes, weights, blur > _WIDE).residuals)
            )
        return np.array(found) / (np.linalg.norm(weights @ self.linear.measured) or 1)

    def _looked_around(self, start: RealArray) -> RealArray:
        """Try a long stride each way in each number. No slope points to a line outside the data."""
        (own,) = self.misfits([start])
        if own < CLOSE:
            return start
        varied = [p.in_job for p in self.differences.forward.parameters]
        strides = np.diag(_STRIDE * self.differences.range)[varied]
        points = [
            self._inside(start + sign * stride, 0.02) for stride in strides for sign in (1, -1)
        ]
        misfits = [own, *self.misfits(points)]
        return [start, *points][int(np.argmin(misfits))]

    def approach(self, start: RealArray, name: str) -> RealArray:
        """Return where the smoothed stages lead."""
        x = start = self._inside(start, 1e-7)
        if not len(x):
            return x
        before = self.chi2(start, True)
        x = self._looked_around(start)
        for blur in self._blurs():
            x, _ = self._descend(x, blur, True, f"{name}smoothed")
        # Smoothing can mislead where the model lacks something, so a better start stands.
        return x if self.chi2(x, True) < before else start

    def settle(self, x: RealArray, name: str) -> Minimum:
        differences, left = self.differences, 0.0
        if len(x):
            if differences.forward.jobs.has_coarse:
                x, _ = self._descend(x, 0.0, True, f"{name}rough")
            for _ in range(2):  # a trust region that has shrunk on the way starts afresh
                x, left = self._descend(x, 0.0, False, f"{name}final")
                if left < 1:
                    break
        shapes = differences.shapes(x, False)
        solution = self.linear.solve(shapes, self.weights)
        return Minimum(x, shapes, solution, self.variance(np.sum(solution.residuals**2)), left)
