"""Many eigenstates of one sector, taken through the formula one by one within a single task.

The final states are held by their amplitudes on the eigenvectors of H, so that a spectrum is a
sum of Lorentzians (the Lehmann representation). Lattices at a temperature and ions both use it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ed_backend.eigenbasis._blocks import SectorSum
from ed_backend.eigenbasis._final import FinalStates
from ed_backend.eigenbasis._intermediate import Emitted, ExcitedStates
from ed_backend.eigenbasis._operators import Operators
from mpsrixs.krylov._space import IndexArray, RealArray
from mpsrixs.runtime._codec import record, retired
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._formula import (
    Pass,
    final_spectra,
    kramers_heisenberg,
    scattered,
    zero_spectra,
)
from mpsrixs.spectra._scattering import Scattering
from mpsrixs.spectra._spectra import PartialSpectrum, SolveReport, Spectra, unknown_weight


@dataclass
class EigenbasisRepresentation:
    """The formula for one initial state. It is computed at once, with no further tasks."""

    context: Context
    operators: Operators
    level: int  # the state's number in the initial eigenbasis

    def __post_init__(self) -> None:
        initial = self.operators.bases[0]
        self.energy = float(initial.energies[self.level])
        self._absorbed = self.operators.absorbed(
            np.ascontiguousarray(initial.vectors[:, self.level])
        )

    def passes(self, scattering: Scattering) -> list[Pass[SectorSum]]:
        solves = range(len(scattering.excitations))
        return [Pass(scattering, self.operators.plan.parts, solves, slice(None))]

    def scattered(self, work: Pass[SectorSum], excitation: int) -> Emitted:
        operators, path = self.operators, work.scattering.excitations[excitation]
        states = ExcitedStates(self.context, operators, excitation, self._absorbed, self.energy)
        solve = partial(scattered, states, path, operators.grids.shifts)
        return self.context.remember(f"x {excitation}", solve) if operators.long_solves else solve()

    def combined(
        self, work: Pass[SectorSum], images: dict[int, Emitted], paths: SectorSum
    ) -> SectorSum:
        return paths  # `evaluate` forms one sum at a time, since all would not fit the memory

    def evaluate(
        self, images: list[Emitted], finals: list[SectorSum]
    ) -> tuple[list[SolveReport], list[list[PartialSpectrum]]]:
        grids = self.operators.grids
        states = FinalStates(self.context, self.operators, self.energy, images)
        spectra = [final_spectra(states.sum(s), grids.line, grids.elastic) for s in finals]
        return list(map(self._report, range(len(images)), images)), spectra

    def _report(self, solve: int, x: Emitted) -> SolveReport:
        bras, wanted = self.operators.holes[solve].excitations, self.operators.scattering.overlaps
        rows = dict(zip(bras, zip(x.overlaps, x.overlap_errors, strict=True), strict=True))
        (absorption, error), others = rows[solve], {e: rows[e] for e, f in wanted if f == solve}
        return SolveReport(
            absorption, x.residuals, x.matvecs, x.shortfalls, {}, error, None, x.size, others
        )


@record("BatchSum")
@dataclass
class BatchSum:
    means: list[Spectra]  # one for each batch
    done: int = 0  # states so far


def sum_over_levels(
    context: Context, operators: Operators, levels: Sequence[tuple[IndexArray, RealArray]]
) -> BatchSum:
    """Return sum_g share_g I_g for some batches, given the numbers and shares of their levels."""
    scattering, grids, initial = operators.scattering, operators.grids, operators.bases[0]
    shares = np.zeros((len(initial.energies), len(levels)))
    for batch, (numbers, own) in enumerate(levels):
        np.add.at(shares[:, batch], numbers, own)
    zeros = partial(zero_spectra, scattering, grids)
    total = context.remember("sum", lambda: BatchSum([zeros() for _ in levels]))
    chosen, before = np.flatnonzero(shares.any(axis=1)).tolist(), -np.inf
    operators.expect(len(chosen))
    for level in chosen[total.done :]:
        state = EigenbasisRepresentation(context, operators, level)
        if state.energy - before > initial.tie:  # a resumed run may span a level differently
            context.tick("final state: thermal sum", total.done)
        (spectra,) = kramers_heisenberg(state, [scattering], grids)
        for batch in np.flatnonzero(shares[level]).tolist():
            total.means[batch].add(shares[level, batch], spectra)
            spectra.matvecs_intermediate = spectra.matvecs_final = 0  # they were made only once
        total.done, before = total.done + 1, state.energy
        context.state = {"sum": total}
    return total


def _from_thermal_sum(**old: Any) -> BatchSum:
    """Open a sum of 0.2.0, whose batches shared one mean error."""
    means = []
    for intensity, absorption in zip(old["intensity"], old["absorption"], strict=True):
        error, bound = old["error"].copy(), old["absorption_error"].copy()
        solves = absorption, bound, old["residuals"], old["sizes"]
        means.append(Spectra(intensity, error, *solves, total_weight=unknown_weight(intensity)))
    means[0].shortfalls, means[0].matvecs_intermediate = old["problems"], old["matvecs"]
    return BatchSum(means, old["done"])


def _from_ion_sum(**old: Any) -> BatchSum:
    (intensity, error), xas = old["maps"], old["overlaps"]
    solves = xas, old["overlap_errors"], old["residuals"], np.zeros(len(xas))
    mean = Spectra(intensity, error, *solves, total_weight=unknown_weight(intensity))
    mean.matvecs_intermediate, mean.matvecs_final = (
        old["matvecs_intermediate"],
        old["matvecs_final"],
    )
    mean.shortfalls = old["problems"]
    return BatchSum([mean], old["done"])


retired("ThermalSum", _from_thermal_sum)
retired("IonSum", _from_ion_sum)
