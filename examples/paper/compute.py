"""Compute the results of arXiv:2506.09551. `reproduce.py` calls these and draws them."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import mpsrixs
from ed_backend.engines._space import ThreadedSpace
from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from ed_backend.engines.hubbard._transfer import transfer
from ed_backend.ensembles._ground_states import find_ground
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._run import run_job
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import job_data, read_job, with_changes
from mpsrixs.job._tables import energies
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.model._elementary import n
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._symmetry import identity
from mpsrixs.runtime._task import Context, RunResources

HERE = Path(__file__).parent
CUTS = {"a": 1.35, "b": 2.4, "c": 5.47}
RESONANCES = (-3.6, 2.4)
METHODS = ("bicgstab", "msbicg-paper", "msbicg")
RESIDUAL = 1e-6  # the paper's threshold


def job(panel: str, cluster: str, **changes: object) -> dict:
    """Return a panel's job, on 16B or moved to a smaller cluster with 3 + 3 electrons."""
    if cluster != "16B":
        changes |= {"lattice.name": cluster, "model.electrons": [3, 3]}
    return with_changes(job_data(HERE / f"fig3{panel}.toml"), changes)


def incident(points: int) -> dict:
    return {"spectrum.omega_in.points": points}


def measured(data: dict, output: Path | None = None) -> dict:
    """Run a job in a new process, and return its time, stages and peak memory."""
    started = time.perf_counter()
    command = [sys.executable, __file__, json.dumps(data), str(output or "")]
    report = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return report | {"seconds": time.perf_counter() - started}


def _peak_gib() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    # On Linux ru_maxrss starts from the parent's peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def _child(data: dict, output: str) -> None:
    typed, stages, last = read_job(data), {}, ["ground state", time.perf_counter()]

    def clock(stage: str, *_: float) -> None:
        now = time.perf_counter()
        stages[last[0]] = stages.get(last[0], 0) + now - last[1]
        last[:] = stage.split(":")[0], now

    result = run_job(typed, progress=clock)
    clock("")
    peak = _peak_gib()
    if output:
        mpsrixs.save(result.dataset(), output)
    names = ("matvecs_intermediate", "matvecs_final", "converged", "error_estimate")
    planned = choose_plan(Problem(typed), 16 * 2**30).estimate.memory / 2**30
    print(
        json.dumps(
            {"stages": stages, "gib": peak, "planned_gib": planned}
            | {name: result.attrs[name] for name in names}
        )
    )


def maps(folder: Path, cluster: str, points: int) -> dict:
    runs = {
        panel: measured(job(panel, cluster, **incident(points)), folder / f"fig3{panel}.nc")
        for panel in CUTS
    }
    return {
        "cluster": cluster,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "runs": runs,
    }


def resonances(folder: Path, cluster: str) -> dict:
    """Compare the XAS of panel c with BiCGStab's, at the grid points nearest its resonances."""
    ours = mpsrixs.load(folder / "fig3c.nc")["xas"][0]
    at = ours.sel(omega_in=list(RESONANCES), method="nearest")
    # Only the XAS is wanted, and a huge eta ends the final step at once.
    changes = {
        "spectrum.omega_in": at["omega_in"].values,
        "spectrum.eta": 100.0,
        "solver.method": "bicgstab",
        "solver.tolerance": RESIDUAL,
    }
    baseline = mpsrixs.run(job("c", cluster, **changes))["xas"][0].values
    errors = np.abs(at.values - baseline) / float(ours.max())
    return {
        "cluster": cluster,
        "omega_in": at["omega_in"].values.tolist(),
        "msbicg": at.values.tolist(),
        "bicgstab": baseline.tolist(),
        "error": errors.tolist(),
    }


def cuts(cluster: str, points: int) -> dict:
    found: dict = {"cluster": cluster}
    for panel, omega in CUTS.items():
        found[panel] = {}
        for method in ("bicgstab", "msbicg"):
            changes = {
                "spectrum.omega": [omega],
                "solver.method": method,
                "solver.accuracy": 10 * RESIDUAL,
            }
            result = mpsrixs.run(job(panel, cluster, **incident(points), **changes))
            found[panel][method] = result["intensity"].values.ravel().tolist()
        found["omega_in"] = result["omega_in"].values.tolist()
    return found


