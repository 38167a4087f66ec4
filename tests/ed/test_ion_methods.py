"""The methods for large spaces of ions, against the dense one."""

import numpy as np
import pytest
from helpers import error, reference
from ion_jobs import changed, dimer, ion

import mpsrixs
from ed_backend.eigenbasis._operators import CoreHole
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job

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
    monkeypatch.setattr("ed_backend.routes._ion_methods._MOST_LEVELS", 3)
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


def test_a_lone_initial_state_is_solved_on_all_threads(as_if_large, monkeypatch):
    threads, matrix = set(), CoreHole.matrix
    monkeypatch.setattr("mpsrixs.driver._session.available_threads", lambda: 4)
    monkeypatch.setattr(
        CoreHole,
        "matrix",
        lambda self, kind, count: threads.add(count) or matrix(self, kind, count),
    )
    mpsrixs.run(ion("Ni2+", {"temperature": 0, "exchange_field": [0, 0, 0.1]}))
    assert threads == {4}
