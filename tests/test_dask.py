"""A real scheduler and two workers, on loopback."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest
from helpers import chain, cli, error

import mpsrixs

ED = chain(6, 4, True, q_over_pi="all")
MPS = chain(5, [2, 2], channels=["spin-flip"], solver={"backend": "mps", "max_bond": 12})


@pytest.fixture
def cluster(tmp_path):
    dask, file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    commands = [[*dask, "scheduler", "--port", "0", *common]]
    commands += [
        [*dask, "worker", "--no-nanny", "--nthreads", "1", "--name", str(k), *common]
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
            yield client, json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def executed(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_results_equal_the_local_ones_even_if_a_worker_is_killed(cluster, job_file, tmp_path):
    client, address, workers = cluster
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


def test_local_workers_with_a_scan_and_a_damaged_checkpoint(tmp_path):
    over = {"spectrum.core_potential": [2.0, 4.0]}
    expected = mpsrixs.scan(ED, over, checkpoint=tmp_path)
    for path in [*tmp_path.glob("*/ed-final*"), *tmp_path.glob("*/ed-ground*")][::2]:
        path.write_bytes(b"damaged")
    found = mpsrixs.scan(ED, over, checkpoint=tmp_path, workers=2)
    assert found.attrs["converged"] == 1 and error(found.intensity, expected.intensity) < 1e-10
