"""Ions against closed FORMS and sum rules, and the two methods against each other."""

import shlex
import tomllib

import numpy as np
import pytest
from helpers import error, reference
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import mpsrixs
from mpsrixs.cli._app import app
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job
from mpsrixs.operators import L, S, c, cdag, n

B, C = 0.13, 0.5
RACAH = {"F2": 49 * B + 7 * C, "F4": 63 / 5 * C}
GEOMETRY = {"incidence": 25.0, "two_theta": 110.0, "azimuth": 20.0}
HOPPING = [[-0.06, "-0.3+0.1j", 0.04], [-0.25, -0.05, 0.02], ["0.03j", -0.01, 0.15]]
FORMS = np.zeros((5, 3, 3))  # each real orbital is r.Q.r
FORMS[0], FORMS[3] = np.diag([-1, -1, 2]) / 6**0.5, np.diag([1, -1, 0]) / 2**0.5
for k, (i, j) in {1: (0, 2), 2: (1, 2), 4: (0, 1)}.items():
    FORMS[k, i, j] = FORMS[k, j, i] = 0.5**0.5


def ion(name="Ni2+", model=None, **spectrum):
    keys = {
        "kind": "rixs",
        "channels": ["pi-sigma", "left"],
        "geometry": GEOMETRY,
        "gamma": 0.3,
        "eta": 0.1,
        "omega_in": [-4.5, -3.0, 0.0],
        "omega": np.linspace(-0.5, 4, 31),
    }
    own = {"kind": "multiplet", "ion": name, "crystal_field": {"ten_dq": 1.1}}
    return {"model": own | (model or {}), "spectrum": keys | spectrum}


def dimer(**spectrum):
    model = {"shell": "t2g", "core": "p3/2", "U": 1.5, "core_hole": {"U_dp": 2.0}}
    geometry = GEOMETRY | {"photon_energy": 2000.0, "lattice_constant": 1.0}
    job = ion(
        "Ir4+", model, **{"geometry": geometry, "gamma": 2.0, "omega_in": [0.0, 3.0]} | spectrum
    )
    positions = [[0.0, 0.0, 0.0], [0.4, -0.3, 0.5]]
    return job | {"lattice": {"kind": "custom", "positions": positions, "bonds": [[0, 1, HOPPING]]}}


def changed(job, table, **keys):
    return job | {table: job.get(table, {}) | keys}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("ed_backend.ions._methods._SMALL", 0)
    monkeypatch.setattr("ed_backend.ions._methods._LARGEST_DENSE", 0)


@pytest.mark.parametrize("electrons", [2, 8])
def test_the_terms_of_d2_and_d8(electrons):
    found = mpsrixs.levels({"model": {"kind": "multiplet", "electrons": electrons, **RACAH}})
    # 3F, 1D, 3P, 1G and 1S
    energies = [0, 5 * B + 2 * C, 15 * B, 12 * B + 2 * C, 22 * B + 7 * C]
    np.testing.assert_allclose(found.energy, energies, atol=1e-12)
    assert found.degeneracy.values.tolist() == [21, 5, 9, 9, 1]
    np.testing.assert_allclose(found.S2, [2, 0, 2, 0, 0], atol=1e-10)
    np.testing.assert_allclose(found.L2, [12, 6, 2, 20, 0], atol=1e-10)
    np.testing.assert_allclose(found.occupation, electrons / 5)


@pytest.mark.parametrize(("shell", "order"), [("d", [1.5, 2.5]), ("t2g", [1.5, 0.5])])
def test_spin_orbit_coupling_of_one_electron(shell, order):
    found = mpsrixs.levels(
        {"model": {"kind": "multiplet", "shell": shell, "electrons": 1, "zeta": 0.4}}
    )
    assert found.degeneracy.values.tolist() == [2 * j + 1 for j in order]
    assert found.energy[1] == pytest.approx(0.4 * (2.5 if shell == "d" else 1.5))
    if shell == "d":
        np.testing.assert_allclose(found.J2, [j * (j + 1) for j in order])


def test_d6_turns_from_high_to_low_spin():
    model = {
        "kind": "multiplet",
        "electrons": 6,
        "F2": 49 * B + 7 * 4.81 * B,
        "F4": 63 / 5 * 4.81 * B,
    }
    over = {"model.crystal_field.ten_dq": [19 * B, 21 * B]}  # Tanabe and Sugano's is near 20 B
    lowest = mpsrixs.levels({"model": model}, over).isel(level=0)
    np.testing.assert_allclose(lowest.S2, [6, 0], atol=1e-9)
    assert lowest.degeneracy.values.tolist() == [15, 1]
    t2g = lowest.occupation.sel(site=0, orbital=["zx", "yz", "xy"]).sum("orbital")
    np.testing.assert_allclose(t2g, [4, 6], atol=0.15)


