import errno
import signal
import subprocess
import sys
import time
from functools import cache

import pytest
from helpers import ROOT, chain, cli, error

import mpsrixs
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job

SPECTRUM = {"channels": ["spin-flip"], "eta": 0.8, "omega_in": [0.0, 2.0]}
JOBS = {
    "ed": chain(8, [3, 3], True, solver={"backend": "ed"}, **SPECTRUM),
    "mps": chain(4, [2, 2], solver={"backend": "mps"}, **SPECTRUM),
    "cut mps": chain(6, [2, 1], solver={"backend": "mps", "max_bond": 10}, **SPECTRUM),
}


def traced(job, folder=None):
    steps = []
    return run_job(
        read_job(job), folder, progress=lambda label, *_: steps.append(label)
    ).dataset(), steps


@cache
def whole(backend):
    return traced(JOBS[backend])


def changed(backend, table, **keys):
    return JOBS[backend] | {table: JOBS[backend][table] | keys}


@pytest.mark.parametrize(
    ("backend", "stage", "step", "name"),
    [
        ("ed", "ground state: sectors", 25, "SIGKILL"),
        ("ed", "ground state", 20, "SIGKILL"),
        ("ed", "intermediate state", 30, "SIGKILL"),
        ("ed", "final state", 12, "SIGKILL"),
        ("mps", "final state", 2, "SIGKILL"),
        ("cut mps", "ground state: search", 2, "SIGKILL"),
        ("cut mps", "intermediate state", 4, "SIGKILL"),
        ("cut mps", "sum over core holes", 4, "SIGKILL"),
        ("cut mps", "time steps: check", 2, "SIGKILL"),
        ("cut mps", "time steps", 11, "SIGKILL"),
        ("ed", "intermediate state", 30, "SIGTERM"),
        ("cut mps", "time steps", 11, "SIGINT"),
    ],
)
def test_a_killed_run_resumes_and_repeats_next_to_nothing(
    backend, stage, step, name, job_file, tmp_path
):
    # With an interval of zero every step is saved. A polite signal needs no interval at all.
    job = job_file(changed(backend, "solver", checkpoint_seconds=0 if name == "SIGKILL" else 1e6))
    command = [
        sys.executable,
        ROOT / "tests/killable.py",
        job,
        tmp_path / "saved",
        stage,
        str(step),
        name,
    ]
    killed = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (
        killed.returncode == -signal.SIGKILL
        if name == "SIGKILL"
        else "Interrupted" in killed.stderr
    )
    resumed, steps = traced(JOBS[backend], tmp_path / "saved")
    expected, all_steps = whole(backend)
    assert error(resumed.intensity, expected.intensity) < 1e-8
    tasks_at_once = 1 if backend == "ed" else 2
    assert len(killed.stdout.splitlines()) + len(steps) <= len(all_steps) + 2 * tasks_at_once


def test_a_run_resumes_inside_the_second_pass(monkeypatch, tmp_path):
    monkeypatch.setattr("ed_backend.lanczos._intermediate.stored_vectors", lambda *_: 1)
    job = changed("ed", "solver", checkpoint_seconds=0)
    expected, steps = traced(job)
    last, seen = steps.index("final state"), []

    def crash(label, *_):
        seen.append(label)
        if len(seen) == last - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_job(read_job(job), tmp_path, progress=crash)
    resumed, again = traced(job, tmp_path)
    assert again.count("intermediate state") <= 2
    assert error(resumed.intensity, expected.intensity) < 1e-12


@pytest.mark.parametrize(
    "workers",
    [[], pytest.param(["--workers", "2"], marks=pytest.mark.slow)],
    ids=["local", "workers"],
)
def test_the_command_stops_on_sigterm_and_saves(workers, job_file, tmp_path):
    job = job_file(chain(16, 16, solver={"backend": "mps"}))
    command = [
        sys.executable,
        "-m",
        "mpsrixs",
        "run",
        job,
        "-o",
        "map.nc",
        "--checkpoint",
        "saved",
        *workers,
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not list(tmp_path.glob("saved/summary*")):
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
        assert "the same command resumes" in process.communicate(timeout=120)[1]
    assert process.returncode == 128 + signal.SIGTERM and not (tmp_path / "map.nc").exists()


@pytest.mark.parametrize("backend", JOBS)
@pytest.mark.slow
def test_downstream_changes_reuse_what_they_can(backend, tmp_path):
    traced(JOBS[backend], tmp_path)
    assert traced(JOBS[backend], tmp_path)[1] == []
    # Weak vectors set out at times that depend on eta, so one may need a further segment.
    steps = traced(changed(backend, "spectrum", eta=1.0), tmp_path)[1]
    assert steps == ["time steps"] * len(steps)
    assert len(steps) <= whole(backend)[1].count("time steps") / 4
    for keys, stages in [
        ({"eta": 1.0, "omega": [1.0, 2.0]}, set()),
        ({"eta": 0.2}, {"final state", "time steps"}),
        (
            {"channels": ["indirect"]},
            {"intermediate state", "sum over core holes", "final state", "time steps"},
        ),
        (
            {"core_potential": 2.0, "gamma": 0.7},
            {"intermediate state", "sum over core holes", "final state", "time steps"},
        ),
    ]:
        job = changed(backend, "spectrum", **keys)
        result, steps = traced(job, tmp_path)
        assert {step.removesuffix(": check") for step in steps} <= stages
        assert error(result.intensity, mpsrixs.run(job).intensity) < 1e-8


def test_damaged_pieces_are_computed_again(tmp_path, caplog):
    traced(JOBS["ed"], tmp_path)
    for k, path in enumerate(sorted(tmp_path.glob("*.npz"))):
        data = bytearray(path.read_bytes())
        data[len(data) // 3] ^= 1
        path.write_bytes(data if k % 2 else data[: len(data) // 2])
    (tmp_path / "checkpoint.json").write_text("{")
    result, steps = traced(JOBS["ed"], tmp_path)
    assert error(result.intensity, whole("ed")[0].intensity) < 1e-12
    assert "damaged" in caplog.text and "ground state" in steps


def test_another_jobs_checkpoint_is_refused_by_name(job_file, tmp_path):
    mpsrixs.run(JOBS["ed"], checkpoint=tmp_path / "saved")
    done = cli(
        "run",
        job_file(changed("ed", "model", U=5.0)),
        "-o",
        tmp_path / "map.nc",
        "--checkpoint",
        tmp_path / "saved",
    )
    assert done.returncode == 2 and "model.U is 6.0 there and 5.0 here" in done.stderr


def test_a_full_disk_leaves_the_result_and_the_checkpoints_whole(tmp_path, monkeypatch):
    result = mpsrixs.run(JOBS["ed"], checkpoint=tmp_path)
    mpsrixs.save(result, tmp_path / "map.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left"):
        mpsrixs.save(2 * result, tmp_path / "map.nc")
    with pytest.raises(OSError, match="No space left"):
        mpsrixs.run(changed("ed", "spectrum", eta=0.1), checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
