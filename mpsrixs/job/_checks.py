"""Check the keys of a job against each other, before any work starts."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.job import (
    _infinite,
    _lattices,
    _operator_checks,
    _resolve,
    _widths,
)
from mpsrixs.job._fields import INFINITE, spelling
from mpsrixs.job._keys import Partial, key_faults
from mpsrixs.job._tables import Grid, Job, Spectrum, energies
from mpsrixs.job._units import temperature
from mpsrixs.job.ions import _light as _ion_light
from mpsrixs.job.ions import _model_checks as _ion_checks
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.models import _kinds
from mpsrixs.model._lattice import Cluster
from mpsrixs.spectra.kinds._table import FINAL, KINDS, RESONANT

MAX_VALUES = 200_000_000  # in one map


def _spectrum_keys(spectrum: Spectrum) -> Iterator[str]:
    if spectrum.kind == "xas":
        yield (
            "spectrum.kind = 'xas' needs model.kind = 'multiplet'. For other models use 'rixs', "
            "whose result holds the XAS."
        )
        return
    kind, paths = KINDS[spectrum.kind], getattr(spectrum, "paths", None)
    one_step = spectrum.kind == "custom" and paths and all(path.emit is None for path in paths)
    required = [key for key in (*kind.required, *FINAL) if not (one_step and key in RESONANT)]
    yield from key_faults(
        spectrum,
        required,
        (*kind.required, *kind.optional, *_widths.WIDTH_KEYS),
        _ion_light.OWN_KEYS,
    )
    if isinstance(getattr(spectrum, "omega_in", None), str):
        yield (
            f"spectrum.omega_in = '{spectrum.omega_in}' needs model.kind = 'multiplet'. Give a "
            "list of energies, or { start, stop, points }."
        )


def _light(spectrum: Spectrum) -> Iterator[str]:
    if geometry := spectrum.geometry:
        for key in ("photon_energy", "lattice_constant", "incidence", "two_theta"):
            if getattr(geometry, key) is None:
                yield f"spectrum.geometry.{key} is missing. Add it."
        for key in ("normal", "along"):
            if getattr(geometry, key) is not None:
                yield f"spectrum.geometry.{key} needs model.kind = 'multiplet'. Remove it."


def _lattice(job: Job) -> None:
    if not getattr(job.lattice, "model_fields_set", True):
        raise InputError("lattice is missing. Add it.")
    for key in ("wannier", "slater_koster"):
        if getattr(job.lattice, key):
            raise InputError(f"lattice.{key} needs model.kind = 'multiplet'. Remove it.")


def _grid(spectrum: Spectrum, key: str) -> Iterator[str]:
    grid: Any = spectrum
    for part in key.split("."):
        grid = grid and getattr(grid, part)
    if isinstance(grid, Grid) and grid.points == 1 and grid.start != grid.stop:
        yield (
            f"spectrum.{key} has points = 1, which cannot include both ends. Use more points, or "
            "a list."
        )


def _geometry(spectrum: Spectrum) -> Iterator[str]:
    angles = _resolve.at_each_angle(spectrum)
    if not spectrum.geometry or spectrum.geometry.two_theta is None:
        return
    if spectrum.powder or (spectrum.kind == "xas" and not spectrum.fluorescence):
        return
    for geometry in filter(None, map(_resolve.geometry_of, angles)):
        if geometry.two_theta < geometry.incidence:
            yield (
                f"spectrum.geometry.two_theta = {geometry.two_theta} is below incidence = "
                f"{geometry.incidence}, so the light would leave into the sample. Both are in "
                "degrees; incidence is from the surface."
            )
            return


def _resolution(job: Job) -> Iterator[str]:
    if job.spectrum.q_resolution_over_pi is None:
        return
    axes = job.lattice.axes or []
    along_x = len(axes) == 1 and axes[0][0] > 0 and not any(axes[0][1:])
    along_x = along_x or INFINITE in (job.lattice.shape or ())
    if job.lattice.kind not in ("chain", "ladder", "cuo-chain", "custom") and not along_x:
        yield (
            "spectrum.q_resolution_over_pi acts along a chain or ladder in x, and lattice.kind = "
            f"'{job.lattice.kind}' is neither. Remove it."
        )
    if job.spectrum.kind == "custom" and job.spectrum.q_over_pi is None:
        yield "spectrum.q_resolution_over_pi needs spectrum.q_over_pi. Add that, or remove it."


def _hoppings(job: Job) -> Iterator[str]:
    kind, model = job.lattice.kind, job.model
    for key in ("t_rung", "J_rung"):
        if (value := getattr(model, key)) is not None and kind != "ladder":
            yield f"model.{key} = {value} needs lattice.kind = 'ladder'. Remove it."
    given = getattr(model, "model_fields_set", ())
    for key in ("t", "t_prime", "V", "J", "J_prime") if kind == "cell" else ():
        if key in given and getattr(model, key) is not None:
            yield (
                f"model.{key} has no bonds to act on: lattice.kind = 'cell' has none of its own. "
                "Write it in [[model.terms]]."
            )
    if kind == "cell" and not (model.terms or model.extra or model.U):
        yield "model.terms is missing. Add it: lattice.kind = 'cell' has no bonds of its own."
    if kind == "custom" and model.t != 1:
        yield (
            f"model.t = {model.t} has no effect on a custom lattice. Put the hoppings in "
            "lattice.bonds."
        )
    for key in ("t_prime", "J_prime"):
        if (value := getattr(model, key)) and kind in ("custom", "cuo-chain"):
            yield (
                f"model.{key} = {value} has no bonds to act on for lattice.kind = '{kind}'. "
                "Remove it."
            )


def _spin_model(job: Job) -> Iterator[str]:
    model, spectrum = job.model, job.spectrum
    if model.kind != "spin":
        return
    couplings = model.J, model.J_prime, model.J_rung, model.terms, model.extra, job.lattice.bonds
    if job.lattice.kind != "cell" and all(coupling is None for coupling in couplings):
        yield "model.J is missing. Add it, or give [[model.terms]]."
    if job.lattice.kind.startswith("cuo"):
        yield f"model.kind = 'spin' has no oxygens, as lattice.kind = '{job.lattice.kind}' does."
    if spectrum.kind not in ("structure-factor", "custom"):
        yield (
            f"spectrum.kind = '{spectrum.kind}' moves electrons, and a spin model has none. Use "
            "'structure-factor', or 'custom' paths of spin operators."
        )
    elif "charge" in map(spelling, spectrum.channels or []):
        yield "spectrum.channels has 'charge', but a spin model has none. Use 'xx', 'yy' or 'zz'."


def _filling(job: Job, cluster: Cluster) -> Iterator[str]:
    faults = list(_infinite.filling_faults(job, cluster)) if cluster.home else []
    if not faults and (job.model.kind == "spin" or not cluster.home):
        _resolve.filling(job.model, cluster)
    return iter(faults)


def _centre(job: Job, cluster: Cluster) -> None:
    cell = cluster.tiling.cell
    oblique = not (cell.centred or cluster.home) and len(cluster.periods) < len(cell.axes)
    if job.solver.core_sum == "centre" and oblique and cluster.open_axis() is None:
        warnings.warn(
            "solver.core_sum = 'centre' has no effect here, and the exact sum is taken. It needs "
            "a long direction at right angles to the period: close the lattice along x or y.",
            stacklevel=1,
        )


def _one_edge(job: Job, cluster: Cluster) -> Iterator[str]:
    elements = {cluster.species[site] for site in cluster.core_sites if cluster.species}
    if job.spectrum.geometry and len(elements) > 1:
        yield (
            "lattice.core_sites has both Cu and O, but spectrum.geometry describes the light of "
            "one edge. Use lattice.core_sites = 'Cu' or 'O'."
        )


def _size(spectrum: Spectrum, channels: list[str], momenta: Any) -> Iterator[str]:
    values = (
        len(channels)
        * len(momenta)
        * len(momenta[0])
        * len(energies(spectrum.omega_in))
        * len(energies(spectrum.omega))
    )
    if values > MAX_VALUES:
        yield (
            f"The map would have {values:,} values, over the limit of {MAX_VALUES:,}. Use fewer "
            "points in spectrum.omega_in or spectrum.omega."
        )


def _check_multiplet(job: Any, attempt: Callable[[Callable[[], Any]], Any]) -> None:
    for check in (*_ion_checks.OF_JOB, _ion_light.turning_checks):
        attempt(partial(check, job))
    attempt(lambda: _ion_light.key_checks(job.spectrum))
    attempt(lambda: _ion_light.beam_checks(job.spectrum))
    channels = attempt(lambda: _ion_light.channels_of(job.spectrum))
    if not (ions := attempt(lambda: Composition.of(job))):
        return
    for of_ions in _ion_checks.OF_IONS:
        attempt(partial(of_ions, ions))
    attempt(lambda: _operator_checks.of_hamiltonian(job, ions.cluster))
    attempt(lambda: _operator_checks.of_ions(ions))
    momenta = attempt(lambda: _ion_light.momenta_of(job.spectrum, ions.cluster))
    if channels and momenta is not None:
        attempt(lambda: _size(job.spectrum, channels, momenta))


def check_job(job: Any) -> list[str]:
    """Return every fault. `job` may be partial: a check that needs a faulty key is skipped."""
    problems: list[str] = []

    def attempt(check: Callable[[], Any]) -> Any:
        try:
            result = check()
            if isinstance(result, Iterator):
                problems.extend(result)
            return result
        except InputError as error:
            problems.extend(error.args)
        except AttributeError as error:
            if not isinstance(error.obj, Partial):
                raise
        return None

    def on_sites(key: str) -> None:
        if cluster and not (infinite and isinstance(getattr(job.model, key), list)):
            _resolve.per_site(job.model, key, cluster)

    def lattice() -> Cluster:
        if not infinite:
            return _lattices.cluster_of(job.lattice)
        span = attempt(lambda: _infinite.span(job))
        return _infinite.ring(job.lattice, span or _infinite.BUILT_IN_SPAN)

    attempt(lambda: _kinds.faults(job))
    for key in ("omega_in", "omega", *(f"geometry.{angle}" for angle in _resolve.ANGLES)):
        attempt(partial(lambda key: _grid(job.spectrum, key), key))
    attempt(lambda: _geometry(job.spectrum))
    attempt(lambda: _widths.faults(job.spectrum))
    if attempt(lambda: job.model.kind) == "multiplet":
        _check_multiplet(job, attempt)
        return list(dict.fromkeys(problems))  # several checks may meet one fault
    if attempt(lambda: job.model.kind):  # else it may have been meant for a multiplet model
        attempt(lambda: _lattice(job))
        attempt(lambda: _spectrum_keys(job.spectrum))
        attempt(lambda: _light(job.spectrum))
    infinite, cluster = attempt(lambda: _infinite.length_key(job.lattice)), None
    if attempt(lambda: getattr(job.lattice, "model_fields_set", True)):
        cluster = attempt(lattice)
    attempt(lambda: _resolution(job))
    attempt(lambda: _hoppings(job))
    attempt(lambda: _spin_model(job))
    attempt(lambda: temperature(job))
    channels = attempt(lambda: job.spectrum.kind in KINDS and _resolve.channels_of(job.spectrum))
    if infinite:
        attempt(lambda: _infinite.faults(job))
    for key in ("U", "onsite"):
        attempt(partial(on_sites, key))
    if cluster and attempt(lambda: job.model.kind != "spin" or job.model.spin is not None):
        attempt(lambda: _filling(job, cluster))
    if cluster:
        attempt(lambda: _resolve.twists(job.model, cluster))
        attempt(lambda: _operator_checks.of_hamiltonian(job, cluster))
        attempt(lambda: _operator_checks.of_paths(job, cluster))
        attempt(lambda: _one_edge(job, cluster))
        attempt(lambda: _centre(job, cluster))
        attempt(lambda: _resolve.check_momenta("k_over_pi", job.spectrum.k_over_pi or [], cluster))
        momenta = attempt(lambda: _resolve.momenta_of(job.spectrum, cluster))
        if channels and momenta is not None:
            attempt(lambda: _size(job.spectrum, channels, momenta))
    return list(dict.fromkeys(problems))
