"""Block-sparse tensors that conserve charges (Singh et al., PRB 83, 115125), or the total spin.

A tensor has two bond indices and some small indices (physical, or MPO channels), called legs. It is
stored as the matrix [(left bond, row leg), (column leg, right bond)], which is block-diagonal in
the charge. A contraction is then one matrix product for each charge, and `regroup` moves small
indices between rows and columns. `_legs.py` explains the quantum numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, real_if_possible
from mpsrixs.mps.blocks import _kernels, _plans
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, negated
from mpsrixs.mps.blocks._plans import COUNTS, DIMS, FUSED, KEYS, SIZES, Side
from mpsrixs.runtime._codec import record, register_type


@record("Bond")
@dataclass(eq=False)
class Bond:
    """An MPS bond: its charge sectors, labelled by the charge to its left, and their dimensions."""

    keys: IndexArray
    dims: IndexArray

    @staticmethod
    def of(dims: Mapping[int, int]) -> Bond:
        return Bond(*np.array(sorted(dims.items()), dtype=np.int64).T.copy())

    @staticmethod
    def within(side: Side) -> Bond:
        return Bond(side[KEYS, : side[COUNTS, 0]], side[DIMS, : side[COUNTS, 0]])

    def fused(self, leg: Leg) -> Side:
        """Return the index table of this bond fused with a physical or MPO index of charges `leg`.

        The table lays out the rows or the columns of a block-sparse tensor.
        """
        return _plans.fuse(self.keys, self.dims, np.array(leg, dtype=np.int64))


def sectors_of(side: Side) -> tuple[IndexArray, IndexArray]:
    """Return the charge keys and dimensions of the sectors of a tensor's rows or columns."""
    return side[FUSED, : side[COUNTS, 2]], side[SIZES, : side[COUNTS, 2]]


