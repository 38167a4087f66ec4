"""Where a run does its work: this process or a Dask cluster, with or without checkpoints."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.driver._forecast import Forecast
from mpsrixs.job._tables import Job
from mpsrixs.runtime._local import LocalRunner, Runner, stopping_on_signals
from mpsrixs.runtime._resources import GIB, available_threads, free_memory, single_threaded_blas
from mpsrixs.runtime._store import open_store
from mpsrixs.runtime._task import Progress, RunResources, T


def ground_identity(job: Job) -> dict[str, Any]:
    """Return the keys that decide the ground state. A checkpoint folder serves one such set."""
    tables = job.model_dump(include={"lattice", "model"}, exclude_defaults=True, warnings=False)
    tables.setdefault("lattice", {}).pop("core_sites", None)
    tables["model"].get("phonons", {}).pop("core_coupling", None)
    for key in ("core_hole", "core"):
        tables["model"].pop(key, None)
    if not job.lattice.periodic or job.lattice.name or job.lattice.vectors:
        tables["lattice"].pop("periodic", None)
    if job.lattice.name:
        tables["lattice"]["name"] = job.lattice.name.strip().upper()
    return {
        f"{table}.{key}": value for table, keys in tables.items() for key, value in keys.items()
    }


def without_temperature(identity: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in identity.items() if "temperature" not in key}


def memory_limit(job: Job) -> int | None:
    return None if job.solver.memory_limit is None else int(job.solver.memory_limit * GIB)


@dataclass
class Session:
    progress: Progress | None
    cluster: Any = None
    run: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    forecast: Forecast = field(default_factory=Forecast)
    earlier: dict[str, object] = field(default_factory=dict)  # what a run leaves for later ones
    _last: tuple[Any, Runner] | None = None

    def threads(self) -> int:
        return self.cluster.threads() if self.cluster else available_threads()

    def memory(self, job: Job) -> int:
        free = int(self.cluster.memory()) if self.cluster else free_memory()
        return min(free, memory_limit(job) or free)

    def runner(self, job: Job, memory: int, checkpoint: Path | None, cools: bool = False) -> Runner:
        identity = ground_identity(job)
        store = (
            open_store(checkpoint, job.solver.checkpoint_seconds, identity) if checkpoint else None
        )
        environment = RunResources(self.run, available_threads(), memory, store, self.progress)
        # The runs of a scan or a fit share their ground state while the model stays the same. On
        # MPS they share the cooling too, which passes through every higher temperature.
        last, identity = self._last, without_temperature(identity) if cools else identity
        if last is None or last[0] != identity:
            runner = self.cluster.runner(environment) if self.cluster else LocalRunner(environment)
            self._last = last = identity, runner
        last[1].environment = environment
        return last[1]

    def each(self, count: int, work: Callable[[int], T]) -> Iterable[T]:
        return self.cluster.each(count, work) if self.cluster else map(work, range(count))


@contextmanager
def open_session(
    memory: int | None,
    checkpoints: bool,
    workers: int | None,
    scheduler: Any,
    progress: Progress | None,
) -> Iterator[Session]:
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both.")
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"workers = {workers} must be a number from 1 to 1024.")
    session = Session(progress)
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas)
        if workers or scheduler is not None:
            from mpsrixs.runtime._cluster import connect

            session.cluster = stack.enter_context(connect(workers, scheduler, memory))
        if checkpoints:
            stack.enter_context(stopping_on_signals(session.run))
        yield session
