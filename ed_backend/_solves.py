"""What both representations need to know of a solve: its sector, and its errors."""

import numpy as np

from ed_backend.engines._groups import eigenvalue_after
from mpsrixs.krylov._hermitian import LowRankSolution
from mpsrixs.krylov._space import Array
from mpsrixs.model._symmetry import Character, snapped
from mpsrixs.spectra._scattering import Excitation, Pole
from mpsrixs.spectra._shortfalls import Cause, Shortfall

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


def unseen_error(intensity: Array, size: float, rtol: float, frequencies: Array) -> Array:
    """Return an error that the low-accuracy twin can miss, as when it has the same rank.

    A final state is wrong by rtol of its whole size. That dominates a map which shows little of
    the state, because the paths cancel or omega holds only weak lines. In an ordinary map, most of
    the error lies at other energies.
    """
    visible = float(np.pi * frequencies.imag.min() * np.abs(intensity).max()) ** 0.5
    contrast = size / visible if visible else 0.0
    factor = max(1, contrast * min(1, contrast / _USUAL_CONTRAST**2))
    return np.asarray(rtol * factor * np.abs(intensity))
