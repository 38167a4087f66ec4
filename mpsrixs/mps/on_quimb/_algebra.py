"""Products, sums, compression and overlaps of states by quimb. None stands for the zero state.

A compressed state has its orthogonality centre on site 0.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce, wraps
from operator import add
from typing import Any, ParamSpec, TypeVar

import numpy as np
from quimb.tensor import tensor_network_1d_compress

from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.on_quimb._convert import (
    QuimbMpo,
    QuimbMps,
    labels_of,
    read_family,
    restored,
    site_operator,
)
from mpsrixs.mps.on_quimb._space import despite_bad_cache

_ROUNDING = 1e-13  # a discarded weight below this is rounding error
_LOCK = threading.RLock()
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _one_at_a_time(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let one thread at a time call a function, since symmray's caches are not thread-safe."""

    @wraps(function)
    def locked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _LOCK:
            return function(*arguments, **keywords)

    return locked


@_one_at_a_time
def overlap(bra: QuimbMps, ket: QuimbMps) -> complex:
    """Return <bra|ket>."""
    bra = bra.conj(mangle_inner=True)
    total: Any = bra[0] @ ket[0]
    for site in range(1, ket.L):  # the best order is known, so none is searched for
        total = total @ bra[site] @ ket[site]
    return np.asarray(total).item() * 10.0 ** (bra.exponent + ket.exponent)


@_one_at_a_time
def applied(operator: QuimbMpo, state: QuimbMps) -> QuimbMps | None:
    """Return operator |state>, without truncation, or None if no charge block is left.

    The state may be a family of MPS that share all tensors but one.
    """
    network = operator.apply(state, fuse_multibonds=False)
    if not all(getattr(array, "num_blocks", 1) for array in network.arrays):
        return None
    return restored(network.fuse_multibonds_(), state)


@_one_at_a_time
def gated(product: Mpo, state: QuimbMps) -> Mps | None:
    """Apply a product of one-site operators, given as an MPO of bond dimension 1, to a quimb MPS.

    Return the result as the sweeps' block-sparse tensors, or None if no charge block is left.
    """
    network = state.copy()
    for site, ((matrix,),) in enumerate(product.tensors):
        if not np.array_equal(matrix, np.eye(len(matrix))):
            added = product.channels[site + 1][0] - product.channels[site][0]
            gate = site_operator(matrix, product.legs, site, added)
            if not getattr(network[site].gate_(gate, network.site_ind(site)).data, "num_blocks", 1):
                return None
    family = read_family(network, labels_of(product.legs))
    return family.tensors if family else None


@_one_at_a_time
def compressed(state: QuimbMps | None, limits: Truncation, floor: float = 0.0) -> QuimbMps | None:
    """Truncate each bond by SVD, and record the discarded weight in `limits`.

    A state whose norm is at most `floor` counts as zero.
    """
    if state is None or not (before := overlap(state, state).real) > 0:
        return None
    compress = partial(tensor_network_1d_compress, method="direct", optimize="greedy")
    network = despite_bad_cache(compress, state, max_bond=limits.max_bond, cutoff=limits.cutoff)
    if not (size := network[0].norm() * 10.0**network.exponent) > floor:
        return None
    lost = 1 - size**2 / before
    limits.record(lost if lost > _ROUNDING else 0.0, network.max_bond())
    return restored(network, state)


@_one_at_a_time
def summed(weights: Sequence[complex], states: Sequence[QuimbMps]) -> QuimbMps | None:
    """Return sum_k weights[k] |states[k]>, exactly."""
    parts = [x.multiply(w, spread_over=1) for w, x in zip(weights, states, strict=True) if w]
    return restored(reduce(add, parts), states[0]) if parts else None
