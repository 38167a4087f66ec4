"""The spectra of amplitudes that share one final state: sum, evolve, correlate, transform."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._family import ROUGH, reduction
from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import is_real
from mpsrixs.mps import _evolve, _sum
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._evolve import SEGMENT
from mpsrixs.mps._fourier import Band, choose_band, fourier_weights
from mpsrixs.mps._level import Level
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Amplitude, Grids, GroundSummary, Piece, Scattering, SolveReport

_FORBIDDEN = 1e-6  # below this share of the images, a sum is rounding


class FinalState:
    """One exact sum; or, for the centre site, one ket with a bra for each q."""

    def __init__(
        self,
        runner: Runner,
        chain: Chain,
        level: Level,
        grids: Grids,
        summary: GroundSummary,
        manifold: Task,
        scattering: Scattering,
        solves: Sequence[Task],
        reports: Sequence[SolveReport],
        amplitudes: Sequence[Amplitude],
    ) -> None:
        self.runner, self.chain, self.level, self.grids = runner, chain, level, grids
        self.summary, self.manifold, self.scattering = summary, manifold, scattering
        first = amplitudes[0]
        outlines = [reports[e].details["outlines"][k] for e, k in first.images]
        alive = [t for t, outline in enumerate(outlines) if outline]
        self.outlines = [outlines[t] for t in alive]
        self.solves = [solves[first.images[t][0]] for t in alive]
        self.emissions = [first.images[t][1] for t in alive]
        self.moves = [chain.symmetries()[g] for g in scattering.group]
        self.count, self.centre = len(amplitudes), first.bra is not None
        self.ket = first.weights[alive]
        self.bras = [amplitude.bra[alive] for amplitude in amplitudes if amplitude.bra is not None]
        if alive and not self.centre:
            self.ket = _sum.as_real_as_possible(self.ket, scattering.group)
        self.real = is_real(chain.system.hamiltonian) and all(
            outline["real"] for outline in self.outlines
        )
        self.details: dict[str, Any] = {}
        self.steps = 0
        self._sums: list[Task] = []

    def _elastic(self) -> list[Matrix]:
        """Return the elastic line of each amplitude, which needs no evolution."""
        member = self.outlines[0]["member"] if self.outlines else None
        if member is None or not self.grids.elastic:
            return [np.zeros((len(self.grids.shifts), len(self.grids.frequencies)))] * self.count
        eigenvalues = np.array(
            [self.summary.characters[member].get(g, 0) for g in self.scattering.group]
        )
        images = np.array([outline["elastic"] for outline in self.outlines])
        ket, *bras = ((weights @ eigenvalues) @ images for weights in (self.ket, *self.bras))
        line = (-1 / self.grids.frequencies).imag / np.pi
        return [np.outer((bra.conj() * ket).real, line) for bra in bras or [ket]]

    def _basis(self) -> tuple[list[Task], Matrix, Matrix]:
        """Return the vectors to evolve, and the ket's coefficients in them, fine and rough."""
        rows = np.flatnonzero(
            np.abs(self.ket).max(axis=1, initial=0) > 1e-12 * np.abs(self.ket).max(initial=0)
        )
        nothing: Any = [], None, None
        if not len(rows):
            return nothing
        outlines, weights = [self.outlines[t] for t in rows], self.ket[rows]
        real = all(outline["real"] for outline in outlines)
        shapes, shares = _sum.common_shapes(outlines, weights, self.level.tolerance)
        parts = [(1, weights.real), (1j, weights.imag)] if real else [(1, weights)]
        sums, coefficients = [], []
        for factor, part in parts:
            for shape, share in zip(shapes, shares, strict=True):
                if np.abs(part).max() < 1e-10 * np.abs(weights).max():
                    break
                settings = {
                    "emissions": [self.emissions[t] for t in rows],
                    "weights": part,
                    "moves": self.moves,
                    "shape": shape,
                    "member": outlines[0]["member"],
                    "real": real,
                    "limits": self.level.limits(3 * share),
                    "passes": 3 if share > 5 * self.level.tolerance else 1,
                }
                sums.append(
                    Task(
                        "mps-sum",
                        _sum.summed_state,
                        (self.manifold, *(self.solves[t] for t in rows)),
                        settings,
                    )
                )
                coefficients.append(factor * shape)
        if not sums:
            return nothing
        (gram,) = self.runner.compute([Task("mps-gram", _sum.gram_matrix, tuple(sums))], keep=sums)
        mixing, fine, rough = reduction(
            gram, np.array(coefficients), np.array(coefficients), 1.5 * self.level.tolerance
        )
        sizes = np.linalg.norm(fine, axis=1)
        self._sums = sums
        if np.abs(fine).max(initial=0) <= _FORBIDDEN * np.abs(weights).max() * max(
            o["size"] for o in outlines
        ):
            return nothing
        launches = []
        for column, size in zip(mixing.T, sizes, strict=True):
            limits = self.level.limits(size / sizes[0])
            settings = {
                "chain": self.chain,
                "member": self.scattering.member,
                "mixing": column,
                "limits": limits,
            }
            launches.append(Task("mps-launch", _evolve.launch, (self.manifold, *sums), settings))
        return launches, fine, rough

    def _probes(self, launches: list[Task]) -> tuple[Task | None, list[Matrix]]:
        """Return the bras to take overlaps with, and each amplitude's coefficients in them."""
        if not self.centre:
            return None if self.real else Task(
                "mps-probes", _evolve.launch_probes, tuple(launches), stored=False
            ), []
        # If the ket is even or odd under up <-> down, flipped bras give nothing new.
        group, bras = self.scattering.group, np.array(self.bras)
        flipped = [k for k, g in enumerate(group) if g.flip]
        plain = [group.index(group[k]._replace(flip=False)) for k in flipped]
        for sign in (1, -1):
            if flipped and np.allclose(
                self.ket[:, flipped],
                sign * self.ket[:, plain],
                rtol=0,
                atol=1e-12 * np.abs(self.ket).max(),
            ):
                bras[:, :, plain] += sign * bras[:, :, flipped]
                bras[:, :, flipped] = 0
        wanted = [np.flatnonzero(np.abs(bras[:, t]).max(axis=0)) for t in range(len(self.outlines))]
        # The images' elastic parts add up over all sites at q = 0, and would magnify the
        # least trace of the ground state in the ket. So they are taken out of the bras too.
        member = self.outlines[0]["member"]
        used = [] if member is None else np.flatnonzero(np.abs(bras).max(axis=(0, 1))).tolist()
        elastic = np.array([outline["elastic"] for outline in self.outlines])
        coefficients = [
            np.vstack(
                [
                    bra[t, g] * self.outlines[t]["coefficients"]
                    for t, gs in enumerate(wanted)
                    for g in gs
                ]
                + [-bra[:, g] @ elastic for g in used]
            )
            for bra in bras
        ]
        settings = {
            "emissions": self.emissions,
            "moves": [[self.moves[g] for g in gs] for gs in wanted],
            "member": member,
            "ground_moves": [self.moves[g] for g in used],
        }
        inputs = (self.manifold, *self.solves)
        return Task(
            "mps-probes", _evolve.image_probes, inputs, settings, stored=False
        ), coefficients

    def _advance(
        self,
        heads: list[Task],
        launches: list[Task],
        probes: Task | None,
        band: Band,
        segments: int,
    ) -> tuple[list[Task], Matrix]:
        """Evolve for some segments, and return the new correlations as [time, bra, ket]."""
        wanted, reports, before = [], [], heads
        for _ in range(segments):
            shared = {
                "chain": self.chain,
                "member": self.scattering.member,
                "step": band.step,
                "level": self.level,
                "start": self.steps,
            }
            heads = [
                Task(
                    "mps-evolve",
                    _evolve.evolve,
                    (self.manifold, head),
                    shared | {"limits": launch.settings["limits"]},
                )
                for head, launch in zip(heads, launches, strict=True)
            ]
            self.steps += SEGMENT
            reports.append(heads[0].part("details"))
            for k, head in enumerate(heads):
                if probes:
                    wanted.append(Task("mps-probed", _evolve.probed_correlations, (probes, head)))
                else:
                    wanted.append(
                        Task("mps-doubled", _evolve.doubled_correlations, (head, *heads[: k + 1]))
                    )
        results = self.runner.compute(
            [*wanted, *reports], keep=[*heads, *([probes] if probes else [])]
        )
        self.runner.release([task for task in before if task not in launches])
        for report in results[len(wanted) :]:
            self.details |= {
                name: max(value, self.details.get(name, 0)) for name, value in report.items()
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
        weights = fourier_weights(band, self.grids.frequencies, len(series))
        forward = series @ ket
        # Negative times: the conjugate in a real basis, the adjoint in the ket's own.
        backward = series.conj() @ ket if self.centre else series.conj().mT @ ket
        return np.array(
            [
                (
                    weights @ np.einsum("kz,nkz->nz", bra.conj(), forward)
                    + weights.conj() @ np.einsum("kz,nkz->nz", bra.conj(), backward)
                ).real.T
                for bra in bras or [ket]
            ]
        )

    def pieces(self) -> list[Piece]:
        elastic = self._elastic()
        launches, fine, rough = self._basis()
        if not launches:
            self.runner.release(self._sums)
            return [Piece(line, np.zeros_like(line), 0) for line in elastic]
        spectra = self.runner.compute([task.part("levels") for task in launches], keep=launches)
        self.runner.release(self._sums)
        shares = np.linalg.norm(fine, axis=1) ** 2
        nodes = np.hstack(
            [levels * [[1], [share]] for levels, share in zip(spectra, shares, strict=True)]
        )
        tolerance, eta = self.level.tolerance, float(self.grids.frequencies.imag.min())
        band = choose_band(
            nodes[0], nodes[1], tolerance, self.level.longest_step(self.chain.hopping)
        )
        probes, bras = self._probes(launches)

        # Evolve until the last stretch, which is as large as all that is left, no longer matters.
        span = band.step * SEGMENT * (1 if probes else 2)
        stretch = math.ceil(0.7 / eta / band.step)
        segments, heads, blocks = (
            math.ceil(max(2, 0.6 * math.log(1 / tolerance)) / eta / span),
            launches,
            [],
        )
        while True:
            heads, block = self._advance(heads, launches, probes, band, segments)
            blocks.append(block)
            series = np.concatenate(blocks)
            maps = self._spectra(series, band, bras, fine)
            tail = np.abs(maps - self._spectra(series[:-stretch], band, bras, fine))
            excess = tail.max() / (tolerance * np.abs(maps + elastic).max())
            if not excess > 1 or eta * band.step * len(series) > math.log(1 / tolerance) + 3:
                break
            segments = math.ceil(0.5 * min(math.log(excess), 3) / eta / span)
        self.runner.release([*heads, *launches, *([probes] if probes else [])])
        self.details |= {
            "time_step": band.step,
            "time_reached": band.step * len(series),
            "rank": len(launches),
        }
        errors = tail + np.abs(maps - self._spectra(series, band, bras, rough)) / ROUGH
        totals = maps + elastic if self.centre else np.maximum(maps + elastic, 0)
        matvecs = [self.steps * len(launches)] + [0] * self.count
        return [
            Piece(total, error, count)
            for total, error, count in zip(totals, errors, matvecs, strict=False)
        ]
