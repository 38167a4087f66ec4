"""A job's ground state and operators, for further work in quimb."""

from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import open_session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, read_job


def quimb_ground_state(job: JobLike) -> tuple[Any, Any]:
    """Return a job's ground state and Hamiltonian as a quimb MPS and MPO on symmray tensors.

    `solver.accuracy` and `solver.max_bond` set the bond dimension. docs/mps.md gives the basis.
    """
    typed = read_job(job, {"solver.backend": "mps"})
    with open_session(None, False, None, None, None) as session:
        problem, memory = Problem(typed), session.memory(typed)
        backend: Any = choose_plan(problem, memory).models()[0][0]
        found = backend.as_quimb(session.runner(typed, memory, None))
    if len(found[0]) > 1:
        raise InputError(
            f"The ground state is {len(found[0])}-fold degenerate. Choose a member with "
            "model.electrons = [up, down], or split it with model.extra."
        )
    return found[0][0], found[1]


def quimb_site_operators(job: JobLike) -> dict[str, Any]:
    """Return the operators of one site by name, as symmray arrays that fit a job's quimb states.

    docs/mps.md lists them, and gives the basis.
    """
    from mpsrixs.mps._quimb import site_operators

    return site_operators(Problem(read_job(job)).turns_spins)
