"""Tensors that conserve some additive charges, held as block-diagonal matrices.

Every tensor has two bonds and some small indices (physical, or channels of an MPO). The rows
fuse the left bond with some of those, and the columns fuse the right bond with the rest. A
contraction is then a few matrix products, and `Regrouping` moves small indices across.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, real_if_possible
from mpsrixs.mps.blocks import _kernels
from mpsrixs.runtime._codec import record

Leg = tuple[int, ...]  # the charge that each value of a small index adds to its bond
_BASE, _MOST_CHARGES = 2**16, 3
NO_LEG: Leg = (0,)
# Equal bonds are one object, so that the plans made for them serve again on the next sweep.
_PLANS = 4096


def key_of(charge: Iterable[int]) -> int:
    """Pack some charges into one number, which adds as they do."""
    return reduce(lambda key, part: key * _BASE + int(part), charge, 0)


@lru_cache(maxsize=_BASE)
def unpacked(key: int, count: int = _MOST_CHARGES) -> tuple[int, ...]:
    if not count:
        return ()
    rest, last = divmod(int(key) + _BASE // 2, _BASE)
    return *unpacked(rest, count - 1), last - _BASE // 2


@cache
def joined(*legs: Leg) -> Leg:
    return reduce(lambda first, second: tuple(a + b for a in first for b in second), legs)


@cache
def negated(leg: Leg) -> Leg:
    return tuple(-charge for charge in leg)


class Fused(NamedTuple):
    keys: IndexArray
    sizes: IndexArray
    sector: IndexArray
    offset: IndexArray
    leg: IndexArray


@record("Bond")
@dataclass(eq=False)
class Bond:
    """A bond's sectors, labelled by the charge to its left, in ascending order."""

    keys: IndexArray
    dims: IndexArray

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

    def with_data(self, data: Array) -> Tensor:
        tensor = Tensor(self.left, self.row_leg, self.right, self.column_leg, data)
        tensor.__dict__["layout"] = self
        return tensor


layout_of = lru_cache(_PLANS)(Layout)


@record("Tensor")
@dataclass(eq=False)
class Tensor:
    left: Bond
    row_leg: Leg
    right: Bond
    column_leg: Leg
    data: Array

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

    def matrices(self) -> Iterator[tuple[int, Array]]:
        for key, start, height, width in self.layout.table.tolist():
            if width:
                yield key, self.data[start : start + height * width].reshape(height, width)

    def blocks(self) -> Iterator[tuple[int, int, int, Array]]:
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

    def __init__(self, indices: Array, factors: Array, row_leg: Leg, column_leg: Leg) -> None:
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

    def __call__(self, x: Array) -> Array:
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
    return move.target.with_data(move(tensor.data))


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


def leg_of(site: Tensor) -> Leg:
    """Return the charges of a site's states, whichever side of its tensor holds them."""
    return site.row_leg if site.column_leg == NO_LEG else negated(site.column_leg)


def as_left(site: Tensor) -> Tensor:
    """Return a site's tensor as the matrix [(left, physical), right]."""
    return reshaped(site, leg_of(site), NO_LEG)


def as_right(site: Tensor) -> Tensor:
    """Return a site's tensor as the matrix [left, (physical, right)]."""
    return reshaped(site, NO_LEG, negated(leg_of(site)))


class Product:
    """x y, x^T y (transposed = 1) or x y^T (transposed = 2), for fixed layouts."""

    def __init__(self, x: Layout, y: Layout, transposed: int = 0) -> None:
        rows = (x.right, x.column_leg) if transposed == 1 else (x.left, x.row_leg)
        columns = (y.left, y.row_leg) if transposed == 2 else (y.right, y.column_leg)
        self.target, self._transposed = layout_of(*rows, *columns), transposed
        self._plan = _kernels.plan_products(x.table, y.table, self.target.table)

    def __call__(self, x: Array, y: Array) -> Array:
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
    return multiply.target.with_data(data)


def zeros(left: Bond, row_leg: Leg, right: Bond, column_leg: Leg, dtype: Any) -> Tensor:
    layout = layout_of(left, row_leg, right, column_leg)
    return layout.with_data(np.zeros(layout.size, dtype=dtype))
