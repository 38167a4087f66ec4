"""The intermediate states of one excitation, and their images in the final sectors."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ed_backend._budget import keeps_images_only, rank_guess, stored_vectors
from ed_backend._hamiltonian import Hamiltonian
from ed_backend._sector import Sector
from ed_backend._space import ThreadedSpace
from ed_backend._transfer import Transfer, eigenvalue_after, transfer
from mpsrixs.krylov._family import ROUGH, Family
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._space import Matrix, norm
from mpsrixs.model._operator import Charge, Operator, added_charge, is_real, norm_bound
from mpsrixs.model._symmetry import Character, System, snapped
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation, Ground, Intermediate, Pole, SolveReport

Target = tuple[int, Character]  # an emission, and the sector that its image is projected on


def electrons_after(electrons: Charge, sites: int, *operators: Operator) -> Charge | None:
    """Return the sector that the operators lead to, or None if a band overflows on the way."""
    for operator in operators:
        up, down = added_charge(operator)
        electrons = (electrons[0] + up, electrons[1] + down)
        if min(electrons) < 0 or max(electrons) > sites:
            return None
    return electrons


def intermediate_character(excitation: Excitation, eigenvalues: Character) -> Character:
    """Return the symmetries that survive the absorption: for a core hole, those of its site."""
    potential = excitation.potential
    return {
        g: snapped(value, 4 * len(eigenvalues))
        for g in eigenvalues
        if (value := eigenvalue_after(excitation.absorb, g, eigenvalues)) is not None
        and (isinstance(potential, Pole) or g.keeps(potential))
    }


def absorption_bound(report: SolveReport, excitation: Excitation, shifts: Matrix) -> Matrix:
    """Bound the error of <b|x> by |x| |r|, with Im <b|x> = Gamma |x|^2. It holds for any method."""
    residuals, gamma = report.residuals * norm_bound(excitation.absorb), shifts.imag
    return np.asarray(
        residuals * (np.sqrt(np.abs(report.absorption.imag) / gamma) + residuals / gamma)
    )


class _Images:
    """All that is needed of a vector x, in one flat array: each P O1 x, and <b|x> last."""

    def __init__(self, moves: list[Transfer], b: Matrix, space: ThreadedSpace) -> None:
        self.moves, self.b, self.space = moves, b, space
        # Real and complex images share the array as reals; only real weights mix them.
        self.real = np.finfo(b.dtype).dtype
        sizes = [
            move.target.size * move.target.dtype.itemsize // self.real.itemsize for move in moves
        ]
        self.edges = np.cumsum([0, *sizes])

    def __call__(self, x: Matrix) -> Matrix:
        flat = np.empty(self.edges[-1] + 2, dtype=self.real)
        for k, move in enumerate(self.moves):
            flat[self.edges[k] : self.edges[k + 1]] = move(x).view(self.real)
        overlap = complex(self.space.inner(self.b, x))
        flat[-2:] = overlap.real, overlap.imag
        return flat

    def split(self, kept: Sequence[Matrix]) -> tuple[list[list[Matrix]], Matrix]:
        images = [
            [flat[self.edges[k] : self.edges[k + 1]].view(move.target.dtype) for flat in kept]
            for k, move in enumerate(self.moves)
        ]
        return images, np.array([complex(*flat[-2:]) for flat in kept])


def solve_intermediate(
    context: Context,
    ground: Ground,
    system: System,
    member: int,
    excitation: Excitation,
    targets: list[Target],
    shifts: Matrix,
    method: str,
    tolerance: float,
    precision: str,
    copy: int,
) -> Intermediate:
    """Solve one excitation. `copy` only tells apart solves that are repeated to save memory."""
    state, threads, space = ground.states[member], context.threads, ThreadedSpace(context.threads)
    electrons = electrons_after(state.electrons, system.sites, excitation.absorb)
    if electrons is None:
        return Intermediate(SolveReport(np.zeros_like(shifts), np.zeros(len(shifts)), 0), [])
    sector = Sector(electrons, intermediate_character(excitation, state.eigenvalues))
    absorb = transfer(excitation.absorb, state.sector(), sector, threads, symmetric=True)
    potential = excitation.potential
    operator = system.hamiltonian + (0 if isinstance(potential, Pole) else potential)
    real = is_real(operator) and absorb.target.dtype.kind == "f"
    sector = sector.holding(
        np.result_type(precision, precision if real and method == "msbicg" else np.complex64)
    )
    b = sector.adopt(absorb(state.vector))
    sector.enforce(b)
    if norm(space, b) < 1e-8:  # the ground state's own error, where the true b is zero
        b[:] = 0

    moves = []
    for k, character in targets:
        final = electrons_after(electrons, system.sites, excitation.emissions[k])
        assert final is not None
        moves.append(
            transfer(excitation.emissions[k], sector, Sector(final, character, precision), threads)
        )
    images = _Images(moves, b, space)
    if isinstance(potential, Pole):
        weights = potential.at(shifts)[None]
        family, residuals, matvecs, failure = (
            Family([images(b)], weights, weights),
            np.zeros(len(shifts)),
            0,
            None,
        )
    else:
        h = Hamiltonian(operator, sector, ground.summary.energy, threads)
        sizes = b.nbytes, int(images.edges[-1]) * images.real.itemsize, context.memory
        lean = method != "msbicg" or context.remember(
            "images only", partial(keeps_images_only, rank_guess(shifts, tolerance), *sizes)
        )
        with context.monitor("solver", "intermediate state", tolerance) as monitor:
            solution = solve_family(
                method,
                space,
                h,
                b,
                shifts,
                rtol=tolerance,
                symmetric=real,
                monitor=monitor,
                capacity=stored_vectors(b.nbytes, context.memory),
                keep=images if lean else None,
            )
        family, residuals, matvecs, failure = (
            solution.family,
            solution.residuals,
            solution.matvecs,
            solution.failure,
        )
        if not lean:
            family = Family([images(x) for x in family.basis], family.coefficients, family.rough)
    bases, overlaps = images.split(family.basis)
    absorption = overlaps @ family.coefficients
    # Im <b|x> = Gamma |x|^2 for a resolvent. The size tells a forbidden channel from rounding.
    size = (
        np.sqrt(np.max(np.abs(absorption.imag) / shifts.imag))
        if matvecs
        else norm(space, b) * np.abs(family.coefficients).max(initial=0)
    )
    problems = (
        [
            f"The intermediate state has the residual {residuals.max():.1e}, not {tolerance:.1e}; "
            f"{failure}"
        ]
        if failure
        else []
    )
    error = None
    if method == "msbicg":
        # Lanczos leaves an error of second order in the residual, and the low rank one of first.
        error = (residuals * norm(space, b)) ** 2 / shifts.imag
        error += np.abs((absorption - overlaps @ family.rough).imag) / ROUGH
    report = SolveReport(absorption, residuals, matvecs, problems, {"size": float(size)}, error)
    return Intermediate(
        report, [Family(basis, family.coefficients, family.rough) for basis in bases]
    )
