"""The low levels of ions or of a lattice model, with their quantum numbers."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._version import __version__
from mpsrixs.driver._plan import plan_on
from mpsrixs.driver._scan_axes import scan_axes, scan_coordinates
from mpsrixs.driver._session import Session, memory_limit, open_session
from mpsrixs.job._infinite import length_key
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, job_data, job_text, model_alone
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import Array
from mpsrixs.results._dataset import FORMAT_VERSION, ResultContents, Variable
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._backend import Diagonalizing, SolverOptions, load_backend

if TYPE_CHECKING:
    import xarray


def _levels_of(session: Session, job: Job, states: int | None) -> dict[str, Array]:
    """Return means over each level's states, as [level, ...]."""
    if job.model.phonons and job.model.phonons.max_quanta is None:
        raise InputError("Levels are listed at one cutoff. Give model.phonons.max_quanta.")
    problem, memory = Problem(job), session.memory(job)
    if job.model.kind != "multiplet":  # ions need no core hole here, and check their own size
        plan_on(problem, "ed", memory).check()
    system = replace(problem.system(), temperature=0.0)
    backend = load_backend("ed").of(system, problem.grids(), SolverOptions(1e-5))
    assert isinstance(backend, Diagonalizing)
    vectors, totals, occupations = problem.model.observables()
    energies, squares, means, tie = backend.low_states(
        session.runner(job, memory, None),
        states,
        [*vectors.values()],
        [*totals.values(), *occupations.values()],
    )
    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > tie)
    degeneracy = np.diff(starts, append=len(energies))

    def mean(values: Array) -> Array:
        return np.asarray((np.add.reduceat(values, starts, axis=-1) / degeneracy).T)

    orbitals = list(dict.fromkeys(name for _, name in occupations))
    counts = np.full((len(starts), problem.cluster.sites, len(orbitals)), np.nan)
    for (site, name), values in zip(occupations, means[len(totals) :], strict=True):
        counts[:, site, orbitals.index(name)] = mean(values)
    return {
        "energy": mean(energies) - mean(energies)[0],
        "degeneracy": degeneracy,
        **{f"{name}2": mean(values) for name, values in zip(vectors, squares, strict=True)},
        **{name: mean(values) for name, values in zip(totals, means, strict=False)},
        "occupation": counts,
        "ground_energy": energies[0],
        "orbital": np.array(orbitals, dtype=object),
    }


def _racah_B(job: Job) -> float | None:
    """Only d shells with one set of integrals have it."""
    F2, F4 = job.model.F2, job.model.F4
    if job.model.shell in ("d", "t2g") and isinstance(F2, float) and isinstance(F4, float):
        return (9 * F2 - 5 * F4) / 441
    return None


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
        model_alone(data, "A list of levels", dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]
    if key := next(filter(None, (length_key(each.lattice) for each in jobs)), None):
        raise InputError(
            f"A list of levels needs a finite lattice. Give lattice.{key} as a number."
        )
    with open_session(memory_limit(jobs[0]), False, None, None, progress) as session:
        points = [_levels_of(session, each, states) for each in jobs]
    orbitals, sites = points[0]["orbital"], points[0]["occupation"].shape[1]
    if len(orbitals) and any(p["occupation"].shape[1:] != (sites, len(orbitals)) for p in points):
        raise InputError(
            "The points of this scan differ in their sites or orbitals. List them apart."
        )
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

    names = [name for name in ("energy", "degeneracy", "S2", "L2", "J2", "Sz") if name in points[0]]
    variables: dict[str, Variable] = {name: gathered(name) for name in names}
    coordinates["level"] = ("level",), np.arange(most), {}
    if len(orbitals):
        variables["occupation"] = gathered("occupation", "site", "orbital")
        coordinates["site"] = ("site",), np.arange(sites), {}
        coordinates["orbital"] = ("orbital",), orbitals, {}
    of_points = {"ground_energy": [point["ground_energy"] for point in points]}
    if None not in (racah := list(map(_racah_B, jobs))):
        of_points["racah_B"] = list(map(np.array, racah))
    for name, values in of_points.items():
        variables[name] = dims, np.array(values).reshape(shape), {}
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
    """List the low levels of ions or of a small lattice, by ED. The job needs no [spectrum].

    Returns `energy` above the lowest, `degeneracy`, <S^2>, <L^2> and <J^2> as `S2`, `L2` and `J2`,
    and `occupation(site, orbital)`, each over `level`. They hold at least so many `states`: by
    default all of one ion, 60 of several, and 20 of a lattice. That has the mean `Sz` in place of
    `L2` and `J2`. `over` scans keys as in `scan`; a point with fewer levels than another ends in
    NaN, of degeneracy 0.
    """
    return levels_contents(job, over, states).dataset()
