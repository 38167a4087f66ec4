"""The two-step formula for many eigenstates of one sector, in the eigenbases of the final ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ed_backend.eigenbasis._blocks import Block, DensePlan
from ed_backend.engines._engine import electrons_after
from ed_backend.engines.general._engine import General
from ed_backend.ensembles._eigenstates import Eigenbasis
from ed_backend.lanczos._final import lost_beside_the_elastic_line, unseen_error
from ed_backend.lanczos._intermediate import intermediate_character, solve_report
from mpsrixs.krylov._family import Family
from mpsrixs.krylov._hermitian import LowRankSolution
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._space import Array, ArraySpace, ComplexArray, IndexArray, RealArray, times
from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation, Grids, Pole, Scattering, SolveReport
from mpsrixs.spectra._formula import ANNIHILATED, FORBIDDEN, scattered


class _Excited:
    """One excitation's operators, as the formula needs them for one initial state after another."""

    def __init__(
        self, job: "DenseJob", path: Excitation, initial: Block, basis: Eigenbasis | None
    ) -> None:
        self.job, self.path, self.basis, engine = job, path, basis, job.engine
        self.vector, self.energy = np.zeros(0), 0.0
        inside = electrons_after(engine, initial.electrons, job.system.sites, path.absorb)
        self._absorb, self._emissions = None, dict[tuple[int, int], Any]()
        if inside:
            source = engine.sector(initial.electrons, initial.character, job.dtype)
            self.sector = engine.sector(inside, intermediate_character(path, initial.character))
            self._absorb = engine.transfer(path.absorb, source, self.sector, symmetric=True)
            self.sector = self._absorb.target
            if not (basis or isinstance(path.potential, Pole)):
                sector = self.sector if job.method == "msbicg" else self.sector.with_dtype(complex)
                self._h = engine.hamiltonian(job.system.hamiltonian + path.potential, sector)

    def emission(self, k: int, place: int, final: Block) -> Any:
        if (k, place) not in self._emissions:
            engine = self.job.engine
            target = engine.sector(final.electrons, final.character)
            matrix = engine.transfer(self.path.emissions[k], self.sector, target)
            self._emissions[k, place] = matrix.sparse()
        return self._emissions[k, place]

    def absorb(self, operator: Operator) -> Array | None:
        b = self._absorb(self.vector) if self._absorb else np.zeros(0)
        return b if np.linalg.norm(b) > ANNIHILATED else None

    def _exact(self, basis: Any, coefficients: Array) -> LowRankSolution[Array]:
        family = Family(basis, coefficients, coefficients)
        return LowRankSolution(family, np.zeros(coefficients.shape[1]), 0, None)

    def multiply(self, b: Array, factors: Array) -> LowRankSolution[Array]:
        return self._exact(b[None], factors[None])

    def resolve(self, potential: Operator, b: Array, shifts: Array) -> LowRankSolution[Array]:
        if basis := self.basis:
            x = times(basis.bras, b[:, None]) / (basis.energies[:, None] - self.energy - shifts)
            return self._exact(times(basis.bras.T, x.conj()).conj().T, np.eye(len(shifts)))
        h, job = self._h, self.job
        return solve_family(
            job.method,
            ArraySpace(),
            h,
            h.sector.adopt(b),
            shifts + self.energy,
            rtol=job.tolerance,
            symmetric=False,
        )

    def emit(self, b: Array, x: LowRankSolution[Array]) -> tuple[SolveReport, Family[Any] | None]:
        job, length = self.job, float(np.linalg.norm(b))
        columns = np.ascontiguousarray(np.transpose(x.family.basis))
        report = solve_report(x, b.conj() @ columns, length, job.shifts, job.method, job.tolerance)
        return report, Family(columns, x.family.coefficients, x.family.low_accuracy)  # type: ignore[arg-type]

    def nothing(self) -> tuple[SolveReport, Family[Any] | None]:
        zero = np.zeros(len(self.job.shifts))
        return SolveReport(zero.astype(complex), zero, 0, [], {"size": 0.0}, zero), None


@record("ThermalSum")
@dataclass
class ThermalSum:
    """The means over each member's states. Errors and counts are those of all members together."""

    intensity: RealArray  # [member, amplitude, omega_in, omega]
    absorption: ComplexArray  # [member, excitation, omega_in]
    error: RealArray  # [amplitude, omega_in, omega], weighted as the members are
    absorption_error: RealArray  # [excitation, omega_in], likewise
    residuals: RealArray  # [excitation, omega_in]
    sizes: RealArray  # the largest |x|, [excitation]
    problems: list[str]
    matvecs: int = 0
    done: int = 0


@record("DenseJob")
@dataclass(frozen=True)
class DenseJob:
    system: System
    engine: General
    scattering: Scattering
    plan: DensePlan
    grids: Grids
    method: str
    tolerance: float
    tie: float
    ensemble: list[Charge]  # a final state is elastic only if it belongs to the ensemble
    dtype: str  # of the initial states

    @property
    def shifts(self) -> ComplexArray:
        return self.grids.shifts


