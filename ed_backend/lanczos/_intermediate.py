"""The intermediate states of one excitation, and their images in the final sectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ed_backend.engines._engine import UP_DOWN, Engine, electrons_after
from ed_backend.engines._groups import eigenvalue_after
from ed_backend.engines._memory import keeps_images_only, rank_guess, stored_vectors
from ed_backend.engines._space import ThreadedSpace
from mpsrixs.krylov._family import LOOSER, Family
from mpsrixs.krylov._hermitian import BATCH, LEAN_BATCH, LowRankSolution
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._space import Array, norm
from mpsrixs.model._operator import Operator, is_real
from mpsrixs.model._symmetry import Character, System, snapped
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation, Ground, Intermediate, Pole, SolveReport
from mpsrixs.spectra._formula import ANNIHILATED, scattered

Target = tuple[int, Character]  # an emission, and the sector that its image is projected on


def intermediate_character(excitation: Excitation, eigenvalues: Character) -> Character:
    """Return the symmetries that survive the absorption: for a core hole, those of its site."""
    potential = excitation.potential
    return {
        g: snapped(value, 4 * len(eigenvalues))
        for g in eigenvalues
        if (value := eigenvalue_after(excitation.absorb, g, eigenvalues)) is not None
        and (isinstance(potential, Pole) or g.keeps(potential))
    }


def absorption_bound(absorption: Array, residuals: Array, gamma: Array) -> Array:
    """Bound the error of <b|x> by |x| |r|, with Im <b|x> = Gamma |x|^2. It holds for any method."""
    return np.asarray(residuals * (np.sqrt(np.abs(absorption.imag) / gamma) + residuals / gamma))


def solve_report(
    x: LowRankSolution[Array],
    overlaps: Array,
    length: float,
    shifts: Array,
    method: str,
    tolerance: float,
) -> SolveReport:
    """`overlaps` are those of b with the family's basis, and `length` is |b|."""
    family, gamma = x.family, shifts.imag
    absorption = overlaps @ family.coefficients
    # Im <b|x> = Gamma |x|^2 for a resolvent. The size tells a forbidden channel from rounding.
    size = (
        np.sqrt(np.max(np.abs(absorption.imag) / gamma))
        if x.matvecs or len(overlaps) > 1
        else np.abs(absorption).max(initial=0) / (length or 1)
    )
    problems = [
        f"The intermediate state has the residual {x.residuals.max():.1e}, not "
        f"{tolerance:.1e}; {x.failure}"
    ] * bool(x.failure)
    if method == "msbicg":
        # Lanczos leaves an error of second order in the residual, the low rank one of first.
        error = (x.residuals * length) ** 2 / gamma
        error += np.abs((absorption - overlaps @ family.low_accuracy).imag) / LOOSER
    else:
        error = absorption_bound(absorption, x.residuals * length, gamma)
    return SolveReport(absorption, x.residuals, x.matvecs, problems, {"size": float(size)}, error)


class _Images:
    """All that is needed of a vector x, in one flat array: each P O1 x, and <b|x> last."""

    def __init__(self, moves: list[Any], b: Array, space: ThreadedSpace) -> None:
        self.moves, self.b, self.space = moves, b, space
        # Real and complex images share the array as reals; only real weights mix them.
        self.real = np.finfo(b.dtype).dtype
        sizes = [
            move.target.size * move.target.dtype.itemsize // self.real.itemsize for move in moves
        ]
        self.edges = np.cumsum([0, *sizes])

    def __call__(self, x: Array) -> Array:
        flat = np.empty(self.edges[-1] + 2, dtype=self.real)
        for k, move in enumerate(self.moves):
            flat[self.edges[k] : self.edges[k + 1]] = move(x).view(self.real)
        overlap = complex(self.space.inner(self.b, x))
        flat[-2:] = overlap.real, overlap.imag
        return flat

    def split(self, kept: Sequence[Array]) -> tuple[list[list[Array]], Array]:
        images = [
            [flat[self.edges[k] : self.edges[k + 1]].view(move.target.dtype) for flat in kept]
            for k, move in enumerate(self.moves)
        ]
        return images, np.array([complex(*flat[-2:]) for flat in kept])


