"""Unit cells, their terms and paths, and spin models."""

import tomllib

import numpy as np
import pytest
from cell_oracle import HOP, CellOracle, random_cell_job
from helpers import ROOT, chain, cli, error, reference

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import job_data, read_job, with_changes
from mpsrixs.operators import S, n
from mpsrixs.plotting import plot_lattice

pytestmark = pytest.mark.filterwarnings("ignore:The spectrum of")
OMEGA = np.linspace(-0.5, 5, 23).tolist()


def magnet(lattice, spin=0.5, q=(1.0,), channels=("xx", "zz"), **model):
    spectrum = {"kind": "structure-factor", "channels": list(channels), "q_over_pi": [list(q)]}
    return {
        "lattice": lattice,
        "model": {"kind": "spin", "spin": spin, **model},
        "spectrum": spectrum | {"eta": 0.3, "omega": OMEGA},
    }


def check(job, limit, **solver):
    oracle, result = CellOracle(job), mpsrixs.run(job | {"solver": solver})
    maps, xas = oracle.spectra()
    assert result.converged and result.ground_degeneracy == oracle.ground.shape[1]
    assert error(result.intensity, maps) < limit
    assert "paths" not in job["spectrum"] or error(result.xas, xas) < limit
    return result


@pytest.mark.parametrize("seed", range(12, 36))
def test_random_cells_on_ed(seed, monkeypatch):
    if seed % 3 == 0:
        monkeypatch.setattr("ed_backend.routes._ground_state._POINT_GROUP_FROM", 0)
    check(random_cell_job(seed), 1e-5, backend="ed")


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 6])
def test_random_cells_on_mps(seed):
    check(random_cell_job(seed), 1e-2, backend="mps")


@pytest.mark.parametrize("name", ["oxygen_edge", "spin_one", "two_orbitals", "xxz_field"])
def test_references_on_mps(name):
    job, expected = reference(f"cell_{name}", backend="mps")
    result = mpsrixs.run(job)
    assert result.converged and error(result.intensity, expected["intensity"]) < 1e-2


def test_mixed_spins_on_an_mps_that_truncates(sweeping):
    lattice = {"kind": "cell", "axes": [[2]], "positions": [[0], [1]], "shape": [5]}
    bond = "S(0,x)*S(1,x) + S(0,y)*S(1,y) + 1.2*S(0,z)*S(1,z)"
    terms = [{"sites": [[0, 1], end], "operator": bond} for end in ([0, 0], [1, 0])]
    job = magnet(lattice, [0.5, 1], (0.6,), terms=terms)
    exact = mpsrixs.run(job | {"solver": {"backend": "ed"}})
    found = mpsrixs.run(job | {"solver": {"backend": "mps", "max_bond": 30, "accuracy": 0.03}})
    assert found.bond_dimension <= 30 < 6**2.5 and found.ground_degeneracy == 2
    assert error(found.intensity, exact.intensity) < min(found.error_estimate, 0.03)


@pytest.mark.parametrize("spin", [0.5, 2.5])
def test_a_ferromagnet_in_a_field_has_one_magnon(spin):
    ring = {"kind": "chain", "sites": 4, "periodic": True}
    field = [{"sites": [[0]], "operator": "-0.3*S(0,z)"}]
    result = mpsrixs.run(magnet(ring, spin, (0.5,), ["xx"], J=-0.4, terms=field))
    line = spin / 2 * 0.3 / np.pi / ((np.array(OMEGA) - 0.3 - 2 * 0.4 * spin) ** 2 + 0.3**2)
    assert error(result.intensity, [[[line]]]) < 1e-6
    assert result.total_weight.item() == pytest.approx(spin / 2)


@pytest.mark.parametrize("kind", ["rixs", "raman"])
def test_a_built_in_model_is_the_same_as_a_cell(kind):
    raman = {"kind": kind, "channels": ["xx"], "core_potential": None, "q_over_pi": None}
    model = {"t_prime": -0.3, "V": 0.5, "twist_over_pi": [0.1]}
    job = chain(4, 3, True, model=model, **raman if kind == "raman" else {})
    terms = [
        {"sites": [[0], [1]], "operator": f"-{HOP} + 0.25*n(0)*n(1)", "plus_hc": True},
        {"sites": [[0], [2]], "operator": f"0.3*{HOP}", "plus_hc": True},  # two placements meet
    ]
    lattice = {"kind": "cell", "axes": [[1]], "positions": [[0]], "shape": [4], "periodic": True}
    own = {"U": 6.0, "electrons": 3, "twist_over_pi": [0.1], "terms": terms}
    built_in, cell = map(mpsrixs.run, (job, job | {"lattice": lattice, "model": own}))
    assert error(cell.intensity, built_in.intensity) < 1e-9
    assert error(mpsrixs.run(tomllib.loads(cell.job)).intensity, cell.intensity) < 1e-12


