"""t-J, phonons and temperature at the sizes that are published."""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
import scipy.sparse
from measure import Row, best_time, job, planned, process
from scipy.sparse.linalg import LinearOperator, eigsh

import mpsrixs
from ed_backend.engines._engine import general_engine
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.operators import n
from mpsrixs.spectra._spectra import share_of_peak

TJ20 = "benchmarks/tj20.toml"


def _timed(name: str, data: dict, limit: float | None = None) -> Iterator[Row]:
    result, seconds, peak = process(data, threads=2)
    shown = ("phonon_cut", "bond_dimension", "thermal_states", "sampled_states")
    facts = [f"{key} {result.attrs[key]}" for key in shown if key in result.attrs]
    note = ", ".join([f"{peak:.2f} GiB", f"error estimate {result.error_estimate:.1e}", *facts])
    yield Row(f"{name}, seconds on two threads", seconds, high=limit, note=note)
    yield Row(f"{name}, converged", int(result.converged), low=1)
    yield planned(name, data, 2, seconds)


def tj20() -> Iterator[Row]:
    yield from _timed("20-site t-J map", job(TJ20), 300)


def _quspin_t_j(cluster, J: float):
    """Return H' with one hole. QuSpin would list 3e10 states to find its basis, so we give it."""
    from quspin.basis import spinful_fermion_basis_general
    from quspin.operators import hamiltonian

    basis = spinful_fermion_basis_general(20, Nf=(10, 9), make_basis=False)
    ups = np.array([np.isin(range(19), up) for up in itertools.combinations(range(19), 10)])
    filled = np.array(list(itertools.combinations(1 << np.arange(20), 19))).T
    states = np.sort((ups @ filled << 20 | ~ups @ filled).ravel()).astype(basis.dtype)
    terms, matrix = [("n|", [0], -4.0), ("|n", [0], -4.0)], 0
    for i, j in (b[:2][::turn] for b in cluster.bonds if b.nearest for turn in (1, -1)):
        terms += [("+-|", [i, j], -1.0), ("|+-", [i, j], -1.0), ("n|n", [i, j], -J / 2)]
        terms.append(("+-|+-", [i, j, j, i], -J / 2))
    for term in terms:
        values, bras, kets = basis.Op_bra_ket(*term, np.float64, states)
        rows, columns = (np.searchsorted(states, x) % len(states) for x in (bras, kets))
        kept = states[rows] == bras  # the others have a doubly occupied site
        places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
        matrix += scipy.sparse.csr_matrix((values[kept], places), (len(states),) * 2)
    return hamiltonian([matrix], [], dtype=np.float64)


def _products() -> None:
    """Print both codes' times for the core hole's H', with no symmetry, and their lowest levels."""
    problem, threads = Problem(read_job(job(TJ20))), int(os.environ["OMP_NUM_THREADS"])
    system, theirs = problem.system(), _quspin_t_j(problem.cluster, problem.job.model.J)
    engine = general_engine(system)
    sector = engine.sector((10, 9), {system.abelian[0]: 1})
    ours = engine.hamiltonian(system.hamiltonian - 4 * n(0), sector, 0, threads)
    x, y, csr = sector.random(0), np.ones(theirs.Ns), theirs.tocsr()
    out = np.empty_like(y)
    best = min(
        best_time(f, 30) for f in (lambda: theirs.dot(y, out=out, check=False), lambda: csr @ y)
    )
    mine = best_time(lambda: ours(x), 30)
    levels = [
        eigsh(LinearOperator((len(v),) * 2, h, dtype=float), 1, which="SA", v0=v, tol=1e-9)[0][0]
        for h, v in ((ours, x), (csr.dot, np.random.default_rng(0).normal(size=len(y))))
    ]
    print(mine, best, *levels)


def tj20_product() -> Iterator[Row]:
    """QuSpin reads its number of threads when it is imported, so each count gets a process."""
    for threads in (1, 2):
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        printed = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
        ours, theirs, level, other = map(float, printed.split()[-4:])
        note = f"{1e3 * theirs:.1f} ms, {1e3 * ours:.1f} ms"
        yield Row(
            f"20-site t-J product, QuSpin over ours, {threads} thread(s)",
            theirs / ours,
            1,
            None,
            note,
        )
        yield Row(
            "their lowest levels differ by", abs(level - other), high=1e-8, note=f"{level:.9f}"
        )