@dataclass
class _SectorStates:
    """The states of one excitation. The solver emits as it goes, so that x is never held whole."""

    context: Context
    ground: Ground
    system: System
    member: int
    excitation: Excitation
    targets: list[Target]
    shifts: Array
    method: str
    tolerance: float
    precision: str
    copy: int  # it only tells apart solves that are repeated to save memory
    engine: Engine = UP_DOWN

    def __post_init__(self) -> None:
        self.threads = self.context.threads
        self.space, potential = ThreadedSpace(self.threads), self.excitation.potential
        self.operator = self.system.hamiltonian + (0 if isinstance(potential, Pole) else potential)

    def absorb(self, operator: Operator) -> Array | None:
        state, precision, engine = self.ground.states[self.member], self.precision, self.engine
        electrons = electrons_after(engine, state.electrons, self.system.sites, operator)
        if electrons is None:
            return None
        sector = engine.sector(
            electrons, intermediate_character(self.excitation, state.eigenvalues)
        )
        absorb = engine.transfer(operator, state.sector(engine), sector, self.threads, True)
        self.real = is_real(self.operator) and absorb.target.dtype.kind == "f"
        dtype = precision if self.real and self.method == "msbicg" else np.complex64
        self.sector = sector.with_dtype(np.result_type(precision, dtype))
        b = self.sector.adopt(absorb(state.vector))
        self.sector.enforce(b)
        if norm(self.space, b) < ANNIHILATED:
            b[:] = 0
        self.images = _Images(list(map(self._emission, self.targets)), b, self.space)
        return b

    def _emission(self, target: Target) -> Any:
        operator, character = self.excitation.emissions[target[0]], target[1]
        engine = self.engine
        final = electrons_after(engine, self.sector.electrons, self.system.sites, operator)
        assert final is not None
        sector = engine.sector(final, character, self.precision)
        return engine.transfer(operator, self.sector, sector, self.threads)

    def multiply(self, b: Array, factors: Array) -> LowRankSolution[Array]:
        family = Family([self.images(b)], factors[None], factors[None])
        return LowRankSolution(family, np.zeros(len(factors)), 0, None)

    def resolve(self, potential: Operator, b: Array, shifts: Array) -> LowRankSolution[Array]:
        context, images = self.context, self.images
        energy = self.ground.summary.energy_of(self.member)
        sizes = b.nbytes, int(images.edges[-1]) * images.real.itemsize, context.memory
        lean = self.method != "msbicg" or context.remember(
            "images only", partial(keeps_images_only, rank_guess(shifts, self.tolerance), *sizes)
        )
        with context.monitor("solver", "intermediate state", self.tolerance) as monitor:
            solution = solve_family(
                self.method,
                ThreadedSpace(self.threads, spare=LEAN_BATCH if lean else BATCH),
                self.engine.hamiltonian(self.operator, self.sector, energy, self.threads),
                b,
                shifts,
                rtol=self.tolerance,
                symmetric=self.real,
                monitor=monitor,
                capacity=stored_vectors(b.nbytes, context.memory),
                keep=images if lean else None,
            )
        if lean:
            return solution
        basis = [images(x) for x in solution.family.basis]
        return replace(solution, family=replace(solution.family, basis=basis))

    def emit(self, b: Array, x: LowRankSolution[Array]) -> Intermediate:
        bases, overlaps = self.images.split(x.family.basis)
        length = norm(self.space, b)
        report = solve_report(x, overlaps, length, self.shifts, self.method, self.tolerance)
        return Intermediate(report, [replace(x.family, basis=basis) for basis in bases])

    def nothing(self) -> Intermediate:
        return Intermediate(
            SolveReport(np.zeros_like(self.shifts), np.zeros(len(self.shifts)), 0), []
        )


def solve_intermediate(context: Context, ground: Ground, **settings: Any) -> Intermediate:
    """Return O1 (H' - E_G - z)^-1 O2 |G>. The settings are the other fields of `_SectorStates`."""
    states = _SectorStates(context, ground, **settings)
    return scattered(states, states.excitation, states.shifts)
