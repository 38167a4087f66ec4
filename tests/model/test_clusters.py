"""Local axes, limits, unlike ions and averages, each against another way to say it."""

import tomllib

import numpy as np
import pytest
from helpers import error
from ion_jobs import FORMS, GEOMETRY, HOPPING, changed, dimer, ion, oriented
from scipy.spatial.transform import Rotation

import mpsrixs
from mpsrixs.operators import n

TURNS = Rotation.from_rotvec([[0.4, -0.9, 0.6], [-1.7, 0.2, 2.0]]).as_matrix()
FIELD = np.array([0.02, 0.01, -0.03])


def differ(first, second):
    first, second = (x if hasattr(x, "xas") else mpsrixs.run(x) for x in (first, second))
    assert first.converged == second.converged == 1
    return max(error(first[name], second[name].values) for name in ("intensity", "xas"))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("Ni2+", {"crystal_field": {"ten_dq": 1.1, "ds": 0.1}}),
        ("Ni2+", {"core": "1s"}),
        ("Ir4+", {"shell": "t2g", "core": "p3/2", "crystal_field": {"ds": 0.1}}),
        ("Yb3+", {"core": "d5/2", "crystal_field": {"wybourne": {"B20": 0.1, "B43": 0.2}}}),
    ],
)
def test_an_ion_turned_with_its_frame_is_the_beam_turned_back(name, model):
    R, light = TURNS[0], {"L3_peak": 0.0, "omega_in": [0.0, 1.0]}
    fields = {"exchange_field": FIELD, "magnetic_field": FIELD[::-1]}
    turned = ion(name, model | fields | {"frames": R}, **light)
    back = ion(name, model | {key: R @ vector for key, vector in fields.items()}, **light)
    assert differ(turned, oriented(back, R)) < 1e-8 and differ(turned, back) > 0.02


def test_matrices_are_in_local_axes_and_spins_in_global_ones():
    D = [np.einsum("aij,bij->ab", FORMS, R.T @ FORMS @ R) for R in TURNS]  # columns: local orbitals
    rng = np.random.default_rng(3)
    hopping, field = rng.normal(size=(2, 10, 10)) / 9 + 1j * rng.normal(size=(2, 10, 10)) / 9
    field, D = field + field.conj().T, [np.kron(each, np.eye(2)) for each in D]

    def job(first, second, **keys):
        model = {"shell": "d", "electrons": 18, "extra": "0.1*S(1, x, d)", "exchange_field": FIELD}
        model["crystal_field"] = {"matrix": [x @ field @ x.T for x in (first, second)]}
        bonds = [[0, 1, (first @ hopping @ second.T).tolist()]]
        return changed(changed(dimer(), "model", **model, **keys), "lattice", bonds=bonds)

    local, plain = job(np.eye(10), np.eye(10), frames=TURNS), job(*D)
    assert differ(local, plain) < 1e-8
    for name in ("energy", "S2", "L2", "J2"):
        np.testing.assert_allclose(*(mpsrixs.levels(x)[name] for x in (local, plain)), atol=1e-8)


def test_a_d_shell_with_no_eg_electron_is_t2g():
    t2g, whole = dimer(), np.random.default_rng(0).normal(size=(5, 5)).astype(object)
    whole[np.ix_([1, 2, 4], [1, 2, 4])] = np.array(HOPPING, dtype=object)
    limited = changed(t2g, "model", shell="d", max_electrons={"eg": 0})
    assert differ(changed(limited, "lattice", bonds=[[0, 1, whole.tolist()]]), t2g) < 1e-9


def test_a_limit_is_an_infinite_price(request):
    """A price that is zero up to the limit leaves P H P, but for terms of order 1 / price."""
    light = {"omega_in": [-3.0, -1.0], "omega": np.linspace(0, 3, 13)}
    eg = n(0, "eg")
    priced = mpsrixs.run(ion("Cr3+", {"extra": 1e5 * eg * (eg - 1)}, **light))
    limited = ion("Cr3+", {"max_electrons": {"eg": 1}}, **light)
    assert differ(limited, priced) < 1e-3 and differ(ion("Cr3+", **light), priced) > 0.05
    assert "80, diagonalized" in mpsrixs.plan(limited) and "570, diagonalized" in mpsrixs.plan(
        limited
    )
    dense = mpsrixs.run(limited)
    request.getfixturevalue("as_if_large")
    assert differ(limited, dense) < 1e-5


