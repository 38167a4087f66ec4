"""A temperature on MPS, against dense sums over all levels and against free fermions."""

import json

import numpy as np
import pytest
from helpers import REFERENCE, chain, error, reference, t_j
from infinite_oracle import FreeFermions, heisenberg_thermodynamics, spin_matrices
from random_jobs import dense_answer, map_error, random_warm_job

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.mps.thermal import _finite
from mpsrixs.operators import S, c, cdag, n

OMEGA = {"start": -3.0, "stop": 4.0, "points": 57}


def spins(sites, temperature, spin=0.5, **spectrum):
    keys = {"kind": "structure-factor", "channels": ["zz"], "q_over_pi": [[0.4], [1.0]]}
    return {
        "lattice": {"kind": "chain", "sites": sites},
        "model": {"kind": "spin", "spin": spin, "J": 1.0, "temperature": temperature},
        "spectrum": keys | {"eta": 0.3, "omega": OMEGA} | spectrum,
        "solver": {"backend": "mps"},
    }


def truncated(job):
    return with_changes(job, {"solver.max_bond": 30, "solver.accuracy": 0.05})


def on_ed(job):
    return mpsrixs.run(job | {"solver": {"backend": "ed", "accuracy": 1e-4}})


@pytest.mark.filterwarnings("ignore:The spectrum of")
@pytest.mark.parametrize("seed", [2, 5, 6, 7, 12, 17, 20, 24, 28, 31, 35, 36, 38])
def test_random_jobs_against_the_dense_oracle(seed):
    job, products = random_warm_job(seed)
    oracle, intensity, xas = dense_answer(job, products)
    result = mpsrixs.run(job)
    assert result.converged == 1 and map_error(job, result.intensity, intensity) < 1e-3
    assert result.ground_energy == pytest.approx(oracle.energy, abs=1e-6)
    assert xas is None or error(result.xas, xas) < 1e-3


@pytest.mark.parametrize("symmetry", ["auto", "abelian"])
def test_a_truncated_spin_chain_against_its_reference(symmetry):
    job, expected = reference("cell_warm_chain", backend="mps", symmetry=symmetry, max_bond=200)
    result = mpsrixs.run(job)
    assert result.converged == 1 and result.discarded_weight_final > 1e-9
    assert error(result.intensity, expected["intensity"]) < 1e-2
    assert result.ground_energy == pytest.approx(expected["ground_energy"], abs=1e-5)
    assert result.detailed_balance_error < 3e-3


@pytest.mark.slow
def test_truncated_rixs_is_canonical():
    keys = {"channels": ["spin-flip"], "omega_in": [-1.0], "omega": OMEGA, "eta": 0.7}
    job = t_j(7, 5, model={"temperature": 0.6}, **keys)
    solver = {"backend": "mps", "accuracy": 0.02, "max_bond": 500}
    result, exact = mpsrixs.run(job | {"solver": solver}), on_ed(job)
    assert result.converged == 1 and result.discarded_weight_final > 1e-9
    assert error(result.intensity, exact.intensity) < 0.02 and error(result.xas, exact.xas) < 0.02


def test_far_below_the_gap_the_ground_state_is_taken():
    result, exact = mpsrixs.run(job := spins(10, 0.012, elastic=False)), on_ed(job)
    gap = 0.3273  # to the lowest triplet
    assert 3 * np.exp(-gap / 0.012) < result.omitted_weight < 1e-7
    assert result.converged == 1 and error(result.intensity, exact.intensity) < 1e-2


def test_a_map_that_only_excited_states_give_is_not_left_out():
    job = spins(4, 0.03, q_over_pi=[[0.0]])  # the singlet has no total spin to scatter from
    result, exact = mpsrixs.run(job), on_ed(job)
    assert result.omitted_weight == 0 and exact.intensity.max() > 1e-11
    assert result.converged == 0 or error(result.intensity, exact.intensity) < 1e-2


def test_a_finite_purified_state_cannot_lose_its_elastic_line():
    with pytest.raises(mpsrixs.InputError, match="elastic = false"):
        mpsrixs.run(spins(6, 0.5, elastic=False))


