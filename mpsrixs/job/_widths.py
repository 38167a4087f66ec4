"""The keys that set the line shape, spectrum.eta and spectrum.omega_resolution."""

from collections.abc import Iterator

import numpy as np

from mpsrixs.job._keys import shown
from mpsrixs.job._tables import Spectrum, Widths, energies
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra._line_shape import SIGMA, LineShape, effective_width

WIDTH_KEYS = ("eta", "omega_resolution")
# The eta of a fluorescence yield, over gamma. So wide a line has the height <F|F> / (pi eta), and
# one point of the map gives the yield with its error.
_UNRESOLVED = 1e7


def eta_at(spectrum: Spectrum, omega: RealArray) -> RealArray:
    """Return the half width of the Lorentzian at each of the losses that are plotted."""
    if isinstance(eta := spectrum.eta, Widths):
        return np.asarray(np.interp(omega, eta.omega, eta.width))
    return np.full(len(omega), eta or 0.0)


def _sigma(spectrum: Spectrum) -> float:
    return SIGMA * (spectrum.omega_resolution or 0.0)


def line_shape(spectrum: Spectrum, mirrored: bool = False) -> LineShape:
    """A `mirrored` channel counts omega downwards, but takes its widths at omega as plotted."""
    if spectrum.kind == "xas" and spectrum.fluorescence:
        return LineShape(np.array([1j * _UNRESOLVED * (spectrum.gamma or 1.0)]))
    if spectrum.kind == "xas":  # it has no final state, and any width will do
        eta = spectrum.eta if isinstance(spectrum.eta, float) else None
        return LineShape(np.array([1j * (eta or 1.0)]))
    omega = energies(spectrum.omega)
    return LineShape.of(-omega if mirrored else omega, eta_at(spectrum, omega), _sigma(spectrum))


def narrowest(spectrum: Spectrum) -> float:
    """Return the least effective half width at any loss, in spectrum.omega or not."""
    eta = min(spectrum.eta.width) if isinstance(spectrum.eta, Widths) else spectrum.eta or 0.0
    return float(effective_width(np.array([eta]), _sigma(spectrum))[0])


def _table_faults(table: Widths) -> Iterator[str]:
    if len(table.omega) != len(table.width):
        yield (
            f"spectrum.eta has {len(table.omega)} entries in omega and {len(table.width)} in "
            "width. Give one width for each loss."
        )
    if (np.diff(table.omega) <= 0).any():
        yield (
            f"spectrum.eta.omega = {shown(table.omega)} must rise from each entry to the next. "
            "Sort the losses with their widths, and give each loss once."
        )


def faults(spectrum: Spectrum) -> Iterator[str]:
    """Yield what keeps the keys from giving every line a width."""
    eta = spectrum.eta
    if isinstance(eta, Widths):
        yield from _table_faults(eta)
    if spectrum.kind == "xas" or spectrum.omega_resolution:
        return
    if eta is None:
        yield "spectrum.eta is missing. Add it, or a spectrum.omega_resolution above 0."
    elif not narrowest(spectrum):
        zero = (
            "spectrum.eta.width holds 0, which" if isinstance(eta, Widths) else "spectrum.eta = 0"
        )
        yield (
            f"{zero} leaves the lines no width. It must be greater than 0, unless you add "
            "spectrum.omega_resolution."
        )
