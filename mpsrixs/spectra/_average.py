"""The ensemble average I = sum_g p_g I_g, over the twists and the initial states of each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._backend import Backend
from mpsrixs.spectra._convergence import Result, Setting
from mpsrixs.spectra._ensemble import SUMMED, Ensemble
from mpsrixs.spectra._scattering import Grids
from mpsrixs.spectra._spectra import Spectra, reference_peaks, share_of_peak
from mpsrixs.spectra.paths._plan import PathSource, SymmetryReducedPlan
from mpsrixs.spectra.paths._reduction import Paths

_EDGE_FACTOR = 2  # with it, the edge error of free fermions is covered
_STILL_BROKEN = 0.5  # past this overlap with its partner, a state no longer stands for a doublet
_DARK = 1e5  # a map this far below a single line of its whole weight may be made by rare states
_SIGMAS = 3  # the stated error of a sample, in standard errors


class Contribution(NamedTuple):
    """One Hamiltonian of the average, with the paths of the channels that it fills."""

    backend: Backend
    paths: PathSource
    weight: float = 1.0


class _Samples:
    """The sums over each independent sample. Their scatter is the sampling error."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self.maps, self.xas = np.zeros((count, *shape)), np.zeros((count, *shape[::2]))
        self.weights = np.zeros(count)
        self.ceiling = np.zeros((shape[0], 1, 1, 1))  # the most that a drawn state could give

    def add(self, sample: int, weight: float, spectra: Spectra, ceiling: RealArray) -> None:
        self.maps[sample] += weight * spectra.intensity
        self.xas[sample] += weight * spectra.xas
        self.weights[sample] += weight
        self.ceiling = np.maximum(self.ceiling, ceiling[:, None, None, None])

    def add_error(self, mean: Spectra, draws: int, by_spectrum: bool) -> tuple[Array, Array]:
        """Add the sampling errors of the map and of the XAS to `mean`, and return them."""
        # The partition function is sampled too, and its error cancels some of the sum's.
        factor = _SIGMAS * len(self.weights) ** 0.5
        of_map, of_xas = (
            factor * np.std(sums - np.multiply.outer(self.weights, values), axis=0, ddof=1)
            for sums, values in ((self.maps, mean.intensity), (self.xas, mean.xas))
        )
        # States with the weight of one draw may all be missed. That matters if they are bright
        # where the others are dark, as far out on the gain side.
        peaks = np.array([reference_peaks(maps, by_spectrum) for maps in mean.intensity])[..., None]
        dark = np.minimum(1, self.ceiling / np.where(peaks > 0, peaks, np.inf) / _DARK)
        of_map += dark * self.ceiling * self.weights.sum() / draws
        mean.error += of_map
        mean.absorption_error += np.pi * of_xas
        return of_map, of_xas


@dataclass
class _Mean:
    """The average over one ensemble, with the side sums that only measure errors."""

    spectra: Spectra
    ground_energy: float
    edge: Array | None = None  # what the sites near the ends add to a centre-site sum
    doubt: tuple[Array, Array] | None = None  # of the map and of the XAS, in a doublet
    sampling: tuple[Array, Array] | None = None  # their sampling errors