def test_the_core_hole_may_have_its_own_limit():
    model = {"U": 7.3, "ligands": {"delta": 4.7, "V_eg": 2.0, "V_t2g": 1.2}}
    model |= {"core_hole": {"U_cv": 8.5}, "max_holes": {"ligands": 0}}
    light = {"L3_peak": 0.0, "omega_in": [0.0, 1.0]}
    assert differ(ion(model=model, **light), ion(**light)) < 1e-7  # no hop is left
    model["core_hole"]["max_holes"] = {"ligands": 1}
    text = mpsrixs.plan(ion(model=model, **light))
    assert "45, diagonalized" in text and "120, diagonalized" in text


def octahedron(**spectrum):
    model = {"ion": ["Ni2+", *["O2-"] * 6], "U": {"Ni": 7.3}, "core_hole": {"U_cv": 8.5}}
    model |= {"onsite": {"Ni": 4.7 - 8 * 7.3}, "exchange_field": {"Ni": FIELD}}
    lattice = {"kind": "custom", "positions": [[0, 0, 0], *2.1 * np.eye(3), *-2.1 * np.eye(3)]}
    lattice["slater_koster"] = [{"between": ["O", "Ni"], "sigma": -1.2, "pi": 0.6}]
    return ion(model=model, q_over_pi=[[0, 0, 0]], **spectrum) | {"lattice": lattice}


def test_six_oxygens_are_the_ligand_field_model():
    """V_eg = sqrt(3) pd sigma and V_t2g = 2 pd pi, however each oxygen's own axes are turned."""
    light = {"L3_peak": 0.0, "omega_in": [0.0, 1.5]}
    model = {"U": 7.3, "core_hole": {"U_dp": 8.5}, "exchange_field": FIELD}
    model["ligands"] = {"delta": 4.7, "V_eg": 1.2 * 3**0.5, "V_t2g": 1.2}
    frames = [np.eye(3), *Rotation.random(6, rng=0).as_matrix()]
    found = mpsrixs.run(changed(octahedron(**light), "model", frames=frames))
    assert differ(found, ion(model=model, **light)) < 1e-7
    assert mpsrixs.run(tomllib.loads(found.job)).job == found.job


def test_the_oxygen_k_edge_shows_the_hole_of_a_bond():
    """One hole lies in x2-y2 and px. The oxygen's share of it is sin^2 of half the mixing angle."""
    delta, sigma, gamma = 3.0, 1.5, 0.3
    model = {"kind": "multiplet", "shell": ["d", "p"], "electrons": [9, 6], "core": "1s"}
    model["extra"] = f"{delta}*n(0, x2y2) - 1e6*n(0, z2)"
    lattice = {"kind": "custom", "positions": [[0, 0], [1.9, 0]]}
    lattice |= {"slater_koster": [{"between": ["d", "p"], "sigma": sigma}], "core_sites": "p"}
    light = {"kind": "xas", "channels": ["sigma"], "gamma": gamma, "peak": 0.0, "omega_in": [0.0]}
    light["geometry"] = {"incidence": 90, "azimuth": [0, 90]}
    job = {"model": model, "lattice": lattice, "spectrum": light}
    share = np.sin(np.arctan2(3**0.5 * sigma, delta) / 2) ** 2
    np.testing.assert_allclose(mpsrixs.run(job).xas[:, 0, 0], [0, share / np.pi / gamma], atol=1e-6)
    assert mpsrixs.ground_state(job).expect("2 - n(1, px)") == pytest.approx(share, abs=1e-6)
    occupation = mpsrixs.levels(job).occupation.isel(level=0)
    assert occupation.sel(site=1, orbital="px") == pytest.approx(2 - share, abs=1e-6)
    assert occupation.sel(site=0, orbital="px").isnull()


