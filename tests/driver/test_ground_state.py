"""The ground state, the levels of a lattice and the plan, in Python."""

import numpy as np
import pytest
import tomli_w
from cell_oracle import CellOracle, random_cell_job
from helpers import chain, cli, reference

import mpsrixs
from mpsrixs.operators import L, S, b, bdag, c, cdag, n


def without_spectrum(job, **solver):
    return {key: table for key, table in job.items() if key != "spectrum"} | {"solver": solver}


@pytest.mark.parametrize("backend", ["ed", "mps"])
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 10, 14, 15])
def test_means_of_random_cells(seed, backend):
    oracle = CellOracle(job := random_cell_job(seed))
    state = mpsrixs.ground_state(without_spectrum(job, backend=backend, accuracy=1e-5))
    assert state.converged and state.degeneracy == oracle.ground.shape[1]
    assert state.energy == pytest.approx(oracle.energies[0], abs=1e-8)
    sites = range(len(oracle.lattice.positions))
    if oracle.of_spins:
        text, found = (
            "S(0,x)*S(1,'+')",
            state.correlations(lambda i: S(i, "x"), lambda j: S(j, "+")),
        )
    else:
        text = "cdag(0,up)*c(1,up)"
        found = state.correlations(lambda i: cdag(i, "up"), lambda j: c(j, "up"))
    expected = [[oracle.mean(oracle.matrix(text, [i, j])) for j in sites] for i in sites]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    text = "1j*S(0,y)*S(2,z)*S(1,x) + S(1,z)*S(1,z) + S(0,x)"
    assert state.expect(text) == pytest.approx(oracle.mean(oracle.matrix(text, sites)), abs=1e-5)


def test_free_fermions_on_an_mps_that_truncates():
    job = without_spectrum(chain(20, 20, model={"U": 0.0}), backend="mps", accuracy=1e-2)
    filled = np.linalg.eigh(-np.eye(20, k=1) - np.eye(20, k=-1))[1][:, :10]
    found = mpsrixs.ground_state(job).correlations(
        lambda i: cdag(i, "down"), lambda j: c(j, "down")
    )
    assert 1e-9 < np.abs(found - filled @ filled.T).max() < 2e-3


def test_a_complex_operator_in_a_real_state():
    job = {"lattice": {"kind": "chain", "sites": 6}, "model": {"U": 0.0, "electrons": [2, 2]}}
    orbitals = np.linalg.eigh(-np.eye(6, k=1) - np.eye(6, k=-1))[1][:, :2]
    state = mpsrixs.ground_state(job | {"solver": {"backend": "ed"}})
    hop = state.expect("1j*cdag(0,up)*c(1,up)")
    assert hop == pytest.approx(1j * orbitals[0] @ orbitals[1], abs=1e-6)


def test_a_displaced_phonon_with_no_cutoff():
    job = chain(2, 4, model={"phonons": {"frequency": 0.5, "coupling": 0.8}})
    state = mpsrixs.ground_state(job)
    assert state.energy == pytest.approx(2 * (6 - 0.8**2 / 0.5))
    assert state.expect(b(0)) == pytest.approx(-1.6) and state.expect(
        bdag(1) * b(1)
    ) == pytest.approx(2.56)


def test_hunds_rules_for_a_free_ion():
    state = mpsrixs.ground_state({"model": {"kind": "multiplet", "ion": "Ni2+", "zeta": 0.0}})
    assert state.degeneracy == 21 and state.expect(n(0, "xy")) == pytest.approx(1.6)
    assert state.expect(sum(L(0, a) * L(0, a) for a in "xyz")) == pytest.approx(12)


def test_the_total_weight_is_the_static_structure_factor():
    job = reference("cell_xxz_field")[0]
    waves = np.exp(0.5j * np.pi * np.arange(10))
    pairs = mpsrixs.ground_state(job).correlations(lambda i: S(i, "y")).values
    weight = mpsrixs.run(job).total_weight.sel(channel="yy", q=0).item()
    assert weight == pytest.approx((waves.conj() @ pairs @ waves).real / 10)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda state: state.expect(n(4)), "site 4, which is out of range"),
        (lambda state: state.expect(b(0)), "need model.phonons"),
        (lambda state: state.expect("g*n(0)"), "'g'"),
        (lambda state: state.correlations(n(0)), "functions of a site"),
        (lambda state: state.correlations(n, sites=[]), "one site at least"),
    ],
)
def test_faults_are_named(ask, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        ask(mpsrixs.ground_state(chain(4, 4)))


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 9])
def test_levels_of_random_cells(seed):
    oracle = CellOracle(job := random_cell_job(seed))
    levels = mpsrixs.levels(without_spectrum(job), states=12)
    counts, sites = levels.degeneracy.values, range(len(oracle.lattice.positions))
    assert counts.sum() >= min(12, len(oracle.energies))
    energies = np.repeat(levels.energy.values, counts) + levels.ground_energy.item()
    np.testing.assert_allclose(energies, oracle.energies[: len(energies)], atol=1e-8)
    spin = [sum(oracle.matrix(f"S(0,{axis})", [i]) for i in sites) for axis in "xyz"]
    assert levels.S2[0] == pytest.approx(oracle.mean(sum(s @ s for s in spin)).real, abs=1e-6)


def test_the_commands_list_and_draw_the_levels_of_spins(tmp_path):
    job = {"parameters": {"J": 1.0}, "lattice": {"kind": "chain", "sites": 2}}
    job["model"] = {"kind": "spin", "spin": 1, "J": "J"}
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job))
    rows = [line.split() for line in cli("levels", "job.toml", cwd=tmp_path).stdout.splitlines()]
    assert [row[1:4] for row in rows[2:]] == [
        ["1.000000", "3", "2.000"],
        ["3.000000", "5", "6.000"],
    ]
    for name in ("levels.png", "levels.csv"):
        over = "--over", "parameters.J=[1, 2]"
        assert cli("levels", "job.toml", *over, "-o", name, cwd=tmp_path).returncode == 0


def test_plan_returns_what_the_command_prints(tmp_path):
    job = chain(6, 6, True, solver={"memory_limit": 2.0})
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job))
    printed, returned = cli("plan", tmp_path / "job.toml").stdout, mpsrixs.plan(job)
    assert printed.splitlines()[:5] == returned.splitlines()[:5] and "peak memory" in returned


@pytest.mark.filterwarnings("error")
def test_the_levels_of_an_f_shell_ask_nothing_of_a_core_hole():
    model = {"kind": "multiplet", "ion": "Pr3+", "F2": 9.0, "F4": 6.0, "F6": 4.0}
    assert mpsrixs.levels({"model": model}).degeneracy[0] == 9  # 3H4
