"""Jobs whose wrong answer can look converged: far wells, unlike sites, other edges, many ties."""

import warnings

import numpy as np
import pytest
from deceptive_jobs import KINDS, large_degeneracy, on_backend
from helpers import chain, error, reference, t_j
from oracle import Oracle, fock

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.job.models._cutoffs import PhononCutoffs
from mpsrixs.model._classical import TrialEnergy
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.operators import S, b, bdag, c, cdag, n

LINEAR = {"kind": "structure-factor", "channels": ["spin"], "omega_in": None}
CENTRE = {"core_sum": "centre"}


def check(case, backend, limit):
    result = mpsrixs.run(on_backend(case, backend))
    assert result.converged == 1, result.problems
    assert error(result.intensity, case.intensity) < limit
    assert case.xas is None or error(result.xas, case.xas) < limit
    assert case.degeneracy in (None, result.ground_degeneracy)
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_random_jobs_on_ed(kind):
    check(kind(1, long=False), "ed", 1e-5)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.slow
def test_random_jobs_on_a_truncated_mps(kind):
    result = check(kind(0, long=True), "mps", 1e-2)
    assert result.discarded_weight_final > 1e-10


@pytest.mark.slow
def test_a_large_manifold_on_mps():
    assert check(large_degeneracy(1, long=False), "mps", 1e-2).ground_degeneracy == 20


@pytest.mark.slow
def test_noise_that_a_free_spin_absorbs_is_no_failed_solve():
    check(large_degeneracy(7, long=True), "mps", 1e-2)


def test_a_soft_mode_traps_a_bipolaron():
    job, expected = reference("hard/soft_phonons")
    result = mpsrixs.run(job)
    assert result.converged == 1
    assert result.ground_energy == pytest.approx(expected["ground_energy"], abs=1e-7)
    assert error(result.intensity, expected["intensity"]) < 2e-5


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_the_classical_bound_shows_a_plateau(monkeypatch, backend):
    monkeypatch.setattr(PhononCutoffs, "first", lambda *_, in_total: PhononCutoff(12, in_total))
    monkeypatch.setattr(PhononCutoffs, "larger", lambda *_: None)
    result = mpsrixs.run(reference("hard/soft_phonons", backend=backend, accuracy=0.05)[0])
    assert result.ground_energy > -0.1
    assert result.converged == 0 and "lower energy -0.838" in result.problems


def test_a_second_well_of_an_anharmonic_mode_is_found():
    x = b(0) + bdag(0)
    model = {"phonons": {"frequency": 1.0}, "extra": str(0.032 * x * x * x + 0.001 * x * x * x * x)}
    result = mpsrixs.run(chain(1, 1, model=model, **LINEAR))
    lower = np.diag(np.sqrt(np.arange(1.0, 300)), 1)
    powers = [np.linalg.matrix_power(lower + lower.T, k) for k in (3, 4)]
    exact = np.linalg.eigvalsh(lower.T @ lower + 0.032 * powers[0] + 0.001 * powers[1])[0]
    assert exact < -1 and result.ground_energy == pytest.approx(exact, abs=1e-5)


def test_an_unstable_mode_is_refused():
    model = {"phonons": {"frequency": 0.5}, "extra": "0.6*(bdag(0)*b(1) + bdag(1)*b(0))"}
    with pytest.raises(mpsrixs.InputError, match="unstable"):
        mpsrixs.run(chain(2, [1, 1], model=model))


def test_the_trial_energy_and_its_gradient_are_those_of_the_dense_state():
    rng, f = np.random.default_rng(3), fock(2, 12)
    half = (0.3 + 0.2j) * cdag(0, "up") * c(1, "down") * bdag(1) * b(0) + 2 * n(0) * n(1) * b(1)
    half += 0.7 * S(0, "x") * S(1, "y") + n(0, "up") * n(0, "down") * n(1, "up") * b(0) * b(0)
    dense = (0.3 + 0.2j) * f.cdag(0, 0) @ f.c(1, 1) @ f.b[1].T @ f.b[0]
    dense += 2 * f.n(0) @ f.n(1) @ f.b[1] + 0.7 * f.spin(0, "x") @ f.spin(1, "y")
    dense += f.n(0, 0) @ f.n(0, 1) @ f.n(1, 0) @ f.b[0] @ f.b[0]
    alpha, orbitals, step, turn = (
        0.3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)) for shape in [2, (4, 3)] * 2
    )
    state = np.eye(1, f.one.shape[0], dtype=complex)[0]
    for column in orbitals.T:
        state = sum(weight * f.cdag(*divmod(k, 2)) for k, weight in enumerate(column)) @ state
    power = state
    for k in range(1, 14):
        power = (alpha[0] * f.b[0].T + alpha[1] * f.b[1].T) @ power / k
        state = state + power
    energy = TrialEnergy(half + half.dagger(), 2)
    value, by_alpha, by_orbitals = energy(alpha, orbitals)
    assert value == pytest.approx(2 * (np.vdot(state, dense @ state) / np.vdot(state, state)).real)
    slope = (energy(alpha + 1e-7 * step, orbitals + 1e-7 * turn)[0] - value) / 1e-7
    assert slope == pytest.approx(
        2 * (np.vdot(by_alpha, step) + np.vdot(by_orbitals, turn)).real, 1e-4
    )


