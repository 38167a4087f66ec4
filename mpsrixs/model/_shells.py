"""The d and p shells of one ion: their matrices, and the angular parts of the Coulomb tensor.

An orbital |m> is a Condon-Shortley harmonic, and a spin-orbital has the place 2 (m + l) + spin.
"""

from functools import cache
from math import factorial, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]
SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
# Its columns are z2, zx, yz, x2-y2 and xy, in terms of m = -2 ... 2.
REAL_D = np.array(
    [
        [0, 0, 0, 1, 1j],
        [0, 1, 1j, 0, 0],
        [sqrt(2), 0, 0, 0, 0],
        [0, -1, 1j, 0, 0],
        [0, 0, 0, 1, -1j],
    ]
) / sqrt(2)
REAL_ORBITALS = {"d": [0, 1, 2, 3, 4], "t2g": [1, 2, 4]}


def chopped(array: Matrix) -> Matrix:
    """Drop what rounding has left of zeros, which would make H complex and its matrix denser."""
    limit = 1e-14 * np.abs(array).max(initial=0)
    real, imaginary = (np.where(np.abs(part) > limit, part, 0) for part in (array.real, array.imag))
    return real + 1j * imaginary


def with_spin(matrix: Matrix) -> Matrix:
    return np.kron(matrix, np.eye(2))


def angular_momentum(ell: int) -> Matrix:
    m = np.arange(-ell, ell + 1)
    raising = np.diag(np.sqrt(ell * (ell + 1) - m[:-1] * m[1:]), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def spin_orbit(ell: int) -> Matrix:
    """Return l.s."""
    return np.sum(list(map(np.kron, angular_momentum(ell), SPIN)), axis=0)


def tetragonal_field(ten_dq: float, ds: float = 0.0, dt: float = 0.0) -> Matrix:
    """Return the crystal field in the real d orbitals."""
    levels = np.array([[6, -2, -6], [-4, -1, 4], [-4, -1, 4], [6, 2, -1], [-4, 2, -1]])
    return np.diag(levels @ [ten_dq / 10, ds, dt])


def valence_basis(shell: str) -> Matrix:
    """Return a shell's spin-orbitals as columns. In them, cubic fields and l.s are both real."""
    if shell == "d":
        return np.eye(10)
    return with_spin(np.column_stack([np.eye(5)[1], np.eye(5)[3], REAL_D[:, 4].imag]))


def core_basis(core: str) -> Matrix:
    if core == "p":
        return np.eye(6)
    basis = np.zeros((6, 4))  # j = 3/2, with m_j from -3/2 up
    basis[[1, 0, 3, 2, 5, 4], [0, 1, 1, 2, 2, 3]] = np.sqrt(np.array([3, 1, 2, 2, 1, 3]) / 3)
    return basis


def _three_j(j: tuple[int, int, int], m: tuple[int, int, int]) -> float:
    """Racah's formula, for whole numbers."""
    (a, b, c), f = j, factorial
    if any(abs(mu) > ell for ell, mu in zip(j, m, strict=True)) or not abs(a - b) <= c <= a + b:
        return 0.0
    square = f(a + b - c) * f(a - b + c) * f(b + c - a) / f(a + b + c + 1)
    square *= np.prod([float(f(ell + mu) * f(ell - mu)) for ell, mu in zip(j, m, strict=True)])
    series = 0.0
    for t in range(a + b - c + 1):
        counts = t, c - b + t + m[0], c - a + t - m[1], a + b - c - t, a - t - m[0], b - t + m[1]
        series += (-1) ** t / np.prod([float(f(k)) for k in counts]) if min(counts) >= 0 else 0
    return float((-1) ** ((a - b - m[2]) % 2) * sqrt(square) * series)


@cache
def _gaunt(k: int, left: int, right: int) -> Matrix:
    """Return <left m| C^k_q |right m'> as [q, spin-orbital, spin-orbital]."""
    j, table = (left, k, right), np.zeros((2 * k + 1, 2 * left + 1, 2 * right + 1))
    reduced = sqrt((2 * left + 1) * (2 * right + 1)) * _three_j(j, (0, 0, 0))
    for a, c in np.ndindex(table.shape[1:]):
        if abs(q := (m := a - left) - (c - right)) <= k:
            table[q + k, a, c] = (-1) ** (m % 2) * reduced * _three_j(j, (-m, q, m - q))
    return with_spin(table)


def coulomb(
    shells: tuple[int, int, int, int], integrals: dict[int, float], bases: dict[int, Matrix]
) -> Matrix:
    """Return <ab|cd> = sum_k R^k c^k(a, c) c^k(d, b), with l and a real basis for each index."""
    a, b, c, d = shells
    return np.sum(
        [
            radial
            * np.einsum(
                "qac,qdb->abcd",
                bases[a].T @ _gaunt(k, a, c) @ bases[c],
                bases[d].T @ _gaunt(k, d, b) @ bases[b],
            )
            for k, radial in integrals.items()
        ],
        axis=0,
    )


def dipole() -> Matrix:
    """Return sqrt(5/2) <d| r_a / r |p> for a = x, y and z."""
    minus, z, plus = sqrt(5 / 2) * _gaunt(1, 2, 1)
    return np.array([(minus - plus) / sqrt(2), 1j * (minus + plus) / sqrt(2), z])
