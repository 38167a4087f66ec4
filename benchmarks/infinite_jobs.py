"""Seeded random jobs on infinite lattices, each with what it should give."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measure import ROOT

import mpsrixs
from mpsrixs.job._read import with_changes

sys.path.append(str(ROOT / "tests"))
import infinite_oracle


class Case(NamedTuple):
    job: dict
    expected: Callable[[], np.ndarray]  # the map of its one channel


def _cell(length: float, positions: list[float]) -> dict:
    return {
        "kind": "cell",
        "axes": [[length]],
        "positions": [[x] for x in positions],
        "shape": ["infinite"],
    }


def _address(cell: int, site: int, sites: int) -> list[int]:
    return [cell, site] if sites > 1 else [cell]


def _axes(rng: np.random.Generator, eta: float, low: float, high: float) -> dict:
    return {
        "q_over_pi": [[round(q, 3)] for q in rng.uniform(-1.5, 1.5, 5)],
        "q_resolution_over_pi": float(rng.choice([0.1, 0.2, 0.3])),
        "eta": eta,
        "omega": {"start": low, "stop": high, "points": 61},
        "elastic": False,
    }


def free_fermions(rng: np.random.Generator, temperature: float = 0.0) -> Case:
    """A metal or a band insulator, with one to three sites in its cell and perhaps a flux."""
    sites = int(rng.integers(1, 4))
    positions = [round(j + rng.uniform(0, 0.4), 2) for j in range(sites)]
    onsite = np.round(rng.uniform(-1, 1, sites), 2).tolist()
    hops = [
        ((j + 1) // sites, j, (j + 1) % sites, -round(rng.uniform(0.5, 1), 2)) for j in range(sites)
    ]
    if rng.random() < 0.5:
        phase = 1j if rng.random() < 0.4 else 1
        hops.append((2 // sites, 0, 2 % sites, phase * round(rng.uniform(-0.2, 0.2), 2)))
    electrons = float(rng.choice({1: [0.5, 2 / 3, 1, 1.5], 2: [1, 2, 2, 3], 3: [2, 3, 4]}[sites]))
    terms = [
        {
            "sites": [_address(0, i, sites), _address(cells, j, sites)],
            "operator": f"{t}*(cdag(0,up)*c(1,up) + cdag(0,down)*c(1,down))",
            "plus_hc": True,
        }
        for cells, i, j, t in hops
    ]
    model = {"U": 0.0, "onsite": onsite, "hole_doping": 1 - electrons / sites, "terms": terms}
    model["temperature"] = temperature
    exact = infinite_oracle.FreeFermions(
        sites, positions, onsite, hops, electrons, 720, temperature
    )
    kind, eta = (
        rng.choice(["rixs", "structure-factor", "photoemission"]),
        round(rng.uniform(0.3, 0.6), 2),
    )
    low = -3.0 if kind == "photoemission" or temperature else 0.0
    spectrum = {"kind": str(kind), **_axes(rng, eta, low, 4.0)}
    channels = {"rixs": ["spin-flip", "spin-conserved"], "structure-factor": ["charge", "xx", "zz"]}
    channel = str(rng.choice(channels.get(kind, ["removal", "addition"])))
    if kind == "rixs":
        spectrum |= {"gamma": 1.0, "omega_in": [0.0, 1.5], "core_potential": 0.0}

    def expected() -> np.ndarray:
        if kind == "photoemission":
            return exact.photoemission(spectrum, channel)
        return exact.pairs(spectrum, kind == "rixs")[0] / (4 if channel in ("xx", "zz") else 1)

    job = {
        "lattice": _cell(sites, positions),
        "model": model,
        "spectrum": spectrum | {"channels": [channel]},
    }
    return Case(job, expected)


def _couplings(rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Return an exchange tensor and its operator: isotropic, XXZ, XYZ, or with a twist."""
    J, kind = np.eye(3) * round(rng.uniform(0.6, 1.2), 2), rng.integers(4)
    J[2, 2] *= round(rng.uniform(0.3, 1.8), 2) if kind else 1
    J[1, 1] *= round(rng.uniform(0.5, 1), 2) if kind == 2 else 1
    J[0, 1] = round(rng.uniform(0, 0.3), 2) * (kind == 3)
    J[1, 0] = -J[0, 1]
    parts = (
        f"{J[a, b]}*S(0,{'xyz'[a]})*S(1,{'xyz'[b]})" for a, b in zip(*np.nonzero(J), strict=True)
    )
    return J, " + ".join(parts)


