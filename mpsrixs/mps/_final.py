"""The inelastic spectra of one final state, by evolution: sum, evolve, correlate, transform."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.krylov._family import reduction
from mpsrixs.krylov._space import Matrix
from mpsrixs.mps import _evolve, _evolve_check, _sum
from mpsrixs.mps._amplitudes import Amplitudes
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._evolve import SEGMENT, Tdvp
from mpsrixs.mps._fourier import Band, choose_band, fourier_weights
from mpsrixs.mps._level import Level
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Piece

_FORBIDDEN = 2e-7  # overlaps resolve a sum to this share of the images
_MOST_SUBSTEPS = 16
_BATCH = 50  # segments in one graph of tasks, which runners walk by recursion
# What is neglected is taken to have at least this share of its weight within one line width.
_SHARPNESS = 0.1


@dataclass(frozen=True)
class _Basis:
    launches: list[Task]  # orthonormal vectors
    ket: Matrix  # its coefficients in them, [vector, omega_in]
    left_out: Matrix  # the norm that they miss, [omega_in]

    @property
    def weight(self) -> float:
        return float(np.linalg.norm(self.ket, axis=0).max() ** 2)


class Evolution:
    """`contrast` is below 1 if the level before found most of the weight outside spectrum.omega."""

    def __init__(
        self,
        runner: Runner,
        chain: Chain,
        level: Level,
        manifold: Task,
        amplitudes: Amplitudes,
        contrast: float,
    ) -> None:
        self.runner, self.chain, self.level, self.manifold = runner, chain, level, manifold
        self.amplitudes, self.contrast = amplitudes, contrast
        self.frequencies = amplitudes.grids.frequencies
        self.eta = float(self.frequencies.imag.min())
        self.details: dict[str, Any] = {}
        self.found_contrast = 1.0
        self._steps, self._lost = 0, 0.0
        self._held: list[Task] = []

    def _hold(self, tasks: list[Task]) -> list[Task]:
        self._held += tasks
        return tasks

    def _sums(self) -> tuple[list[Task], Matrix, Matrix]:
        """Return sums over the core holes, the ket's coefficients in them, and what they miss."""
        images, level = self.amplitudes, self.level
        largest = np.abs(images.ket).max()
        rows = np.flatnonzero(np.abs(images.ket).max(axis=1) > 1e-12 * largest)
        outlines, weights = [images.outlines[t] for t in rows], images.ket[rows]
        real = all(outline.real for outline in outlines)
        rtol = min(level.tolerance / 4 * self.contrast, level.amplitude_tolerance)
        shapes, shares, left_out = _sum.common_shapes(outlines, weights, rtol)
        sums, coefficients = [], []
        for factor, part in [(1, weights.real), (1j, weights.imag)] if real else [(1, weights)]:
            if np.abs(part).max() < 1e-10 * largest:
                continue
            for shape, share in zip(shapes, shares, strict=True):
                share = min(1, share / level.cancellation / self.contrast)
                settings = {
                    "emissions": [images.emissions[t] for t in rows],
                    "weights": part,
                    "moves": images.moves,
                    "shape": shape,
                    "members": images.members,
                    "real": real,
                    "limits": level.limits(min(1, 3 * share)),
                    "passes": 3 if share > 5 * level.tolerance else 1,
                }
                inputs = (self.manifold, *(images.solves[t] for t in rows))
                sums.append(Task("mps-sum", _sum.summed_state, inputs, settings))
                coefficients.append(factor * shape)
        return sums, np.array(coefficients), left_out

    def _basis(self) -> _Basis | None:
        """Return the vectors to evolve, or None if the ket has no inelastic part."""
        sums, coefficients, left_out = self._sums()
        if not sums:
            return None
        task = Task("mps-gram", _sum.gram_matrix, tuple(sums))
        (gram,) = self.runner.compute([task], keep=self._hold(sums))
        whole = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real
        if whole.max() <= (_FORBIDDEN * self.amplitudes.ket_size) ** 2:
            return None
        rtol = 0.8 * self.level.tolerance * self.contrast
        mixing, ket, _ = reduction(gram, coefficients, coefficients, rtol)
        left_out = np.sqrt(left_out**2 + np.abs(whole - np.linalg.norm(ket, axis=0) ** 2))
        sizes, launches = np.linalg.norm(ket, axis=1), []
        for column, size in zip(mixing.T, sizes, strict=True):
            settings = {
                "chain": self.chain,
                "member": self.amplitudes.member,
                "mixing": column,
                "limits": self.level.limits(min(1, size / sizes[0] / self.contrast)),
            }
            launches.append(Task("mps-launch", _evolve.launch, (self.manifold, *sums), settings))
        return _Basis(launches, ket, left_out)

    def _band(self, basis: _Basis) -> tuple[Band, float]:
        sums, self._held = self._held, []
        parts = [task.part("levels") for task in basis.launches]
        rough = self.runner.compute(parts, keep=self._hold(basis.launches))
        self.runner.release(sums)
        shares = np.linalg.norm(basis.ket, axis=1) ** 2
        nodes = np.hstack([x * [[1], [share]] for x, share in zip(rough, shares, strict=True)])
        tolerance = self.level.tolerance / 2 * self.contrast**2
        longest = self.level.longest_step(self.chain.hopping)
        return choose_band(nodes[0], nodes[1], tolerance, longest, self.level.number)

    def _probes(self, launches: list[Task]) -> tuple[Task | None, list[Matrix]]:
        """Return the bras to take overlaps with, and each amplitude's coefficients in them."""
        images = self.amplitudes
        if not images.centre:
            own = Task("mps-probes", _evolve.launch_probes, tuple(launches), stored=False)
            return None if images.real else own, []
        settings, bras = images.expanded(list(images.reduced_bras()))
        inputs = (self.manifold, *images.solves)
        return Task("mps-probes", _evolve.image_probes, inputs, settings, stored=False), bras

    def _task(self, stage: str, function: Any, source: Task, tdvp: Tdvp, **more: Any) -> Task:
        settings = {"member": self.amplitudes.member, "tdvp": tdvp, **more}
        return Task(stage, function, (self.manifold, source), settings)

    def _integrator(self, launch: Task, band: Band) -> tuple[Tdvp, float]:
        """Halve the step until a correlation's error over 1 / eta is small; return that too."""
        tolerance = self.level.tolerance * self.contrast**2
        tdvp = Tdvp(self.chain, band.step, 1, launch.settings["limits"], tolerance)
        best = tdvp, math.inf
        while True:
            first = self._task("mps-evolve", _evolve.evolve, launch, tdvp, start=0)
            task = self._task("mps-step", _evolve_check.step_error, first, tdvp)
            (check,) = self.runner.compute([task], keep=self._hold([first]))
            # Truncation moves the correlations too, and is judged apart.
            error = max(check.error - check.lost, 0) * max(1, 1 / (self.eta * SEGMENT * band.step))
            if error > best[1]:
                return best
            if error <= tolerance / 2 or tdvp.substeps >= _MOST_SUBSTEPS:
                return tdvp, error
            best, tdvp = (tdvp, error), replace(tdvp, substeps=2 * tdvp.substeps)

    def _advance(
        self, heads: list[Task], integrators: list[Tdvp], probes: Task | None, segments: int
    ) -> tuple[list[Task], Matrix]:
        """Evolve for some segments, and return the new correlations as [time, bra, ket]."""
        wanted, reports, before = [], [], heads if self._steps else []
        times = integrators[0].step * (self._steps + SEGMENT * np.arange(segments))
        for _ in range(segments):
            heads = [
                self._task("mps-evolve", _evolve.evolve, head, tdvp, start=self._steps)
                for head, tdvp in zip(heads, integrators, strict=True)
            ]
            self._steps += SEGMENT
            reports.append(heads[0].part("details"))
            for k, head in enumerate(heads):
                if probes:
                    wanted.append(Task("mps-probed", _evolve.probed_correlations, (probes, head)))
                else:
                    wanted.append(
                        Task("mps-doubled", _evolve.doubled_correlations, (head, *heads[: k + 1]))
                    )
        results = self.runner.compute(
            [*wanted, *reports], keep=self._hold([*heads, *([probes] if probes else [])])
        )
        self.runner.release(before)
        for time, report in zip(times, results[len(wanted) :], strict=True):
            self._lost += report["lost"] * math.exp(-self.eta * time * (1 if probes else 2))
            self.details |= {
                name: max(value, self.details.get(name, 0))
                for name, value in report.items()
                if name != "lost"
            }
        blocks = []
        for start in range(0, len(wanted), len(heads)):
            rows = results[start : start + len(heads)]
            if probes:
                blocks.append(np.stack(rows, axis=2))
            else:
                blocks.append(np.zeros((2 * SEGMENT, len(heads), len(heads)), dtype=complex))
                for k, row in enumerate(rows):
                    blocks[-1][:, k, : k + 1] = blocks[-1][:, : k + 1, k] = row
        return heads, np.concatenate(blocks)

    def _spectra(self, series: Matrix, band: Band, bras: list[Matrix], ket: Matrix) -> Matrix:
        """Return [amplitude, omega_in, omega]."""
        weights = fourier_weights(band, self.frequencies, len(series))
        forward = series @ ket
        # Negative times: the conjugate in a real basis, the adjoint in the ket's own.
        backward = series.conj() @ ket if self.amplitudes.centre else series.conj().mT @ ket
        return np.array(
            [
                (
                    weights @ np.einsum("kz,nkz->nz", bra.conj(), forward)
                    + weights.conj() @ np.einsum("kz,nkz->nz", bra.conj(), backward)
                ).real.T
                for bra in bras or [ket]
            ]
        )

    def _maps(
        self, basis: _Basis, band: Band, tdvp: Tdvp, elastic: Matrix
    ) -> tuple[Matrix, Matrix, Task]:
        """Evolve until the last stretch, which is as large as all that is left, no longer matters.

        Returns the maps, what that stretch added to them, and the leading vector's last segment.
        """
        probes, bras = self._probes(basis.launches)
        integrators = [replace(tdvp, limits=task.settings["limits"]) for task in basis.launches]
        eta, tolerance = self.eta, self.level.tolerance
        span, stretch = band.step * SEGMENT * (1 if probes else 2), math.ceil(0.7 / eta / band.step)
        segments = math.ceil(max(2, 0.6 * math.log(1 / tolerance)) / eta / span)
        heads, blocks = basis.launches, []
        while True:
            for done in range(0, segments, _BATCH):
                heads, block = self._advance(
                    heads, integrators, probes, min(_BATCH, segments - done)
                )
                blocks.append(block)
            series = np.concatenate(blocks)
            maps = self._spectra(series, band, bras, basis.ket)
            tail = np.abs(maps - self._spectra(series[:-stretch], band, bras, basis.ket))
            excess = tail.max() / (tolerance / 2 * np.abs(maps + elastic).max())
            if not excess > 1 or eta * band.step * len(series) > math.log(1 / tdvp.tolerance) + 3:
                self.details["time_reached"] = band.step * len(series)
                return maps, tail, heads[0]
            segments = math.ceil(0.5 * min(math.log(excess), 3) / eta / span)

    def _leak(self, sources: list[Task], tdvp: Tdvp) -> float:
        if self.chain.reach == 1:  # a pair of sites holds every term
            return 0.0
        tasks = [self._task("mps-leak", _evolve_check.leak, source, tdvp) for source in sources]
        return float(max(self.runner.compute(tasks)))

    def pieces(self, elastic: Matrix) -> list[Piece]:
        """Return the inelastic part of each amplitude. The elastic lines set what is negligible."""
        try:
            return self._pieces(elastic)
        finally:
            self.runner.release(self._held)

    def _pieces(self, elastic: Matrix) -> list[Piece]:
        zero, basis = np.zeros_like(elastic[0]), self._basis()
        if not basis:
            return [Piece(zero, zero, 0)] * len(elastic)
        ceilings = basis.weight * self.amplitudes.weight_ratios / (np.pi * self.eta)
        if not self.amplitudes.centre and ceilings[0] < self.level.tolerance / 10 * elastic.max():
            return [Piece(zero, zero + ceilings[0], 0)]
        band, folded = self._band(basis)
        tdvp, step_error = self._integrator(basis.launches[0], band)
        maps, tails, last = self._maps(basis, band, tdvp, elastic)
        leak = self._leak([basis.launches[0], last], tdvp)
        self.details |= {"time_step": band.step / tdvp.substeps, "rank": len(basis.launches)}
        self.found_contrast = float(np.abs(maps + elastic).max() / ceilings.max()) ** 0.5

        missed = basis.left_out[:, None] / basis.weight**0.5
        pieces: list[Piece] = []
        for found, tail, ceiling in zip(maps, tails, ceilings, strict=True):
            height = max(float(np.abs(found).max()), _SHARPNESS * ceiling)
            error = (
                tail + missed * np.sqrt(np.abs(found) * height) + (missed**2 + folded / 2) * height
            )
            bounds = {
                "time step": step_error * height,
                "truncation": self._lost * height,
                "projection": (leak / self.eta) ** 2 * height,
            }
            steps = 0 if pieces else self._steps * tdvp.substeps * len(basis.launches)
            pieces.append(Piece(found, error, steps, bounds))
        return pieces
