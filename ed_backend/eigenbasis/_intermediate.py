"""The intermediate states of one eigenstate, and their images on the known final levels.

Where H' is small it is diagonalized, and its resolvent is diagonal. Else MSBiCG solves for x(z).
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ed_backend._solves import absorption_bound, solve_shortfalls
from ed_backend.eigenbasis._operators import Operators
from ed_backend.engines._space import ThreadedSpace
from mpsrixs.krylov._hermitian import BATCH, LowRankSolution
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._solution import SILENT
from mpsrixs.krylov._space import Array, ArraySpace, ComplexArray, RealArray
from mpsrixs.model._operator import Operator
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._formula import ANNIHILATED
from mpsrixs.spectra._shortfalls import Shortfall

_KRYLOV_SHARE = 0.25  # of the memory, for each of two tasks
_STACKED = 256


@record("IonEmission", shortfalls="problems")
@dataclass(frozen=True)
class Emitted:
    """O1 x(z) for each target of an excitation: [state, rank] times coefficients.

    The coefficients are [twin, rank, omega_in]. An exact x has no low-accuracy twin.
    """

    known: list[Array]  # in the known final levels
    rest: list[Array]  # what is left, in the basis of the sector; none if all levels are known
    coefficients: ComplexArray
    overlaps: ComplexArray  # <b|x(z)> for each b that shares this H', [b, omega_in]
    overlap_errors: RealArray
    size: float  # the largest |x|
    residuals: RealArray
    matvecs: int
    shortfalls: list[Shortfall]


class _WideSpace(ThreadedSpace):
    """A narrow Gamma sums thousands of vectors into hundreds, which BLAS does faster."""

    def combine(self, xs: Sequence[Array], matrix: Array, add_to: Any, overwrite: bool) -> Any:
        if add_to is not None or np.iscomplexobj(matrix) or min(matrix.shape) < _STACKED / 8:
            return super().combine(xs, matrix, add_to, overwrite)
        out = np.zeros((matrix.shape[1], len(xs[0])), xs[0].dtype)
        stack = np.empty((_STACKED, len(xs[0])), xs[0].dtype)
        for start in range(0, len(xs), _STACKED):
            weights = matrix[start : start + _STACKED]
            rows = np.stack(xs[start : start + _STACKED], out=stack[: len(weights)]).view(float)
            out.view(float)[:] += weights.T @ rows  # unlike SciPy's, this frees Python's lock
        return out


class _Solution(NamedTuple):
    """x(z) = columns @ coefficients[twin]. With no columns, they are the eigenvectors of H'."""

    columns: Array | None
    coefficients: Array
    size: float | None = None  # the largest |x|, if it is no resolvent's
    solved: LowRankSolution[Array] | None = None


@dataclass
class ExcitedStates:
    """The `IntermediateStates` of one excitation from one eigenstate."""

    context: Context
    operators: Operators
    excitation: int
    absorbed: list[Array]  # b = O2 |g> of every excitation, in the eigenbasis of H' if it has one
    energy: float

    def __post_init__(self) -> None:
        self.hole = self.operators.holes[self.excitation]
        self.shifts = self.operators.grids.shifts

    def absorb(self, operator: Operator) -> Array | None:
        b = self.absorbed[self.excitation]
        return b if np.linalg.norm(b) > ANNIHILATED else None

    def multiply(self, b: Array, factors: Array) -> _Solution:
        size = float(np.linalg.norm(b) * np.abs(factors).max())
        return _Solution(b[:, None], factors[None, None].astype(complex), size)

    def resolve(self, potential: Operator, b: Array, shifts: Array) -> _Solution:
        context, hole, operators = self.context, self.hole, self.operators
        if hole.levels:
            poles = hole.levels.energies[:, None] - self.energy - shifts
            return _Solution(None, (b[:, None] / poles)[None])
        symmetric = hole.real and not b.imag.any()
        b = b.real.copy() if symmetric and operators.method == "msbicg" else b.astype(complex)
        rtol, long = operators.tolerance, operators.long_solves
        watched = context.monitor("solver", "intermediate state", rtol)
        with watched if long else nullcontext(SILENT) as monitor:
            x = solve_family(
                operators.method,
                _WideSpace(context.threads, spare=BATCH) if long else ArraySpace(),
                hole.matrix(b.dtype, context.threads),
                b,
                shifts + self.energy,
                rtol=rtol,
                symmetric=symmetric,
                capacity=int(_KRYLOV_SHARE * context.memory / b.nbytes),
                monitor=monitor,
            )
        columns = np.ascontiguousarray(np.transpose(x.family.basis))
        return _Solution(columns, np.array([x.family.coefficients, x.family.low_accuracy]), None, x)

    def emit(self, b: Array, x: _Solution) -> Emitted:
        hole, gamma, solved = self.hole, self.shifts.imag, x.solved
        probes = np.array([self.absorbed[e] for e in hole.excitations]).conj()
        overlaps = (probes if x.columns is None else probes @ x.columns) @ x.coefficients
        absorption = overlaps[0, hole.excitations.index(self.excitation)]
        residuals = solved.residuals if solved else np.zeros(len(gamma))
        missed, lengths = residuals * np.linalg.norm(b), np.linalg.norm(probes, axis=1)[:, None]
        # Lanczos leaves an error of second order in the residual, and the other methods of first.
        errors = np.abs(overlaps[0] - overlaps[-1]) + residuals * missed * lengths / gamma
        if self.operators.method != "msbicg":
            errors = np.maximum(
                absorption_bound(absorption, missed, gamma), missed * lengths / gamma
            )
        return Emitted(
            *self.operators.images(self.excitation, x.columns, x.coefficients),
            overlaps[0],
            errors,
            x.size or float(np.sqrt(np.max(np.abs(absorption.imag) / gamma))),  # Gamma |x|^2
            residuals,
            solved.matvecs if solved else 0,
            solve_shortfalls(solved, self.operators.tolerance) if solved else [],
        )

    def nothing(self) -> Emitted:
        zero = np.zeros((len(self.hole.excitations), len(self.shifts)))
        return Emitted(
            [], [], np.zeros(0, complex), zero.astype(complex), zero, 0.0, zero[0], 0, []
        )