def test_a_scan_cools_once(monkeypatch):
    steps, stepped = [], _finite.stepped
    monkeypatch.setattr(_finite, "stepped", lambda *x: steps.append(x[2]) or stepped(*x))
    job, temperatures = truncated(spins(8, 1.0, q_over_pi=[[1.0]])), [0.22, 0.2, 0.24]
    scan = mpsrixs.scan(job, {"model.temperature": temperatures})
    shared, steps[:] = sum(steps), []
    alone = mpsrixs.run(with_changes(job, {"model.temperature": 0.2}))
    assert sum(steps) < shared < 2 * sum(steps)
    assert error(scan.intensity.sel(temperature=0.2), alone.intensity) < 1e-6


def test_a_checkpoint_holds_the_cooling(tmp_path, monkeypatch):
    first = mpsrixs.run(truncated(spins(8, 0.5)), checkpoint=tmp_path)
    monkeypatch.setattr(_finite, "stepped", None)
    again = mpsrixs.run(truncated(spins(8, 0.5, q_over_pi=[[1.0]])), checkpoint=tmp_path)
    assert error(again.intensity[:, 0], first.intensity[:, 1]) < 1e-6


@pytest.mark.parametrize("backend", ["ed", "mps"])
def test_thermal_means_of_spins(backend):
    spin, T = spin_matrices([0.5] * 10), 0.3
    h = sum(a @ b for j in range(9) for a, b in zip(spin[j], spin[j + 1], strict=True)).real
    energies, states = np.linalg.eigh(h)
    weights = np.exp((energies[0] - energies) / T)
    density = states * weights @ states.T / weights.sum()
    state = mpsrixs.ground_state(spins(10, T) | {"solver": {"backend": backend}})
    expected = [np.sum(density * (spin[2][2] @ other[2])) for other in spin]
    assert state.converged and state.temperature == T
    assert state.energy == pytest.approx(np.sum(density * h), abs=1e-3)
    found = state.correlations(lambda i: S(i, "z")).values[2]
    assert found == pytest.approx(expected, abs=2e-4)


def test_thermal_means_of_electrons_keep_their_signs():
    job = chain(4, 3, True, model={"temperature": 0.8, "twist_over_pi": [0.3]}, q_over_pi=[[0.5]])
    operators = [cdag(0, "up") * c(2, "up"), cdag(3, "down") * c(0, "down"), n(1) * n(2)]
    ed, mps = (mpsrixs.ground_state(job | {"solver": {"backend": x}}) for x in ("ed", "mps"))
    assert abs(ed.expect(operators[1])) > 0.1 and abs(ed.expect(operators[1]).imag) > 1e-3
    assert list(map(mps.expect, operators)) == pytest.approx([*map(ed.expect, operators)], abs=1e-3)


def test_the_infinite_xx_chain_against_its_closed_form():
    result = mpsrixs.run(REFERENCE / "infinite_xx_warm.toml")
    expected = json.loads((REFERENCE / "infinite_xx_warm.json").read_text())["intensity"]
    assert result.converged == 1 and error(result.intensity[0], expected[0]) < 1e-2


def test_the_heisenberg_chain_against_the_bethe_ansatz():
    energy, susceptibility = heisenberg_thermodynamics(0.25)
    state = mpsrixs.ground_state(spins("infinite", 0.25))
    first, *others = (state.expect(S(0, "z") * S(j, "z")) for j in range(24))
    assert state.energy == pytest.approx(energy, abs=3e-5)
    assert (first + 2 * sum(others)) / 0.25 == pytest.approx(susceptibility, rel=3e-3)