def test_a_degenerate_level_is_whole_in_a_large_space(as_if_large):
    found = mpsrixs.levels({"model": {"kind": "multiplet", "electrons": 3, **RACAH}}, states=30)
    assert found.degeneracy.values.tolist() == [28, 12]  # 4F and 4P
    assert found.energy[1] == pytest.approx(15 * B)


def test_the_xmcd_sum_rules():
    """Thole's and Carra's, for d7 along z. The spin's needs pure edges, and so a huge zeta."""
    # Normal incidence sends the light along -z, with pi = -x and sigma = y: left is x - i y.
    zeta, gamma, holes = 4e4, 0.5, 3
    model = {"exchange_field": [0, 0, 0.05], "core_hole": {"zeta_core": zeta}, "temperature": 0.0}
    model |= {"crystal_field": {"ten_dq": 1.0, "ds": 0.05}}

    def mean(operator):
        energies = [
            mpsrixs.levels(ion("Co2+", model | {"extra": step * operator}), states=1).ground_energy
            for step in (1e-5, -1e-5)
        ]
        return float(energies[0] - energies[1]) / 2e-5

    job = ion("Co2+", model, kind="xas", channels=["left", "right", "isotropic"], gamma=gamma)
    job["spectrum"] |= {"geometry": {"incidence": 90.0}, "omega_in": None}
    centre = mpsrixs.run(job).omega_in.mean().item()
    # With omega = centre + w tan(x), a Lorentzian is smooth and periodic in x.
    x = np.pi * ((np.arange(600) + 0.5) / 600 - 0.5)
    job["spectrum"]["omega_in"] = np.concatenate(
        [centre + k * zeta + 6 * np.tan(x) for k in (0, 1.5)]
    )
    xas = mpsrixs.run(job).xas.values.reshape(3, 2, -1)
    left, right, isotropic = xas @ (6 * np.pi / len(x) / np.cos(x) ** 2)
    assert isotropic.sum() == pytest.approx(holes / 3, rel=1e-4)
    dichroism = (left - right) / (3 * isotropic.sum())
    assert dichroism.sum() == pytest.approx(mean(L(0, "z")) / (2 * holes), rel=1e-4)

    # T_z = sum (s_z - 3 r_z r.s / r^2)
    names = ["z2", "zx", "yz", "x2y2", "xy"]
    # <a| r_i r_j / r^2 |b> for the orbitals r.Q.r
    products = np.einsum("aik,bkj->abij", FORMS, FORMS)
    second = (
        np.multiply.outer(np.eye(5), np.eye(3)) + 2 * (products + products.swapaxes(2, 3))
    ) / 7
    quadrupole = np.multiply.outer(np.eye(5), np.eye(3)) - 3 * second
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    T = np.einsum("abj,jst->asbt", quadrupole[:, :, 2], pauli)
    spins = ["up", "down"]
    T_z = sum(
        T[a, s, b, t] * cdag(0, spins[s], names[a]) * c(0, spins[t], names[b])
        for a, s, b, t in np.argwhere(abs(T) > 1e-12)
    )
    expected = (2 * mean(S(0, "z", "d")) + 7 * mean(T_z)) / (3 * holes)
    assert dichroism[0] - 2 * dichroism[1] == pytest.approx(expected, rel=2e-3)


def test_the_linear_dichroism_of_a_hole_in_x2_y2():
    model = {"zeta": 0.0, "crystal_field": {"ten_dq": 1.0, "ds": 0.2}}
    found = mpsrixs.run(ion("Cu2+", model, kind="xas", channels=["sigma", "pi"], omega_in="both"))
    sigma = found.xas.sel(channel="sigma")
    np.testing.assert_allclose(
        found.linear_dichroism, sigma * np.cos(np.radians(25)) ** 2, atol=1e-12
    )
    assert (
        sigma.max() == pytest.approx(1 / 3 / (np.pi * 0.3), rel=0.05) and "intensity" not in found
    )


def oriented(job, rotation):
    normal, along = rotation[:, 2], rotation[:, 0]
    geometry = job["spectrum"]["geometry"] | {"normal": normal, "along": along}
    return changed(job, "spectrum", geometry=geometry)


