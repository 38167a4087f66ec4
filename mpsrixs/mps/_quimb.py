"""States and operators as quimb objects, on symmray arrays with both particle numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import quimb.tensor
import symmray

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import IDENTITY, S, added_charge, c, cdag, n
from mpsrixs.mps import _symmray  # noqa: F401
from mpsrixs.mps._mpo import Mpo, site_matrix
from mpsrixs.mps._state import Mps
from mpsrixs.mps._tensor import SITE, as_left, charge_of


def _array(
    dense: Matrix, legs: list[Sequence[int]], duals: list[bool], first: bool, last: bool
) -> Any:
    """Build the array [left, right, physical...]. quimb's end tensors lack their outer bond."""
    charge = charge_of(legs[1][0] if last else 0)
    axes = [k for k in range(dense.ndim) if not ((k == 0 and first) or (k == 1 and last))]
    return symmray.U1U1Array.from_dense(
        dense.reshape([dense.shape[k] for k in axes]),
        index_maps=[[charge_of(key) for key in legs[k]] for k in axes],
        duals=[duals[k] for k in axes],
        charge=charge,
    )


def quimb_mps(state: Mps) -> Any:
    arrays = []
    for site, tensor in enumerate(map(as_left, state)):
        left, right = (np.repeat(bond.keys, bond.dims) for bond in (tensor.left, tensor.right))
        dense = np.zeros((len(left), len(right), 4), dtype=tensor.data.dtype)
        for left_key, s, right_key, block in tensor.blocks():
            dense[:, :, s][np.ix_(left == left_key, right == right_key)] = block
        arrays.append(
            _array(
                dense,
                [left.tolist(), right.tolist(), SITE],
                [False, True, False],
                site == 0,
                site == len(state) - 1,
            )
        )
    return quimb.tensor.MatrixProductState(arrays, shape="lrp")


def quimb_mpo(mpo: Mpo) -> Any:
    arrays = [
        _array(
            w,
            [*mpo.channels[site : site + 2], SITE, SITE],
            [False, True, False, True],
            site == 0,
            site == len(mpo.tensors) - 1,
        )
        for site, w in enumerate(mpo.tensors)
    ]
    return quimb.tensor.MatrixProductOperator(arrays, shape="lrud")


def site_operators(one_species: bool) -> dict[str, Any]:
    """Return arrays [out, in]. With one species, a site of the line is a single orbital."""
    up, down = n(0, "up"), n(0, "down")
    named = {"1": IDENTITY, "parity": (1 - 2 * up) * (1 - 2 * down), "n": up + down}
    if one_species:
        named |= {"c": c(0, "up"), "cdag": cdag(0, "up")}
    else:
        named |= {"n_up": up, "n_down": down, "double": up * down}
        named |= {f"S{component}": S(0, component) for component in "z+-"}
        named |= {f"c_{spin}": c(0, spin) for spin in ("up", "down")}
        named |= {f"cdag_{spin}": cdag(0, spin) for spin in ("up", "down")}
    return {
        name: symmray.U1U1Array.from_dense(
            site_matrix(operator),
            index_maps=[list(map(charge_of, SITE))] * 2,
            duals=[False, True],
            charge=added_charge(operator),
        )
        for name, operator in named.items()
    }
