"""Ions against closed forms and sum rules."""

import tomllib

import numpy as np
import pytest
from helpers import error
from ion_jobs import FORMS, changed, dimer, ion, oriented
from scipy.spatial.transform import Rotation

import mpsrixs
from mpsrixs.job._read import read_job
from mpsrixs.operators import L, S, c, cdag, n

B, C = 0.13, 0.5
RACAH = {"F2": 49 * B + 7 * C, "F4": 63 / 5 * C}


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
    job["spectrum"] |= {"q_over_pi": [[0.0], [0.5], [1.0]], "L3_peak": None}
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
