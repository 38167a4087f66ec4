"""Spectra of infinite lattices, against closed forms and exact diagonalization."""

import infinite_oracle
import numpy as np
import pytest
from helpers import chain, error, reference

import mpsrixs
from mpsrixs.driver._run import run_job
from mpsrixs.fitting import _runs
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.mps.evolution._prediction import predicted, transformed
from mpsrixs.mps.uniform import _search

CHAIN = {"kind": "chain", "sites": "infinite"}
AXES = {"q_over_pi": [[-0.7], [0.3], [1.0], [1.4]], "q_resolution_over_pi": 0.3, "eta": 0.5}
HOP = "(cdag(0,up)*c(1,up) + cdag(0,down)*c(1,down))"


def cell(*positions):
    return {
        "kind": "cell",
        "axes": [[2]],
        "positions": [[x] for x in positions],
        "shape": ["infinite"],
    }


def losses(low, high):
    return {"start": low, "stop": high, "points": 31}


def test_prediction_continues_damped_waves():
    times = np.arange(200)
    series = np.exp(-np.outer([0.3j, 1.1j, -0.4j], times)).sum(axis=0, keepdims=True)
    np.testing.assert_allclose(predicted(series[:, :20], 200), series, atol=1e-6)


def test_a_prediction_that_fails_its_test_is_not_used():
    times, rng = np.arange(300), np.random.default_rng(0)
    decay = np.exp(-0.05 * times)
    fourier = decay * np.exp(1j * np.outer(np.linspace(0, 1, 11), times))
    noise, wave = np.exp(2j * np.pi * rng.random((1, 24))), np.exp(-0.5j * times)[None]
    spectra, errors = transformed(noise, fourier, decay)
    np.testing.assert_allclose(spectra, 2 * (noise @ fourier[:, :24].T).real)
    assert errors.min() == pytest.approx(2 * decay[24:].sum())
    spectra, errors = transformed(wave[:, :24], fourier, decay)
    np.testing.assert_allclose(spectra, 2 * (wave @ fourier.T).real, atol=1e-6)
    assert errors.max() < 1e-6


def test_the_bloch_oracle_is_the_reference():
    job, expected = reference("infinite_free")
    exact = infinite_oracle.FreeFermions(1, [0], [0], [(1, 0, 0, -1)], 1)
    assert error([exact.pairs(job["spectrum"], True)[0]], expected["intensity"]) < 1e-3


def test_the_xx_chain_has_each_spectrum_within_its_accuracy():
    job, expected = reference("infinite_xx", accuracy=0.01, accuracy_of="spectrum")
    result = mpsrixs.run(job)
    assert result.converged == 1 and result.discarded_weight_ground > 0
    assert error(result.intensity[0], expected["intensity"][0]) < 0.01


def insulator(flux, **spectrum):
    """A band insulator with two unlike sites. The flux breaks time reversal and the mirror."""
    hops = [(0, 0, 1, -1.0), (1, 1, 0, -0.5)] + [(1, 0, 0, 0.2j)] * flux
    terms = [
        {"sites": [[0, i], [cells, j]], "operator": f"{t}*{HOP}", "plus_hc": True}
        for cells, i, j, t in hops
    ]
    model = {"U": 0.0, "onsite": [0.4, -0.4], "hole_doping": 0.0, "terms": terms}
    job = {"lattice": cell(0, 0.7), "model": model, "spectrum": AXES | spectrum}
    exact = infinite_oracle.FreeFermions(2, [0, 0.7], [0.4, -0.4], hops, 2, points=120)
    return job | {"solver": {"accuracy": 0.04, "max_bond": 45}}, exact


