"""The spectrum of a final state from its evolution in time.

    <bra| L(w) |ket> = (1 / 2 pi) int dt exp(i w t - eta |t|) <bra| exp(-i (H - E_G) t) |ket>

This is the time-dependent DMRG way to a spectral function (White and Feiguin, PRL 93, 076401). The
evolution goes on until its last stretch no longer changes the map. A Gaussian resolution adds the
factor exp(-sigma^2 t^2 / 2), with which that happens sooner. So it does where linear prediction
proves itself, and then supplies the later times.
"""

import math
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution import _evolve
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._basis import EvolvedBasis, evolved_basis
from mpsrixs.mps.evolution._correlations import Correlations
from mpsrixs.mps.evolution._duration import Duration
from mpsrixs.mps.evolution._fourier import SHARPNESS, Band, broadened, fourier_weights
from mpsrixs.mps.evolution._prediction import transformed
from mpsrixs.mps.evolution._stepping import Stepping
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._spectra import PartialSpectrum, largest_of, reference_peaks

_TAPER_SAMPLES = 48  # the edges of the band ring for so many steps, whatever eta is
_FAR = 8.0  # a prediction goes on until the envelope has fallen by exp(-this) more
_BATCH = 50  # segments in one graph of tasks, which runners walk by recursion


