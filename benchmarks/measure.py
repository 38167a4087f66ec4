"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import tomli_w

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import job_data, read_job, with_changes

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = Path("out/benchmarks")
# A child's ru_maxrss starts from its parent's, so a small launcher stands between them.
_LAUNCHER = """
import json, resource, subprocess, sys, time
started, quiet = time.perf_counter(), subprocess.DEVNULL
try:
    done = subprocess.run(sys.argv[2:], stdout=quiet, stderr=quiet, timeout=float(sys.argv[1]))
    assert done.returncode in (0, 3), done
except subprocess.TimeoutExpired:
    pass
seconds = time.perf_counter() - started
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))
"""
_PATIENCE = 3600  # seconds; a longer run is stopped, and its last finished refinement stands for it


@dataclass(frozen=True)
class Row:
    """One line of the table. With a target, it passes if low <= value <= high."""

    name: str
    value: float
    low: float | None = None
    high: float | None = None
    note: str = ""


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def job(path: str, changes: dict | None = None) -> dict:
    return with_changes(job_data(ROOT / path), changes or {})


def planned(name: str, data: dict, threads: int, seconds: float) -> Row:
    guess = choose_plan(Problem(read_job(data)), 16 * 2**30).seconds(threads)
    note = f"{guess:.0f} s planned, {seconds:.0f} s taken"
    return Row(f"{name}, planned time over the real", guess / seconds, 1 / 3, 3, note)


def process(
    data: dict,
    *flags: str,
    threads: int | None = None,
    code: Path | None = None,
    patience: float = _PATIENCE,
) -> tuple:
    """Run the command in a new process. Return the result, the seconds and the peak GiB.

    `code` is a folder that holds another version of the package.
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(data))
        command = [sys.executable, "-m", "mpsrixs", "run", "job.toml", "-o", "map.nc", *flags]
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        environment |= {"PYTHONPATH": str(code)} if code else {}
        seconds, peak = json.loads(
            subprocess.check_output(
                [sys.executable, "-c", _LAUNCHER, str(patience), *command],
                cwd=folder,
                env=environment,
            )
        )
        return (
            mpsrixs.load(min(Path(folder).glob("map*.nc"))),
            seconds,
            peak / (2**30 if sys.platform == "darwin" else 2**20),
        )
