"""Spectra in an eigenbasis: a line for each known final level, and Lanczos for the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ed_backend._solves import unseen_error
from ed_backend.eigenbasis._blocks import SectorSum, Weights
from ed_backend.eigenbasis._intermediate import Emitted
from ed_backend.eigenbasis._operators import Operators
from mpsrixs.krylov._quadrature import spectral_functions
from mpsrixs.krylov._space import Array, RealArray, times
from mpsrixs.krylov._subspace import COLUMNS
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._formula import FORBIDDEN, Split
from mpsrixs.spectra._scattering import independent_maps
from mpsrixs.spectra._spectra import PartialSpectrum

_ROUNDING = 1e-14  # of the range of the levels, in an energy from a dense eigensolver


def _independent(sums: Sequence[SectorSum]) -> tuple[Array, RealArray]:
    """Return some of the sums, and the factors by which their maps add up to each one's."""
    images = [*{image for paths in sums for image in paths.ket}]
    weights = np.array([[paths.ket.get(image, 0j) for image in images] for paths in sums])
    return independent_maps(weights[:, :, None] * weights.conj()[:, None])


class FinalStates:
    """The images that one initial state has given, from which its final states are summed."""

    def __init__(
        self, context: Context, operators: Operators, energy: float, solved: Sequence[Emitted]
    ) -> None:
        self.context, self.operators, self.energy, self.solved = context, operators, energy, solved
        self.residual = max((float(x.residuals.max()) for x in solved), default=0.0)
        self.line = operators.grids.line
        self.eta = float(self.line.frequencies.imag.min())
        self._block, self._images, self.lines = -1, dict[tuple[int, int], Array](), np.zeros(0)

    def _terms(self, weights: Weights, block: int) -> Iterator[tuple[complex, int, int]]:
        """Yield each weight with its excitation and target, unless the image is zero."""
        for (e, k), weight in weights.items():
            if self.solved[e].size:
                yield weight, e, self.operators.targets[e].index((k, block))

    def sum(self, paths: SectorSum) -> "_FinalState":
        operators, block = self.operators, paths.block
        losses = operators.bases[block].energies - self.energy
        if block != self._block:  # the sums of one block follow each other
            self._block, self._images = block, {}
            self.lines = self.line.at(losses)
        in_ensemble = operators.plan.blocks[block].electrons in operators.elastic_sectors
        elastic = np.abs(losses) <= operators.elastic_width
        elastic &= in_ensemble and not operators.grids.elastic
        final = _FinalState(self, paths, [], [], self.residual)
        for weights in filter(None, (paths.ket, paths.bra)):
            total, size = np.zeros((1, len(losses), len(operators.grids.shifts)), complex), 0.0
            for weight, e, target in self._terms(weights, block):
                if (e, target) not in self._images:
                    x = self.solved[e]
                    self._images[e, target] = np.array(
                        [times(x.known[target], c) for c in x.coefficients]
                    )
                total = total + weight * self._images[e, target]
                size += abs(weight) * self.solved[e].size
            final.sums.append(Split(total[0, elastic], size))
            total[:, elastic] = 0
            final.amplitudes.append(total)
        return final

    def _rests(self, paths: SectorSum, shifts: slice) -> Array:
        """Return what the known levels leave of |F>, and of its error, as [2, state, omega_in]."""
        count = len(self.operators.grids.shifts[shifts])
        rests = np.zeros((2, self.operators.hamiltonian.shape[0], count), complex)
        for factor, e, target in self._terms(paths.ket, paths.block):
            x, twin = factor * self.solved[e].coefficients[:, :, shifts]
            rests[0] += times(self.solved[e].rest[target], x)
            rests[1] += times(self.solved[e].rest[target], x - twin)
        return rests

    def _beyond(self, sums: Sequence[SectorSum]) -> tuple[RealArray, int, RealArray]:
        """Return the maps of the unknown levels with their errors, the products taken, and <F|F>.

        The final states of all these sums are columns of one block, whose products are faster.
        """
        operators, z, finals = self.operators, self.line.frequencies, list(map(self.sum, sums))
        floors = np.array([x.resolution * x.sums[0].uncancelled for x in finals])
        known = (
            x.weights([floor])[0] @ self.lines for x, floor in zip(finals, floors, strict=True)
        )
        peaks, shifts = np.array([each.max() for each in known]), len(operators.grids.shifts)
        maps, weights = np.zeros((2, len(sums), shifts, len(z))), np.zeros((len(sums), shifts))
        lowest, products = operators.bases[sums[0].block].above[0], 0
        poles = replace(self.line.poles, nodes=self.line.poles.nodes + self.energy)
        for part in (slice(start, start + COLUMNS) for start in range(0, shifts, COLUMNS)):
            rests = np.stack([self._rests(paths, part) for paths in sums], axis=2)
            norms, changes = np.linalg.norm(rests, axis=1)  # [sum, omega_in]
            if not (alive := norms.max(axis=1) > floors).any():
                continue
            atol = np.maximum(operators.rtol * peaks, floors**2 / self.eta)[alive]
            found, bound, steps = spectral_functions(
                partial(times, operators.hamiltonian),
                rests[0][:, alive].reshape(rests.shape[1], -1),
                poles,
                lowest,
                rtol=operators.rtol,
                atol=atol.repeat(norms.shape[1]),
                note=partial(self.context.tick, "final state"),
            )
            found, products = np.maximum(found, 0), products + steps * len(found)
            # The most that the solver's error could give at each loss, and its cross term.
            most = np.outer(changes[alive] ** 2, self.line.most_from(lowest - self.energy))
            both = np.array([found, bound + most + 2 * np.sqrt(most * found)])
            maps[:, alive, part] = both.reshape(2, len(atol), -1, len(z))
            weights[alive, part] = norms[alive] ** 2
            peaks = np.maximum(peaks, maps[0].max(axis=(1, 2)))
        return maps, products, weights

    @cached_property
    def beyond(self) -> list[PartialSpectrum]:
        """Return, for each amplitude, the map of the levels that are not known."""
        sums = self.operators.plan.parts
        chosen, factors = _independent(sums)
        together = max(1, COLUMNS // len(self.operators.grids.shifts))
        blocks = (
            [sums[a] for a in chosen[k : k + together]] for k in range(0, len(chosen), together)
        )
        found = [
            self.context.remember(f"rests {k}", partial(self._beyond, block))
            for k, block in enumerate(blocks)
        ]
        maps, errors = np.concatenate([each[0] for each in found], axis=1)
        maps, errors = np.tensordot(factors, maps, 1), np.tensordot(np.abs(factors), errors, 1)
        products = [sum(each[1] for each in found), *[0] * (len(sums) - 1)]
        weights = factors @ np.concatenate([each[2] for each in found])
        return [
            PartialSpectrum(np.maximum(own, 0), error, count, {}, np.maximum(weight, 0))
            for own, error, count, weight in zip(maps, errors, products, weights, strict=True)
        ]


@dataclass
class _FinalState:
    """A `FinalState`, by its amplitudes on the known levels of one sector."""

    source: FinalStates
    paths: SectorSum
    sums: list[Split]
    amplitudes: list[Array]  # of the ket and any bra, [twin, level, omega_in]
    residual: float
    resolution: float = FORBIDDEN

    def weights(self, floors: list[float]) -> RealArray:
        """Return Re <bra|f><f|ket> of the known levels f, as [twin, omega_in, level]."""
        ket, *bras = (
            x if np.abs(x).max(initial=0) > floor else 0 * x
            for x, floor in zip(self.amplitudes, floors, strict=True)
        )
        weights = (bras[0].conj() * ket).real if bras else ket.real**2 + ket.imag**2
        return np.ascontiguousarray(weights.mT)

    def spectral_function(
        self, floors: list[float], elastic_lines: RealArray
    ) -> list[PartialSpectrum] | None:
        source, weights = self.source, self.weights(floors)
        levels, grids = source.operators.bases[self.paths.block], source.operators.grids
        found, weight = weights @ source.lines, weights[0].sum(axis=1)
        if not weights.any() and (
            levels.whole or not np.any(source.beyond[self.paths.amplitude].total_weight)
        ):
            return None
        # An error of the energies moves the poles of both resolvents.
        blur = _ROUNDING * (levels.top - levels.energies[0]) + levels.residuals.max()
        intensity, matvecs = found[0], 0
        error = blur * (1 / source.eta + 1 / grids.shifts.imag.min()) * np.abs(intensity)
        error += np.abs(intensity - found[1]) if len(found) > 1 else 0
        if not levels.whole:
            rest = source.beyond[self.paths.amplitude]
            # The residual of a known level couples it to the others.
            coupling = 2 * np.linalg.norm(levels.residuals) / source.eta
            error += rest.error + coupling * np.sqrt(rest.intensity * intensity)
            intensity, matvecs = intensity + rest.intensity, rest.matvecs
            weight = weight + rest.total_weight
        if self.residual:
            size = self.sums[-1].uncancelled
            unseen = unseen_error(
                intensity, size, self.residual, grids.frequencies, grids.by_spectrum
            )
            error = np.maximum(error, unseen)
        return [PartialSpectrum(intensity, error, matvecs, {}, weight)]
