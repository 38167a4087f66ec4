"""Unit cells and spin models: beside the built-in models, the release and QuSpin."""

import time
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from measure import Row, job, process
from release import installed_release

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.spectra._spectra import share_of_peak

_HOP = "(cdag(0,up)*c(1,up) + cdag(0,down)*c(1,down))"
_BOND = 1 / 3**0.5  # the honeycomb's bond length


def _difference(first, second) -> float:
    return share_of_peak(first.intensity.values - second.intensity.values, first.intensity.values)


def _as_cell(data: dict, lattice: dict, bonds: dict[str, list]) -> dict:
    """Write the hoppings of a built-in Hubbard model as terms. `bonds` has each key's offsets."""
    model = {key: value for key, value in data["model"].items() if key not in bonds}
    model["terms"] = [
        {
            "sites": [[0] * len(d), d],
            "operator": f"{-data['model'].get(key, 1.0)}*{_HOP}",
            "plus_hc": True,
        }
        for key, offsets in bonds.items()
        for d in offsets
    ]
    return data | {"lattice": {"kind": "cell", **lattice}, "model": model}


def built_in_and_cell() -> Iterator[Row]:
    incident = {"spectrum.omega_in": {"start": -10, "stop": 6, "points": 200}}
    plane, chain = job("tests/reference/betts12D.toml", incident), job("benchmarks/chain32.toml")
    torus = {"axes": [[1, 0], [0, 1]], "positions": [[0, 0]], "vectors": [[1, 3], [4, 0]]}
    hops = {"t": [[1, 0], [0, 1]], "t_prime": [[1, 1], [1, -1]]}
    line = {"axes": [[1]], "positions": [[0]], "shape": [32]}
    for name, data, cell, repeats in (
        ("ED, 12 sites", plane, _as_cell(plane, torus, hops), 3),
        ("MPS, 32 sites", chain, _as_cell(chain, line, {"t": [[1]]}), 3),
    ):
        runs = [[process(each) for each in (data, cell)] for _ in range(repeats)]
        built_in, own = (min(run[k][1] for run in runs) for k in (0, 1))
        note = f"{built_in:.1f} s, {own:.1f} s"
        yield Row(f"{name}, as a cell over built in", own / built_in, 1 / 1.2, 1.2, note)
        first, second = (result for result, _, _ in runs[0])
        yield Row("their difference", _difference(first, second), high=first.error_estimate)


def kitaev18() -> Iterator[Row]:
    """The release takes the same spins as an undoped t-J model on a custom lattice."""
    data = job("tests/reference/cell_kitaev.toml", {"lattice.shape": [3, 3]})
    momenta = [[0.0, 0.0], [2 / 3, -2 / 3 * _BOND], [4 / 3, 0.0]]
    data = with_changes(data, {"spectrum.q_over_pi": momenta, "spectrum.channels": ["zz"]})
    cells = [(a, b) for a in range(3) for b in range(3)]
    positions = [[a + b / 2 + k / 2, (1.5 * b + k / 2) * _BOND] for a, b in cells for k in (0, 1)]
    bonds = [
        (2 * (3 * a + b) + 1, 2 * (3 * ((a + da) % 3) + (b + db) % 3), axis)
        for a, b in cells
        for da, db, axis in ((0, 0, "x"), (1, 0, "y"), (0, 1, "z"))
    ]
    kitaev = " + ".join(f"-1.0*S({i},{axis})*S({j},{axis})" for i, j, axis in bonds)
    typed = {
        "lattice": {"kind": "custom", "positions": positions},
        "model": {"kind": "t-J", "J": 0.2, "electrons": 18, "extra": kitaev},
        "spectrum": data["spectrum"] | {"channels": ["spin"]},
        "solver": {"backend": "ed"},
    }
    typed["lattice"]["bonds"] = [[i, j, 0.0] for i, j, _ in bonds]
    for _ in range(2):  # the first runs may compile kernels
        (old, before, _), (new, now, _) = process(typed, code=installed_release()), process(data)
    note = f"{before:.1f} s, {now:.1f} s"
    yield Row("Kitaev-Heisenberg, time over the release's", now / before, high=0.25, note=note)
    yield Row("their difference", _difference(old, new), high=2e-5)


