"""Functions of a Hermitian matrix, written as sums of its resolvents G(z) = (A - z)^-1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class PoleSum:
    """The functions f_w(A) = (1/pi) Im sum_j weights[w, j] G(nodes[j]).

    With no weights, each node gives a function of its own, which is a Lorentzian.
    """

    nodes: ComplexArray  # above the real axis
    weights: csr_array | None = None

    @cached_property
    def _moduli(self) -> csr_array | None:
        return None if self.weights is None else abs(self.weights)

    def summed(self, green: Array) -> Array:
        """Return sum_j weights[w, j] green[j, ...]."""
        if self.weights is None:
            return green
        return np.asarray(self.weights @ green.reshape(len(green), -1)).reshape(
            -1, *green.shape[1:]
        )

    def values(self, green: Array) -> RealArray:
        """Return <v|f_w(A)|v> as [v, w], from <v|G|v> as [v, node]."""
        return np.asarray(self.summed(green.T).T.imag / np.pi)

    def bound(self, errors: Array) -> RealArray:
        """Return the most that such errors of <v|G|v> can do to the values."""
        sizes = np.abs(errors) / np.pi
        return np.asarray(sizes if self._moduli is None else (self._moduli @ sizes.T).T)

    def change(self, difference: Array) -> RealArray:
        """Return how much a difference of <v|G|v> counts against convergence.

        A function with no tails is blind to Ritz values that have yet to reach it, and would seem
        converged. Its nodes see them, so the terms of a sum are not allowed to cancel.
        """
        return self.bound(difference.imag if self.weights is None else difference)
