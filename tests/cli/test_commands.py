import os
import pty
import subprocess
import sys
import tomllib

import pytest
import xarray as xr
from helpers import REFERENCE, chain, cli, error, reference

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.runtime._resources import THREAD_VARIABLES, available_threads


def test_run_writes_what_plain_xarray_reads_and_what_runs_again(tmp_path):
    done = cli(
        "run", REFERENCE / "ring6.toml", "-o", tmp_path / "map.nc", "--set", "solver.accuracy=1e-7"
    )
    assert done.returncode == 0 and "residual" in done.stderr and "\x1b" not in done.stderr
    with xr.open_dataset(tmp_path / "map.nc") as result:
        assert result.intensity.dims == ("channel", "q", "omega_in", "omega")
        assert result.xas.dims == result.residual.dims == ("channel", "omega_in")
        assert error(result.intensity, reference("ring6")[1]["intensity"]) < 1e-7
        xr.testing.assert_identical(mpsrixs.run(tomllib.loads(result.job)), result)
    assert [path.name for path in tmp_path.iterdir()] == ["map.nc"]


def test_a_terminal_gets_bars_with_the_residual(tmp_path):
    reader, writer = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "mpsrixs",
        "run",
        REFERENCE / "ring6.toml",
        "-o",
        tmp_path / "map.nc",
    ]
    with subprocess.Popen(
        command, stderr=writer, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    ):
        shown = b""
        while b"final state" not in shown:
            shown += os.read(reader, 65536)
    assert b"residual" in shown and b"\x1b[" in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "missing.toml", "-o", "map.nc"], "No such file"),
        (["run", "job.toml", "-o", "nowhere/map.nc"], "Cannot write"),
        (["run", "job.toml", "-o", "job.toml"], "an input of this command"),
        (["run", "job.toml", "-o", "map.nc", "--set", "spectrum.gamma=-1"], "spectrum.gamma = -1"),
        (["run", "job.toml", "-o", "map.nc", "--checkpoint", "job.toml"], "checkpoints"),
        (["plot", "job.toml", "-o", "map.png"], "not a readable NetCDF4 result"),
        (["init", "job.toml"], "exists already"),
    ],
)
def test_bad_input_exits_2_before_any_work(arguments, words, job_file, tmp_path):
    job_file(chain(4, 4))
    done = cli(*arguments, cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr and "ground state" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_plan_lists_momenta_and_memory():
    done = cli("plan", REFERENCE / "betts12D.toml")
    assert (
        done.returncode == 0
        and "(1, 1)" in done.stdout
        and "GiB" in done.stdout
        and "627,264" in done.stdout
    )


@pytest.mark.slow
def test_a_memory_limit_shrinks_the_working_set_and_keeps_the_answer():
    job = chain(
        9,
        [4, 4],
        channels=["spin-flip"],
        eta=2.0,
        omega_in={"start": 4, "stop": -4, "points": 20},
        solver={"accuracy": 1e-3},
    )
    roomy = choose_plan(Problem(read_job(job)), 2**40).estimate.memory
    limits = (roomy - k * 2**20 for k in range(100))
    least = min(
        limit for limit in limits if not choose_plan(Problem(read_job(job)), limit).estimate.refusal
    )
    free, tight = (
        mpsrixs.run(job),
        mpsrixs.run(job | {"solver": {"accuracy": 1e-3, "memory_limit": least / 2**30}}),
    )
    assert tight.matvecs_intermediate > 1.5 * free.matvecs_intermediate
    assert error(tight.intensity, free.intensity) < 1e-3
    assert error(tight.xas, free.xas) < 1e-4


def test_threads_follow_the_mask_and_the_environment(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("mpsrixs.runtime._resources._cgroup_files", lambda *_: [])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 3, 5}, raising=False)
    assert available_threads() == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert available_threads() == 2
