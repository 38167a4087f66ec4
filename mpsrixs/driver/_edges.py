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
from mpsrixs.job.models._multiplet import Multiplet
from mpsrixs.krylov._space import RealArray
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._backend import IonBackend
from mpsrixs.spectra.kinds._edges import BLUR, Edges, grids_over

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


def placed(plan: Plan, runner: Runner, runs_next: bool) -> tuple[Job, list[Window]]:
    """Return the job with its edge and L2_from as numbers, and the windows that omega_in lacks."""
    problem, model = plan.problem, plan.problem.model
    job, wanted, spectrum = problem.job, edges_wanted(problem.job), problem.job.spectrum
    divided = spectrum.gamma_L2 and spectrum.L2_from is None
    if not (wanted or divided or spectrum.L3_peak is not None):
        return job, []
    backend = plan.terms()[0].backend
    assert spectrum.gamma and isinstance(model, Multiplet) and isinstance(backend, IonBackend)
    zeta, light = model.ions.hole.zeta_core if model.ions.core == "p" else 0.0, model.light
    spectra = [(light.isotropic(), spectrum.gamma)]
    spectra += [(light.isotropic(j), BLUR * zeta) for j in (1.5, 0.5) if zeta]
    lines, *by_j = backend.absorption_lines(runner, spectra, runs_next)
    if not lines[1].max() > 1e-12:
        raise InputError(
            "These ions absorb nothing, so no edge can be placed. Is their shell full?"
        )
    edges = Edges(lines, by_j, zeta)
    edge = spectrum.edge
    if spectrum.L3_peak is not None:
        edge = round(spectrum.L3_peak - edges.peak(spectrum.gamma), 9)
    start = round(edge + edges.divide, 6) if divided else spectrum.L2_from
    widths = {"L3": spectrum.gamma, "L2": spectrum.gamma_L2 or spectrum.gamma}
    windows = [edges.window(*each) for each in widths.items() if wanted in (each[0], "both")]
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
            "place the edge with spectrum.L3_peak.",
            stacklevel=1,
        )
