"""The spectral function of an infinite lattice, from windows that evolve until it has settled.

    I(q, w) = (1 / 2 pi) int dt e^(i w t) envelope(t) sum_n e^(-i q r_n) G(r_n) <F_n|e^(-iHt)|F_0>

G is the Gaussian of the resolution in q. Every cell of the supercell takes its turn as cell 0,
which averages over the ground state's translations. Bras go back in time as far as kets go forward.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.mps._budget import Budget, PassLengths
from mpsrixs.mps.evolution._band import band_for, filter_for
from mpsrixs.mps.evolution._fourier import SHARPNESS, Band
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.mps.uniform._supercell import Supercell
from mpsrixs.mps.window._lattice_sum import Places, Waves
from mpsrixs.mps.window._runs import Run, Runs
from mpsrixs.mps.window._series import Series
from mpsrixs.mps.window._vectors import Expanded, stacked
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._scattering import Grids
from mpsrixs.spectra._spectra import reference_peaks

# The envelope falls by exp(-this) at least, and later refinements go further than the first.
_SHORTEST, _LONGER = 1.2, 0.5
_LONGEST = 7.0  # it falls by exp(-this) times the tolerance at most
_PERIODS = 1.3  # of a phonon


class Found(NamedTuple):
    """The inelastic maps of one time evolution. A "sum" is one final state, for all momenta."""

    intensity: RealArray  # [q, sum, z, omega]
    error: RealArray
    total_weight: RealArray  # [q, sum, z]
    velocity: float  # of the fastest excitation, in cells


@dataclass
class Evolution:
    """Evolves the basis states of some final states in time, and transforms their overlaps."""

    runs: Runs
    cell: Supercell
    grids: Grids
    waves: Waves
    vectors: Sequence[Sequence[Task]]  # [cell, scatterer]
    expanded: Sequence[Sequence[Expanded]]  # their summaries
    positive: bool  # whether no final state lies below the initial one
    passes: PassLengths  # from an earlier refinement; any that is missing is checked, and added
    details: dict[str, Any] = field(default_factory=dict)
    steps: int = 0  # in real time so far, of all vectors together
    # The share of the weight that truncation has taken, times the line shape's envelope by then.
    lost: float = 0.0

    def __post_init__(self) -> None:
        self._own = [
            (cell, scatterer, k)
            for cell, row in enumerate(self.expanded)
            for scatterer, each in enumerate(row)
            for k in range(len(each.levels))
        ]
        self._coefficients = np.array(
            [self.expanded[c][j].coefficients[k] for c, j, k in self._own]
        )
        self._real = all(each.real for row in self.expanded for each in row)
        self._eta = float(self.grids.frequencies.imag.min())

    @property
    def budget(self) -> Budget:
        return self.runs.budget

    @cached_property
    def weights(self) -> RealArray:
        """Return <F|F> per cell as [final state, z], without interference between scatterers."""
        return np.asarray(stacked(self.expanded, "weights").sum(axis=1).mean(axis=0))

    @cached_property
    def _shares(self) -> RealArray:
        """Return each basis state's largest coefficient, over the largest of its final state."""
        sizes = np.abs(self._coefficients).max(axis=2)
        return np.asarray((sizes / np.maximum(sizes.max(axis=0), 1e-300)).max(axis=1))

    def _sample(self, overlaps: Array) -> ComplexArray:
        """Turn overlaps [bra, ket, distance] at one time into C(q, t), as [q, final state, z]."""
        return self.waves.summed(overlaps, Places(*np.transpose(self._own)[:2]), self._coefficients)

    def _band(self) -> tuple[Band, float]:
        own = zip(self._own, self._shares**2, strict=True)
        levels = np.hstack([self.expanded[c][j].levels[k] * [[1], [w]] for (c, j, k), w in own])
        chain = self.cell.chain
        return band_for(levels, self.grids.frequencies, self.budget, chain, 2, self.positive)

    def _stepping(self, runs: list[Run], tdvp: Tdvp, band: Band) -> tuple[list[Run], float]:
        """Give the runs TDVP steps that are fine enough, and return their relative error.

        A step that an earlier refinement has tested is not tested again.
        """
        real = bool(tdvp.step.real)
        length, error = self.passes.get(key := (real, bool(band.tilt)), (0, np.inf))
        if error <= tdvp.tolerance:
            substeps = max(tdvp.substeps, math.ceil(abs(tdvp.step) / length - 0.1))
            return self.runs.calibrated(runs, replace(tdvp, substeps=substeps)), error
        segments = real / (self._eta * 2 * SEGMENT * abs(tdvp.step))
        tdvp, found = self.runs.checked(runs[int(np.argmax(self._shares))], tdvp, segments)
        if found is not None:
            self.passes[key] = abs(tdvp.step) / tdvp.substeps, found
        return self.runs.calibrated(runs, tdvp), found or 0.0

    @property
    def _shortest(self) -> float:
        """Return the time before which the evolution does not stop.

        Correlations that phonons have dephased return after a period, which nothing foretells.
        """
        envelope, budget = self.grids.line.envelope, self.budget
        revival = min(
            _PERIODS * self.cell.phonon_period, envelope.time(-math.log(budget.tail_tolerance))
        )
        return max(envelope.time(_SHORTEST + _LONGER * min(budget.refinement, 2)), revival)

    def _settled(
        self, kets: list[Run], first: Array, band: Band, lines: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Evolve until the later times add only a small error. Return the maps and that error."""
        line, budget = self.grids.line, self.budget
        bras = None if self._real else list(map(Run.backward, kets))
        longest = line.envelope.time(_LONGEST - math.log(budget.tolerance))
        series = Series([run.steps for run in kets], first, self._sample, band, line, longest)
        start, shares = self.runs.weights, self._shares**2
        while True:
            kets = [self.runs.advanced(run, run.steps) for run in kets]
            bras = bras and [self.runs.advanced(run, run.steps) for run in bras]
            series.extend(self.runs.overlaps(bras, kets, range(1, SEGMENT + 1)))
            self.steps += sum(run.steps for run in [*kets, *(bras or [])])
            lost = np.average(np.abs(1 - self.runs.weights / start), weights=shares)
            self.lost = max(self.lost, lost * math.exp(-line.envelope.exponent(series.time)))
            if series.time < min(self._shortest, longest):
                continue
            (intensity, error), self.details["time_reached"] = series.spectra(), series.time
            maps = np.swapaxes(intensity + lines, 0, 1)
            peaks = np.stack([reference_peaks(each, self.grids.by_spectrum) for each in maps], 1)
            if series.time >= longest or np.all(error.max(-1) <= budget.tail_tolerance * peaks):
                return intensity, error

    def spectra(self, lines: RealArray) -> Found:
        """Return the inelastic maps. The elastic `lines` will be added to them."""
        budget, runs, chain, (band, aliased) = self.budget, self.runs, self.cell.chain, self._band()
        shares = zip(self._own, self._shares / budget.contrast, strict=True)
        kets = [Run.of(self.vectors[c][j], k, c, share, budget) for (c, j, k), share in shares]

        def at_start() -> Array:
            return runs.overlaps(None if self._real else kets, kets, [0])[0][0]

        total_weight, filter_error = self._sample(first := at_start()).real, 0.0
        if band.tilt:
            kets, filter_error = self._stepping(kets, filter_for(band, budget, chain, 2), band)
            kets = [runs.advanced(runs.advanced(run, SEGMENT), 0) for run in kets]
            first = at_start()
        kets, step_error = self._stepping(kets, Tdvp.within(budget, chain.hopping, band.step), band)
        intensity, error = self._settled(kets, first, band, lines)
        runs.release()

        # What is aliased, or not evolved, may lie anywhere. The other errors follow the spectrum.
        still = np.array([not run.steps for run in kets])
        unknown = np.abs(self._sample(first * np.outer(still, still)[..., None]))
        unknown += aliased * self.weights
        kept = np.sum(np.abs(self._coefficients) ** 2, axis=0) / self.waves.cells
        left_out = np.sqrt(np.abs(self.weights - kept) / np.maximum(self.weights, 1e-300))
        width, bond, _ = runs.extent
        error += SHARPNESS / (np.pi * self._eta) * unknown[..., None]
        error += (left_out[..., None] / 2 + step_error + filter_error) * np.abs(intensity)
        assert kets[0].integrator
        self.details |= {
            "time_step": band.step / kets[0].integrator.tdvp.substeps,
            "rank": max(k + 1 for *_, k in self._own),
            "bond_dimension_final": int(bond),
            "length": math.ceil(width / self.cell.width),
            "length_error": runs.at_edge,
        }
        return Found(
            intensity, error, total_weight, self.details["length"] / self.details["time_reached"]
        )
