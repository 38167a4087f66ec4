"""What a multiplet job fills in, refuses and warns of, and its commands."""

import shlex
import tomllib

import numpy as np
import pytest
from helpers import error, reference
from ion_jobs import GEOMETRY, changed, dimer, ion
from typer.testing import CliRunner

import mpsrixs
from mpsrixs.cli._app import app
from mpsrixs.job._read import read_job


def test_an_ion_supplies_the_published_integrals():
    job, expected = reference("multiplet_ni")
    kept = {
        key: job["model"][key]
        for key in ("kind", "crystal_field", "exchange_field", "temperature_kelvin")
    }
    hole = {"F2": job["model"]["F2"], "F4": job["model"]["F4"]}
    found = mpsrixs.run(job | {"model": kept | {"ion": "ni(II)", "core_hole": hole}})
    assert error(found.intensity, expected["intensity"]) < 5e-3  # the files' digits differ
    model = tomllib.loads(found.job)["model"]
    assert (model["ion"], model["electrons"], model["zeta"]) == ("Ni2+", 8, 0.0826)
    assert model["core_hole"]["G1"] == pytest.approx(0.8 * 5.787)
    in_mev = read_job(ion() | {"unit": "meV"}).model
    assert (in_mev.zeta, in_mev.temperature_kelvin) == (82.6, 10)


@pytest.mark.parametrize("name", ["Ti4+", "Ni2+", "Ir4+"])
def test_the_edges_are_placed_and_found(name):
    gamma = 2.0 if name == "Ir4+" else 0.15
    keys = {"kind": "xas", "channels": ["isotropic"], "gamma": gamma, "L3_peak": 500.0}
    model = {"crystal_field": {"ten_dq": 2.0}}
    L3, L2, both = (
        mpsrixs.run(ion(name, model, omega_in=edges, **keys)) for edges in (None, "l2", "both")
    )
    job = tomllib.loads(L3.job)
    near = mpsrixs.run(changed(job, "spectrum", omega_in=500 + gamma * np.array([-1e-3, 0, 1e-3])))
    assert near.xas.argmax("omega_in") == 1 and near.xas.max() >= L3.xas.max() - 1e-10
    zeta = job["model"]["core_hole"]["zeta_core"]
    assert L2.xas[0].idxmax() - 500 == pytest.approx(1.5 * zeta, rel=0.12)
    assert abs(both.omega_in.min() - L3.omega_in.min()) < gamma
    assert abs(both.omega_in.max() - L2.omega_in.max()) < gamma
    assert both.xas[0, [0, -1]].max() < 0.05 * both.xas.max() and both.sizes["omega_in"] < 450


@pytest.mark.parametrize("large", [False, True])
def test_gamma_differs_between_the_edges(large, request):
    keys = {"omega_in": [-4.0, 13.0], "L3_peak": -4.0}
    narrow = mpsrixs.run(ion(**keys))
    edge = tomllib.loads(narrow.job)["spectrum"]["edge"]
    wide = mpsrixs.run(ion(gamma=0.5, omega_in=[-4.0, 13.0], edge=edge))
    if large:
        request.getfixturevalue("as_if_large")
    found = mpsrixs.run(ion(gamma_L2=0.5, **keys))
    expected = np.stack([narrow.intensity[:, :, 0], wide.intensity[:, :, 1]], axis=2)
    assert error(found.intensity, expected) < 1e-5
    assert 2 < tomllib.loads(found.job)["spectrum"]["L2_from"] < 11


def test_a_scan_shares_one_window():
    job = ion(omega_in="L3", channels=["pi"])
    found = mpsrixs.scan(job, {"model.onsite": {"start": 0, "stop": 10, "points": 2}})
    peaks = found.xas.sel(channel="pi").idxmax("omega_in").values
    assert found.converged.all() and peaks[1] - peaks[0] == pytest.approx(10, abs=0.13)


def test_the_elastic_line_goes_with_a_level_that_is_all_but_degenerate():
    job = ion(model={"exchange_field": [0, 0, 1e-7]}, omega=[0.0, 1.1], elastic=False)
    found = mpsrixs.run(job).intensity
    assert (
        error(found, mpsrixs.run(changed(job, "model", exchange_field=[0, 0, 0])).intensity) < 1e-3
    )
    assert found.sel(omega=0).max() < 0.02 * found.max()


def without(job, table, key):
    return job | {table: {name: value for name, value in job[table].items() if name != key}}


