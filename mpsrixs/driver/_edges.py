"""Choose what a multiplet job leaves to its absorption: the edge, omega_in, and where L2 begins."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import Plan, plan_on
from mpsrixs.job._problem import edges_wanted
from mpsrixs.job._tables import Grid, Job
from mpsrixs.job.ions._light import is_upper
from mpsrixs.job.models._multiplet import Multiplet
from mpsrixs.krylov._space import RealArray
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._backend import IonBackend
from mpsrixs.spectra.kinds._edges import BLUR, Edges, grids_over
from mpsrixs.spectra.kinds._multipole import MultipolePaths

Window = tuple[float, float]


def with_spectrum(job: Job, **keys: Any) -> Job:
    return job.model_copy(update={"spectrum": job.spectrum.model_copy(update=keys)})


def incident_axis(windows: Sequence[Window], jobs: Sequence[Job]) -> Grid | list[float]:
    gamma = min(job.spectrum.gamma or np.inf for job in jobs)
    grids = grids_over(list(windows), gamma)
    if len(grids) == 1:
        return Grid.model_construct(
            None, **dict(zip(("start", "stop", "points"), grids[0], strict=True))
        )
    return [float(f"{x:.12g}") for grid in grids for x in np.linspace(*grid)]


def _edges(plan: Plan, model: Multiplet, runner: Runner, runs_next: bool) -> Edges:
    hole, found = next(ion.hole for ion in model.ions().ions if ion.hole), []
    for backend, light, weight in plan.terms():
        assert isinstance(backend, IonBackend) and isinstance(light, MultipolePaths)
        spectra = [(light.isotropic(), model.job.spectrum.gamma or 0.0)]
        for j in (hole.shell.ell + 0.5, hole.shell.ell - 0.5) if hole.splitting else ():
            spectra.append((light.isotropic(j), BLUR * hole.splitting))
        lines = backend.absorption_lines(runner, spectra, runs_next)
        found.append([each * [[1], [weight]] for each in lines])
    whole, *by_j = map(np.hstack, zip(*found, strict=True))
    if not whole[1].max() > 1e-12:
        raise InputError(
            "These ions absorb nothing, so no edge can be placed. Is their shell full?"
        )
    # At a shallow core, as for N4,5, the exchange mixes the two j into one broad edge.
    merged = max(hole.G.values()) > hole.splitting and not model.composition.at_l_edge
    return Edges(whole, by_j, hole.splitting, merged)


def placed(plan: Plan, runner: Runner, runs_next: bool) -> tuple[Job, list[Window]]:
    """Return the job with its edge and L2_from as numbers, and the windows that omega_in lacks."""
    problem, model = plan.problem, plan.problem.model
    job, wanted, spectrum = problem.job, edges_wanted(problem.job), problem.job.spectrum
    divided = spectrum.gamma_L2 and spectrum.L2_from is None
    if not (wanted or divided or spectrum.L3_peak is not None):
        return job, []
    assert spectrum.gamma and isinstance(model, Multiplet)
    edges = _edges(plan, model, runner, runs_next)
    edge = spectrum.edge
    if spectrum.L3_peak is not None:
        edge = round(spectrum.L3_peak - edges.peak(spectrum.gamma), 9)
    start = round(edge + edges.divide, 6) if divided else spectrum.L2_from
    widths = {False: spectrum.gamma, True: spectrum.gamma_L2 or spectrum.gamma}  # by `upper`
    if wanted != "both":
        upper = bool(wanted and is_upper(wanted)) and np.isfinite(edges.divide)
        widths = {upper: widths[upper]} if wanted else {}
    windows = [edges.window(*each) for each in widths.items()]
    job = with_spectrum(job, edge=edge, L3_peak=None, L2_from=start)
    return job, [(edge + low, edge + high) for low, high in windows]


def with_edges_placed(plan: Plan, runner: Runner) -> Plan:
    """Return the plan with its energies as numbers. A new omega_in changes its cost."""
    job, windows = placed(plan, runner, runs_next=True)
    if not windows:
        return replace(plan, problem=plan.problem.with_axes(job))
    problem = plan.problem.with_axes(with_spectrum(job, omega_in=incident_axis(windows, [job])))
    return plan_on(problem, plan.backend.name, runner.environment.memory)


def warn_if_off_the_edges(job: Job, xas: RealArray) -> None:
    """A whole edge has an area near 1, so its lines are about 1 / (pi Gamma) high."""
    dark = xas.max() * (job.spectrum.gamma or 0) < 1e-6
    if job.model.kind == "multiplet" and dark and not job.spectrum.edge:
        warnings.warn(
            "There is next to no absorption at spectrum.omega_in. If those are photon energies, "
            "place the edge with spectrum.peak, which is also called L3_peak.",
            stacklevel=1,
        )
