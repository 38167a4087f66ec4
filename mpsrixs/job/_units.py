"""The unit of a job's energies, and its temperature in that unit."""

from mpsrixs._errors import InputError
from mpsrixs.job._tables import Job

ONE_EV = {"ev": 1.0, "mev": 1e3}  # in the units that the program knows
_BOLTZMANN = 8.617333262e-5  # eV per kelvin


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
    if (unit := unit_of(job)) not in ONE_EV:
        raise InputError(
            'model.temperature_kelvin needs unit = "eV" or "meV" at the top of the file. Else give '
            "k_B T as model.temperature."
        )
    return kelvin * (_BOLTZMANN * ONE_EV[unit])
