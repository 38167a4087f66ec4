"""Every shell and edge against closed forms, published tables and sum rules."""

import tomllib
import warnings

import numpy as np
import pytest
from helpers import error
from ion_jobs import GEOMETRY, changed
from scipy.spatial.transform import Rotation

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.model._crystal_fields import slater_koster, stevens_factor
from mpsrixs.model._operator import terms_of

CORES = ["s", "p", "p1/2", "p3/2", "d", "d3/2", "d5/2", "f", "f5/2", "f7/2"]
PAIRS = [(v, c) for v in "pdf" for c in CORES if (v, c) != ("f", "s")]


def levels(**model):
    return mpsrixs.levels({"model": {"kind": "multiplet", **model}})


def by_state(found):
    return np.repeat(found.energy.values, found.degeneracy.values.astype(int))


def test_the_terms_of_p2_and_f2():
    """They are Condon and Shortley's. Their mean is U, since there is one pair."""
    p2 = levels(shell="p", electrons=2, F2=25.0, U=3.0)
    np.testing.assert_allclose(by_state(p2), [0] * 9 + [6] * 5 + [15], atol=1e-11)
    F = np.array([0.04, 0.0055, 0.0006])
    terms = {33: (-25, -51, -13), 21: (-10, -33, -286), 5: (19, -99, 715), 13: (25, 9, 1)}
    states = [
        *(row for count, row in terms.items() for _ in range(count)),
        *[(45, 33, -1287), (-30, 97, 78)] * 9,
        (60, 198, 1716),
    ]
    keys = dict(zip(("F2", "F4", "F6"), F * [225, 1089, 184041 / 25], strict=True))
    f2, expected = levels(shell="f", electrons=2, U=3.0, **keys), np.sort(np.array(states) @ F)
    np.testing.assert_allclose(by_state(f2), expected - expected[0], atol=1e-11)
    for found in (p2, f2):
        assert found.ground_energy + by_state(found).mean() == pytest.approx(3.0)


@pytest.mark.parametrize(("shell", "core"), PAIRS)
def test_the_absorption_counts_the_holes(shell, core):
    """A dipole gives a third of them. The e k of a quadrupole has the square 3/4, in 5 parts."""
    lv, lc = "spdf".index(shell), "spdf".index(core[0])
    model = {"kind": "multiplet", "shell": shell, "core": core, "electrons": 4 * lv, "F2": 3.0}
    light = {"kind": "xas", "channels": ["isotropic"], "gamma": 1e5, "omega_in": [0.0]}
    weight = mpsrixs.run({"model": model, "spectrum": light}).xas.item() * np.pi * 1e5
    of_j = (int(core[1]) + 1) / (4 * lc + 2) if core[1:] else 1
    assert weight == pytest.approx(2 * of_j * (1 / 3 if abs(lv - lc) == 1 else 3 / 20))


@pytest.mark.parametrize(("shell", "core"), [(v, c) for v, c in PAIRS if len(c) == 1])
def test_u_cv_is_the_mean_repulsion(shell, core):
    lv, lc = "spdf".index(shell), "spdf".index(core)
    hole = {f"G{k}": 1 + k / 3 for k in range(abs(lv - lc), lv + lc + 1, 2)} | {"U_cv": 0.7}
    hole |= {f"F{k}_cv": 2.0 for k in range(2, 2 * min(lv, lc) + 1, 2)}
    model = {"kind": "multiplet", "shell": shell, "core": core, "electrons": 0, "core_hole": hole}
    light = {"kind": "xas", "channels": ["isotropic"], "gamma": 1.0}
    potential = Problem(read_job({"model": model, "spectrum": light})).model.ions().potential(0)
    pairs = [a for term, a in terms_of(potential).items() if [k for *_, k in term] == [0, 0]]
    assert sum(pairs) / (4 * lv + 2) / (4 * lc + 2) == pytest.approx(0.7)


def test_a_k_pre_edge_sees_the_orbital_that_e_and_k_span():
    """A hole in x2-y2 absorbs as sin^2(2 azimuth), with both e and k in the plane."""
    model = {"kind": "multiplet", "ion": "Cu2+", "core": "K", "zeta": 0.0, "core_hole": {"zeta": 0}}
    model["crystal_field"] = {"ten_dq": 1.0, "ds": 0.2}
    azimuth = np.array([0.0, 10.0, 30.0, 45.0])
    light = {"kind": "xas", "channels": ["sigma"], "gamma": 1.0, "peak": 8979.0}
    light |= {"geometry": {"incidence": 0, "azimuth": azimuth}, "omega_in": [8979.0]}
    found = mpsrixs.run({"model": model, "spectrum": light}).xas.values.ravel()
    np.testing.assert_allclose(
        found, 0.75 / np.pi * np.sin(np.radians(2 * azimuth)) ** 2, atol=1e-9
    )


