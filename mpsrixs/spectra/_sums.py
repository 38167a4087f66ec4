"""The maps of one level, summed over the initial states."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.spectra._backend import SUMMED, Ensemble, Outcome, largest_of
from mpsrixs.spectra._estimate import share_of_peak
from mpsrixs.spectra.paths._reduction import SymmetryReducedPlan

_DARK = 1e5  # a map this far below a single line of its whole weight may be made by rare states
_SIGMAS = 3  # the stated error of a sample, in standard errors


@dataclass
class Spectra:
    intensity: RealArray  # [channel, q, omega_in, omega]
    error: RealArray  # the same shape; absolute
    xas: RealArray  # [channel, omega_in]
    xas_error: RealArray  # the same shape; a bound
    residual: RealArray  # [channel, omega_in]
    bounds: dict[str, Array] = field(default_factory=dict)  # source -> [channel, q]
    truncated: bool = False
    ground_energy: float = 0.0
    ground_degeneracy: int = 0
    matvecs_intermediate: int = 0
    matvecs_final: int = 0
    error_estimate: float = np.inf
    edge: RealArray | None = None  # what the sites near the ends add to a centre-site sum
    # Half of what the map and the XAS differ by between the two levels of a doublet.
    doubt: RealArray | float = 0.0
    xas_doubt: RealArray | float = 0.0
    doublets: list[str] = field(default_factory=list)  # what to say if that is too much
    level: int = 0
    accuracy: float = 0.0  # that it was held to
    density: RealArray | None = None  # of the ground state, along a piece of an infinite lattice
    problems: list[str] = field(default_factory=list)
    shortfall: str = ""  # the problem which says that the accuracy was missed
    details: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def zeros(shape: tuple[int, ...]) -> "Spectra":
        return Spectra(np.zeros(shape), np.zeros(shape), *np.zeros((3, *shape[::2])))

    def include(self, share: float, other: "Spectra") -> None:
        """Add the maps of other initial states, from which nothing was truncated."""
        self.intensity += share * other.intensity
        self.error += share * other.error
        self.xas += share * other.xas
        self.xas_error += share * other.xas_error
        if other.edge is not None:
            self.edge = share * other.edge + (0 if self.edge is None else self.edge)
        self.residual = np.maximum(self.residual, other.residual)
        self.matvecs_intermediate += other.matvecs_intermediate
        self.matvecs_final += other.matvecs_final
        self.note(other.problems[: 1 - bool(self.problems)], other.details)

    def note(self, problems: list[str], details: dict[str, Any]) -> None:
        self.problems += problems
        self.details = largest_of(self.details, details)

    def add(self, share: float, reduced: SymmetryReducedPlan, outcome: Outcome) -> None:
        if reduced.edges and self.edge is None:
            self.edge = np.zeros_like(self.intensity)
        for k, (place, piece) in enumerate(zip(reduced.places, outcome.pieces, strict=True)):
            self.matvecs_final += piece.matvecs
            if k in reduced.edges and self.edge is not None:
                self.edge[place] += share * piece.intensity
                continue
            if k in reduced.crosses:
                continue
            self.intensity[place] += share * piece.intensity
            self.error[place] += share * piece.error
            for source, bound in piece.bounds.items():
                self.bounds.setdefault(source, np.zeros(self.error.shape[:2]))[place] += (
                    share * bound
                )
        for e, report in enumerate(outcome.reports):
            assert report.absorption_error is not None
            weights = share / np.pi * reduced.absorption[:, e]
            self.xas += np.outer(weights, report.absorption).imag
            self.xas_error += np.outer(np.abs(weights), report.absorption_error)
            self.residual = np.maximum(
                self.residual, np.outer(reduced.used[:, e], report.residuals)
            )
            self.matvecs_intermediate += report.matvecs
            self.note(report.problems, {})
        self.note(outcome.problems, outcome.details)
        self.truncated |= outcome.truncated

    def add_doubt(self, share: float, reduced: SymmetryReducedPlan, outcome: Outcome) -> None:
        """With s = <a|g|a>, the state a +- g a gives (mean +- cross) / (1 +- s), not the mean."""
        s, cross = outcome.doublet_overlap, np.zeros_like(self.intensity)
        for k, (place, piece) in enumerate(zip(reduced.places, outcome.pieces, strict=True)):
            if k not in reduced.edges:
                cross[place] += piece.intensity * (1 if k in reduced.crosses else -s)
        absorbed = [
            0 * r.absorption
            if r.cross_absorption is None
            else r.cross_absorption - s * r.absorption
            for r in outcome.reports
        ]
        share /= 1 - abs(s)
        self.doubt += share * np.abs(cross)
        self.xas_doubt += share / np.pi * np.abs(reduced.absorption @ np.imag(absorbed))


def thermal_mean(
    ensemble: Ensemble,
    members: Iterable[tuple[SymmetryReducedPlan, Outcome]],
    shape: tuple[int, ...],
) -> Spectra:
    """Return sum_g p_g I_g. The scatter between the batches of drawn states is an error."""
    result, count = Spectra.zeros(shape), max(ensemble.batches) + 1
    maps, xas = np.zeros((count, *shape)), np.zeros((count, *shape[::2]))
    weights, ceiling = np.zeros(count), np.zeros((shape[0], 1, 1, 1))
    for weight, batch, member in zip(ensemble.weights, ensemble.batches, members, strict=True):
        own = Spectra.zeros(shape)
        own.add(1.0, *member)
        result.include(weight, own)
        if batch != SUMMED:
            maps[batch] += weight * own.intensity
            xas[batch] += weight * own.xas
            weights[batch] += weight
            for (channel, _), height in zip(member[0].places, member[1].ceilings, strict=True):
                ceiling[channel] = np.maximum(ceiling[channel], height)
    result.details |= {"thermal_states": ensemble.summed, "sampled_states": ensemble.sampled}
    if count:
        # The partition function is sampled too, and its error cancels some of the sum's.
        of_map, of_xas = (
            _SIGMAS * count**0.5 * np.std(sums - np.multiply.outer(weights, mean), axis=0, ddof=1)
            for sums, mean in ((maps, result.intensity), (xas, result.xas))
        )
        # States with the weight of one draw may all be missed. That matters if they are bright
        # where the others are dark, as far out on the gain side.
        peaks = np.abs(result.intensity).max(axis=(1, 2, 3), keepdims=True)
        dark = np.minimum(1, ceiling / np.where(peaks > 0, peaks, np.inf) / _DARK)
        of_map += dark * ceiling * weights.sum() / ensemble.sampled
        result.error += of_map
        result.xas_error += of_xas
        result.details["sampling_error"] = max(
            share_of_peak(of_map, result.intensity), share_of_peak(of_xas, result.xas)
        )
    return result
