"""Tensors that conserve both particle numbers, held as block-diagonal matrices.

Every tensor has two bonds and some small indices (physical, or channels of an MPO). The rows
fuse the left bond with some of those, and the columns fuse the right bond with the rest. A
contraction is then a few matrix products, and `Regrouping` moves small indices across.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Matrix, real_if_possible
from mpsrixs.model._operator import Charge
from mpsrixs.mps import _kernels

Leg = tuple[int, ...]  # the charge that each value of a small index adds to its bond
_UP = 2**16
NO_LEG: Leg = (0,)
# Equal bonds are one object, so that the plans made for them serve again on the next sweep.
_PLANS = 4096


def key_of(charge: Charge) -> int:
    return charge[0] * _UP + charge[1]


def charge_of(key: int) -> Charge:
    up, down = divmod(int(key) + _UP // 2, _UP)
    return up, down - _UP // 2


# Empty, up, down, and c+_up c+_down |0>.
SITE: Leg = tuple(key_of(charge) for charge in ((0, 0), (1, 0), (0, 1), (1, 1)))
PAIR: Leg = tuple(a + b for a in SITE for b in SITE)


@cache
def negated(leg: Leg) -> Leg:
    return tuple(-charge for charge in leg)


class Fused(NamedTuple):
    keys: Matrix
    sizes: Matrix
    sector: Matrix
    offset: Matrix
    leg: Matrix


@dataclass(eq=False)
class Bond:
    """A bond's sectors, labelled by the electrons to its left, in ascending order."""

    keys: Matrix
    dims: Matrix

    @staticmethod
    def of(dims: Mapping[int, int]) -> Bond:
        return _interned(tuple(sorted(dims.items())))

    def __post_init__(self) -> None:
        self._fused: dict[Leg, Fused] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _interned, (tuple(zip(self.keys.tolist(), self.dims.tolist(), strict=True)),)

    def fused(self, leg: Leg) -> Fused:
        if leg not in self._fused:
            charges = np.array(leg, dtype=np.int64)
            self._fused[leg] = Fused(*_kernels.fuse(self.keys, self.dims, charges), charges)  # type: ignore[call-arg]
        return self._fused[leg]


@lru_cache(maxsize=_PLANS // 4)
def _interned(sectors: tuple[tuple[int, int], ...]) -> Bond:
    return Bond(*np.array(sectors, dtype=np.int64).T.copy())


class Layout:
    def __init__(self, left: Bond, row_leg: Leg, right: Bond, column_leg: Leg) -> None:
        self.left, self.row_leg, self.right, self.column_leg = left, row_leg, right, column_leg
        rows, columns = left.fused(row_leg), right.fused(column_leg)
        self.table, self.size = _kernels.lay_out(rows.keys, rows.sizes, columns.keys, columns.sizes)
        self.places = (self.table, rows.sector, rows.offset, columns.offset, columns.leg)

    def holding(self, data: Matrix) -> Tensor:
        tensor = Tensor(self.left, self.row_leg, self.right, self.column_leg, data)
        tensor.__dict__["layout"] = self
        return tensor


layout_of = lru_cache(_PLANS)(Layout)


@dataclass(eq=False)
class Tensor:
    left: Bond
    row_leg: Leg
    right: Bond
    column_leg: Leg
    data: Matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return Tensor, (self.left, self.row_leg, self.right, self.column_leg, self.data)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.left, self.row_leg, self.right, self.column_leg)

    @cached_property
    def digest(self) -> int:
        return hash(
            (
                self.data.tobytes(),
                self.left.keys.tobytes(),
                self.left.dims.tobytes(),
                self.right.dims.tobytes(),
                self.row_leg,
            )
        )

    def matrices(self) -> Iterator[tuple[int, Matrix]]:
        for key, start, height, width in self.layout.table.tolist():
            if width:
                yield key, self.data[start : start + height * width].reshape(height, width)

    def blocks(self) -> Iterator[tuple[int, int, int, Matrix]]:
        """Yield (left key, row index, right key, view), for a tensor with no column leg."""
        rows, matrices = self.left.fused(self.row_leg), dict(self.matrices())
        for a, charge in enumerate(self.row_leg):
            for key, dim, at in zip(
                self.left.keys.tolist(),
                self.left.dims.tolist(),
                rows.offset[a].tolist(),
                strict=True,
            ):
                if key + charge in matrices:
                    yield key, a, key + charge, matrices[key + charge][at : at + dim]

    def __matmul__(self, other: Tensor) -> Tensor:
        return product(self, other)


