"""The Kramers-Heisenberg formula, for any way of holding a many-body state.

    |F(w_in)> = sum_paths O1 (H' - E_g - z)^-1 O2 |g>,         z = w_in + i Gamma
    I(w_in, w) = <F| L(w) |F>,       L(w) = (1/pi) Im (H - E_g - w - i eta)^-1

With a resolution, L is a Voigt profile; `_line_shape.py` defines it.

See Ament et al., Rev. Mod. Phys. 83, 705. `kramers_heisenberg` is the whole formula, `scattered`
is one path of its first line, and `final_spectra` is its second line. A representation supplies the
linear algebra, and decides in which of its tasks the last two run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, RealArray
from mpsrixs.spectra._line_shape import LineShape
from mpsrixs.spectra._scattering import Excitation, Grids, Pole, Scattering
from mpsrixs.spectra._spectra import PartialSpectrum, SolveReport, Spectra

ANNIHILATED = 1e-8  # of an operator's size: what the error of |g> leaves, where O2 |g> is zero
FORBIDDEN = 3e-8  # of the norm that a sum of paths would have if none cancelled: its rounding
_CLEAR_LINE = 1e-5  # of that norm: an elastic amplitude above this is no error of a solve

State = TypeVar("State")
Family = TypeVar("Family")  # a state for each shift z
Emitted = TypeVar("Emitted", covariant=True)


class IntermediateStates(Protocol[State, Family, Emitted]):
    """The linear algebra of one excitation from one initial state |g>."""

    def absorb(self, operator: Any) -> State | None:
        """Return b = O2 |g>, or None if that is zero."""

    def multiply(self, b: State, factors: Array) -> Family:
        """Return factors[z] b."""

    def resolve(self, potential: Any, b: State, shifts: Array) -> Family:
        """Return x(z) = (H + potential - E_g - z)^-1 b."""

    def emit(self, b: State, x: Family) -> Emitted:
        """Return O1 x(z) for each of the excitation's emissions, with <b|x(z)> for the XAS."""

    def nothing(self) -> Emitted:
        """Return what `emit` would, for b = 0."""


def scattered(
    states: IntermediateStates[State, Family, Emitted], path: Excitation, shifts: Array
) -> Emitted:
    """Return O1 (H' - E_g - z)^-1 O2 |g> for every shift z."""
    if (b := states.absorb(path.absorb)) is None:
        return states.nothing()
    if isinstance(path.potential, Pole):
        return states.emit(b, states.multiply(b, path.potential.at(shifts)))
    return states.emit(b, states.resolve(path.potential, b, shifts))


class Split(NamedTuple):
    """What is known of |F> = sum_m |m><m|F> + |rest>, where the |m> are degenerate with |g>."""

    elastic: Array  # <m|F(z)> for each |m> that was taken out, [m, omega_in]
    uncancelled: float  # the norm that |F> would have if no two paths cancelled


class FinalState(Protocol):
    """A sum over paths, |F>, in some representation.

    The states |m> must have been taken out if the grids ask for no elastic line. Else they may.
    """

    sums: list[Split]  # the ket, and then its bras; with no bra, the ket is its own
    resolution: float  # the share of `uncancelled` below which a norm is only rounding
    residual: float  # the relative error of the solves, unless other bounds cover it

    def spectral_function(
        self, floors: list[float], elastic_lines: RealArray
    ) -> list[PartialSpectrum] | None:
        """Return Re <bra|L(w)|ket> and Re <bra|ket> between the rests, for each bra.

        A rest whose norm is below its floor is zero, and None says that the ket's is. The lines
        [bra, omega_in, omega] will be added, and so tell how small an error is good enough.
        """


def _elastic_weights(final: FinalState) -> RealArray:
    """Return Re sum_m <bra|m><m|ket>, as [bra, omega_in]."""
    ket, *bras = (
        each.elastic * (np.abs(each.elastic).max(initial=0) > final.resolution * each.uncancelled)
        for each in final.sums
    )
    return np.array([(bra.conj() * ket).real.sum(axis=0) for bra in bras or [ket]])


def elastic_lines(final: FinalState, shape: LineShape) -> RealArray:
    """Return those weights times a line at no loss, as [bra, omega_in, omega]."""
    return np.asarray(_elastic_weights(final)[..., None] * shape.at(np.zeros(1)))


