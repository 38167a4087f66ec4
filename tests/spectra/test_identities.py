"""Spectra against the dense oracle, and identities that they must obey."""

import numpy as np
import pytest
from helpers import ALL_CHANNELS, chain, error, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle

import mpsrixs
from mpsrixs.krylov._lanczos import lanczos_lowest
from mpsrixs.krylov._space import ArraySpace

EV = {
    "gamma": 0.3,
    "eta": 0.1,
    "edge": 931.0,
    "core_potential": 1.6,
    "omega_in": [931.4, 929.8],
    "omega": [1.0, 0.0, 0.3],
}
OPEN = {
    "empty": chain(3, [0, 0]),
    "full": chain(3, [3, 3]),
    "one band full": chain(3, [3, 1]),
    "dimer": chain(2, [1, 1]),
    "free": chain(4, [2, 2], model={"U": 0.0}, core_potential=0.0),
    "attractive": chain(4, [2, 2], model={"U": -4.0}, elastic=False),
    "doublet": chain(4, 3, model={"t_prime": -0.3, "V": 1.0}, elastic=False),
    "electron volts": chain(4, [2, 2], model={"t": 0.4, "U": 3.2}, **EV),
    "uneven": chain(4, [2, 1], model={"U": [2.0, 6, 5, 8], "onsite": [0.5, 0, -1, 0]}),
    "open twist": chain(3, [1, 1], model={"twist_over_pi": [0.3]}),
    "forbidden": chain(4, [2, 2], channels=["indirect"], core_potential=0.0, elastic=False),
}
CLOSED = {
    "one site": chain(1, [1, 0]),
    "ring of two": chain(2, [1, 1], True, model={"t_prime": 0.4, "V": 1.0}),
    "odd ring": chain(5, [2, 2], True, model={"t_prime": -0.3}),
    "odd multiplet": chain(5, 5, True, elastic=False, q_over_pi=[[0.0], [0.8]]),
    "free open shell": chain(4, 4, True, model={"U": 0.0}, elastic=False, q_over_pi=[[0.0], [1.0]]),
    "atomic limit": chain(3, 3, True, model={"t": 0.0}),
    "ferromagnet": chain(3, 2, True, model={"t": -1.0}),
    "stripe": chain(4, [2, 2], True, model={"onsite": [0.5, 0, 0.5, 0]}),
    "cylinder": chain(2, [2, 1], q_over_pi=[[0.3, 1.0]])
    | {"lattice": {"kind": "square", "shape": [2, 2], "periodic": [False, True]}},
    "some core sites": chain(2, [2, 2], q_over_pi=[[0.5]])
    | {"lattice": {"kind": "chain", "sites": 4, "periodic": True, "core_sites": [0, 1]}},
}


def check(job, limit, **solver):
    oracle, result = Oracle(job), mpsrixs.run(job | {"solver": solver})
    intensity, xas = oracle.rixs()
    assert result.converged == 1, result.problems
    assert result.ground_energy == pytest.approx(oracle.energy, abs=limit / 100)
    assert result.ground_degeneracy == oracle.ground.shape[1]
    assert error(result.intensity, intensity) < limit
    assert error(result.xas, xas) < limit
    assert result.intensity.min() >= 0


@pytest.mark.parametrize("name", [*OPEN, *CLOSED])
def test_edge_cases_on_ed(name):
    check((OPEN | CLOSED)[name], 1e-5, backend="ed")


@pytest.mark.parametrize("name", OPEN)
def test_edge_cases_on_mps(name):
    check(OPEN[name], 1e-2, backend="mps")


@settings(max_examples=30)
@given(st.integers(2, 5), st.booleans(), st.integers(0, 2**32))
def test_random_jobs_on_ed(sites, periodic, seed):
    rng = np.random.default_rng(seed)
    electrons = (
        rng.integers(0, sites + 1, 2).tolist()
        if rng.random() < 0.6
        else int(rng.integers(0, 2 * sites + 1))
    )
    model = {
        key: float(rng.choice(values))
        for key, values in {"U": [-3, 0, 4, 20], "t_prime": [0, -0.3], "V": [0, 1]}.items()
    }
    model["twist_over_pi"] = [float(rng.choice([0, 0, 0.17, 1 / sites]))]
    q = 2 * int(rng.integers(sites)) / sites
    check(
        chain(
            sites,
            electrons,
            periodic,
            model=model,
            elastic=bool(rng.random() < 0.5),
            q_over_pi=[[q]],
        ),
        1e-5,
    )


