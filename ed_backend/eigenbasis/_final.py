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
from mpsrixs.spectra._spectra import PartialSpectrum, unknown_weight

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

    def _beyond(self, paths: SectorSum) -> tuple[RealArray, int, RealArray]:
        """Return the map of the unknown levels with its error, the products taken, and <F|F>."""
        operators, z, eta, final = self.operators, self.line.frequencies, self.eta, self.sum(paths)
        floor, rtol = final.resolution * final.sums[0].uncancelled, operators.rtol
        shifts, terms = operators.grids.shifts, [*self._terms(paths.ket, paths.block)]
        maps, products = np.zeros((2, len(shifts), len(z))), 0
        peak = (final.weights([floor])[0] @ self.lines).max()
        lowest, weight = operators.bases[paths.block].above[0], np.zeros(len(shifts))
        poles = replace(self.line.poles, nodes=self.line.poles.nodes + self.energy)
        for start in range(0, len(shifts) if terms else 0, COLUMNS):
            part = slice(start, start + COLUMNS)
            f, change = np.zeros((2, operators.hamiltonian.shape[0], len(shifts[part])), complex)
            for factor, e, target in terms:
                x, twin = factor * self.solved[e].coefficients[:, :, part]
                f += times(self.solved[e].rest[target], x)
                change += times(self.solved[e].rest[target], x - twin)
            if np.linalg.norm(f, axis=0).max() <= floor:
                continue
            weight[part] = np.linalg.norm(f, axis=0) ** 2
            found, bound, steps = spectral_functions(
                partial(times, operators.hamiltonian),
                f,
                poles,
                lowest,
                rtol=rtol,
                atol=max(rtol * peak, floor**2 / eta),
                note=partial(self.context.tick, "final state"),
            )
            found, peak = np.maximum(found, 0), max(peak, found.max())
            # The most that the solver's error could give at each loss, and its cross term.
            most = np.outer(
                np.linalg.norm(change, axis=0) ** 2, self.line.most_from(lowest - self.energy)
            )
            maps[:, part] = found, bound + most + 2 * np.sqrt(most * found)
            products += steps * len(found)
        return maps, products, weight

    @cached_property
    def beyond(self) -> list[PartialSpectrum]:
        """Return, for each amplitude, the map of the levels that are not known."""
        sums = self.operators.plan.parts
        chosen, factors = _independent(sums)
        found = [self.context.remember(f"rest {a}", partial(self._beyond, sums[a])) for a in chosen]
        maps, errors = np.stack([each[0] for each in found], axis=1)
        maps, errors = np.tensordot(factors, maps, 1), np.tensordot(np.abs(factors), errors, 1)
        products = [sum(each[1] for each in found), *[0] * (len(sums) - 1)]
        # The saved state of an earlier release has no weights.
        weights = factors @ [x[2] if len(x) > 2 else unknown_weight(x[0][0]) for x in found]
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
