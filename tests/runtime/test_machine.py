"""What a shared machine does to a run: quotas, damaged caches, and failures of LAPACK."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import ROOT, chain, cli, error

import mpsrixs
from mpsrixs.runtime import _resources
from mpsrixs.runtime._resources import GIB, THREAD_VARIABLES, available_threads, free_memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")


def python(code, folder=None, **variables):
    command, environment = [sys.executable, "-B", "-c", code], os.environ | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Stand in for a node with 64 cores and 500 GiB."""

    def mount(membership, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (named | {"proc/self/cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    class Rooted:
        exists = Path.exists

        def __new__(cls, first, *more):
            return tmp_path.joinpath(first.lstrip("/"), *more)

    node = psutil.virtual_memory()._replace(available=500 * GIB)
    monkeypatch.setattr(_resources, "Path", Rooted)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: node)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    return mount


@pytest.mark.parametrize("cpu", ["cpu", "cpu,cpuacct"])
def test_cgroup_version_1_as_under_slurm(cgroups, cpu):
    job = "slurm/uid_7/job_9"
    stat = f"inactive_file 0\ntotal_inactive_file {14 * GIB}\ntotal_active_file {GIB}"
    cgroups(
        f"7:memory:/{job}/step_0\n5:cpuset:/\n4:cpu,cpuacct:/{job}/step_0\n0::/",
        {
            f"memory/{job}/memory.limit_in_bytes": 16 * GIB,
            f"memory/{job}/memory.usage_in_bytes": 61 * GIB // 4,
            f"memory/{job}/memory.stat": stat,
            f"memory/{job}/step_0/memory.limit_in_bytes": 2**63 - 4096,
            f"{cpu}/{job}/cpu.cfs_quota_us": 250_000,
            f"{cpu}/{job}/cpu.cfs_period_us": 100_000,
            f"{cpu}/{job}/step_0/cpu.cfs_quota_us": -1,
        },
    )
    assert (free_memory(), available_threads()) == (15.75 * GIB, 3)


def test_cgroup_version_2(cgroups):
    files = {
        "job/memory.max": 8 * GIB,
        "job/memory.high": 6 * GIB,
        "job/memory.current": 3 * GIB,
        "job/memory.stat": f"anon {GIB}\ninactive_file {2 * GIB}",
        "job/step/memory.max": "max",
        "job/cpu.max": "400000 100000",
        "job/step/cpu.max": "max 100000",
    }
    cgroups("0::/job/step", files)
    assert (free_memory(), available_threads()) == (5 * GIB, 4)


@linux
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_job_beyond_ulimit_is_refused_and_a_small_one_runs(kind, job_file, tmp_path):
    import resource

    options = {
        "preexec_fn": lambda: resource.setrlimit(getattr(resource, kind), (2 * GIB,) * 2),
        "env": os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
    }
    large = job_file(chain(16, 14, True, solver={"backend": "ed"}))
    refused = cli("run", large, "-o", tmp_path / "map.nc", **options)
    assert refused.returncode == 2 and "GiB" in refused.stderr and "ran out" not in refused.stderr
    assert cli("run", job_file(chain(4, 4)), "-o", tmp_path / "map.nc", **options).returncode == 0


def test_runs_that_overlap_leave_blas_as_it_was():
    code = """
import scipy.linalg, threadpoolctl
from mpsrixs.driver._session import open_session
threads = lambda: {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
threadpoolctl.threadpool_limits(2)
first, second = (open_session(None, False, None, None, None) for _ in range(2))
first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
print(threads())
second.__exit__(None, None, None)
print(threads())
"""
    assert python(code).split() == ["{1}", "{2}"]


@pytest.fixture
def package(tmp_path):
    """A kernel that calls another file. Gives the value, and whether it came from the cache."""
    folder = tmp_path / "kernels"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "outer.py").write_text(
        "from kernels.called import step\nfrom mpsrixs.runtime._jit import kernel\n"
        "@kernel\ndef outer(x):\n    return step(x)\n"
    )

    def call(step, before=""):
        (folder / "called.py").write_text(
            f"from mpsrixs.runtime._jit import inner\n@inner\ndef step(x):\n    return x + {step}\n"
        )
        code = f"from kernels.outer import outer\n{before}\n"
        code += "print([outer(10), len(outer.stats.cache_hits)])"
        cache = str(tmp_path / "cache")
        return json.loads(python(code, tmp_path, NUMBA_CACHE_DIR=cache, PYTHONPATH=str(ROOT)))

    return call


def test_a_kernel_is_compiled_again_when_what_it_calls_changes(package):
    assert [package(1), package(1), package(2)] == [[11, 0], [11, 1], [12, 0]]


def test_a_damaged_cache_is_compiled_again_and_mended(package, tmp_path):
    package(1)
    for pattern, damaged in (
        ("*.nbi", lambda _: b""),
        ("*.nbc", lambda data: data[:200]),
        ("*.nbc", lambda data: data[:2000] + bytes(200) + data[2200:]),
    ):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damaged(path.read_bytes()))
        assert package(1) == [11, 0]
    assert package(1) == [11, 1]


@linux
def test_a_full_disk_neither_stops_a_kernel_nor_leaves_the_old_code(package):
    room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))".format
    assert package(1, room(0)) == [11, 0]
    package(1)
    assert package(2, room(3000)) == [12, 0]  # enough for the index, and not for the code
    assert package(2) == [12, 0]


@pytest.mark.parametrize("solver", [{"backend": "ed"}, {"backend": "mps"}, {"max_bond": 20}])
def test_the_map_survives_an_svd_that_does_not_converge(solver, monkeypatch):
    job, calls = chain(5, [2, 2], channels=["spin-flip"]), []
    expected = mpsrixs.run(job)

    def failing(*_, **__):
        calls.append(1)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", failing)
    monkeypatch.setattr(np.linalg, "lstsq", failing)
    found = mpsrixs.run(job | {"solver": {"backend": "mps"} | solver})
    assert calls and error(found.intensity, expected.intensity) < 1e-2
