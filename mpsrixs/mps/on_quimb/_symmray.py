"""Subclasses of quimb's MPS and MPO with what quimb 1.16 lacks on symmray arrays.

They add sums and singular values. Nothing inside quimb is changed.
"""

from collections import Counter
from functools import partialmethod
from typing import Any

import autoray
import numpy as np
import symmray
from quimb.tensor import MatrixProductOperator, MatrixProductState, tensor_network_ag_sum

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import singular_values

_CHAINS = MatrixProductState, MatrixProductOperator


def _allclose(x: Any, y: Any, **limits: Any) -> bool:
    x, y = (z.to_dense() if hasattr(z, "to_dense") else z for z in (x, y))
    return x.shape == y.shape and np.allclose(x, y, **limits)


# quimb finds the orthogonality centre by comparing overlaps with an identity. symmray has neither
# of the two functions that this needs.
autoray.register_function("symmray", "eye", lambda size, **_: np.eye(size))
autoray.register_function("symmray", "allclose", _allclose)


def _relabelled(array: Any, axis: int, dual: bool, added: Any) -> Any:
    """Return a symmray array with its total charge raised by `added`, and the same entries.

    The charge labels of the bond `axis` are shifted to match, and it gets the direction `dual`.
    This aligns the tensors of two networks before they are added.
    """
    symmetry, old = array.symmetry, array.indices[axis]
    labels = {
        charge: symmetry.sign(symmetry.combine(symmetry.sign(charge, old.dual), added), dual)
        for charge in old.chargemap
    }
    indices = list(array.indices)
    indices[axis] = symmray.BlockIndex({labels[c]: d for c, d in old.chargemap.items()}, dual)
    blocks = {
        (*sector[:axis], labels[sector[axis]], *sector[axis + 1 :]): block
        for sector, block in array.blocks.items()
    }
    charge = symmetry.combine(array.charge, added)
    return array.copy_with(indices=tuple(indices), charge=charge, blocks=blocks)


def _direct_sum(x: Any, y: Any, bonds: dict[int, dict[Any, int]]) -> Any:
    """Return the direct sum of two symmray arrays over their bonds, as a tensor of a sum of MPS.

    `bonds[axis]` gives the new size of each charge sector on that axis.
    """
    indices = []
    for axis, (first, second) in enumerate(zip(x.indices, y.indices, strict=True)):
        sizes = bonds.get(axis, first.chargemap | second.chargemap)
        whole = axis not in bonds and sizes == first.chargemap  # keep its order of the states
        indices.append(first if whole else symmray.BlockIndex(sizes, first.dual))
    blocks: dict[Any, Array] = {}
    for array in (x, y):
        for sector, block in array.blocks.items():
            shape = [index.chargemap[c] for index, c in zip(indices, sector, strict=True)]
            target = blocks.setdefault(sector, np.zeros(shape, np.result_type(x.dtype, y.dtype)))
            corner = (slice(d) if array is x else slice(-d, None) for d in block.shape)
            target[tuple(corner)] += block
    return x.copy_with(indices=tuple(indices), blocks=blocks)


