"""The maps of ions: a Lorentzian for each final level that is known, and Lanczos for the rest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ed_backend.eigenbasis._intermediate import Emitted, Ion, IonStates
from ed_backend.eigenbasis._levels import Levels, Space
from ed_backend.lanczos._final import lost_beside_the_elastic_line, unseen_error
from mpsrixs.krylov._quadrature import spectral_functions
from mpsrixs.krylov._space import Array, ComplexArray, RealArray, times
from mpsrixs.krylov._subspace import COLUMNS
from mpsrixs.model._operator import Operator
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Amplitude, Grids, Scattering
from mpsrixs.spectra._formula import FORBIDDEN, scattered

_ELASTIC = 1e-3  # of eta: a loss below this counts as none
_ROUNDING = 1e-14  # of the range of the levels, in an energy from a dense eigensolver


@record("Request")
@dataclass(frozen=True)
class Request:
    space: Space
    hamiltonian: Operator
    scattering: Scattering
    grids: Grids
    method: str
    tolerance: float  # of the intermediate states
    rtol: float  # of the final ones


@record("IonSum")
@dataclass
class IonSum:
    """What some initial states give, each times its weight."""

    maps: RealArray  # the intensity and its error, [2, amplitude, omega_in, omega]
    overlaps: ComplexArray  # [report, omega_in]
    overlap_errors: RealArray
    residuals: RealArray  # the largest
    problems: list[str]
    matvecs_intermediate: int = 0
    matvecs_final: int = 0
    done: int = 0


def _few_amplitudes(amplitudes: Sequence[Amplitude]) -> tuple[Array, RealArray]:
    """Return some amplitudes, and the factors by which their maps add up to each one's.

    A map is linear in the dyad of the weights, so many momenta or channels need only a few.
    """
    images = [*{image for amplitude in amplitudes for image in amplitude.images}]
    weights = np.zeros((len(amplitudes), len(images)), dtype=complex)
    for row, amplitude in zip(weights, amplitudes, strict=True):
        row[list(map(images.index, amplitude.images))] = amplitude.weights[:, 0]
    dyads = np.einsum("ai,aj->aij", weights, weights.conj()).reshape(len(weights), -1).view(float).T
    triangle, order = scipy.linalg.qr(dyads, mode="r", pivoting=True)
    chosen = order[: np.sum(np.abs(np.diag(triangle)) > 1e-12 * abs(triangle[0, 0]))]
    factors = np.linalg.lstsq(dyads[:, chosen], dyads)[0].T
    return chosen, np.where(np.abs(factors) > 1e-13, factors, 0)


class _FinalStates:
    """Those that one initial state reaches."""

    def __init__(
        self, request: Request, final: Levels, energy: float, solved: Sequence[Emitted]
    ) -> None:
        self.request, self.final, self.energy, self.solved = request, final, energy, solved
        self.z, self.losses = request.grids.frequencies, final.energies - energy
        self.eta = float(self.z.imag.min())
        self.lines = self.eta / np.pi / ((self.losses[:, None] - self.z.real) ** 2 + self.eta**2)
        self.residual = max(float(x.residuals.max()) for x in solved)
        self._images: dict[tuple[int, int], Array] = {}

    def _terms(self, amplitude: Amplitude) -> list[tuple[complex, int, int]]:
        terms = zip(amplitude.weights[:, 0], amplitude.images, strict=True)
        return [(weight, e, k) for weight, (e, k) in terms if self.solved[e].size]

    def size(self, amplitude: Amplitude) -> float:
        """Return what |F| would be if nothing cancelled."""
        return sum(abs(weight) * self.solved[e].size for weight, e, _ in self._terms(amplitude))

    def on_known_levels(self, amplitude: Amplitude) -> RealArray:
        """Return their map, and its error."""
        grids, size = self.request.grids, self.size(amplitude)
        total = np.zeros((1, len(self.losses), len(grids.shifts)), dtype=complex)
        for weight, e, k in self._terms(amplitude):
            if (e, k) not in self._images:
                x = self.solved[e]
                self._images[e, k] = np.array([times(x.known[k], c) for c in x.coefficients])
            total = total + weight * self._images[e, k]
        whole, doubt = np.abs(total).max(), 0.0
        if not grids.elastic:
            total[:, np.abs(self.losses) <= max(self.final.tie, _ELASTIC * self.eta)] = 0
        if np.abs(total).max() <= FORBIDDEN * size:
            total[:] = 0
            doubt = (whole > FORBIDDEN * size) * lost_beside_the_elastic_line(
                size, self.residual, self.z
            )
        found = (total.real**2 + total.imag**2).mT @ self.lines
        blur = _ROUNDING * (self.final.top - self.final.energies[0]) + self.final.residuals.max()
        rounding = blur * (1 / self.eta + 1 / grids.shifts.imag.min()) * found[0]
        return np.array([found[0], np.abs(found[0] - found[-1]) + rounding + doubt])

    def on_the_rest(
        self, context: Context, h: Any, amplitude: Amplitude, peak: float, rtol: float
    ) -> tuple[RealArray, int]:
        """Return the map of all other levels with its error, and the products that it took."""
        shifts, z = self.request.grids.shifts, self.z
        maps, products = np.zeros((2, len(shifts), len(z))), 0
        terms, floor = self._terms(amplitude), FORBIDDEN * self.size(amplitude)
        distances = np.abs(
            np.maximum(self.final.above[0] - self.energy - z.real, 0) + 1j * self.eta
        )
        for start in range(0, len(shifts) * bool(terms), COLUMNS):
            part = slice(start, start + COLUMNS)
            f, change = np.zeros((2, h.shape[0], len(shifts[part])), dtype=complex)
            for weight, e, k in terms:
                x, rough = weight * self.solved[e].coefficients[:, :, part]
                f += times(self.solved[e].rest[k], x)
                change += times(self.solved[e].rest[k], x - rough)
            if np.linalg.norm(f, axis=0).max() <= floor:
                continue
            found, bound, steps = spectral_functions(
                partial(times, h),
                f,
                z + self.energy,
                distances,
                rtol=rtol,
                atol=max(rtol * peak, floor**2 / self.eta),
                note=partial(context.tick, "final state"),
            )
            found, peak = np.maximum(found, 0), max(peak, found.max())
            # The most that the solver's error could give at each loss, and its cross term.
            most = np.outer(np.linalg.norm(change, axis=0) ** 2, self.eta / np.pi / distances**2)
            maps[:, part] = found, bound + most + 2 * np.sqrt(most * found)
            products += steps * len(found)
        return maps, products

    def maps(self, context: Context, h: Any, rtol: float) -> tuple[RealArray, int]:
        amplitudes, products = self.request.scattering.amplitudes, 0
        maps = np.stack([self.on_known_levels(a) for a in amplitudes], axis=1)
        if not self.final.whole:
            chosen, factors = _few_amplitudes(amplitudes)
            rest = [
                context.remember(
                    f"rest {a}",
                    partial(self.on_the_rest, context, h, amplitudes[a], maps[0, a].max(), rtol),
                )
                for a in chosen
            ]
            found, errors = np.stack([each for each, _ in rest], axis=1)
            found = np.tensordot(factors, found, 1)
            errors = np.tensordot(np.abs(factors), errors, 1)
            # A level's residual couples it to the rest.
            errors += (
                2
                * np.linalg.norm(self.final.residuals)
                / self.eta
                * np.sqrt(np.abs(found) * maps[0])
            )
            maps += np.maximum(found, 0), errors
            products = sum(count for _, count in rest)
        for a, amplitude in enumerate(amplitudes if self.residual else ()):
            unseen = unseen_error(maps[0, a], self.size(amplitude), self.residual, self.z)
            maps[1, a] = np.maximum(maps[1, a], unseen)
        return maps, products


def sum_over_states(
    context: Context,
    initial: Levels,
    final: Levels,
    *cores: Levels,
    request: Request,
    weights: dict[int, float],
    slack: float = 1.0,
) -> IonSum:
    """Add the spectra of some initial states. Light ones have their tolerances times `slack`."""
    scattering, shifts, space = request.scattering, request.grids.shifts, request.space
    groups = [list(g) for _, g in itertools.groupby(scattering.excitations, lambda p: p.potential)]
    ions = [
        Ion(space, request.hamiltonian, paths, final, core)
        for paths, core in itertools.zip_longest(groups, cores)
    ]
    h = None if final.whole else space.matrix(request.hamiltonian).sparse()
    pairs = [*((e, e) for e in range(len(scattering.excitations))), *scattering.overlaps]
    maps, reports = (len(shifts), len(request.grids.frequencies)), (len(pairs), len(shifts))
    total = context.remember(
        "sum",
        lambda: IonSum(
            np.zeros((2, len(scattering.amplitudes), *maps)),
            np.zeros(reports, dtype=complex),
            np.zeros(reports),
            np.zeros(reports),
            problems=[],
        ),
    )
    for g, weight in [*weights.items()][total.done :]:
        context.tick("final state: thermal sum", g)
        energy, solved = float(initial.energies[g]), list[Emitted]()
        for ion in ions:
            settings = shifts, request.method, request.tolerance * slack
            states = IonStates(context, ion, initial.vectors[:, g], energy, *settings)
            for path in ion.paths:
                solve = partial(scattered, states, path, shifts)
                solved.append(solve() if cores else context.remember(f"x {len(solved)}", solve))
        if scattering.amplitudes:
            found, products = _FinalStates(request, final, energy, solved).maps(
                context, h, request.rtol * slack
            )
            total.maps += weight * found
            total.matvecs_final += products
        for row, (e, f) in enumerate(pairs):
            total.overlaps[row] += weight * solved[f].overlaps[e % len(groups[0])]
            total.overlap_errors[row] += weight * solved[f].overlap_errors[e % len(groups[0])]
            total.residuals[row] = np.maximum(total.residuals[row], solved[f].residuals)
        total.matvecs_intermediate += sum(x.matvecs for x in solved)
        total.problems = total.problems or [p for x in solved for p in x.problems][:1]
        total.done += 1
        context.state = {"sum": total}
    return total
