"""Explain a map that is zero, which would otherwise look like a fault of the program."""

from collections.abc import Iterator

from mpsrixs.job._problem import Problem
from mpsrixs.spectra._spectra import Spectra

_UNDOPED = (
    "every site of an undoped t-J model holds one electron and admits no second, so no electron "
    "can be added or moved. For an undoped magnet use spectrum.kind = 'structure-factor' with the "
    "channel 'spin', or 'custom' paths of spin operators; or a Hubbard model with U = 4 t^2 / J."
)
_NO_ABSORPTION = (
    "nothing absorbs the light. The orbitals of the core sites are full, or the incident "
    "polarization does not reach them. Check the filling, lattice.core_sites and spectrum.geometry."
)
_NO_ELECTRON = "the filling leaves no electron to remove, or no room to add one."
_FORBIDDEN = (
    "a selection rule forbids it. Its operators annihilate the ground state, or its paths cancel, "
    "as for a conserved quantity at q = 0 or for polarizations that do not couple. Try other "
    "momenta, channels or angles."
)
_ELASTIC = " Or all its weight lies in the elastic line, which spectrum.elastic = false removes."
_OUT_OF_REACH = "all its lines lie too far from spectrum.omega for a Gaussian to reach. Widen that."


def _reason(problem: Problem, channel: str, absorbs: bool) -> str:
    model, spectrum, system = problem.job.model, problem.job.spectrum, problem.system()
    needs_a_hole = spectrum.kind in ("raman", "two-photon") or channel in ("addition", "charge")
    dark = spectrum.kind in ("rixs", "xas") and not absorbs
    if model.kind == "t-J" and system.electrons == system.sites and (needs_a_hole or dark):
        return _UNDOPED
    if dark:
        return _NO_ABSORPTION
    if spectrum.kind == "photoemission":
        return _NO_ELECTRON
    return _FORBIDDEN + ("" if spectrum.elastic else _ELASTIC)


def vanishing_notes(problem: Problem, spectra: Spectra) -> Iterator[str]:
    """Yield a sentence for each reason why some channels are zero at every point."""
    values = spectra.xas if problem.job.spectrum.kind == "xas" else spectra.intensity
    channels: dict[str, list[str]] = {}
    step = len(problem.channels)  # they are repeated for each angle
    for k, name in enumerate(problem.channels):
        spectrum, xas, weight = (x[k::step] for x in (values, spectra.xas, spectra.total_weight))
        if not spectrum.any():
            missed = problem.job.spectrum.omega_resolution and weight.any()
            reason = _OUT_OF_REACH if missed else _reason(problem, name, bool(xas.any()))
            channels.setdefault(reason, []).append(f"'{name}'")
    for reason, names in channels.items():
        yield f"The spectrum of {' and '.join(names)} is zero everywhere: {reason}"
