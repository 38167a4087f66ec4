"""Multiplets beside EDRIXS."""

import math
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import numpy as np
from measure import Row, best_time, job, planned, process
from threadpoolctl import threadpool_limits

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.model._hartree_fock import free_ion, known_ions
from mpsrixs.spectra._spectra import share_of_peak

MNO6, F3, DIMER = (f"benchmarks/{name}.toml" for name in ("mno6", "f3", "d5_dimer"))
_F3_SETTINGS = {
    "scipy": {"linsys_tol": 1e-3, "nkryl": 300, "linsys_restart": 10},
    "fortran": {"linsys_tol": 1e-3, "nkryl": 300, "linsys_max": 5000},
}
_SAMPLED = [10, 17, 50, 70, 90]  # the incident energies at which EDRIXS solves MnO6; 17 is the peak


def _gap(ours, theirs) -> float:
    return share_of_peak(np.asarray(ours).reshape(theirs.shape) - theirs, theirs)


def small_ions() -> Iterator[Row]:
    """Each repeat has another zeta, so that neither code can reuse anything. One thread each."""
    from edrixs_ions import Peer

    for name in ("ni", "mn", "nio6", "dimer"):
        data = job(f"tests/reference/multiplet_{name}.toml", {"spectrum.omega.points": 500})
        energies = data["spectrum"]["omega_in"]
        data["spectrum"]["omega_in"] = {
            "start": min(energies),
            "stop": max(energies),
            "points": 100,
        }
        times = []
        with threadpool_limits(1), patch.dict(os.environ, OMP_NUM_THREADS="1"):
            for _ in range(5):
                data["model"]["zeta"] += 1e-4
                data["model"]["core_hole"]["zeta"] += 1e-4
                started = time.perf_counter()
                result = mpsrixs.run(data)
                between = time.perf_counter()
                intensity, xas = Peer(data).dense()
                times.append((between - started, time.perf_counter() - between))
        ours, theirs = np.min(times, axis=0)
        yield Row(
            f"multiplet_{name}, EDRIXS's dense solver over ours",
            theirs / ours,
            1,
            None,
            f"{theirs:.3f} s, {ours:.3f} s",
        )
        yield Row(
            "their difference over the peak",
            max(_gap(result.intensity, intensity), _gap(result.xas, xas)),
            high=1e-4,
        )


def _sampled_peer(
    peer, result, backend: str, sampled: list, states: int, options: dict, most: float
):
    """Yield how far EDRIXS is from our map at some energies, and return its time for all."""
    try:
        with threadpool_limits(1):
            found, before, solving = peer.iterative(backend, sampled, states, **options)
    except (ImportError, RuntimeError):  # its Fortran needs MPI
        return {}
    gap = share_of_peak(result.intensity.values[:, 0, sampled] - found, result.intensity.values)
    yield Row(f"its {backend} map differs by", gap, high=most if backend == "scipy" else None)
    return {backend: before + solving * result.sizes["omega_in"] / len(sampled)}


def mno6() -> Iterator[Row]:
    from edrixs_ions import Peer

    data = job(MNO6)
    process(job("tests/reference/multiplet_ni.toml", {"solver.method": "minres"}))  # to compile
    result, ours, peak = process(data, threads=1)
    _, both, held = process(data, threads=2)
    yield Row(
        "MnO6, seconds on two threads",
        both,
        note=f"{ours:.0f} s on one; error estimate {result.error_estimate:.1e}",
    )
    yield Row("its GiB", max(peak, held), high=2)
    yield Row("it converged", int(result.converged), low=1)
    yield planned("MnO6", data, 2, both)
    peer, times = Peer(tomllib.loads(result.job)), {}
    # The fastest settings found, of tolerance, Lanczos steps and GMRES restart, near 1e-4.
    settings = {
        "scipy": {"linsys_tol": 1e-4, "nkryl": 300, "linsys_restart": 20},
        "fortran": {"linsys_tol": 1e-4, "nkryl": 300, "linsys_max": 5000},
    }
    for backend, options in settings.items():
        sampled = _SAMPLED if backend == "scipy" else _SAMPLED[1:2]
        states = int(result.thermal_states)
        times |= yield from _sampled_peer(peer, result, backend, sampled, states, options, 3e-4)
    note = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in times.items())
    yield Row(
        "speed-up over EDRIXS on MnO6, one thread each",
        min(times.values()) / ours,
        50,
        None,
        f"{note}; extrapolated from {len(_SAMPLED)} of 100 energies",
    )


def _numbers(rng: np.random.Generator, size: float, *shape: int) -> np.ndarray:
    return np.round(size * rng.normal(size=shape), 3)


def _matrix(rng: np.random.Generator, size: float, n: int, hermitian: bool) -> list:
    m = _numbers(rng, size, n, n) + 1j * _numbers(rng, size, n, n)
    return (m + m.conj().T if hermitian else m).tolist()