def test_the_powder_of_one_ion_is_the_mean_over_rotations():
    """The 60 rotations of an icosahedron average every tensor up to rank 5."""
    job = ion(
        "Cu2+", {"exchange_field": [0.02, 0, 0.05], "crystal_field": {"ten_dq": 1.5, "ds": 0.2}}
    )
    job["model"] |= {"ion": None, "electrons": 9, "zeta": 0.1, "core_hole": {"zeta_core": 13.5}}
    job["spectrum"] |= {"channels": ["pi-sigma", "left-right", "pi"], "omega_in": [-6.0]}
    group = Rotation.create_group("I") * Rotation.from_rotvec([0.3, 0.1, 0.7])
    each = [mpsrixs.run(oriented(job, rotation)) for rotation in group.as_matrix()]
    powder = mpsrixs.run(changed(job, "spectrum", powder=True))
    for name in ("intensity", "xas"):
        assert error(powder[name], np.mean([result[name] for result in each], axis=0)) < 1e-10


@pytest.mark.slow
def test_the_powder_of_a_dimer_turns_q_too():
    job = changed(dimer(channels=["pi"]), "model", electrons=11)
    cosines, weights = np.polynomial.legendre.leggauss(5)
    turns, mean = 2 * np.pi * np.arange(10) / 10, 0
    for cos, weight in zip(cosines, weights, strict=True):
        for a, b in np.array(np.meshgrid(turns, turns)).reshape(2, -1).T:
            rotation = Rotation.from_euler("ZYZ", [a, np.arccos(cos), b]).as_matrix()
            mean += weight / 200 * mpsrixs.run(oriented(job, rotation)).intensity
    assert error(mpsrixs.run(changed(job, "spectrum", powder=True)).intensity, mean) < 1e-5


def test_a_powder_of_far_ions_is_that_of_one():
    one = ion(
        "Cu2+", {"core": "p3/2", "U": 9.0, "core_hole": {"U_dp": 0.0}}, powder=True, elastic=False
    )
    one["spectrum"] |= {"channels": ["pi"], "omega_in": [81.0], "omega": [0.9, 1.1, 1.3]}
    one["model"] |= {"exchange_field": [0, 0, 0.1]}
    lattice = {"kind": "custom", "positions": [[0, 0, 0], [1, 0, 0]], "bonds": []}
    two = changed(one, "spectrum", q_over_pi=[[0, 0, 0], [0, 0, 1.5]]) | {"lattice": lattice}
    found = mpsrixs.run(two).intensity
    assert error(found, np.repeat(mpsrixs.run(one).intensity.values, 2, axis=1)) < 1e-9


def test_rotating_crystal_fields_and_light_together_changes_nothing():
    R = Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix()
    D = np.einsum("aij,bij->ab", FORMS, R @ FORMS @ R.T)
    field = np.random.default_rng(1).normal(size=(5, 5)) / 4
    vectors = {"exchange_field": [0.02, 0.01, -0.03], "magnetic_field": [0.0, 0.02, 0.01]}

    def job(R, D):
        model = {key: R @ vector for key, vector in vectors.items()}
        return ion(model=model | {"crystal_field": {"matrix": D @ (field + field.T) @ D.T}})

    plain, turned = mpsrixs.run(job(np.eye(3), np.eye(5))), mpsrixs.run(oriented(job(R, D), R))
    assert error(turned.intensity, plain.intensity) < 1e-10 and error(turned.xas, plain.xas) < 1e-10
    assert error(mpsrixs.run(job(R, D)).intensity, plain.intensity) > 0.05


def test_two_ions_interfere_as_two_slits():
    model = {"kind": "multiplet", "shell": "t2g", "electrons": 1, "temperature": 0.0}
    model |= {
        "crystal_field": {"ds": -5.0},
        "exchange_field": [0, 0, 3.0],
        "core_hole": {"U_dp": 1e4},
    }
    job = dimer(channels=["sigma-sigma"], omega_in=[-2e4], gamma=50.0, omega=[0.2], eta=0.01)
    job["lattice"] |= {"positions": [[0.0], [1.0]], "bonds": [[0, 1, (0.1j * np.eye(3)).tolist()]]}
    job["spectrum"] |= {"q_over_pi": [[0.0], [0.5], [1.0]]}
    found = mpsrixs.run(job | {"model": model}).intensity.values.ravel()
    # The bonding state goes to the antibonding one as sin^2(q d / 2), beside the elastic tail.
    assert found[1] == pytest.approx((found[0] + found[2]) / 2) and found[2] > 30 * found[0]


