"""A job's ground state and operators, for further work in quimb."""

import logging
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import open_session
from mpsrixs.job._infinite import length_key
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, read_job
from mpsrixs.job._tables import Job
from mpsrixs.model._elementary import b, bdag, c, cdag, electron_spin, local_spin, n
from mpsrixs.model._operator import IDENTITY, added_charge, spins_mixed
from mpsrixs.model._sites import MIXED, SPIN_NAMES
from mpsrixs.mps._finite import FiniteBackend
from mpsrixs.mps.chains._su2_chain import Su2Chain, without_su2
from mpsrixs.results._messages import describe
from mpsrixs.spectra._convergence import Setting


def _check_sites(job: Job) -> None:
    if job.model.kind == "multiplet":
        raise InputError("A multiplet model runs on exact diagonalization only, and has no MPS.")
    if job.model.phonons and job.model.phonons.max_quanta is None:
        raise InputError("A quimb site has a size. Give model.phonons.max_quanta.")


def quimb_ground_state(job: JobLike) -> tuple[Any, Any]:
    """Return a job's ground state and Hamiltonian as a quimb MPS and MPO on symmray tensors.

    `solver.accuracy` and `solver.max_bond` set the bond dimension. docs/mps.md gives the basis.
    A temperature is ignored.
    """
    from mpsrixs.mps.ground._manifold import expanded_for_quimb

    typed = read_job(job, {"solver.backend": "mps", "model.temperature": None})
    _check_sites(typed)
    if key := length_key(typed.lattice):
        raise InputError(f"A quimb state has a length. Give lattice.{key} as a number.")
    with open_session(None, False, None, None, None) as session:
        problem, memory = Problem(typed, every_term=True), session.memory(typed)
        backend = choose_plan(problem, memory).terms()[0].backend
        assert isinstance(backend, FiniteBackend)
        chain = backend.chain
        plain = without_su2(chain)
        tasks = [backend.initial_states(Setting(), for_itself=True), backend.hamiltonian(plain)]
        ground, hamiltonian = session.runner(typed, memory, None).compute(tasks)
    if ground.summary.degeneracy > 1:
        raise InputError(
            f"The ground state is {ground.summary.degeneracy}-fold degenerate. Choose a member "
            "with model.electrons = [up, down], or split it with model.extra."
        )
    for doubt in ground.summary.shortfalls:
        logging.getLogger("mpsrixs").warning("%s", describe(doubt))
    state = ground.states[0]
    if isinstance(chain, Su2Chain) and ground.summary.batches[0].multiplet:
        state = expanded_for_quimb(chain, state, typed.solver.max_bond)
    return state.copy(deep=True), hamiltonian.mpo


def quimb_site_operators(job: JobLike) -> dict[str, Any]:
    """Return the operators of one site by name, as symmray arrays that fit a job's quimb states.

    docs/mps.md lists them, and gives the basis.
    """
    from mpsrixs.mps.blocks._legs import key_of
    from mpsrixs.mps.chains._mpo_builder import leg_of_space, site_matrix
    from mpsrixs.mps.on_quimb._convert import site_operator

    _check_sites(typed := read_job(job))
    system = Problem(typed).system()
    up, down = n(0, "up"), n(0, "down")
    named = {"1": IDENTITY, "parity": (1 - 2 * up) * (1 - 2 * down), "n": up + down}
    if isinstance(system.space, tuple):
        raise InputError(
            "The sites of this job have different spins. Give one model.spin at a time."
        )
    if system.of_spins:
        named = {"1": IDENTITY} | {f"S{axis}": local_spin(0, axis) for axis in "z+-"}
    elif system.one_species:  # a site of the line is then a single orbital
        named |= {"c": c(0, "up"), "cdag": cdag(0, "up")}
    else:
        named |= {"n_up": up, "n_down": down, "double": up * down}
        named |= {f"S{component}": electron_spin(0, component) for component in "z+-"}
        named |= {f"c_{spin}": c(0, spin) for spin in SPIN_NAMES}
        named |= {f"cdag_{spin}": cdag(0, spin) for spin in SPIN_NAMES}
    if set(MIXED.values()) & set(system.space.modes):
        named = {name: spins_mixed(o) for name, o in named.items()}
    spaces, placed = [system.space], {name: (o, 0) for name, o in named.items()}
    if system.phonons:
        spaces.append(system.phonons.space)
        placed |= {"b": (b(0), 1), "bdag": (bdag(0), 1), "n_b": (bdag(0) * b(0), 1)}
    legs = tuple(map(leg_of_space, spaces))
    return {
        name: site_operator(site_matrix(o, spaces[k]), legs, k, key_of(added_charge(o)))
        for name, (o, k) in placed.items()
    }