def _random_light(rng: np.random.Generator) -> dict:
    light = ["pi", "sigma", "left", "right"]
    incidence = rng.uniform(5, 85)
    geometry = {
        "incidence": incidence,
        "two_theta": incidence + rng.uniform(5, 85),
        "azimuth": rng.choice([0, rng.uniform(0, 360)]),
    }
    channels = rng.choice([f"{a}-{b}" for a in light for b in light], 3, replace=False)
    spectrum = {
        "kind": "rixs",
        "channels": channels,
        "geometry": geometry,
        "gamma": 0.4,
        "eta": 0.1,
    }
    return spectrum | {"omega": np.linspace(-0.5, 5, 41)}


def _random_shells(rng: np.random.Generator, shell: str, core: str) -> dict:
    """Draw every integral, and a filling at which EDRIXS's dense solver is quick."""
    lv, lc = 2 if shell == "t2g" else "spdf".index(shell), "spdf".index(core[0])
    size, holes = 6 if shell == "t2g" else 4 * lv + 2, int(core[1]) + 1 if core[1:] else 4 * lc + 2
    electrons = rng.choice([n for n in range(size) if math.comb(size, n + 1) * holes < 1300])

    def within() -> dict:
        return {f"F{k}": rng.uniform(2, 9) for k in range(2, 2 * lv + 1, 2)} | {
            "zeta": rng.random()
        }

    hole = within() | {"U_cv": rng.uniform(0, 5), "zeta_core": lc and rng.uniform(1, 9)}
    hole |= {f"F{k}_cv": rng.uniform(1, 6) for k in range(2, 2 * min(lv, lc) + 1, 2)}
    hole |= {f"G{k}": rng.uniform(0, 4) for k in range(abs(lv - lc), lv + lc + 1, 2)}
    model = {"kind": "multiplet", "shell": shell, "core": core, "electrons": electrons, **within()}
    model |= {"U": rng.uniform(0, 5), "core_hole": hole, "temperature_kelvin": 300.0}
    model |= {key: _numbers(rng, 0.02, 3) for key in ("exchange_field", "magnetic_field")}
    model["crystal_field"] = {"matrix": _matrix(rng, 0.1, size // 2, True)}
    return {"model": model, "spectrum": _random_light(rng)}


def _random_job(rng: np.random.Generator) -> dict:
    numbers, matrix = partial(_numbers, rng), partial(_matrix, rng)
    shape = rng.choice(["d", "d", "t2g", "ligands", "dimer"])
    fillings = {"d": range(10), "t2g": range(6), "ligands": (7, 8, 9), "dimer": (1, 5)}[shape]
    of_d = (ion for ion in map(free_ion, known_ions()) if ion.shell.ell == 2)
    ion = rng.choice([ion.name for ion in of_d if ion.electrons in fillings])
    n = 3 if shape in ("t2g", "dimer") else 5
    model = {
        "kind": "multiplet",
        "ion": str(ion),
        "shell": "t2g" if n == 3 else "d",
        "core": str(rng.choice(["p", "p", "p3/2"])),
        "U": rng.uniform(1, 7),
        "crystal_field": {
            "ten_dq": rng.uniform(0, 3),
            "ds": rng.normal() / 9,
            "dt": rng.normal() / 9,
        },
        "core_hole": {"U_dp": rng.uniform(1, 8)},
        "temperature_kelvin": rng.choice([10.0, 300.0]),
    }
    model["crystal_field"] |= {"matrix": matrix(0.1, n, True)} if rng.random() < 0.5 else {}
    model |= {
        key: numbers(0.02, 3) for key in ("exchange_field", "magnetic_field") if rng.random() < 0.6
    }
    data = {"model": model, "spectrum": _random_light(rng)}
    if shape == "ligands":
        model["ligands"] = {"delta": rng.uniform(-1, 6), "ten_dq": 1.0, "V_eg": 2.0, "V_t2g": -1.1}
    if shape == "dimer":
        same = {"F2": 5.0, "F4": 3.0, "zeta": 0.3}
        model |= same | {"core_hole": model["core_hole"] | same, "onsite": numbers(0.2, 2)}
        if model["core"] == "p3/2":  # in the peer, the other ion's full core would exchange too
            model["core_hole"] |= {"G1": 0.0, "G3": 0.0}
        data["lattice"] = {
            "kind": "custom",
            "positions": numbers(2, 2, 3),
            "bonds": [[0, 1, matrix(0.2, 3, False)]],
        }
        data["spectrum"]["geometry"] |= {"photon_energy": 5000.0, "lattice_constant": 1.0}
    return data


def random_ions() -> Iterator[Row]:
    """Any d ion, field and light at the L edge."""
    yield from _against_edrixs([_random_job(np.random.default_rng(seed)) for seed in range(40)])


def random_shells() -> Iterator[Row]:
    """One ion for every pair of shells that a transition connects."""
    cores = ("s", "p", "p1/2", "p3/2", "d", "d3/2", "d5/2", "f", "f5/2", "f7/2")
    pairs = [(v, c) for v in ("p", "t2g", "d", "f") for c in cores if (v, c) != ("f", "s")]
    jobs = [_random_shells(np.random.default_rng(k), *pair) for k, pair in enumerate(pairs)]
    yield from _against_edrixs(jobs)


def _against_edrixs(jobs: list[dict]) -> Iterator[Row]:
    """Run each job by both of our methods."""
    from edrixs_ions import Peer

    gaps: dict[str, list[tuple[float, float]]] = {"dense": [], "MSBiCG": []}
    for seed, data in enumerate(jobs):
        data = tomllib.loads(mpsrixs.run(data).job)
        data["spectrum"]["omega_in"]["points"] = 9
        intensity, xas = Peer(data).dense(1e-12)
        for name, sizes in {"dense": (6000, 6000), "MSBiCG": (0, 0)}.items():
            with patch.multiple(
                "ed_backend.routes._ion_methods", _SMALL=sizes[0], _LARGEST_DENSE=sizes[1]
            ):
                result = mpsrixs.run(data)
            gap = max(_gap(result.intensity, intensity), _gap(result.xas, xas))
            gaps[name].append((gap if result.converged else np.inf, result.error_estimate))
            print(
                seed,
                name,
                data["model"]["shell"],
                data["model"]["core"],
                gaps[name][-1],
                file=sys.stderr,
            )
    for name, found in gaps.items():
        # EDRIXS's constants differ from today's in the seventh digit.
        worst = max(gap / max(estimate, 1e-6) for gap, estimate in found)
        note = f"at most {worst:.1f} times the estimate, or 1e-6"
        yield Row(
            f"{len(found)} random ions by {name}, against EDRIXS",
            max(found)[0],
            high=1e-4,
            note=note,
        )


def _one_thread(data: dict, repeats: int = 3) -> tuple:
    """Return the result and the best time, within this process. No repeat can reuse anything."""
    times = []
    with threadpool_limits(1), patch.dict(os.environ, OMP_NUM_THREADS="1"):
        for k in range(repeats):
            started = time.perf_counter()
            result = mpsrixs.run(with_changes(data, {"model.reduction": 0.8 + 1e-6 * k}))
            times.append(time.perf_counter() - started)
    return result, min(times)


def f3_ion() -> Iterator[Row]:
    """Nd3+ at M4,5. EDRIXS solves some energies, by the fastest settings found for 1e-3."""
    from edrixs_ions import Peer

    result, ours = _one_thread(job(F3), 2)
    yield Row("Nd3+ at M4,5 converged", int(result.converged), low=1, note=f"{ours:.1f} s")
    peer, sampled, times = Peer(tomllib.loads(result.job)), [5, 19, 40, 60, 88], {}
    for backend, options in _F3_SETTINGS.items():
        # The ground doublet is enough for it, since the next level has a weight of 3e-4.
        times |= yield from _sampled_peer(peer, result, backend, sampled, 2, options, 1.5e-3)
    # Its dense solver cannot be faster than the eigenvectors of the 10,010 states with a hole.
    part = np.random.default_rng(0).normal(size=(2000, 4000)).view(complex)
    with threadpool_limits(1):
        times["dense"] = best_time(lambda: np.linalg.eigh(part), 1) * (10010 / len(part)) ** 3
    note = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in times.items())
    ratio = min(times.values()) / ours
    yield Row("speed-up over EDRIXS on Nd3+", ratio, low=5, note=f"{note}; all extrapolated")


def limited_dimer() -> Iterator[Row]:
    process(job("tests/reference/multiplet_ni.toml", {"solver.method": "minres"}))  # to compile
    result, seconds, memory = process(job(DIMER), threads=1)
    note = f"{memory:.2f} GiB, error estimate {result.error_estimate:.1e}"
    yield Row("a d5 dimer with one eg electron at 50 q (seconds)", seconds, high=10, note=note)
    yield Row("it converged", int(result.converged), low=1)


def many_angles() -> Iterator[Row]:
    angles = {"spectrum.geometry.incidence": {"start": 5, "stop": 85, "points": 50}}
    dimer = job(DIMER, {"spectrum.geometry.photon_energy": 11215.0})
    del dimer["spectrum"]["q_over_pi"]
    dimer["spectrum"]["geometry"]["lattice_constant"] = 1.0
    nio = "mpsrixs/cli/templates/multiplet.toml"
    for name, data in {
        "Nd3+": job(F3),
        "the d5 dimer": dimer,
        "Ni2+": job(nio),
    }.items():
        one, many = (process(x, threads=1)[1] for x in (data, with_changes(data, angles)))
        note = f"{many:.1f} s, {one:.1f} s"
        yield Row(f"{name}, 50 angles over one", many / one, high=2, note=note)


def nio_command() -> Iterator[Row]:
    steps = ["init --model multiplet", "run job.toml -o map.nc", "plot map.nc -o map.png"]
    for _ in range(2):  # the first fills the cache
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            for step in steps:
                command = [sys.executable, "-m", "mpsrixs", *step.split()]
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds = time.perf_counter() - started
    yield Row("NiO from init to its figure, seconds", seconds, high=10)
