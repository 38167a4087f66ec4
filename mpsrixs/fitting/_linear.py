"""The parameters that enter linearly. They are solved for exactly, at each value of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mpsrixs.fitting._forward import Shapes, label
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
        columns, fixed = (
            np.full((len(_TERMS), len(spectra)), -1),
            np.zeros((len(_TERMS), len(spectra))),
        )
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
        self._columns, self._fixed = (
            np.repeat(columns, sizes, axis=1),
            np.repeat(fixed, sizes, axis=1),
        )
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
        files = np.array([s.curve.file for s in self.spectra])[spectrum]
        sigma = np.sqrt(
            np.bincount(files, self.sigma[points] ** 2) / np.maximum(np.bincount(files), 1)
        )[files]
        lows, highs = self.energy[self.starts[:-1]], self.energy[self.starts[1:] - 1]
        place = (
            (self.energy[points] - lows[spectrum])
            / np.where(highs > lows, highs - lows, 1)[spectrum]
        ) / blur
        bins = np.rint(place)[:, None] + np.arange(-3, 4)
        count = int(1 / blur) + 9
        kernel = np.exp(-((bins - place[:, None]) ** 2) / 2) / sigma[:, None]
        kernel /= np.sqrt(2 * np.pi * np.maximum(blur * np.diff(self.starts), 1))[spectrum, None]
        rows = (bins + 3 + count * spectrum[:, None]).astype(int)
        return scipy.sparse.csr_array(
            (kernel.ravel(), (rows.ravel(), np.repeat(points, 7))),
            (count * len(self.spectra), size),
        )

    def solve(self, shapes: Shapes, weights: Any) -> Solution:
        terms = np.array([shapes.simulated, shapes.elastic, np.ones(len(self.used)), self._lever])
        free = self._columns >= 0
        places = np.nonzero(free)[1], self._columns[free]
        design = weights @ scipy.sparse.csr_array(
            (terms[free], places), (len(self.used), len(self.labels))
        )
        gram = (design.T @ design).toarray()
        lengths = np.sqrt(np.diag(gram))
        lengths = np.outer(*[np.where(lengths > 0, lengths, 1)] * 2)
        inverse = np.linalg.inv(gram / lengths + _RIDGE * np.eye(len(gram))) / lengths
        fixed = np.where(free, 0, self._fixed)
        rest = weights @ (self.measured - np.sum(fixed * terms, axis=0))
        values = inverse @ (design.T @ rest)
        values += inverse @ (design.T @ (rest - design @ values))
        factors = fixed + np.append(values, 0)[self._columns]
        model = np.sum(factors * terms, axis=0)
        return Solution(values, factors, model, weights @ (model - self.measured), design, inverse)
