"""Truncation of a bond to the leading eigenvectors of the reduced density matrix."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, RealArray
from mpsrixs.krylov._svd import svd
from mpsrixs.mps.blocks._legs import NO_LEG, Leg
from mpsrixs.mps.blocks._plans import Side
from mpsrixs.mps.blocks._spectrum import choose_kept, diagonalize, last_columns, share_out
from mpsrixs.mps.blocks._tensor import Bond, Tensor, common_type, product, sectors_of
from mpsrixs.runtime._codec import record

# A density matrix squares the singular values, so below this cutoff only an SVD resolves them.
_DENSITY_RESOLVES = 1e-15


@record("Truncation")
@dataclass
class Truncation:
    """The limits for truncating bonds, and a running record of the discarded weight."""

    max_bond: int
    cutoff: float  # the relative weight that may be discarded even below max_bond
    discarded: float = 0.0  # the largest discarded weight of one truncation
    largest: int = 1  # the largest bond dimension kept
    lost: float = 0.0  # the sum of all discarded weights

    def fresh(self) -> "Truncation":
        """Return the same truncation limits, with an empty record of discarded weight."""
        return Truncation(self.max_bond, self.cutoff)

    def record(self, discarded: float, kept: int) -> None:
        self.discarded, self.largest = max(self.discarded, discarded), max(self.largest, kept)
        self.lost += discarded

    def details(self, stage: str) -> dict[str, float]:
        return {
            f"bond_dimension_{stage}": self.largest,
            f"discarded_weight_{stage}": self.discarded,
        }


@dataclass(frozen=True)
class Basis:
    """The eigenvectors of a reduced density matrix, and how many of them a truncation keeps."""

    side: Side
    leg: Leg
    weights: RealArray  # the eigenvalues, ascending within each charge sector
    states: Array  # a matrix for each sector, with `counts` columns
    counts: IndexArray
    kept: IndexArray  # [sector]: so many of its last columns are kept

    def tensor(self, rightwards: bool, scales: RealArray | None = None) -> Tensor:
        """Return the MPS tensor whose new bond lists the kept eigenvectors, each times its scale.

        The new bond is its right one if `rightwards`. With no `scales`, the tensor is an isometry.
        """
        scales = np.ones(len(self.weights)) if scales is None else scales
        packed = last_columns(self.side, self.states, self.counts, self.kept, scales)
        columns = Tensor(packed, self.leg, NO_LEG)
        return columns if rightwards else columns.adjoint()

    def widened(self, wanted: Tensor, allowed: Array, room: int, floor: float) -> "Basis":
        """Return this basis with up to `room` more states kept, for subspace expansion.

        They are the leading eigenvectors of Q W W^+ Q with eigenvalues of at least `floor`, where
        the columns of W = `wanted` are the vectors to be spanned. Q projects on the discarded
        states of the `allowed` charge sectors, so `states` must be a complete basis.
        """
        states = Tensor((self.side, self.side, self.states), self.leg, self.leg)
        outside = product(states, wanted, 1)
        density = product(outside, outside, 2)
        fixed = np.where(allowed, self.kept, self.counts)
        weights, rotation = diagonalize(self.side, density.data, fixed, _DENSITY_RESOLVES)
        edge = np.sort(weights)[-min(room, len(weights))]
        more = share_out(weights, self.counts, max(edge, floor), room)
        return replace(
            self, states=(states @ density.with_data(rotation)).data, kept=self.kept + more
        )


def _from_density(
    tensors: Sequence[Tensor], rightwards: bool, resolution: float
) -> tuple[Array, Array, Array]:
    densities = [product(t, t, 2 if rightwards else 1) for t in tensors]
    side, total = densities[0].rows, sum((d.data for d in densities[1:]), densities[0].data)
    counts = sectors_of(side)[1]
    weights, states = diagonalize(side, total, np.zeros(len(counts), np.int64), resolution)
    return weights, states, counts


def _from_svd(
    tensors: Sequence[Tensor], rightwards: bool, complete: bool
) -> tuple[Array, Array, Array]:
    keys, sizes = sectors_of(tensors[0].rows if rightwards else tensors[0].columns)
    stacks: dict[int, list[Array]] = {key: [] for key in keys.tolist()}
    for tensor in tensors:
        for key, matrix in tensor.matrices():
            if matrix.any():
                stacks[key].append(matrix if rightwards else matrix.conj().T)
    weights, states = [], []
    for size, stack in zip(sizes.tolist(), stacks.values(), strict=True):
        vectors, values = np.eye(size, size if complete else 0), np.zeros(0)
        if stack:
            matrix = np.hstack(stack)
            full = complete and matrix.shape[1] < size
            vectors, values, _ = svd(matrix, full)
        weights.append(
            np.concatenate([np.zeros(vectors.shape[1] - len(values)), values[::-1] ** 2])
        )
        states.append(vectors[:, ::-1].ravel())
    kind = np.result_type(*(tensor.data for tensor in tensors))
    counts = np.array(list(map(len, weights)))
    return np.concatenate(weights), np.concatenate(states, dtype=kind), counts


@cache
def _epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def leading_states(
    tensors: Sequence[Tensor], rightwards: bool, limits: Truncation, complete: bool = False
) -> Basis:
    """Diagonalize the reduced density matrix of some tensors T_k, and choose the states to keep.

    It is rho = sum_k T_k T_k^+ if `rightwards`, and else sum_k T_k^+ T_k. With `complete`, the
    result has the null vectors of rho too. `limits` bounds the truncation, and records it.
    """
    first = tensors[0]
    epsilon = _epsilon(common_type(*{tensor.data.dtype for tensor in tensors}))
    by_svd, found = limits.cutoff < _DENSITY_RESOLVES and epsilon < 1e-10, None
    if not by_svd:
        with suppress(ValueError):  # LAPACK has failed, or met a number that is not finite
            resolution = max(min(limits.cutoff, 1e-9), epsilon) / 1000
            found = _from_density(tensors, rightwards, resolution)
    if not found and all(np.isfinite(tensor.data.sum()) for tensor in tensors):
        found = _from_svd(tensors, rightwards, complete)
    if found:
        weights, _, counts = found
        bounds = limits.max_bond, float(limits.cutoff), epsilon**2 if by_svd else epsilon / 500
        kept, room, discarded = choose_kept(weights, np.sort(weights), counts, *bounds)
    if not (found and room):
        raise FloatingPointError("a state of the sweep has no weight, or is not finite")
    limits.record(discarded, room)
    side, leg = (first.rows, first.row_leg) if rightwards else (first.columns, first.column_leg)
    return Basis(side, leg, *found, kept)


def from_columns(like: Tensor, rightwards: bool, columns: Mapping[int, Array]) -> Tensor:
    """Return the MPS tensor whose new bond lists the vectors columns[packed charge][:, k].

    Their entries run over the rows of the tensor `like` if `rightwards`, and else over its columns.
    """
    bond = Bond.of({key: block.shape[1] for key, block in columns.items()}).fused(NO_LEG)
    data = np.concatenate([columns[key].ravel() for key in sorted(columns)])
    if rightwards:
        return Tensor((like.rows, bond, data), like.row_leg, NO_LEG)
    return Tensor((like.columns, bond, data), like.column_leg, NO_LEG).adjoint()


def isometry(tensors: Sequence[Tensor], rightwards: bool, limits: Truncation) -> Tensor:
    """Return the left (if `rightwards`) or right isometry that best spans all the tensors.

    It holds the leading eigenvectors of their summed density matrices, truncated to `limits`.
    """
    return leading_states(tensors, rightwards, limits).tensor(rightwards)
