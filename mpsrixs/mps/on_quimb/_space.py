"""Whole quimb states as the vectors of a Krylov solver, compressed after each sum and product."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from traceback import walk_tb
from typing import Any

import numpy as np
from numba.extending import is_jitted
from quimb.tensor import tensor_network_1d_compress

State = Any  # a MatrixProductState, or None for the zero vector
_ATTEMPTS = 64  # more than two for each kernel of quimb that one call can compile


def despite_bad_cache(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function of quimb, and call it again if numba's disk cache of a kernel fails.

    A kernel that could not be saved stays in memory. The files of one that could not be loaded are
    deleted, so that numba compiles it again. The function must leave its arguments unchanged.
    """
    for _ in range(_ATTEMPTS):
        try:
            return function(*arguments, **options)
        except Exception as error:
            frames = [frame for frame, _ in walk_tb(error.__traceback__)]
            steps = {frame.f_code.co_name for frame in frames}
            kernels = [x.f_locals["self"] for x in frames if is_jitted(x.f_locals.get("self"))]
            if kernels and "load_overload" in steps:
                folder, name = Path(kernels[-1].stats.cache_path), kernels[-1].__name__
                for path in folder.glob(f"*.{name}-*.nb[ic]"):
                    path.unlink(missing_ok=True)
            elif "save_overload" not in steps:
                raise
    return function(*arguments, **options)


def with_entries(network: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy of a quimb network with the function `change` applied to each block of entries.

    The indices keep their directions.
    """
    network = network.copy()
    for tensor in network:
        if hasattr(data := tensor.data, "blocks"):
            data = data.copy()
            data.apply_to_arrays(change)
        tensor.modify(data=data if hasattr(data, "blocks") else change(data))
    return network


@dataclass(frozen=True)
class QuimbSpace:
    """The vector operations of the solvers, on MPS that are truncated by SVD."""

    max_bond: int | None
    cutoff: float  # the smallest singular value kept, relative to the largest

    def compressed(self, network: Any) -> State:
        with np.errstate(invalid="ignore", divide="ignore"):
            state = despite_bad_cache(
                tensor_network_1d_compress,
                network,
                max_bond=self.max_bond,
                cutoff=self.cutoff,
                cutoff_mode="rel",
                method="direct",
                optimize="greedy",
            )
        return state if state[0].norm() else None

    def apply(self, operator: Any, x: State) -> State:
        return x and self.compressed(x.gate_with_op_lazy(operator))

    def apply_adjoint(self, operator: Any, x: State) -> State:
        return x and self.compressed(x.conj().gate_with_op_lazy(operator, transpose=True).conj())

    def axpy(self, a: complex, x: State, y: State) -> State:
        x = self.scale(a, x)
        return self.compressed(x + y) if x and y else x or y

    def scale(self, a: complex, x: State) -> State:
        return x.multiply(a, spread_over=1) if a and x else None

    def inner(self, x: State, y: State) -> complex:
        return np.asarray(y.overlap(x)).item() if x and y else 0.0

    def bilinear(self, x: State, y: State) -> complex:
        return self.inner(x and with_entries(x, np.conj), y)
