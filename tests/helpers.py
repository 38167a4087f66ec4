import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
ALL_CHANNELS = ["spin-flip", "spin-conserved", "indirect"]


def chain(sites, electrons, periodic=False, *, model=None, solver=None, **spectrum):
    """Return a small RIXS job. A key set to None is left out."""
    keys = {
        "kind": "rixs",
        "channels": ALL_CHANNELS,
        "core_potential": 4.0,
        "gamma": 1.0,
        "eta": 0.4,
        "omega_in": [-3.0, 0.5, 2.0],
        "omega": np.linspace(-1, 9, 21).tolist(),
        "q_over_pi": [[2 / sites]] if periodic else [[0.6]],
    }
    return {
        "lattice": {"kind": "chain", "sites": sites, "periodic": periodic},
        "model": {"U": 6.0, "electrons": electrons, **(model or {})},
        "spectrum": {key: value for key, value in (keys | spectrum).items() if value is not None},
        "solver": solver or {},
    }


def t_j(sites, electrons, periodic=False, *, model=None, **keys):
    job = chain(
        sites, electrons, periodic, model={"kind": "t-J", "J": 0.4, **(model or {})}, **keys
    )
    del job["model"]["U"]
    return job


def reference(name, **solver):
    job = tomllib.loads((REFERENCE / f"{name}.toml").read_text())
    return job | {"solver": solver}, json.loads((REFERENCE / f"{name}.json").read_text())


def error(found, expected):
    """Return the largest difference over its channel's peak; absolute where that is zero."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    peaks = np.abs(expected).reshape(len(expected), -1).max(axis=1)
    gaps = np.abs(found - expected).reshape(len(expected), -1).max(axis=1)
    return float(np.max(gaps / np.where(peaks > 1e-14, peaks, 1)))


def cli(*arguments, **options):
    command = [sys.executable, "-m", "mpsrixs", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def write(path, rows, separator):
    path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
    return path
