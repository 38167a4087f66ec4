"""t-J sites and photoemission, and the general engine that all new models share."""

import itertools

import numpy as np
import pytest
from helpers import chain, error, t_j
from oracle import Oracle, fock
from random_jobs import dense_answer, map_error, random_model_job

import mpsrixs
from ed_backend.engines._engine import UP_DOWN, general_engine
from mpsrixs.cli._app import init
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.model._symmetry import characters

ONE_STEP = {"gamma": None, "omega_in": None, "core_potential": None}
SPIN = {"kind": "structure-factor", "channels": ["spin"], **ONE_STEP}
ARPES = {"kind": "photoemission", "channels": ["removal", "addition"], **ONE_STEP}


def check_random(seed, limit, **options):
    job, products = random_model_job(seed, **options)
    oracle, intensity, xas = dense_answer(job, products)
    result = mpsrixs.run(job)
    assert result.converged == 1, result.problems
    assert result.ground_degeneracy == oracle.degeneracy
    assert max(map(map_error, [job] * 3, result.intensity, intensity)) < limit
    assert xas is None or error(result.xas, xas) < limit


@pytest.mark.parametrize("seed", range(16))
def test_random_jobs_on_ed(seed):
    check_random(seed, 1e-5, backend="ed", sizes=(2, 3, 4))


@pytest.mark.parametrize("seed", [*range(24, 28), 76])
def test_random_jobs_with_the_point_group(seed, monkeypatch):
    """In the last, the paths cancel to a thousandth."""
    monkeypatch.setattr("ed_backend.routes._ground_state._POINT_GROUP_FROM", 0)
    job, products = random_model_job(seed, backend="ed", sizes=(2, 3, 4, 4, 5))
    job["model"].pop("temperature", None)
    result = mpsrixs.run(job)
    assert result.converged == 1
    assert map_error(job, result.intensity, dense_answer(job, products)[1]) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_random_jobs_on_mps(seed):
    check_random(seed, 1e-2, sizes=(2, 3, 4))


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("seed", range(12, 15))
def test_random_jobs_by_the_sweeps_of_a_long_chain(seed):
    check_random(seed, 1e-2, sizes=(3, 4))


@pytest.mark.parametrize(
    "model",
    [
        {"kind": "t-J", "U": None, "J": 0.7, "electrons": [2, 1], "twist_over_pi": [0.3]},
        {"electrons": [1, 1], "phonons": {"frequency": 0.9, "coupling": 0.4, "max_quanta": 1}},
    ],
    ids=["t-J", "phonons"],
)
def test_the_sectors_of_the_general_engine_hold_every_level_once(model):
    job = chain(4, 0, True, model=model)
    job["model"] = {key: value for key, value in job["model"].items() if value is not None}
    system, found = Problem(read_job(job)).system(), []
    engine = general_engine(system)
    for row in characters(system.abelian):
        sector = engine.sector(system.sectors()[0], dict(zip(system.abelian, row, strict=True)))
        h, kept = engine.hamiltonian(system.hamiltonian, sector), sector.allowed()
        dense = h.block(np.eye(sector.size, dtype=h.sector.dtype)).T
        np.testing.assert_allclose(dense, np.transpose([*map(h, np.eye(sector.size))]), atol=1e-14)
        found += np.linalg.eigvalsh(dense[np.ix_(kept, kept)]).tolist()
    oracle = Oracle(job)
    np.testing.assert_allclose(sorted(found), oracle.levels[0] + oracle.energy, atol=1e-12)


def test_a_matrix_may_have_more_values_than_one_block_can_name(monkeypatch):
    job = t_j(6, [2, 2], model={"onsite": np.sin(np.arange(6.0)).tolist()})
    monkeypatch.setattr("ed_backend.engines.general._matrix._VALUES", 12)
    assert error(mpsrixs.run(job).intensity, Oracle(job).rixs()[0]) < 1e-5


