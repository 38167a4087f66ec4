"""Matrix product states."""

from collections.abc import Iterator

import numpy as np
from measure import Row, first_release, job, planned, process

CHAIN = "benchmarks/chain32.toml"
CORRECTION_VECTORS = 100 * (16 + 100)


def chain32() -> Iterator[Row]:
    from peers import block2_correction_vectors

    energies = [-2.0, 0.0, 2.0]
    small = {"lattice.core_sites": [15], "spectrum.omega_in": energies, "spectrum.eta": 2.0}
    check = process(job(CHAIN, small), threads=1)[
        0
    ]  # this also warms the cache of compiled kernels
    result, seconds, memory = process(job(CHAIN), threads=1)
    energy, xas, times = block2_correction_vectors(32, 15, energies)
    yield Row(
        "32 sites, 100 by 100, one core (s)",
        seconds,
        note=f"bond dimension {result.bond_dimension}, error estimate {result.error_estimate:.1e}",
    )
    yield Row("its memory (GiB)", memory, high=4)
    yield Row(
        "block2, XAS difference over the peak",
        np.abs(xas - check["xas"].values[0]).max() / max(xas),
        high=1e-2,
        note=f"ground energies differ by {abs(energy - result.ground_energy):.0e}",
    )
    note = (
        f"extrapolated from 3 correction vectors at {np.mean(times):.2f} s to {CORRECTION_VECTORS}"
    )
    yield Row(
        "speed-up over block2", CORRECTION_VECTORS * np.mean(times) / seconds, low=50, note=note
    )


def against_release() -> Iterator[Row]:
    release, six = first_release(), {"lattice.sites": 6, "model.electrons": [3, 3]}
    small, cut = job(CHAIN, six), job(CHAIN, six | {"solver.max_bond": 40, "spectrum.eta": 2.0})
    for code in (release, None):  # so that the kernels are compiled
        process(cut | {"solver": cut["solver"] | {"accuracy": 0.2}}, code=code)
    for name, data in (("6 sites", small), ("32 sites", job(CHAIN))):
        (old, before, _), (new, now, _) = (
            process(data, threads=1, code=c) for c in (release, None)
        )
        note = f"{before:.1f} s, {now:.1f} s"
        yield Row(f"{name}, one core, 0.1.0 over this version", before / now, low=3, note=note)
        difference = abs(old["intensity"] - new["intensity"]).max() / old["intensity"].max()
        yield Row("their difference over the peak", float(difference), high=1e-2)
        yield planned(name, data, 1, now)
    two = process(data, threads=2)[1]
    yield Row("32 sites, one thread over two", now / two, low=1.6, note=f"{two:.1f} s")


def infinite_chain() -> Iterator[Row]:
    data = job("benchmarks/infinite_chain.toml")
    result, seconds, memory = process(data, threads=2)
    note = (
        f"{memory:.1f} GiB, {result.length} sites, bond dimension {result.bond_dimension}, "
        f"error estimate {result.error_estimate:.1e}"
    )
    yield Row("the infinite chain at eta = 20 meV, two threads (s)", seconds, note=note)
    yield planned("the infinite chain", data, 2, seconds)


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


def centre_site() -> Iterator[Row]:
    changes = {
        "solver.core_sum": "centre",
        "spectrum.q_over_pi": "all",
        "spectrum.omega_in": [-2.0, 0.0, 2.0],
    }
    short, long = (
        process(
            job(CHAIN, changes | {"lattice.sites": sites, "model.electrons": [sites // 2] * 2}),
            threads=1,
        )[1]
        for sites in (32, 64)
    )
    yield Row(
        "centre-site dispersion, time, 64 over 32 sites",
        long / short,
        high=3,
        note=f"{short:.0f} s, {long:.0f} s",
    )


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
