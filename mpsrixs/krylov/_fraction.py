"""The matrix continued fraction of a block tridiagonal matrix, summed from the top."""

from collections.abc import Sequence

import numpy as np

from mpsrixs.krylov._space import Array


class ContinuedFraction:
    """G(z) = B_0^+ [(T - z)^-1]_00 B_0. Each new block adds one term, so no work is repeated.

    With pivots D_k = A_k - z - B_k D_(k-1)^-1 B_k^+, G = sum_k L_k D_k^-1 R_k, where
    R_(k+1) = -B_(k+1) D_k^-1 R_k and L is its counterpart on the left.
    """

    def __init__(self, frequencies: Array) -> None:
        self._z = np.asarray(frequencies)[:, None, None]
        self._steps = 0

    def green(self, diagonals: Sequence[Array], couplings: Sequence[Array]) -> Array:
        """Take in the blocks not yet seen, and return G."""
        for k in range(self._steps, len(diagonals)):
            b = couplings[k]
            pivot = diagonals[k] - self._z * np.eye(len(b))
            if k == 0:
                self._right, self._left, self._green = b, b.conj().T, np.zeros(1)
            else:
                pivot -= b @ self._inverse @ b.conj().T
                self._right = -b @ self._solved
                real = not np.iscomplexobj(b)
                self._left = self._right.mT if real else -self._left @ self._inverse @ b.conj().T
            self._inverse: Array = np.linalg.inv(pivot)
            self._solved: Array = self._inverse @ self._right
            self._green = self._green + self._left @ self._solved
        self._steps = len(diagonals)
        return np.asarray(self._green)