@pytest.mark.parametrize("flux", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_photoemission_in_a_cell(flux):
    channels = ["removal", "addition"]
    job, exact = insulator(flux, kind="photoemission", channels=channels, omega=losses(-3, 3))
    result = mpsrixs.run(job)
    expected = [exact.photoemission(job["spectrum"], channel) for channel in channels]
    assert result.converged == 1 and error(result.intensity, expected) < 0.02
    np.testing.assert_allclose(result.total_weight.sum("channel"), 2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("flux", [False, True])
def test_rixs_in_a_cell(flux):
    keys = {"channels": ["spin-conserved"], "gamma": 1.0, "omega_in": [0.0, 1.5], "elastic": False}
    job, exact = insulator(flux, kind="rixs", omega=losses(0, 5), **keys)
    result, (intensity, xas) = mpsrixs.run(job), exact.pairs(job["spectrum"], True)
    assert result.converged == 1 and error(result.intensity, [intensity]) < 0.04
    assert error(result.xas, [xas]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "phonons", [None, {"frequency": 1.0, "coupling": 0.5, "core_coupling": 0.4, "max_quanta": 3}]
)
def test_uncoupled_dimers_have_the_rixs_of_one(phonons):
    light = {"photon_energy": 931.0, "lattice_constant": 3.9, "incidence": 25.0, "two_theta": 130.0}
    keys = {"channels": ["pi", "sigma", "indirect"], "geometry": light, "elastic": False} | AXES
    job = chain(2, None, model={"hole_doping": 0.0, "U": 4.0, "phonons": phonons}, **keys)
    job["model"]["terms"] = [{"sites": [[0, 0], [0, 1]], "operator": f"-{HOP}", "plus_hc": True}]
    job |= {"lattice": cell(0, 0.8), "solver": {"accuracy": 0.02}}
    one = mpsrixs.run(with_changes(job, {"lattice.shape": [1], "solver.accuracy": 1e-5}))
    result = mpsrixs.run(job)
    assert result.converged == 1 and error(result.intensity, one.intensity) < 0.02
    assert error(result.xas, one.xas) < 1e-3
    assert error(result.total_weight, one.total_weight) < 0.01


def ising(coupling, **spectrum):
    model = {"kind": "spin", "spin": 0.5, "terms": [{"sites": [[0], [1]], "operator": coupling}]}
    spectrum = AXES | {"kind": "structure-factor", "omega": losses(-1, 4)} | spectrum
    return {"lattice": CHAIN, "model": model, "spectrum": spectrum}


def lorentzian(job, energy):
    omega, eta = np.linspace(*job["spectrum"]["omega"].values()), job["spectrum"]["eta"]
    return eta / np.pi / ((omega - np.asarray(energy)[..., None]) ** 2 + eta**2)


WIDTH = np.pi * 0.3 / np.sqrt(8 * np.log(2))


@pytest.mark.filterwarnings("ignore:.*zero everywhere")
@pytest.mark.parametrize("elastic", [True, False])
def test_true_order_has_a_bragg_peak_which_is_elastic(elastic):
    job = ising("S(0,z)*S(1,z)", channels=["zz", "xx"], elastic=elastic)
    result, q = mpsrixs.run(job), np.pi * np.ravel(AXES["q_over_pi"])
    bragg = sum(np.exp(-(((q - G) / WIDTH) ** 2) / 2) for G in (-np.pi, np.pi))
    peak = np.sqrt(2 * np.pi) / WIDTH / 4 * np.outer(bragg, lorentzian(job, 0)) * elastic
    expected = [peak[:, None], np.tile(lorentzian(job, 1) / 4, (4, 1, 1))]
    assert result.converged == 1 and error(result.intensity, expected) < 0.005


@pytest.mark.slow
def test_a_ferromagnet_has_the_magnons_of_both_its_directions():
    job = ising("-S(0,x)*S(1,x) - S(0,y)*S(1,y) - 1.5*S(0,z)*S(1,z)", eta=0.1)
    job["spectrum"] |= {
        "kind": "custom",
        "paths": [{"sites": [[0]], "absorb": "S(0,x) + 1j*S(0,y)"}],
    }
    result, steps = mpsrixs.run(job), np.linspace(-5, 5, 401)
    k = np.pi * np.ravel(AXES["q_over_pi"])[:, None] + WIDTH * steps
    magnons = np.average(lorentzian(job, 1.5 - np.cos(k)), 1, np.exp(-(steps**2) / 2))
    assert result.converged == 1 and result.ground_degeneracy == 2
    assert error(result.intensity, [magnons[:, None] / 2]) < 0.01


def polarized(distance, **spectrum):
    job = ising("S(0,x)*S(1,x) + S(0,y)*S(1,y) - 2*S(0,z)", **spectrum)
    job["model"]["terms"][0]["sites"] = [[0], [distance]]
    return job | {"solver": {"accuracy": 0.05}}


def test_a_bond_that_cannot_hold_a_magnon_is_owned_up_to():
    assert (
        mpsrixs.run(with_changes(polarized(1, channels=["xx"]), {"solver.max_bond": 1})).converged
        == 0
    )


def test_a_map_that_is_zero_by_symmetry_is_exactly_zero():
    with pytest.warns(UserWarning, match="zero everywhere"):
        result = mpsrixs.run(polarized(1, channels=["zz"], elastic=False))
    assert result.converged == 1 and not result.intensity.any()


def test_a_path_may_reach_further_than_any_term():
    paths = [{"sites": [[0], [5]], "absorb": "S(0,x) + S(1,x)"}]
    result = mpsrixs.run(polarized(1, kind="custom", paths=paths, q_resolution_over_pi=0.01))
    expected = (1 + np.cos(5 * np.pi * np.ravel(AXES["q_over_pi"]))) / 2
    np.testing.assert_allclose(result.total_weight.values.ravel(), expected, atol=0.01)


def test_a_narrow_resolution_adds_no_error_from_the_ends_of_the_window():
    axes = {"eta": 0.1, "q_resolution_over_pi": 0.01, "q_over_pi": [[0.0], [0.25], [0.5], [1.0]]}
    omega = {"start": 0.5, "stop": 3.5, "points": 121}
    job = polarized(1, channels=["xx"], omega=omega, **axes)
    result, steps = mpsrixs.run(job | {"solver": {"accuracy": 0.01}}), np.linspace(-5, 5, 401)
    k = np.pi * np.ravel(axes["q_over_pi"])[:, None] + WIDTH / 30 * steps
    magnons = np.average(lorentzian(job, 2 + np.cos(k)), 1, np.exp(-(steps**2) / 2))
    assert result.converged == 1 and error(result.intensity, [magnons[:, None] / 4]) < 0.003


@pytest.mark.slow
def test_the_ladder_has_its_gap_and_nothing_below():
    """The gap is 0.5025 J (White et al., PRL 73, 886), and the resolution adds 0.002 J."""
    axes = {"q_over_pi": [[0, 1], [1, 1]], "q_resolution_over_pi": 0.02, "eta": 0.08}
    omega = {"start": 0, "stop": 4, "points": 2001}
    job = {
        "lattice": {"kind": "ladder", "rungs": "infinite"},
        "model": {"kind": "spin", "spin": 0.5, "J": 1.0},
        "spectrum": {"kind": "structure-factor", "channels": ["zz"], "omega": omega, **axes},
        "solver": {"accuracy": 0.05, "max_bond": 45},
    }
    centre, corner = mpsrixs.run(job).intensity[0, :, 0]
    assert corner.idxmax("omega") == pytest.approx(0.5045, abs=0.002)
    assert centre.sel(omega=slice(0, 0.5)).max() < 0.01 * centre.max()


@pytest.mark.slow
@pytest.mark.parametrize("across", [0, 1])
def test_a_rung_is_evolved_as_one_if_every_q_treats_its_sites_alike(across):
    """Beside the middle of a long ladder, where the sum over sites shares no code with it."""
    momenta = [[0.6, across], [1, across + 2]]
    spectrum = AXES | {"kind": "structure-factor", "channels": ["zz"], "omega": losses(0, 5)}
    job = {"model": {"kind": "spin", "spin": 0.5, "J": 1.0}, "solver": {"max_bond": 20}}
    job["solver"] |= {"accuracy": 0.03, "backend": "mps", "core_sum": "centre"}

    def run(rungs, q):
        lattice = {"kind": "ladder", "rungs": rungs}
        return mpsrixs.run(job | {"lattice": lattice, "spectrum": spectrum | {"q_over_pi": q}})

    merged, apart = run("infinite", momenta), run("infinite", [*momenta, [0.6, 0.5]])
    assert error(merged.intensity, run(20, momenta).intensity) < 0.03
    assert merged.matvecs_final < 0.7 * apart.matvecs_final


def heisenberg(**spectrum):
    job = ising("J*(S(0,x)*S(1,x) + S(0,y)*S(1,y) + S(0,z)*S(1,z))", channels=["zz"], **spectrum)
    return job | {"parameters": {"J": 1.0}, "solver": {"max_bond": 18, "accuracy": 0.05}}


def test_false_order_is_no_elastic_line_in_any_cell():
    shown, job = mpsrixs.run(heisenberg()), heisenberg(elastic=False)
    (term,) = job["model"]["terms"]
    terms = [term | {"sites": sites} for sites in ([[0, 0], [0, 1]], [[0, 1], [1, 0]])]
    for each in (job, with_changes(job, {"lattice": cell(0, 1), "model.terms": terms})):
        hidden = mpsrixs.run(each)
        assert error(hidden.intensity, shown.intensity) < 0.01 and hidden.ground_degeneracy == 1


@pytest.mark.slow
def test_the_revival_after_a_phonons_period_is_not_missed():
    phonons = {"frequency": 1.0, "coupling": 2.0, "max_quanta": 16}
    spectrum = AXES | {"kind": "photoemission", "channels": ["removal"], "omega": losses(-8, 4)}
    spectrum["omega"]["points"] = 97
    model = {"kind": "t-J", "t": 0.01, "J": 0.01, "hole_doping": 0.0, "phonons": phonons}
    job = {"lattice": CHAIN, "model": model, "spectrum": spectrum}
    result = mpsrixs.run(job | {"solver": {"accuracy": 0.03, "max_bond": 24}})
    b = np.diag(np.sqrt(np.arange(1, 17)), 1)  # the hole stays, and displaces one oscillator
    levels, states = np.linalg.eigh(b.T @ b + 2 * (b + b.T))
    comb = states[0] ** 2 @ lorentzian(job, -levels)
    assert error(result.intensity, np.tile(comb, (1, 4, 1, 1))) < 0.02


@pytest.mark.slow
def test_a_bond_that_is_too_small_for_narrow_lines_is_owned_up_to():
    job = heisenberg(eta=0.03, q_resolution_over_pi=0.02, q_over_pi=[[1.0]], omega=losses(0, 0.5))
    result = mpsrixs.run(with_changes(job, {"solver.max_bond": 12}))
    assert result.converged == 0 and result.error_estimate > 0.1


@pytest.mark.slow
def test_a_scan_starts_from_the_nearest_ground_state(monkeypatch):
    starts, find = [], _search.find_ground

    def watched(context, earlier, budget, precedent):
        starts.append([state.cell.chain.scale for state in precedent.states])
        return find(context, earlier, budget, precedent)

    monkeypatch.setattr("mpsrixs.mps._infinite.find_ground", watched)
    job = heisenberg(eta=1.0)
    scan = mpsrixs.scan(job, {"parameters.J": [1.0, 2.0, 1.1]})
    assert starts == [[], [], [0.5], [0.5], [0.55], [0.55]]  # in the order 1.0, 1.1, 2.0
    alone = mpsrixs.run(with_changes(job, {"parameters.J": 1.1}))
    assert error(scan.intensity[2], alone.intensity) < alone.error_estimate


@pytest.mark.slow
def test_a_fit_looks_around_at_a_small_bond_and_ends_at_the_jobs_own(monkeypatch):
    bonds, run_in = [], _runs.run_in

    def watched(session, job, folder):
        bonds.append(job.solver.max_bond)
        return run_in(session, job, folder)

    monkeypatch.setattr(_runs, "run_in", watched)
    job = ising("J*(S(0,x)*S(1,x) + S(0,y)*S(1,y)) - 2*S(0,z)", channels=["xx"])
    job |= {"parameters": {"J": 0.7}, "solver": {"accuracy": 0.01}}
    steps = np.linspace(-5, 5, 401)
    k = np.pi * np.ravel(AXES["q_over_pi"])[:, None] + WIDTH * steps
    magnons = np.average(lorentzian(job, 2 + np.cos(k)), 1, np.exp(-(steps**2) / 2))
    data = mpsrixs.run(job).intensity[0, :, 0].copy(data=magnons)
    fit = mpsrixs.fit(job, data, {"parameters.J": (0.3, 1.5)})
    assert fit.value[0] == pytest.approx(1, abs=0.01) and (bonds[0], bonds[-1]) == (32, None)


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    job, steps = read_job(heisenberg()), []
    first = run_job(job, tmp_path).dataset()
    again = run_job(job, tmp_path, progress=lambda *step: steps.append(step)).dataset()
    assert not steps and error(again.intensity, first.intensity) < 1e-12
