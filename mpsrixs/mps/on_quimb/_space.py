"""Whole quimb states as the vectors of a Krylov solver, compressed after each sum and product."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from quimb.tensor import tensor_network_1d_compress

State = Any  # a MatrixProductState, or None for the zero vector


def with_entries(network: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy with every block changed. Unlike quimb's `conj`, it leaves a ket a ket."""
    network = network.copy()
    for tensor in network:
        if hasattr(data := tensor.data, "blocks"):
            data = data.copy()
            data.apply_to_arrays(change)
        tensor.modify(data=data if hasattr(data, "blocks") else change(data))
    return network


@dataclass(frozen=True)
class QuimbSpace:
    max_bond: int | None
    cutoff: float  # the smallest singular value kept, over the largest

    def compressed(self, network: Any) -> State:
        with np.errstate(invalid="ignore", divide="ignore"):
            state = tensor_network_1d_compress(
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