def test_custom_paths_give_the_map_and_the_xas_of_rixs():
    job = chain(5, 4, channels=["spin-conserved"])
    paths = [
        {"sites": [[0]], "absorb": f"cdag(0,{s})", "emit": f"c(0,{s})", "potential": "-4*n(0)"}
        for s in ("up", "down")
    ]
    custom = chain(5, 4, kind="custom", paths=paths, channels=None, core_potential=None)
    built_in, own = map(mpsrixs.run, (job, custom))
    assert error(own.intensity, built_in.intensity) < 1e-9 > error(own.xas, built_in.xas)


def test_a_term_on_oxygens_reaches_the_one_at_the_edge():
    job = chain(1, 8, channels=["spin-flip"]) | {"lattice": {"kind": "cuo-chain", "cells": 2}}
    by_key = with_changes(job, {"model.onsite": {"Cu": 0.0, "O": 1.5}})
    by_term = with_changes(job, {"model.terms": [{"sites": [[0, 1]], "operator": "1.5*n(0)"}]})
    assert Problem(read_job(by_key)).system() == Problem(read_job(by_term)).system()


@pytest.mark.parametrize(
    ("kind", "translations", "rotations"),
    [("triangular", 9, 12), ("honeycomb", 9, 12), ("kagome", 9, 12)],
)
def test_symmetries_are_found(kind, translations, rotations):
    lattice = {"kind": kind, "shape": [3, 3], "periodic": True}
    system = Problem(read_job(magnet(lattice, q=(0, 0), J=1.0))).system()
    assert (len(system.abelian), len(system.point_group)) == (translations, rotations)
    assert system.spin_rotation


def test_spins_of_different_size_are_not_taken_for_alike():
    ladder = magnet({"kind": "ladder", "rungs": 3, "periodic": True}, [0.5, 1], (0, 1), J=1.0)
    assert len(Problem(read_job(ladder)).system().point_group) == 2
    check(ladder, 1e-5)


def test_each_size_of_spin_is_a_centre():
    """Uncoupled spins in a field make the centre-site sum exact, if both sizes are centres."""
    field = [{"sites": [[0]], "operator": "-S(0,z)"}]
    job = magnet({"kind": "chain", "sites": 6}, [0.5, 1.5] * 3, channels=["xx"], terms=field)
    result = mpsrixs.run(job | {"solver": {"core_sum": "centre"}})
    assert result.total_weight.item() == pytest.approx((0.5 + 1.5) / 4)


def test_two_paths_on_the_same_sites_are_two_centres():
    field = [{"sites": [[0]], "operator": "-S(0,z)"}]
    job = magnet({"kind": "chain", "sites": 6}, q=(0.0,), terms=field)
    paths = [
        {"sites": [[0]], "absorb": f"{size}*S(0,'-')", "position": [x]}
        for size, x in ((1, -0.2), (2, 0.3))
    ]
    job = with_changes(
        job, {"spectrum.kind": "custom", "spectrum.channels": None, "spectrum.paths": paths}
    )
    result = mpsrixs.run(job | {"solver": {"core_sum": "centre"}})
    assert result.total_weight.item() == pytest.approx((1 + 2) ** 2)


def test_a_centre_that_cannot_be_used_is_reported():
    cylinder = {"kind": "triangular", "shape": [5, 3], "periodic": [False, True]}
    with pytest.warns(UserWarning, match="exact sum is taken"):
        read_job(magnet(cylinder, q=(0, 0), J=1.0), {"solver.core_sum": "centre"})


def test_a_bond_that_returns_to_its_site_adds_no_constant():
    job = magnet({"kind": "triangular", "shape": [4, 1], "periodic": True}, J=1.0)
    assert mpsrixs.ground_state(job).energy == pytest.approx(2 * -2.0)  # two rings of four


def test_an_ising_chain_with_no_charge_and_complete_bases():
    terms = [
        {"sites": [[0], [1]], "operator": "-S(0,z)*S(1,z)"},
        {"sites": [[0]], "operator": "0.4*S(0,x)"},
    ]
    job = magnet({"kind": "chain", "sites": 14}, q=(0.3,), channels=["zz"], terms=terms)
    exact, found = (mpsrixs.run(job | {"solver": {"backend": name}}) for name in ("ed", "mps"))
    assert found.converged and error(found.intensity, exact.intensity) < 1e-3


