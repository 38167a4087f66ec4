"""The effective Hamiltonian of one or two sites in a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._iterations import Factors, Plans, apply, davidson, exponential
from mpsrixs.mps.blocks._plans import (
    Side,
    diagonal_mask,
    plan_moves,
    plan_products,
    with_leg,
)
from mpsrixs.mps.blocks._tensor import (
    NO_LEG,
    Tensor,
    crossing,
    joined,
    negated,
    reshaped,
)
from mpsrixs.runtime._jit import kernel


@kernel
def _plan(
    left: tuple[Side, Side], right: tuple[Side, Side], terms: Any, back: Any
) -> tuple[Plans, Side]:
    """Plan the four steps of H_eff x: left environment, MPO, right environment and reshape."""
    columns = with_leg(right[0], back[1])
    rows, middle = with_leg(left[0], terms[1]), with_leg(columns, terms[2])
    plans = (
        plan_products(left[0], left[1], left[1], columns),
        plan_moves(left[0], columns, rows, middle, terms[0]),
        plan_products(rows, middle, right[0], right[1]),
        plan_moves(rows, right[1], left[1], columns, back[0]),
    )
    return plans, columns


class LocalOperator:
    """The effective Hamiltonian H_eff = L W R of `width` sites, with environments L and R.

    It acts on the flat data of a tensor [left bond, (physical, right bond)].
    """

    def __init__(
        self, environment: Environment, site: int, width: int, diagonal: bool = False
    ) -> None:
        left, right = environment.left(site), environment.right(site + width - 1)
        self._sides = [
            side.data * diagonal_mask(side.rows, side.columns) if diagonal else side.data
            for side in (left, right)
        ]
        self._terms = terms = environment.mpo.terms(site, width, diagonal=diagonal)
        self._leg = negated(joined(*environment.mpo.legs[site : site + width]))
        self._back = back = crossing(terms.row_leg, NO_LEG, NO_LEG, self._leg)
        self._plans, self._columns = _plan(
            (left.rows, left.columns),
            (right.rows, right.columns),
            (terms.indices, *terms.legs),
            (back.indices, back.legs[1]),
        )
        self._rows, self.size = left.columns, self._plans[3][1]
        self._by_type: dict[Any, Factors] = {}

    def _operands(self, x: Array) -> tuple[Plans, Factors, Array]:
        if x.dtype not in self._by_type:
            left, right = self._sides
            kind = self._terms.promoted(left.dtype, right.dtype, x.dtype)
            self._by_type[x.dtype] = (
                left.astype(kind, copy=False),
                self._terms.packed(kind)[1],
                right.astype(kind, copy=False),
                self._back.packed(kind)[1],
            )
        factors = self._by_type[x.dtype]
        return self._plans, factors, np.ascontiguousarray(x, factors[0].dtype)

    def flatten(self, tensor: Tensor) -> Array:
        return reshaped(tensor, NO_LEG, self._leg).data

    def tensor(self, x: Array) -> Tensor:
        return Tensor((self._rows, self._columns, x), NO_LEG, self._leg)

    def __call__(self, x: Array) -> Array:
        return np.asarray(apply(*self._operands(x)))

    def evolved(self, tensor: Tensor, time: complex, rtol: float) -> Tensor:
        """Return exp(-i H_eff time) applied to a complex tensor, by the Lanczos method."""
        return self.tensor(exponential(*self._operands(self.flatten(tensor)), complex(time), rtol))

    def lowest(
        self, guess: Array, avoid: Sequence[Array], diagonal: Array, floor: float, atol: float
    ) -> tuple[float, Array]:
        """Return the lowest eigenpair of H_eff + sum_k |avoid_k><avoid_k|, by Davidson's method."""
        plans, factors, x = self._operands(guess.astype(np.result_type(guess, *avoid)))
        others = np.array(avoid, x.dtype).reshape(-1, len(x))
        return davidson(plans, factors, x, others, diagonal, np.array([floor, atol]))


def local_diagonal(environment: Environment, site: int) -> Array:
    """Return the diagonal of the two-site effective Hamiltonian, for use as a preconditioner."""
    h = LocalOperator(environment, site, 2, diagonal=True)
    return np.ascontiguousarray(h(np.ones(h.size)).real)