@pytest.mark.parametrize(
    ("lattice", "bonds", "energy"),
    [
        ({"kind": "betts", "name": "16B"}, 32, -11.228483),
        ({"kind": "chain", "sites": 20, "periodic": True}, 20, -8.904387),
    ],
    ids=["4x4", "ring"],
)
def test_heisenberg_energies(lattice, bonds, energy):
    q = [[1.0] * (1 + (bonds == 32))]
    job = t_j(4, 0, **SPIN, q_over_pi=q, solver={"accuracy": 1e-2}) | {"lattice": lattice}
    job["model"] = {"kind": "t-J", "J": 1.0, "hole_doping": 0.0}
    assert mpsrixs.run(job).ground_energy + bonds / 4 == pytest.approx(energy, abs=1e-6)


def test_heisenberg_is_the_limit_of_large_u():
    spectrum = SPIN | {"q_over_pi": [[1.0]], "eta": 0.2, "omega": np.linspace(0, 3, 31).tolist()}
    heisenberg, gaps = mpsrixs.run(t_j(6, 6, True, model={"J": 1.0}, **spectrum)).intensity, []
    for t in (10.0, 100.0):
        hubbard = mpsrixs.run(chain(6, 6, True, model={"t": t, "U": 4 * t**2}, **spectrum))
        gaps.append(error(hubbard.intensity, heisenberg))
    assert gaps[1] < 1e-3 and gaps[0] / gaps[1] == pytest.approx(100, rel=0.1)


def test_with_holes_the_limit_of_large_u_has_three_site_hops_too():
    t, U, hops = 1.0, 400.0, []
    for i, (s, o) in itertools.product(range(3), [("up", "down"), ("down", "up")]):
        for a, b in ((i, i + 2), (i + 2, i)):
            hops.append(f"{-(t**2) / U}*cdag({a}, {s})*n({i + 1}, {o})*c({b}, {s})")
            hops.append(f"{t**2 / U}*cdag({a}, {s})*cdag({i + 1}, {o})*c({i + 1}, {s})*c({b}, {o})")
    spectrum = SPIN | {"eta": 0.002, "omega": np.linspace(0, 0.03, 31).tolist()}
    hubbard = mpsrixs.run(chain(5, [2, 2], model={"U": U}, **spectrum))
    with_hops, without = (
        mpsrixs.run(t_j(5, [2, 2], model={"J": 4 * t**2 / U, **extra}, **spectrum))
        for extra in ({"extra": " + ".join(hops)}, {})
    )
    assert (
        error(with_hops.intensity, hubbard.intensity)
        < 0.02
        < error(without.intensity, hubbard.intensity)
    )
    assert with_hops.ground_energy == pytest.approx(hubbard.ground_energy, abs=1e-4)


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_the_direct_channels_of_a_heisenberg_chain_vanish(backend):
    result = mpsrixs.run(t_j(4, 4, channels=["spin-flip"], solver={"backend": backend}))
    assert result.converged == 1 and not result.intensity.any() and not result.xas.any()


@pytest.mark.usefixtures("sweeping")
def test_a_current_that_only_free_electrons_conserve_is_not_taken_as_conserved():
    keys = {"kind": "raman", "channels": ["xx"], "q_over_pi": None, "core_potential": None}
    job = t_j(5, [2, 1], True, model={"J": 0.0, "t_prime": 0.4}, solver={"backend": "mps"}, **keys)
    oracle = Oracle(job)
    expected = oracle.raman([oracle.bond_sum(lambda d: 1j * d[0])])
    assert error(mpsrixs.run(job).intensity, expected) < 1e-2


