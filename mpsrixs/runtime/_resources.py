"""How many threads and how much memory this process may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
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
_ADDRESSES_OF_A_THREAD = GIB // 8  # its stack, its heap and its buffer in BLAS
T = TypeVar("T")


def _cgroup_files(name: str, controller: str = "") -> list[Path]:
    """Return a control file of this process's cgroup and of each one above it.

    Version 1 has a tree for each controller. In version 2 the controller has no name.
    """
    try:
        lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    own = [(names, path) for _, names, path in lines if controller in names.split(",")]
    names, path = own[0] if own else (controller, "")
    roots = [Path("/sys/fs/cgroup", each) for each in (controller, names)]
    root = next(filter(Path.exists, roots), roots[0])
    folder = root / path.lstrip("/")
    return [
        f / name
        for f in (folder, *folder.parents)
        if f.is_relative_to(root) and (f / name).exists()
    ]


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _number(file: Path) -> int | None:
    """No limit is written as "max" or as -1."""
    return next((int(word) for word in _words(file)[:1] if word.isdigit()), None)


def available_threads() -> int:
    """Follow the affinity mask, the cgroup's quota, and the smallest thread variable."""
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    quotas = [(file, file) for file in _cgroup_files("cpu.max")]
    for file in _cgroup_files("cpu.cfs_quota_us", "cpu"):
        quotas.append((file, file.with_name("cpu.cfs_period_us")))
    for quota_file, period_file in quotas:
        if (quota := _number(quota_file)) and (period := _words(period_file)):
            limits.append(-(-quota // int(period[-1])))
    for name in THREAD_VARIABLES:
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdigit() and int(value) > 0:
            limits.append(int(value))
    return min(limits)


def _free_in_cgroups() -> Iterator[int]:
    # Version 1 counts the groups below, where SLURM puts a job's steps, only in total_*.
    for controller, limit_name, used_name, prefix in (
        ("", "memory.max", "memory.current", ""),
        ("", "memory.high", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ):
        for file in _cgroup_files(limit_name, controller):
            if (limit := _number(file)) is not None:
                words = _words(file.with_name("memory.stat"))
                stats = dict(zip(words[::2], map(int, words[1::2]), strict=False))
                # The kernel hands back cached files before it kills anything.
                kinds = ("inactive_file", "active_file")
                cached = sum(stats.get(prefix + kind, stats.get(kind, 0)) for kind in kinds)
                yield limit - (_number(file.with_name(used_name)) or 0) + cached


def _free_under_ulimit(used: Any) -> Iterator[int]:
    if sys.platform == "linux":  # elsewhere these are not enforced
        import resource

        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size - _ADDRESSES_OF_A_THREAD * available_threads()


def free_memory() -> int:
    """Return the bytes that the machine, this process's cgroups and its ulimits leave free."""
    import psutil

    limits = [*_free_in_cgroups(), *_free_under_ulimit(psutil.Process().memory_info())]
    return max(0, min([int(psutil.virtual_memory().available), *limits]))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


class _SingleThreadedBlas:
    """Our own threads share the work out, and those of BLAS would spin on the same cores.

    The limit is the process's, so of runs that overlap, the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


single_threaded_blas = _SingleThreadedBlas()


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
