"""How many threads and how much memory this process may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

GIB = 2**30
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
T = TypeVar("T")


def _cgroup_files(name: str, controller: str = "") -> list[Path]:
    """Return a control file of this process's cgroup and of each one above it."""
    root = Path("/sys/fs/cgroup", controller)
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    own = [line.split(":", 2)[2] for line in lines if controller in line.split(":")[1].split(",")]
    folder = root / (own[0].lstrip("/") if own else "")
    return [
        f / name
        for f in (folder, *folder.parents)
        if f.is_relative_to(root) and (f / name).exists()
    ]


def available_threads() -> int:
    """Follow the affinity mask, the cgroup's quota, and the smallest thread variable."""
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for file in _cgroup_files("cpu.max"):
        quota, period = file.read_text().split()
        if quota.isdigit():
            limits.append(-(-int(quota) // int(period)))
    for name in THREAD_VARIABLES:
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdigit() and int(value) > 0:
            limits.append(int(value))
    return min(limits)


def free_memory() -> int:
    """Return the bytes that the machine, or this process's cgroup, has free."""
    import psutil

    free = [int(psutil.virtual_memory().available)]
    for controller, limit_name, used_name in (
        ("", "memory.max", "memory.current"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ):
        for file in _cgroup_files(limit_name, controller):
            if (limit := file.read_text().strip()).isdigit():
                stats = dict(
                    line.split() for line in file.with_name("memory.stat").read_text().splitlines()
                )
                # The kernel hands back cached files before it kills anything.
                cached = int(stats.get("inactive_file", 0)) + int(stats.get("active_file", 0))
                free.append(int(limit) - int(file.with_name(used_name).read_text()) + cached)
    return min(free)


def single_threaded_blas() -> Any:
    """Our own threads share the work out, and those of BLAS would spin on the same cores.

    Takes effect at once. Used as a context, it restores the old limits.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
    import threadpoolctl

    return threadpoolctl.threadpool_limits(1)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="mpsrixs")


def parallel(threads: int, count: int, work: Callable[[int, int], T]) -> list[T]:
    """Share range(count) out as work(start, stop). `work` must not itself use more threads."""
    parts = max(1, min(threads, count))
    edges = [count * k // parts for k in range(parts + 1)]
    if parts == 1:
        return [work(0, count)]
    pool = _pool(threads - 1, os.getpid())
    others = [pool.submit(work, edges[k], edges[k + 1]) for k in range(1, parts)]
    try:
        return [work(0, edges[1]), *(future.result() for future in others)]
    finally:
        wait(others)


def in_turns(threads: int, count: int, step: int, work: Callable[[int, int], None]) -> None:
    """Like `parallel`, but each thread takes `step` at a time, so a slow core holds none up."""
    step = min(step, -(-count // threads))
    starts = iter(range(0, count, step))

    def take(*_: int) -> None:
        for start in starts:
            work(start, min(start + step, count))

    parallel(threads, threads, take)
