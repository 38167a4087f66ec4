"""Cut a bond down to the states that a set of tensors needs most."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._tensor import NO_LEG, Bond, Tensor, product

# A density matrix squares the singular values, so below this cutoff only an SVD resolves them.
_DENSITY_RESOLVES = 1e-15
Spectra = dict[int, tuple[Array, Array]]  # charge -> ascending weights, and states as columns


@dataclass
class Truncation:
    """The limits of a bond, and a record of what they have cost."""

    max_bond: int
    cutoff: float  # the share of the weight that may go even where there is room
    discarded: float = 0.0  # the most at one cut
    largest: int = 1
    lost: float = 0.0  # the sum over all cuts

    def fresh(self) -> "Truncation":
        return Truncation(self.max_bond, self.cutoff)

    def record(self, discarded: float, kept: int) -> None:
        self.discarded, self.largest = max(self.discarded, discarded), max(self.largest, kept)
        self.lost += discarded

    def details(self, stage: str) -> dict[str, float]:
        return {
            f"bond_dimension_{stage}": self.largest,
            f"discarded_weight_{stage}": self.discarded,
        }


def _from_density(tensors: Sequence[Tensor], rightwards: bool) -> Spectra:
    densities = [product(t, t, 2 if rightwards else 1) for t in tensors]
    density = densities[0]
    if len(densities) > 1:
        density = density.layout.with_data(np.sum([d.data for d in densities], axis=0))
    (solve,) = scipy.linalg.get_lapack_funcs(
        ("heevd" if density.data.dtype.kind == "c" else "syevd",), (density.data,)
    )
    blocks = {}
    for key, matrix in density.matrices():
        if matrix.trace().real > 0:
            values, vectors, failed = solve(matrix)
            blocks[key] = np.linalg.eigh(matrix) if failed else (values, vectors)
    return blocks


def _from_svd(tensors: Sequence[Tensor], rightwards: bool) -> Spectra:
    stacks: dict[int, list[Array]] = {}
    for tensor in tensors:
        for key, matrix in tensor.matrices():
            if matrix.any():
                stacks.setdefault(key, []).append(matrix if rightwards else matrix.conj().T)
    blocks = {}
    for key, stack in sorted(stacks.items()):
        try:
            vectors, values, _ = np.linalg.svd(np.hstack(stack), full_matrices=False)
        except np.linalg.LinAlgError:  # the slower driver converges where the usual one fails
            vectors, values, _ = scipy.linalg.svd(np.hstack(stack), False, lapack_driver="gesvd")
        blocks[key] = values[::-1] ** 2, vectors[:, ::-1]
    return blocks


def leading_states(tensors: Sequence[Tensor], rightwards: bool, limits: Truncation) -> Spectra:
    """Return the leading eigenpairs of the summed density matrix, of the rows or the columns."""
    epsilon = max(np.finfo(tensor.data.dtype).eps for tensor in tensors)
    by_svd = limits.cutoff < _DENSITY_RESOLVES and epsilon < 1e-10
    finite = all(np.isfinite(tensor.data.sum()) for tensor in tensors)
    if not (finite and (blocks := (_from_svd if by_svd else _from_density)(tensors, rightwards))):
        raise FloatingPointError("a state of the sweep has no weight, or is not finite")
    weights = np.sort(np.concatenate([values for values, _ in blocks.values()]).astype(float))
    lost = np.cumsum(np.maximum(weights, 0))
    noise = weights[-1] * (epsilon**2 if by_svd else epsilon / 500)
    dropped = max(
        len(weights) - limits.max_bond,
        np.searchsorted(lost, limits.cutoff * lost[-1]),
        np.searchsorted(weights, noise),
    )
    dropped = min(dropped, len(weights) - 1)
    room, kept = len(weights) - dropped, {}
    for key, (values, _) in blocks.items():
        above = len(values) - int(np.searchsorted(values, weights[dropped], side="right"))
        kept[key], room = above, room - above
    for key, (values, _) in blocks.items():  # ties at the edge, while there is room
        tied = min(room, int(np.count_nonzero(values == weights[dropped])))
        kept[key], room = kept[key] + tied, room - tied
    limits.record(float(lost[dropped - 1] / lost[-1]) if dropped else 0.0, sum(kept.values()))
    return {
        key: (values[-kept[key] :], vectors[:, -kept[key] :])
        for key, (values, vectors) in blocks.items()
        if kept[key]
    }


def from_columns(like: Tensor, rightwards: bool, columns: Mapping[int, Array]) -> Tensor:
    """Return the site tensor whose new bond lists these states of `like`'s rows or columns."""
    bond = Bond.of({key: block.shape[1] for key, block in columns.items()})
    blocks = (columns[key] for key in sorted(columns))
    data = np.concatenate([(c if rightwards else c.conj().T).ravel() for c in blocks])
    if rightwards:
        return Tensor(like.left, like.row_leg, bond, NO_LEG, data)
    return Tensor(bond, NO_LEG, like.right, like.column_leg, data)


def isometry(tensors: Sequence[Tensor], rightwards: bool, limits: Truncation) -> Tensor:
    states = leading_states(tensors, rightwards, limits)
    return from_columns(tensors[0], rightwards, {key: v for key, (_, v) in states.items()})
