"""Singular values, by a slower LAPACK driver where the usual one does not converge."""

import numpy as np

from mpsrixs.krylov._space import Array


def svd(matrix: Array, full: bool = False) -> tuple[Array, Array, Array]:
    try:
        return np.linalg.svd(matrix, full)
    except np.linalg.LinAlgError:
        import scipy.linalg

        left, values, right = scipy.linalg.svd(matrix, full, lapack_driver="gesvd")
        return left, values, right


def singular_values(matrices: Array) -> Array:
    """Of one matrix, or of each in a stack."""
    try:
        return np.linalg.svd(matrices, compute_uv=False)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return svd(matrices)[1]
        return np.array([singular_values(matrix) for matrix in matrices])


def least_squares(matrix: Array, targets: Array) -> Array:
    try:
        return np.linalg.lstsq(matrix, targets)[0]
    except np.linalg.LinAlgError:
        import scipy.linalg

        return np.asarray(scipy.linalg.lstsq(matrix, targets, lapack_driver="gelsy")[0])
