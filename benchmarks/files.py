"""Checkpoints, the reader of measured spectra, and start-up."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from measure import Row, best_time, job

import mpsrixs
from mpsrixs.runtime._store import Store


def checkpoints() -> Iterator[Row]:
    """Clock the saves themselves: two whole runs differ by more than the saves cost."""
    jobs = {
        "14A": job(
            "examples/paper/fig3a.toml",
            {"lattice.name": "14A", "model.electrons": [7, 7], "spectrum.q_over_pi": [[0.0, 0.0]]},
        ),
        "32-site chain": job("benchmarks/chain32.toml"),
    }
    save, spent = Store.save, []

    def timed(*arguments: object) -> None:
        spent.append(best_time(lambda: save(*arguments), 1))

    for name, data in jobs.items():
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(Store, "save", timed):
            spent.clear()
            started = time.perf_counter()
            mpsrixs.run(data, checkpoint=folder)
            seconds = time.perf_counter() - started
            size = sum(f.stat().st_size for f in Path(folder).iterdir())
        yield Row(
            f"{name}, share of the time in checkpoints",
            sum(spent) / seconds,
            high=0.05,
            note=f"{size / 2**20:.0f} MiB in {seconds:.0f} s",
        )


def reader() -> Iterator[Row]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            np.savetxt(path, np.random.default_rng(0).normal(size=(rows, 2)), "%.6f", ",")
            seconds = best_time(lambda path=path: mpsrixs.read_measured(path), 2)
            tracemalloc.start()
            mpsrixs.read_measured(path)
            found.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
    (short, small), (long, large) = found
    yield Row("reading 1e6 over 1e5 rows, time", long / short, high=13, note=f"{long:.1f} s")
    yield Row(
        "reading 1e6 over 1e5 rows, memory", large / small, high=13, note=f"{large / 2**20:.0f} MiB"
    )
    yield Row(
        "mpsrixs --help (s)",
        best_time(lambda: subprocess.check_output([sys.executable, "-m", "mpsrixs", "--help"])),
        high=0.5,
    )


def map_reader() -> Iterator[Row]:
    """Shuffled rows, with jitter in both energies, and losses that share no grid."""
    found, rng = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for spectra in (100, 1000):
            axes = np.meshgrid(930 + 0.037 * np.arange(spectra), 900 + 0.03 * np.arange(1000))
            table = np.reshape([*axes, axes[0]], (3, -1)).T + rng.normal(
                0, 3e-4, (spectra * 1000, 3)
            )
            path = Path(folder, f"{spectra}.csv")
            np.savetxt(path, rng.permutation(table), "%.4f", ",", header="Ein,Eout,counts")
            seconds = best_time(lambda path=path: mpsrixs.read_measured(path), 2)
            tracemalloc.start()
            data = mpsrixs.read_measured(path)
            found.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
            assert len(data) == spectra and data.count() == len(table)
    (short, small), (long, large) = found
    yield Row("a map of 1e6 over 1e5 rows, time", long / short, high=13, note=f"{long:.1f} s")
    yield Row("the same, memory", large / small, high=13, note=f"{large / 2**20:.0f} MiB")
