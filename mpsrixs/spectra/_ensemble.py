"""The initial states and their weights p_g, in I = sum_g p_g I_g.

A ground manifold, a thermal sum, a sample and the levels of an ion are all an `Ensemble`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpsrixs.krylov._space import IndexArray, RealArray
from mpsrixs.model._operator import Operator, largest
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.runtime._codec import record, retired
from mpsrixs.spectra._scattering import Grids, Pole, Scattering
from mpsrixs.spectra._shortfalls import Shortfall
from mpsrixs.spectra._spectra import Spectra

DEGENERATE = 1e-9  # of the largest term in H: levels this close count as one
NEGLIGIBLE = 1e-18  # of the weight; what such states add is below rounding
SUMMED = -1  # in place of the number of a sample, for states that are not drawn at random


def tie_of(hamiltonian: Operator) -> float:
    """Return the distance within which its levels count as one."""
    return DEGENERATE * (largest(hamiltonian) or 1)


def boltzmann(excess: RealArray, temperature: float, tie: float) -> RealArray:
    """Return exp(-(E - E_0) / T) from E - E_0. A level within `tie` of the lowest has 1."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return np.where(excess > tie, np.exp(-np.abs(excess) / temperature), 1.0)


@record("InitialStates", "multiplet", "purified")
@dataclass(frozen=True)
class InitialStates:
    """A batch of states with the same quantum numbers, which so need the same solves.

    It is a single vector, unless `levels` lists eigenstates of its sector, or it is a `multiplet`.
    """

    weight: float  # of the whole batch. Those of an ensemble add up to 1.
    energy: float  # the mean
    electrons: Charge
    character: Character  # the eigenvalues under an abelian group of symmetries
    eigenvalues: Character = field(default_factory=dict)  # under every known site permutation
    sample: int = SUMMED  # which of the independent samples it belongs to
    levels: tuple[IndexArray, RealArray] | None = None  # their numbers, and shares of the weight
    multiplet: bool = False  # whether it is all 2 S + 1 states, of which `electrons` is the top one
    purified: bool = False  # whether it is a whole thermal ensemble, on sites and their ancillas


@record("Thermal")
@dataclass(frozen=True)
class Thermal:
    """How a thermal ensemble was made: its heavy states are summed, and the light ones sampled."""

    summed: int
    sampled: int
    accuracy: float  # to aim for: looser than the default, if sampling cannot reach that
    target: float  # the error that the number of draws was chosen for
    left_out: float = 0.0  # the weight that is neither summed nor sampled
    blur: float = 0.0  # the spread in energy within one drawn state
    span: float = 0.0  # how far the highest summed level lies above the lowest, for ions


@record("Doublet", doubt="problem")
@dataclass(frozen=True)
class Doublet:
    """The only state, a, stands for a + g a or a - g a. Which of them is lower is not known."""

    symmetry: Symmetry  # g, whose square is 1
    splitting: float  # an estimate
    doubt: Shortfall  # it stands unless both give the same spectra


@record("InitialEnsemble", "omitted")
@dataclass(frozen=True)
class Ensemble:
    batches: list[InitialStates]
    energy: float  # of the lowest level
    degeneracy: int
    shortfalls: list[Shortfall]
    details: dict[str, Any] = field(default_factory=dict)  # attributes for the result
    tie: float = 0.0  # levels this close are degenerate
    thermal: Thermal | None = None
    doublet: Doublet | None = None
    # If a ground manifold stands for a thermal ensemble, a bound on the weight of all other states.
    omitted: float = 0.0

    @staticmethod
    def of_manifold(
        energy: float,
        members: Sequence[tuple[Charge, Character, Character]],
        shortfalls: list[Shortfall],
        details: dict[str, Any] | None = None,
    ) -> "Ensemble":
        """Give equal weights to degenerate ground states: (electrons, character, eigenvalues)."""
        batches = [InitialStates(1 / len(members), energy, *member) for member in members]
        return Ensemble(batches, energy, len(batches), shortfalls, details or {})

    @property
    def mean_energy(self) -> float:
        """Return <H>. A backend gives it among the details, if it is not the lowest level."""
        return float(self.details.get("thermal_energy", self.energy))

    def level_of(self, member: int) -> list[int]:
        """Return the batches that are degenerate with one, and so make its elastic line."""
        own = self.batches[member].energy
        return [k for k, batch in enumerate(self.batches) if abs(batch.energy - own) <= self.tie]


@record("Ground")
@dataclass(frozen=True)
class EnsembleStates:
    summary: Ensemble
    states: list[Any]  # one for each batch, in the backend's form; none if those list `levels`


def _from_format_1(
    energy: float,
    electrons: list[Charge],
    characters: list[Character],
    problems: list[Shortfall],
    details: dict[str, Any],
    doublet: Doublet | None = None,
    ensemble: Any = None,
) -> Ensemble:
    """Open a summary of 0.2.0 or earlier, which held one list for each property of the batches."""
    count = len(electrons)
    eigenvalues = details.pop("eigenvalues", [{}] * count)
    if not (old := ensemble):
        members = zip(electrons, characters, eigenvalues, strict=True)
        batches = [InitialStates(1 / count, energy, *member) for member in members]
        return Ensemble(batches, energy, count, problems, details, doublet=doublet)
    levels = details.get("levels", [None] * count)
    if weights := details.get("weights"):  # of ions
        levels = [(np.arange(len(weights)), np.array(weights))]
    columns = old.weights, old.energies, electrons, characters, eigenvalues, old.batches, levels
    how = old.summed, old.sampled, old.accuracy, old.target, old.left_out, old.blur
    thermal = Thermal(*how, details.get("span", 0.0))
    batches = list(map(InitialStates, *columns))
    return Ensemble(batches, energy, old.degeneracy, problems, {}, old.tie, thermal)


retired("Ensemble", SimpleNamespace)
retired("GroundSummary", _from_format_1)


def with_omitted_states(
    spectra: Spectra,
    scattering: Scattering,
    grids: Grids,
    weight: float,
    norm: Callable[[Operator], float],
) -> Spectra:
    """Add to the errors the most that states of this weight could give, which were left out.

    Each has |F| <= sum_paths |w| |O1| |O2| / Gamma, and `norm` bounds an operator's norm.
    """
    if weight <= NEGLIGIBLE:
        return spectra
    paths, gamma = scattering.excitations, grids.shifts.imag
    absorbed = np.array([norm(path.absorb) for path in paths])

    def gain(e: int, k: int) -> RealArray:
        pole = paths[e].potential
        resolvent = np.abs(pole.at(grids.shifts)) if isinstance(pole, Pole) else 1 / gamma
        return np.asarray(absorbed[e] * resolvent * norm(paths[e].emissions[k]))

    error = spectra.error.copy()
    for own, amplitude in zip(error, scattering.amplitudes, strict=True):
        gains = np.array([gain(*image) for image in amplitude.images])
        bra = amplitude.weights if amplitude.bra is None else amplitude.bra
        brightest = np.prod(
            [np.abs(w).sum(axis=1) @ gains for w in (amplitude.weights, bra)], axis=0
        )
        own += weight * np.outer(brightest, 1 / (np.pi * grids.frequencies.imag))
    strengths = np.array([absorbed[e] * absorbed[f] for e, f in scattering.absorptions])
    xas_error = spectra.absorption_error + weight * np.outer(strengths, 1 / gamma)
    return replace(spectra, error=error, absorption_error=xas_error)