def costs(cluster: str, counts: list[int]) -> dict:
    found: dict = {"cluster": cluster, "counts": counts}
    for panel in CUTS:
        found[panel] = {
            method: [
                measured(
                    job(
                        panel,
                        cluster,
                        **incident(count),
                        **{"solver.method": method, "solver.tolerance": RESIDUAL},
                    )
                )
                for count in counts
            ]
            for method in METHODS
        }
    return found


def reseeding(cluster: str, points: int) -> dict:
    """Follow panel c's cut with a fixed seed and with reseeding, in both precisions."""
    problem = Problem(read_job(job("c", cluster, **incident(points))))
    system, sites = problem.system(), problem.cluster.sites
    ground = find_ground(Context(RunResources("", 1, 2**32)), system)
    space, seed_at = (
        ThreadedSpace(1),
        lambda energy: int(np.argmin(np.abs(energies(problem.job.spectrum.omega_in) - energy))),
    )
    variants = {
        "fixed seed at 0": {"seed": seed_at(0), "switch": False, "reseed": False},
        "fixed seed at -4": {"seed": seed_at(-4), "switch": False, "reseed": False},
        "reseeding from -4": {"seed": seed_at(-4), "switch": False, "reseed": True},
    }
    found: dict = {"cluster": cluster, "omega_in": energies(problem.job.spectrum.omega_in).tolist()}
    for dtype, rtol in (("complex128", RESIDUAL), ("complex64", 5e-6)):
        for name, options in variants.items():
            cut, residuals, matvecs, seeds = 0, 0, 0, []
            for state in ground.states:
                whole = HubbardSector(state.electrons, {identity(sites): 1}, dtype)
                h = Hamiltonian(
                    system.hamiltonian - problem.job.spectrum.core_potential * n(0),
                    whole,
                    ground.summary.energy,
                )
                b = transfer(IDENTITY, state.sector(), whole)(state.vector)
                solution = msbicg(
                    space,
                    h,
                    b,
                    list(problem.grids().shifts),
                    rtol=rtol,
                    max_matvecs=5000,
                    **options,
                )
                cut += _cut(problem, ground.summary.energy, state, whole, solution.x) / len(
                    ground.states
                )
                residuals, matvecs = (
                    np.maximum(residuals, solution.residuals),
                    matvecs + solution.matvecs,
                )
                seeds += [seed.real for seed in solution.seeds]
            found[f"{name}, {dtype}"] = {
                "cut": cut.tolist(),
                "residuals": residuals.tolist(),
                "matvecs": matvecs,
                "seeds": seeds,
                "rtol": rtol,
            }
    return found


def _cut(
    problem: Problem, energy: float, state, whole: HubbardSector, solutions: list
) -> np.ndarray:
    """Project on the final momentum, and take the spectrum at the cut."""
    positions, q = problem.cluster.positions, np.pi * problem.momenta[0]
    character = {
        g: np.round(value * np.exp(-1j * q @ (positions[g.sites[0]] - positions[0])), 12)
        for g, value in state.character.items()
    }
    project = transfer(IDENTITY, whole, HubbardSector(state.electrons, character))
    h, space, values = (
        Hamiltonian(problem.system().hamiltonian, project.target, energy),
        ThreadedSpace(1),
        [],
    )
    for x in solutions:
        f = project(x)
        if not f.any():
            values.append(0.0)
            continue
        # <F|G|F> converges as the square of the residual.
        family = hermitian_msbicg(
            space, h, f, [CUTS["c"] + 1j * problem.job.spectrum.eta], rtol=1e-4
        ).family
        values.append(
            (np.array([space.inner(f, v) for v in family.basis]) @ family.coefficients[:, 0]).imag
        )
    return len(positions) / np.pi * np.array(values)


if __name__ == "__main__":
    _child(json.loads(sys.argv[1]), sys.argv[2])
