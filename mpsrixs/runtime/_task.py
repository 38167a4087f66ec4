"""A piece of work that is named by its inputs, and what it may use while it runs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from mpsrixs._errors import Interrupted
from mpsrixs.krylov._solution import Monitor
from mpsrixs.runtime._codec import fingerprint
from mpsrixs.runtime._released import settings_hash
from mpsrixs.runtime._store import MISSING, Store

T = TypeVar("T")
Progress = Callable[[str, int, float, float], None]  # stage, count, residual, target

# The runs that a signal has asked to stop, in this process: run -> signal number.
STOP_REQUESTS: dict[str, int] = {}


@dataclass(frozen=True, eq=False)
class Task:
    """The call function(context, *inputs, **settings, **late).

    Its result is stored under a hash of all three. The state of its iteration is stored
    under a hash that leaves out `late`, so a job that differs only there goes on from it.
    """

    stage: str
    function: Callable[..., Any]
    inputs: tuple[Task, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    late: dict[str, Any] = field(default_factory=dict)
    stored: bool = True

    @cached_property
    def state_key(self) -> str:
        inputs = [task.key for task in self.inputs]
        return f"{self.stage}-{settings_hash(self.stage, inputs, self.settings)}.state"

    @cached_property
    def key(self) -> str:
        return f"{self.stage}-{fingerprint([self.state_key, self.late])}"

    def part(self, name: str) -> Task:
        """Return the task for one small attribute, so that large vectors need not travel."""
        return Task(name, attribute, (self,), {"name": name})


def attribute(context: Context, value: Any, name: str) -> Any:
    return getattr(value, name)


@dataclass(frozen=True)
class RunResources:
    """What all the tasks of a run share."""

    run: str
    threads: int
    memory: int  # bytes
    store: Store | None = None
    progress: Progress | None = None
    idle: Callable[[], int] | None = None  # counts the further threads that a task may borrow now


_RESOURCES = ContextVar[RunResources | None]("resources", default=None)


def idle_threads() -> int:
    """Return how many more threads the present task may use at this moment."""
    if not (environment := _RESOURCES.get()):
        return 0
    return environment.idle() if environment.idle else environment.threads - 1


class Context:
    """One task's threads, memory, progress and saved state."""

    def __init__(self, environment: RunResources, state_key: str = "") -> None:
        self.threads, self.memory = environment.threads, environment.memory
        self._environment, self._key = environment, state_key
        saved = environment.store.load(state_key) if environment.store else MISSING
        self.state: dict[str, Any] = {} if saved is MISSING else saved
        self._saved_at = time.monotonic()

    def save(self) -> None:
        if self._environment.store:
            self._environment.store.save(self._key, self.state)
        self._saved_at = time.monotonic()

    def tick(self, label: str, count: int, residual: float = 0, target: float = 0) -> None:
        """Report progress. Call it only where `state` is fit to be resumed."""
        environment = self._environment
        if environment.progress:
            environment.progress(label, count, residual, target)
        stop = STOP_REQUESTS.get(environment.run)
        if environment.store and (
            stop or time.monotonic() - self._saved_at >= environment.store.seconds
        ):
            self.save()
        if stop:
            raise Interrupted(stop)

    def stored(self, stage: str) -> Iterator[Any]:
        """Yield what the checkpoint holds of a stage, whatever the settings that made it."""
        store = self._environment.store
        for name in store.names(stage) if store else []:
            if store and (value := store.load(name)) is not MISSING:
                yield value

    def remember(self, slot: str, compute: Callable[[], T]) -> T:
        if slot not in self.state:
            self.state[slot] = compute()
        return self.state[slot]

    @contextmanager
    def monitor(self, slot: str, label: str, target: float) -> Iterator[Monitor]:
        yield _SlotMonitor(self, slot, label, target)
        self.state.pop(slot, None)


class _SlotMonitor(Monitor):
    def __init__(self, context: Context, slot: str, label: str, target: float) -> None:
        self._context, self._slot, self._label, self._target = context, slot, label, target

    def restore(self) -> Any:
        return self._context.state.get(self._slot)

    def step(self, count: int, residual: float, state: Any = None) -> None:
        self._context.state[self._slot] = state
        self._context.tick(self._label, count, residual, self._target)


def execute(environment: RunResources, task: Task, key: str, state_key: str, *inputs: Any) -> Any:
    if stop := STOP_REQUESTS.get(environment.run):
        raise Interrupted(stop)
    before = _RESOURCES.set(environment)
    try:
        value = task.function(
            Context(environment, state_key), *inputs, **task.settings, **task.late
        )
    finally:
        _RESOURCES.reset(before)
    if environment.store and task.stored:
        environment.store.save(key, value)
        if not task.late:
            environment.store.remove(state_key)
    return value
