"""Seeded random jobs of every kind that matrix product states find hard."""

import numpy as np
from helpers import ALL_CHANNELS
from oracle import Oracle, fock

SPINS = ("up", "down")
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _lattice(rng, sites, unit):
    kinds = ["chain", "ring", "custom", "ladder" if sites % 2 == 0 and sites > 2 else "chain"]
    kind = str(rng.choice(kinds))
    if kind == "ladder":
        return {"kind": kind, "rungs": sites // 2, "periodic": bool(rng.random() < 0.2)}
    if kind != "custom":
        return {"kind": "chain", "sites": sites, "periodic": kind == "ring"}
    bonds = [[i, i + 1] for i in range(sites - 1) if rng.random() < 0.8]
    bonds += [rng.choice(sites, 2, replace=False).tolist() for _ in range(rng.integers(1, 3))]
    return {
        "kind": kind,
        "positions": [[float(i)] for i in range(sites)],
        "bonds": [[i, j, unit * float(rng.choice([1, 1, 0.5, -0.7]))] for i, j in bonds],
    }


def _further_terms(rng, sites, may_turn_spins):
    """Return products (amplitude, [(creates, site, spin), ...]). H gets each and its conjugate."""
    kinds = ["none"] * 4 + ["field", "three sites"]
    kind = rng.choice(kinds + ["tilted field", "spin-orbit"] * may_turn_spins)
    axis, size = rng.normal(size=3), float(rng.choice([0.1, 0.4, 1.0]))
    spin = _PAULI[2] if kind == "field" else np.tensordot(axis / np.linalg.norm(axis), _PAULI, 1)
    blocks = []
    if kind in ("field", "tilted field"):
        blocks = [(i, i, size / 2 * spin) for i in range(sites)]
    if kind == "spin-orbit":
        blocks = [(i + 1, i, 0.5j * size * spin) for i in range(sites - 1)]
    if kind == "three sites":
        return [
            (size / 2, [(1, i, s), (1, i + 1, 1 - s), (0, i + 1, 1 - s), (0, i + 2, s)])
            for i in range(sites - 2)
            for s in (0, 1)
        ]
    return [
        (complex(block[a, b]), [(1, i, a), (0, j, b)])
        for i, j, block in blocks
        for a, b in zip(*np.nonzero(block), strict=True)
    ]


def _text(products):
    def written(amplitude, factors):
        names = (f"{'cdag' if new else 'c'}({site}, {SPINS[s]})" for new, site, s in factors)
        return "*".join([repr(complex(amplitude)), *names])

    back = [(np.conj(a), [(1 - new, *at) for new, *at in reversed(f)]) for a, f in products]
    return " + ".join(written(*product) for product in products + back)


def _spectrum(rng, lattice, sites, unit):
    length = lattice.get("rungs", sites)
    q = 2 * int(rng.integers(length)) / length if lattice.get("periodic") else rng.uniform(0, 1)
    keys = {
        "kind": str(rng.choice(["rixs", "structure-factor", "raman"], p=[0.7, 0.2, 0.1])),
        "eta": unit * float(rng.choice([0.15, 0.3, 0.6])),
        "omega": (unit * np.linspace(-1, 9, 51)).tolist(),
        "elastic": bool(rng.random() < 0.5),
    }
    if keys["kind"] != "raman":
        keys["q_over_pi"] = [[q, *([float(rng.integers(2))] if "rungs" in lattice else [])]]
    if keys["kind"] == "structure-factor":
        return keys | {"channels": [str(rng.choice(["spin", "charge"]))]}
    keys["gamma"] = unit * float(rng.choice([0.3, 1.0]))
    keys["omega_in"] = (unit * rng.uniform(-6, 5, rng.integers(1, 4))).tolist()
    if keys["kind"] == "raman":
        return keys | {"channels": ["xx"]}
    keys["core_potential"] = unit * float(rng.choice([0, 2, 4, 6]))
    return keys | {"channels": [str(rng.choice(ALL_CHANNELS))]}


def random_job(seed, sizes=(2, 3, 4, 4, 5, 5, 6, 6), most_electrons=None):
    """Return a job, and the products that its model.extra is made of."""
    rng = np.random.default_rng(seed)
    sites, unit = int(rng.choice(sizes)), float(rng.choice([1, 1, 1, 0.4, 400, 1e-3]))
    lattice = _lattice(rng, sites, unit)
    model = {
        "U": unit * float(rng.choice([-4, -1, 0, 2, 4, 8, 8, 20, 100, 1000])),
        "V": unit * float(rng.choice([0, 0, 0, 1, -1.25])),
    }
    if lattice["kind"] != "custom":
        model["t"] = unit * float(rng.choice([1, -1, 0], p=[0.85, 0.1, 0.05]))
        model["t_prime"] = unit * float(rng.choice([0, 0, -0.3, 0.3, 1]))
    if lattice["kind"] == "ladder":
        model["t_rung"] = unit * float(rng.choice([1, 1, 0.3, 2, 0]))
    if rng.random() < 0.35:
        model["onsite"] = (unit * rng.choice([0.5, 4]) * rng.uniform(-1, 1, sites)).tolist()
    electrons = rng.integers(0, (most_electrons or sites) + 1, 2).tolist()
    total = rng.random() < 0.4
    model["electrons"] = sum(electrons) if total else electrons
    spectrum = _spectrum(rng, lattice, sites, unit)
    products = [(unit * a, f) for a, f in _further_terms(rng, sites, total and sites != 6)]
    if spectrum["kind"] == "raman" and lattice.get("periodic"):
        products = []  # their current may have no direction
    model |= {"extra": _text(products)} if products else {}
    job = {"lattice": lattice, "model": model, "spectrum": spectrum}
    return job | {"solver": {"backend": "mps"}}, products


def random_model_job(seed, sizes=(2, 3, 4, 4, 5, 6), backend="mps", with_phonons=None):
    """The same, but with t-J sites, phonons or photoemission; and on ED perhaps a temperature."""
    rng = np.random.default_rng([seed, 1])
    projected, phonons, emits = rng.random(3) < (0.6, 0.4, 0.25)
    if phonons:
        sizes = with_phonons or sorted({min(size, 3 + projected) for size in sizes})
    job, products = random_job(seed, sizes)
    lattice, model, spectrum = job["lattice"], job["model"], job["spectrum"]
    sites, unit = _sites(lattice), spectrum["omega"][-1] / 9
    if projected:
        del model["U"]
        model |= {"kind": "t-J", "J": unit * float(rng.choice([0.1, 0.4, 0.4, 1, 3, -0.5]))}
        for key, kinds in (("J_prime", ("chain", "ladder")), ("J_rung", ("ladder",))):
            if lattice["kind"] in kinds and rng.random() < 0.4:
                model[key] = unit * float(rng.choice([0.1, 0.5, -0.3]))
        electrons = max(0, sites - int(rng.choice([0, 1, 1, 2, 2, 3])))
        up = int(np.clip(electrons // 2 + rng.choice([0, 0, 1]), 0, electrons))
        fixed = isinstance(model["electrons"], list)
        model["electrons"] = [up, electrons - up] if fixed else electrons
    if phonons:
        frequency, coupling, core = unit * rng.uniform([0.2, -1, -1], [2, 1, 1])
        model["phonons"] = {
            "frequency": float(frequency),
            "coupling": float(coupling),
            "core_coupling": float(core),
            "max_quanta": int(rng.integers(1, {2: 7, 3: 3}.get(sites, 2))),
        }
    if emits or not (projected or phonons or backend == "ed"):
        q = spectrum.get("q_over_pi", [[0.0] * (1 + ("rungs" in lattice))])
        job["spectrum"] = {key: spectrum[key] for key in ("eta", "elastic")} | {
            "kind": "photoemission",
            "channels": ["removal", "addition"],
            "q_over_pi": q,
            "omega": (unit * np.linspace(-8, 8, 51)).tolist(),
        }
    if backend == "ed" and rng.random() < 0.6:
        model["temperature"] = unit * float(rng.choice([1e-3, 0.1, 0.5, 3]))
    return job | {"solver": {"backend": backend}}, products


def random_warm_job(seed, sizes=(2, 3, 3, 4), with_phonons=(2,)):
    """Any of the two kinds on MPS at a temperature, where the elastic line stays."""
    rng = np.random.default_rng([seed, 2])
    job, products = random_job(seed, sizes)
    if rng.random() < 0.5:
        job, products = random_model_job(seed, sizes, with_phonons=with_phonons)
    unit = (job["spectrum"]["omega"][-1] - job["spectrum"]["omega"][0]) / 10
    job["model"]["temperature"] = unit * float(rng.choice([3e-3, 0.1, 0.5, 0.5, 3]))
    job["spectrum"] |= {"elastic": True, "omega": (unit * np.linspace(-5, 9, 57)).tolist()}
    return job, products


def _sites(lattice):
    return lattice.get("sites") or 2 * lattice.get("rungs", 0) or len(lattice["positions"])


def dense_answer(job, products):
    """Return the oracle, the intensity, and the XAS or None."""
    f = fock(_sites(job["lattice"]), job["model"].get("phonons", {}).get("max_quanta", 0))
    extra = 0 * f.one
    for amplitude, factors in products:
        term = amplitude * f.one
        for new, site, spin in factors:
            term = term @ (f.cdag if new else f.c)(site, spin)
        extra = extra + term + term.conj().T
    oracle = Oracle(job, extra)
    if job["spectrum"]["kind"] == "rixs":
        return oracle, *oracle.rixs()
    if job["spectrum"]["kind"] == "structure-factor":
        return oracle, oracle.structure_factor(), None
    if job["spectrum"]["kind"] == "photoemission":
        return oracle, oracle.photoemission(), None
    dipole = sum(x * f.n(j) for j, x in enumerate(oracle.positions[:, 0]))
    current = oracle.bond_sum(lambda d: 1j * d[0]) + 1j * (extra @ dipole - dipole @ extra)
    return oracle, oracle.raman([current]), None


def map_error(job, found, expected):
    """Return the largest difference over the peak. A map of mere rounding has no peak."""
    spectrum = job["spectrum"]
    unit = 1 / spectrum["eta"] / spectrum.get("gamma", 1) ** 2
    unit *= spectrum["gamma"] ** 4 if spectrum["kind"] == "raman" else 1
    difference = np.abs(np.asarray(found) - expected).max()
    return float(difference / max(np.abs(expected).max(), 1e-13 * unit))
