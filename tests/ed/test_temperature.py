"""Thermal averages: summed, drawn from the eigenstates, and drawn as random vectors."""

import numpy as np
import pytest
from helpers import chain, error, t_j
from oracle import Oracle

import mpsrixs
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job
from mpsrixs.krylov._filter import GaussianFilter, filter_degree
from mpsrixs.krylov._space import ArraySpace

SPIN = {"kind": "structure-factor", "channels": ["spin"], "omega_in": None}
BOTH_SIDES = {"eta": 0.8, "omega_in": [-3.0], "omega": np.linspace(-3, 3, 31).tolist()}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("ed_backend._backend.is_small", lambda *_: False)


def test_detailed_balance():
    """The lines are far narrower than their distances, so each peak gives its line's weight."""
    T, job = 0.7, t_j(5, 4, True, **SPIN)
    losses = np.unique(np.round(Oracle(job).levels[0], 9))[1:]
    keys = {"eta": 1e-6, "omega": [*losses, *-losses], "q_over_pi": [[0.4]]}
    result = mpsrixs.run(t_j(5, 4, True, model={"temperature": T}, **SPIN | keys))
    loss, gain = result.intensity.values.reshape(2, -1)
    lit = loss > 1
    assert lit.sum() >= 3
    np.testing.assert_allclose(gain[lit], loss[lit] * np.exp(-losses[lit] / T), rtol=1e-4)


def test_kelvin_is_converted_and_zero_is_the_ground_state():
    def run(**keys):
        return mpsrixs.run(chain(3, 3, model=keys) | {"unit": "meV"}).intensity

    assert error(run(temperature_kelvin=11.604518), run(temperature=1.0)) < 1e-6
    assert run(temperature=0).equals(run()) and error(run(temperature=1e-9), run()) < 1e-5


def test_a_filtered_vector_is_the_gaussian_of_its_matrix():
    rng = np.random.default_rng(3)
    levels, r, energies = rng.uniform(-4, 6, 300), rng.normal(size=300), np.linspace(-4, 2, 7)
    degree = filter_degree(10.2, 0.05, 300)
    gaussian = GaussianFilter(ArraySpace(), lambda x: levels * x, (-4.1, 6.1), 0.05, degree, id)
    expected = (
        r * np.exp(-(((levels - energies[:, None]) / 0.05) ** 2) / 4) / (0.005 * np.pi) ** 0.25
    )
    np.testing.assert_allclose(gaussian.filtered(r, energies), expected, atol=3e-3)
    np.testing.assert_allclose(gaussian.density(r, energies), (expected**2).sum(1), atol=1e-5)
    narrow = GaussianFilter(ArraySpace(), lambda x: levels * x, (-4.1, 5.5), 0.05, degree, id)
    assert narrow.density(r, energies) is None


@pytest.mark.parametrize("elastic", [True, False])
@pytest.mark.usefixtures("as_if_large")
def test_the_lowest_states_are_found_one_by_one(elastic):
    job = chain(4, 3, True, model={"temperature": 0.05}, elastic=elastic, channels=["spin-flip"])
    result, (intensity, xas) = mpsrixs.run(job), (oracle := Oracle(job)).rixs()
    assert result.converged == 1 and result.sampled_states == 0 < result.thermal_states < 56
    assert result.ground_degeneracy == oracle.degeneracy
    assert max(error(result.intensity, intensity), error(result.xas, xas)) < 1e-5


def eight_sites(accuracy):
    model, solver = {"temperature": 0.4}, {"accuracy": accuracy}
    return t_j(8, [3, 3], True, model=model, solver=solver, channels=["spin-flip"], **BOTH_SIDES)


@pytest.mark.parametrize("by_vectors", [False, True], ids=["eigenstates", "random vectors"])
def test_a_sample_agrees_with_the_sum_on_eight_sites(by_vectors, request, monkeypatch):
    exact = mpsrixs.run(eight_sites(1e-6))
    assert exact.error_estimate < 1e-6
    monkeypatch.setattr("ed_backend.ensembles._eigenstates._FEW", 0)
    if by_vectors:
        request.getfixturevalue("as_if_large")
        monkeypatch.setattr("ed_backend.routes._random_vectors._MOST_SUMMED", 4)
    result = mpsrixs.run(eight_sites(0.25 if by_vectors else 0.05))
    assert result.converged == 1 and result.sampled_states >= 24
    assert 1e-3 < error(result.intensity, exact.intensity) < result.error_estimate
    assert error(result.xas, exact.xas) < result.error_estimate


def test_the_progress_shows_the_error_of_a_pilot_sample(monkeypatch):
    monkeypatch.setattr("ed_backend.ensembles._eigenstates._FEW", 0)
    forecast, pairs = Forecast(), []

    def interim(pilot):
        pairs.append((forecast.outlook().error, pilot.attrs["error_estimate"]))

    run_job(read_job(eight_sites(0.02)), forecast=forecast, interim=interim)
    assert pairs and all(shown == pytest.approx(stored) for shown, stored in pairs)


