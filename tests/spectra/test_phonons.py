"""Phonons against the Lang-Firsov model, and the cut that grows."""

import numpy as np
import pytest
import scipy.special
from helpers import chain, error
from oracle import Oracle, fock

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.job.models._cutoffs import PhononCutoffs
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.operators import b, bdag, c, cdag


def franck_condon(shift, count):
    """Return <m| exp(shift (b+ - b)) |n>."""
    m, n = np.indices((count, count))
    low, gap = np.minimum(m, n), np.abs(m - n)
    size = np.exp((scipy.special.gammaln(low + 1) - scipy.special.gammaln(low + gap + 1)) / 2)
    laguerre = scipy.special.eval_genlaguerre(low, gap, shift**2)
    return size * (shift * np.sign(m - n)) ** gap * np.exp(-(shift**2) / 2) * laguerre


def lang_firsov(job, count=110):
    """One site with one electron, whose core potential cancels U."""
    phonons, spectrum, T = job["model"]["phonons"], job["spectrum"], job["model"].get("temperature")
    w0, g = phonons["frequency"], phonons["coupling"] + phonons.get("core_coupling", 0)
    overlaps, levels = franck_condon(g / w0, count), w0 * np.arange(count)
    weights = np.exp(-levels / T) if T else 1.0 * (levels == 0)
    shifts, eta, total = np.array(spectrum["omega_in"]) + 1j * spectrum["gamma"], spectrum["eta"], 0
    for n in np.flatnonzero(weights > 1e-10):
        inside = overlaps[:, n, None] / (levels[:, None] - g**2 / w0 - levels[n] - shifts)
        lines = eta / np.pi / ((levels[:, None] - levels[n] - spectrum["omega"]) ** 2 + eta**2)
        lines[n] *= spectrum.get("elastic", True)
        total += weights[n] / weights.sum() * (np.abs(overlaps.T @ inside) ** 2).T @ lines
    return total[None, None]


def one_site(coupling, more=None, **spectrum):
    phonons = {"frequency": 0.5, "coupling": coupling, "core_coupling": -0.1}
    keys = {"channels": ["spin-conserved"], "gamma": 0.3, "eta": 0.1, "core_potential": 3.0}
    return chain(1, [1, 0], model={"phonons": phonons, **(more or {})}, **keys | spectrum)


@pytest.mark.parametrize(
    "job",
    [
        one_site(0.3),
        one_site(1.4),
        one_site(0.6, {"temperature": 0.4}),
        one_site(0.6, omega=[5.0], omega_in=[4.0], eta=1e-3),
    ],
    ids=["weak", "strong", "warm", "tenth harmonic"],
)
def test_one_site_is_the_lang_firsov_model(job):
    result = mpsrixs.run(job)
    assert result.converged == 1 and result.phonon_cut_error <= result.error_estimate < 1e-5
    assert error(result.intensity, lang_firsov(job)) < 1e-5


@pytest.mark.parametrize(
    ("coupling", "accuracy", "gamma"),
    [(0.8, 1e-2, 0.15), (0.185, 1e-5, 0.015), (0.1003, 1e-2, 0.015)],
)
def test_a_window_of_weak_harmonics_is_not_lost_in_the_solver(coupling, accuracy, gamma):
    omega = np.linspace(3.5, 5.5, 41).tolist()
    job = one_site(coupling, omega=omega, omega_in=[6.5], eta=0.005, gamma=gamma, elastic=False)
    result, expected = mpsrixs.run(job | {"solver": {"accuracy": accuracy}}), lang_firsov(job)
    assert error(result.intensity / expected.max(), expected / expected.max()) < accuracy
    assert result.converged == 1 or expected.max() < 1e-12


def test_the_first_cut_holds_bipolarons_and_what_a_path_makes():
    model = {"U": 8.75, "t": 0.15, "phonons": {"frequency": 1.0, "coupling": 2.1}}
    assert (
        Problem(read_job(chain(4, 4, model=model))).model.cutoffs.first(1e-2, True).quanta
        > 4 * 2.1**2 + 8
    )
    keys = {"kind": "custom", "paths": [{"absorb": "bdag(0) + " + "*".join(["bdag(0)"] * 7)}]}
    keys |= dict.fromkeys(["channels", "q_over_pi", "core_potential", "gamma", "omega_in"])
    result = mpsrixs.run(chain(2, 0, model={"phonons": {"frequency": 1.0}}, omega=[7.0], **keys))
    assert result.intensity.item() == pytest.approx(5040 / np.pi / 0.4, rel=1e-5)


def test_the_ground_energy_settles_even_if_the_map_ignores_the_phonons():
    model = {"phonons": {"frequency": 1.0}, "extra": "0.4*(b(0)*b(0) + bdag(0)*bdag(0))"}
    keys = {"kind": "structure-factor", "channels": ["spin"]}
    result = mpsrixs.run(chain(1, 1, model=model, **keys))
    assert result.ground_energy == pytest.approx((0.6 - 1) / 2, abs=1e-5)