def test_wannier_functions_may_join_unlike_shells(tmp_path):
    h = np.random.default_rng(0).normal(size=(8, 8)).round(4)
    h += h.T
    rows = (f"0 0 0 {a + 1} {b + 1} {h[a, b]:.6f} 0.0" for b in range(8) for a in range(8))
    (tmp_path / "cuo_hr.dat").write_text("\n".join(["made up", "8", "1", "1", *rows, ""]))
    wannier = {"file": tmp_path / "cuo_hr.dat", "orbitals": [[1, 2, 3, 4, 5], [6, 7, 8]]}
    lattice = {"kind": "custom", "positions": [[0], [1]], "wannier": wannier}
    model = {"kind": "multiplet", "shell": ["d", "p"], "electrons": 1}
    found = mpsrixs.levels({"lattice": lattice, "model": model})
    np.testing.assert_allclose(found.energy + found.ground_energy, np.linalg.eigvalsh(h), atol=1e-9)


def mean(jobs, weights):
    results = [mpsrixs.run(job)[["intensity", "xas"]] for job in jobs]
    return (sum(w * x for w, x in zip(weights, results, strict=True)) / sum(weights)).assign(
        converged=1
    )


def test_inequivalent_sites_are_averaged():
    sites = [("Ni2+", 1.1, 0.0, TURNS[0]), ("Ni3+", -0.6, 1.5, TURNS[1])]

    def job(name, ten_dq, onsite, frames, **keys):
        model = {"crystal_field": {"ten_dq": ten_dq}, "onsite": onsite, "frames": frames}
        return ion(name, model | {"magnetic_field": FIELD} | keys)

    found = mpsrixs.run(job(*map(list, zip(*sites, strict=True)), weights=[1, 2]))
    assert differ(found, mean([job(*site) for site in sites], [1, 2])) < 1e-10
    placed = changed(tomllib.loads(found.job), "spectrum", L3_peak=0.0, kind="xas")
    near = changed(placed, "spectrum", channels=["isotropic"], omega_in=np.linspace(-3, 3, 601))
    assert mpsrixs.run(near).xas[0].idxmax() == pytest.approx(0)


def test_a_domain_turns_the_whole_cluster():
    job = changed(dimer(L3_peak=None, omega_in=[1700.0]), "model", exchange_field=FIELD)
    found = changed(job, "spectrum", domains=TURNS, domain_weights=[1, 3])
    assert differ(found, mean([oriented(job, R) for R in TURNS], [1, 3])) < 1e-10


