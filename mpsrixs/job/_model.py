"""From the [model] table to H, the states of a site, and the temperature."""

from collections.abc import Iterator
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.job import _resolve
from mpsrixs.job._fields import plain
from mpsrixs.job._keys import shown
from mpsrixs.job._tables import Job, Model
from mpsrixs.model._holstein import holstein
from mpsrixs.model._hubbard import hubbard
from mpsrixs.model._lattice import Bond, Cluster
from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import HUBBARD, T_J, LocalSpace
from mpsrixs.model._tj import exchange

_ON_BONDS = ("t", "t_prime", "t_rung", "V", "hole_doping", "twist_over_pi", "twist_grid", "phonons")
# The keys that not every kind of model has.
_OWN_KEYS = {
    "hubbard": ("U", *_ON_BONDS),
    "t-J": ("J", "J_prime", "J_rung", *_ON_BONDS),
    "multiplet": (
        *("U", "ion", "reduction", "shell", "core", "F2", "F4", "zeta"),
        *("exchange_field", "magnetic_field", "crystal_field", "core_hole", "ligands"),
    ),
}
_NEEDED = {"hubbard": "U", "t-J": "J"}
ONE_EV = {"ev": 1.0, "mev": 1e3}  # in the units that the program knows
_BOLTZMANN = {"ev": 8.617333262e-5, "mev": 8.617333262e-2}  # per kelvin


def faults(job: Any) -> Iterator[str]:
    """Yield the keys that the chosen model lacks, or does not have."""
    model = job.model
    for key, field in Model.model_fields.items():
        owners = [kind for kind, keys in _OWN_KEYS.items() if key in keys]
        value = getattr(model, key, field.default)
        if owners and model.kind not in owners and value != field.default:
            yield (
                f"model.{key} = {shown(plain(value))} has no meaning for model.kind = "
                f"'{model.kind}'. Remove it, or set model.kind = '{owners[0]}'."
            )
    if (needed := _NEEDED.get(model.kind)) and getattr(model, needed, "faulty") is None:
        yield f"model.{needed} is missing. Add it."


def unit_of(job: Job) -> str:
    """The literature on ions is in eV."""
    return (job.unit or ("eV" if job.model.kind == "multiplet" else "")).strip().lower()


def temperature(job: Job) -> float:
    """Return k_B T in the job's unit."""
    energy, kelvin = job.model.temperature, job.model.temperature_kelvin
    if kelvin is None:
        return energy or 0.0
    if energy is not None:
        raise InputError("Give model.temperature or model.temperature_kelvin, not both.")
    if (unit := unit_of(job)) not in _BOLTZMANN:
        raise InputError(
            'model.temperature_kelvin needs unit = "eV" or "meV" at the top of the file. Else give '
            "k_B T as model.temperature."
        )
    return kelvin * _BOLTZMANN[unit]


def site_space(model: Model) -> LocalSpace:
    return T_J if model.kind == "t-J" else HUBBARD


def hamiltonian(job: Job, cluster: Cluster, twist: tuple[float, ...]) -> Operator:
    model = job.model

    def J(bond: Bond) -> float:
        rung = bond.displacement == (0, 1) and model.J_rung is not None
        return (model.J_rung if rung else model.J if bond.nearest else model.J_prime) or 0.0

    U, onsite = (_resolve.per_site(model, key, cluster) for key in ("U", "onsite"))
    h = hubbard(cluster, U, onsite, model.V, twist) + (model.extra or 0)
    if model.kind == "t-J":
        h += exchange(cluster, list(map(J, cluster.bonds)))
    if phonons := model.phonons:
        h += holstein(cluster.sites, phonons.frequency, phonons.coupling)
    return h
