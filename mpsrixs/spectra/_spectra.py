"""Maps with their errors, and the one way in which they are added up."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.runtime._codec import Fields, migration, record
from mpsrixs.spectra._shortfalls import Shortfall

WEAKEST = 0.01  # of its channel's peak: a lower spectrum counts as being this high


@record("SolveReport", shortfalls="problems")
@dataclass(frozen=True)
class SolveReport:
    """What is kept of the intermediate states x(z) of one excitation, with b = O2 |g>."""

    absorption: ComplexArray  # <b|x(z)>, [omega_in]
    residuals: RealArray  # relative, [omega_in]
    matvecs: int
    shortfalls: list[Shortfall] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    absorption_error: RealArray | None = None  # a bound on the error of Im <b|x(z)>
    cross_absorption: ComplexArray | None = None  # in a doublet, with b from the partner state
    size: float = 0.0  # the largest |x(z)|
    # <b_e|x(z)> and its error, for other excitations e.
    overlaps: dict[int, tuple[ComplexArray, RealArray]] = field(default_factory=dict)


@migration("SolveReport")
def _with_size(stored: Fields) -> Fields:
    return {"size": stored.get("details", {}).pop("size", 0.0)} | stored


@record("Piece")
@dataclass(frozen=True)
class PartialSpectrum:
    """The map of one sum over paths."""

    intensity: RealArray  # [omega_in, omega]
    error: RealArray  # an estimate of its absolute error, point by point
    matvecs: int
    # For each further source of error, a bound on what it does to the map, from its equation.
    bounds: dict[str, RealArray] = field(default_factory=dict)  # [omega_in]
    # <F|F>, the integral over all losses, [omega_in]. A piece of an earlier release lacks it.
    total_weight: RealArray | float = np.nan


class DoubletTerms(NamedTuple):
    """What joins a state a to its partner g a under a symmetry that it breaks."""

    overlap: float  # <a|g|a>
    absorption: ComplexArray  # <b|x(z)> with b from g a and x from a, [excitation, omega_in]


@record("Spectra", "first_order")
@dataclass
class Spectra:
    """Maps and absorptions, of one initial state or of a weighted sum over several.

    The formula gives a map for each amplitude, and an absorption for each excitation. In a
    result, the leading axes are [channel, q] for the maps and [channel] for the absorptions.
    """

    intensity: RealArray  # [..., omega_in, omega]
    error: RealArray  # an estimate of its absolute error
    absorption: ComplexArray  # <b|x(z)>, whose imaginary part is pi times the XAS; [..., omega_in]
    absorption_error: RealArray  # a bound on the error of that part
    residual: RealArray  # the largest of the solves, [..., omega_in]
    size: RealArray  # the largest |x(z)|, [...]
    bounds: dict[str, Array] = field(default_factory=dict)  # by source, [..., omega_in]
    shortfalls: list[Shortfall] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # they become attributes of the result
    matvecs_intermediate: int = 0
    matvecs_final: int = 0
    truncated: bool = False  # if so, only a comparison with a smaller bond shows the error
    first_order: bool = False  # whether that error falls nearly as slowly as the bounds do
    ground_energy: float = np.inf  # if the representation has refined the ground state
    doublet: DoubletTerms | None = None
    total_weight: RealArray = field(kw_only=True)  # <F|F>, [..., omega_in]

    @staticmethod
    def zeros(maps: tuple[int, ...], absorptions: int) -> "Spectra":
        rows = absorptions, maps[-2]
        absorption = np.zeros(rows, dtype=complex), np.zeros(rows), np.zeros(rows)
        sizes, weights = np.zeros(absorptions), np.zeros(maps[:-1])
        return Spectra(np.zeros(maps), np.zeros(maps), *absorption, sizes, total_weight=weights)

    @property
    def xas(self) -> RealArray:
        return self.absorption.imag / np.pi

    def add(self, weight: float, other: "Spectra") -> None:
        """Add one term of I = sum_g p_g I_g. Errors add with the same weight."""
        self.intensity += weight * other.intensity
        self.error += weight * other.error
        self.total_weight += weight * other.total_weight
        self.absorption += weight * other.absorption
        self.absorption_error += weight * other.absorption_error
        self.residual = np.maximum(self.residual, other.residual)
        self.size = np.maximum(self.size, other.size)
        for source, bound in other.bounds.items():
            self.bounds[source] = self.bounds.get(source, 0) + weight * bound
        self.matvecs_intermediate += other.matvecs_intermediate
        self.matvecs_final += other.matvecs_final
        self.truncated |= other.truncated
        self.first_order |= other.first_order
        self.note(other.shortfalls, other.details)

    def note(self, shortfalls: list[Shortfall], details: Mapping[str, Any]) -> None:
        """Keep the first shortfall of each cause, and the largest of each detail."""
        for new in shortfalls:
            if all(_cause(new) != _cause(known) for known in self.shortfalls):
                self.shortfalls.append(new)
        self.details = largest_of(self.details, details)


def unknown_weight(intensity: RealArray) -> RealArray:
    """Return the <F|F> of maps from an earlier release, which did not store it."""
    return np.full(intensity.shape[:-1], np.nan)


@migration("Spectra")
def _with_total_weight(stored: Fields) -> Fields:
    return {"total_weight": unknown_weight(stored["intensity"])} | stored


def _cause(shortfall: Shortfall | str) -> str:
    """A checkpoint of an earlier release holds a sentence in place of a shortfall."""
    return shortfall if isinstance(shortfall, str) else shortfall.cause


def largest_of(*details: Mapping[str, Any]) -> dict[str, Any]:
    """Merge what several stages say of their sizes and errors."""
    merged: dict[str, Any] = {}
    for each in details:
        merged |= {name: max(value, merged.get(name, value)) for name, value in each.items()}
    return merged


def reference_peaks(maps: Array, by_spectrum: bool) -> RealArray:
    """Return the height that each spectrum's error counts against, for the maps of one channel.

    The maps are [..., omega], and the result is [...].
    """
    own = np.abs(maps).max(axis=-1)
    return np.asarray(np.maximum(own, own.max() * (WEAKEST if by_spectrum else 1)))


def share_of_peak(error: Array, values: Array, by_spectrum: bool = False) -> float:
    """Return the largest error divided by its channel's peak, or by that of its spectrum.

    The channel is the first axis, and a spectrum lies along the last.
    """
    if by_spectrum:
        peaks = np.array([reference_peaks(channel, True) for channel in values])
    else:
        peaks = np.abs(values).reshape(len(values), -1).max(axis=1)
    errors = np.abs(error).reshape(*peaks.shape, -1).max(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(
            np.nan_to_num(np.where(errors == 0, 0, errors / peaks), nan=np.inf, posinf=np.inf).max()
        )
