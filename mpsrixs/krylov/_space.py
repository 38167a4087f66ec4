"""What a solver may do with a vector."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

V = TypeVar("V")
Apply = Callable[[V], V]  # apply(x) is a new vector A x
Array = NDArray[Any]  # real or complex, as the problem needs
RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IndexArray = NDArray[np.int64]


class VectorSpace(Protocol[V]):
    """Use what an update returns: arrays may change in place, and MPS truncate.

    A space may also offer `gram` and `combine`, as faster forms of the functions below.
    """

    def axpy(self, a: complex, x: V, y: V) -> V:
        """Return a x + y. May overwrite y."""

    def scale(self, a: complex, x: V) -> V:
        """Return a x as a new vector."""

    def inner(self, x: V, y: V) -> complex:
        """Return <x|y>, with x conjugated."""

    def bilinear(self, x: V, y: V) -> complex:
        """Return x^T y, unconjugated."""


def norm(space: VectorSpace[V], x: V) -> float:
    return float(np.sqrt(abs(space.inner(x, x))))


def real_if_possible(matrix: Array) -> Array:
    return matrix if np.any(matrix.imag) else np.ascontiguousarray(matrix.real)


def times(matrix: Any, columns: Array) -> Array:
    """Multiply by a dense or sparse matrix. NumPy would copy a real one into a complex one."""
    if matrix.dtype.kind == "f" and columns.dtype.kind == "c":
        return np.asarray(matrix @ np.ascontiguousarray(columns).view(float)).view(complex)
    return np.asarray(matrix @ columns)


def gram(space: VectorSpace[V], xs: Sequence[V], ys: Sequence[V]) -> Array:
    """Return the matrix <xs[i]|ys[j]>."""
    if len(xs) and len(ys) and hasattr(space, "gram"):
        return np.asarray(space.gram(xs, ys))
    products = [[space.inner(x, y) for y in ys] for x in xs]
    return real_if_possible(np.array(products).reshape(len(xs), len(ys)))


def combine(
    space: VectorSpace[V],
    xs: Sequence[V],
    matrix: Array,
    add_to: Sequence[V] | None = None,
    overwrite: bool = False,
) -> Sequence[V]:
    """Return the vectors sum_i xs[i] matrix[i, j] + add_to[j].

    May overwrite add_to, and xs too if `overwrite` is set.
    """
    if matrix.size == 0:
        return [] if add_to is None else add_to
    if hasattr(space, "combine"):
        return space.combine(xs, matrix, add_to, overwrite)
    results = []
    for j, column in enumerate(matrix.T.tolist()):
        y = (
            space.scale(column[0], xs[0])
            if add_to is None
            else space.axpy(column[0], xs[0], add_to[j])
        )
        for a, x in zip(column[1:], xs[1:], strict=True):
            y = space.axpy(a, x, y)
        results.append(y)
    return results


class ArraySpace:
    """One-dimensional NumPy arrays. A real vector turns complex only when it must."""

    def axpy(self, a: complex, x: Array, y: Array) -> Array:
        step = a * x
        if step.dtype != y.dtype:
            return step + y
        y += step
        return y

    def scale(self, a: complex, x: Array) -> Array:
        return a * x

    def inner(self, x: Array, y: Array) -> complex:
        return np.vdot(x, y).item()

    def bilinear(self, x: Array, y: Array) -> complex:
        return np.dot(x, y).item()

    def gram(self, xs: Sequence[Array], ys: Sequence[Array]) -> Array:
        return np.conj(xs) @ np.transpose(ys)

    def combine(
        self, xs: Sequence[Array], matrix: Array, add_to: Sequence[Array] | None, overwrite: bool
    ) -> Array:
        block = np.asarray(xs)
        result = in_precision_of(block, matrix).T @ block
        return result if add_to is None else result + np.asarray(add_to)


def in_precision_of(vector: Array, matrix: Array) -> Array:
    """Round coefficients, so that they do not widen single-precision vectors."""
    real = np.finfo(vector.dtype).dtype
    return matrix.astype(np.result_type(real, np.complex64) if np.iscomplexobj(matrix) else real)
