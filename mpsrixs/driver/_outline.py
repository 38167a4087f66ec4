"""What a job will take, in words: its sizes, momenta, memory and time."""

import numpy as np

from mpsrixs.driver._forecast import duration
from mpsrixs.driver._plan import Plan, choose_plan
from mpsrixs.driver._session import memory_limit
from mpsrixs.job._problem import Problem, edges_wanted
from mpsrixs.job._read import JobLike, read_job
from mpsrixs.job._tables import Job
from mpsrixs.job.models._multiplet import Multiplet
from mpsrixs.krylov._space import RealArray
from mpsrixs.runtime._resources import GIB, available_threads, free_memory

_MOST_LISTED = 64


class _Text(str):
    def __repr__(self) -> str:  # so that a notebook shows the table
        return str(self)


def _listed(momenta: RealArray) -> str:
    momenta = np.vstack(list(momenta))  # those of several angles follow each other
    shown = ("(" + ", ".join(f"{x:.12g}" for x in q) + ")" for q in momenta[:_MOST_LISTED])
    return " ".join(shown) + (" ..." if len(momenta) > _MOST_LISTED else "")


def outline(job: Job) -> tuple[str, Plan]:
    """Return the table of the plan command, and the plan, which may be a refusal."""
    problem, memory = Problem(job), memory_limit(job) or free_memory()
    chosen, cluster = choose_plan(problem, memory), problem.cluster
    size = f"{cluster.sites} sites, {'periodic' if cluster.periodic else 'open'}"
    if filling := problem.filling:
        size = "infinite" + (f", at the doping {filling.doping:.6g}" if filling.error else "")
    rows = {
        "lattice": f"{job.lattice.kind}, {size}",
        "allowed q / pi": "any",
        "this job's q / pi": _listed(
            problem.model.momenta[: None if job.spectrum.q_over_pi is None else 1]
        ),
        "map": "{} channel(s), {} q, {} incident energies, {} losses".format(
            len(problem.channels), *problem.shape[1:]
        ),
        **({"angles": str(angles)} if (angles := len(problem.model.momenta)) > 1 else {}),
        "backend": f"{chosen.backend.name}, accuracy {chosen.accuracy:g}",
        "threads": str(available_threads()),
        **({"twists": str(len(problem.model.twists))} if len(problem.model.twists) > 1 else {}),
        **chosen.estimate.sizes,
    }
    if cluster.periodic:
        round_cylinder = "any that fit round the cylinder"
        rows["allowed q / pi"] = round_cylinder if filling else _listed(cluster.tiling.momenta())
    if isinstance(problem.model, Multiplet):
        ions = problem.model.composition
        rows["lattice"] = f"{cluster.sites} ion(s)"
        rows["core hole"] = (
            f"{ions.core.name} on {len(ions.core_sites)} {ions.kind(ions.core_sites[0])} site(s), "
            f"by a {'dipole' if ions.rank == 1 else 'quadrupole'}"
        )
        if sites := rows.pop("twists", None):
            rows["lattice"] = f"{sites} ions, each alone; the sizes are those of the largest"
        if not problem.momenta.size:
            del rows["allowed q / pi"], rows["this job's q / pi"]
        if edges := edges_wanted(job):
            rows["incident energies"] = f"chosen when it runs ({edges}); the figures are a guess"
    if cutoff := chosen.problem.cutoff:
        where = "in all" if cutoff.in_total else "on a site"
        rows["phonons"] = f"{cutoff.quanta} at most {where}" + ", to begin with" * bool(
            problem.model.cutoffs
        )
    if np.isfinite(chosen.estimate.memory):
        rows["peak memory"] = (
            f"{chosen.estimate.memory / GIB:.2f} GiB (limit {memory / GIB:.2f} GiB)"
        )
    if not chosen.estimate.refusal:
        rows["time"] = f"about {duration(chosen.seconds(available_threads()))}"
        timeline = chosen.timeline(available_threads())
        if 1 < timeline.refinements < len(timeline.stages):
            one_more = duration(sum(timeline.stages[timeline.refinements]))
            rows["time"] += (
                f", if {timeline.refinements} refinements suffice; one more adds {one_more}"
            )
    return "\n".join(f"{name:20} {value}" for name, value in rows.items()), chosen


def plan(job: JobLike) -> str:
    """Return what `mpsrixs plan` prints: sizes, momenta, backend, memory and time.

    Nothing is computed. A job that cannot run raises `InputError`, as in `run`.
    """
    text, chosen = outline(read_job(job))
    chosen.check()
    return _Text(text)