@pytest.mark.parametrize("large", [False, True])
def test_a_k_pre_edge_cannot_reach_a_shell_that_lacks_its_orbital(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    model = {"kind": "multiplet", "shell": "t2g", "core": "s", "electrons": 5}
    light = {"kind": "rixs", "channels": ["sigma"], "gamma": 1.0, "peak": 0.0, "omega_in": [0.0]}
    light |= {"eta": 0.1, "omega": [0.0]}
    for azimuth, expected in ((0, 1), (45, 0), ([0, 45], [1, 0])):
        light["geometry"] = {"incidence": 0, "two_theta": 90, "azimuth": azimuth}
        with warnings.catch_warnings(action="ignore"):
            found = mpsrixs.run({"model": model, "spectrum": light})
        np.testing.assert_allclose(4 * np.pi * found.xas.squeeze(), expected, atol=1e-9)


def test_the_powder_of_a_quadrupole_is_the_mean_over_rotations():
    model = {"kind": "multiplet", "ion": "Cu2+", "core": "1s", "exchange_field": [0.1, 0, 0.05]}
    model["crystal_field"] = {"ten_dq": 1.0, "ds": 0.2}
    light = {"kind": "rixs", "channels": ["pi-sigma", "left"], "gamma": 1.0, "eta": 0.1}
    light |= {"geometry": GEOMETRY, "omega_in": [0.0], "omega": np.linspace(0, 2, 9)}
    cosines, weights = np.polynomial.legendre.leggauss(5)
    turns = 2 * np.pi * np.arange(9) / 9
    angles = [(a, np.arccos(cos), b) for cos in cosines for a in turns for b in turns]
    domains = Rotation.from_euler("ZYZ", angles).as_matrix()
    job = {"model": model, "spectrum": light}
    mean = mpsrixs.run(changed(job, "spectrum", domains=domains, domain_weights=weights.repeat(81)))
    powder = mpsrixs.run(changed(job, "spectrum", powder=True))
    assert error(powder.intensity, mean.intensity) < 1e-10 and error(powder.xas, mean.xas) < 1e-10


def test_the_stevens_factors_are_those_of_hutchings():
    table = {
        (3, 1): (-2 / 35, 2 / 315, 0),
        (3, 2): (-52 / 2475, -4 / 5445, 272 / 4459455),
        (3, 3): (-7 / 1089, -136 / 467181, -1615 / 42513471),
        (3, 7): (0, 0, 0),
        (3, 11): (4 / 1575, 2 / 45045, 8 / 3864861),
        (3, 13): (2 / 63, -2 / 1155, 4 / 27027),
        (2, 2): (-2 / 105, -2 / 315, 0),
    }
    for (ell, n), factors in table.items():
        found = [stevens_factor(ell, n, k) for k in (2, 4, 6)]
        np.testing.assert_allclose(found, factors, rtol=1e-12, atol=1e-15)


def test_stevens_parameters_multiply_the_operator_equivalents():
    """The hole of f13 has J = 7/2. A field in a general direction tells the sines' signs."""
    m, X, one = np.arange(-3.5, 4), 3.5 * 4.5, np.eye(8)
    z, plus = np.diag(m), np.diag(np.sqrt(X - m[:-1] * m[1:]), -1)
    z2, z4 = z**2, z**4
    radial = {
        "20": 3 * z2 - X * one,
        "21": z,
        "22": one,
        "40": 35 * z4 - (30 * X - 25) * z2 + (3 * X**2 - 6 * X) * one,
        "41": 7 * z**3 - (3 * X + 1) * z,
        "42": 7 * z2 - (X + 5) * one,
        "43": z,
        "44": one,
        "60": 231 * z**6
        - (315 * X - 735) * z4
        + (105 * X**2 - 525 * X + 294) * z2
        - (5 * X**3 - 40 * X**2 + 60 * X) * one,
        "61": 33 * z**5 - (30 * X - 15) * z**3 + (5 * X**2 - 10 * X + 12) * z,
        "62": 33 * z4 - (18 * X + 123) * z2 + (X**2 + 10 * X + 102) * one,
        "63": 11 * z**3 - (3 * X + 59) * z,
        "64": 11 * z2 - (X + 38) * one,
        "65": z,
        "66": one,
    }
    rng, B, field = np.random.default_rng(0), {}, np.array([0.3, -0.5, 0.2])
    h = 8 / 7 * (field[0] * (plus + plus.T) / 2 + field[1] * (plus - plus.T) / 2j + field[2] * z)
    for name, polynomial in radial.items():
        up = np.linalg.matrix_power(plus, q := int(name[1]))
        parts = {"": (up + up.T) / 2, "s": (up - up.T) / 2j} if q else {"": one}
        for suffix, part in parts.items():
            operator = (polynomial @ part + part @ polynomial) / 2
            B[f"B{name}{suffix}"] = rng.normal() / np.abs(operator).max()
            h = h + B[f"B{name}{suffix}"] * operator
    keys = {"crystal_field": {"stevens": B}, "magnetic_field": field}
    found, expected = (
        by_state(levels(shell="f", electrons=13, zeta=1e6, **keys)),
        np.linalg.eigvalsh(h),
    )
    np.testing.assert_allclose(found[:8], expected - expected[0], atol=1e-3)


def test_a_cubic_field_in_each_convention():
    """B40 = 21 Dq in Wybourne's. About a threefold axis it is -14 Dq, with a B43."""
    fields = [
        {"ten_dq": 1.0},
        {"wybourne": {"B40": 2.1, "B44": "2.1*sqrt(5/14)"}},
        {"wybourne": {"B40": -1.4, "B43i": "1.4*sqrt(10/7)"}},
        {"stevens": {"A40": 2.1 / 8, "A44": 5 * 2.1 / 8}},
    ]
    first, *others = (by_state(levels(ion="V3+", crystal_field=field)) for field in fields)
    np.testing.assert_allclose(others, [first] * 3, atol=1e-10)


def test_the_table_of_slater_and_koster():
    step, (sigma, pi, delta), axes = np.array([0.6, -1.0, 0.9]), (0.7, -0.4, 0.1), (np.eye(3),) * 2
    x, y, z = step / np.linalg.norm(step)
    pp, pd, dp, dd, pf = (
        slater_koster(ells, axes, step, (sigma, pi, delta, 0))
        for ells in ((1, 1), (1, 2), (2, 1), (2, 2), (1, 3))
    )
    root, plane = 3**0.5, x**2 + y**2
    expected = [
        (pp[0, 0], x**2 * sigma + (1 - x**2) * pi),
        (pp[0, 1], x * y * (sigma - pi)),
        (pd[0, 4], root * x**2 * y * sigma + y * (1 - 2 * x**2) * pi),
        (pd[0, 2], root * x * y * z * sigma - 2 * x * y * z * pi),
        (pd[1, 3], root / 2 * y * (x**2 - y**2) * sigma - y * (1 + x**2 - y**2) * pi),
        (pd[2, 0], z * (z**2 - plane / 2) * sigma + root * z * plane * pi),
        (
            dd[4, 4],
            3 * (x * y) ** 2 * sigma
            + (plane - 4 * (x * y) ** 2) * pi
            + (z**2 + (x * y) ** 2) * delta,
        ),
        (
            dd[0, 0],
            (z**2 - plane / 2) ** 2 * sigma + 3 * z**2 * plane * pi + 0.75 * plane**2 * delta,
        ),
        (
            pf[2, 0],
            z**2 * (5 * z**2 - 3) / 2 * sigma + (3 / 8) ** 0.5 * (5 * z**2 - 1) * plane * pi,
        ),
    ]
    np.testing.assert_allclose(*np.transpose(expected), atol=1e-13)
    np.testing.assert_allclose(dp, -pd.T, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "core", "edges", "apart"),
    [("Ce3+", None, ("M5", "M4"), 17.5), ("U6+", "N4,5", ("N5", "N4"), 42.0)],
)
def test_an_ion_and_an_edge_are_enough(name, core, edges, apart):
    """The distances of the two peaks are the measured ones, in eV."""
    light = {"kind": "xas", "channels": ["isotropic"], "gamma": 0.8, "L3_peak": 800.0}
    job = {"model": {"kind": "multiplet", "ion": name, "core": core}, "spectrum": light}
    lower, upper = (
        mpsrixs.run(changed(job, "spectrum", omega_in=edge, gamma_upper=1.0)) for edge in edges
    )
    assert lower.xas[0].idxmax() == pytest.approx(800, abs=0.2)
    assert upper.xas[0].idxmax() - 800 == pytest.approx(apart, rel=0.06)
    stored = tomllib.loads(upper.job)
    assert (
        800 < stored["spectrum"]["L2_from"] < 800 + apart
        and "F2_cv" in stored["model"]["core_hole"]
    )
    assert error(mpsrixs.run(stored).xas, upper.xas) < 1e-12


def test_a_giant_resonance_is_one_edge():
    light = {"kind": "xas", "channels": ["isotropic"], "gamma": 0.5, "peak": 117.0}
    model = {"kind": "multiplet", "ion": "La3+", "core": "4d"}
    found = mpsrixs.run({"model": model, "spectrum": light}).xas[0]
    assert found.idxmax() == pytest.approx(117, abs=0.2)
    assert found.max() == pytest.approx(14 / 3 / (np.pi * 0.5), rel=0.03)  # one line has it all
