"""The parameters that enter linearly. They are solved for exactly, at each value of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from mpsrixs.fitting._forward import Shapes
from mpsrixs.fitting._numbers import label
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.krylov._space import Array, RealArray

_BACKGROUND = -2  # the last two terms are the background and its slope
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
    held: Array  # the areas that are 0 because they would else be negative
    terms: RealArray  # each with its factor, [term, point]

    def change(self, shapes: Array) -> Array:
        """Return how the model moves with the shapes [term, point], or with columns of them."""
        return np.asarray(np.einsum("tp,tp...->p...", self.factors[:_BACKGROUND], shapes))

    def absorbed(self, columns: Array) -> Array:
        """Return the change of c that best imitates some weighted changes."""
        return np.asarray(self.inverse @ (self.design.T @ columns))

    def beyond(self, columns: Array) -> Array:
        return np.asarray(columns - self.design @ self.absorbed(columns))


def _inverse(design: Any) -> RealArray:
    gram = (design.T @ design).toarray()
    lengths = np.sqrt(np.diag(gram))
    lengths = np.outer(*[np.where(lengths > 0, lengths, 1)] * 2)
    return np.asarray(np.linalg.inv(gram / lengths + _RIDGE * np.eye(len(gram))) / lengths)


def _least_squares(design: Any, data: RealArray) -> tuple[RealArray, RealArray]:
    inverse = _inverse(design)
    values = inverse @ (design.T @ data)
    return values + inverse @ (design.T @ (data - design @ values)), inverse


def _at_zero(values: RealArray, covariance: RealArray) -> Array:
    """Tell which of some best values become 0, if none may be negative."""
    deviations = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    whitening = axes.T / np.sqrt(np.maximum(variances, _RIDGE))[:, None]
    return np.asarray(nnls(whitening, whitening @ (values / deviations), maxiter=10**5)[0] == 0)


class Linear:
    def __init__(self, spectra: Sequence[Spectrum], options: Options, elastic: bool) -> None:
        """If the simulation has an `elastic` line, a negative elastic peak may cancel it."""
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
        # Each term's name, its sharing, and where it occurs: True for an XAS, False for a loss.
        terms: list[tuple[str, Any, tuple[bool, ...]]] = [
            ("scale", options.scale, (False, True)),
            ("elastic_peak", options.elastic_peak, (False,)),
            *(
                (f"{name}.{'height' if own.shape == 'step' else 'area'}", own.area, (own.in_xas,))
                for name, own in options.components.items()
            ),
            ("background", options.background, (False, True)),
            ("slope", options.slope, (False, True)),
        ]
        labels: dict[str, int] = {}
        columns = np.full((len(terms), len(spectra)), -1)
        fixed = np.zeros((len(terms), len(spectra)))
        for t, (term, sharing, kinds) in enumerate(terms):
            for s in (s for s in spectra if s.curve.absorption in kinds):
                prefix = "xas_" if s.curve.absorption and both and len(kinds) == 2 else ""
                if name := label(prefix + term, sharing, s):
                    columns[t, s.number] = labels.setdefault(name, len(labels))
                else:
                    fixed[t, s.number] = (
                        float(term == "scale") if isinstance(sharing, str) else sharing
                    )
        self.labels = [*labels]
        self.used_by = (columns == np.arange(len(labels))[:, None, None]).any(axis=1)
        self._areas = np.isin(np.arange(len(labels)), columns[1 + elastic : _BACKGROUND])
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
            maps.setdefault(repr([s.curve.file, s.channels, s.q, s.changes, s.angles]), []).append(
                k
            )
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

    def _design(self, shapes: Shapes, weights: Any, free: Array) -> tuple[RealArray, Any]:
        terms = np.vstack([shapes.terms, np.ones(len(self.used)), self._lever])
        places, size = (
            (np.nonzero(free)[1], self._columns[free]),
            (len(self.used), len(self.labels)),
        )
        return terms, weights @ scipy.sparse.csr_array((terms[free], places), size)

    def solve(self, shapes: Shapes, weights: Any, on_the_floor: bool = False) -> Solution:
        """`on_the_floor` holds a background at the data's lowest values.

        Else a line far from its place would be fitted upside down, and move further away.
        """
        free = self._columns >= 0
        fixed = np.where(free, 0, self._fixed)
        if on_the_floor:
            fixed[_BACKGROUND] = np.where(free[_BACKGROUND], self._floor, fixed[_BACKGROUND])
            free[_BACKGROUND:] = False
        terms, design = self._design(shapes, weights, free)
        rest = weights @ (self.measured - np.sum(fixed * terms, axis=0))
        (values, inverse), held = _least_squares(design, rest), np.zeros(len(self.labels), bool)
        if np.any(values[areas := self._areas] < 0):
            held[areas] = _at_zero(values[areas], inverse[np.ix_(areas, areas)])
            design = design @ scipy.sparse.diags_array(1.0 - held)
            values, inverse = _least_squares(design, rest)
        factors = fixed + np.append(values, 0)[self._columns] * free
        model = np.sum(terms := factors * terms, axis=0)
        residuals, signal = weights @ (model - self.measured), np.linalg.norm(weights @ terms[0])
        return Solution(
            values, factors, model, residuals, design, inverse, float(signal), held, terms
        )

    def released(self, solution: Solution, shapes: Shapes, weights: Any) -> Solution:
        """Let the areas that are held at 0 move too, as they must for the uncertainties."""
        design = self._design(shapes, weights, self._columns >= 0)[1]
        return replace(solution, design=design, inverse=_inverse(design))