class Tensor:
    """A tensor that conserves charge, stored as a block-diagonal matrix in one flat array.

    The matrix is [(left bond, row leg), (column leg, right bond)], where a leg is a physical index
    or an MPO channel.
    """

    __slots__ = ("_digest", "column_leg", "columns", "data", "row_leg", "rows")

    def __init__(self, packed: _kernels.Packed, row_leg: Leg, column_leg: Leg) -> None:
        self.rows, self.columns, self.data = packed
        self.row_leg, self.column_leg, self._digest = row_leg, column_leg, 0

    @staticmethod
    def between(left: Bond, row_leg: Leg, right: Bond, column_leg: Leg, data: Array) -> Tensor:
        return Tensor((left.fused(row_leg), right.fused(column_leg), data), row_leg, column_leg)

    def fields(self) -> dict[str, Any]:
        """Return the arguments with which `Tensor.between` rebuilds this tensor."""
        names = "left", "row_leg", "right", "column_leg", "data"
        return {name: getattr(self, name) for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Tensor.between, tuple(self.fields().values())

    @property
    def left(self) -> Bond:
        return Bond.within(self.rows)

    @property
    def right(self) -> Bond:
        return Bond.within(self.columns)

    @property
    def top_spin(self) -> int:
        """Return twice the largest spin on the left bond."""
        return self.rows.item(COUNTS, 3)  # type: ignore[no-any-return]

    def packed(self, dtype: Any) -> _kernels.Packed:
        return self.rows, self.columns, self.data.astype(dtype, copy=False)

    def with_data(self, data: Array) -> Tensor:
        packed = self.rows, self.columns, np.ascontiguousarray(data)
        return Tensor(packed, self.row_leg, self.column_leg)

    @property
    def digest(self) -> int:
        """Return a hash of the contents, by which equal tensors can share cached environments."""
        if not self._digest:
            parts = self.data, self.rows[: _plans.LEG], self.columns[: _plans.LEG]
            self._digest = hash((self.row_leg, *(part.tobytes() for part in parts)))
        return self._digest

    def matrices(self) -> Iterator[tuple[int, Array]]:
        keys, table = sectors_of(self.rows)[0], _plans.lay_out(self.rows, self.columns)[0]
        for key, (_, start, height, width) in zip(keys.tolist(), table.tolist(), strict=True):
            if width:
                yield key, self.data[start : start + height * width].reshape(height, width)

    def table(self) -> IndexArray:
        """List the charge blocks as (left key, row-leg index, right key, start, height, width).

        A key is the packed charge of a bond sector, and the start is an offset into `data`. The
        list is sorted by row-leg index and then by key. The tensor must have no column leg.
        """
        return _plans.site_blocks(self.rows, self.columns)

    def blocks(self) -> Iterator[tuple[int, int, int, Array]]:
        """Yield (left key, row-leg index, right key, block) of a tensor with no column leg.

        A key is the packed charge of a bond sector, and each block is a view of `data`.
        """
        for left, a, right, start, height, width in self.table().tolist():
            yield left, a, right, self.data[start : start + height * width].reshape(height, width)

    def adjoint(self) -> Tensor:
        return Tensor(_kernels.adjoint(self.packed(self.data.dtype)), self.column_leg, self.row_leg)

    def __matmul__(self, other: Tensor) -> Tensor:
        return product(self, other)


register_type("Tensor", Tensor, Tensor.fields, Tensor.between)


class Terms:
    """A sparse linear map on a tensor's small indices, such as the action of an MPO tensor.

    Row k of `indices` is (a, b, a', b'), and means out[a', b'] += factors[k] x[a, b]. Here a is the
    row leg's index and b the column leg's. `row_leg` and `column_leg` are those of the result.
    With SU(2) the factors are [k, 2 j], for the spin j of the tensor's left bond. `longer` then
    makes the same map with a longer table, for when a larger spin turns up.
    """

    def __init__(
        self,
        indices: Array,
        factors: Array,
        row_leg: Leg,
        column_leg: Leg,
        longer: Callable[[], Terms] | None = None,
    ) -> None:
        self._indices = np.ascontiguousarray(indices, dtype=np.int64).reshape(-1, 4)
        self._factors = real_if_possible(np.asarray(factors, dtype=complex))
        self._spins = self._factors.shape[1] if longer else 1
        self.row_leg, self.column_leg, self._longer = row_leg, column_leg, longer and cache(longer)
        self._packed: dict[Any, _kernels.PackedTerms] = {}

    def promoted(self, *dtypes: Any) -> Any:
        """Return the dtype that results from applying this map to arrays of these dtypes."""
        return common_type(self._factors.dtype, *dtypes)

    def packed(self, dtype: Any, top_spin: int = 0) -> _kernels.PackedTerms:
        """Return the map as the kernels take it, for left bonds with 2 j up to `top_spin`."""
        if self._longer and top_spin >= self._spins:
            return self._longer().packed(dtype, top_spin)
        if dtype not in self._packed:
            rows, columns = (np.array(leg, np.int64) for leg in (self.row_leg, self.column_leg))
            factors = self._factors.astype(dtype).ravel()
            self._packed[dtype] = self._indices, factors, rows, columns, self._spins
        return self._packed[dtype]


@cache
def common_type(*dtypes: Any) -> Any:
    """Return a dtype with the lowest precision among these, complex if any of them is."""
    real = min(np.finfo(dtype).dtype for dtype in dtypes)  # single precision is always deliberate
    return np.result_type(real, np.complex64) if any(t.kind == "c" for t in dtypes) else real


def regroup(tensor: Tensor, terms: Terms) -> Tensor:
    """Apply a sparse linear map to a tensor's physical and MPO indices, but not to its bonds."""
    kind = terms.promoted(tensor.data.dtype)
    packed = _kernels.regroup(tensor.packed(kind), terms.packed(kind, tensor.top_spin))
    return Tensor(packed, terms.row_leg, terms.column_leg)


@cache
def crossing(column_leg: Leg, rows: Leg, columns: Leg) -> Terms:
    """Return the sparse map that moves physical or MPO indices between a tensor's rows and columns.

    It reshapes those of a tensor with this `column_leg` to (rows, columns), given by their charges.
    """
    indices = [
        (*divmod(k, len(column_leg)), *divmod(k, len(columns)))
        for k in range(len(rows) * len(columns))
    ]
    return Terms(np.array(indices), np.ones(len(indices)), rows, columns)


def reshaped(tensor: Tensor, rows: Leg, columns: Leg) -> Tensor:
    if (rows, columns) == (tensor.row_leg, tensor.column_leg):
        return tensor
    return regroup(tensor, crossing(tensor.column_leg, rows, columns))


def leg_of(site: Tensor) -> Leg:
    """Return the charge keys of an MPS tensor's physical index, be it in the rows or columns."""
    return site.row_leg if site.column_leg == NO_LEG else negated(site.column_leg)


def as_left(site: Tensor) -> Tensor:
    """Return an MPS tensor as the matrix [(left bond, physical), right bond]."""
    return reshaped(site, leg_of(site), NO_LEG)


def as_right(site: Tensor) -> Tensor:
    """Return an MPS tensor as the matrix [left bond, (physical, right bond)]."""
    return reshaped(site, NO_LEG, negated(leg_of(site)))


def product(x: Tensor, y: Tensor, adjoint: int = 0) -> Tensor:
    """Return the matrix product x y, x^+ y (adjoint = 1) or x y^+ (adjoint = 2)."""
    kind = common_type(x.data.dtype, y.data.dtype)
    data = _kernels.product(x.packed(kind), y.packed(kind), adjoint)
    rows, row_leg = (x.columns, x.column_leg) if adjoint == 1 else (x.rows, x.row_leg)
    columns, column_leg = (y.rows, y.row_leg) if adjoint == 2 else (y.columns, y.column_leg)
    return Tensor((rows, columns, data), row_leg, column_leg)


def pair_of(first: Tensor, second: Tensor) -> Tensor:
    """Contract neighbouring MPS tensors to the matrix [(left, physical), (physical, right)]."""
    kind = common_type(first.data.dtype, second.data.dtype)
    packed = _kernels.joined_sites(first.packed(kind), second.packed(kind))
    return Tensor(packed, leg_of(first), negated(leg_of(second)))


def zeros(left: Bond, row_leg: Leg, right: Bond, column_leg: Leg, dtype: Any) -> Tensor:
    rows, columns = left.fused(row_leg), right.fused(column_leg)
    data = np.zeros(_plans.lay_out(rows, columns)[1], dtype=dtype)
    return Tensor((rows, columns, data), row_leg, column_leg)


def eye(left: Bond, leg: Leg = NO_LEG, right: Bond | None = None) -> Tensor:
    """Return the identity on a bond, or between two whose charges differ by that of `leg`.

    As an environment, it closes the end of an MPS, where `leg` is the MPO's bond index.
    """
    tensor = zeros(left, leg, right or left, NO_LEG, float)
    for _, matrix in tensor.matrices():
        np.fill_diagonal(matrix, 1)
    return tensor


def with_charge(tensor: Tensor, charge: int) -> Tensor:
    """Return the same MPS tensor, with `charge` added to the charge labels of both its bonds.

    A bond is labelled by the charge to its left, so this moves a tensor to where that is larger.
    """
    left, right = (Bond(bond.keys + charge, bond.dims) for bond in (tensor.left, tensor.right))
    return Tensor.between(left, tensor.row_leg, right, tensor.column_leg, tensor.data)
