"""From a momentum in reciprocal lattice units to the model's q / pi."""

from collections.abc import Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._request import Crystal
from mpsrixs.krylov._space import RealArray


def _cell(crystal: Crystal) -> RealArray:
    """Return the vectors a, b and c as rows, from their metric."""
    alpha, beta, gamma = np.cos(np.radians(crystal.angles))
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if not np.linalg.det(cosines) > 1e-9:
        raise InputError(
            f"crystal.angles = {list(crystal.angles)} span no cell. They are in degrees."
        )
    return np.asarray(np.array(crystal.lattice_constants)[:, None] * np.linalg.cholesky(cosines))


def q_over_pi(
    crystal: Crystal, hkl: Sequence[float], unit: float | None, square: bool = False
) -> list[float]:
    """Return the components along the model's x, y and z.

    The model's `unit` of length is in angstroms, and by default the length of its x axis.
    A `square` cell stands for the crystal's two axes, whatever their lengths and their angle.
    """
    cell = _cell(crystal)
    given = np.array(crystal.axes or np.eye(3)[:2]) @ cell
    if np.linalg.matrix_rank(given) < len(given):
        raise InputError(f"crystal.axes = {crystal.axes} must be independent directions.")
    frame, triangle = np.linalg.qr(given.T)
    axes = list((frame * np.sign(np.diag(triangle))).T)
    axes += [np.cross(*axes)] if len(axes) == 2 else []
    reduced = np.subtract(hkl, crystal.zone_centre)
    transfer = 2 * np.linalg.solve(cell, reduced) * (unit or np.linalg.norm(given[0]))
    if square:
        axes[: len(given)] = given / np.linalg.norm(given[0])
    return [round(float(axis @ transfer), 12) + 0 for axis in axes]
