"""What both representations need to know of a solve: its sector, and its errors."""

import numpy as np

from ed_backend.engines._groups import eigenvalue_after
from mpsrixs.krylov._hermitian import LowRankSolution
from mpsrixs.krylov._space import Array
from mpsrixs.model._symmetry import Character, snapped
from mpsrixs.spectra._scattering import Excitation, Grids, Pole
from mpsrixs.spectra._shortfalls import Cause, Shortfall
from mpsrixs.spectra._spectra import WEAKEST, reference_peaks

ABSENT = 1e-7  # of a sum's weights: a smaller projection on a sector is zero
_USUAL_CONTRAST = 50  # the norm of an ordinary final state, over the part that its map shows


def intermediate_character(excitation: Excitation, eigenvalues: Character) -> Character:
    """Return the symmetries that survive the absorption: for a core hole, those of its site."""
    potential = excitation.potential
    if len(eigenvalues) == 1:  # the identity needs no test, which is slow on an ion's many terms
        return dict.fromkeys(eigenvalues, 1 + 0j)
    return {
        g: snapped(value, 4 * len(eigenvalues))
        for g in eigenvalues
        if (value := eigenvalue_after(excitation.absorb, g, eigenvalues)) is not None
        and (isinstance(potential, Pole) or g.keeps(potential))
    }


def solve_shortfalls(x: LowRankSolution[Array], tolerance: float) -> list[Shortfall]:
    residual = float(x.residuals.max())
    return [Shortfall(Cause.SOLVE_RESIDUAL, residual, tolerance, 0, x.failure)] if x.failure else []


def absorption_bound(absorption: Array, residuals: Array, gamma: Array) -> Array:
    """Bound the error of <b|x> by |x| |r|, with Im <b|x> = Gamma |x|^2. It holds for any method."""
    return np.asarray(residuals * (np.sqrt(np.abs(absorption.imag) / gamma) + residuals / gamma))


def weakest_amplitude(grids: Grids) -> float:
    """Return the norm of the weakest final state that must be accurate, over the largest.

    The tolerances of states tighten by this factor, and those of intensities by its square.
    """
    return float(WEAKEST**0.5) if grids.by_spectrum else 1.0


def unseen_error(
    intensity: Array, size: float, rtol: float, frequencies: Array, by_spectrum: bool
) -> Array:
    """Return an error that the low-accuracy twin can miss, as when it has the same rank.

    A final state is wrong by rtol of its whole size. That dominates a map which shows little of
    the state, because the paths cancel or omega holds only weak lines. In an ordinary map, most of
    the error lies at other energies. A weak spectrum has the same error in its state as a
    strong one.
    """
    if not intensity.any():
        return np.zeros_like(intensity)
    peaks = reference_peaks(intensity, by_spectrum)[:, None]
    visible = np.sqrt(np.pi * frequencies.imag.min()) * np.sqrt(peaks)
    contrast = np.divide(size, visible, out=0 * visible, where=visible > 0)
    factor = contrast * np.minimum(1, contrast / _USUAL_CONTRAST**2)
    factor = np.maximum(factor, np.sqrt(peaks.max() / np.where(peaks > 0, peaks, np.inf)))
    return np.asarray(rtol * factor * np.abs(intensity))
