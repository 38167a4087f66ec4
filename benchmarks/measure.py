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
from mpsrixs.job._read import job_data, with_changes

ROOT = Path(__file__).parent.parent
# A child's ru_maxrss starts from its parent's, so a small launcher stands between them.
_LAUNCHER = (
    "import json, resource, subprocess, sys, time; t = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, "
    "stderr=subprocess.DEVNULL); print(json.dumps([time.perf_counter() - t, "
    "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))"
)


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


def process(data: dict, *flags: str, threads: int | None = None) -> tuple:
    """Run the command in a new process. Return the result, the seconds and the peak GiB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(data))
        command = [sys.executable, "-m", "mpsrixs", "run", "job.toml", "-o", "map.nc", *flags]
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        seconds, peak = json.loads(
            subprocess.check_output(
                [sys.executable, "-c", _LAUNCHER, *command], cwd=folder, env=environment
            )
        )
        return (
            mpsrixs.load(Path(folder, "map.nc")),
            seconds,
            peak / (2**30 if sys.platform == "darwin" else 2**20),
        )
