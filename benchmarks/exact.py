"""Exact diagonalization."""

import time
from collections.abc import Iterator

import numpy as np
from measure import Row, best_time, job, planned, process

from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._run import run_job
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.model._elementary import n
from mpsrixs.model._symmetry import identity

BETTS12 = "tests/reference/betts12D.toml"


def with_energies(points: int, **changes: object) -> dict:
    return job(
        BETTS12, {"spectrum.omega_in": {"start": -10, "stop": 6, "points": points}, **changes}
    )


def core_hole_product(
    data: dict, electrons: tuple[int, int], threads: int, symmetric: bool
) -> tuple[float, float]:
    """Return the seconds for one product with H', and for one copy of its vector."""
    system = Problem(read_job(data)).system()
    group = system.point_group if symmetric else [identity(system.sites)]
    h = Hamiltonian(
        system.hamiltonian - 4 * n(0), HubbardSector(electrons, dict.fromkeys(group, 1)), 0, threads
    )
    x = h(h.sector.random(0))
    y, repeats = x.copy(), max(4, min(50, 2**32 // x.nbytes))
    return best_time(lambda: h(x), repeats), best_time(lambda: np.copyto(y, x), repeats)


def intermediate_seconds(data: dict) -> float:
    first: dict[str, float] = {}
    run_job(read_job(data), progress=lambda stage, *_: first.setdefault(stage, time.perf_counter()))
    return first["final state"] - first["intermediate state"]


def cluster12() -> Iterator[Row]:
    from peers import Cluster12

    peer = Cluster12(Problem(read_job(job(BETTS12))).cluster)
    matrix = peer.core[0].tocsr().astype(complex)
    z = np.ones(matrix.shape[0], complex)
    process(with_energies(200))  # warms the cache of compiled kernels
    runs, products = [], []
    for _ in range(3):
        runs.append(process(with_energies(200)))
        products.append(best_time(lambda: matrix @ z, 20))
    many, seconds, memory = min(runs, key=lambda run: run[1])
    few, _, few_memory = process(with_energies(50))
    yield Row("12D, 200 energies, whole process (s)", seconds)
    yield planned("12D", with_energies(200), 2, seconds)
    yield Row(
        "the same, in complex SciPy CSR products",
        seconds / min(products),
        high=150,
        note=f"one takes {1e3 * min(products):.1f} ms",
    )
    counts = [run.matvecs_intermediate + run.matvecs_final for run in (few, many)]
    yield Row("products, 200 over 50 energies", counts[1] / counts[0], high=1.15)
    yield Row(
        "memory, 200 over 50 energies", memory / few_memory, high=1.15, note=f"{memory:.2f} GiB"
    )

    check = process(job(BETTS12))[0]
    spectrum, taken = peer.edrixs(2.0, check["omega"].values)
    yield Row(
        "EDRIXS, difference over the peak",
        np.abs(spectrum - check["intensity"].values[0, 0, 1]).max() / spectrum.max(),
        high=1e-3,
    )
    yield Row(
        "speed-up over EDRIXS",
        200 * taken / seconds,
        note=f"extrapolated from 1 energy, which took {taken:.0f} s",
    )
    solves = [peer.intermediate(omega_in, 1e-6) for omega_in in (-2.0, 2.0)]
    xas = np.array([2 / np.pi * np.vdot(b, x).imag for b, x, _ in solves])
    yield Row(
        "SciPy BiCGStab, XAS difference over the peak",
        np.abs(xas - check["xas"].values[0]).max() / xas.max(),
        high=1e-4,
    )
    each = np.mean([taken for _, _, taken in solves])
    yield Row(
        "speed-up over SciPy BiCGStab",
        200 * each / seconds,
        note=f"extrapolated from 2 energies at {each:.0f} s; theirs has no final step",
    )


def baseline() -> Iterator[Row]:
    sample = with_energies(11, **{"solver.method": "bicgstab", "spectrum.eta": 100.0})
    # The clock starts when the first energy is done.
    theirs = 300 / 10 * intermediate_seconds(sample)
    ours, whole = intermediate_seconds(with_energies(300)), process(with_energies(300))[1]
    note = f"extrapolated from 10 energies, to {theirs:.0f} s"
    yield Row(
        "12D, 300 energies, our BiCGStab over MSBiCG, intermediate step",
        theirs / ours,
        low=100,
        note=note,
    )
    yield Row("the same, over our whole process", theirs / whole, low=100, note="extrapolated")


def product12() -> Iterator[Row]:
    from peers import Cluster12

    peer = Cluster12(Problem(read_job(job(BETTS12))).cluster)
    real = peer.core[0].tocsr()
    v = np.ones(real.shape[0])
    others = {
        "real SciPy CSR": best_time(lambda: real @ v, 20),
        "QuSpin": best_time(lambda: peer.core[0].dot(v), 20),
    }
    for label, threads, symmetric in (
        ("1 thread", 1, False),
        ("2 threads", 2, False),
        ("2 threads, with inversion", 2, True),
    ):
        ours = core_hole_product(job(BETTS12), (6, 5), threads, symmetric)[0]
        for name, theirs in others.items():
            yield Row(
                f"12-site product, {name} over ours ({label})",
                theirs / ours,
                low=8,
                note=f"{1e3 * theirs:.1f} ms, {1e3 * ours:.2f} ms",
            )


def product16() -> Iterator[Row]:
    data = job("examples/paper/fig3a.toml")
    for label, symmetric in (("full space", False), ("point group, as jobs run", True)):
        (one, copy), (two, _) = (
            core_hole_product(data, (8, 7), threads, symmetric) for threads in (1, 2)
        )
        yield Row(
            f"16-site product, 1 thread over 2 ({label})",
            one / two,
            low=1.6,
            note=f"{one:.3f} s, {two:.3f} s",
        )
        yield Row(
            f"16-site product on 2 threads, in copies ({label})",
            two / copy,
            note=f"a copy takes {1e3 * copy:.0f} ms",
        )


def paper_panels() -> Iterator[Row]:
    jobs = {f"panel {x}": job(f"examples/paper/fig3{x}.toml") for x in "abc"}
    jobs["16B, 5 + 5"] = job("examples/paper/fig3a.toml", {"model.electrons": [5, 5]})
    process(with_changes(jobs["16B, 5 + 5"], {"spectrum.omega_in": [0.0]}))  # to compile kernels
    for name, data in jobs.items():
        _, seconds, memory = process(data)
        yield Row(f"{name}, two threads (s)", seconds, note=f"{memory:.2f} GiB")
        yield planned(name, data, 2, seconds)


def flat_products() -> Iterator[Row]:
    kinds = {
        "raman": {"channels": ["B1g"]},
        "two-photon": {"channels": ["xx"]},
        "pair-photoemission": {"k_over_pi": [[1.0, 1.0], [-1.0, -1.0]]},
    }
    for kind, keys in kinds.items():
        counts = []
        for points in (50, 200):
            grids = {
                "omega_in": {"start": 0, "stop": 12, "points": points},
                "omega": {"start": -4, "stop": 10, "points": 71},
            }
            result = process(
                job(BETTS12)
                | {"spectrum": {"kind": kind, "gamma": 1.0, "eta": 0.25, **grids, **keys}}
            )[0]
            counts.append(int(result.matvecs_intermediate + result.matvecs_final))
        yield Row(
            f"{kind} on 12D, products, 200 over 50 energies",
            counts[1] / counts[0],
            high=1.15,
            note=f"{counts}",
        )


def planned_memory() -> Iterator[Row]:
    for label, changes in {
        "3 energies, default accuracy": {"spectrum.omega_in": [-2, 0, 2], "solver.accuracy": 1e-5},
        "200 energies, accuracy 1e-3": {},
    }.items():
        data = job(
            "examples/paper/fig3a.toml",
            {
                "lattice.name": "14A",
                "model.electrons": [7, 7],
                "spectrum.q_over_pi": [[0.0, 0.0]],
                "spectrum.eta": 0.5,
                **changes,
            },
        )
        expected = choose_plan(Problem(read_job(data)), 16 * 2**30).estimate.memory / 2**30
        measured = process(data)[2]
        yield Row(
            f"14A, {label}: planned over measured memory",
            expected / measured,
            0.75,
            1.25,
            f"{measured:.2f} GiB measured",
        )
