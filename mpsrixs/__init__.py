"""Resonant spectra of correlated electrons.

The public interface is what `__all__` lists here, in `mpsrixs.operators` and in
`mpsrixs.plotting`. Every module whose name starts with an underscore is private.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError
from mpsrixs._version import __version__

if TYPE_CHECKING:
    from mpsrixs.driver._any_mpo import quimb_spectrum
    from mpsrixs.driver._fisher import fisher_information
    from mpsrixs.driver._ground_state import ground_state
    from mpsrixs.driver._levels import levels
    from mpsrixs.driver._outline import plan
    from mpsrixs.driver._quimb import quimb_ground_state, quimb_site_operators
    from mpsrixs.driver._run import run
    from mpsrixs.driver._scan import scan
    from mpsrixs.driver._solve import solve_shifted
    from mpsrixs.fitting._fit import fit
    from mpsrixs.job._tables import (
        CoreHole,
        CrystalField,
        Geometry,
        Grid,
        Job,
        Lattice,
        Ligands,
        Model,
        Path,
        Phonons,
        SlaterKoster,
        Solver,
        Spectrum,
        Term,
        Wannier,
        Widths,
    )
    from mpsrixs.measured._compare import broaden, fit_scale
    from mpsrixs.measured._read import read_measured
    from mpsrixs.results._dataset import load, save
    from mpsrixs.results._table import fit_table

__all__ = [
    "CoreHole",
    "CrystalField",
    "Geometry",
    "Grid",
    "InputError",
    "Job",
    "Lattice",
    "Ligands",
    "Model",
    "Path",
    "Phonons",
    "SlaterKoster",
    "Solver",
    "Spectrum",
    "Term",
    "Wannier",
    "Widths",
    "__version__",
    "broaden",
    "fisher_information",
    "fit",
    "fit_scale",
    "fit_table",
    "ground_state",
    "levels",
    "load",
    "plan",
    "quimb_ground_state",
    "quimb_site_operators",
    "quimb_spectrum",
    "read_measured",
    "run",
    "save",
    "scan",
    "solve_shifted",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "broaden": "measured._compare",
    "fisher_information": "driver._fisher",
    "fit": "fitting._fit",
    "fit_scale": "measured._compare",
    "fit_table": "results._table",
    "ground_state": "driver._ground_state",
    "plan": "driver._outline",
    "levels": "driver._levels",
    "load": "results._dataset",
    "save": "results._dataset",
    "quimb_ground_state": "driver._quimb",
    "quimb_site_operators": "driver._quimb",
    "quimb_spectrum": "driver._any_mpo",
    "run": "driver._run",
    "scan": "driver._scan",
    "read_measured": "measured._read",
    "solve_shifted": "driver._solve",
}
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in ("operators", "plotting"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'job._tables')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "operators", "plotting"]
