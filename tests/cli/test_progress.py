"""The time left, the notice of compiling, and the file of the latest refinement."""

import math
import os
import re
from dataclasses import replace

import numba
import pytest
from helpers import chain, cli

import mpsrixs
from mpsrixs.cli import _compute, _partial
from mpsrixs.cli._app import app
from mpsrixs.cli._progress import progress_display
from mpsrixs.driver._forecast import Forecast
from mpsrixs.spectra._backend import Timeline

JOB = chain(
    6,
    [2, 1],
    solver={"backend": "mps", "max_bond": 10},
    channels=["spin-flip"],
    omega_in=[0.0],
    eta=1.0,
)
TIMELINE = Timeline([(100 * k, 200 * k, 700 * k) for k in (1, 2, 4, 8)], 2, 1e-2, search=1000)
LABELS = ["ground state: search", "intermediate state", "time steps"]


@pytest.mark.parametrize("slowness", [0.5, 1, 3])
def test_the_forecast_learns_the_machines_speed(slowness):
    now = [0.0]
    forecast = Forecast(lambda: now[0])
    forecast.expect(TIMELINE, False, 0.0)
    outlook = forecast.outlook()
    assert (outlook.refinement_seconds, outlook.least_seconds) == (2000, 4000)
    for label, seconds in zip(LABELS, (1100, 200, 700), strict=True):
        forecast.step(label)
        now[0] += slowness * seconds
    forecast.refinement_done(math.inf)
    outlook = forecast.outlook()
    assert (outlook.refinement, outlook.error) == (2, math.inf)
    assert outlook.refinement_seconds == pytest.approx(2000 * slowness, rel=0.01)
    forecast.step(LABELS[2])
    now[0] += slowness * 700
    assert forecast.outlook().share == pytest.approx(0.5, rel=0.01)
    now[0] += slowness * 700
    forecast.refinement_done(0.04)  # one or two more refinements, where the plan had none
    outlook = forecast.outlook()
    assert outlook.least_seconds == pytest.approx(4000 * slowness, rel=0.02)
    assert outlook.most_seconds == pytest.approx(12000 * slowness, rel=0.02)


@pytest.mark.parametrize("gain", [1.6, 2.2, 4.5])
@pytest.mark.parametrize("first_error", [0.012, 0.05, 0.4])
@pytest.mark.parametrize("guess", [2, 5])
def test_the_range_holds_the_true_time_however_many_refinements_are_needed(
    first_error, gain, guess
):
    stages = [(3.0**k, 2 * 3.0**k, 7 * 3.0**k) for k in range(8)]
    errors = [math.inf, *(first_error / gain**k for k in range(7))]
    last = next((k for k, error in enumerate(errors) if error <= 1e-2), 7)
    forecast = Forecast(lambda: 0.0)
    forecast.expect(Timeline(stages, guess, 1e-2), False, 0.0)
    for refinement in range(last + 1):
        outlook, true = forecast.outlook(), sum(map(sum, stages[refinement : last + 1]))
        assert outlook.refinement_seconds == sum(stages[refinement])
        assert outlook.least_seconds <= true <= outlook.most_seconds
        assert (outlook.most_seconds < math.inf) == (refinement >= 2)
        forecast.refinement_done(errors[refinement])


@pytest.mark.parametrize(
    ("refinements", "errors", "afterwards", "words"),
    [
        (2, [], 0, "about 33 minutes left in this refinement (67 minutes or more in all)"),
        (2, [math.inf, 0.04], 0, "left in this refinement (67 minutes to 3 hours in all)"),
        (2, [math.inf, 0.04, 0.02], 0, "about 2 hours left, error"),
        (2, [math.inf, 0.04, 0.02], 1, "left in this refinement (2 hours or more in all)"),
        (1, [], 0, "refinement 1, 0% done, about 33 minutes left:"),
    ],
)
def test_one_time_is_given_only_if_the_last_refinement_is_known(
    refinements, errors, afterwards, words, capsys
):
    forecast = Forecast(lambda: 0.0)
    forecast.expect(replace(TIMELINE, refinements=refinements), False, afterwards)
    for error in errors:
        forecast.refinement_done(error)
    with progress_display(forecast) as progress:
        progress(LABELS[0], 0, 0, 0)
    assert words in capsys.readouterr().err


