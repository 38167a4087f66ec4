"""Cut a bond down to the states that a set of tensors needs most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from mpsrixs.mps._tensor import NO_LEG, Bond, Tensor, product


@dataclass
class Truncation:
    """The limits of a bond, and a record of the worst that they have cost."""

    max_bond: int
    cutoff: float  # the share of the weight that may go even where there is room
    discarded: float = 0.0
    largest: int = 1

    def details(self, stage: str) -> dict[str, float]:
        return {
            f"bond_dimension_{stage}": self.largest,
            f"discarded_weight_{stage}": self.discarded,
        }


def isometry(tensors: Sequence[Tensor], rightwards: bool, limits: Truncation) -> Tensor:
    """Return the leading eigenvectors of the summed density matrix, of the rows or the columns."""
    densities = [product(t, t, 2 if rightwards else 1) for t in tensors]
    density = densities[0]
    if len(densities) > 1:
        density = density.layout.holding(np.sum([d.data for d in densities], axis=0))
    (solve,) = get_lapack_funcs(
        ("heevd" if density.data.dtype.kind == "c" else "syevd",), (density.data,)
    )
    blocks = {}
    for key, matrix in density.matrices():
        if matrix.trace().real > 0:
            values, vectors, failed = solve(matrix)
            blocks[key] = np.linalg.eigh(matrix) if failed else (values, vectors)
    if not blocks:
        raise ZeroDivisionError("the state has no weight")
    weights = np.sort(np.concatenate([values for values, _ in blocks.values()]).astype(float))
    lost = np.cumsum(np.maximum(weights, 0))
    noise = np.finfo(density.data.dtype).eps * weights[-1] / 500
    dropped = max(
        len(weights) - limits.max_bond,
        np.searchsorted(lost, limits.cutoff * lost[-1]),
        np.searchsorted(weights, noise),
    )
    dropped = min(dropped, len(weights) - 1)
    limits.discarded = max(
        limits.discarded, float(lost[dropped - 1] / lost[-1]) if dropped else 0.0
    )
    room, kept = len(weights) - dropped, {}
    for key, (values, _) in blocks.items():
        above = len(values) - int(np.searchsorted(values, weights[dropped], side="right"))
        kept[key], room = above, room - above
    for key, (values, _) in blocks.items():  # ties at the edge, while there is room
        tied = min(room, int(np.count_nonzero(values == weights[dropped])))
        kept[key], room = kept[key] + tied, room - tied
    kept = {key: count for key, count in kept.items() if count}
    limits.largest = max(limits.largest, sum(kept.values()))
    columns = [blocks[key][1][:, -count:] for key, count in kept.items()]
    data = np.concatenate([(c if rightwards else c.conj().T).ravel() for c in columns])
    if rightwards:
        return Tensor(density.left, density.row_leg, Bond.of(kept), NO_LEG, data)
    return Tensor(Bond.of(kept), NO_LEG, density.right, density.column_leg, data)
