"""The whole maps of an infinite lattice: the evolved part, the Bragg peaks, and the bounds."""

from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.mps._budget import GRAM_RESOLUTION, map_bound
from mpsrixs.mps.uniform._search import GroundCheck
from mpsrixs.mps.window._spectral_function import Evolution, Found
from mpsrixs.mps.window._vectors import stacked
from mpsrixs.spectra._formula import Split, final_spectra
from mpsrixs.spectra._spectra import PartialSpectrum, reference_peaks

_USUAL_HEIGHT = 0.03  # of the weakest peak that counts, over a single line of a cell's whole weight


@dataclass
class _FinalState:
    """The formula's `FinalState` for one map, whose spectrum has been computed with others."""

    sums: list[Split]
    rest: PartialSpectrum | None
    resolution = GRAM_RESOLUTION
    residual = 0.0  # the bounds of `rest` cover the errors of the solves

    def spectral_function(
        self, floors: list[float], elastic_lines: RealArray
    ) -> list[PartialSpectrum] | None:
        return [self.rest] if self.rest else None


def whole_spectra(
    evolution: Evolution, true_means: Array, check: GroundCheck
) -> tuple[list[PartialSpectrum], float]:
    """Return the maps [final state, q] with their error bounds, and their contrast.

    The contrast is at most 1, and smaller if a map is weak beside its final state; the next
    refinement tightens its tolerances by it. `true_means` is the part of <G|F> that makes the
    elastic line. The rest of it is false order, which stands for excitations too slow for this
    bond, and so always stays in the map.
    """
    grids, expanded, waves = evolution.grids, evolution.expanded, evolution.waves
    line, eta = grids.line.at(np.zeros(1))[0], grids.frequencies.imag.min()
    true, false = waves.elastic(true_means), waves.elastic(stacked(expanded, "means") - true_means)
    lines = (false + grids.elastic * true)[..., None] * line
    found = Found(0 * lines, 0 * lines, 0 * true, 0.0)
    if evolution.weights.any():
        found = evolution.spectra(lines)
    # The slow excitations lie within v / xi in energy and 1 / xi in q. Sum rules keep their weight
    # and their mean, so a line that is wider than that feels their absence only at second order.
    coherence = (found.velocity / eta) ** 2 + waves.waves[0].place_step ** -2
    misplaced = coherence / (coherence + check.correlation_length**2)
    sizes, errors = (
        np.linalg.norm(stacked(expanded, name), axis=1).max(axis=0)
        for name in ("uncancelled", "errors")
    )
    spectra, height = list[PartialSpectrum](), _USUAL_HEIGHT
    for s, weight in enumerate(evolution.weights):
        peaks = reference_peaks(found.intensity[:, s] + lines[:, s], grids.by_spectrum)
        if weight.any():
            height = min(height, np.pi * eta * peaks.min() / weight.max())
        for q, peak in enumerate(peaks):
            bounds = {
                "ground state": map_bound(check.error * sizes[s], peak, eta),
                "intermediate state": map_bound(errors[s], peak, eta),
                "truncation in time": evolution.lost * peak,
                "ends of the window": evolution.runs.at_edge * peak,
                "order that a finite bond invents": false[q, s] * line.max() * misplaced,
            }
            intensity = found.intensity[q, s] + np.outer(false[q, s], line)
            total = found.total_weight[q, s] + false[q, s]
            steps = 0 if spectra else evolution.steps
            rest = PartialSpectrum(intensity, found.error[q, s], steps, bounds, total)
            split = Split(np.sqrt(true[None, q, s]), float(sizes[s]))
            final = _FinalState([split], rest if weight.any() else None)
            spectra += final_spectra(final, grids.line, grids.elastic)
    return spectra, (height / _USUAL_HEIGHT) ** 0.5
