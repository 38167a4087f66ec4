"""The effective Hamiltonian of one or two sites in a sweep."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mpsrixs.krylov._lanczos import begin, extend
from mpsrixs.krylov._space import Array, ArraySpace, real_if_possible
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._iterations import davidson, exponential
from mpsrixs.mps.blocks._legs import NO_LEG, negated
from mpsrixs.mps.blocks._plans import (
    Side,
    diagonal_mask,
    lay_out,
    plan_moves,
    plan_products,
    with_leg,
)
from mpsrixs.mps.blocks._team import Factors, Plans, alone, apply, together
from mpsrixs.mps.blocks._tensor import Bond, Tensor, as_left, as_right, crossing, reshaped, zeros
from mpsrixs.runtime._jit import brief_kernel
from mpsrixs.runtime._task import idle_threads

_LEVELS = 40
_ENTRIES_FOR_A_THREAD = 15_000  # of L x; with fewer, sharing costs more than it gains
_REAL = np.dtype(float)


@brief_kernel
def _plan(
    left: tuple[Side, Side], right: tuple[Side, Side], terms: Any, back: Any
) -> tuple[Plans, Side]:
    """Plan the four steps of H_eff x: left environment, MPO, right environment and reshape.

    The result is the index tables of those steps, and the layout of the columns of x.
    """
    columns = with_leg(right[0], back[3])
    rows, middle = with_leg(left[0], terms[2]), with_leg(columns, terms[3])
    plans = (
        plan_products(left[0], left[1], left[1], columns),
        plan_moves(left[0], columns, rows, middle, terms[0], terms[4]),
        plan_products(rows, middle, right[0], right[1]),
        plan_moves(rows, right[1], with_leg(left[0], back[2]), columns, back[0], back[4]),
    )
    return plans, columns


def _rows_of(left: Tensor, start: int, stop: int) -> Tensor:
    """Return a left environment for only those of the bra's states that lie in a range."""
    bond = left.left
    firsts = np.cumsum(bond.dims) - bond.dims
    counts = np.clip(stop - firsts, 0, bond.dims) - (
        skipped := np.clip(start - firsts, 0, bond.dims)
    )
    choice = zeros(
        Bond(bond.keys[counts > 0], counts[counts > 0]), NO_LEG, bond, NO_LEG, left.data.dtype
    )
    for (_, matrix), offset in zip(choice.matrices(), skipped[counts > 0], strict=True):
        np.fill_diagonal(matrix[:, offset:], 1)
    return as_left(choice @ as_right(left))


class LocalOperator:
    """The effective Hamiltonian H_eff = L W R of `width` sites, with environments L and R.

    It acts on the flat data of a tensor [left bond, (physical, right bond)].
    """

    def __init__(
        self, environment: Environment, site: int, width: int, diagonal: bool = False
    ) -> None:
        self._left, self._right = (
            side.with_data(side.data * diagonal_mask(side.rows, side.columns)) if diagonal else side
            for side in (environment.left(site), environment.right(site + width - 1))
        )
        self._terms = terms = environment.mpo.terms(site, width, diagonal=diagonal)
        self._leg = negated(terms.row_leg)
        self._back = crossing(NO_LEG, NO_LEG, self._leg)
        self._plans, self._columns = self._planned(self._left)
        self._rows, self.size = self._left.columns, self._plans[3][1]
        self._by_type: dict[Any, Factors] = {}

    def _planned(self, left: Tensor) -> tuple[Plans, Side]:
        return _plan(  # type: ignore[no-any-return]
            (left.rows, left.columns),
            (self._right.rows, self._right.columns),
            self._terms.packed(self._terms.promoted(_REAL), self._left.top_spin),
            self._back.packed(_REAL),
        )

    def _factors(self, left: Tensor, dtype: Any) -> Factors:
        kind = self._terms.promoted(left.data.dtype, self._right.data.dtype, dtype)
        return alone(
            left.data.astype(kind, copy=False),
            self._terms.packed(kind, self._left.top_spin)[1],
            self._right.data.astype(kind, copy=False),
            self._back.packed(kind)[1],
        )

    def _operands(self, x: Array) -> tuple[Plans, Factors, Array]:
        if x.dtype not in self._by_type:
            self._by_type[x.dtype] = self._factors(self._left, x.dtype)
        factors = self._by_type[x.dtype]
        return self._plans, factors, np.ascontiguousarray(x, factors[0].dtype)

    def _solved(self, method: Callable[..., Any], x: Array, *settings: Any) -> Any:
        """Run a compiled Krylov method from x. Idle threads share its larger products."""
        plans, factors, x = self._operands(x)
        if (threads := min(plans[0][1] // _ENTRIES_FOR_A_THREAD, 1 + idle_threads())) < 2:
            return method(plans, factors, x, *settings)
        # A state's share of the work goes with its number of entries in x.
        layout = lay_out(self._rows, self._columns)[0]
        work = np.cumsum(np.repeat(layout[:, 3], layout[:, 2]))
        edges = {0, *np.searchsorted(work, work[-1] * np.arange(1, threads) / threads), len(work)}
        lefts = [_rows_of(self._left, *each) for each in pairwise(sorted(edges))]
        with together([(self._planned(e)[0], self._factors(e, x.dtype)) for e in lefts]) as whole:
            return method(*whole, x, *settings)

    def flatten(self, tensor: Tensor) -> Array:
        return reshaped(tensor, NO_LEG, self._leg).data

    def tensor(self, x: Array) -> Tensor:
        return Tensor((self._rows, self._columns, x), NO_LEG, self._leg)

    def __call__(self, x: Array) -> Array:
        return np.asarray(apply(*self._operands(x)))

    def evolved(self, tensor: Tensor, time: complex, rtol: float) -> Tensor:
        """Return exp(-i H_eff time) applied to a tensor, by the Lanczos method.

        A real tensor stays real in imaginary time, if H is real.
        """
        if np.iscomplexobj(x := self.flatten(tensor)):
            return self.tensor(self._solved(exponential, x, complex(time), rtol))
        found = self._solved(exponential, x.astype(complex), complex(time), rtol)
        return self.tensor(real_if_possible(found))

    def levels(self, tensor: Tensor) -> Array:
        """Estimate how a tensor's weight is spread over the eigenvalues of H_eff, by Lanczos.

        The first row of the result holds the Ritz values, and the second their weights, which add
        up to 1. The time step is chosen from them.
        """
        from scipy.linalg import eigh_tridiagonal

        run = begin(space := ArraySpace(), self.flatten(tensor), 1)
        while len(run.alphas) < _LEVELS and not run.exhausted:
            extend(space, self, run)
        energies, vectors = eigh_tridiagonal(run.alphas, run.betas[:-1])
        return np.array([energies, vectors[0] ** 2])

    def lowest(
        self, guess: Array, avoid: Sequence[Array], diagonal: Array, floor: float, atol: float
    ) -> tuple[float, Array]:
        """Return the lowest eigenpair of H_eff + sum_k |avoid_k><avoid_k|, by Davidson's method."""
        *_, x = self._operands(guess.astype(np.result_type(guess, *avoid)))
        others = np.array(avoid, x.dtype).reshape(-1, len(x))
        return self._solved(davidson, x, others, diagonal, np.array([floor, atol]))  # type: ignore[no-any-return]


def local_diagonal(environment: Environment, site: int, width: int = 2) -> Array:
    """Return the diagonal of the effective Hamiltonian, for use as a preconditioner."""
    h = LocalOperator(environment, site, width, diagonal=True)
    return np.ascontiguousarray(h(np.ones(h.size)).real)
