"""The intermediate states of ions, and what they emit, split along the known final levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ed_backend.eigenbasis._levels import Levels, Space
from ed_backend.engines._space import ThreadedSpace
from ed_backend.lanczos._intermediate import absorption_bound
from mpsrixs.krylov._family import Family
from mpsrixs.krylov._hermitian import BATCH, LowRankSolution
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._quadrature import gauss_lines
from mpsrixs.krylov._space import Array, ComplexArray, RealArray, real_if_possible, times
from mpsrixs.model._operator import Operator, is_real
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation
from mpsrixs.spectra._formula import ANNIHILATED

_KRYLOV_SHARE = 0.25  # of the memory, for each of two tasks
_STACKED = 256
_MOST_LINES = 2500


@record("IonEmission")
@dataclass(frozen=True)
class Emitted:
    """O1 x(z) for each emission, as [state, rank] times the coefficients [twin, rank, shift].

    An exact x has no low-accuracy twin.
    """

    known: list[Array]  # in the final levels
    rest: list[Array]  # what is left, in the basis of the space; none if the levels are all
    coefficients: ComplexArray
    overlaps: ComplexArray  # <b|x(z)> for the b of each excitation on this ion, [b, shift]
    overlap_errors: RealArray
    size: float  # the largest |x|
    residuals: RealArray
    matvecs: int
    problems: list[str]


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


class Ion:
    """The operators of the excitations that put the hole on one ion."""

    def __init__(
        self,
        space: Space,
        hamiltonian: Operator,
        paths: Sequence[Excitation],
        final: Levels,
        core: Levels | None,
    ) -> None:
        self.paths, self.final, self.core, self.inside = paths, final, core, space.with_hole
        self.hamiltonian = hamiltonian
        self.absorbers = {path.absorb: space.matrix(path.absorb).sparse() for path in paths}
        self.emitters = [self.inside.matrix(o).sparse() for o in paths[0].emissions]
        self._matrices: dict[Any, Any] = {}
        # The eigenbasis of H' serves every initial state.
        self.images = self.split(core.vectors) if core else None

    def split(self, columns: Array) -> tuple[list[Array], list[Array]]:
        vectors, images = self.final.vectors, [times(o, columns) for o in self.emitters]
        known = [times(vectors.T, image.conj()).conj() for image in images]
        if self.final.whole:
            return known, []
        return known, [image - times(vectors, k) for image, k in zip(images, known, strict=True)]

    def with_hole(self, dtype: Any, threads: int) -> Any:
        if dtype not in self._matrices:
            operator = self.hamiltonian + self.paths[0].potential
            self._matrices[dtype] = self.inside.matrix(operator, dtype, threads)
        return self._matrices[dtype]


@dataclass
class IonStates:
    """What the formula needs, for one initial state."""

    context: Context
    ion: Ion
    vector: Array
    energy: float
    shifts: ComplexArray
    method: str
    tolerance: float

    def __post_init__(self) -> None:
        absorbed = {o: matrix @ self.vector for o, matrix in self.ion.absorbers.items()}
        if core := self.ion.core:  # every state is then held in the eigenbasis of H'
            absorbed = {
                o: times(core.vectors.T, b.conj()[:, None])[:, 0].conj()
                for o, b in absorbed.items()
            }
        self._absorbed = {o: real_if_possible(b) for o, b in absorbed.items()}

    def absorb(self, operator: Operator) -> Array | None:
        b = self._absorbed[operator]
        return b if np.linalg.norm(b) > ANNIHILATED else None

    def multiply(self, b: Array, factors: Array) -> LowRankSolution[Array]:
        raise NotImplementedError("an ion's core hole always has a Hamiltonian")

    def resolve(self, potential: Operator, b: Array, shifts: Array) -> LowRankSolution[Array]:
        context, ion = self.context, self.ion
        if ion.core:
            x = b[:, None] / (ion.core.energies[:, None] - self.energy - shifts)
            return LowRankSolution(Family([], x, x), np.zeros(len(shifts)), 0, None)
        real_h = is_real(ion.hamiltonian) and is_real(potential)
        real = real_h and b.dtype.kind == "f" and self.method == "msbicg"
        b = b.astype(float if real else complex)
        with context.monitor("solver", "intermediate state", self.tolerance) as monitor:
            return solve_family(
                self.method,
                _WideSpace(context.threads, spare=BATCH),
                ion.with_hole(b.dtype, context.threads),
                b,
                shifts + self.energy,
                rtol=self.tolerance,
                symmetric=real_h and not b.imag.any(),
                capacity=int(_KRYLOV_SHARE * context.memory / b.nbytes),
                monitor=monitor,
            )

    def emit(self, b: Array, x: LowRankSolution[Array]) -> Emitted:
        family, gamma = x.family, self.shifts.imag
        probes = np.array([self._absorbed[path.absorb] for path in self.ion.paths]).conj()
        lengths = np.linalg.norm(probes, axis=1)[:, None]
        if images := self.ion.images:
            coefficients, own = family.coefficients[None], b.conj()
        else:
            columns = np.ascontiguousarray(np.transpose(family.basis))
            coefficients = np.array([family.coefficients, family.low_accuracy])
            images = self.ion.split(columns)
            probes, own = probes @ columns, b.conj() @ columns
        overlaps, absorption = probes @ coefficients, own @ coefficients[0]
        missed = x.residuals * np.linalg.norm(b)
        errors = np.abs(overlaps[0] - overlaps[-1]) + x.residuals * missed * lengths / gamma
        if self.method != "msbicg":
            errors = np.maximum(
                absorption_bound(absorption, missed, gamma), missed * lengths / gamma
            )
        problems = [
            f"The intermediate state has the residual {x.residuals.max():.1e}, not "
            f"{self.tolerance:.1e}; {x.failure}"
        ] * bool(x.failure)
        size = float(np.sqrt(np.max(np.abs(absorption.imag) / gamma)))  # Im <b|x> = Gamma |x|^2
        return Emitted(
            *images, coefficients, overlaps[0], errors, size, x.residuals, x.matvecs, problems
        )

    def nothing(self) -> Emitted:
        zero = np.zeros((len(self.ion.paths), len(self.shifts)))
        return Emitted(
            [], [], np.zeros(0, complex), zero.astype(complex), zero, 0.0, zero[0], 0, []
        )


def absorption_lines(
    context: Context,
    levels: Levels,
    *core: Levels,
    space: Space,
    operator: Operator,
    spectra: list[tuple[list[Operator], float]],
    weights: list[float],
) -> list[RealArray]:
    """Return the energies and strengths of one ion's XAS, for some operators and half widths.

    `operator` is H', and `core` are its levels if they are known.
    """
    h: Any = None if core else space.with_hole.matrix(operator, threads=context.threads).sparse()

    def lines(b: Array, width: float) -> tuple[RealArray, RealArray]:
        if core:
            strengths = np.abs(times(core[0].vectors.T, b.conj())) ** 2
            return core[0].energies, strengths.sum(axis=1)
        b, product = b.astype(np.result_type(b, h.dtype)), partial(times, h)
        reach = np.ptp(gauss_lines(product, b, min(20, len(b)))[0])
        steps = min(math.ceil(1.5 * reach / width) + 20, _MOST_LINES, 2 * len(b))
        return gauss_lines(product, b, steps)

    found = []
    for absorbers, width in spectra:
        matrices, parts = [space.matrix(o).sparse() for o in absorbers], []
        for g, weight in enumerate(weights):
            context.tick("ground state: placing the edge", g)
            b = np.column_stack([matrix @ levels.vectors[:, g] for matrix in matrices])
            energies, strengths = lines(b, width)
            parts.append([energies - levels.energies[g], weight * strengths])
        found.append(np.hstack(parts))
    return found
