"""Two ways to solve (H' - z) x = b for a family of shifts on matrix product states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._solution import Monitor
from mpsrixs.krylov._space import ArraySpace, Matrix
from mpsrixs.mps._environment import LocalOperator, overlap
from mpsrixs.mps._expansion import Expansion
from mpsrixs.mps._mpo import Mpo
from mpsrixs.mps._state import Bundle, Mps, conjugated, scaled
from mpsrixs.mps._sweep import Summand, Sweep, fit
from mpsrixs.mps._truncate import Truncation

_WHOLE_MATVECS = 400
_RIGHT_HAND_SIDE = 0.3  # its weight in the truncation, beside the solutions


@dataclass(frozen=True)
class Solved:
    """x(z) = sum_k (the members of the bundles)[k] coefficients[k, z]."""

    bundles: list[Bundle]
    coefficients: Matrix
    matvecs: int
    local_residual: float = 0.0  # the largest that a solve within the sweep was left with


@dataclass(frozen=True)
class LocalResolvent:
    """Solve all shifts at each pair of sites, and keep the bases that the whole family needs."""

    b: Mps
    mpo: Mpo
    shifts: Matrix
    method: str
    rtol: float
    hopping: float

    def _solve(self, h: LocalOperator, local: Matrix) -> tuple[Family[Matrix], int, float]:
        arrays = (*self.mpo.tensors, *(tensor.data for tensor in self.b))
        space, real = ArraySpace(), not any(map(np.iscomplexobj, arrays))
        solution = solve_family(
            self.method, space, h, local, self.shifts, rtol=self.rtol, symmetric=real
        )
        family = solution.family
        if self.method != "msbicg":
            if real:
                parts = np.vstack([family.coefficients, 1j * family.coefficients])
                family = Family([*np.real(family.basis), *np.imag(family.basis)], parts, parts)
            family = compress(space, family, max(self.rtol / 10, 1e-7))
        return family, solution.matvecs, float(solution.residuals.max())

    def sweep(
        self,
        bases: Mps,
        route: list[tuple[int, bool]],
        limits: Truncation,
        note: Callable[[int], None],
        saved: dict[str, Any],
    ) -> Solved:
        """Visit each (pair, rightwards) of a route that starts at the centre of `bases`.

        `saved` holds what is needed to resume whenever `note` is called.
        """
        done, state, matvecs, worst = saved.get("sweep", (0, bases, 0, 0.0))
        sweep = Sweep(state, limits)
        environment, source = sweep.against(self.mpo), sweep.against(None, self.b)
        sweep.expansion = Expansion(environment, self.hopping)
        for step, (i, rightwards) in enumerate(route[done:], done):
            saved["sweep"] = step, sweep.state, matvecs, worst
            note(matvecs)
            h = LocalOperator(environment, i, 2)
            local = h.flatten(source.projected(i))
            family, count, residual = self._solve(h, local)
            matvecs, worst = matvecs + count, max(worst, residual)
            # Every shift counts alike, however strongly it absorbs.
            shares = np.abs(family.coefficients / np.linalg.norm(family.coefficients, axis=0))
            weights = np.maximum(np.sqrt(np.mean(shares**2, axis=1)), 1e-100)
            pairs = [
                *(w * x for w, x in zip(weights, family.basis, strict=True)),
                _RIGHT_HAND_SIDE / np.linalg.norm(local) * local,
            ]
            centres = sweep.split(i, list(map(h.tensor, pairs)), rightwards)
        del saved["sweep"]
        members = np.array([centre.data for centre in centres[:-1]]) / weights[:, None]
        bundle = Bundle(sweep.state, i + rightwards, members)
        return Solved([bundle], family.coefficients, matvecs, worst)


def round_trip(site: int, first: int, last: int) -> list[tuple[int, bool]]:
    """Return the route from a site to both ends of a window and back."""
    return [
        *((i, True) for i in range(site, last)),
        *((i, False) for i in range(last - 1, first - 1, -1)),
        *((i, True) for i in range(first, site)),
    ]


class MpsSpace:
    """Whole states as vectors, compressed after every sum and product. None is the zero vector."""

    def __init__(self, limits: Truncation) -> None:
        self.limits = limits

    def compressed(self, *summands: tuple[complex, Mpo | None, Mps | None]) -> Mps | None:
        alive: list[Summand] = [(a, mpo, x) for a, mpo, x in summands if a and x]
        return fit(alive, self.limits, 1e-10) if alive else None

    def axpy(self, a: complex, x: Mps | None, y: Mps | None) -> Mps | None:
        return self.compressed((1, None, y), (a, None, x))

    def scale(self, a: complex, x: Mps | None) -> Mps | None:
        return scaled(x, a) if a and x else None

    def inner(self, x: Mps | None, y: Mps | None) -> complex:
        return overlap(x, y) if x and y else 0.0

    def bilinear(self, x: Mps | None, y: Mps | None) -> complex:
        return self.inner(x and conjugated(x), y)

    def combine(
        self, xs: list[Mps | None], matrix: Matrix, add_to: list[Mps | None] | None, overwrite: bool
    ) -> list[Mps | None]:
        return [
            self.compressed(
                (1, None, add_to[j] if add_to else None),
                *((a, None, x) for a, x in zip(column, xs, strict=True)),
            )
            for j, column in enumerate(matrix.T.tolist())
        ]


def on_whole_states(
    b: Mps, mpo: Mpo, shifts: Matrix, rtol: float, limits: Truncation, monitor: Monitor
) -> Solved:
    """Run MSBiCG with whole MPS as its vectors. Exact without truncation; it fails with much."""
    space = MpsSpace(limits)
    solution = hermitian_msbicg(
        space,
        lambda x: space.compressed((1, mpo, x)),
        b,
        shifts,
        rtol=rtol,
        max_matvecs=_WHOLE_MATVECS,
        monitor=monitor,
    )
    family = solution.family
    alive = [k for k, x in enumerate(family.basis) if x]
    bundles = [Bundle.of(family.basis[k]) for k in alive]
    return Solved(bundles, family.coefficients[alive], solution.matvecs)
