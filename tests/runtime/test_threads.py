import threading
import weakref

import numpy as np
import pytest
from helpers import chain

import mpsrixs
from mpsrixs.runtime._local import LocalRunner
from mpsrixs.runtime._task import RunResources, Task


def runner():
    overlapping = LocalRunner(RunResources("run", 2, 2**30))
    overlapping.at_once = 8
    return overlapping


def test_tasks_overlap_and_each_runs_once():
    together, calls = threading.Barrier(2, timeout=60), []

    def source(context):
        calls.append(context.threads)
        return 10

    def meet(context, x, k):
        together.wait()
        return x + k

    shared = Task("source", source)
    tasks = [Task("meet", meet, (shared,), {"k": k}) for k in range(4)]
    assert runner().compute([*tasks, tasks[0]]) == [10, 11, 12, 13, 10] and calls == [1]


def test_a_result_is_dropped_once_it_is_used():
    made = []

    def step(context, *before):
        made.append(weakref.ref(value := np.zeros(1)))
        assert sum(reference() is not None for reference in made) <= 3
        return value

    task = Task("step", step)
    for _ in range(10):
        task = Task("step", step, (task,))
    runner().compute([task])
    assert len(made) == 11


def test_a_failure_reaches_the_caller_and_stops_the_others():
    started, ticks = threading.Event(), []

    def endless(context):
        started.set()
        while len(ticks) < 10**7:
            ticks.append(context.tick("waiting", 0))

    def failing(context):
        started.wait(60)
        raise MemoryError("none left")

    with pytest.raises(MemoryError, match="none left"):
        runner().compute([Task("endless", endless), Task("failing", failing)])
    assert len(ticks) < 10**7


def test_the_map_does_not_depend_on_the_threads(monkeypatch):
    job = chain(6, [2, 1], solver={"backend": "mps", "max_bond": 10}, eta=0.8, omega_in=[0.0, 2.0])
    maps = []
    for threads in (1, 3):
        monkeypatch.setattr("mpsrixs.driver._session.available_threads", lambda n=threads: n)
        maps.append(mpsrixs.run(job).intensity.values)
    assert maps[0] == pytest.approx(maps[1], abs=1e-9 * maps[0].max())