def holstein24() -> Iterator[Row]:
    yield from _timed("24-site Hubbard-Holstein chain", job("benchmarks/holstein24.toml"), 1800)


def _warm(lattice: dict, changes: dict) -> dict:
    losses = {"start": -2.0, "stop": 4.0, "points": 121}
    keys = {"model.temperature": 0.4, "spectrum.omega": losses, "spectrum.omega_in.points": 49}
    return job(TJ20, keys | changes) | {"lattice": lattice}


def warm12() -> Iterator[Row]:
    data = _warm({"kind": "betts", "name": "12D"}, {"model.electrons": 10})
    yield from _timed("12-site t-J map at T = J", data)


def warm12_hubbard() -> Iterator[Row]:
    """Its sectors are too large to diagonalize, so random vectors stand for the upper levels."""
    changes = {"spectrum.eta": 0.2, "solver.accuracy": 0.1}
    data = _warm({"kind": "betts", "name": "12D"}, changes)
    data["model"] = {"U": 8.0, "electrons": [5, 5], "temperature": 0.5}
    yield from _timed("12-site Hubbard map at T = t / 2", data)


def sampled8() -> Iterator[Row]:
    """Both ways to sample, beside the whole sum. The second is forced on so small a lattice."""
    lattices = {"kind": "betts", "name": "8A"}, {"kind": "chain", "sites": 8, "periodic": True}
    ratios: dict[str, list[float]] = {"eigenstates": [], "random vectors": []}
    for lattice, (T, channel) in itertools.product(lattices, [(0.4, "spin-flip"), (1, "indirect")]):
        changes = {
            "model.electrons": [3, 3],
            "model.temperature": T,
            "spectrum.channels": [channel],
        }
        changes |= {"spectrum.q_over_pi": [[1.0] * (1 + ("name" in lattice))], "spectrum.eta": 0.3}
        data = _warm(lattice, changes | {"spectrum.omega_in.points": 13})
        exact = mpsrixs.run(data | {"solver": {"accuracy": 1e-6}})
        assert exact.converged and not exact.sampled_states
        for way, found in ratios.items():
            with (
                patch("ed_backend._backend.is_small", return_value=way == "eigenstates"),
                patch("ed_backend.ensembles._eigenstates._FEW", 0),
                patch("ed_backend.routes._random_vectors._MOST_SUMMED", 32),
            ):
                result = mpsrixs.run(data | {"solver": {"accuracy": 0.2}})
            assert result.converged and result.sampled_states
            gaps = [
                share_of_peak((result[x] - exact[x]).values, exact[x].values)
                for x in ("intensity", "xas")
            ]
            found.append(max(gaps) / result.error_estimate)
    for way, found in ratios.items():
        note = f"{len(found)} jobs; the mean is {np.mean(found):.2f}"
        yield Row(
            f"8 sites, sampled by {way}: true error over stated, at most",
            max(found),
            high=1,
            note=note,
        )


def heisenberg_chain() -> Iterator[Row]:
    spectrum = {"kind": "structure-factor", "channels": ["spin"], "q_over_pi": [[0.5]], "eta": 0.3}
    data = {
        "lattice": {"kind": "chain", "sites": "infinite"},
        "model": {"kind": "t-J", "J": 1.0, "hole_doping": 0.0},
        "spectrum": spectrum | {"omega": np.linspace(0, 4, 41)},
    }
    started = time.perf_counter()
    result = mpsrixs.run(data)
    note = (
        f"S.S = {result.ground_energy + 0.25:.6f} +- {result.ground_energy_error:.0e}, from "
        f"bond dimension {result.bond_dimension} in {time.perf_counter() - started:.0f} s"
    )
    gap = abs(result.ground_energy + np.log(2))
    yield Row("infinite Heisenberg chain, from 1/4 - ln 2", gap, high=1e-3, note=note)


if __name__ == "__main__":
    _products()
