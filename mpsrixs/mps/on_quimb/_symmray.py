"""What quimb 1.16 lacks on symmray arrays: sums, canonical forms and singular values.

Importing this module supplies them. Only calls that would otherwise raise are changed.
"""

from collections import Counter
from typing import Any

import autoray
import numpy as np
import quimb.tensor
import symmray
from quimb.tensor import decomp
from quimb.tensor.tn1d import core as chains
from quimb.tensor.tnag import core as networks

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import singular_values
from mpsrixs.runtime._jit import cached_safely

_dense_sum, _dense_singular_values = quimb.tensor.tensor_network_ag_sum, decomp.svdvals


def _allclose(x: Any, y: Any, **limits: Any) -> bool:
    x, y = (z.to_dense() if hasattr(z, "to_dense") else z for z in (x, y))
    return x.shape == y.shape and np.allclose(x, y, **limits)


def _singular_values(matrix: Any) -> Array:
    if autoray.infer_backend(matrix) != "symmray":
        return np.asarray(_dense_singular_values(matrix))
    values = np.concatenate([singular_values(block) for block in matrix.blocks.values()])
    return np.sort(values)[::-1]


def _relabelled(array: Any, axis: int, dual: bool, added: Any) -> Any:
    """Point a bond the way of `dual`, and let it bring `added` more charge to the array."""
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
    """Stack the bonds, which get these sizes for each charge, and add over the other axes."""
    indices = []
    for axis, (first, second) in enumerate(zip(x.indices, y.indices, strict=True)):
        sizes = bonds.get(axis, first.chargemap | second.chargemap)
        whole = axis not in bonds and sizes == first.chargemap  # it knows the order of its states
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
    chain = isinstance(a, chains.TensorNetwork1DFlat) and not a.cyclic
    if not (chain and a.backend == "symmray" and not a[0].data.fermionic):
        return _dense_sum(a, b, site_tags, negate, compress, inplace, **options)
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
        """After a cut, only one of the two tensors of a bond may list a charge."""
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


# quimb finds the orthogonality centre by comparing overlaps with an identity.
autoray.register_function("symmray", "eye", lambda size, **_: np.eye(size))
autoray.register_function("symmray", "allclose", _allclose)
decomp.register_svals_driver("svd")(_singular_values)
# A sum pads each array by itself, which cannot work where both arrays decide the new blocks.
chains.tensor_network_ag_sum = networks.tensor_network_ag_sum = _sum
# quimb's own kernels would stop a run at a damaged cache, or a full disk.
if quimb.core._NUMBA_CACHE:
    for _function in vars(decomp).values():
        cached_safely(_function)