def final_spectra(final: FinalState, shape: LineShape, elastic: bool) -> list[PartialSpectrum]:
    """Return Re <bra|L(w)|ket> for each bra. If `elastic`, add the line that was taken out.

    A final state that is zero but for rounding is forbidden, and its map is exactly zero.
    """
    ket, frequencies = final.sums[0], shape.frequencies
    weights = np.zeros((max(1, len(final.sums) - 1), ket.elastic.shape[1]))
    lines = np.zeros((*weights.shape, len(frequencies)))
    if elastic and len(ket.elastic):
        weights, lines = _elastic_weights(final), elastic_lines(final, shape)
    floors = [final.resolution * each.uncancelled for each in final.sums]
    if (spectra := final.spectral_function(floors, lines)) is None:
        # A loose solve may have found the elastic line alone. The rest is then within its error.
        only_elastic = np.abs(ket.elastic).max(initial=0) > _CLEAR_LINE * ket.uncancelled
        hidden = final.residual * ket.uncancelled if only_elastic else 0.0
        height = (
            hidden**2 / (np.pi * frequencies.imag.min()) if final.residual > 3 * FORBIDDEN else 0
        )
        spectra = [PartialSpectrum(0 * line, 0 * line + height, 0, {}, 0.0) for line in lines]
    least = 0.0 if len(final.sums) == 1 else -np.inf  # only a cross term can be negative
    whole = []
    for rest, line, weight in zip(spectra, lines, weights, strict=True):
        intensity, total = np.maximum(rest.intensity + line, least), rest.total_weight + weight
        error = rest.error + np.outer(np.abs(total), shape.floor) if shape.voigt else rest.error
        whole.append(replace(rest, intensity=intensity, error=error, total_weight=total))
    return whole


class PathSum(Protocol):
    """Images with their weights, which add up to one final state."""

    @property
    def uses(self) -> Sequence[tuple[int, int, float]]:
        """Return each (bra, amplitude, factor) with which one of its spectra adds to a map."""


Sum = TypeVar("Sum", bound=PathSum)
Image = TypeVar("Image")
Final = TypeVar("Final")


@dataclass(frozen=True)
class Pass(Generic[Sum]):
    """Sums that share their solves. To save memory, a scattering may take several passes."""

    scattering: Scattering
    sums: Sequence[Sum]
    excitations: Sequence[int]  # those to solve
    energies: IndexArray | slice  # the part of omega_in
    number: int = 0  # among the passes over these energies


class Representation(Protocol[Sum, Image, Final]):
    """A way to hold states: as vectors, in an eigenbasis, or as matrix product states.

    `scattered` and `combined` may return tasks in place of states. Then all the work is done in
    `evaluate`, which sees the whole graph and can order it.
    """

    def passes(self, scattering: Scattering) -> Sequence[Pass[Sum]]:
        """Split the amplitudes into the sums that it can hold, such as one for each sector."""

    def scattered(self, work: Pass[Sum], excitation: int) -> Image:
        """Return the images O1 x(z) of one excitation, by this module's `scattered`."""

    def combined(self, work: Pass[Sum], images: dict[int, Image], paths: Sum) -> Final:
        """Return the FinalState that is the weighted sum of some images."""

    def evaluate(
        self, images: list[Image], finals: list[Final]
    ) -> tuple[Sequence[SolveReport], Sequence[Sequence[PartialSpectrum]]]:
        """Return the report of each image, and the `final_spectra` of each final state."""


def zero_spectra(scattering: Scattering, grids: Grids) -> Spectra:
    shape = len(scattering.amplitudes), len(grids.shifts), len(grids.frequencies)
    return Spectra.zeros(shape, len(scattering.absorptions))


def kramers_heisenberg(
    representation: Representation[Sum, Image, Final],
    scatterings: Sequence[Scattering],
    grids: Grids,
) -> list[Spectra]:
    """Return the map of each amplitude and the absorptions, for each of some initial states."""
    passes = [representation.passes(scattering) for scattering in scatterings]
    images, finals = list[Image](), list[Final]()
    for work in (work for own in passes for work in own):
        solved = {e: representation.scattered(work, e) for e in work.excitations}
        images += solved.values()
        finals += [representation.combined(work, solved, paths) for paths in work.sums]
    reports, maps = representation.evaluate(images, finals)

    next_report, next_maps, results = iter(reports).__next__, iter(maps).__next__, []
    for scattering, own in zip(scatterings, passes, strict=True):
        results.append(total := zero_spectra(scattering, grids))
        for work in own:
            for e in work.excitations:
                _enter_report(total, work, e, next_report())
            for paths in work.sums:
                _enter_maps(total, work.energies, paths, next_maps())
    return results


def _enter_report(total: Spectra, work: Pass[Any], solve: int, report: SolveReport) -> None:
    overlaps = {solve: (report.absorption, report.absorption_error)} | report.overlaps
    for e, (value, error) in overlaps.items():
        row = solve if e == solve else work.scattering.absorptions.index((e, solve))
        place = row, work.energies
        total.absorption[place], total.absorption_error[place] = value, error
        total.residual[place] = report.residuals
        total.size[row] = max(total.size[row], report.size)
    total.matvecs_intermediate += report.matvecs
    total.note(report.shortfalls, report.details)


def _enter_maps(
    total: Spectra, energies: IndexArray | slice, paths: PathSum, spectra: Sequence[PartialSpectrum]
) -> None:
    for bra, amplitude, factor in paths.uses:
        total.intensity[amplitude, energies] += factor * spectra[bra].intensity
        total.error[amplitude, energies] += abs(factor) * spectra[bra].error
        total.total_weight[amplitude, energies] += factor * spectra[bra].total_weight
        for source, bound in spectra[bra].bounds.items():
            bounds = total.bounds.setdefault(source, np.zeros(total.error.shape[:-1]))
            bounds[amplitude, energies] += abs(factor) * bound
    total.matvecs_final += sum(spectrum.matvecs for spectrum in spectra)
