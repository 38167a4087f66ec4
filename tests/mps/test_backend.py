import numpy as np
import pytest
from helpers import chain, cli, error
from oracle import Oracle

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job

FLIP = {"channels": ["spin-flip"], "omega_in": [0.5], "eta": 0.7}


def test_free_fermions_match_the_closed_form():
    sites, filled, omega = 10, 4, np.linspace(0, 5, 21)
    job = chain(
        sites,
        [filled] * 2,
        model={"U": 0.0},
        core_potential=0.0,
        omega=omega,
        solver={"backend": "mps"},
        **FLIP,
    )
    energies, orbitals = np.linalg.eigh(-np.eye(sites, k=1) - np.eye(sites, k=-1))
    vertex = (orbitals.T * np.exp(0.6j * np.pi * np.arange(sites))) @ orbitals / sites**0.5
    weights = 2 * np.abs(vertex[:filled, filled:] / (energies[filled:] - 0.5 - 1j)) ** 2
    lines = (
        0.7
        / np.pi
        / ((energies[filled:, None] - energies[:filled, None, None] - omega) ** 2 + 0.7**2)
    )
    result = mpsrixs.run(job)
    assert error(result.intensity[0], np.einsum("hp,hpw->w", weights, lines)[None, None]) < min(
        1e-2, 2 * result.error_estimate
    )
    assert (
        result.bond_dimension >= result.bond_dimension_final > 16
        and result.discarded_weight_final > 0
    )


@pytest.mark.parametrize("method", ["msbicg-whole", "msbicg-paper", "bicgstab", "minres"])
def test_other_methods_are_right_without_truncation(method):
    job = chain(4, [2, 2], solver={"backend": "mps", "method": method}, **FLIP)
    result = mpsrixs.run(job)
    assert result.converged == 1 and result.residual.max() < 1e-2
    assert error(result.intensity, Oracle(job).rixs()[0]) < 1e-2


@pytest.mark.slow
def test_whole_state_msbicg_owns_up_to_truncation():
    job = chain(
        6, [3, 3], solver={"backend": "mps", "method": "msbicg-whole", "max_bond": 6}, **FLIP
    )
    job["lattice"]["core_sites"] = [2]
    job["spectrum"]["eta"] = 2.0
    result = mpsrixs.run(job)
    assert result.converged == 0 and "true residual" in result.problems
    assert result.residual.min() > 1e-2


@pytest.mark.slow
def test_a_cap_on_the_bond_exits_3_and_says_what_to_raise(job_file, tmp_path):
    job = job_file(chain(6, [2, 2], **FLIP))
    done = cli(
        "run", job, "-o", tmp_path / "map.nc", "--backend", "mps", "--set", "solver.max_bond=8"
    )
    assert done.returncode == 3 and "Raise solver.max_bond" in done.stderr
    assert mpsrixs.load(tmp_path / "map.nc").converged == 0
    done = cli("crosscheck", job, "--set", "solver.max_bond=8", cwd=tmp_path)
    assert done.returncode == 3 and "map differs by more than the accuracy" in done.stderr


def test_crosscheck_passes_and_draws(job_file, tmp_path):
    done = cli("crosscheck", job_file(chain(4, [2, 1], **FLIP)), cwd=tmp_path)
    assert done.returncode == 0 and all(
        word in done.stdout for word in ("ground energy", "XAS", "map")
    )
    assert (tmp_path / "job-crosscheck.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("sites", "periodic", "backend"),
    [(8, False, "ed"), (12, False, "ed"), (14, True, "ed"), (32, False, "mps")],
)
def test_the_backend_follows_from_the_lattice(sites, periodic, backend):
    plan = choose_plan(Problem(read_job(chain(sites, sites, periodic))), 16 * 2**30)
    assert (plan.backend.name, plan.estimate.refusal) == (backend, None)


def test_a_bond_of_one_is_not_compared_with_itself():
    job = chain(4, [2, 2], solver={"backend": "mps", "max_bond": 1}, **FLIP)
    result = mpsrixs.run(job)
    assert not result.converged and result.error_estimate > 0.1


def test_a_ground_state_of_multiplets_may_use_all_of_max_bond():
    job = {
        "lattice": {"kind": "chain", "sites": 24},
        "model": {"kind": "spin", "spin": 0.5, "J": 1.0},
        "solver": {"backend": "mps", "accuracy": 1e-5, "max_bond": 30},
    }
    # The energy is from exact diagonalization of this open chain.
    assert mpsrixs.ground_state(job).energy == pytest.approx(-10.4537857604, abs=2e-9)
