"""All that a spectroscopy has to say: its operators O1, O2 and H'."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpsrixs._job import Job
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator
from mpsrixs.spectra._backend import Pole


@dataclass(frozen=True)
class Step:
    """One path of F: exp(i q.position) emit (H + potential - E_G - z)^-1 absorb |G>."""

    absorb: Operator
    emit: Operator
    potential: Operator | Pole = field(default_factory=Operator)
    position: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Channel:
    # The steps of one list add as amplitudes, and the lists add as intensities.
    amplitudes: list[list[Step]]
    # XAS = (1/pi) Im sum <G| absorb^+ R absorb |G>, over these. Their `emit` is not used.
    absorption: list[Step] | None = None


@dataclass(frozen=True)
class Setup:
    """What a spectroscopy may build its operators from."""

    job: Job
    cluster: Cluster
    hamiltonian: Operator
    twist_over_pi: tuple[float, ...]


Spectroscopy = Callable[[Setup, str], Channel]  # the second argument names the channel
