"""Run tasks through dask.distributed."""

import asyncio
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import distributed
import numpy as np

import mpsrixs._version
from mpsrixs._errors import Interrupted
from mpsrixs.runtime._compiling import ON_A_WORKER, on_compiling, relay_compiling
from mpsrixs.runtime._resources import available_threads, free_memory, single_threaded_blas
from mpsrixs.runtime._store import MISSING
from mpsrixs.runtime._task import STOP_REQUESTS, RunResources, T, Task, execute
from mpsrixs.runtime._workers import (
    Watch,
    check_versions,
    joined_client,
    local_client,
    require_version,
    task_memory,
)


class _Stopped(Exception):
    """Stands in for Interrupted, which would take a worker down."""


class _Damaged(Exception):
    """A stored piece could not be read."""


@dataclass(frozen=True)
class _Share:
    """How a worker's own machine is divided. None: ask the worker."""

    threads: int | None
    memory: int | None


class _Packed:
    """A result, pickled as it was made. Dask places tasks and spills to disk by its size.

    Later tasks fill caches within the value. Those may not be picklable, and if a result cannot be
    sent from one worker to another, Dask waits for ever. The arrays are not copied.
    """

    def __init__(self, value: Any, rest: bytes, arrays: Sequence[Any]) -> None:
        self.value, self._rest, self._arrays = value, rest, arrays

    @staticmethod
    def of(value: Any) -> "_Packed":
        buffers: list[Any] = []
        rest = distributed.protocol.pickle.dumps(value, buffer_callback=buffers.append)
        # A bare buffer could not be sent with pickle's protocol 4, which Dask may choose.
        return _Packed(value, rest, [np.frombuffer(each.raw(), np.uint8) for each in buffers])

    @staticmethod
    def _received(rest: bytes, arrays: Sequence[Any]) -> "_Packed":
        return _Packed(pickle.loads(rest, buffers=arrays), rest, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed._received, (self._rest, self._arrays)

    def __sizeof__(self) -> int:
        return len(self._rest) + sum(array.nbytes for array in self._arrays)


class _Call:
    """One task without its inputs. Dask does not look inside it."""

    def __init__(self, environment: RunResources, share: _Share, task: Task) -> None:
        self.environment, self.share = replace(environment, progress=None), share
        self.task, self.keys = replace(task, inputs=()), (task.key, task.state_key)
        self.version = mpsrixs._version.__version__

    def load(self) -> _Packed:
        assert self.environment.store
        value = self.environment.store.load(self.keys[0])
        if value is MISSING:
            self.environment.store.remove(self.keys[0])
            raise _Damaged
        return _Packed.of(value)

    def run(self, *inputs: _Packed) -> _Packed:
        worker = distributed.get_worker()
        require_version(self.version, mpsrixs.__version__, worker.address)  # it may have come late
        environment = replace(
            self.environment,
            threads=self.share.threads or max(1, available_threads() // worker.state.nthreads),
            memory=min(self.environment.memory, task_memory(worker)),
        )
        if environment.store:
            environment.store.folder.mkdir(parents=True, exist_ok=True)
        try:
            with single_threaded_blas, on_compiling(lambda: worker.log_event(ON_A_WORKER, {})):
                values = (each.value for each in inputs)
                return _Packed.of(execute(environment, self.task, *self.keys, *values))
        except Interrupted:
            raise _Stopped from None


def _request_stop(run: str, number: int) -> None:
    STOP_REQUESTS[run] = number


@dataclass(frozen=True)
class DaskCluster:
    client: Any
    share: _Share
    watch: Watch

    def _slots(self) -> int:
        with self.watch.guarded():
            return sum(self.client.nthreads().values())

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        """Overlap calls that mostly wait for the workers."""
        if count == 1:
            return [work(0)]
        pool = ThreadPoolExecutor(max(2, self._slots()))
        try:
            return list(pool.map(work, range(count)))
        finally:
            pool.shutdown(cancel_futures=True)

    def threads(self) -> int:
        return max(1, self._slots() * (self.share.threads or 1))

    def runner(self, environment: RunResources) -> "ClusterRunner":
        return ClusterRunner(environment, self)

    def memory(self) -> int:
        """Return the bytes that one task can count on."""
        if self.share.memory:
            return self.share.memory
        with self.watch.guarded():
            self.watch.look()
            answers = self.client.run(task_memory, on_error="ignore")  # one may just have died
        return int(min(answers.values(), default=free_memory()))


@contextmanager
def connect(workers: int | None, scheduler: Any, memory: int | None) -> Iterator[DaskCluster]:
    """Start local workers on loopback, which divide `memory`, or join a scheduler."""
    share = _Share(None, None)
    if workers:
        threads = max(1, available_threads() // workers)
        share = _Share(threads, (memory or free_memory()) // workers)
    with local_client(workers) if workers else joined_client(scheduler) as client:
        watch = Watch(client)
        with watch.guarded():
            check_versions(client)
            client.subscribe_topic(ON_A_WORKER, relay_compiling)
        yield DaskCluster(client, share, watch)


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
            try:
                with self._cluster.watch.guarded():
                    with self._lock:
                        self._wanted |= {task.key for task in keep}
                        futures = self._submit(tasks)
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
        while True:
            if (stop := STOP_REQUESTS.get(run)) and not told:
                if not client.run(_request_stop, run, stop, on_error="ignore"):
                    raise Interrupted(stop)  # no worker has anything to save
                told = True
            # A result is lost again if its worker dies.
            waiting = sum(future.status in ("pending", "lost") for future in futures)
            failed = [future for future in futures if future.status == "error"]
            if told and not waiting:
                raise Interrupted(STOP_REQUESTS[run])
            if failed and not told:
                check_versions(client)
                failed[0].result()
            if any(future.cancelled() for future in futures):
                raise CancelledError
            if not waiting and (results := self._fetched(futures)) is not None:
                return results
            self._cluster.watch.look()
            if self.environment.progress and waiting:
                self.environment.progress("pieces on the workers", len(futures) - waiting, 0, 0)
            time.sleep(0.02)

    def _fetched(self, futures: list[Any]) -> list[Any] | None:
        """Return None if a worker died with a result, for which gather would wait for ever."""
        client = self._cluster.client

        async def fetch() -> list[Any] | None:
            # A gather that may raise leaves tracebacks behind once it is cancelled.
            results = asyncio.ensure_future(client.gather(futures, "skip", asynchronous=True))
            while not (await asyncio.wait([results], timeout=1))[0]:
                if any(future.status in ("pending", "lost") for future in futures):
                    results.cancel()
                    return None
            values = [result.value for result in results.result()]
            return values if len(values) == len(futures) else None

        found: list[Any] | None = client.sync(fetch)
        return found

    def release(self, tasks: Sequence[Task]) -> None:
        with self._lock:
            self._wanted -= {task.key for task in tasks}
            self._kept = {key: future for key, future in self._kept.items() if key in self._wanted}
