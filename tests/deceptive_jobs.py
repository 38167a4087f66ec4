"""Seeded random jobs of the kinds whose wrong answer can look converged, each with its right one.

Every function returns a Case. With `long`, the job is too long for an MPS to hold uncut.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from helpers import ALL_CHANNELS
from oracle import Oracle

import mpsrixs


@dataclass
class Case:
    job: dict
    intensity: np.ndarray
    xas: np.ndarray | None = None
    degeneracy: int | None = None
    energy: float | None = None


def _line(sites, bonds):
    return {"kind": "custom", "positions": [[float(j)] for j in range(sites)], "bonds": bonds}


def _by_ed(job, reference=None):
    result = mpsrixs.run((reference or job) | {"solver": {"backend": "ed", "accuracy": 1e-6}})
    assert result.error_estimate < 1e-4, result.problems
    xas = result["xas"].values if "xas" in result else None
    return Case(job, result.intensity.values, xas, result.ground_degeneracy, result.ground_energy)


def _rixs(rng, channels, eta=0.5):
    return {
        "kind": "rixs",
        "channels": channels,
        "core_potential": float(rng.choice([0, 3, 5])),
        "gamma": 1.0,
        "eta": eta,
        "omega_in": rng.uniform(-5, 3, 2).tolist(),
        "omega": np.linspace(-1, 8, 37).tolist(),
        "q_over_pi": [[float(rng.uniform(0.1, 1))]],
    }


def _separate_clusters(rng):
    """The centre sum over uncoupled, half-filled clusters is the exact sum for one of them."""
    size = int(rng.choice([2, 4]))
    hops, cells = rng.uniform(0.5, 1.3, size - 1).tolist(), 8 // size
    cell = {"U": rng.uniform(6, 9, size).tolist(), "onsite": rng.uniform(-1, 1, size).tolist()}
    spectrum = _rixs(rng, [str(rng.choice(ALL_CHANNELS))]) | {"elastic": False}

    def job(count):
        bonds = [
            [size * c + j, size * c + j + 1, t] for c in range(count) for j, t in enumerate(hops)
        ]
        model = {key: values * count for key, values in cell.items()}
        model["electrons"] = [size * count // 2] * 2
        return {"lattice": _line(size * count, bonds), "model": model, "spectrum": spectrum}

    # The centre sum gives the mean of q and -q.
    ((q,),), one = spectrum["q_over_pi"], job(1)
    maps, xas = Oracle(one | {"spectrum": spectrum | {"q_over_pi": [[q], [-q]]}}).rixs()
    return Case(job(cells), maps.mean(axis=1, keepdims=True), xas)


def _band_insulator(rng):
    """Free electrons in a cell of unlike sites, against the middle cell of a far longer chain."""
    size = int(rng.integers(2, 5))
    filled, cells = int(rng.integers(1, size)), 24 // size
    while True:
        hops, onsite = rng.uniform(0.4, 1.2, size), rng.uniform(-1.5, 1.5, size)
        (short, _), (levels, orbitals) = (
            np.linalg.eigh(np.diag(np.tile(onsite, n)) - np.diag(np.tile(hops, n)[:-1], -1))
            for n in (cells, 60)
        )
        if levels[60 * filled] - levels[60 * filled - 1] > 0.8:
            break
    q, eta, omega = rng.uniform(0, 1, 2), 0.8, np.linspace(-4, 4, 33)
    occupied = np.arange(len(levels)) < 60 * filled
    lines = eta / np.pi / ((levels[:, None] - omega) ** 2 + eta**2)
    expected = np.zeros((2, len(q), 1, len(omega)))
    for centre in range(30 * size, 31 * size):
        waves = np.cos(np.pi * np.outer(q, np.arange(len(levels)) - centre))
        weights = 2 / size * (waves @ orbitals) * orbitals[centre]
        expected[:, :, 0] += [(weights * chosen) @ lines for chosen in (occupied, ~occupied)]
    bonds = [[j, j + 1, float(hops[j % size])] for j in range(len(short) - 1)]
    model = {"U": 0.0, "onsite": np.tile(onsite, cells).tolist(), "electrons": [filled * cells] * 2}
    spectrum = {"kind": "photoemission", "channels": ["removal", "addition"], "eta": eta}
    spectrum |= {"q_over_pi": q[:, None].tolist(), "omega": omega.tolist()}
    job = {"lattice": _line(len(short), bonds), "model": model, "spectrum": spectrum}
    return Case(job, expected)


def unlike_sites(seed, long):
    case = (_band_insulator if long else _separate_clusters)(np.random.default_rng([seed, 2]))
    case.job["solver"] = {"core_sum": "centre"}
    return case


def phonon_terms(seed, long):
    """Short jobs lie near the trapping of a bipolaron, and are checked at a high, fixed cutoff."""
    rng, sites = np.random.default_rng([seed, 3]), 4 if long else 2
    softening, sign = rng.uniform(0.1, 0.3 if long else 0.55), rng.choice([-1, 1])
    x = [f"(b({j}) + bdag({j}))" for j in range(sites)]
    pairs = [(j, j + 1) for j in range(sites - 1)]
    terms = {
        "hopping": [f"{sign * softening}*(bdag({i})*b({j}) + bdag({j})*b({i}))" for i, j in pairs],
        "spring": [f"{sign * softening / 2.5}*{x[i]}*{x[j]}" for i, j in pairs],
        "squeezing": [f"{-softening / 2.5}*{each}*{each}" for each in x],
        "anharmonic": [f"{each}*{each}*{each}*({softening / 40} + 0.0005*{each})" for each in x],
    }
    U = float(rng.choice([4, 6, 8]))
    coupling = rng.uniform(0.2, 0.5) if long else (U / 2 * rng.uniform(0.4, 0.9)) ** 0.5
    model = {"U": U, "t": float(rng.choice([0.3, 0.6])), "electrons": [sites // 2] * 2}
    model["phonons"] = {"frequency": 1.0, "coupling": float(coupling)}
    model["extra"] = " + ".join(terms[kind := str(rng.choice(list(terms)))])
    spectrum = {"kind": "structure-factor", "channels": [str(rng.choice(["spin", "charge"]))]}
    spectrum |= {"q_over_pi": [[1.0]], "eta": 0.5, "omega": np.linspace(0, 8, 33).tolist()}
    job = {"lattice": {"kind": "chain", "sites": sites}, "model": model, "spectrum": spectrum}
    # Squeezing lowers the spring constant, and a bipolaron then displaces the mode by this much.
    displaced = (coupling / (1 - 1.6 * softening)) ** 2 if kind == "squeezing" else 0
    quanta = 9 if long else max(70, round(2 * displaced + 20))
    fixed = model | {"phonons": model["phonons"] | {"max_quanta": quanta}}
    case = _by_ed(job, job | {"model": fixed})
    case.degeneracy = None  # two wells may tunnel by just as much as counts as a tie
    return case


def _light(name, elevation, azimuth):
    """Return a polarization from the table of the manual."""
    th, turn = np.radians([elevation, azimuth])
    pi, sigma = np.array([np.sin(th), 0, np.cos(th)]), np.array([0, 1, 0])
    parts = {"pi": pi, "sigma": sigma, "left": (pi + 1j * sigma) / 2**0.5}
    x, y, z = parts[name]
    return np.array([np.cos(turn) * x - np.sin(turn) * y, np.sin(turn) * x + np.cos(turn) * y, z])


def oxygen_edge(seed, long):
    """A chain of CuO4 plaquettes, whose oxygens point along x or y, or a Cu-O chain."""
    rng = np.random.default_rng([seed, 4])
    flat = bool(rng.random() < 0.6)
    cells = (3 if flat else 5) if long else 2 - flat
    sides = {(0.5, 0): -1, (-0.5, 0): 1} | ({(0, 0.5): 1, (0, -0.5): -1} if flat else {})
    points = sorted({(c + x, y) for c in range(cells) for x, y in [(0, 0), *sides]})
    oxygens = [k for k, point in enumerate(points) if sum(point) % 1]
    t, holes = float(rng.uniform(1, 1.5)), cells + int(rng.integers(2 - (long and flat)))
    bonds = [
        [points.index((c, 0)), points.index((c + x, y)), sign * t]
        for c in range(cells)
        for (x, y), sign in sides.items()
    ]
    tables = {"U": {"Cu": 8.0, "O": 4.0}, "onsite": {"Cu": -8.0, "O": -float(rng.uniform(6, 8))}}
    electrons = [len(points) - holes // 2, len(points) - (holes + 1) // 2]
    first, second = rng.choice(["pi", "sigma", "left"], 2)
    spectrum = _rixs(rng, [f"{first}-{second}"]) | {"omega_in": rng.uniform(-11, -5, 2).tolist()}
    q = [*spectrum["q_over_pi"][0], float(rng.uniform(0, 1))]
    incidence, azimuth = rng.uniform(10, 80, 2).tolist()
    geometry = {"photon_energy": 530.0, "lattice_constant": 3.9, "two_theta": 150.0}
    geometry |= {"incidence": incidence, "azimuth": azimuth}
    size = {"kind": "cuo2", "shape": [cells, 1]} if flat else {"kind": "cuo-chain", "cells": cells}
    job = {
        "lattice": size | {"core_sites": "O" if seed % 2 else oxygens},
        "model": {"t": t, "electrons": electrons, **tables},
        "spectrum": spectrum | {"geometry": geometry, "q_over_pi": [q[: 1 + flat]]},
    }

    # The same model and probe, written out with no help from the builders.
    model = {
        key: [table["O" if k in oxygens else "Cu"] for k in range(len(points))]
        for key, table in tables.items()
    }
    lattice = {"kind": "custom", "positions": [list(map(float, p)) for p in points], "bonds": bonds}
    plain = {"lattice": lattice, "model": model | {"electrons": electrons}}
    e_in, e_out = _light(first, -incidence, azimuth), _light(second, 150 - incidence, azimuth)
    axes = [int(points[j][1] != 0) for j in oxygens]
    weights = (e_out.conj() * e_in)[axes]
    if long:
        paths = [
            {
                "absorb": f"{complex(e_in[axis] / len(oxygens) ** 0.5)}*cdag({j}, {spin})",
                "emit": f"{complex(e_out[axis].conjugate())}*c({j}, {spin})",
                "potential": f"{-spectrum['core_potential']}*n({j})",
                "position": lattice["positions"][j],
            }
            for j, axis in zip(oxygens, axes, strict=True)
            for spin in ("up", "down")
        ]
        keys = {key: spectrum[key] for key in ("gamma", "eta", "omega_in", "omega")}
        custom = keys | {"kind": "custom", "paths": paths, "q_over_pi": [q]}
        return _by_ed(job, plain | {"spectrum": custom})
    lattice["core_sites"] = oxygens
    oracle = Oracle(plain | {"spectrum": spectrum})
    local = oracle.site_amplitudes()[0]["spin-conserved"]
    final = oracle.at_momentum(weights[:, None, None, None] * local, q, oxygens)
    forward = np.tensordot(np.abs(e_in[axes]) ** 2, local, 1) / len(oxygens)
    xas = np.einsum("sm,smz->z", oracle.ground.conj() * oracle.weights, forward).imag / np.pi
    intensity = oracle.intensity(final)[None, None]
    return Case(job, intensity, xas[None], oracle.degeneracy, oracle.energy)


def large_degeneracy(seed, long):
    """Free spins beside or within a Hubbard chain, each of which doubles the ground manifold."""
    rng, sites = np.random.default_rng([seed, 5]), 12 if long else 6
    free = set(rng.choice(sites, int(rng.integers(3, 5 if long else 7)), replace=False).tolist())
    coupled = [j for j in range(sites) if j not in free]
    bonds = [[i, j, float(rng.uniform(0.7, 1.2))] for i, j in pairwise(coupled)]
    electrons = [sites // 2] * 2 if long or rng.random() < 0.5 else sites
    job = {
        "lattice": _line(sites, bonds or [[0, 1, 0.0]]),
        "model": {"U": float(rng.choice([6, 10])), "electrons": electrons},
        "spectrum": _rixs(rng, [str(rng.choice(ALL_CHANNELS[:2]))], eta=1.0),
    }
    if long:
        job["lattice"]["core_sites"] = [min(free), *coupled[3:5]]
        return _by_ed(job)
    oracle = Oracle(job)
    return Case(job, *oracle.rixs(), oracle.degeneracy, oracle.energy)


KINDS = [unlike_sites, phonon_terms, oxygen_edge, large_degeneracy]


def on_backend(case, backend):
    return case.job | {"solver": case.job.get("solver", {}) | {"backend": backend}}