def _quspin_ring(sites: int, omega: np.ndarray, eta: float, steps: int) -> np.ndarray:
    """Return S(q, omega) for q > 0 by Lanczos, in sectors of Sz, momentum and spin inversion.

    The ground state's sector is known beforehand, by Marshall's rule.
    """
    from quspin.basis import spin_basis_general
    from quspin.operators import hamiltonian

    j = np.arange(sites)
    bonds = [[1.0, i, (i + 1) % sites] for i in j]
    flips = [[0.5, i, k] for _, i, k in bonds]
    terms = [["zz", bonds], ["+-", flips], ["-+", flips]]
    quiet = {"check_symm": False, "check_herm": False, "check_pcon": False}

    def sector(k: int, inversion: int):
        real = 2 * k % sites == 0
        blocks = {"kblock": ((j + 1) % sites, k), "zblock": (-(j + 1), inversion)}
        basis = spin_basis_general(sites, Nup=sites // 2, pauli=False, **blocks)
        dtype = np.float64 if real else np.complex128
        return basis, hamiltonian(terms, [], basis=basis, dtype=dtype, **quiet).tocsr()

    home, h = sector(0, 0)
    (energy,), ground = scipy.sparse.linalg.eigsh(h, 1, which="SA", tol=1e-8)
    maps = []
    for k in range(1, sites // 2 + 1):
        basis, h = sector(k, 1)
        wave = [["z", [i], np.exp(-2j * np.pi * k * i / sites) / sites**0.5] for i in j]
        v = basis.Op_shift_sector(home, wave, ground[:, 0].astype(complex))
        v = v.real if h.dtype.kind == "f" else v
        weight, before, alphas, betas = np.vdot(v, v).real, 0, [], [0.0]
        v /= weight**0.5
        for _ in range(steps):
            w = h @ v - betas[-1] * before
            alphas.append(np.vdot(v, w).real)
            w -= alphas[-1] * v
            betas.append(np.linalg.norm(w))
            before, v = v, w / betas[-1]
        poles, vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[1:-1])
        lines = eta / np.pi / ((poles[:, None] - energy - omega) ** 2 + eta**2)
        maps.append(weight * vectors[0] ** 2 @ lines)
    return np.array(maps)


def heisenberg24() -> Iterator[Row]:
    import quspin  # noqa: F401  (its import is not timed)

    def ring(sites: int) -> dict:
        spectrum = {"kind": "structure-factor", "channels": ["zz"], "eta": 0.1, "omega": omega}
        spectrum["q_over_pi"] = [[2 * k / sites] for k in range(1, sites // 2 + 1)]
        lattice = {"kind": "chain", "sites": sites, "periodic": True}
        model = {"kind": "spin", "spin": 0.5, "J": 1.0}
        return {"lattice": lattice, "model": model, "spectrum": spectrum}

    omega = np.linspace(0, 4, 201)
    mpsrixs.run(ring(20))  # to load kernels
    times = []
    for _ in range(2):
        started = time.perf_counter()
        result = mpsrixs.run(ring(24))
        between = time.perf_counter()
        theirs = _quspin_ring(24, omega, 0.1, steps=100)
        times.append([between - started, time.perf_counter() - between])
    ours, peer = np.min(times, axis=0)
    yield Row(
        "S(q, w) of 24 spins, QuSpin over ours", peer / ours, 1, note=f"{peer:.1f} s, {ours:.1f} s"
    )
    difference = share_of_peak(result.intensity.values - theirs[:, None], result.intensity.values)
    yield Row("their difference", difference, high=2e-5)
