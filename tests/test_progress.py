"""The time left, and the file of the latest level."""

import math
import re

import pytest
from helpers import chain, cli

import mpsrixs
from mpsrixs.cli import _compute, _partial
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
    forecast.expect(TIMELINE, 0, False, 0.0)
    assert forecast.outlook().seconds_left == 4000
    for label, seconds in zip(LABELS, (1100, 200, 700), strict=True):
        forecast.step(label)
        now[0] += slowness * seconds
    forecast.level_done(math.inf)
    outlook = forecast.outlook()
    assert (outlook.level, outlook.error) == (2, math.inf)
    assert outlook.seconds_left == pytest.approx(2000 * slowness, rel=0.01)
    assert outlook.share == pytest.approx(0.5, rel=0.01)
    forecast.step(LABELS[2])
    now[0] += slowness * 1400
    forecast.level_done(0.04)  # two more levels, where the plan had none
    assert forecast.outlook().seconds_left == pytest.approx(12000 * slowness, rel=0.02)


def test_what_a_checkpoint_supplies_does_not_count_as_speed():
    forecast = Forecast(lambda: 0.0)
    forecast.expect(TIMELINE, 0, False, 0.0)
    forecast.level_done(math.inf)
    assert forecast.outlook().seconds_left == 2000


@pytest.mark.slow
def test_progress_and_plan_give_times(job_file, tmp_path):
    assert re.search(r"\ntime +about \d+ s", cli("plan", job_file(JOB)).stdout)
    done = cli("run", job_file(JOB), "-o", tmp_path / "map.nc")
    assert re.search(r"level 2, \d+% done, about \d+ s left.*: time steps\n", done.stderr)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "map.nc"]


def test_a_stopped_run_leaves_its_last_level_and_spares_other_files(tmp_path, monkeypatch):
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


def test_a_run_of_one_level_removes_what_an_interrupted_one_left(tmp_path):
    job = chain(4, 4)
    mpsrixs.save(mpsrixs.run(job).assign_attrs(partial=1), tmp_path / "map.partial.nc")
    _compute.run(job, tmp_path / "job.toml", tmp_path / "map.nc", None, None, None)
    assert list(tmp_path.iterdir()) == [tmp_path / "map.nc"]