@pytest.mark.usefixtures("as_if_large")
def test_what_random_vectors_cannot_do_is_said(monkeypatch):
    monkeypatch.setattr("ed_backend.routes._random_vectors._MOST_SUMMED", 2)
    monkeypatch.setattr("ed_backend.routes._random_vectors._MOST_DRAWN", 64)
    monkeypatch.setattr("ed_backend.ensembles._random_vectors._BLUR_SHARE", 10)
    job = t_j(5, [2, 2], model={"temperature": 1.0}, solver={"accuracy": 1e-2}, **SPIN)
    result = mpsrixs.run(job)
    assert result.converged == 0 and "states, and the limit is" in result.problems
    job["spectrum"]["elastic"] = False
    with pytest.raises(mpsrixs.InputError, match="elastic = true"):
        mpsrixs.run(job)


def test_the_default_accuracy_is_loosened_only_where_the_sum_is_too_long(monkeypatch):
    monkeypatch.setattr("ed_backend.routes._eigenstates._AFFORDABLE", 1e4)
    result = mpsrixs.run(t_j(6, 4, True, model={"temperature": 1.0}, **SPIN))
    assert result.converged == 1 and "accuracy = 0.01\n" in result.job


@pytest.mark.parametrize("stage", ["final state: thermal sum", "ground state: random vectors"])
def test_a_stopped_run_resumes(stage, tmp_path, request, monkeypatch):
    if "random" in stage:
        request.getfixturevalue("as_if_large")
        monkeypatch.setattr("ed_backend.routes._random_vectors._MOST_SUMMED", 2)
    solver = {"accuracy": 0.9, "checkpoint_seconds": 0 if "sum" in stage else 1e6}
    job = read_job(t_j(5, [2, 2], model={"temperature": 1.0}, solver=solver, **SPIN))
    steps = []

    def watch(label, *_):
        steps.extend([label] * (label == stage))
        if len(steps) == stop:
            raise TimeoutError

    stop = -1
    whole = run_job(job, progress=watch).dataset()
    count, stop, steps = len(steps), len(steps) // 2, []
    with pytest.raises(TimeoutError):
        run_job(job, tmp_path, progress=watch)
    stop, steps = -1, []
    monkeypatch.setattr(
        "ed_backend.routes._random_vectors._MOST_SUMMED", 4
    )  # as if more memory were free
    resumed = run_job(job, tmp_path, progress=watch).dataset()
    assert len(steps) < 0.8 * count and error(resumed.intensity, whole.intensity) < 1e-10


def test_a_scan_over_the_temperature():
    result = mpsrixs.scan(chain(3, 2, **SPIN), {"model.temperature": [0.0, 0.8]})
    expected = Oracle(chain(3, 2, model={"temperature": 0.8}, **SPIN)).structure_factor()
    assert result.converged.all() and error(result.intensity.sel(temperature=0.8), expected) < 1e-8


def test_a_gain_line_of_rare_states_is_not_missed(monkeypatch):
    monkeypatch.setattr("ed_backend.ensembles._eigenstates._FEW", 0)
    keys = SPIN | {
        "channels": ["charge"],
        "eta": 0.01,
        "omega": np.linspace(-24, -14, 401).tolist(),
    }
    model, solver = {"U": 16.0, "temperature": 1.5}, {"accuracy": 1e-2}
    job = chain(6, [2, 2], True, model=model, solver=solver, q_over_pi=[[1.0]], **keys)
    result = mpsrixs.run(job)
    assert result.converged == 1 and error(result.intensity, Oracle(job).structure_factor()) < 1e-2


@pytest.mark.usefixtures("as_if_large")
def test_a_channel_that_is_dark_in_every_state_converges():
    result = mpsrixs.run(t_j(4, [2, 2], model={"temperature": 0.01}, channels=["spin-flip"]))
    assert result.converged == 1 and not result.intensity.any()


def test_a_dim_twist_does_not_set_the_sampling_error():
    warm = {"U": 0.5, "temperature": 0.7, "twist_grid": [2]}
    job = chain(8, 4, True, model=warm, solver={"accuracy": 0.1})
    job["spectrum"] = {"kind": "photoemission", "channels": ["removal"], "q_over_pi": [[0.25]]}
    job["spectrum"] |= {"eta": 0.01, "omega": [-1.32, -1.3, -1.28]}
    result = mpsrixs.run(job)
    exact = mpsrixs.run(job | {"solver": {"accuracy": 1e-3}})
    assert exact.converged and 0 < result.sampled_states < 100
    assert error(result.intensity, exact.intensity) < result.error_estimate < 0.1