def test_a_cut_that_starts_too_low_grows(monkeypatch):
    monkeypatch.setattr(PhononCutoffs, "first", lambda *_, in_total: PhononCutoff(4, in_total))
    result = mpsrixs.run(job := one_site(1.1))
    assert result.converged == 1 and result.phonon_cut > 20
    assert error(result.intensity, lang_firsov(job)) < 1e-5


def test_a_cut_that_cannot_grow_says_so(monkeypatch):
    monkeypatch.setattr("mpsrixs.job.models._cutoffs.MAX_QUANTA", 12)
    result = mpsrixs.run(job := one_site(1.1))
    assert result.converged == 0 and "cutoff at 12 phonons" in result.problems
    assert 1e-3 < error(result.intensity, lang_firsov(job)) < result.error_estimate


@pytest.mark.parametrize(("backend", "limit"), [("ed", 1e-5), ("mps", 1e-2)])
def test_a_doped_dimer_with_bond_coupling_and_dispersion(backend, limit):
    hop = sum(cdag(0, s) * c(1, s) for s in ("up", "down"))
    extra = 0.2 * hop * (b(0) + bdag(0) - b(1) - bdag(1)) + 0.1 * bdag(0) * b(1)
    phonons = {"frequency": 1.2, "coupling": 0.4, "core_coupling": 0.2}
    model = {"phonons": phonons, "extra": str(extra + extra.dagger())}
    result = mpsrixs.run(chain(2, [1, 0], model=model, solver={"backend": backend}))
    f = fock(2, 14)
    x = [mode + mode.T for mode in f.b]
    dense = 0.2 * sum(f.cdag(0, s) @ f.c(1, s) for s in (0, 1)) @ (x[0] - x[1])
    dense += 0.1 * f.b[0].T @ f.b[1]
    job = chain(2, [1, 0], model={"phonons": phonons | {"max_quanta": 14}})
    oracle = Oracle(job, dense + dense.T)
    assert result.converged == 1 and error(result.intensity, oracle.rixs()[0]) < limit
    assert result.ground_energy == pytest.approx(oracle.energy, abs=limit / 10)


def test_a_path_can_make_a_phonon():
    """<(b + b+)^2> of a displaced oscillator has an elastic part, and one line of weight 1."""
    keys = {"kind": "custom", "paths": [{"absorb": "b(0) + bdag(0)"}], "omega": [0.0, 0.5]}
    keys |= dict.fromkeys(["channels", "q_over_pi", "core_potential", "gamma", "omega_in"])
    result = mpsrixs.run(one_site(0.3, {"electrons": 2}, **keys))
    lines = 0.1 / np.pi / ((np.array([[0], [0.5]]) - keys["omega"]) ** 2 + 0.01)
    np.testing.assert_allclose(result.intensity[0, 0, 0], [1.2**2, 1] @ lines, rtol=1e-6)


def test_quimb_gets_a_place_for_each_phonon():
    phonons = {"frequency": 1.0, "coupling": 0.5}
    with pytest.raises(mpsrixs.InputError, match="max_quanta"):
        mpsrixs.quimb_ground_state(chain(2, 2, model={"phonons": phonons}))
    job = chain(2, [1, 1], model={"phonons": phonons | {"max_quanta": 2}})
    state, h = mpsrixs.quimb_ground_state(job)
    assert [state.phys_dim(k) for k in range(4)] == [3, 4, 4, 3]
    assert state.H @ h.apply(state) == pytest.approx(Oracle(job).energy, abs=1e-8)
    assert mpsrixs.quimb_site_operators(job)["bdag"].to_dense()[2, 1] == pytest.approx(2**0.5)


def test_a_growing_cut_is_not_held_up_by_the_noise_of_a_sample(monkeypatch):
    monkeypatch.setattr("ed_backend.ensembles._eigenstates._FEW", 0)
    model = {"temperature": 1.2, "phonons": {"frequency": 1.0, "coupling": 0.3}}
    keys = {"kind": "structure-factor", "channels": ["charge"], "omega_in": None}
    result = mpsrixs.run(chain(2, [1, 1], model=model, solver={"accuracy": 0.15}, **keys))
    model["phonons"]["max_quanta"] = 10
    expected = Oracle(chain(2, [1, 1], model=model, **keys)).structure_factor()
    assert result.converged == 1 and result.sampled_states > 0
    assert error(result.intensity, expected) < result.error_estimate


def test_the_cutoff_stops_growing_once_the_solvers_have_given_up():
    phonons = {"frequency": 1.0, "coupling": 0.5, "core_coupling": 0.8}
    result = mpsrixs.run(chain(3, 2, model={"phonons": phonons}, solver={"tolerance": 3e-2}))
    assert result.converged == 0 and result.phonon_cut <= 20