def uncoupled_clusters(rng: np.random.Generator, temperature: float = 0.0) -> Case:
    """Clusters of two to four spins, in a field that singles out one state of each."""
    while True:
        spins = rng.choice([0.5, 0.5, 1.0], rng.integers(2, 5)).tolist()
        S, field = infinite_oracle.spin_matrices(spins), round(rng.uniform(0.05, 1.2), 2)
        h, terms = field * sum(s[2] for s in S), []
        for i in range(len(spins)):
            terms.append({"sites": [[0, i]], "operator": f"{field}*S(0,z)"})
            for j in range(i + 1, len(spins)):
                J, text = _couplings(rng)
                h = h + sum(J[a, b] * S[i][a] @ S[j][b] for a in range(3) for b in range(3))
                terms.append({"sites": [[0, i], [0, j]], "operator": text})
        if np.diff(np.linalg.eigvalsh(h)[:2]) > 0.05:
            break
    positions, axis = (
        np.round(np.sort(rng.uniform(0, 2, len(spins))), 2).tolist(),
        int(rng.integers(3)),
    )
    spectrum = {
        "kind": "structure-factor",
        "channels": ["xyz"[axis] * 2],
        **_axes(rng, 0.1, -2.0 if temperature else 0.0, 4.0),
    }
    model = {"kind": "spin", "spin": spins, "terms": terms, "temperature": temperature}
    job = {"lattice": _cell(2, positions), "model": model}
    probes = [s[axis] for s in S]
    return Case(
        job | {"spectrum": spectrum},
        lambda: infinite_oracle.uncoupled(spectrum, h, probes, positions, temperature),
    )


def long_chain(rng: np.random.Generator) -> Case:
    """An interacting model, beside the middle of an open chain whose ends are out of reach."""
    kind, length = rng.choice(["spin", "hubbard", "t-J"]), 48
    spectrum = _axes(rng, round(rng.uniform(0.25, 0.4), 2), 0.0, 3.0) | {
        "q_resolution_over_pi": 0.3
    }
    spectrum |= {"elastic": True}
    if kind == "spin":
        bonds = [[[0, 0], [0, 1]], [[0, 1], [1, 0]]]
        terms = [{"sites": sites, "operator": _couplings(rng)[1]} for sites in bonds]
        terms[0]["operator"] = f"1.4*({terms[0]['operator']})"  # so that the ends hold no free spin
        model = {"kind": "spin", "spin": 0.5, "terms": terms}
        lattice, finite = _cell(2, [0.0, 1.0]), {"lattice.shape": [length // 2]}
        spectrum |= {"kind": "structure-factor", "channels": [str(rng.choice(["xx", "zz"]))]}
    else:
        lattice, finite = {"kind": "chain", "sites": "infinite"}, {"lattice.sites": length}
        model = {
            "U": round(rng.uniform(5, 10), 1),
            "V": round(rng.uniform(0, 1), 1),
            "hole_doping": 0.0,
        }
        channel = str(rng.choice(["spin-flip", "spin-conserved"]))
        spectrum |= {
            "kind": "rixs",
            "channels": [channel],
            "gamma": 1.0,
            "omega_in": [2.0],
            "core_potential": 4.0,
        }
        spectrum |= {"elastic": channel == "spin-flip"}
        if kind == "t-J":
            model = {"kind": "t-J", "J": round(rng.uniform(0.3, 0.8), 2), "hole_doping": 0.0}
            spectrum = _axes(rng, 0.4, -3.0, 3.0) | {
                "kind": "photoemission",
                "channels": ["removal"],
            }
    job = {"lattice": lattice, "model": model, "spectrum": spectrum}
    finite |= {"solver.backend": "mps", "solver.core_sum": "centre", "solver.accuracy": 0.01}
    return Case(job, lambda: mpsrixs.run(with_changes(job, finite)).intensity.values[0])


def warm_fermions(rng: np.random.Generator) -> Case:
    return free_fermions(rng, float(rng.choice([0.3, 0.6, 2])))


def warm_clusters(rng: np.random.Generator) -> Case:
    return uncoupled_clusters(rng, float(rng.choice([0.002, 0.1, 0.5, 2])))


FAMILIES = {
    family.__name__: family
    for family in (free_fermions, uncoupled_clusters, long_chain, warm_fermions, warm_clusters)
}


def case(family: str, seed: int) -> Case:
    rng = np.random.default_rng([seed, len(family)])
    found = FAMILIES[family](rng)
    return found._replace(
        job=found.job | {"solver": {"accuracy": float(rng.choice([0.02, 0.03, 0.05]))}}
    )
