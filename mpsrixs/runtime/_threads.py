"""Run tasks side by side, on threads. Their kernels release Python's lock."""

import threading
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from mpsrixs.runtime._store import MISSING
from mpsrixs.runtime._task import STOP_REQUESTS, RunResources, Task, execute


class _Abandoned(Exception):
    """Another task has failed, or the caller has left."""


class Overlapped:
    """Each free thread takes the first task that is ready, in depth-first order.

    Several callers may wait for their own graphs at once, and then share the threads and any common
    tasks. `values` holds the known results, and gains the new ones. Those that nothing more needs
    are dropped, unless they are `kept`.
    """

    def __init__(
        self, environment: RunResources, values: dict[str, Any], kept: Container[str], threads: int
    ) -> None:
        self._values, self._kept, self._report = values, kept, environment.progress
        self._environment = replace(
            environment,
            threads=1,
            progress=self._progress,
            idle=lambda: environment.threads // len(self._running) - 1,
        )
        self._changed, self._threads, self._workers = threading.Condition(), threads, 0
        self._waiting: dict[str, Task] = {}
        self._running: set[str] = set()
        self._users: Counter[str] = Counter()
        self._failures: list[BaseException] = []

    def _progress(self, *step: Any) -> None:
        with self._changed:
            # A signal lets each task go on to its own checkpoint.
            if self._failures and self._environment.run not in STOP_REQUESTS:
                raise _Abandoned
            if self._report:
                self._report(*step)

    def _schedule(self, task: Task) -> None:
        self._users[task.key] += 1
        if task.key in self._values or task.key in self._waiting or task.key in self._running:
            return
        store = self._environment.store
        if (value := store.load(task.key) if store and task.stored else MISSING) is not MISSING:
            self._values[task.key] = value
            return
        for needed in task.inputs:
            self._schedule(needed)
        self._waiting[task.key] = task

    def _take(self) -> Task | None:
        """Return the next task, or None if this worker is to end."""
        with self._changed:
            while self._waiting and not self._failures:
                for task in self._waiting.values():
                    if all(needed.key in self._values for needed in task.inputs):
                        self._running.add(task.key)
                        return self._waiting.pop(task.key)
                self._changed.wait()
            self._workers -= 1
            self._changed.notify_all()
        return None

    def _done_with(self, tasks: Sequence[Task]) -> None:
        for task in tasks:
            self._users[task.key] -= 1
            if not self._users[task.key] and task.key not in self._kept:
                del self._values[task.key]

    def _run(self, task: Task) -> None:
        inputs = [self._values[needed.key] for needed in task.inputs]
        value = execute(self._environment, task, task.key, task.state_key, *inputs)
        with self._changed:
            self._values[task.key] = value
            self._running.remove(task.key)
            self._done_with(task.inputs)
            self._changed.notify_all()

    def fail(self, error: BaseException) -> None:
        """Stop all tasks. Every caller then gets the first error."""
        with self._changed:
            self._failures.append(error)
            self._changed.notify_all()

    def _work(self) -> None:
        while task := self._take():
            try:
                self._run(task)
            except BaseException as error:  # it is raised again in the caller's thread
                self.fail(error)

    def compute(self, tasks: Sequence[Task]) -> list[Any]:
        with self._changed:
            try:
                for task in tasks:
                    self._schedule(task)
                for _ in range(min(self._threads - self._workers, len(self._waiting))):
                    threading.Thread(target=self._work, daemon=True).start()
                    self._workers += 1
                self._changed.notify_all()
                self._changed.wait_for(
                    lambda: (
                        not self._workers
                        if self._failures
                        else all(task.key in self._values for task in tasks)
                    )
                )
            except BaseException as error:  # a signal that does not wait
                self.fail(error)
                raise
            if self._failures:
                raise self._failures[0]
            results = [self._values[task.key] for task in tasks]
            self._done_with(tasks)
            return results

    def drop_unused(self) -> None:
        with self._changed:
            for key in [key for key in self._values if not (self._users[key] or key in self._kept)]:
                del self._values[key]
