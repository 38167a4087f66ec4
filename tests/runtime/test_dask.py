"""A real scheduler and two workers, on loopback."""

import gc
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import numpy as np
import pytest
from distributed.protocol import deserialize, serialize
from helpers import chain, cli, error

import mpsrixs
from mpsrixs._errors import ClusterLost
from mpsrixs.runtime._cluster import _Packed, connect
from mpsrixs.runtime._resources import GIB, THREAD_VARIABLES
from mpsrixs.runtime._task import RunResources, Task

SMALL = chain(4, 4)
ED = chain(6, 4, True, q_over_pi="all")
MPS = chain(5, [2, 2], channels=["spin-flip"], solver={"backend": "mps", "max_bond": 12})


@pytest.fixture
def cluster(tmp_path):
    program, file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    commands = [[*program, "scheduler", "--port", "0", *common]]
    commands += [
        [*program, "worker", "--no-nanny", "--nthreads", "1", "--name", str(k), *common]
        for k in (1, 2)
    ]
    processes = [
        subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands
    ]
    try:
        with distributed.Client(
            scheduler_file=str(file), timeout=60, set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, json.loads(file.read_text())["address"], processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def executed(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_results_equal_the_local_ones_even_if_a_worker_is_killed(cluster, job_file, tmp_path):
    client, address, (_, *workers) = cluster
    assert (
        cli("run", job_file(ED), "-o", tmp_path / "map.nc", "--scheduler", address).returncode == 0
    )
    assert error(mpsrixs.load(tmp_path / "map.nc").intensity, mpsrixs.run(ED).intensity) < 1e-10
    before = sum(executed(client))
    assert min(executed(client)) > 0
    with ThreadPoolExecutor() as pool:
        running = pool.submit(mpsrixs.run, MPS, scheduler=client)
        while sum(executed(client)) < before + 40 and not running.done():
            time.sleep(0.01)
        workers[0].kill()
        assert not running.done()
        assert error(running.result(timeout=200).intensity, mpsrixs.run(MPS).intensity) < 1e-6


@pytest.mark.slow
def test_local_workers_with_a_scan_and_a_damaged_checkpoint(tmp_path):
    over = {"spectrum.core_potential": [2.0, 4.0]}
    expected = mpsrixs.scan(ED, over, checkpoint=tmp_path)
    for path in [*tmp_path.glob("*/ed-final*"), *tmp_path.glob("*/ed-ground*")][::2]:
        path.write_bytes(b"damaged")
    found = mpsrixs.scan(ED, over, checkpoint=tmp_path, workers=2)
    assert found.attrs["converged"] == 1 and error(found.intensity, expected.intensity) < 1e-10


@pytest.mark.parametrize("protocol", [4, 5])
def test_a_result_travels_without_the_caches_that_later_tasks_fill(protocol):
    value = {"rows": np.arange(6.0).reshape(2, 3), "columns": np.eye(3, 2, order="F") * 1j}
    value["none"] = np.zeros((0, 2))
    packed, expected = _Packed.of(value), dict(value)
    value["cache"] = threading.Lock()
    for _ in range(2):  # from one worker to a second, and on to a third
        packed = deserialize(
            *serialize(packed, on_error="raise", context={"pickle-protocol": protocol})
        )
        np.testing.assert_equal(packed.value, expected)
        assert packed.value["rows"].flags.writeable and sys.getsizeof(packed) > 48 + 96


def test_local_workers_leave_the_environment_as_it_was(monkeypatch):
    for name in (*THREAD_VARIABLES, "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    assert mpsrixs.run(SMALL, workers=1).converged
    # The first cluster of a process leaves Dask's note of the parent's id, which is harmless.
    changed = {name for name, _ in os.environ.items() ^ before.items()}
    assert changed <= {"DASK_PARENT", "__DASK_PARENT_PID"}


def test_a_cluster_object_is_taken_and_left_running():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as local:
        found = mpsrixs.run(SMALL, scheduler=local)
        assert local.status.name == "running"
    assert error(found.intensity, mpsrixs.run(SMALL).intensity) < 1e-10
    for wrong, message in ((local, "No Dask scheduler answers"), (8786, "must be an address")):
        with pytest.raises(mpsrixs.InputError, match=message):
            mpsrixs.run(SMALL, scheduler=wrong)


def test_what_the_workers_can_do_is_checked_before_work_starts(cluster):
    client, _, _ = cluster
    client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", 10 * GIB))
    with connect(None, client, 20 * GIB) as joined:
        assert 0 < joined.memory() < 8 * GIB  # where Dask pauses
        runner = joined.runner(RunResources("test", 1, 20 * GIB))
        held = Task("zeros", lambda context: ({"memory": context.memory}, np.zeros(10**6)))
        assert runner.compute([held], keep=[held])[0][0]["memory"] < 8 * GIB
        assert 8e6 < sum(client.nbytes().values()) < 8.1e6
        client.run(lambda: setattr(__import__("mpsrixs"), "__version__", "0.0.9"))
        with pytest.raises(mpsrixs.InputError, match=r"has mpsrixs 0\.0\.9"):
            runner.compute([Task("late", lambda _: 1)])
    before = executed(client)
    with pytest.raises(mpsrixs.InputError, match=r"has mpsrixs 0\.0\.9"):
        mpsrixs.run(SMALL, scheduler=client)
    assert executed(client) == before


@pytest.mark.parametrize(
    ("lost", "words"),
    [
        ("workers", ["No Dask worker is left. Waiting for 2 s", "Stopped after 2 s"]),
        ("memory", ["paused, for want of memory. Waiting for 2 s", "Stopped after 2 s"]),
        ("scheduler", ["Error: The connection to the Dask cluster was lost"]),
    ],
)
def test_a_lost_cluster_stops_the_run_with_its_checkpoint_whole(
    lost, words, cluster, job_file, tmp_path
):
    client, address, processes = cluster
    job = chain(8, 6, True, q_over_pi="all")
    command = ["run", job_file(job), "-o", tmp_path / "map.nc", "--checkpoint", tmp_path / "saved"]
    patience = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "2s"}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(cli, *command, "--scheduler", address, env=patience)
        while not any(tmp_path.glob("saved/*.npz")) and not running.done():
            time.sleep(0.01)
        if lost == "memory":  # a lower limit would change the method of the tasks that still start
            client.run(
                lambda dask_worker: setattr(dask_worker.monitor, "get_process_memory", lambda: 1e15)
            )
        for process in {"workers": processes[1:], "scheduler": processes[:1]}.get(lost, []):
            process.kill()
        stopped = running.result()
    assert stopped.returncode == 2 and all(text in stopped.stderr for text in words), stopped.stderr
    resumed = mpsrixs.run(job, checkpoint=tmp_path / "saved")
    assert error(resumed.intensity, mpsrixs.run(job).intensity) < 1e-8


def test_results_lost_as_they_are_fetched_end_in_a_message_alone(cluster, monkeypatch, caplog):
    client, _, (_, *workers) = cluster
    gather = client.gather

    def too_late(*arguments, **options):
        for worker in workers:
            worker.kill()
            worker.wait()
        return gather(*arguments, **options)

    monkeypatch.setattr(client, "gather", too_late)
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}),
        connect(None, client, None) as joined,
    ):
        runner = joined.runner(RunResources("test", 1, GIB))
        with pytest.raises(ClusterLost, match="No Dask worker is left"):
            runner.compute([Task(f"piece-{k}", lambda _: 1) for k in range(3)])
    client.close()
    gc.collect()  # asyncio reports an orphaned failure when it is freed
    assert not [record for record in caplog.records if record.exc_info]