def ising(field, temperature):
    terms = [
        {"sites": [[0], [1]], "operator": "-S(0,z)*S(1,z)"},
        {"sites": [[0]], "operator": f"{field}*S(0,z)"},
    ]
    changes = {"model.J": 0.0, "model.terms": terms, "solver.accuracy": 0.04}
    return with_changes(spins("infinite", temperature), changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ground state has not converged")
@pytest.mark.parametrize(("field", "T", "converges"), [(0.01, 0.1, True), (5e-4, 0.06, False)])
def test_correlations_that_outgrow_the_cooled_stretch_are_not_passed_over(field, T, converges):
    state, x = mpsrixs.ground_state(ising(field, T)), np.sinh(field / (2 * T))
    assert state.converged == converges == ("correlations reach further" not in state.problems)
    exact = -x / 2 / np.sqrt(x**2 + np.exp(-1 / T))
    assert not converges or state.expect(S(0, "z")) == pytest.approx(exact, abs=1e-4)


def test_a_temperature_too_low_to_cool_to_is_refused():
    job = with_changes(spins(5, 1e-7), {"model.extra": "1e-7*S(0,z)"})
    with pytest.raises(mpsrixs.InputError, match="too low to cool"):
        mpsrixs.run(job)


def test_quimb_gets_the_ground_state_of_a_warm_job():
    state, h = mpsrixs.quimb_ground_state(spins(4, 0.5))
    assert state.H @ h.apply(state) == pytest.approx(-(3 + 2 * 3**0.5) / 4)


@pytest.mark.slow
def test_an_infinite_lattice_on_workers():
    job = with_changes(spins("infinite", 0.5), {"solver.accuracy": 0.05})
    assert error(mpsrixs.run(job, workers=1).intensity, mpsrixs.run(job).intensity) < 1e-4


def free_chain(doping, temperature, **spectrum):
    keys = {"q_over_pi": [[0.3], [0.8]], "q_resolution_over_pi": 0.25, "eta": 0.6, "omega": OMEGA}
    return {
        "lattice": {"kind": "chain", "sites": "infinite"},
        "model": {"U": 0.0, "onsite": 1.5, "hole_doping": doping, "temperature": temperature},
        "spectrum": keys | {"elastic": False} | spectrum,
        "solver": {"accuracy": 0.04},
    }


def free_fermions(doping, temperature):
    return FreeFermions(1, [0.0], [1.5], [(1, 0, 0, -1.0)], 1 - doping, temperature=temperature)


@pytest.mark.parametrize("doping", [0.137, 0.002])
def test_the_chemical_potential_follows_from_any_doping(doping):
    state, exact = mpsrixs.ground_state(free_chain(doping, 0.8)), free_fermions(doping, 0.8)
    assert state.expect(n(0)) == pytest.approx(1 - doping, abs=3e-4) and state.converged
    assert state.energy == pytest.approx(exact.energy, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rixs", "photoemission"])
def test_warm_doped_free_fermions(kind):
    keys = {"channels": ["removal"]}
    if kind == "rixs":
        keys = {"channels": ["spin-flip"], "gamma": 1.5, "omega_in": [2.0]}
    job, exact = free_chain(0.3, 1.0, kind=kind, **keys), free_fermions(0.3, 1.0)
    result = mpsrixs.run(job)
    expected = exact.photoemission(job["spectrum"], "removal")
    if kind == "rixs":
        expected, xas = exact.pairs(job["spectrum"], True)
        assert error(result.xas, [xas]) < 0.01
    assert result.converged == 1 and error(result.intensity, [expected]) < 0.04


@pytest.mark.slow
def test_an_infinite_lattice_takes_its_ground_state_only_below_a_gap():
    changes = {"solver.accuracy": 0.05, "spectrum.q_resolution_over_pi": 0.2}
    haldane = with_changes(spins("infinite", 0.008, spin=1), changes)
    result = mpsrixs.run(haldane)
    assert np.exp(-0.4105 / 0.008) < result.omitted_weight < 1e-5 and result.converged == 1
    cold = mpsrixs.run(with_changes(haldane, {"model.temperature": 0.0}))
    assert error(result.intensity, cold.intensity) < 1e-9
    gapless = mpsrixs.run(with_changes(spins("infinite", 0.05), changes))
    assert gapless.omitted_weight == 0 and gapless.converged == 1
