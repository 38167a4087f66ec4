"""Run the tasks of one graph side by side, on threads. Their kernels release Python's lock."""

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

    `values` holds the known results, and gains the new ones. Those that nothing more needs are
    dropped, unless they are `kept`.
    """

    def __init__(
        self, environment: RunResources, values: dict[str, Any], kept: Container[str]
    ) -> None:
        self._values, self._kept, self._report = values, kept, environment.progress
        self._environment = replace(environment, threads=1, progress=self._progress)
        self._changed = threading.Condition()
        self._waiting: dict[str, Task] = {}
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
        if task.key in self._values or task.key in self._waiting:
            return
        store = self._environment.store
        if (value := store.load(task.key) if store and task.stored else MISSING) is not MISSING:
            self._values[task.key] = value
            return
        for needed in task.inputs:
            self._schedule(needed)
        self._waiting[task.key] = task

    def _take(self) -> Task | None:
        with self._changed:
            while self._waiting and not self._failures:
                for task in self._waiting.values():
                    if all(needed.key in self._values for needed in task.inputs):
                        return self._waiting.pop(task.key)
                self._changed.wait()
        return None

    def _run(self, task: Task) -> None:
        inputs = [self._values[needed.key] for needed in task.inputs]
        value = execute(self._environment, task, task.key, task.state_key, *inputs)
        with self._changed:
            self._values[task.key] = value
            for needed in task.inputs:
                self._users[needed.key] -= 1
                if not self._users[needed.key] and needed.key not in self._kept:
                    del self._values[needed.key]
            self._changed.notify_all()

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            self._failures.append(error)
            self._changed.notify_all()

    def _work(self) -> None:
        try:
            while task := self._take():
                self._run(task)
        except BaseException as error:  # it is raised again in the caller's thread
            self._fail(error)

    def evaluate(self, tasks: Sequence[Task], threads: int) -> None:
        for task in tasks:
            self._schedule(task)
        count = min(threads, len(self._waiting))
        workers = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join()
        except BaseException as error:  # a signal that does not wait
            self._fail(error)
            raise
        if self._failures:
            raise self._failures[0]
