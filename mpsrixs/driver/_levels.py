"""The low levels of a multiplet model, with their quantum numbers."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._version import __version__
from mpsrixs.driver._scan_axes import scan_axes, scan_coordinates
from mpsrixs.driver._session import Session, memory_limit, open_session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, job_data, job_text, read_job, with_changes
from mpsrixs.job._tables import Job
from mpsrixs.job.models._multiplet import Multiplet
from mpsrixs.krylov._space import Array
from mpsrixs.results._dataset import FORMAT_VERSION, ResultContents, Variable
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._backend import IonBackend, SolverOptions, load_backend

if TYPE_CHECKING:
    import xarray

# The levels depend on neither the spectrum nor the core hole, so a job may leave both out.
_UNUSED: dict[str, Any] = {"spectrum": {"kind": "xas", "channels": ["isotropic"], "gamma": 1.0}}


def _read(data: dict[str, Any], changes: dict[str, Any]) -> Job:
    data = {key: table for key, table in data.items() if str(key).lower() != "spectrum"} | _UNUSED
    data = with_changes(
        data, {"model.core_hole": dict.fromkeys(["F2", "F4", "zeta", "U_dp"], 0.0)} | changes
    )
    kinds = [value for key, value in data["model"].items() if str(key).lower() == "kind"]
    if [str(kind).strip().lower() for kind in kinds] != ["multiplet"]:
        raise InputError("Levels are listed for model.kind = 'multiplet' only.")
    return read_job(data)


def _levels_of(session: Session, job: Job, states: int | None) -> dict[str, Array]:
    """Return means over each level's states, as [level, ...]."""
    problem = Problem(job)
    backend = load_backend("ed").of(problem.system(), problem.grids(), SolverOptions(1e-5))
    assert isinstance(problem.model, Multiplet) and isinstance(backend, IonBackend)
    ions, momenta = problem.model.ions, problem.model.ions.momenta()
    counts = [operator for ion in range(ions.count) for operator in ions.occupations(ion)]
    runner = session.runner(job, session.memory(job), None)
    energies, squares, means, tie = backend.low_states(runner, states, [*momenta.values()], counts)
    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > tie)
    degeneracy = np.diff(starts, append=len(energies))

    def mean(values: Array) -> Array:
        return np.asarray((np.add.reduceat(values, starts, axis=-1) / degeneracy).T)

    return {
        "energy": mean(energies) - mean(energies)[0],
        "degeneracy": degeneracy,
        **{f"{name}2": mean(values) for name, values in zip(momenta, squares, strict=True)},
        "occupation": mean(means).reshape(len(starts), ions.count, -1),
        "ground_energy": energies[0],
        "orbital": np.array(ions.orbital_names, dtype=object),
    }


def levels_contents(
    job: JobLike,
    over: Mapping[str, Any] | None = None,
    states: int | None = None,
    progress: Progress | None = None,
) -> ResultContents:
    if states is not None and not (isinstance(states, numbers.Integral) and 1 <= states <= 10**5):
        raise InputError(f"states = {states} must be a whole number from 1 to 100,000.")
    data, axes = job_data(job), scan_axes(over) if over else {}
    if idle := [
        key for key in axes if key.startswith(("spectrum.", "solver.", "model.core", "model.temp"))
    ]:
        raise InputError(f"{idle[0]} does not change the levels. Scan another key.")
    jobs = [
        _read(data, dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]
    with open_session(memory_limit(jobs[0]), False, None, None, progress) as session:
        points = [_levels_of(session, each, states) for each in jobs]
    orbitals, sites = points[0]["orbital"], points[0]["occupation"].shape[1]
    if any(p["occupation"].shape[1:] != (sites, len(orbitals)) for p in points):
        raise InputError("The points of this scan differ in their orbitals. List them apart.")
    coordinates, shape = (
        scan_coordinates(axes, {*points[0], "level", "site", "racah_B"}),
        tuple(map(len, axes.values())),
    )
    dims, most = tuple(coordinates), max(len(p["energy"]) for p in points)

    def gathered(name: str, *inner: str) -> Variable:
        own = points[0][name].shape[1:]
        values = np.full((len(points), most, *own), 0 if name == "degeneracy" else np.nan)
        for row, point in zip(values, points, strict=True):
            row[: len(point[name])] = point[name]
        return (*dims, "level", *inner), values.reshape(*shape, most, *own), {}

    variables = {name: gathered(name) for name in ("energy", "degeneracy", "S2", "L2", "J2")}
    variables["occupation"] = gathered("occupation", "site", "orbital")
    for name, values in {
        "ground_energy": [point["ground_energy"] for point in points],
        "racah_B": [(9 * (j.model.F2 or 0) - 5 * (j.model.F4 or 0)) / 441 for j in jobs],
    }.items():
        variables[name] = dims, np.array(values).reshape(shape), {}
    for name, labels in {
        "level": np.arange(most),
        "site": np.arange(sites),
        "orbital": orbitals,
    }.items():
        coordinates[name] = (name,), labels, {}
    attrs = {
        "kind": "levels",
        **{name: text for name in ("title", "unit") if (text := getattr(jobs[0], name))},
        "job": job_text(jobs[0], without_spectrum=True),
        "converged": 1,
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    return ResultContents(variables, coordinates, attrs)


def levels(
    job: JobLike, over: Mapping[str, Iterable[Any]] | None = None, *, states: int | None = None
) -> xarray.Dataset:
    """List the low levels of a multiplet job, which needs no [spectrum].

    Returns `energy` above the lowest, `degeneracy`, <S^2>, <L^2> and <J^2> as `S2`, `L2` and `J2`,
    and `occupation(site, orbital)`, each over `level`. They hold at least so many `states`: by
    default all of one ion, and else 60. `over` scans keys as in `scan`; a point with fewer levels
    than another ends in NaN, of degeneracy 0.
    """
    return levels_contents(job, over, states).dataset()
