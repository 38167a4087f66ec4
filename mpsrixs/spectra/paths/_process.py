"""All that a spectroscopy has to say: its operators O1, O2 and H'."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpsrixs.model._elementary import SpinOperator
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator
from mpsrixs.model._terms import CellTerm
from mpsrixs.spectra._scattering import Pole
from mpsrixs.spectra.paths._polarization import Geometry

Position = tuple[float, ...]


@dataclass(frozen=True)
class ScatteringPath:
    """One path of F: exp(i q.position) emit (H + potential - E_G - z)^-1 absorb |G>."""

    absorb: Operator
    emit: Operator
    potential: Operator | Pole = field(default_factory=Operator)
    position: Position | None = None


@dataclass(frozen=True)
class Channel:
    # The steps of one list add as amplitudes, and the lists add as intensities.
    amplitudes: list[list[ScatteringPath]]
    # XAS = (1/pi) Im sum <G| absorb^+ R absorb |G>, over these. Their `emit` is not used.
    absorption: list[ScatteringPath] | None = None
    mirrored: bool = False  # if so, a line lies at w = E_G - E_f
    # In a centre-site sum, for each amplitude: how many core sites each centre stands for.
    centres: list[dict[Position, float]] | None = None


@dataclass(frozen=True)
class Setup:
    """What a spectroscopy may build its operators from."""

    cluster: Cluster
    hamiltonian: Operator
    extra: Operator | None  # with `terms`, the part of H that the cluster's bonds do not list
    terms: list[CellTerm]
    spin: SpinOperator  # that of a site's electrons, or a local spin
    twist_over_pi: tuple[float, ...]
    unpolarized: bool  # the filling favours neither spin
    core_potential: float
    core_coupling: float
    ultrashort_lifetime: bool
    geometry: Geometry | None
    k_over_pi: tuple[list[float], list[float]] | None  # of the two photoelectrons
    custom: dict[str, list[ScatteringPath]]  # the user's own paths, by channel


Spectroscopy = Callable[[Setup, str], Channel]  # the second argument names the channel