def _sum(
    a: Any,
    b: Any,
    site_tags: Any = None,
    negate: bool = False,
    compress: bool = False,
    inplace: bool = False,
    **options: Any,
) -> Any:
    """Return a + b, or a - b if `negate` is set, for two quimb MPS or two MPOs.

    It replaces quimb's `tensor_network_ag_sum`, and takes the same arguments. That function pads
    each array by itself, but on symmray arrays both terms decide the new blocks.
    """
    if a.cyclic or a.backend != "symmray" or a[0].data.fermionic:
        return tensor_network_ag_sum(a, b, site_tags, negate, compress, inplace, **options)
    b = b.reindex({b.bond(i, i + 1): a.bond(i, i + 1) for i in range(a.L - 1)})
    b.multiply_((-1 if negate else 1) * 10.0 ** (b.exponent - a.exponent), spread_over=1)
    symmetry, pairs = a[0].data.symmetry, []
    axes = [
        {j: a[i].inds.index(a.bond(i, j)) for j in (i - 1, i + 1) if 0 <= j < a.L}
        for i in range(a.L)
    ]
    # The two may carry their charge on different sites. That of b is moved to where a has it.
    added = symmetry.combine()
    for i, bonds in enumerate(axes):
        x, y = a[i].data, b[i].transpose(*a[i].inds).data
        for j, axis in bonds.items():
            missing = symmetry.combine(x.charge, symmetry.sign(y.charge))
            added = symmetry.sign(added) if j < i else missing
            y = _relabelled(y, axis, x.indices[axis].dual, added)
        if x.charge != y.charge:
            raise ValueError("Only states, or operators, of the same total charge can be added.")
        pairs.append((x, y))

    def stacked(i: int, j: int) -> dict[Any, int]:
        """Return the size of each charge sector of a bond in the sum of two networks.

        After a truncation, a sector may be missing from one of the bond's two tensors.
        """
        sizes: Counter[Any] = Counter()
        for near, far in zip(pairs[i], pairs[j], strict=True):
            sizes.update(near.indices[axes[i][j]].chargemap | far.indices[axes[j][i]].chargemap)
        return dict(sizes)

    total = a if inplace else a.copy()
    for i, bonds in enumerate(axes):
        sizes = {axis: stacked(i, j) for j, axis in bonds.items()}
        total[i].modify(data=_direct_sum(*pairs[i], sizes))
    if compress:
        total.compress(**options)
    return total


class _Summable:
    """A mixin that gives quimb MPS and MPOs a + and a - that work on symmray arrays.

    Python prefers these to quimb's own even if only the right-hand term has the mixin.
    """

    __add__ = partialmethod(_sum)
    __sub__ = partialmethod(_sum, negate=True)
    __iadd__ = partialmethod(_sum, inplace=True)
    __isub__ = partialmethod(_sum, inplace=True, negate=True)

    def __radd__(self, other: Any) -> Any:
        return _sum(with_sums(other), self) if isinstance(other, _CHAINS) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        fits = isinstance(other, _CHAINS)
        return _sum(with_sums(other), self, negate=True) if fits else NotImplemented


class BlockSparseMps(_Summable, MatrixProductState):
    """A quimb MPS whose sums, Schmidt values and entropies also work on symmray arrays."""

    def add_MPS(self, other: Any, inplace: bool = False, **options: Any) -> Any:
        return _sum(self, other, inplace=inplace, **options)

    add_MPS_ = partialmethod(add_MPS, inplace=True)

    def singular_values(
        self, i: int, info: Any = None, method: str = "svd", cur_orthog: Any = None
    ) -> Any:
        """Return the singular values on the bond left of site i, in descending order."""
        if self.backend != "symmray" or not 0 < i < self.L:
            return super().singular_values(i, info=info, method=method, cur_orthog=cur_orthog)
        centre, bond = self.canonicalize_(i, cur_orthog, info)[i], self.bond(i - 1, i)
        matrix = centre.to_dense([bond], [name for name in centre.inds if name != bond])
        return np.sort(np.concatenate([*map(singular_values, matrix.blocks.values())]))[::-1]


class BlockSparseMpo(_Summable, MatrixProductOperator):
    """A quimb MPO whose sums, and those of its products, also work on symmray arrays."""

    def add_MPO(self, other: Any, inplace: bool = False, **options: Any) -> Any:
        return _sum(self, other, inplace=inplace, **options)

    add_MPO_ = partialmethod(add_MPO, inplace=True)

    def apply(self, other: Any, *arguments: Any, **options: Any) -> Any:
        return super().apply(with_sums(other), *arguments, **options)

    dot = apply


def with_sums(network: Any) -> Any:
    """Return a view of a block-sparse MPS or MPO whose + and - work.

    quimb cannot add networks of symmray arrays, and `BlockSparseMps` and `BlockSparseMpo` can. Any
    other argument is returned as it is.
    """
    plain = isinstance(network, _CHAINS) and not isinstance(network, _Summable)
    if not (plain and network.backend == "symmray"):
        return network
    is_state = isinstance(network, MatrixProductState)
    return network.view_as(BlockSparseMps if is_state else BlockSparseMpo)