def test_what_a_checkpoint_supplies_does_not_count_as_speed():
    forecast = Forecast(lambda: 0.0)
    forecast.expect(TIMELINE, False, 0.0)
    forecast.refinement_done(math.inf)
    assert forecast.outlook().refinement_seconds == 2000


@pytest.mark.slow
def test_progress_and_plan_give_times(job_file, tmp_path):
    assert re.search(r"\ntime +about \d+ s", cli("plan", job_file(JOB)).stdout)
    done = cli("run", job_file(JOB), "-o", tmp_path / "map.nc")
    assert re.search(r"refinement 2, \d+% done, about \d+ s left.*: time steps\n", done.stderr)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "map.nc"]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [[], ["--workers", 2]])
def test_only_the_first_run_says_that_it_compiles(workers, job_file, tmp_path):
    command = "run", job_file(chain(4, 4)), "-o", tmp_path / "map.nc", *workers
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    said = [cli(*command, env=environment).stderr.count("Compiling") for _ in range(2)]
    assert said == [1, 0]


@pytest.mark.parametrize(
    ("line", "work"),
    [
        ("run job.toml -o map.nc", "_compute.run_job"),
        ("scan job.toml -o map.nc --over model.U=[4]", "_compute.scan_job"),
        ("crosscheck job.toml", "_compute.run_job"),
        ("levels job.toml", "_levels.levels_contents"),
        ("fit job.toml -o fit.nc", "_fit.fit_job"),
    ],
)
def test_each_command_that_computes_tells_of_compiling(line, work, job_file, monkeypatch, capsys):
    def compile_two_kernels(*_, **__):
        assert [numba.njit(lambda x: x + 1)(k) for k in range(2)] == [1, 2]
        raise NotImplementedError

    monkeypatch.chdir(job_file(chain(4, 4)).parent)
    monkeypatch.setattr(f"mpsrixs.cli.{work}", compile_two_kernels)
    with pytest.raises(NotImplementedError):
        app(line.split(), standalone_mode=False)
    assert capsys.readouterr().err.count("Compiling") == 1
    with pytest.raises(NotImplementedError):
        compile_two_kernels()
    assert capsys.readouterr() == ("", "")


def test_a_stopped_run_leaves_its_last_refinement_and_spares_other_files(tmp_path, monkeypatch):
    (mine := tmp_path / "map.partial.nc").write_text("my notes")
    write = _partial.PartialFile.write

    def stopping(partial, result):
        write(partial, result)
        raise KeyboardInterrupt

    arguments = JOB, tmp_path / "job.toml", tmp_path / "map.nc", None, None, None
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_partial.PartialFile, "write", stopping)
        _compute.run(*arguments)
    early = mpsrixs.load(tmp_path / "map.partial2.nc")
    assert early.converged == 0 and "had not finished" in early.problems
    _compute.run(*arguments)
    final = mpsrixs.load(tmp_path / "map.nc")
    assert 0 < abs(early.intensity - final.intensity).max() < 0.5 * final.intensity.max()
    assert sorted(tmp_path.iterdir()) == [tmp_path / "map.nc", mine]
    assert mine.read_text() == "my notes" and "partial" not in final.attrs


def test_a_run_of_one_refinement_removes_what_an_interrupted_one_left(tmp_path):
    job = chain(4, 4)
    mpsrixs.save(mpsrixs.run(job).assign_attrs(partial=1), tmp_path / "map.partial.nc")
    _compute.run(job, tmp_path / "job.toml", tmp_path / "map.nc", None, None, None)
    assert list(tmp_path.iterdir()) == [tmp_path / "map.nc"]