def test_extra_names_orbitals():
    keys = {
        "crystal_field": {"ten_dq": 1.1},
        "exchange_field": [0.02, 0, 0],
        "magnetic_field": [0, 0.01, 0],
    }
    text = "0.66*n(0, eg) - 0.44*n(0, t2g) + 0.04*S(0, x, d) + 0.01*L(0, y) + 0.02*S(0, y, d)"
    written = mpsrixs.run(ion(model={"crystal_field": None, "extra": text}))
    assert error(written.intensity, mpsrixs.run(ion(model=keys)).intensity) < 1e-10
    assert mpsrixs.run(tomllib.loads(written.job)).job == written.job
    assert read_job(ion(model={"extra": "n(0, x2-y2)"})).model.extra == n(0, orbital="x2y2")


def test_extra_can_hold_products():
    model = {"kind": "multiplet", "electrons": 2}
    square = sum(L(0, axis) * L(0, axis) for axis in "xyz")
    found = mpsrixs.levels({"model": model | {"extra": square}})
    np.testing.assert_allclose(found.energy, [0, 2, 6, 12, 20], atol=1e-10)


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
    assert near.xas.argmax("omega_in") == 1 and near.xas.max() >= L3.xas.max()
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


LARGE = {
    "ligands": changed(reference("multiplet_nio6")[0], "spectrum", omega=np.linspace(-1, 3, 21)),
    "powder": ion("V3+", {"temperature_kelvin": 300}, powder=True, elastic=False, channels=["pi"]),
    "momenta": dimer(q_over_pi=[[q, 0.3, 0] for q in np.linspace(0, 3, 6)], omega=[0.0, 0.3, 0.6]),
    "gain": ion("Cu2+", {"temperature": 0.05}, omega=[-1.2, -1.1], eta=1e-3),
}


@pytest.mark.parametrize("name", LARGE)
def test_msbicg_gives_the_dense_map_within_its_estimate(name, request):
    exact = mpsrixs.run(changed(LARGE[name], "solver", accuracy=1e-9))
    request.getfixturevalue("as_if_large")
    found = mpsrixs.run(LARGE[name])
    assert (
        exact.converged == found.converged == 1
        and found.matvecs_intermediate > exact.matvecs_intermediate == 0
    )
    gaps = error(found.intensity, exact.intensity), error(found.xas, exact.xas)
    assert max(gaps) < found.error_estimate + 1e-9 < 1.1e-5


@pytest.mark.slow
def test_few_final_levels_leave_the_rest_to_lanczos(as_if_large, monkeypatch):
    monkeypatch.setattr("ed_backend.ions._methods._MOST_LEVELS", 3)
    job, expected = reference("multiplet_nio6")
    found = mpsrixs.run(job)
    assert found.converged == 1 and error(found.intensity, expected["intensity"]) < 1e-5
    warm = mpsrixs.run(changed(job, "model", temperature_kelvin=3000.0))
    assert warm.converged == 0


@pytest.mark.parametrize("method", ["msbicg-paper", "bicgstab", "minres"])
def test_other_methods(method):
    job, expected = reference("multiplet_ni", method=method)
    found = mpsrixs.run(job)
    assert found.converged == 1 and found.matvecs_intermediate > 0
    assert error(found.intensity, expected["intensity"]) < 1e-5


def test_channels_share_their_solves(as_if_large):
    two, many = (
        mpsrixs.run(ion(channels=channels)).matvecs_intermediate
        for channels in (["pi-pi", "sigma-pi"], ["pi", "sigma", "left", "right-left", "pi-sigma"])
    )
    assert many == two


def test_a_stopped_run_resumes(as_if_large, tmp_path):
    job, steps = read_job(changed(LARGE["ligands"], "solver", checkpoint_seconds=1e6)), []

    def watch(label, *_):
        steps.extend([label] * (label == "intermediate state"))
        if len(steps) == stop:
            raise TimeoutError

    stop = -1
    whole = run_job(job, progress=watch).dataset()
    count, stop, steps = len(steps), len(steps) - 5, []
    with pytest.raises(TimeoutError):
        run_job(job, tmp_path, progress=watch)
    stop, steps = -1, []
    resumed = run_job(job, tmp_path, progress=watch).dataset()
    assert len(steps) < 0.8 * count and error(resumed.intensity, whole.intensity) < 1e-10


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
