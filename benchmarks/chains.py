"""Matrix product states."""

import json
import os
import tempfile
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from measure import ROOT, Row, job, planned, process
from release import installed_release

from mpsrixs.spectra._spectra import share_of_peak

CHAIN, LADDER = "benchmarks/chain32.toml", "benchmarks/speed_ladder.toml"
_BLOCK2_BOND = 64
_COMPILING = {"lattice.core_sites": [15], "spectrum.eta": 2.0}


def chain32() -> Iterator[Row]:
    process(job(CHAIN, _COMPILING))
    result, seconds, memory = process(job(CHAIN), threads=1)
    yield Row(
        "32 sites, 100 by 100, one core (s)",
        seconds,
        note=f"bond dimension {result.bond_dimension}, error estimate {result.error_estimate:.1e}",
    )
    yield Row("its memory (GiB)", memory, high=4)
    yield from _against_block2(result, seconds)


def _against_block2(result, seconds: float) -> Iterator[Row]:
    """Compare cuts at the resonance and on both its sides, and extrapolate from their times."""
    from peers import Block2Chain

    ours, xas = result["intensity"].values[0, 0], result["xas"].values[0]
    frequencies, errors = result["omega"].values + 0.25j, []
    resonance, peak = np.unravel_index(ours.argmax(), ours.shape)
    with tempfile.TemporaryDirectory() as scratch:
        peer = Block2Chain(scratch, 32, _BLOCK2_BOND)
        for k, loss in ((resonance, peak), (resonance - 15, 2 * peak), (resonance + 15, 0)):
            final, absorbed = peer.scattered(result["omega_in"].values[k] + 1j, np.pi / 2)
            cut = peer.by_evolution(final, frequencies, step=0.4, steps=46)
            point = peer.by_correction_vector(final, frequencies[loss])
            errors.append(
                [abs(absorbed - xas[k]), abs(cut - ours[k]).max(), abs(point - ours[k, loss])]
            )
    worst = np.max(errors, axis=0) / [xas.max(), ours.max(), ours.max()]
    for name, error in zip(("XAS", "three cuts, evolved", "three points"), worst, strict=True):
        yield Row(f"block2, difference over the peak: {name}", error, high=2e-2)
    mean = {step: np.mean(times) for step, times in peer.seconds.items()}
    # A mirror would give it half of the core holes. Its sums over them are not counted.
    first = 16 * mean["intermediate"]
    note = "extrapolated from " + ", ".join(f"{step} {time:.1f} s" for step, time in mean.items())
    finals = {
        "correction vectors": len(frequencies) * mean["final"],
        "evolution": mean["evolution"],
    }
    for name, then in finals.items():
        ratio = len(ours) * (first + then) / seconds
        yield Row(f"speed-up over block2, final state by {name}", ratio, low=50, note=note)


def _speed(name: str, data: dict, gain: float) -> Iterator[Row]:
    """Yield the gains over the release and from a second thread, and return the result."""
    release = installed_release()
    for code in (release, None):
        process(job(CHAIN, _COMPILING), code=code)
    ways = ({"threads": 1, "code": release}, {"threads": 1}, {"threads": 2})
    runs = [[process(data, **way) for way in ways] for _ in range(2)]
    before, one, two = (min(run[k][1] for run in runs) for k in range(len(ways)))
    note = f"{before:.1f} s, {one:.1f} s"
    yield Row(f"{name}, the release's time over ours, one core", before / one, gain, note=note)
    yield Row(f"{name}, one thread over two", one / two, low=1.6, note=f"{two:.1f} s")
    yield planned(name, data, 1, one)
    return runs[0][1][0]


def chain_threads() -> Iterator[Row]:
    yield from _speed("32 sites", job(CHAIN), 2)
    small = job(CHAIN, {"lattice.sites": 6, "model.electrons": [3, 3]})
    yield planned("6 sites", small, 1, process(small, threads=1)[1])


def plain_ladder() -> Iterator[Row]:
    path = ROOT / "tests/reference/speed_plain_ladder.toml"
    result = yield from _speed("the ladder of 6 rungs", job(path), 3)
    expected = np.array(json.loads(path.with_suffix(".json").read_text())["intensity"])
    error = share_of_peak(result.intensity.values - expected, expected)
    yield Row("its error over the peak", error, high=0.02)


def first_run() -> Iterator[Row]:
    """What the same job takes more if no kernel has been compiled yet."""
    extra = []
    for code in (installed_release(), None):
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        ):
            cold, warm = (process(job(CHAIN), threads=1, code=code)[1] for _ in range(2))
        extra.append(cold - warm)
    note = "{:.0f} s, {:.0f} s".format(*extra)
    yield Row("compilation, over the release's", extra[1] / extra[0], high=1, note=note)


def _long_job(name: str, data: dict, minutes: float) -> Iterator[Row]:
    result, seconds, memory = process(data, threads=2)
    note = f"bond dimension {result.bond_dimension}, error estimate {result.error_estimate:.1e}"
    yield Row(f"{name}, converged", int(result.converged), low=1, note=note)
    yield Row(f"{name}, two threads (minutes)", seconds / 60, high=minutes)
    yield Row(f"{name}, memory (GiB)", memory, high=8)
    yield planned(name, data, 2, seconds)


def ladder16() -> Iterator[Row]:
    yield from _long_job("the doped ladder of 16 rungs", job(LADDER), 20)


def ladder32() -> Iterator[Row]:
    data = job(LADDER, {"lattice.rungs": 32, "model.electrons": [30, 30]})
    yield from _long_job("the doped ladder of 32 rungs", data, 60)


def infinite_ladder() -> Iterator[Row]:
    yield from _long_job("the infinite doped ladder", job("benchmarks/infinite_ladder.toml"), 60)


def chain_energies() -> Iterator[Row]:
    few, many = (
        process(job(CHAIN, {"spectrum.omega_in.points": points}), threads=1)[1]
        for points in (20, 200)
    )
    yield Row(
        "32 sites, time, 200 over 20 energies",
        many / few,
        high=1.3,
        note=f"{few:.0f} s, {many:.0f} s",
    )


def _doubled_length(name: str, changes: dict) -> Iterator[Row]:
    changes = changes | {
        "solver.core_sum": "centre",
        "spectrum.q_over_pi": "all",
        "spectrum.omega_in": [-2.0, 0.0, 2.0],
    }
    times = []
    for sites in (64, 128):
        data = job(CHAIN, changes | {"lattice.sites": sites, "model.electrons": [sites // 2] * 2})
        times.append(process(data, threads=1)[1])
        yield planned(f"centre site, {name}, {sites} sites", data, 1, times[-1])
    short, long = times
    note = f"{short:.0f} s, {long:.0f} s"
    yield Row(f"centre site, {name}, time, 128 over 64 sites", long / short, high=2, note=note)


def centre_site() -> Iterator[Row]:
    yield from _doubled_length("q resolved to 0.1 pi", {"spectrum.q_resolution_over_pi": 0.1})
    yield from _doubled_length("q sharp", {})


def workers() -> Iterator[Row]:
    data = job(CHAIN)
    (alone, one, _), (shared, two, _) = (process(data, "--workers", count) for count in "12")
    yield Row(
        "32 sites, time, 1 worker over 2",
        one / two,
        low=1.6,
        note=f"{one:.0f} s, {two:.0f} s",
    )
    yield Row(
        "their difference over the peak",
        float(abs(alone["intensity"] - shared["intensity"]).max() / alone["intensity"].max()),
        high=1e-6,
    )
