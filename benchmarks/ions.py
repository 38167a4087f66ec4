"""Multiplets beside EDRIXS."""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from measure import Row, job, planned, process
from threadpoolctl import threadpool_limits

import mpsrixs
from mpsrixs.model._hartree_fock import known_ions
from mpsrixs.spectra._spectra import share_of_peak

MNO6 = "benchmarks/mno6.toml"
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
        try:
            with threadpool_limits(1):
                found, before, solving = peer.iterative(
                    backend, sampled, int(result.thermal_states), **options
                )
        except ImportError:  # its Fortran needs MPI
            continue
        times[backend] = before + solving * result.sizes["omega_in"] / len(sampled)
        gap = share_of_peak(result.intensity.values[:, 0, sampled] - found, result.intensity.values)
        yield Row(f"its {backend} map differs by", gap, high=3e-4 if backend == "scipy" else None)
    note = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in times.items())
    yield Row(
        "speed-up over EDRIXS on MnO6, one thread each",
        min(times.values()) / ours,
        50,
        None,
        f"{note}; extrapolated from {len(_SAMPLED)} of 100 energies",
    )


def _random_job(rng: np.random.Generator) -> dict:
    def numbers(size: float, *shape: int) -> np.ndarray:
        return np.round(size * rng.normal(size=shape), 3)

    def matrix(size: float, n: int, hermitian: bool) -> list:
        m = numbers(size, n, n) + 1j * numbers(size, n, n)
        return (m + m.conj().T if hermitian else m).tolist()

    shape = rng.choice(["d", "d", "t2g", "ligands", "dimer"])
    fillings = {"d": range(10), "t2g": range(6), "ligands": (7, 8, 9), "dimer": (1, 5)}[shape]
    ion = rng.choice([name for name, row in known_ions().items() if row["electrons"] in fillings])
    n, light = 3 if shape in ("t2g", "dimer") else 5, ["pi", "sigma", "left", "right"]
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
    data = {"model": model, "spectrum": spectrum | {"omega": np.linspace(-0.5, 5, 41)}}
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
        geometry |= {"photon_energy": 5000.0, "lattice_constant": 1.0}
    return data


def random_ions() -> Iterator[Row]:
    """Any ion, field and light, by both of our methods."""
    from edrixs_ions import Peer

    gaps: dict[str, list[tuple[float, float]]] = {"dense": [], "MSBiCG": []}
    for seed in range(40):
        data = _random_job(np.random.default_rng(seed))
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
            print(seed, name, data["model"]["ion"], gaps[name][-1], file=sys.stderr)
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
