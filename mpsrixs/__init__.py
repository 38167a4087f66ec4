"""Resonant spectra of Hubbard models.

The public interface is what `__all__` lists here, in `mpsrixs.operators` and in
`mpsrixs.plotting`. Every module whose name starts with an underscore is private.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError
from mpsrixs._version import __version__

if TYPE_CHECKING:
    from mpsrixs._compare import broaden, fit_scale
    from mpsrixs._job import Geometry, Grid, Job, Lattice, Model, Path, Solver, Spectrum
    from mpsrixs._run import quimb_ground_state, quimb_site_operators, run
    from mpsrixs._scan import scan
    from mpsrixs._solve import solve_shifted
    from mpsrixs.io._measured import read_measured
    from mpsrixs.io._result import load, save

__all__ = [
    "Geometry",
    "Grid",
    "InputError",
    "Job",
    "Lattice",
    "Model",
    "Path",
    "Solver",
    "Spectrum",
    "__version__",
    "broaden",
    "fit_scale",
    "load",
    "quimb_ground_state",
    "quimb_site_operators",
    "read_measured",
    "run",
    "save",
    "scan",
    "solve_shifted",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "broaden": "_compare",
    "fit_scale": "_compare",
    "load": "io._result",
    "save": "io._result",
    "quimb_ground_state": "_run",
    "quimb_site_operators": "_run",
    "run": "_run",
    "scan": "_scan",
    "read_measured": "io._measured",
    "solve_shifted": "_solve",
}
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in ("operators", "plotting"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, '_job')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "operators", "plotting"]