class Evolution:
    """The time evolution of one final state, as tasks that can be checkpointed.

    `sources` are the tasks for H, the ground manifold, and the states O1 x(z) that it is a sum of.
    """

    def __init__(
        self,
        runner: Runner,
        chain: Chain,
        budget: Budget,
        sources: tuple[Task, ...],
        amplitudes: Amplitudes,
    ) -> None:
        self.runner, self.budget = runner, budget
        self.model, self.solves, self.amplitudes = sources[:2], sources[2:], amplitudes
        self.line = amplitudes.grids.line
        self.eta = float(self.line.frequencies.imag.min())
        self.details: dict[str, Any] = {}
        self.found_contrast = 1.0
        self.weakest = 1.0  # the amplitude of the weakest spectrum that counts, over the strongest
        self._lost = 0.0
        self._held: list[Task] = []
        self.stepping = Stepping(runner, chain, budget, self.model, amplitudes, self._held)

    def _hold(self, tasks: list[Task]) -> list[Task]:
        self._held += tasks
        return tasks

    def _probes(self, initial_states: list[Task]) -> tuple[Task | None, list[Array]]:
        """Return the task for the fixed bras (probes) that the evolved states are overlapped with.

        In a centre-site sum, also return each map's bra as coefficients [probe, omega_in]. The task
        is None for a real ket that is its own bra, since its states at t1 and t2 give the
        correlation at t1 + t2.
        """
        amplitudes = self.amplitudes
        if not amplitudes.centre:
            own = Task("mps-probes", _evolve.initial_probes, tuple(initial_states), stored=False)
            return None if amplitudes.real else own, []
        probes, bras = amplitudes.expanded(list(amplitudes.reduced_bras()))
        inputs, settings = (*self.model, *self.solves), {"probes": probes}
        return Task("mps-probes", _evolve.image_probes, inputs, settings, stored=False), [
            bra * amplitudes.gains for bra in bras
        ]

    def _total_weights(self, basis: EvolvedBasis) -> Array:
        """Return Re <bra|ket>, the integral of each inelastic spectrum, as [bra, omega_in].

        The states of `basis` must not yet have been evolved in imaginary time.
        """
        if not self.amplitudes.centre:
            return np.asarray(np.linalg.norm(basis.ket, axis=0)[None] ** 2 + basis.left_out**2)
        probes, bras = self._probes(basis.initial_states)
        assert probes
        tasks = [
            Task("mps-overlap", _evolve.probed_start, (probes, v)) for v in basis.initial_states
        ]
        overlaps = np.array(self.runner.compute(tasks, keep=self._hold([probes]))).T @ basis.ket
        return np.array([(bra.conj() * overlaps).real.sum(axis=0) for bra in bras])

    def _peaks(self, maps: Array) -> Array:
        """Return the peak height by which each spectrum's error is divided, as [bra, omega_in, 1].

        Both `maps` and the result are scaled by the square of `Amplitudes.gains`.
        """
        boost = self.amplitudes.gains[:, None] ** 2
        peaks = reference_peaks(maps / boost, self.amplitudes.grids.by_spectrum)
        return np.asarray(peaks[..., None] * boost)

    def _advance(
        self, series: Correlations, integrators: list[Tdvp], probes: Task | None, rounds: int
    ) -> None:
        """Evolve the states by `rounds` segments of time steps, and add their overlaps to `series`.

        A weak state waits until `series` starts it. The overlaps are with the fixed bras `probes`,
        or among the evolved states if that is None.
        """
        wanted, places, reports, heads = [], [], [], series.heads
        before = [head for head in heads if head.stage == "mps-evolve"]
        for _ in range(rounds):
            moving = series.begin_round()
            for k in range(moving):
                start = SEGMENT * (series.segments(k) - 1)
                heads[k] = self.stepping.segment(heads[k], integrators[k], start)
            reports.append(heads[0].part("details"))
            for k, head in enumerate(heads[:moving] if probes else heads):
                places.append(k)
                wanted.append(
                    Task("mps-probed", _evolve.probed_correlations, (probes, head))
                    if probes
                    else Task(
                        "mps-doubled",
                        _evolve.doubled_correlations,
                        (head, *heads[: min(k + 1, moving)]),
                    )
                )
        results = self.runner.compute(
            [*wanted, *reports], keep=self._hold([*heads, *([probes] if probes else [])])
        )
        self.runner.release(before)
        for k, block in zip(places, results, strict=False):
            series.extend(k, block)
        for done, report in enumerate(results[len(wanted) :], series.segments(0) - rounds):
            time = done * SEGMENT * integrators[0].step.real * (1 if probes else 2)
            self._lost += report["lost"] * math.exp(-self.line.envelope.exponent(time))
            self.details = largest_of(self.details, report)
            del self.details["lost"]

    def _predicted(
        self, series: Correlations, whole: Array, last: Array, band: Band, ket: Array
    ) -> tuple[Array, Array, Array]:
        """Continue a ket's correlations with itself, where that errs less than stopping would.

        `whole` and `last` are those of `Correlations.padded`. Return what this adds to the map,
        the part of the last stretch that it takes care of, and its own error.
        """
        times = band.step * np.arange(
            len(whole) + math.ceil(self.line.envelope.time(_FAR) / band.step)
        )
        fourier = fourier_weights(band, self.line, len(times))
        decay = np.exp(-np.array(list(map(self.line.envelope.exponent, times))))
        found = np.zeros((3, ket.shape[1], len(fourier)))
        for length, pairs in series.by_length().items():
            own, late = (
                np.sum(ket.conj() * (x[:length] * pairs @ ket), axis=1).T for x in (whole, last)
            )
            known, tail = (2 * (x @ fourier[:, :length].T).real for x in (own, late))
            spectra, errors = transformed(own, fourier, decay)
            better = errors.max(axis=1) < np.abs(tail).max(axis=1)
            found += np.array([spectra - known, tail, errors]) * better[:, None]
        return found[0], found[1], found[2]

    def _maps(
        self, basis: EvolvedBasis, band: Band, tdvp: Tdvp, elastic: Array, floors: Array
    ) -> tuple[Array, Array, Correlations]:
        """Evolve in time until the latest steps change the maps by less than the tail tolerance.

        Return the maps, the estimated error of stopping there, and the correlation functions. The
        tolerance refers to the peaks with the `elastic` lines included. The error also covers the
        weak states that have not been evolved, for which each map counts as at least `floors` high.
        """
        probes, bras = self._probes(basis.initial_states)
        # Only a real state, or one that is its own bra, gives the negative times for free.
        # Else each vector is listed twice, and the odd ones go backwards.
        signs = (1, -1) if bras and not self.amplitudes.real else (1,)
        vectors = [task for task in basis.initial_states for _ in signs]
        integrators = [
            forward if sign > 0 else forward.backward()
            for forward in self.stepping.for_each(tdvp, basis.initial_states)
            for sign in signs
        ]
        budget, power, envelope = self.budget, 1 if probes else 2, self.line.envelope
        duration = Duration(envelope, self.eta, band.step, power, budget.tail_tolerance)
        sizes = np.repeat(np.abs(basis.ket).max(axis=1), len(signs)) / budget.contrast
        series = Correlations(vectors, sizes / basis.weight**0.5, duration.delay, not probes)
        rounds = duration.rounds(0, max(2, 0.6 * math.log(1 / budget.tolerance)))
        while True:
            for done in range(0, rounds, _BATCH):
                self._advance(series, integrators, probes, min(_BATCH, rounds - done))
            whole, last = series.padded(duration.stretch)
            weights = fourier_weights(band, self.line, len(whole))
            maps, tail = (
                broadened(
                    part[..., :: len(signs)],
                    part[..., 1::2] if len(signs) > 1 else None,
                    weights,
                    basis.ket,
                    bras,
                )
                for part in (whole, last)
            )
            if not bras:  # a centre-site sum has echoes from the ends, which nothing foretells
                later, covered, doubt = self._predicted(series, whole, last, band, basis.ket)
                maps, tail = maps + later, np.abs(tail - covered) + doubt
            # The vectors that have not started are missing: only among themselves, if doubled.
            waiting = np.linalg.norm(basis.ket[series.moving // len(signs) :], axis=0)
            waiting /= basis.weight**0.5
            heights = np.maximum(np.abs(maps).max(axis=(1, 2)), floors)
            tail = np.abs(tail) + heights[:, None, None] * waiting[:, None] ** power
            excess = (tail / self._peaks(maps + elastic)).max() / budget.tail_tolerance
            decayed = envelope.exponent(band.step * len(whole)) > math.log(1 / tdvp.tolerance) + 3
            if not excess > 1 or (decayed and len(whole) >= _TAPER_SAMPLES):
                self.details["time_reached"] = band.step * len(whole)
                return maps, tail, series
            rounds = duration.rounds(len(whole), 0.5 * min(math.log(excess), 3))

    def spectra(self, floor: float, elastic: Array) -> list[PartialSpectrum] | None:
        """Return each bra's inelastic map, or None if the ket's inelastic norm is below `floor`.

        `elastic` holds the elastic lines [bra, omega_in, omega] that the caller will add. They
        count towards the peak to which the tolerances refer.
        """
        try:
            return self._spectra(floor, elastic)
        finally:
            self.runner.release(self._held)

    def _spectra(self, floor: float, elastic: Array) -> list[PartialSpectrum] | None:
        zero, sources = np.zeros_like(elastic[0]), (*self.model, *self.solves)
        if not (basis := evolved_basis(self.runner, self.budget, sources, self.amplitudes, floor)):
            return None
        self._hold(basis.initial_states)
        ceilings = basis.weight * self.amplitudes.weight_ratios / (np.pi * self.eta)
        boost = self.amplitudes.gains**2  # it is divided out of all that is returned
        elastic, weights = elastic * boost[:, None], self._total_weights(basis) / boost
        negligible = self.budget.negligible * self._peaks(elastic).min()
        if not self.amplitudes.centre and ceilings[0] < negligible:
            return [PartialSpectrum(zero, zero + ceilings[0] / boost[:, None], 0, {}, weights[0])]
        band, folded = self.stepping.band(basis)
        basis, filter_error = self.stepping.filtered(basis, band)
        tdvp, step_error = self.stepping.integrator(basis.initial_states[0], band)
        maps, tails, series = self._maps(basis, band, tdvp, elastic, SHARPNESS * ceilings)
        full = self.details["bond_dimension_final"] >= tdvp.limits.max_bond
        late = [] if full and self.stepping.chain.hops_skip else series.heads[:1]
        leak = self.stepping.leak([basis.initial_states[0], *late], tdvp)
        self.details |= {"time_step": band.step / tdvp.substeps, "rank": len(basis.initial_states)}
        peaks = self._peaks(maps + elastic)
        self.found_contrast = float(np.abs(maps + elastic).max() / ceilings.max()) ** 0.5
        if strongest := min(peaks.max(), np.abs(maps).max()):
            self.weakest = float(peaks.min() / strongest) ** 0.5

        missed = basis.left_out[:, None] / basis.weight**0.5
        spectra: list[PartialSpectrum] = []
        for found, tail, ceiling, weight in zip(maps, tails, ceilings, weights, strict=True):
            height = max(float(np.abs(found).max()), SHARPNESS * ceiling)
            error = (
                tail + missed * np.sqrt(np.abs(found) * height) + (missed**2 + folded / 2) * height
            )
            bounds = {
                "time step": (step_error + filter_error) * height / boost,
                "truncation": self._lost * height / boost,
                "projection": (leak / self.eta) ** 2 * height / boost,
            }
            steps = (
                0
                if spectra
                else SEGMENT * tdvp.substeps * sum(map(series.segments, range(series.moving)))
            )
            found, error = found / boost[:, None], error / boost[:, None]
            spectra.append(PartialSpectrum(found, error, steps, bounds, weight))
        return spectra