def test_xas_sum_rule():
    # With w = Gamma tan(angle), the Lorentzian tails are integrated too.
    angles = (np.arange(4000) + 0.5) / 4000 * np.pi - np.pi / 2
    xas = mpsrixs.run(
        chain(6, [2, 2], True, omega_in=3 * np.tan(angles), gamma=3.0, omega=[0.0])
    ).xas
    weights = 3 / np.cos(angles) ** 2 * np.pi / 4000
    np.testing.assert_allclose(xas.values @ weights, [2 - 4 / 6, 2 - 4 / 6, 1], rtol=1e-6)


def test_opposite_momenta_agree_unless_time_reversal_and_inversion_are_broken():
    q = [[1 / 3], [-1 / 3]]
    plain, twisted = (
        mpsrixs.run(chain(6, [3, 3], True, q_over_pi=q, model={"twist_over_pi": [theta]})).intensity
        for theta in (0, 0.1)
    )
    assert error(plain[:, 0], plain[:, 1]) < 1e-5
    assert error(twisted[:, 0], twisted[:, 1]) > 1e-2


def test_a_wider_and_finer_grid_leaves_the_shared_points():
    job, expected = reference("betts8A")
    job["spectrum"] |= {"omega_in": np.arange(-10, 10.1, 0.25), "omega": np.arange(-2, 14.1, 0.125)}
    shared = mpsrixs.run(job).intensity.sel(omega_in=[-4, -2, 2.5], omega=np.linspace(0, 10, 41))
    assert error(shared, expected["intensity"]) < 1e-5


def test_the_twist_average_is_the_mean_over_its_twists():
    job = chain(4, [2, 1], True)
    each = [
        Oracle(chain(4, [2, 1], True, model={"twist_over_pi": [2 * k / 3 / 4]})).rixs()[0]
        for k in range(3)
    ]
    job["model"]["twist_grid"] = [3]
    assert error(mpsrixs.run(job).intensity, np.mean(each, axis=0)) < 1e-5


BACKENDS = pytest.mark.parametrize(("backend", "limit"), [("ed", 1e-5), ("mps", 1e-2)])
PLAIN = {"core_potential": None, "q_over_pi": None}


@BACKENDS
def test_the_centre_site_sum(backend, limit):
    job = chain(
        4, [2, 2], q_over_pi=[[0.3], [1.0]], solver={"backend": backend, "core_sum": "centre"}
    )
    oracle = Oracle(job)
    local, _ = oracle.site_amplitudes()
    cosines = np.cos(np.pi * np.outer([0.3, 1.0], np.arange(4) - 1))
    expected = [
        [oracle.intensity(local[c][1], bra) for bra in np.tensordot(cosines, local[c], 1)]
        for c in ALL_CHANNELS
    ]
    assert error(mpsrixs.run(job).intensity, expected) < limit


@BACKENDS
def test_raman_on_an_open_plaquette(backend, limit):
    job = chain(
        2,
        [2, 2],
        model={"t_prime": -0.3},
        kind="raman",
        channels=["B1g", "A1g", "xy"],
        solver={"backend": backend},
        **PLAIN,
    )
    job["lattice"] = {"kind": "square", "shape": [2, 2]}
    oracle = Oracle(job)
    x, y = (oracle.bond_sum(lambda d, axis=axis: 1j * d[axis]) for axis in (0, 1))
    xx, yy, xy = (oracle.step(a, 0, b) / 2 for a, b in ((x, x), (y, y), (x, y)))
    assert (
        error(mpsrixs.run(job).intensity, [[oracle.intensity(f)] for f in (xx - yy, xx + yy, xy)])
        < limit
    )