@pytest.mark.parametrize("electrons", [[2, 1], [1, 1], 2])
def test_the_classical_bound_holds_for_t_j_sites(electrons):
    model = {"phonons": {"frequency": 1.0, "coupling": 0.4}, "extra": "0.1*n(0)*(b(1) + bdag(1))"}
    job = t_j(3, electrons, model=model, **LINEAR)
    bound, exact = Problem(read_job(job)).model.cutoffs.energy_bound, mpsrixs.run(job).ground_energy
    assert exact < bound < exact + 1


def centres(lattice, electrons=None, spectrum=None, **model):
    keys = LINEAR | {"q_over_pi": [[0.0] * (1 + (lattice["kind"] not in ("chain", "cuo-chain")))]}
    job = chain(2, electrons or 2, model=model, solver=CENTRE, **keys | (spectrum or {}))
    problem = Problem(read_job(job | {"lattice": lattice}))
    return problem.model.operators()[1][0].centres[0]


def test_the_centres_are_the_inequivalent_sites_of_the_bulk():
    line, strip = {"kind": "chain", "sites": 12}, {"kind": "square", "shape": [12, 3]}
    assert centres(line) == centres(line, extra="S(0, z) - S(11, z)") == {(5,): 12}
    assert centres(line, onsite=[0, 1] * 6) == {(5,): 6, (6,): 6}
    assert centres(line, U=[4, 8, 4] * 4) == {(5,): 8, (4,): 4}
    assert centres(line | {"core_sites": [0, 1, 3, 4, 6, 7, 9, 10]}) == {(4,): 8}
    assert centres({"kind": "ladder", "rungs": 8}) == {(3, 0): 16}
    assert centres({"kind": "ladder", "rungs": 8}, U=[4, 8] * 8) == {(3, 0): 8, (3, 1): 8}
    assert centres(strip) == {(5, 1): 12, (5, 0): 24}
    assert centres(strip | {"periodic": [False, True]}) == {(5, 1): 36}
    emits = {
        "kind": "photoemission",
        "channels": ["removal"],
        "gamma": None,
        "core_potential": None,
    }
    oxide = {"kind": "cuo-chain", "cells": 5}
    assert centres(oxide, 2, emits, U={"Cu": 8, "O": 4}) == {(-2,): 5.5, (-1.5,): 5.5}


def custom_centres(positions, bonds):
    lattice = {"kind": "custom", "positions": positions, "bonds": bonds}
    return centres(lattice, spectrum={"q_over_pi": [[0.0] * len(positions[0])]})