FAULTS = [
    (
        ion(
            "Ce3+", {"crystal_field": None, "ion": None, "shell": "f", "core": "s", "electrons": 1}
        ),
        "Neither a dipole.*model.core",
    ),
    (ion(model={"core": "p5/2"}), "model.core = 'p5/2' is unknown"),
    (ion(model={"core": "M5"}), "model.core = 'M5' is unknown"),
    (ion(model={"core": "4d"}), "Its table has 1s, 2s, 2p"),
    (ion(omega_in="K"), "Set model.core = '1s'"),
    (ion(model={"core": "1s"}, gamma_L2=0.5), "has one edge only"),
    (ion(model={"F6": 1.0}), "model.F6 = 1.0 has no meaning in the d shell"),
    (ion(model={"core_hole": {"G2": 1.0}}), "core_hole.G2 = 1.0 has no meaning"),
    (ion(model={"core_hole": {"U_cv": 1.0, "U_dp": 1.0}}), "given twice"),
    (ion(model={"shell": "f"}), "does not suit Ni2"),
    (ion("Ce3+"), "ten_dq = 1.1 has no meaning in the f shell"),
    (ion("Gd3+", {"crystal_field": {"stevens": {"B20": 1}}}), "Stevens factor of rank 2 is zero"),
    (ion(model={"crystal_field": {"wybourne": {"B23": 1}}}), "wybourne.B23 is not a known key"),
    (
        ion(model={"max_electrons": {"eg": 1}}),
        "No state of 8 electrons is within model.max_electrons",
    ),
    (ion("Co3+", {"max_electrons": {"eg": 0}}), "no room.*max_electrons.*model.core_hole"),
    (ion(model={"max_holes": {"ligands": 1}}), "model.max_holes names 'ligands'"),
    (ion(model={"max_holes": {"eg": 0.5}}), "whole numbers"),
    (ion(model={"frames": 2 * np.eye(3)}), "model.frames is not a rotation"),
    (ion(model={"frames": [-np.eye(3)]}), r"model.frames\[0\].*left-handed"),
    (ion(model={"frames": TURNS}), "model.frames has 2 entries for 1 ion"),
    (ion(model={"extra": "n(0, px)"}), "ion 0 has a d shell"),
    (ion(model={"magnetic_field": FIELD}, domains=TURNS), "stay with the magnet"),
    (ion(domains=TURNS, domain_weights=[1]), "domain_weights has 1 entries"),
    (ion(geometry={"incidence": [10, 20], "two_theta": [90, 100, 110]}), "go in step"),
    (ion(geometry=GEOMETRY | {"incidence": [10, 120]}), "below incidence = 120"),
    (ion(kind="xas", fluorescence=True, geometry={"incidence": 9}), "two_theta is missing"),
    (ion("Ce3+", {"crystal_field": None}, omega_in="L3"), "'L3' is no edge of model.core"),
    (ion("U4+", {"crystal_field": None, "core": "3d3/2"}, omega_in="M5"), "needs the lower edge"),
    (ion(model={"core": "K", "core_hole": {"F2_cv": 1.0}}), "core_hole.F2_cv = 1.0 has no meaning"),
    (ion(model={"crystal_field": {"stevens": {"B20": 1, "b20": 1}}}), "two spellings"),
    (changed(octahedron(), "model", core="K"), "on Ni and O.*Choose one"),
    (changed(octahedron(), "model", U={"O": 4.0}), "model.U is missing for Ni"),
    (
        changed(
            changed(octahedron(), "model", core_hole={"U_cv": {"Ni": 8.5}}),
            "lattice",
            core_sites="O",
        ),
        "U_cv is missing for O",
    ),
    (changed(dimer(), "model", weights=[1, 1]), "averages over single ions"),
    (changed(octahedron(), "lattice", core_sites=[0, 1]), "on Ni and O, whose edges differ"),
    (changed(octahedron(), "lattice", core_sites="Cu"), "lattice.core_sites names 'Cu'"),
    (changed(octahedron(), "lattice", bonds=[[0, 1, 0.3]]), "needs a matrix"),
    (changed(octahedron(), "lattice", bonds=[[0, 1, np.eye(5)]]), "needs 3 columns"),
    (
        changed(octahedron(), "lattice", slater_koster=[{"between": ["d", "p"], "delta": 1}]),
        "delta has no meaning",
    ),
]


@pytest.mark.parametrize(("job", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(job, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        mpsrixs.plan(job)


def test_setting_one_element_does_not_drop_the_others():
    job = changed(octahedron(), "model", U=[7.3, *[4.0] * 6])
    with pytest.raises(mpsrixs.InputError, match=r"model.U.O cannot be set"):
        mpsrixs.scan(job, {"model.U.O": [3.0, 4.0]})


def test_the_hole_of_a_rare_earth_halide_is_on_the_rare_earth():
    job = changed(octahedron(), "lattice", slater_koster=[{"between": ["F", "Yb"], "sigma": 0.3}])
    job["model"] = {"kind": "multiplet", "ion": ["Yb3+", *["F-"] * 6], "U": {"Yb": 7.0}}
    job["model"]["core_hole"] = {"U_cv": 9.0}
    assert "d on 1 Yb site(s), by a dipole" in mpsrixs.plan(job)


def test_one_number_for_unlike_shells_is_told():
    with pytest.warns(UserWarning, match="model.U = 7.3 acts on every ion"):
        mpsrixs.plan(changed(octahedron(), "model", U=7.3))