@BACKENDS
def test_pair_photoemission_on_an_open_chain(backend, limit):
    keys = {
        "channels": None,
        "k_over_pi": [[0.3], [-0.1]],
        "omega": np.linspace(-9, 6, 31).tolist(),
    }
    job = chain(4, [2, 2], kind="pair-photoemission", solver={"backend": backend}, **PLAIN, **keys)
    oracle = Oracle(job)
    first, second = (
        sum(np.exp(-1j * np.pi * k * j) * oracle.f.c(j, s) for j in range(4)) / 2
        for s, k in enumerate((0.3, -0.1))
    )
    assert (
        error(mpsrixs.run(job).intensity, [[oracle.intensity(oracle.step(first, 0, second))]])
        < limit
    )


@BACKENDS
def test_structure_factors(backend, limit):
    job = chain(
        4,
        [2, 1],
        kind="structure-factor",
        channels=["spin", "charge"],
        omega_in=None,
        solver={"backend": backend},
    )
    oracle = Oracle(job)
    local = (
        [oracle.f.spin(j, "z") @ oracle.ground for j in range(4)],
        [oracle.f.n(j) @ oracle.ground for j in range(4)],
    )
    expected = [
        [oracle.intensity(oracle.at_momentum(np.array(o)[..., None], [0.6]))] for o in local
    ]
    assert error(mpsrixs.run(job).intensity, expected) < limit


def test_spin_flip_rixs_tends_to_the_spin_structure_factor_and_to_the_ultrashort_limit():
    linear = mpsrixs.run(
        chain(6, [3, 3], True, kind="structure-factor", channels=["spin"], omega_in=None)
    ).intensity
    gaps = []
    for gamma in (10.0, 100.0, 1000.0):
        keys = {"channels": ["spin-flip"], "omega_in": [0.0], "gamma": gamma}
        full = mpsrixs.run(chain(6, [3, 3], True, **keys)).intensity
        short = mpsrixs.run(
            chain(6, [3, 3], True, approximation="ultrashort-lifetime", **keys)
        ).intensity
        gaps.append([error(gamma**2 / 4 * full, linear), error(short, full)])
    assert np.all(np.diff(gaps, axis=0) < 0) and np.max(gaps[-1]) < 1e-4 < np.min(gaps[0])


@BACKENDS
def test_the_ultrashort_limit_is_exact_without_hopping_during_the_lifetime(backend, limit):
    job = chain(3, [2, 1], approximation="ultrashort-lifetime", solver={"backend": backend})
    oracle = Oracle(job)
    f, z = oracle.f, oracle.shifts

    def direct(j, s):
        other = f.n(j, 1 - s).diagonal()[:, None, None]
        return (f.c(j, s) @ f.cdag(j, s) @ oracle.ground)[..., None] / (
            6 * other - 4 * (1 + other) - z
        )

    up, down = (np.array([direct(j, s) for j in range(3)]) for s in (0, 1))
    indirect = np.array(
        [oracle.ground[..., None] / (-4 * f.n(j).diagonal()[:, None, None] - z) for j in range(3)]
    )
    expected = [
        [oracle.intensity(oracle.at_momentum(a, [0.6]))] for a in (up - down, up + down, indirect)
    ]
    assert error(mpsrixs.run(job).intensity, expected) < limit


def test_a_tolerance_too_loose_for_the_accuracy_is_marked():
    job, expected = reference("chain8", tolerance=0.05)
    result = mpsrixs.run(job)
    assert result.converged == 0 and "solver.accuracy" in result.problems
    assert 1e-5 < error(result.intensity, expected["intensity"]) < 2 * result.error_estimate


def test_the_search_finds_a_level_that_the_guess_barely_touches():
    levels, guess = np.linspace(0, 10, 200), np.ones(200)
    levels[:2], guess[0] = (-2, -1), 1e-5
    options = {"atol": 1e-12, "unseen": 1e-14, "loose_atol": 1e-3}
    assert lanczos_lowest(ArraySpace(), levels.__mul__, guess, ceiling=-1.5, **options)[0] < -1.99
    assert lanczos_lowest(ArraySpace(), levels.__mul__, guess, ceiling=-2.5, **options)[0] == np.inf
