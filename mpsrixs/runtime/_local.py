"""Run tasks in this process, with no scheduler."""

import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

from mpsrixs._errors import Interrupted
from mpsrixs.runtime._store import MISSING
from mpsrixs.runtime._task import STOP_REQUESTS, RunResources, T, Task, attribute, execute
from mpsrixs.runtime._threads import Overlapped


class Runner(Protocol):
    environment: RunResources
    at_once: int  # how many tasks would gain from running side by side in one process

    def compute(self, tasks: Sequence[Task], keep: Sequence[Task] = ()) -> list[Any]:
        """Return the results of tasks. Those of `keep` stay at hand for later calls."""

    def release(self, tasks: Sequence[Task]) -> None:
        """Forget some kept results."""

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        """Give work(0), work(1), ... in order. They may call this runner, and may overlap."""


def graph(tasks: Sequence[Task], known: Any = ()) -> dict[str, Task]:
    """Return the tasks and all that they need. A long evolution is too deep for recursion."""
    found: dict[str, Task] = {}
    waiting = list(reversed(tasks))
    while waiting:
        task = waiting.pop()
        if task.key not in found and task.key not in known:
            found[task.key] = task
            waiting += task.inputs
    return found


class LocalRunner:
    """Works depth first, and drops each result as soon as nothing more needs it."""

    def __init__(self, environment: RunResources) -> None:
        self.environment, self.at_once = environment, 1
        self._values: dict[str, Any] = {}
        self._kept: set[str] = set()
        self._shared: Overlapped | None = None  # while the calls of `each` overlap

    @property
    def _threads(self) -> int:
        return min(self.at_once, self.environment.threads)

    def _overlapped(self) -> Overlapped:
        return self._shared or Overlapped(self.environment, self._values, self._kept, self._threads)

    def compute(self, tasks: Sequence[Task], keep: Sequence[Task] = ()) -> list[Any]:
        self._kept.update([task.key for task in keep])
        if self._threads > 1:
            results = self._overlapped().compute(tasks)
        else:
            self._in_turn(tasks)
            results = [self._values[task.key] for task in tasks]
        self.release([])
        return results

    def _in_turn(self, tasks: Sequence[Task]) -> None:
        pending = graph(tasks, self._values)
        users = Counter(needed.key for task in pending.values() for needed in task.inputs)
        users.update(task.key for task in tasks)
        parts: dict[str, list[Task]] = {}
        for task in pending.values():
            if task.function is attribute:
                parts.setdefault(task.inputs[0].key, []).append(task)

        def done_with(task: Task) -> None:
            users[task.key] -= 1
            if users[task.key] == 0 and task.key not in self._kept:
                self._values.pop(task.key, None)

        def evaluate(task: Task) -> None:
            if task.key in self._values:
                return
            store = self.environment.store
            value = store.load(task.key) if store and task.stored else MISSING
            if value is MISSING:
                for needed in task.inputs:
                    evaluate(needed)
                if task.key in self._values:  # a part, taken along with its input
                    return
                inputs = [self._values[needed.key] for needed in task.inputs]
                value = execute(self.environment, task, task.key, task.state_key, *inputs)
                del inputs
            self._values[task.key] = value
            del value
            for needed in task.inputs:
                done_with(needed)
            for part in parts.pop(task.key, []):
                evaluate(part)

        for task in tasks:
            evaluate(task)

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        if self._threads < 2 or count < 2:
            return map(work, range(count))
        # One call more than there are threads keeps them busy while a call thinks.
        pool, outer = ThreadPoolExecutor(self._threads + 1), self._shared
        self._shared = shared = self._overlapped()
        try:
            return list(pool.map(work, range(count)))
        except BaseException as error:
            shared.fail(error)
            raise
        finally:
            pool.shutdown(cancel_futures=True)
            self._shared = outer

    def release(self, tasks: Sequence[Task]) -> None:
        self._kept.difference_update([task.key for task in tasks])
        self._overlapped().drop_unused()


@contextmanager
def stopping_on_signals(run: str) -> Iterator[None]:
    """Let SIGINT and SIGTERM stop the run at its next checkpoint; a second one stops it now."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def request(number: int, frame: Any) -> None:
        if run in STOP_REQUESTS:
            raise Interrupted(number)
        STOP_REQUESTS[run] = number

    before = {number: signal.signal(number, request) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        STOP_REQUESTS.pop(run, None)
        for number, handler in before.items():
            signal.signal(number, handler)