def _spectra(
    job: DenseJob,
    bases: Sequence[Eigenbasis],
    paths: list[_Excited],
    energy: float,
    solved: list[Any],
) -> tuple[RealArray, RealArray]:
    """Return each amplitude's map and its error, as sums of Lorentzians."""
    grids, plan = job.grids, job.plan
    maps = np.zeros((2, len(job.scattering.amplitudes), len(grids.shifts), len(grids.frequencies)))
    twins = 1 + any(report.matvecs for report, _ in solved)
    residual = max((float(report.residuals.max()) for report, _ in solved), default=0)
    last, images, lines = -1, dict[tuple[int, int], Array](), np.zeros(0)
    for part in plan.parts:
        final, losses = plan.blocks[part.block], bases[part.block].energies - energy
        if part.block != last:
            last, images, eta = part.block, {}, grids.frequencies.imag
            lines = eta / np.pi / ((losses[:, None] - grids.frequencies.real) ** 2 + eta**2)
        sums = []
        for weights in filter(None, (part.ket, part.bra)):
            total, size = np.zeros((twins, len(losses), len(grids.shifts)), dtype=complex), 0.0
            for (e, k), weight in weights.items():
                report, x = solved[e]
                if x and (e, k) not in images:
                    emitted = paths[e].emission(k, last, final) @ x.basis
                    both = np.array([x.coefficients, x.low_accuracy][:twins])
                    images[e, k] = times(bases[last].bras, emitted) @ both
                total += weight * images[e, k] if x else 0
                size += abs(weight) * report.details["size"]
            whole = np.abs(total).max(initial=0)
            if not grids.elastic and final.electrons in job.ensemble:
                total[:, np.abs(losses) <= job.tie] = 0
            if np.abs(total).max(initial=0) <= FORBIDDEN * size < whole:
                doubt = lost_beside_the_elastic_line(size, residual, grids.frequencies)
                maps[1, part.amplitude] += doubt
            sums.append(total * (np.abs(total).max(initial=0) > FORBIDDEN * size))
        found = (sums[-1].conj() * sums[0]).real.transpose(0, 2, 1).copy() @ lines
        maps[:, part.amplitude] += found[0], np.abs(found[0] - found[-1])
        maps[1, part.amplitude] += unseen_error(found[0], size, residual, grids.frequencies)
    return maps[0], maps[1]


def thermal_sum(
    context: Context,
    *bases: Eigenbasis,
    job: DenseJob,
    levels: list[tuple[IndexArray, RealArray]],
    weights: list[float],
) -> ThermalSum:
    """`levels` gives each member's states and their shares, and `weights` the members' own."""
    scattering, shifts, initial = job.scattering, job.shifts, bases[0]
    paths = [
        _Excited(job, path, job.plan.blocks[0], None if block is None else bases[block])
        for path, block in zip(scattering.excitations, job.plan.resolvents, strict=True)
    ]
    shares = np.zeros((len(initial.energies), len(levels)))
    for member, (numbers, own) in enumerate(levels):
        np.add.at(shares[:, member], numbers, own)
    maps = len(scattering.amplitudes), len(shifts), len(job.grids.frequencies)
    solves = len(paths), len(shifts)
    total = context.remember(
        "sum",
        lambda: ThermalSum(
            np.zeros((len(levels), *maps)),
            np.zeros((len(levels), *solves), dtype=complex),
            np.zeros(maps),
            np.zeros(solves),
            np.zeros(solves),
            np.zeros(len(paths)),
            problems=[],
        ),
    )
    chosen, before = np.flatnonzero(shares.any(axis=1)), -np.inf
    for number in chosen[total.done :]:
        energy, weight = float(initial.energies[number]), shares[number] @ weights / sum(weights)
        if energy - before > job.tie:  # a resumed run may span a degenerate level differently
            context.tick("final state: thermal sum", total.done)
        for path in paths:
            path.vector, path.energy = initial.bras[number].conj(), energy
        solved = [scattered(path, path.path, shifts) for path in paths]
        intensity, error = _spectra(job, bases, paths, energy, solved)
        total.error += weight * error
        for member in np.flatnonzero(shares[number]).tolist():
            total.intensity[member] += shares[number, member] * intensity
        for e, (report, _) in enumerate(solved):
            total.absorption[:, e] += np.outer(shares[number], report.absorption)
            total.absorption_error[e] += weight * report.absorption_error
            total.residuals[e] = np.maximum(total.residuals[e], report.residuals)
            total.sizes[e] = max(total.sizes[e], report.details["size"])
            total.matvecs += report.matvecs
            total.problems = total.problems or report.problems
        total.done, before = total.done + 1, energy
    return total
