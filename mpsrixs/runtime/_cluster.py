"""Run tasks through dask.distributed."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import dask
import distributed

from mpsrixs._errors import InputError, Interrupted
from mpsrixs.runtime._resources import available_threads, free_memory, single_threaded_blas
from mpsrixs.runtime._store import MISSING
from mpsrixs.runtime._task import STOP_REQUESTS, RunResources, T, Task, execute

_CONNECT_SECONDS = 10
_NO_PROFILER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


class _Stopped(Exception):
    """Stands in for Interrupted, which would take a worker down."""


class _Damaged(Exception):
    """A stored piece could not be read."""


@dataclass(frozen=True)
class _Share:
    """How a worker's own machine is divided. None: ask the worker."""

    threads: int | None
    memory: int | None


@cache
def _limit_blas() -> None:
    single_threaded_blas()


class _Call:
    """One task without its inputs. Dask does not look inside it."""

    def __init__(self, environment: RunResources, share: _Share, task: Task) -> None:
        self.environment, self.share = replace(environment, progress=None), share
        self.task, self.keys = replace(task, inputs=()), (task.key, task.state_key)

    def load(self) -> Any:
        assert self.environment.store
        value = self.environment.store.load(self.keys[0])
        if value is MISSING:
            self.environment.store.remove(self.keys[0])
            raise _Damaged
        return value

    def run(self, *inputs: Any) -> Any:
        _limit_blas()
        worker = distributed.get_worker()
        slots = worker.state.nthreads
        environment = replace(
            self.environment,
            threads=self.share.threads or max(1, available_threads() // slots),
            memory=self.share.memory
            or (worker.memory_manager.memory_limit or free_memory()) // slots,
        )
        if environment.store:
            environment.store.folder.mkdir(parents=True, exist_ok=True)
        try:
            return execute(environment, self.task, *self.keys, *inputs)
        except Interrupted:
            raise _Stopped from None


def _request_stop(run: str, number: int) -> None:
    STOP_REQUESTS[run] = number


def _leave_signals_to_the_client() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)


@dataclass(frozen=True)
class DaskCluster:
    client: Any
    share: _Share

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        """Overlap calls that mostly wait for the workers."""
        if count == 1:
            return [work(0)]
        pool = ThreadPoolExecutor(max(2, sum(self.client.nthreads().values())))
        try:
            return list(pool.map(work, range(count)))
        finally:
            pool.shutdown(cancel_futures=True)

    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()) * (self.share.threads or 1))

    def runner(self, environment: RunResources) -> "ClusterRunner":
        return ClusterRunner(environment, self)

    def memory(self) -> int:
        """Return the bytes that one task can count on."""
        workers = self.client.run(
            lambda dask_worker: (
                (dask_worker.memory_manager.memory_limit or free_memory())
                // dask_worker.state.nthreads
            )
        )
        return int(self.share.memory or min(workers.values(), default=free_memory()))


@contextmanager
def connect(workers: int | None, scheduler: Any, memory: int | None) -> Iterator[DaskCluster]:
    """Start local workers on loopback, or join a scheduler given by address or as a Client."""
    with ExitStack() as stack:
        if workers:
            share = _Share(
                max(1, available_threads() // workers), (memory or free_memory()) // workers
            )
            # With no dashboard, Dask's sampling profiler would only take time from the workers.
            stack.enter_context(dask.config.set(_NO_PROFILER))
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(
                distributed.Client(stack.enter_context(local), set_as_default=False)
            )
            client.run(_leave_signals_to_the_client)
        else:
            share, client = _Share(None, memory), scheduler
            if isinstance(scheduler, str):
                try:
                    client = distributed.Client(
                        scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                    )
                except (OSError, ValueError) as error:
                    raise InputError(
                        f"No Dask scheduler answers at {scheduler}: {error}. "
                        "Start one with 'dask scheduler', or use --workers."
                    ) from error
                stack.enter_context(client)
        yield DaskCluster(client, share)


class ClusterRunner:
    """Large results stay on the workers; only those asked for come back."""

    def __init__(self, environment: RunResources, cluster: DaskCluster) -> None:
        self.environment, self._cluster, self.at_once = environment, cluster, 1
        self._kept: dict[str, Any] = {}
        self._wanted: set[str] = set()
        self._attempt = 0
        self._lock = threading.Lock()

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        return self._cluster.each(count, work)

    def compute(self, tasks: Sequence[Task], keep: Sequence[Task] = ()) -> list[Any]:
        while True:
            with self._lock:
                self._wanted |= {task.key for task in keep}
                futures = self._submit(tasks)
            try:
                return self._gather(futures)
            except _Damaged:
                with self._lock:
                    self._attempt += 1
                    self._kept = {key: f for key, f in self._kept.items() if f.status == "finished"}

    def _submit(self, tasks: Sequence[Task]) -> list[Any]:
        futures, store = dict(self._kept), self.environment.store

        def submit(task: Task) -> Any:
            if task.key not in futures:
                call = _Call(self.environment, self._cluster.share, task)
                name = f"{task.key}-{self.environment.run}-{self._attempt}"
                if store and task.stored and (store.folder / f"{task.key}.npz").exists():
                    futures[task.key] = self._cluster.client.submit(call.load, key=f"{name}-stored")
                else:
                    inputs = map(submit, task.inputs)
                    futures[task.key] = self._cluster.client.submit(call.run, *inputs, key=name)
            return futures[task.key]

        results = [submit(task) for task in tasks]
        self._kept = {key: future for key, future in futures.items() if key in self._wanted}
        futures.clear()  # what is not held here is freed on the workers once it is used
        return results

    def _gather(self, futures: list[Any]) -> list[Any]:
        client, run, told = self._cluster.client, self.environment.run, False
        while waiting := sum(not future.done() for future in futures):
            if (stop := STOP_REQUESTS.get(run)) and not told:
                client.run(_request_stop, run, stop)
                told = True
            if self.environment.progress:
                self.environment.progress("pieces on the workers", len(futures) - waiting, 0, 0)
            if not told and any(future.status == "error" for future in futures):
                break
            time.sleep(0.02)
        if told:
            raise Interrupted(STOP_REQUESTS[run])
        for future in futures:
            if future.status == "error":
                future.result()
        return list(client.gather(futures))

    def release(self, tasks: Sequence[Task]) -> None:
        with self._lock:
            self._wanted -= {task.key for task in tasks}
            self._kept = {key: future for key, future in self._kept.items() if key in self._wanted}
