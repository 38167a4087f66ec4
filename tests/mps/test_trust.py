"""An MPS result is right, or says that it is not."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import REFERENCE, chain, error, reference
from oracle import Oracle
from random_jobs import dense_answer, map_error, random_job

import mpsrixs
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._legs import key_of
from mpsrixs.mps.blocks._state import random_state
from mpsrixs.mps.ground import _search
from mpsrixs.mps.resolvent import _correction_vector as _resolvent
from mpsrixs.operators import n

HARD = sorted(path.stem for path in (REFERENCE / "hard").glob("*.toml"))
# These have tests of their own, in test_deceptive.py.
HARD = sorted({*HARD} - {"centre_of_tetramers", "oxygen_edge", "soft_phonons"})
MPS = {"backend": "mps"}
FLIP = {"channels": ["spin-flip"], "omega_in": [0.5], "eta": 0.7}


def hard(name, **solver):
    job, expected = reference(f"hard/{name}", **MPS, **solver)
    return mpsrixs.run(job), expected


def check(result, expected):
    assert result.converged == 1, result.problems
    assert result.ground_degeneracy == expected["ground_degeneracy"]
    assert result.ground_energy == pytest.approx(expected["ground_energy"], abs=1e-4)
    assert error(result.intensity, expected["intensity"]) < 1e-2
    assert error(result.get("xas", [[0]]), expected.get("xas", [[0]])) < 1e-2


@pytest.mark.parametrize("name", sorted({*HARD} - {"loose_tolerance"}))
def test_hard_jobs(name):
    check(*hard(name))


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("name", sorted({*HARD} - {"loose_tolerance", "huge_U", "disorder_stuck"}))
def test_hard_jobs_by_the_sweeps_of_a_long_chain(name):
    check(*hard(name))


def check_random(seed):
    job, products = random_job(seed)
    oracle, intensity, _ = dense_answer(job, products)
    result = mpsrixs.run(job)
    assert result.converged == 1, result.problems
    assert result.ground_degeneracy == oracle.ground.shape[1]
    assert map_error(job, result.intensity, intensity) < 1e-2


@pytest.mark.parametrize("seed", range(16))
def test_random_jobs(seed):
    check_random(seed)


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("seed", range(16, 22))
def test_random_jobs_by_the_sweeps_of_a_long_chain(seed):
    check_random(seed)


@pytest.mark.parametrize("by_sweeps", [False, True])
def test_a_loose_tolerance_reaches_the_estimate(by_sweeps, request):
    if by_sweeps:
        request.getfixturevalue("sweeping")
    result, expected = hard("loose_tolerance", tolerance=0.3)
    assert 1e-2 < error(result.intensity, expected["intensity"]) < result.error_estimate
    assert result.converged == 0 and "solver.tolerance" in result.problems


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("symmetry", ["auto", "abelian"])
def test_bases_that_fail_to_grow_are_reported(symmetry, monkeypatch):
    monkeypatch.setattr("mpsrixs.mps.blocks._mpo.Mpo.crossing_terms", lambda *_, **__: None)
    result, expected = hard("t_prime_only", max_bond=70, symmetry=symmetry)
    assert error(result.intensity, expected["intensity"]) > 0.05
    assert result.converged == 0 and "truncation does not explain" in result.problems


@pytest.mark.usefixtures("sweeping")
def test_the_estimate_sees_a_window_that_stays_too_narrow(monkeypatch):
    monkeypatch.setattr(Budget, "window", lambda *_: 0)
    job = chain(6, [1, 0], solver=MPS | {"max_bond": 70}, gamma=0.2, **FLIP)
    result = mpsrixs.run(job)
    assert 1e-2 < error(result.intensity, Oracle(job).rixs()[0]) < result.error_estimate
    assert result.converged == 0 and "intermediate state" in result.problems


def test_a_failed_local_solve_is_a_problem(monkeypatch):
    solve = _resolvent.solve_family

    def failing(*arguments, **options):
        solution = solve(*arguments, **options)
        return replace(solution, residuals=solution.residuals + 1)

    monkeypatch.setattr(_resolvent, "solve_family", failing)
    result = mpsrixs.run(chain(4, [2, 2], solver=MPS, **FLIP))
    assert result.converged == 0 and "local solve" in result.problems


def test_a_dmrg_that_runs_out_of_sweeps_is_a_problem(monkeypatch):
    monkeypatch.setattr("mpsrixs.mps.ground._dmrg.MOST_SWEEPS", 1)
    result = mpsrixs.run(chain(4, [2, 2], solver=MPS, **FLIP))
    assert result.converged == 0 and "sweeps of DMRG" in result.problems


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_the_xas_counts_where_the_map_is_zero(backend):
    job = chain(6, [0, 0], elastic=False, gamma=0.3, core_potential=0.5, **FLIP)
    result = mpsrixs.run(job | {"solver": {"backend": backend, "tolerance": 0.9}})
    assert not result.intensity.any() and result.converged == 0
    assert 1e-2 < error(result.xas, Oracle(job).rixs()[1]) < result.error_estimate


def test_a_lower_level_that_is_found_later_replaces_the_first(monkeypatch):
    # The first start puts the electron on the upper of two sites that no hop joins.
    job = chain(2, [1, 0], model={"t": 0.0, "onsite": [0.0, -1.0]}, solver=MPS, **FLIP)
    optimize, runs = _search.LevelSearch._optimize, []

    def stuck_at_first(search, start, bond, avoid, *before, **options):
        runs.append(start)
        lowest = random_state(search.chain.legs, key_of((1, 0)), np.array([[0.0, 0], [1, 0]]), 0)
        for tensor in lowest:
            tensor.data[:] = 1
        return optimize(
            search, start, bond, [lowest] if len(runs) == 1 else avoid, *before, **options
        )

    monkeypatch.setattr(_search.LevelSearch, "_optimize", stuck_at_first)
    result = mpsrixs.run(job)
    assert (result.converged, result.ground_degeneracy) == (1, 1)
    assert result.ground_energy == pytest.approx(-1)


@pytest.mark.parametrize(
    ("job", "degeneracy"),
    [
        (chain(4, [2, 2], model={"t": 0.0}, **FLIP), 6),
        (chain(4, [2, 2], True, model={"U": 0.0}, **FLIP), 4),
        (chain(5, [2, 1], True, **FLIP), 2),
    ],
    ids=["atomic limit", "open shell", "k and -k"],
)
def test_a_degenerate_sector_is_averaged(job, degeneracy):
    result, oracle = mpsrixs.run(job | {"solver": MPS}), Oracle(job)
    assert result.converged == 1
    assert result.ground_degeneracy == oracle.ground.shape[1] == degeneracy
    assert error(result.intensity, oracle.rixs()[0]) < 1e-2


LINEAR = {"kind": "structure-factor", "channels": ["charge"], "eta": 1.0, "q_over_pi": [[1]]}
LINEAR |= dict.fromkeys(["core_potential", "gamma", "omega_in"])


def cut_chain(sites, electrons, bonds, **model):
    lattice = {"kind": "custom", "positions": [[j + j**2 / 100] for j in range(sites)]}
    return chain(sites, electrons, model=model, **LINEAR) | {"lattice": lattice | {"bonds": bonds}}


WEAK_DISORDER = [0.04, 0.28, -0.2, 0.3, 0.25, 0.16, -0.3, -0.16, 0.1, -0.14, -0.46, -0.17]
WELLS = [-2.734, 1.815, -1.891, 1.174, -2.07, 1.15, 2.752, 2.91, 0.98, -2.018, -0.631]


@pytest.mark.parametrize(
    ("job", "degeneracy"),
    [
        (chain(12, [3, 3], model={"U": -4.0, "V": -2.0, "onsite": WEAK_DISORDER}, **LINEAR), 1),
        (cut_chain(8, [3, 2], [[j, j + 1, 1.0] for j in (0, 2, 4, 6)], U=4.0), 12),
        (
            cut_chain(
                11,
                [1, 1],
                [[j, j + 1, {1: 0.001, 3: 0.7, 8: 0.7}.get(j, 1.0)] for j in range(10)],
                U=8.0,
                onsite=WELLS,
            ),
            2,
        ),
    ],
    ids=["a heavy droplet", "dimers with no symmetry", "two distant spins"],
)
def test_ground_states_behind_barriers(job, degeneracy):
    found, exact = (mpsrixs.run(job | {"solver": {"backend": name}}) for name in ("mps", "ed"))
    assert found.converged == 1
    assert found.ground_degeneracy == exact.ground_degeneracy == degeneracy
    assert found.ground_energy == pytest.approx(exact.ground_energy, abs=1e-5)
    assert error(found.intensity, exact.intensity) < 1e-2


def test_too_many_ground_states_are_refused(monkeypatch):
    monkeypatch.setattr(_search, "MOST_STATES", 5)
    with pytest.raises(mpsrixs.InputError, match="more than 5-fold degenerate"):
        mpsrixs.run(chain(4, [2, 2], model={"t": 0.0}, solver=MPS))


@pytest.mark.parametrize("channel", ["spin", "charge"])
def test_a_forbidden_map_of_a_long_chain_is_zero_without_any_evolution(channel):
    keys = dict.fromkeys(["core_potential", "gamma", "omega_in"]) | {"kind": "structure-factor"}
    job = chain(16, [8, 8], solver=MPS, channels=[channel], q_over_pi=[[0]], elastic=False, **keys)
    result = run_job(read_job(job)).dataset()
    assert result.converged == 1 and not result.intensity.any() and result.matvecs_final == 0


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize(
    ("lattice", "q"),
    [
        ({"kind": "chain", "sites": 6, "periodic": True}, [2 / 3]),
        ({"kind": "ladder", "rungs": 3, "periodic": True}, [2 / 3, 1]),
        ({"kind": "square", "shape": [2, 3], "periodic": [False, True]}, [0.4, 2 / 3]),
    ],
    ids=["ring", "ring of rungs", "cylinder"],
)
def test_periodic_lattices(lattice, q):
    job = chain(6, [1, 1], solver=MPS, q_over_pi=[q], **FLIP) | {"lattice": lattice}
    result = mpsrixs.run(job)
    assert result.converged == 1
    assert error(result.intensity, Oracle(job).rixs()[0]) < 1e-2


@pytest.mark.slow
def test_two_holes_take_one_end_each_although_a_small_bond_pairs_them():
    """Paired at one end they cannot get below -64.89, at any bond dimension."""
    model = {"t_rung": 0.84, "t_prime": -0.3, "U": 8.0, "V": -1.25, "electrons": [15, 15]}
    job = {"lattice": {"kind": "ladder", "rungs": 16}, "model": model}
    with pytest.warns(UserWarning, match="may be degenerate"):
        state = mpsrixs.ground_state(job | {"solver": {"max_bond": 82, "symmetry": "abelian"}})
    assert state.energy < -64.92
    assert state.expect(n(0) + n(1)) == pytest.approx(state.expect(n(30) + n(31)), abs=0.05)
