"""Check the keys of a job against each other, before any work starts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.job import _infinite, _model, _resolve
from mpsrixs.job._keys import Partial, shown
from mpsrixs.job._tables import Grid, Job, Spectrum, energies
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, by_charge, has_phonons, same, support
from mpsrixs.spectra._kinds import KINDS, RESONANT

MAX_VALUES = 200_000_000  # in one map


def _spectrum_keys(spectrum: Spectrum) -> Iterator[str]:
    kind, paths = KINDS[spectrum.kind], getattr(spectrum, "paths", None)
    one_step = spectrum.kind == "custom" and paths and all(path.emit is None for path in paths)
    for key, field in Spectrum.model_fields.items():
        if not hasattr(spectrum, key) or field.is_required() or key == "elastic":
            continue
        value = getattr(spectrum, key)
        if key in kind.required and value is None and not (one_step and key in RESONANT):
            yield f"spectrum.{key} is missing. Add it: kind = '{spectrum.kind}' needs it."
        elif key not in (*kind.required, *kind.optional) and value != field.default:
            yield (
                f"spectrum.{key} = {shown(value)} has no meaning for kind = '{spectrum.kind}'. "
                "Remove it."
            )


def _grid(spectrum: Spectrum, key: str) -> Iterator[str]:
    grid = getattr(spectrum, key)
    if isinstance(grid, Grid) and grid.points == 1 and grid.start != grid.stop:
        yield (
            f"spectrum.{key} has points = 1, which cannot include both ends. Use more points, or "
            "a list."
        )


def _geometry(spectrum: Spectrum) -> Iterator[str]:
    if (geometry := spectrum.geometry) and geometry.two_theta < geometry.incidence:
        yield (
            f"spectrum.geometry.two_theta = {geometry.two_theta} is below incidence = "
            f"{geometry.incidence}, so the light would leave into the sample. Both are in "
            "degrees; incidence is from the surface."
        )


def _resolution(job: Job) -> Iterator[str]:
    if job.spectrum.q_resolution_over_pi is None:
        return
    if job.lattice.kind not in ("chain", "ladder", "cuo-chain", "custom"):
        yield (
            "spectrum.q_resolution_over_pi acts along a chain or ladder, and lattice.kind = "
            f"'{job.lattice.kind}' is neither. Remove it."
        )
    if job.spectrum.kind == "custom" and job.spectrum.q_over_pi is None:
        yield "spectrum.q_resolution_over_pi needs spectrum.q_over_pi. Add that, or remove it."


def _hoppings(job: Job) -> Iterator[str]:
    kind, model = job.lattice.kind, job.model
    for key in ("t_rung", "J_rung"):
        if (value := getattr(model, key)) is not None and kind != "ladder":
            yield f"model.{key} = {value} needs lattice.kind = 'ladder'. Remove it."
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


def _temperature(job: Job) -> Iterator[str]:
    if _model.temperature(job) and (
        job.solver.backend == "mps" or _infinite.length_key(job.lattice)
    ):
        yield (
            "A temperature needs solver.backend = 'ed' and a finite lattice: the mps backend "
            "treats only the ground state. Remove the temperature, or use a lattice that fits ED."
        )


def _centre(job: Job) -> Iterator[str]:
    unlike = job.lattice.kind.startswith("cuo") and not _infinite.length_key(job.lattice)
    if unlike and job.spectrum.kind == "photoemission" and job.solver.core_sum == "centre":
        yield (
            "solver.core_sum = 'centre' lets one site stand for all, but photoemission sees both "
            "Cu and O. Use 'exact'."
        )


def _operator(
    job: Job, key: str, operator: Operator | None, cluster: Cluster, in_hamiltonian: bool
) -> Iterator[str]:
    if operator is None:
        return
    if outside := [site for site in support(operator) if site >= cluster.sites]:
        yield (
            f"{key} acts on site {outside[0]}, which is out of range. Use sites from 0 to "
            f"{cluster.sites - 1}."
        )
    if has_phonons(operator) and job.model.phonons is None:
        yield f"{key} has b or bdag, which need model.phonons. Add that table, with a frequency."
    if not in_hamiltonian:
        return
    if not same(operator, operator.dagger()):
        yield f"{key} = {shown(operator)} is not Hermitian. Add its Hermitian conjugate."
    elif any(up + down for up, down in by_charge(operator)):
        yield (
            f"{key} = {shown(operator)} changes the number of electrons, which H must conserve. "
            "Remove those terms."
        )
    elif any(up for up, _ in by_charge(operator)) and isinstance(job.model.electrons, tuple):
        yield (
            f"{key} does not conserve Sz, so model.electrons cannot be [up, down]. Give their "
            "total."
        )


def _paths(job: Job, cluster: Cluster) -> Iterator[str]:
    for k, path in enumerate(job.spectrum.paths or []):
        for name in ("absorb", "emit", "potential"):
            yield from _operator(
                job,
                f"spectrum.paths[{k}].{name}",
                getattr(path, name),
                cluster,
                name == "potential",
            )
        if path.emit is None and path.potential:
            yield (
                f"spectrum.paths[{k}].emit is missing, which leaves one step and no use for its "
                "potential. Add the one, or remove the other."
            )
        if path.position is not None and len(path.position) != cluster.dimension:
            yield (
                f"spectrum.paths[{k}].position = {path.position} needs {cluster.dimension} "
                "number(s)."
            )
        if path.position is None and job.spectrum.q_over_pi is not None:
            yield (
                f"spectrum.paths[{k}].position is missing. Add it: spectrum.q_over_pi needs it "
                "for the phase."
            )


def _size(spectrum: Spectrum, channels: list[str], momenta: Any) -> Iterator[str]:
    values = (
        len(channels)
        * len(momenta)
        * len(energies(spectrum.omega_in))
        * len(energies(spectrum.omega))
    )
    if values > MAX_VALUES:
        yield (
            f"The map would have {values:,} values, over the limit of {MAX_VALUES:,}. Use fewer "
            "points in spectrum.omega_in or spectrum.omega."
        )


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
        if not (infinite and isinstance(getattr(job.model, key), list)):
            _resolve.per_site(job.model, key, cluster)

    infinite = attempt(lambda: _infinite.length_key(job.lattice))
    cluster = attempt(lambda: _resolve.cluster_of(_infinite.typical(job.lattice)))
    attempt(lambda: _resolution(job))
    attempt(lambda: _model.faults(job))
    attempt(lambda: _hoppings(job))
    attempt(lambda: _temperature(job))
    attempt(lambda: _centre(job))
    attempt(lambda: _spectrum_keys(job.spectrum))
    attempt(lambda: _grid(job.spectrum, "omega_in"))
    attempt(lambda: _grid(job.spectrum, "omega"))
    attempt(lambda: _geometry(job.spectrum))
    channels = attempt(lambda: _resolve.channels_of(job.spectrum))
    if infinite:
        attempt(lambda: _infinite.faults(job))
    for key in ("U", "onsite") if cluster else ():
        attempt(partial(on_sites, key))
    if cluster and not infinite:
        attempt(lambda: _resolve.filling(job.model, cluster))
        attempt(lambda: _resolve.twists(job.model, cluster))
        attempt(lambda: _operator(job, "model.extra", job.model.extra, cluster, True))
        attempt(lambda: _paths(job, cluster))
        attempt(lambda: _resolve.check_momenta("k_over_pi", job.spectrum.k_over_pi or [], cluster))
    if cluster:
        momenta = attempt(lambda: _resolve.momenta_of(job.spectrum, cluster))
        if channels and momenta is not None:
            attempt(lambda: _size(job.spectrum, channels, momenta))
    return problems
