"""Eigenvectors of a small Hermitian matrix: Householder tridiagonalization, then implicit QL.

See Golub and Van Loan, Matrix Computations, chapter 8. LAPACK takes up to three times as long on
the blocks of a density matrix, which have some tens of rows.
"""

import math

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._simd import add_block, multiply_blocks
from mpsrixs.runtime._jit import inner

_LAPACK_ABOVE = 56  # rows
_MOST_SHIFTS = 60  # QL iterations for one eigenvalue; two or three are usual


@inner
def _reflect(matrix: Array, n: int, first: int, left: Array, right: Array) -> None:
    """Add the outer product of two vectors to the rows and columns from `first` on.

    `matrix` is a flat n x n array. This rank-one update is a step of a Householder reflection.
    """
    for i in range(first, n):
        add_block(left[i], right, matrix, (first, 0), (i * n + first, 0), (1, n - first))


@inner
def _tridiagonal(a: Array, n: int) -> tuple[Array, Array, Array]:
    """Reduce A to a real tridiagonal Q^+ A Q, in place. Return its two diagonals, and Q^T."""
    diagonal, off_diagonal = np.zeros(n), np.zeros(n)
    u, v, w = np.zeros(n, a.dtype), np.zeros(n, a.dtype), np.zeros(n, a.dtype)
    rows, phases = np.zeros(n * n, a.dtype), np.ones(n, a.dtype)
    for k in range(n - 1):
        row, first, weight = a[k * n : k * n + n], k + 1, 0.0
        if abs(row[first]) < 1e-18:  # too small to divide by, for the phase of the reflection
            row[first] = 0
        for j in range(first, n):
            weight += row[j].real ** 2 + row[j].imag ** 2
        diagonal[k], phases[first] = row[k].real, phases[k]
        if weight < 1e-30:  # negligible, since the trace is 1
            row.fill(0)
            continue
        off_diagonal[k], size = math.sqrt(weight), abs(row[first])
        phase = row[first] * (1 / size) if size else 1 + 0 * row[first]
        phases[first] *= -np.conj(phase)
        row[first] += phase * off_diagonal[k]
        # The reflection is 1 - u u^+, and the row keeps the conjugate of u.
        scale = 1 / math.sqrt(off_diagonal[k] * (off_diagonal[k] + size))
        for j in range(first, n):
            row[j] *= scale
            u[j] = np.conj(row[j])
        multiply_blocks(row, a, w, (first, first * n, 0), (1, n - first, n))
        mean = 0.0
        for j in range(first, n):
            mean += (w[j] * u[j]).real / 2
        for j in range(first, n):
            w[j] = mean * row[j] - w[j]
            v[j] = np.conj(w[j])
        _reflect(a, n, first, u, w)
        _reflect(a, n, first, v, row)
    diagonal[n - 1] = a[n * n - 1].real
    for k in range(n):
        rows[k * n + k] = phases[k]
    for k in range(n - 2, -1, -1):
        row, first = a[k * n : k * n + n], k + 1
        for j in range(first, n):
            u[j] = np.conj(row[j])
        for i in range(first, n):
            v[i] = 0
            for j in range(first, n):
                v[i] -= rows[i * n + j] * row[j]
        _reflect(rows, n, first, v, u)
    return diagonal, off_diagonal, rows


@inner
def _rotate_to_diagonal(diagonal: Array, off_diagonal: Array, rows: Array, epsilon: float) -> None:
    """Diagonalize a tridiagonal matrix in place by implicit QL, and rotate `rows` with it.

    Off-diagonal entries of at most `epsilon` count as zero.
    """
    n, width = rows.shape
    for low in range(n):
        for shifts in range(_MOST_SHIFTS + 1):
            high = low
            while high < n - 1 and abs(off_diagonal[high]) > epsilon:
                high += 1
            if high == low:
                break
            if shifts == _MOST_SHIFTS:
                raise ValueError("no convergence")
            g = (diagonal[low + 1] - diagonal[low]) / (2 * off_diagonal[low])
            g = g + math.copysign(math.sqrt(g * g + 1), g)
            g, s, c, p = diagonal[high] - diagonal[low] + off_diagonal[low] / g, 1.0, 1.0, 0.0
            for i in range(high - 1, low - 1, -1):
                f, b = s * off_diagonal[i], c * off_diagonal[i]
                r = math.sqrt(f * f + g * g)
                off_diagonal[i + 1] = r
                s, c = (f / r, g / r) if r else (0.0, 1.0)
                g = diagonal[i + 1] - p
                r = (diagonal[i] - g) * s + 2 * c * b
                p = s * r
                diagonal[i + 1], g = g + p, c * r - b
                upper, lower = rows[i], rows[i + 1]
                for j in range(width):
                    upper[j], lower[j] = c * upper[j] - s * lower[j], s * upper[j] + c * lower[j]
            diagonal[low], off_diagonal[low], off_diagonal[high] = diagonal[low] - p, g, 0.0


@inner
def eigenvectors(matrix: Array, n: int, resolution: float) -> tuple[Array, Array]:
    """Diagonalize a flat Hermitian n x n matrix of trace 1, which is overwritten.

    Return the ascending eigenvalues, accurate to `resolution`, and the eigenvectors as flat rows.
    """
    if n > _LAPACK_ABOVE:
        exact, columns = np.linalg.eigh(matrix.reshape(n, n))
        return exact.astype(np.float64), np.ascontiguousarray(columns.T).reshape(n * n)
    values, off_diagonal, basis = _tridiagonal(matrix, n)
    rotation, ascending = np.eye(n), np.empty(n)
    _rotate_to_diagonal(values, off_diagonal, rotation, resolution)
    for i in range(n):
        rank = 0
        for j in range(n):
            rank += values[j] < values[i] or (values[j] == values[i] and j < i)
        ascending[rank] = values[i]
        for j in range(n):
            matrix[rank * n + j] = rotation[i, j]
    vectors = np.empty(n * n, matrix.dtype)
    multiply_blocks(matrix, basis, vectors, (0, 0, 0), (n, n, n))
    return ascending, vectors