class Terms:
    """out[new a, new b] += factor x[a, b], for each row (a, b, new a, new b) of the indices."""

    def __init__(self, indices: Matrix, factors: Matrix, row_leg: Leg, column_leg: Leg) -> None:
        self.indices = np.ascontiguousarray(indices, dtype=np.int64).reshape(-1, 4)
        self.factors = real_if_possible(np.asarray(factors, dtype=complex))
        self.row_leg, self.column_leg = row_leg, column_leg


class Regrouping:
    def __init__(self, source: Layout, terms: Terms) -> None:
        left, right = source.left, source.right
        self.target, self._factors = (
            layout_of(left, terms.row_leg, right, terms.column_leg),
            terms.factors,
        )
        self._plan = _kernels.plan_moves(
            terms.indices,
            (left.keys, left.dims),
            (right.keys, right.dims),
            source.places,
            self.target.places,
        )

    def __call__(self, x: Matrix) -> Matrix:
        if self._factors.dtype.kind == "c":
            x = x.astype(np.result_type(x, np.complex64), copy=False)
            view, pitch = x.dtype, 1
        else:
            view, pitch = x.real.dtype, 2 if x.dtype.kind == "c" else 1
        out = np.zeros(self.target.size, dtype=x.dtype)
        _kernels.run_moves(
            self._plan, self._factors.astype(view), x.view(view), out.view(view), pitch
        )
        return out


plan_regrouping = lru_cache(_PLANS // 2)(Regrouping)


def regroup(tensor: Tensor, terms: Terms) -> Tensor:
    move = plan_regrouping(tensor.layout, terms)
    return move.target.holding(move(tensor.data))


@cache
def _crossing(row_leg: Leg, column_leg: Leg, rows: Leg, columns: Leg) -> Terms:
    indices = [
        (*divmod(k, len(column_leg)), *divmod(k, len(columns)))
        for k in range(len(rows) * len(columns))
    ]
    return Terms(np.array(indices), np.ones(len(indices)), rows, columns)


def reshaped(tensor: Tensor, rows: Leg, columns: Leg) -> Tensor:
    """Divide the same small indices anew between rows and columns."""
    if (rows, columns) == (tensor.row_leg, tensor.column_leg):
        return tensor
    return regroup(tensor, _crossing(tensor.row_leg, tensor.column_leg, rows, columns))


def reshaping(source: Layout, rows: Leg, columns: Leg) -> Regrouping:
    return plan_regrouping(source, _crossing(source.row_leg, source.column_leg, rows, columns))


def as_left(site: Tensor) -> Tensor:
    """Return a site's tensor as the matrix [(left, physical), right]."""
    return reshaped(site, SITE, NO_LEG)


def as_right(site: Tensor) -> Tensor:
    """Return a site's tensor as the matrix [left, (physical, right)]."""
    return reshaped(site, NO_LEG, negated(SITE))


class Product:
    """x y, x^T y (transposed = 1) or x y^T (transposed = 2), for fixed layouts."""

    def __init__(self, x: Layout, y: Layout, transposed: int = 0) -> None:
        rows = (x.right, x.column_leg) if transposed == 1 else (x.left, x.row_leg)
        columns = (y.left, y.row_leg) if transposed == 2 else (y.right, y.column_leg)
        self.target, self._transposed = layout_of(*rows, *columns), transposed
        self._plan = _kernels.plan_products(x.table, y.table, self.target.table)

    def __call__(self, x: Matrix, y: Matrix) -> Matrix:
        if x.dtype != y.dtype:
            # Single precision wins: it is chosen on purpose, and doubles are the default.
            real = min(x.real.dtype, y.real.dtype)
            dtype = (
                np.result_type(real, np.complex64) if "c" in (x.dtype.kind, y.dtype.kind) else real
            )
            x, y = x.astype(dtype, copy=False), y.astype(dtype, copy=False)
        out = np.zeros(self.target.size, dtype=x.dtype)
        _kernels.run_products(self._plan, x, y, out, self._transposed)
        return out


plan_product = lru_cache(_PLANS)(Product)


def product(x: Tensor, y: Tensor, adjoint: int = 0) -> Tensor:
    """Return x y, x^+ y (adjoint = 1) or x y^+ (adjoint = 2)."""
    multiply = plan_product(x.layout, y.layout, adjoint)
    data = multiply(
        x.data.conj() if adjoint == 1 else x.data, y.data.conj() if adjoint == 2 else y.data
    )
    return multiply.target.holding(data)


def zeros(left: Bond, row_leg: Leg, right: Bond, column_leg: Leg, dtype: Any) -> Tensor:
    layout = layout_of(left, row_leg, right, column_leg)
    return layout.holding(np.zeros(layout.size, dtype=dtype))
