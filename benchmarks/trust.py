"""Can an MPS result be believed? Random jobs against exact answers, and `crosscheck`."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w
from matplotlib.figure import Figure
from measure import OUTPUT, ROOT, Row, job

import mpsrixs
from mpsrixs.driver._run import run_job
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.operators import S

sys.path.append(str(ROOT / "tests"))
from cell_oracle import CellOracle, random_cell_job
from deceptive_jobs import KINDS, on_backend
from random_jobs import dense_answer, map_error, random_job, random_model_job, random_warm_job

ACCURACY = 1e-2
_FLOOR = 1e-10  # of the plot
_PATIENCE = 300  # seconds; a job that takes longer, or is refused, counts as not converged
_SYMMETRY = ContextVar("symmetry", default="auto")


@dataclass(frozen=True)
class Trial:
    seed: int
    converged: bool
    estimate: float
    error: float  # of the map or the XAS, whichever is larger
    same_degeneracy: bool
    energy_error: float  # over eta
    truncated: bool
    seconds: float
    su2: bool = False


def _trial(seed: int, data: dict, intensity, xas, degeneracy, energy) -> Trial:
    """The degeneracy and the energy may be None, if the reference does not give them."""
    started = time.perf_counter()

    def watch(*_) -> None:
        if time.perf_counter() - started > _PATIENCE:
            raise TimeoutError

    try:
        changes = {"solver.symmetry": _SYMMETRY.get()}
        result = run_job(read_job(with_changes(data, changes)), progress=watch).dataset()
    except (mpsrixs.InputError, TimeoutError):
        return Trial(
            seed, False, np.inf, np.nan, False, np.nan, False, time.perf_counter() - started
        )
    error = map_error(data, result["intensity"], intensity)
    if xas is not None and np.max(xas) > 1e-13 / data["spectrum"]["gamma"]:
        error = max(error, float(np.abs(result["xas"].values - xas).max() / np.max(xas)))
    return Trial(
        seed,
        bool(result.converged),
        float(result.error_estimate),
        error,
        degeneracy in (None, result.ground_degeneracy),
        0
        if energy is None
        else abs(float(result.ground_energy) - energy) / data["spectrum"]["eta"],
        any(v > 1e-10 for k, v in result.attrs.items() if k.startswith("discarded")),
        time.perf_counter() - started,
        result.attrs.get("symmetry") == "SU(2)",
    )


def _against_ed(seed: int, data: dict, accuracy: float = 1e-5) -> Trial | None:
    try:
        solver = {
            "backend": "ed",
            "accuracy": accuracy,
            "core_sum": data["solver"].get("core_sum", "exact"),
        }
        exact = mpsrixs.run(data | {"solver": solver})
    except mpsrixs.InputError:
        return None
    if not exact.converged:
        return None
    xas = exact["xas"].values if "xas" in exact else None
    return _trial(
        seed, data, exact["intensity"].values, xas, exact.ground_degeneracy, exact.ground_energy
    )


def small(seed: int) -> Trial:
    data, products = random_job(seed)
    oracle, intensity, xas = dense_answer(data, products)
    return _trial(seed, data, intensity, xas, oracle.ground.shape[1], oracle.energy)


def small_models(seed: int, backend: str = "mps") -> Trial:
    data, products = random_model_job(seed, (2, 3, 4, 4, 5), backend)
    oracle, intensity, xas = dense_answer(data, products)
    return _trial(seed, data, intensity, xas, oracle.degeneracy, oracle.energy)


def small_warm(seed: int) -> Trial:
    data, products = random_warm_job(seed)
    oracle, intensity, xas = dense_answer(data, products)
    return _trial(seed, data, intensity, xas, None, oracle.energy)


def truncated_warm(seed: int) -> Trial | None:
    """Draw a chain of spins, t-J or Hubbard sites whose purified state no bond holds whole."""
    rng, kind = np.random.default_rng(seed), ("spin", "t-J", "hubbard")[seed % 3]
    sites = {"spin": 12, "t-J": 8, "hubbard": 6}[kind] + int(rng.integers(2))
    spectrum = {"kind": "structure-factor", "channels": [str(rng.choice(["xx", "zz"]))]}
    model = {"kind": kind, "temperature": float(rng.choice([0.02, 0.25, 0.5, 2]))}
    if kind == "spin":
        field = {"sites": [[0]], "operator": f"{rng.choice([0, 0.4])}*S(0,z)"}
        model |= {"spin": 0.5, "J": 1.0, "J_prime": rng.choice([0, 0.3]), "terms": [field]}
    else:
        model |= {"J": rng.uniform(0.3, 1)} if kind == "t-J" else {"U": rng.uniform(2, 8)}
        model["electrons"] = sites - int(rng.integers(1, 3))
        spectrum = [
            {"kind": "structure-factor", "channels": ["charge"]},
            {"kind": "photoemission", "channels": ["removal"]},
            {"kind": "rixs", "channels": ["spin-flip"], "core_potential": 3.0, "gamma": 1.0}
            | {"omega_in": [-1.0]},
        ][rng.integers(3)]
    spectrum |= {"q_over_pi": [[rng.uniform(0.2, 1)]], "eta": rng.uniform(0.4, 0.7)}
    spectrum["omega"] = np.linspace(-4, 6, 51)
    data = {"lattice": {"kind": "chain", "sites": sites}, "model": model, "spectrum": spectrum}
    return _against_ed(seed, data | {"solver": {"backend": "mps", "max_bond": 500}}, 3e-3)


def capped_models(seed: int) -> Trial | None:
    """Without phonons on 8 or 9 sites, and with them on 4."""
    data = random_model_job(seed, sizes=(8, 9), with_phonons=(4,))[0]
    data["solver"]["max_bond"] = (16, 24, 36)[seed % 3]
    if abs(data["model"].get("U", 0)) > 50 * data["spectrum"]["eta"]:
        return None
    if "phonons" in data["model"]:
        data["model"]["phonons"]["max_quanta"] = 3
    trial = _against_ed(seed, data)
    return trial if trial and (trial.truncated or not trial.converged) else None


def capped(seed: int) -> Trial | None:
    data = random_job(seed, sizes=(8, 8, 9, 10))[0]
    data["solver"]["max_bond"] = (24, 40, 64)[seed % 3]
    trial = _against_ed(seed, data)
    return trial if trial and (trial.truncated or not trial.converged) else None


def dilute(seed: int) -> Trial | None:
    return _against_ed(seed, random_job(seed, sizes=(12, 14, 16), most_electrons=2)[0])


def rugged(seed: int) -> Trial | None:
    """Draw a chain whose electrons clump together, are trapped, or sit on separate pieces."""
    rng = np.random.default_rng(seed)
    sites, hops = int(rng.choice([10, 12, 14])), [[1.0], [1.0, 0.7], [1.0, 1.0, 0.0]][seed % 3]
    U, V = [(-4, -2), (-8, -2), (8, -4), (4, 0)][seed % 4]
    lattice = {
        "kind": "custom",
        "positions": [[float(j)] for j in range(sites)],
        "bonds": [[j, j + 1, float(rng.choice(hops))] for j in range(sites - 1)],
    }
    disorder = rng.choice([0.5, 0.5, 5]) * rng.uniform(-1, 1, sites)
    model = {"U": U, "V": V, "onsite": disorder, "electrons": rng.integers(2, 4, 2)}
    spectrum = {"kind": "structure-factor", "channels": ["charge"], "q_over_pi": [[0.7]], "eta": 1}
    spectrum["omega"] = np.linspace(-1, 12, 40)
    data = {"lattice": lattice, "model": model, "spectrum": spectrum, "solver": {"backend": "mps"}}
    return _against_ed(seed, data)


def narrow(seed: int) -> Trial | None:
    """Draw a job whose sharp lines lie far below most of its energies, as in an experiment."""
    rng, ladder = np.random.default_rng(seed), seed % 3 == 2
    top, holes = float(rng.choice([1.0, 2.0, 3.0])), int(rng.choice([0, 0, 1]))
    changes = {
        "model.U": float(rng.choice([4, 6, 8, 12])),
        "model.t_prime": float(rng.choice([0, -0.3])),
        "model.electrons": [5 - holes] * 2,
        "spectrum.channels": [str(rng.choice(["spin-flip", "spin-conserved", "indirect"]))],
        "spectrum.q_over_pi": [[float(rng.uniform(0.2, 1)), *[float(rng.integers(2))] * ladder]],
        "spectrum.eta": float(rng.choice([0.07, 0.1])),
        "spectrum.omega": np.linspace(0, top, 41),
        "spectrum.omega_in": [float(rng.uniform(-4, 2))],
        "spectrum.elastic": False,
    }
    lattice = {"kind": "ladder", "rungs": 5} if ladder else {"kind": "chain", "sites": 10}
    data = job("benchmarks/chain32.toml", changes) | {"lattice": lattice}
    data["solver"]["core_sum"] = ("centre", "centre", "exact", "centre")[seed % 4]
    return _against_ed(seed, data)


# What each group is, how it draws a job, its first seed and its size.
GROUPS: dict[str, tuple[Callable[[int], Trial | None], int, int]] = {
    "2 to 6 sites, against the dense oracle": (small, 0, 200),
    "8 to 10 sites with max_bond, against ED": (capped, 1000, 42),
    "12 to 16 sites, few electrons, against ED": (dilute, 3000, 20),
    "10 to 14 sites, local minima, against ED": (rugged, 4000, 36),
    "10 sites, narrow lines at low energies, against ED": (narrow, 5000, 12),
}
MODEL_GROUPS: dict[str, tuple[Callable[[int], Trial | None], int, int]] = {
    "other models on MPS, against the dense oracle": (small_models, 0, 200),
    "the same on ED, many at a temperature": (partial(small_models, backend="ed"), 200, 200),
    "other models with max_bond, against ED": (capped_models, 1000, 20),
}


def deceptive(kind: Callable, backend: str, long: bool, seed: int) -> Trial:
    case = kind(seed, long)
    data = on_backend(case, backend)
    return _trial(seed, data, case.intensity, case.xas, case.degeneracy, case.energy)


def _drawn(draw: Callable[[int], Trial | None], seed: int, count: int) -> list[Trial]:
    trials: list[Trial] = []
    while len(trials) < count:
        if trial := draw(seed):
            trials.append(trial)
            print(trial, file=sys.stderr, flush=True)
        seed += 1
    return trials


def _plot(groups: dict[str, list[Trial]]) -> None:
    figure = Figure((6.4, 5.6), layout="constrained")
    ax = figure.subplots()
    ax.fill_between([_FLOOR / 2, ACCURACY], 2 * ACCURACY, 20, color="mistyrose")
    ax.text(3 * _FLOOR, 0.3, "wrong, but called converged", color="firebrick")
    ax.axline((1e-3, 1e-3), (1, 1), color="grey", linewidth=0.8)
    for k, (name, trials) in enumerate(groups.items()):
        points = np.clip([(t.estimate, t.error) for t in trials], _FLOOR, 10)
        faces = [f"C{k}" if t.converged else "none" for t in trials]
        ax.scatter(*points.T, 18, facecolors=faces, edgecolors=f"C{k}", label=name)
    ax.set(xscale="log", yscale="log", xlim=(_FLOOR / 2, 20), ylim=(_FLOOR / 2, 20))
    ax.set(xlabel="error_estimate (hollow: not converged)", ylabel="true error over the peak")
    figure.legend(loc="outside upper center", frameon=False)
    figure.savefig(OUTPUT / "true_error.png", dpi=110)


def random_jobs() -> Iterator[Row]:
    groups = {name: _drawn(*group) for name, group in GROUPS.items()}
    saved = {name: list(map(asdict, trials)) for name, trials in groups.items()}
    (OUTPUT / "random_trials.json").write_text(json.dumps(saved))
    _plot(groups)
    yield from _rows(groups)


def random_models() -> Iterator[Row]:
    """t-J sites, phonons, photoemission and temperature."""
    yield from _rows({name: _drawn(*group) for name, group in MODEL_GROUPS.items()})


def random_warm() -> Iterator[Row]:
    """A temperature on MPS."""
    groups = {
        "warm, 2 to 4 sites, against the dense oracle": _drawn(small_warm, 0, 60),
        "warm, 6 to 13 sites, against ED": _drawn(truncated_warm, 0, 12),
    }
    yield from _rows(groups, share=0.9)


def random_abelian() -> Iterator[Row]:
    """The MPS jobs of `random_jobs` and `random_models` again, with SU(2) turned off."""
    groups = {name: x for name, x in (GROUPS | MODEL_GROUPS).items() if "on ED" not in name}
    before = _SYMMETRY.set("abelian")
    trials = {f"abelian, {name}": _drawn(*group) for name, group in groups.items()}
    _SYMMETRY.reset(before)
    yield from _rows(trials)


def _near_a_ferromagnet(seed: int) -> dict:
    """Draw a frustrated magnet, or a few holes at a small J, whose total spin could be any."""
    rng = np.random.default_rng(seed)
    if seed % 3 == 0:
        lattice = {"kind": "square", "shape": [rng.integers(4, 6), 3], "periodic": [False, True]}
        if rng.random() < 0.5:
            lattice = {"kind": "chain", "sites": rng.choice([12, 14]), "periodic": True}
        model = {"kind": "spin", "spin": 0.5, "J": -1.0, "J_prime": rng.uniform(0.2, 0.6)}
    elif seed % 3 == 1:
        lattice = {"kind": "square", "shape": [[3, 3], [5, 2], [4, 2]][seed // 3 % 3]}
        model = {"kind": "t-J", "J": rng.uniform(0, 0.12), "t_prime": rng.choice([0, 0.3, -0.3])}
        model["electrons"] = np.prod(lattice["shape"]) - rng.integers(1, 4)
    else:
        bonds = {(i, j): rng.uniform(-1, 0.7) for i in range(8) for j in (i + 1, i + 2) if j < 8}
        terms = (J * S(i, a) * S(j, a) for (i, j), J in bonds.items() for a in "xyz")
        lattice = {"kind": "chain", "sites": 8}
        model = {"kind": "spin", "spin": 1.5, "J": 0.01, "extra": sum(terms)}
    return {"lattice": lattice, "model": model}


def random_spins() -> Iterator[Row]:
    """With SU(2) each total spin is searched apart, so the right one could be missed."""
    wrong = 0
    for data in map(_near_a_ferromagnet, range(45)):
        a, b = (mpsrixs.ground_state(data | {"solver": {"backend": x}}) for x in ("mps", "ed"))
        wrong += a.degeneracy != b.degeneracy or abs(a.energy - b.energy) > 1e-3
    yield Row("45 jobs near a ferromagnet, the share with ED's ground state", 1 - wrong / 45, low=1)


def random_deceptive() -> Iterator[Row]:
    """Unlike sites with the centre sum, terms among phonons, oxygen edges, large degeneracies."""
    routes = {"ED": ("ed", False, 16), "MPS": ("mps", False, 8), "long MPS": ("mps", True, 8)}
    for kind in KINDS:
        for route, (backend, long, count) in routes.items():
            trials = _drawn(partial(deceptive, kind, backend, long), 0, count)
            name = f"{kind.__name__.replace('_', ' ')} on {route}"
            yield from _rows({name: trials}, 1e-5 if backend == "ed" else ACCURACY, share=None)


def random_cells() -> Iterator[Row]:
    """Random unit cells with spins or electrons, terms and paths."""

    def draw(backend: str, seed: int) -> Trial:
        oracle = CellOracle(data := random_cell_job(seed))
        maps, xas = oracle.spectra()
        expected = maps, xas if xas.ndim > 1 else None, oracle.ground.shape[1], oracle.energies[0]
        return _trial(seed, data | {"solver": {"backend": backend}}, *expected)

    for backend, count, accuracy in (("ed", 200, 1e-5), ("mps", 60, ACCURACY)):
        trials = [draw(backend, seed) for seed in range(count)]
        yield from _rows({f"cells on {backend}": trials}, accuracy)


def _rows(
    groups: dict[str, list[Trial]], accuracy: float = ACCURACY, share: float | None = 0.95
) -> Iterator[Row]:
    for name, trials in groups.items():
        converged = [trial for trial in trials if trial.converged]
        worst = max(trial.error / max(trial.estimate, 1e-7) for trial in converged)
        yield Row(
            f"{name}: share converged",
            len(converged) / len(trials),
            low=None if "max_bond" in name else share,
            note=(
                f"{len(converged)} of {len(trials)}; {sum(t.truncated for t in trials)} truncated, "
                f"{sum(t.su2 for t in trials)} with SU(2), "
                f"{sum(np.isnan(t.error) for t in trials)} stopped"
            ),
        )
        yield Row(
            "their largest error",
            max(trial.error for trial in converged),
            high=2 * accuracy,
            note=(
                f"{sum(not t.same_degeneracy for t in converged)} with another degeneracy; "
                f"at most {worst:.1f} times the estimate; "
                f"energies within {max(t.energy_error for t in converged):.0e} eta"
            ),
        )


CROSSCHECKS = {
    "6 x 2 ladder, two holes": ({"kind": "ladder", "rungs": 6}, [5, 5], [0.5, 1.0]),
    "ring of 12": ({"kind": "chain", "sites": 12, "periodic": True}, [6, 6], [0.5]),
    "Betts cluster 8A": ({"kind": "betts", "name": "8A"}, [4, 4], [1.0, 0.0]),
}


def crosschecks() -> Iterator[Row]:
    for name, (lattice, electrons, q) in CROSSCHECKS.items():
        changes = {
            "model.electrons": electrons,
            "spectrum.q_over_pi": [q],
            "spectrum.omega_in": [-2.0, 2.0],
            "spectrum.eta": 0.4,
        }
        data = job("benchmarks/chain32.toml", changes) | {"lattice": lattice}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.toml").write_text(tomli_w.dumps(data))
            started = time.perf_counter()
            command = [sys.executable, "-m", "mpsrixs", "crosscheck", "job.toml"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        lines = [" ".join(line.split()) for line in done.stdout.splitlines()[1:-1]]
        note = "; ".join([*lines, f"{time.perf_counter() - started:.0f} s"])
        yield Row(f"crosscheck passes: {name}", done.returncode == 0, low=1, note=note)
