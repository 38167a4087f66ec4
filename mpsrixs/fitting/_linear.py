"""The parameters that enter linearly. They are solved for exactly, at each value of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mpsrixs.fitting._calibration import label
from mpsrixs.fitting._forward import Shapes
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.krylov._space import Array, RealArray

_TERMS = ("scale", "elastic_peak", "background", "slope")
_RIDGE = 1e-13  # keeps terms that the data cannot tell apart finite


@dataclass(frozen=True)
class Solution:
    """With the data d, the design A and the weights W, the residuals are W (A c - d)."""

    values: RealArray  # c
    factors: RealArray  # of each term at each point, [term, point]
    model: RealArray
    residuals: RealArray
    design: Any  # W A
    inverse: RealArray  # of its Gram matrix
    signal: float  # the norm of W times the scaled simulation

    def change(self, simulated: Array, elastic: Array) -> Array:
        """Return how the model moves with the shapes, which may be columns."""
        return np.asarray((self.factors[0] * simulated.T + self.factors[1] * elastic.T).T)

    def absorbed(self, columns: Array) -> Array:
        """Return the change of c that best imitates some weighted changes."""
        return np.asarray(self.inverse @ (self.design.T @ columns))

    def beyond(self, columns: Array) -> Array:
        return np.asarray(columns - self.design @ self.absorbed(columns))


class Linear:
    def __init__(self, spectra: Sequence[Spectrum], options: Options) -> None:
        self.spectra, sizes = spectra, [len(s.sigma) for s in spectra]
        self.measured, self.energy = (
            np.concatenate([getattr(s.curve, name) for s in spectra])
            for name in ("intensity", "energy")
        )
        self.used, self.sigma = (
            np.concatenate([getattr(s, name) for s in spectra]) for name in ("used", "sigma")
        )
        self.starts = np.cumsum([0, *sizes])
        both = len({s.curve.absorption for s in spectra}) > 1
        labels: dict[str, int] = {}
        columns = np.full((len(_TERMS), len(spectra)), -1)
        fixed = np.zeros((len(_TERMS), len(spectra)))
        for t, term in enumerate(_TERMS):
            sharing = getattr(options, term)
            for k, spectrum in enumerate(spectra):
                absorption = spectrum.curve.absorption
                name = label("xas_" * (absorption and both) + term, sharing, k, spectrum)
                if not name:
                    fixed[t, k] = float(term == "scale") if isinstance(sharing, str) else sharing
                elif not (absorption and term == "elastic_peak"):
                    columns[t, k] = labels.setdefault(name, len(labels))
        self.labels = [*labels]
        self._columns = np.repeat(columns, sizes, axis=1)
        self._fixed = np.repeat(fixed, sizes, axis=1)
        self._floor = np.repeat([np.quantile(s.curve.intensity, 0.1) for s in spectra], sizes)
        # A slope turns about zero loss, or about the middle of an absorption.
        middles = [
            np.mean([t.curve.energy.mean() for t in spectra if t.curve.absorption] or [0])
            * s.curve.absorption
            for s in spectra
        ]
        self._lever = self.energy - np.repeat(middles, sizes)

    def weights(self, blur: float = 0.0) -> Any:
        """Return W. With a blur, a share of each spectrum's range, it compares smoothed spectra.

        Narrow lines that do not overlap then still draw each other. Each file's points count
        alike there, since the small errors of a dark stretch would hold a line back.
        """
        points, size = np.flatnonzero(self.used), len(self.used)
        if not blur:
            return scipy.sparse.csr_array(
                (1 / self.sigma[points], (np.arange(len(points)), points)), (len(points), size)
            )
        spectrum = np.searchsorted(self.starts, points, "right") - 1
        files = np.array([s.curve.file for s in self.spectra])
        squares = np.bincount(files[spectrum], self.sigma[points] ** 2)
        sigma = np.sqrt(squares / np.maximum(np.bincount(files[spectrum]), 1))[files[spectrum]]
        same = files[:, None] == files
        lows = np.where(same, self.energy[self.starts[:-1]], np.inf).min(axis=1)
        highs = np.where(same, self.energy[self.starts[1:] - 1], -np.inf).max(axis=1)
        widths = blur * np.where(highs > lows, highs - lows, 1)
        place = (self.energy[points] - lows[spectrum]) / widths[spectrum]
        bins, count = np.rint(place)[:, None] + np.arange(-3, 4), int(1 / blur) + 9
        kernel = np.exp(-((bins - place[:, None]) ** 2) / 2) / sigma[:, None]
        kernel /= np.sqrt(2 * np.pi * np.maximum(blur * np.diff(self.starts), 1))[spectrum, None]
        rows = (bins + 3 + count * spectrum[:, None]).astype(int)
        entries = kernel.ravel(), (rows.ravel(), np.repeat(points, 7))
        along = scipy.sparse.csr_array(entries, (count * len(files), size))
        return scipy.sparse.kron(self._across(blur), scipy.sparse.eye_array(count), "csr") @ along

    def _across(self, blur: float) -> RealArray:
        """Return the sums of spectra that smooth a map along its incident energy."""
        maps: dict[str, list[int]] = {}
        for k, s in enumerate(self.spectra):
            maps.setdefault(repr([s.curve.file, s.channels, s.q, s.changes]), []).append(k)
        sums = []
        for members in maps.values():
            energies = np.array([self.spectra[k].omega_in or 0.0 for k in members])
            place = (energies - energies.min()) / (blur * np.ptp(energies) or 1)
            centres = np.unique(np.rint(place))
            sums.append(rows := np.zeros((len(centres), len(self.spectra))))
            kernel = np.exp(-((centres[:, None] - place) ** 2) / 2)
            kernel *= kernel > 0.01
            rows[:, members] = kernel / np.sqrt(kernel.sum(axis=0) * kernel.sum(axis=1)[:, None])
        return np.vstack(sums)

    def solve(self, shapes: Shapes, weights: Any, on_the_floor: bool = False) -> Solution:
        """`on_the_floor` holds a background at the data's lowest values.

        Else a line far from its place would be fitted upside down, and move further away.
        """
        terms = np.array([shapes.simulated, shapes.elastic, np.ones(len(self.used)), self._lever])
        free = self._columns >= 0
        fixed = np.where(free, 0, self._fixed)
        if on_the_floor:
            fixed[2], free[2:] = np.where(free[2], self._floor, fixed[2]), False
        places = np.nonzero(free)[1], self._columns[free]
        design = weights @ scipy.sparse.csr_array(
            (terms[free], places), (len(self.used), len(self.labels))
        )
        gram = (design.T @ design).toarray()
        lengths = np.sqrt(np.diag(gram))
        lengths = np.outer(*[np.where(lengths > 0, lengths, 1)] * 2)
        inverse = np.linalg.inv(gram / lengths + _RIDGE * np.eye(len(gram))) / lengths
        rest = weights @ (self.measured - np.sum(fixed * terms, axis=0))
        values = inverse @ (design.T @ rest)
        values += inverse @ (design.T @ (rest - design @ values))
        factors = fixed + np.append(values, 0)[self._columns] * free
        model = np.sum(factors * terms, axis=0)
        residuals, signal = weights @ (model - self.measured), weights @ (factors[0] * terms[0])
        return Solution(
            values, factors, model, residuals, design, inverse, float(np.linalg.norm(signal))
        )