HUBBARD = reference("chain8")[0]
FAULTS = [
    (ion("Xx2+"), r"unknown.*Ni2\+.*Ir4\+"),
    (changed(ion(), "solver", backend="mps"), "exact diagonalization only"),
    (ion(model={"t": 0.4}), "model.t = 0.4 has no meaning"),
    (ion(model={"shell": "t2g"}), "8 electrons do not fit"),
    (ion("Ru2+", {"shell": "t2g"}), "nothing can be absorbed"),
    (ion(model={"electrons": [5, 3]}), "must be a total"),
    (ion(model={"extra": "n(0)"}), "must name its orbitals"),
    (ion(model={"extra": "n(0, L_xy)"}), "needs model.ligands"),
    (ion(model={"extra": "n(0, up, xz2)"}), "orbital 'xz2' is unknown"),
    (ion(model={"extra": "cdag(0, up, xy)*c(0, up, z2)"}), "not Hermitian"),
    (ion(model={"ligands": {"delta": 4, "V_eg": 2, "V_t2g": 1}}), "model.U is missing"),
    (ion(model={"crystal_field": {"matrix": np.eye(3)}}), "3 orbitals, but the d shell has 5"),
    (ion(model={"crystal_field": {"matrix": np.eye(5, k=1)}}), r"not Hermitian.*\[0\]\[1\]"),
    (ion(model={"crystal_field": {"matrix": [[1, "x"], [0, 1]]}}), "holds 'x'"),
    (ion(model={"exchange_field": 0.1}), r"\[x, y, z\]"),
    (ion(model={"core": "p3/2"}, omega_in="L2"), "needs an L2 edge"),
    (ion(model={"magnetic_field": [0, 0, 1e-3]}, powder=True), "stay with the magnet"),
    (ion(model={"G1": 4.0}), r"belongs in \[model.core_hole\]"),
    (ion(channels=["spin-flip"]), "unknown for rixs"),
    (ion(kind="raman"), "Use 'rixs' or 'xas'"),
    (ion(core_potential=3.0), "no meaning for this model.kind"),
    (ion(edge=850.0, L3_peak=853.0), "not both"),
    (ion(q_over_pi=[[1.0]]), "no effect on one ion"),
    (ion(geometry={"incidence": 20}), "two_theta is missing"),
    (ion(geometry=GEOMETRY | {"normal": [1, 1, 1]}), "must lie in the surface"),
    (ion() | {"unit": "t"}, "need unit"),
    (ion() | {"lattice": {"kind": "chain", "sites": 2}}, "takes kind = 'custom'"),
    (dimer(geometry=GEOMETRY), "Several ions need q"),
    (changed(dimer(), "model", shell="d"), "3 orbitals, but"),
    (without(ion(), "spectrum", "eta"), "spectrum.eta is missing"),
    (changed(HUBBARD, "model", zeta=0.1), "set model.kind = 'multiplet'"),
    (changed(HUBBARD, "model", extra="n(0, xy)"), "names an orbital"),
    (changed(HUBBARD, "spectrum", omega_in="L3"), "needs model.kind = 'multiplet'"),
    (changed(HUBBARD, "spectrum", kind="xas"), "needs model.kind = 'multiplet'"),
    (changed(HUBBARD, "spectrum", powder=True), "no meaning for this model.kind"),
    (changed(HUBBARD, "spectrum", geometry=GEOMETRY), "photon_energy is missing"),
    ({key: table for key, table in HUBBARD.items() if key != "lattice"}, "^lattice is missing"),
]


@pytest.mark.parametrize(("job", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(job, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        mpsrixs.run(job)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == 0
        return done.stdout

    command("init --model multiplet")
    assert "60, diagonalized whole" in command("plan job.toml")
    assert command("levels job.toml").splitlines()[1].split()[:4] == ["0", "0.000000", "1", "1.999"]
    command(
        "levels job.toml -o levels.nc --over 'model.crystal_field.ten_dq={start=0,stop=2,points=3}'"
    )
    command("run job.toml -o xas.nc --set spectrum.kind=xas")
    for name, column in {"levels": "n_0_xy", "xas": "linear_dichroism"}.items():
        command(f"plot {name}.nc -o {name}.png")
        command(f"export {name}.nc -o {name}.csv")
        assert column in (tmp_path / f"{name}.csv").read_text().splitlines()[0].split(",")
    assert mpsrixs.load("levels.nc").energy.dims == ("ten_dq", "level")
    assert mpsrixs.load("xas.nc").xas[0].idxmax() == pytest.approx(853.2, abs=0.11)


def test_a_zero_of_energy_does_not_add_to_delta():
    job = reference("multiplet_nio6")[0]
    moved = changed(job, "model", crystal_field={"ten_dq": 0.56, "matrix": 6 * np.eye(5)})
    np.testing.assert_allclose(mpsrixs.levels(moved).energy, mpsrixs.levels(job).energy, atol=1e-10)


@pytest.mark.filterwarnings("error")
def test_a_key_that_does_not_act_as_it_seems_to_is_told():
    stored = tomllib.loads(mpsrixs.run(ion()).job)
    read_job(stored)
    for job, words in [
        (changed(stored, "model", ion="Co2+"), "model.ion has no effect"),
        (changed(stored, "model", reduction=0.5), "model.reduction has no effect"),
        (ion(model={"F2": 3.0}), "core hole, F2 still"),
        (ion(omega_in=[853.0]), "L3_peak"),
    ]:
        with pytest.warns(UserWarning, match=words):
            mpsrixs.run(job)


def test_the_edge_moves_smoothly_with_a_parameter():
    edges = []
    for ten_dq in 1.1 + 1e-5 * np.arange(5):
        job = ion(model={"crystal_field": {"ten_dq": ten_dq}}, L3_peak=853.0, omega_in=[853.0])
        edges.append(tomllib.loads(mpsrixs.run(job).job)["spectrum"]["edge"])
    assert abs(np.diff(edges, 2)).max() < 5e-3 * abs(np.diff(edges)).min()
