"""Figures of a result. Most functions draw on the axes given, or on new ones, and return them.

`channel` is a name or an index. `q_over_pi` is a momentum over pi, as 1 or (1, 0.5). `q` may stand
in its place, but there a whole number is an index: `q=1` is the second momentum, and `q=1.0` is pi.
An energy selects the nearest computed one, and the figure says which that was.
Select one point of a scan first, with `result.sel`.
"""

from mpsrixs.plotting._comparison import plot_comparison
from mpsrixs.plotting._data import plot_fit
from mpsrixs.plotting._journal import for_journal, save_figure
from mpsrixs.plotting._lattice import plot_lattice
from mpsrixs.plotting._levels import plot_levels
from mpsrixs.plotting._panels import plot_cut, plot_dispersion, plot_map, plot_stack, plot_xas
from mpsrixs.plotting._parameters import plot_parameters

__all__ = [
    "for_journal",
    "plot_comparison",
    "plot_cut",
    "plot_dispersion",
    "plot_fit",
    "plot_lattice",
    "plot_levels",
    "plot_map",
    "plot_parameters",
    "plot_stack",
    "plot_xas",
    "save_figure",
]