def test_python_operators_keep_what_vanishes_for_an_electron():
    job = magnet({"kind": "chain", "sites": 4}, 1, J=1.0)
    as_text = {"sites": [[0]], "operator": "0.2*S(0,'+')**2 + 0.3*S(0,z)**2", "plus_hc": True}
    operator = 0.2 * S(0, "-").dagger() * S(0, "+") + sum([S(0, "z") ** 2]) * 0.3
    typed = mpsrixs.Term(sites=[[0]], operator=operator, plus_hc=True)
    expected = check(with_changes(job, {"model.terms": [as_text]}), 1e-5).intensity
    result = mpsrixs.run(with_changes(job, {"model.terms": [typed]}))
    assert error(result.intensity, expected) < 1e-9
    assert error(mpsrixs.run(tomllib.loads(result.job)).intensity, expected) < 1e-9


def test_a_line_of_momenta():
    line = {"start": [0, 0], "stop": [1, "1/sqrt(3)"], "points": 3}
    job = magnet({"kind": "honeycomb", "shape": [2, 1]}, J=1.0)
    result = mpsrixs.run(with_changes(job, {"spectrum.q_over_pi": line}))
    np.testing.assert_allclose(result.qy_over_pi, np.array([0, 0.5, 1]) / 3**0.5)


def term(sites, operator):
    return {
        "model.terms": [
            {"sites": [[0, 0], [0, 1]], "operator": "0"},
            {"sites": sites, "operator": operator},
        ]
    }


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (term([[0, 0], [1, 0]], "S(0,'+')*S(1,'-')"), r"terms\[1\].*not Hermitian.*plus_hc = true"),
        (term([[0, 2]], "S(0,z)"), r"terms\[1\].sites.*\[0, 2\].*outside the cell.*0 to 1"),
        (term([[0]], "S(0,z)"), r"terms\[1\].sites.*as in \[0, 0\]"),
        (term([0, 1], "S(0,z)"), r"terms\[1\].sites.*list of addresses"),
        (term([[0, 0]], "S(1,z)"), r"terms\[1\].operator acts on site 1.*0 to 0"),
        (term([[0, 0], [3, 0]], "S(0,z)*S(1,z)"), "two addresses of the same site"),
        (term([[0, 0]], "h*S(0,z)"), r"terms\[1\].operator.*'h'.*\[parameters\]"),
        (term([[0, 0]], "n(0)"), "a spin model has only S"),
        (term([[0, 0]], n(0)), "not made of S alone"),
        ({"model.spin": 0.7}, "whole or half-whole"),
        ({"model.spin": [0.5, 1, 1]}, "one for each of the cell's 2"),
        ({"model.spin": None}, "model.spin is missing"),
        ({"model.electrons": 6}, "no meaning for model.kind = 'spin'"),
        ({"spectrum.channels": ["charge"]}, "a spin model has none"),
        ({"lattice.rungs": "infinite"}, "lattice.periodic does not go"),
        ({"lattice": {"kind": "kagome", "shape": [2]}}, "must be 2 whole"),
        ({"lattice": {"kind": "cell", "shape": [2]}}, "needs lattice.axes and lattice.positions"),
        (
            {"lattice": {"kind": "cell", "shape": [2], "axes": [[1, 0]], "positions": [[0, 0]]}},
            r"model.J has no bonds.*\[\[model.terms\]\]",
        ),
    ],
)
def test_faults_are_named(changes, words):
    job = magnet({"kind": "ladder", "rungs": 3, "periodic": True}, q=(0, 1), J=1.0)
    with pytest.raises(mpsrixs.InputError, match=words):
        read_job(job, changes)


def test_the_drawing_has_each_term_where_it_acts():
    ax = plot_lattice(job_data(ROOT / "tests/reference/cell_kitaev.toml"))
    drawn = {each.get_label().split(":")[0]: each for each in ax.collections}
    steps = np.array([curve[-1] - curve[0] for curve in drawn["terms[2]"].get_segments()])
    np.testing.assert_allclose(steps, [[0, 3**-0.5]] * 4, atol=1e-12)
    assert len(drawn["core sites"].get_offsets()) == 8 and len(drawn["bonds"].get_segments()) == 12


@pytest.mark.parametrize("model", ["spin", "cell"])
def test_the_templates_draw_and_run(model, tmp_path):
    assert cli("init", "job.toml", "--model", model, cwd=tmp_path).returncode == 0
    assert cli("plan", "job.toml", "--draw", "lattice.png", cwd=tmp_path).returncode == 0
    assert (tmp_path / "lattice.png").stat().st_size > 10_000
    assert mpsrixs.run(tmp_path / "job.toml").converged