def _mean(
    ensemble: Ensemble,
    found: Iterable[tuple[SymmetryReducedPlan, Spectra]],
    shape: tuple[int, ...],
    grids: Grids,
) -> _Mean:
    eta = grids.frequencies.imag.min()
    mean = _Mean(Spectra.zeros(shape, shape[0]), ensemble.energy)
    samples = _Samples(1 + max(batch.sample for batch in ensemble.batches), shape)
    for batch, (plan, own) in zip(ensemble.batches, found, strict=True):
        mean.spectra.add(batch.weight, by_channel := plan.by_channel(own, shape))
        mean.ground_energy = min(mean.ground_energy, own.ground_energy)
        if plan.edges:
            edge = batch.weight * plan.placed(own.intensity, plan.edges, shape)
            mean.edge = edge if mean.edge is None else mean.edge + edge
        if own.doublet and plan.crosses and abs(own.doublet.overlap) < _STILL_BROKEN:
            mean.doubt = plan.doublet_doubt(own, shape)
        if batch.sample != SUMMED:
            ceiling = plan.largest_weights(own.size, shape[0]) / (np.pi * eta)
            samples.add(batch.sample, batch.weight, by_channel, ceiling)
    # Where the doublet's two levels were compared, their difference is an error like any other.
    weighed = ensemble.doublet.doubt if ensemble.doublet and mean.doubt else None
    mean.spectra.note([s for s in ensemble.shortfalls if s != weighed], ensemble.details)
    if "bond_dimension" in mean.spectra.details:
        mean.spectra.details["symmetry"] = "SU(2)" if ensemble.batches[0].multiplet else "abelian"
    if thermal := ensemble.thermal:
        mean.spectra.details |= {
            "thermal_states": thermal.summed,
            "sampled_states": thermal.sampled,
        }
        if thermal.sampled:
            mean.sampling = samples.add_error(mean.spectra, thermal.sampled, grids.by_spectrum)
    return mean


def ensemble_average(
    runner: Runner, terms: Sequence[Contribution], shape: tuple[int, ...], setting: Setting
) -> Result:
    """Compute the maps [channel, q, omega_in, omega] at one setting."""
    runner.at_once = terms[0].backend.tasks_at_once(setting, runner.environment.memory)
    states = [term.backend.initial_states(setting.of_twist(k)) for k, term in enumerate(terms)]
    # The levels that a thermal ensemble is chosen from serve the next setting too.
    kept = [*states, *(needed for task in states for needed in task.inputs if needed.stored)]
    ensembles: list[Ensemble] = runner.compute([task.part("summary") for task in states], keep=kept)

    def mean(k: int) -> _Mean:
        (backend, paths, _), ensemble = terms[k], ensembles[k]
        broken = ensemble.doublet.symmetry if ensemble.doublet else None
        if ensemble.batches[0].multiplet:
            assert isinstance(paths, Paths)
            paths = paths.by_rank
        plans = [paths.reduced(n, b.character, broken) for n, b in enumerate(ensemble.batches)]
        found = backend.spectra(runner, setting, states[k], ensemble, [p.scattering for p in plans])
        return _mean(ensemble, zip(plans, found, strict=True), shape, backend.grids)

    total = Spectra.zeros(shape, shape[0])
    result = Result(total, setting, by_spectrum=terms[0].backend.grids.by_spectrum)
    edges, doubts, sampling = [], [], []
    for term, ensemble, own in zip(terms, ensembles, runner.each(len(terms), mean), strict=True):
        total.add(term.weight, own.spectra)
        result.ground_energy += own.ground_energy * term.weight / sum(t.weight for t in terms)
        result.ground_degeneracy = max(result.ground_degeneracy, ensemble.degeneracy)
        if own.edge is not None:
            edges.append(term.weight * own.edge)
        if own.sampling:
            sampling.append([term.weight * error for error in own.sampling])
        if own.doubt and ensemble.doublet:
            doubts.append(term.weight * own.doubt[0])
            result.xas_doubt += term.weight * own.doubt[1]
            result.doubts.append(ensemble.doublet.doubt)
        if ensemble.thermal:
            result.thermal.append(ensemble.thermal)
            loosening = ensemble.thermal.accuracy / term.backend.options.accuracy
            result.loosening = max(result.loosening, loosening)
    runner.release(states if result.thermal else [])
    if sampling:
        of_map, of_xas = (np.sum(errors, axis=0) for errors in zip(*sampling, strict=True))
        total.details["sampling_error"] = max(
            result.share_of_map(of_map),
            share_of_peak(of_xas, total.xas),
        )
    if doubts:
        total.error += (doubt := np.sum(doubts, axis=0))
        total.details["doublet_error"] = max(
            result.share_of_map(doubt),
            share_of_peak(np.asarray(result.xas_doubt), total.xas),
        )
    if edges:
        edge = _EDGE_FACTOR * np.sum(edges, axis=0) * total.intensity.any((1, 2, 3), keepdims=True)
        total.details["edge_error"] = result.share_of_map(edge)
    return result
