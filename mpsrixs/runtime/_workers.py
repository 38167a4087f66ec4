"""Reach Dask workers, learn what they can do, and notice when they are gone."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed

import mpsrixs._version
from mpsrixs._errors import ClusterLost, InputError
from mpsrixs.runtime._resources import THREAD_VARIABLES, free_memory

_CONNECT_SECONDS, _LOOK_SECONDS, _PATIENCE = 10, 1.0, "5 minutes"
_PATIENCE_KEY = "distributed.scheduler.no-workers-timeout"
_HEADROOM = 0.875  # of the level at which Dask steps in, since a plan can be that much too low
_RESUME = "What the checkpoint holds, if there is one, is whole, and the same command resumes."
_LOCAL_SETTINGS = {
    # With no dashboard, the sampling profiler would only take time from the workers.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    # A nanny would write these into the environment of the caller's own process.
    "distributed.nanny.pre-spawn-environ": dict.fromkeys(THREAD_VARIABLES),
}
_starting = threading.Lock()  # Dask's settings and the environment are shared by all threads
_log = logging.getLogger("mpsrixs")


def _leave_signals_to_the_client() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)


def _restore_hash_seed(seed: str | None) -> None:
    """A nanny sets it whatever the settings, and again when it restarts a worker."""
    os.environ.pop("PYTHONHASHSEED", None)
    if seed is not None:
        os.environ["PYTHONHASHSEED"] = seed


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    with ExitStack() as stack:
        with _starting, dask.config.set(_LOCAL_SETTINGS):
            seed = os.environ.get("PYTHONHASHSEED")
            stack.callback(_restore_hash_seed, seed)
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            _restore_hash_seed(seed)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        client.run(_leave_signals_to_the_client)
        yield client


@contextmanager
def joined_client(scheduler: Any) -> Iterator[Any]:
    """Take an address, a cluster object, or a Client, which is left open."""
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError(f"The Client given as scheduler is {scheduler.status}. Open another.")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str):
        raise InputError(
            f"scheduler = {scheduler!r} must be an address, a Dask cluster or a distributed.Client."
        )
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}. "
            "Start one with 'dask scheduler', or use --workers."
        ) from error
    try:
        yield client
    finally:
        # A client that is closed while it tries to reconnect logs a traceback.
        log, lost = logging.getLogger("distributed.client"), client.status != "running"
        log.addFilter(quiet := lambda record: not (lost and record.exc_info))
        client.close()
        log.removeFilter(quiet)


def task_memory(dask_worker: Any) -> int:
    """Return the bytes for one task. Dask pauses a worker, then kills it, short of its limit."""
    import psutil

    manager = dask_worker.memory_manager
    usable = free_memory() + psutil.Process().memory_info().rss
    if manager.memory_limit:
        kills = dask.config.get("distributed.worker.memory.terminate") or 1
        share = _HEADROOM * min(manager.memory_pause_fraction or 1, kills)
        usable = min(usable, int(share * manager.memory_limit))
    return int(usable // dask_worker.state.nthreads)


def require_version(ours: str, theirs: str | None, worker: str) -> None:
    if theirs != ours:
        has = f"mpsrixs {theirs}" if theirs else "no mpsrixs"
        raise InputError(
            f"The Dask worker {worker} has {has}, and this process has {ours}. "
            "Install the same version on all, and restart the workers."
        )


def check_versions(client: Any) -> None:
    def installed() -> str | None:  # nested, so that it travels to a worker which lacks it
        try:
            return str(__import__("mpsrixs").__version__)
        except ImportError:
            return None

    for worker, theirs in client.run(installed, on_error="ignore").items():
        require_version(mpsrixs._version.__version__, theirs, worker)


class Watch:
    """Dask itself would wait for ever for a worker, and fails obscurely with no scheduler."""

    def __init__(self, client: Any) -> None:
        self._client, self._lock = client, threading.Lock()
        self._given = dask.config.get(_PATIENCE_KEY, None)
        self._patience = float(dask.utils.parse_timedelta(self._given or _PATIENCE))
        self._looked, self._had_workers = -_LOOK_SECONDS, False
        self._idle_since: float | None = None
        self._lost: str | None = None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Name the cause of a failure of the cluster. Later calls then fail at once."""
        if self._lost:
            raise ClusterLost(self._lost)
        try:
            yield
        except distributed.KilledWorker as error:
            raise ClusterLost(
                "Each Dask worker that took one piece of the job died, most likely for want of "
                f"memory or time. Lower solver.memory_limit, or give them more. {_RESUME}"
            ) from error
        except Exception as error:
            cut = isinstance(error, distributed.comm.CommClosedError | CancelledError)
            if type(error).__name__.startswith("NoWorker"):  # the scheduler's own time limit
                self._lost = f"The Dask scheduler gave up waiting for a worker. {_RESUME}"
            elif not self._lost and (cut or self._client.status != "running"):
                self._lost = f"The connection to the Dask cluster was lost. {_RESUME}"
            if self._lost and not isinstance(error, ClusterLost):
                raise ClusterLost(self._lost) from error
            raise

    def look(self) -> None:
        """Call it often while waiting."""

        def count(dask_scheduler: Any) -> tuple[int, int]:
            workers = dask_scheduler.workers.values()
            able = [w for w in workers if w.status.name == "running" or w.executing]
            return len(workers), len(able)

        with self._lock:
            if self._lost or self._client.status != "running":
                raise CancelledError
            if (now := time.monotonic()) - self._looked < _LOOK_SECONDS:
                return
            self._looked = now
            present, able = self._client.run_on_scheduler(count)
            self._had_workers |= bool(present)
            if able:
                self._idle_since = None
            else:
                self._wait(now, present)

    def _wait(self, now: float, present: int) -> None:
        cause = "No Dask worker is left."
        if present:
            cause = "Every Dask worker is paused, for want of memory."
        elif not self._had_workers:
            cause = "The Dask scheduler has no worker yet."
        limited = self._had_workers or self._given  # a queue may take hours to start the first
        if self._idle_since is None:
            self._idle_since = now
            how_long = f" for {self._patience:g} s, then stopping" if limited else ""
            _log.warning("%s Waiting%s.", cause, how_long)
        elif limited and now - self._idle_since >= self._patience:
            self._lost = f"{cause} Stopped after {self._patience:g} s. {_RESUME}"
            raise ClusterLost(self._lost)
