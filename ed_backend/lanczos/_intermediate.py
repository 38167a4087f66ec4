"""The intermediate states of one excitation by MSBiCG, and their images in the final sectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ed_backend._solves import absorption_bound, intermediate_character, solve_shortfalls
from ed_backend.engines._engine import UP_DOWN, Engine, electrons_after
from ed_backend.engines._groups import projected
from ed_backend.engines._memory import keeps_images_only, rank_guess, stored_vectors
from ed_backend.engines._space import ThreadedSpace
from mpsrixs.krylov._family import LOOSER, Family
from mpsrixs.krylov._hermitian import BATCH, LEAN_BATCH, LowRankSolution
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._space import Array, norm
from mpsrixs.model._operator import Operator, is_real, support
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import EnsembleStates
from mpsrixs.spectra._formula import ANNIHILATED, scattered
from mpsrixs.spectra._scattering import Excitation, Pole
from mpsrixs.spectra._spectra import SolveReport

Target = tuple[int, Character]  # an emission, and the sector that its image is projected on


@record("Intermediate")
@dataclass(frozen=True)
class Intermediate:
    report: SolveReport
    images: list[Family[Array]]  # one for each target


class _Known(NamedTuple):
    """The image of b in a path of one step, made from |G>, whose symmetry makes that cheaper."""

    target: Any
    image: Array

    def __call__(self, b: Array) -> Array:
        return self.image


class _Images:
    """Maps x to one flat array of its images P O1 x, with P a sector's projector, and <b|x>."""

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
    """The `IntermediateStates` of one excitation. The solver emits as it goes, to save memory."""

    context: Context
    ground: EnsembleStates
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
        self.images = _Images([self._emission(target, b) for target in self.targets], b, self.space)
        return b

    def _emission(self, target: Target, b: Array) -> Any:
        operator, character = self.excitation.emissions[target[0]], target[1]
        engine = self.engine
        final = electrons_after(engine, self.sector.electrons, self.system.sites, operator)
        assert final is not None
        sector = engine.sector(final, character, self.precision)
        state = self.ground.states[self.member]
        one_step = isinstance(self.excitation.potential, Pole) and not support(operator)
        if one_step and b.any() and character.keys() <= state.eigenvalues.keys():
            part = projected(operator * self.excitation.absorb, state.eigenvalues, character)
            image = engine.transfer(part, state.sector(engine), sector, self.threads, True)
            return _Known(image.target, image(state.vector))
        return engine.transfer(operator, self.sector, sector, self.threads)

    def multiply(self, b: Array, factors: Array) -> LowRankSolution[Array]:
        family = Family([self.images(b)], factors[None], factors[None])
        return LowRankSolution(family, np.zeros(len(factors)), 0, None)

    def resolve(self, potential: Operator, b: Array, shifts: Array) -> LowRankSolution[Array]:
        context, images = self.context, self.images
        energy = self.ground.summary.batches[self.member].energy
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
        family, gamma, length = x.family, self.shifts.imag, norm(self.space, b)
        bases, overlaps = self.images.split(family.basis)
        absorption = overlaps @ family.coefficients
        if self.method == "msbicg":
            # Lanczos leaves an error of second order in the residual, the low rank one of first.
            error = (x.residuals * length) ** 2 / gamma
            error += np.abs((absorption - overlaps @ family.low_accuracy).imag) / LOOSER
        else:
            error = absorption_bound(absorption, x.residuals * length, gamma)
        if isinstance(self.excitation.potential, Pole):
            size = np.abs(absorption).max() / (length or 1)
        else:
            size = np.sqrt(np.max(np.abs(absorption.imag) / gamma))  # Im <b|x> = Gamma |x|^2
        shortfalls = solve_shortfalls(x, self.tolerance)
        report = SolveReport(absorption, x.residuals, x.matvecs, shortfalls, {}, error, size=size)
        return Intermediate(report, [replace(family, basis=basis) for basis in bases])

    def nothing(self) -> Intermediate:
        zero = np.zeros(len(self.shifts))
        return Intermediate(SolveReport(zero.astype(complex), zero, 0, absorption_error=zero), [])


def solve_intermediate(context: Context, ground: EnsembleStates, **settings: Any) -> Intermediate:
    """Return O1 (H' - E_G - z)^-1 O2 |G>. The settings are the other fields of `_SectorStates`."""
    states = _SectorStates(context, ground, **settings)
    return scattered(states, states.excitation, states.shifts)
