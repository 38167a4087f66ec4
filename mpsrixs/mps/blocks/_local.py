"""H on one or two sites of a sweep, and its exponential, each as one compiled call."""

from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._kernels import run_moves, run_products
from mpsrixs.mps.blocks._plans import (
    Plan,
    Side,
    diagonal_mask,
    plan_moves,
    plan_products,
    with_leg,
)
from mpsrixs.mps.blocks._simd import add_block
from mpsrixs.mps.blocks._tensor import (
    NO_LEG,
    Tensor,
    common_type,
    crossing,
    joined,
    negated,
    reshaped,
)
from mpsrixs.runtime._jit import kernel

_Plans = tuple[Plan, Plan, Plan, Plan]
_Factors = tuple[Array, Array, Array, Array]  # the left environment, W, the right one, and ones
_EXHAUSTED = 1e-14


@kernel
def _plan(
    left: tuple[Side, Side], right: tuple[Side, Side], terms: Any, back: Any
) -> tuple[_Plans, Side]:
    """Plan left x, then W, then the product with right, then the way back to the layout of x."""
    columns = with_leg(right[0], back[1])
    rows, inner = with_leg(left[0], terms[1]), with_leg(columns, terms[2])
    plans = (
        plan_products(left[0], left[1], left[1], columns),
        plan_moves(left[0], columns, rows, inner, terms[0]),
        plan_products(rows, inner, right[0], right[1]),
        plan_moves(rows, right[1], left[1], columns, back[0]),
    )
    return plans, columns


@kernel
def _apply(plans: _Plans, factors: _Factors, x: Array) -> Array:
    x = run_moves(plans[1], factors[1], run_products(plans[0], factors[0], x))
    return run_moves(plans[3], factors[3], run_products(plans[2], x, factors[2]))


@kernel
def _krylov_weights(
    alphas: list[float], betas: list[float], time: float
) -> tuple[Array, float, float]:
    """Return exp(-i T time) e_1, and its last entry's size: at the end, and on average."""
    steps = len(alphas)
    matrix = np.zeros((steps, steps))
    for k in range(steps):
        matrix[k, k] = alphas[k]
        if k:
            matrix[k, k - 1] = matrix[k - 1, k] = betas[k - 1]
    values, vectors = np.linalg.eigh(matrix)
    weights, mean = np.zeros(steps, np.complex128), 0.0
    for j in range(steps):
        phase = np.exp(-1j * time * values[j]) * vectors[0, j]
        for k in range(steps):
            weights[k] += phase * vectors[k, j]
    for tenths in range(1, 11):
        last = 0j
        for j in range(steps):
            last += np.exp(-0.1j * tenths * time * values[j]) * vectors[0, j] * vectors[-1, j]
        mean += abs(last) / 10
    return weights, abs(weights[-1]), mean


@kernel
def _axpy(a: complex, x: Array, y: Array) -> Array:
    add_block(y.dtype.type(a), x, y, (0, 0), (0, 0), (1, len(x)))
    return y


@kernel
def _exponential(plans: _Plans, factors: _Factors, x: Array, time: float, rtol: float) -> Array:
    size = np.sqrt(np.vdot(x, x).real)
    vectors, alphas, betas = [_axpy(1 / size + 0j, x, np.zeros_like(x))], [0.0][:0], [0.0][:0]
    taylor, check = 1.0, 16
    while True:
        w, before = _apply(plans, factors, vectors[-1]), betas[-1] if betas else 0.0
        if before:
            _axpy(-before + 0j, vectors[-2], w)
        alphas.append(np.vdot(vectors[-1], w).real)
        _axpy(-alphas[-1] + 0j, vectors[-1], w)
        betas.append(np.sqrt(np.vdot(w, w).real))
        steps, reach = len(alphas), abs(time) * betas[-1]
        exhausted = not betas[-1] > _EXHAUSTED * max(abs(alphas[-1]), before)
        # The first term left out of the Taylor series: cheap, and never too small.
        taylor = min(taylor * reach / steps, 1e100)
        if taylor < 10 * rtol or exhausted or steps >= check:
            weights, last, mean = _krylov_weights(alphas, betas, time)
            # Narrow bands far apart, as at large U, converge long before that series does.
            if (last / steps if taylor < 10 * rtol else mean) * reach < rtol or exhausted:
                total = np.zeros_like(x)
                for k in range(steps):
                    _axpy(size * weights[k], vectors[k], total)
                return total
            check = steps + steps // 4
        vectors.append(_axpy(1 / betas[-1] + 0j, w, np.zeros_like(w)))


class LocalOperator:
    """The MPO on the flat data of one or two sites, in the layout [left, (physical, right)]."""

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
        self._by_type: dict[Any, _Factors] = {}

    def _operands(self, x: Array) -> tuple[_Plans, _Factors, Array]:
        if x.dtype not in self._by_type:
            left, right = self._sides
            kind = self._terms.promoted(common_type(common_type(left.dtype, right.dtype), x.dtype))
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
        return np.asarray(_apply(*self._operands(x)))

    def evolved(self, tensor: Tensor, time: float, rtol: float) -> Tensor:
        """Return exp(-i H time) on a complex tensor, by Lanczos."""
        return self.tensor(_exponential(*self._operands(self.flatten(tensor)), time, rtol))


def local_diagonal(environment: Environment, site: int) -> Array:
    """Return the diagonal of the operator on a pair of sites."""
    h = LocalOperator(environment, site, 2, diagonal=True)
    return h(np.ones(h.size)).real