@pytest.mark.parametrize(("make", "weight"), [(chain, 2), (t_j, 1 + 2 / 6)], ids=["hubbard", "t-J"])
def test_the_sum_rule_of_the_spectral_function(make, weight):
    """In the t-J model it holds for the mean over k: 2 holes / N to add, and n to remove."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1602)[1:-1]
    omega = 8 * np.tan(angles)
    result = mpsrixs.run(make(6, [2, 2], True, **ARPES, q_over_pi="all", omega=omega.tolist()))
    areas = (result.intensity[:, :, 0] * 8 / np.cos(angles) ** 2).sum("omega") * np.pi / 1601
    np.testing.assert_allclose(areas.mean("q"), [4 / 6, weight - 4 / 6], rtol=1e-3)
    if make is chain:
        np.testing.assert_allclose(areas.sum("channel"), 2, rtol=1e-3)


@pytest.mark.slow
def test_photoemission_of_free_electrons_on_the_infinite_chain():
    omega, width = np.linspace(-3, 3, 13), np.pi * 0.4 / np.sqrt(8 * np.log(2))
    keys = {"q_over_pi": [[0.3]], "q_resolution_over_pi": 0.4, "eta": 1.0, "omega": omega.tolist()}
    job = chain(
        "infinite",
        0,
        **ARPES | keys | {"channels": ["removal"]},
        solver={"accuracy": 0.2, "max_bond": 24},
    )
    result = mpsrixs.run(job | {"model": {"U": 0.0, "hole_doping": 0.0}})
    k = (np.arange(400) + 0.5) * np.pi / 400 - np.pi / 2
    gaussian = np.exp(-(((k - 0.3 * np.pi) / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
    expected = 2 * gaussian @ (1 / ((omega + 2 * np.cos(k)[:, None]) ** 2 + 1)) / 400
    assert result.converged == 1
    assert error(result.intensity[0, 0], [expected]) < min(result.error_estimate, 0.03)


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_a_path_of_one_step_needs_no_incident_energy(backend):
    paths = [{"absorb": f"0.5*S({j}, z)", "position": [j]} for j in range(4)]
    keys = {"kind": "custom", "channels": None, "paths": paths, **ONE_STEP}
    result = mpsrixs.run(chain(4, [2, 2], solver={"backend": backend}, **keys))
    assert error(result.intensity, Oracle(chain(4, [2, 2], **SPIN)).structure_factor()) < 1e-4


TILTED = chain(4, 3, model={"extra": "0.3*S(1, x)"}, channels=["spin-flip"])


def test_a_checkpoint_goes_on_with_the_engine_that_began_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ed_backend.routes._ground_state.engine_for", lambda system: UP_DOWN)
        before = mpsrixs.run(TILTED, checkpoint=tmp_path)
    pieces = set(tmp_path.iterdir())
    assert mpsrixs.run(TILTED, checkpoint=tmp_path).equals(before)
    assert set(tmp_path.iterdir()) == pieces
    expected = Oracle(TILTED, 0.3 * fock(4).spin(1, "x")).rixs()[0]
    assert error(mpsrixs.run(TILTED).intensity, expected) < 1e-5


def test_the_plan_counts_the_stored_matrix():
    job = t_j(14, [6, 6], model={"onsite": np.arange(14.0).tolist(), "t_prime": 0.3})
    problem = Problem(read_job(job))
    system = problem.system()
    engine, electrons = general_engine(system), system.sectors()[0]
    h = engine.hamiltonian(system.hamiltonian, engine.sector(electrons, {system.abelian[0]: 1}))
    guess = engine.operator_bytes(system.hamiltonian, electrons, h.sector.size)
    assert 1 < guess / (6 * h.entries + 4 * h.sector.size) < 1.3
    assert "84,084" in choose_plan(problem, 2**34).estimate.sizes["states"]


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        ({"J": 0.3}, {}, "model.J = 0.3 has no meaning for model.kind = 'hubbard'"),
        ({"kind": "t-J", "J": 0.3}, {}, "model.U = 6.0 has no meaning for model.kind = 't-J'"),
        ({"kind": "tj", "U": None}, {}, "model.J is missing"),
        ({"kind": "t-j", "U": None, "J": 1, "J_rung": 2}, {}, "J_rung = 2.0 needs"),
        ({"kind": "t-J", "U": None, "J": 1, "electrons": 5}, {}, "holds 4 at most"),
        ({"extra": "b(0) + bdag(0)"}, {}, "need model.phonons"),
        ({"phonons": {"coupling": 1}}, {}, "model.phonons.frequency is missing"),
        ({"temperature_kelvin": 20}, {}, 'needs unit = "eV" or "meV"'),
        ({"temperature_kelvin": 20, "temperature": 1}, {"unit": "eV"}, "not both"),
    ],
)
def test_keys_that_do_not_go_together_are_named(model, more, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        read_job(chain(4, 4, model=model) | more)


@pytest.mark.parametrize("model", ["t-J", "heisenberg", "holstein"])
def test_each_template_runs(model, tmp_path):
    init(tmp_path / "job.toml", model)
    result = mpsrixs.run(tmp_path / "job.toml")
    assert result.converged == 1 and result.intensity.max() > 0
