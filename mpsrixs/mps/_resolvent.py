"""Two ways to solve (H' - z) x = b for a family of shifts on matrix product states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._solution import Monitor
from mpsrixs.krylov._space import ArraySpace, Matrix
from mpsrixs.mps._environment import LocalOperator, matrix_in, overlap, overlaps
from mpsrixs.mps._mpo import Mpo
from mpsrixs.mps._state import Bundle, Mps, conjugated, scaled
from mpsrixs.mps._sweep import Summand, Sweep, fit
from mpsrixs.mps._truncate import Truncation

_WHOLE_MATVECS = 400
_RIGHT_HAND_SIDE = 0.3  # its weight in the truncation, beside the solutions


def in_a_sweep(
    b: Mps,
    site: int,
    window: tuple[int, int],
    mpo: Mpo,
    shifts: Matrix,
    method: str,
    rtol: float,
    limits: Truncation,
    note: Callable[[int], None],
    saved: dict[str, Any],
) -> tuple[list[Bundle], Matrix, int]:
    """Solve all shifts at each pair of sites, and keep the bases that the whole family needs.

    b has its centre on `site`, and so has the answer. Outside the window, b's bases stay.
    `saved` holds what is needed to resume whenever `note` is called.
    """
    done, state, matvecs = saved.get("sweep", (0, b, 0))
    sweep, space = Sweep(state, limits), ArraySpace()
    environment, source = sweep.against(mpo), sweep.against(None, b)
    real = not any(np.iscomplexobj(array) for array in (*mpo.tensors, *(t.data for t in b)))
    first, last = window
    route = [(i, True) for i in range(site, last)] + [
        (i, False) for i in range(last - 1, first - 1, -1)
    ]
    route += [(i, True) for i in range(first, site)]
    for step, (i, rightwards) in enumerate(route[done:], done):
        saved["sweep"] = step, sweep.state, matvecs
        note(matvecs)
        h = LocalOperator(environment, i, 2)
        local = h.flatten(source.projected(i))
        solution = solve_family(method, space, h, local, shifts, rtol=rtol, symmetric=real)
        family, matvecs = solution.family, matvecs + solution.matvecs
        if method != "msbicg":
            if real:
                parts = np.vstack([family.coefficients, 1j * family.coefficients])
                family = Family([*np.real(family.basis), *np.imag(family.basis)], parts, parts)
            family = compress(space, family, rtol / 10)
        # Every shift counts alike, however strongly it absorbs.
        shares = np.abs(family.coefficients / np.linalg.norm(family.coefficients, axis=0))
        weights = np.maximum(np.sqrt(np.mean(shares**2, axis=1)), 1e-100)
        pairs = [
            *(w * x for w, x in zip(weights, family.basis, strict=True)),
            _RIGHT_HAND_SIDE / np.linalg.norm(local) * local,
        ]
        centres = sweep.split(i, list(map(h.tensor, pairs)), rightwards)
    bundle = Bundle(
        sweep.state, site, np.array([centre.data for centre in centres[:-1]]) / weights[:, None]
    )
    return [bundle], family.coefficients, matvecs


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
) -> tuple[list[Bundle], Matrix, int]:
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
    return [Bundle.of(family.basis[k]) for k in alive], family.coefficients[alive], solution.matvecs


def true_residuals(
    bundles: list[Bundle], coefficients: Matrix, b: Mps, mpo: Mpo, shifts: Matrix
) -> Matrix:
    """Return |b - (H - z) x| / |b| for every shift, from H^2 and so with no truncation."""

    def mean(operator: Mpo | None) -> Matrix:
        return np.einsum(
            "kz,kz->z", coefficients.conj(), matrix_in(bundles, operator) @ coefficients
        ).real

    image = mean(mpo.squared()) - 2 * shifts.real * mean(mpo) + np.abs(shifts) ** 2 * mean(None)
    cross = overlaps(bundles, b, mpo).conj() @ coefficients - shifts * (
        overlaps(bundles, b).conj() @ coefficients
    )
    return np.sqrt(np.abs(1 + (image - 2 * cross.real) / overlap(b, b).real))
