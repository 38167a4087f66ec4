"""Matrix product states."""

import tempfile
from collections.abc import Iterator

import numpy as np
from measure import Row, job, planned, process

CHAIN, LADDER = "benchmarks/chain32.toml", "benchmarks/speed_ladder.toml"
_BLOCK2_BOND = 64


def chain32() -> Iterator[Row]:
    process(job(CHAIN, {"lattice.core_sites": [15], "spectrum.eta": 2.0}))  # to compile kernels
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


def chain_threads() -> Iterator[Row]:
    small = job(CHAIN, {"lattice.sites": 6, "model.electrons": [3, 3]})
    process(job(CHAIN, {"lattice.core_sites": [15], "spectrum.eta": 2.0}))  # to compile kernels
    for name, data in (("6 sites", small), ("32 sites", job(CHAIN))):
        one = process(data, threads=1)[1]
        yield planned(name, data, 1, one)
    two = process(data, threads=2)[1]
    yield Row("32 sites, one thread over two", one / two, low=1.6, note=f"{two:.1f} s")


def _long_job(name: str, data: dict, minutes: float) -> Iterator[Row]:
    result, seconds, memory = process(data, threads=2)
    note = f"bond dimension {result.bond_dimension}, error estimate {result.error_estimate:.1e}"
    yield Row(f"{name}, converged", int(result.converged), low=1, note=note)
    yield Row(f"{name}, two threads (minutes)", seconds / 60, high=minutes)
    yield Row(f"{name}, memory (GiB)", memory, high=8)
    yield planned(name, data, 2, seconds)


def infinite_chain() -> Iterator[Row]:
    data = job("examples/gallery/two_spinon.toml")
    yield from _long_job("the infinite chain at eta = 20 meV", data, 10)


def ladder16() -> Iterator[Row]:
    yield from _long_job("the doped ladder of 16 rungs", job(LADDER), 10)


def ladder32() -> Iterator[Row]:
    data = job(LADDER, {"lattice.rungs": 32, "model.electrons": [30, 30]})
    yield from _long_job("the doped ladder of 32 rungs", data, 60)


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