def test_the_orbitals_of_one_atom_are_one_centre():
    positions = [[float(j // 2)] for j in range(24)]
    assert custom_centres(positions, [[j, j + 2, 1.0 + j % 2] for j in range(22)]) == {(5,): 12}
    trimers = [[j, j + 2, 1.0 + j % 2 + (j // 2 % 3 == 2)] for j in range(22)]
    assert custom_centres(positions, trimers) == {(5,): 8, (4,): 4}


@pytest.mark.parametrize("spacing", [0.70711, 0.86603, 1 / 3, 3.78921])
def test_a_cell_is_found_in_positions_with_three_decimals(spacing):
    positions = [[round(j * spacing, 3), j % 2 / 2] for j in range(18)]
    for hops, counts in (([1.0], [18]), ([1.0, 1.0, 0.5], [6, 6, 6])):
        bonds = [[j, j + 1, hops[j % len(hops)]] for j in range(17)]
        assert sorted(custom_centres(positions, bonds).values()) == counts


@pytest.mark.parametrize(
    "model", [{"onsite": [0] * 6 + [1] + [0] * 5}, {"U": np.linspace(4, 6, 12).tolist()}]
)
def test_a_centre_needs_a_cell(model):
    with pytest.raises(mpsrixs.InputError, match="no cell repeats"):
        mpsrixs.run(chain(12, 2, model=model, solver=CENTRE))


@pytest.mark.slow
def test_the_centre_of_tetramers():
    job, expected = reference("hard/centre_of_tetramers", backend="mps", **CENTRE)
    result = mpsrixs.run(job)
    assert result.converged == 1 and error(result.intensity, expected["intensity"]) < 1e-2


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_a_cylinder_has_its_centre_along_the_open_direction(backend):
    q, solver = [0.4, 1.0], CENTRE | {"backend": backend}
    job = chain(6, [2, 1], q_over_pi=[q], channels=["spin-flip"], solver=solver)
    job["lattice"] = {"kind": "square", "shape": [3, 2], "periodic": [False, True]}
    oracle, result = Oracle(job), mpsrixs.run(job)
    local, waves = oracle.site_amplitudes()[0]["spin-flip"], (oracle.positions - [1, 0]) @ q
    expected = oracle.intensity(local[2], np.tensordot(np.cos(np.pi * waves), local, 1))
    assert error(result.intensity, [[expected]]) < 1e-4 < result.edge_error


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_the_oxygen_edge(backend):
    job, expected = reference("hard/oxygen_edge", backend=backend)
    result = mpsrixs.run(job)
    assert error(result.intensity, expected["intensity"]) < 1e-5
    assert error(result.xas, expected["xas"]) < 1e-5
    job["lattice"]["core_sites"] = [0, 1]
    with pytest.raises(mpsrixs.InputError, match="both Cu and O"):
        mpsrixs.run(job)


def oxygens_in_crossed_light():
    job = reference("hard/oxygen_edge")[0]
    job["spectrum"]["geometry"]["azimuth"] = 0.0
    return job


@pytest.mark.parametrize("backend", ["ed", "mps"])
@pytest.mark.parametrize(
    ("job", "words"),
    [
        (t_j(4, [2, 2]), "'spin-flip' and 'spin-conserved' is zero.*undoped.*structure-factor"),
        (chain(3, [3, 3]), "nothing absorbs"),
        (chain(4, [2, 2], q_over_pi=[[0.0]], **LINEAR), "'spin' is zero.*selection rule"),
        (chain(4, [2, 2], core_potential=0.0, elastic=False), "'indirect' is zero.*elastic"),
        (
            oxygens_in_crossed_light(),
            "(?s)'pi-sigma' is zero.*selection.*'sigma-pi'.*nothing absorbs",
        ),
    ],
    ids=["undoped magnet", "full band", "conserved", "elastic", "polarization"],
)
def test_a_map_that_vanishes_says_why(job, words, backend):
    with pytest.warns(UserWarning, match=words) as caught:
        result = mpsrixs.run(job | {"solver": {"backend": backend}})
    assert result.notes == str(caught[0].message)


def test_a_map_that_vanishes_at_one_momentum_needs_no_word():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = mpsrixs.run(chain(4, [2, 2], q_over_pi=[[0.0], [1.0]], **LINEAR))
    assert "notes" not in result.attrs


def test_the_only_backend_that_can_serve_is_chosen():
    job = chain(96, [48, 48], q_over_pi=[[1.0, 1.0]], solver=CENTRE)
    job["lattice"] = {"kind": "square", "shape": [24, 4], "periodic": [False, True]}
    for each in (job, chain(4, [2, 2], True, solver={"method": "msbicg-whole"})):
        plan = choose_plan(Problem(read_job(each)), 2**34)
        assert plan.backend.name == "mps" and not plan.estimate.refusal


@pytest.mark.parametrize("solver", [{}, {"backend": "ed"}, {"backend": "mps"}])
def test_advice_names_only_a_backend_that_works(solver):
    with pytest.raises(mpsrixs.InputError, match=r"No backend.*would fit") as refusal:
        mpsrixs.run(chain(32, [16, 16], solver=solver | {"memory_limit": 0.3}))
    assert "solver.backend" not in str(refusal.value) and "looser" not in str(refusal.value)


def test_advice_names_the_other_backend_if_it_works():
    with pytest.raises(mpsrixs.InputError, match=r"can run with solver.backend = 'mps'"):
        mpsrixs.run(chain(32, [16, 16], solver={"backend": "ed"}))
    with pytest.raises(mpsrixs.InputError, match=r"can run with solver.backend = 'ed'"):
        mpsrixs.run(chain(1, [1, 0], solver={"backend": "mps"}))
