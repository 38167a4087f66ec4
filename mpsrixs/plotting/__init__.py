"""Figures of a result. Most functions draw on the axes given, or on new ones, and return them.

`channel` is a name or an index, and `q` an index or a value over pi, as 0.5 or (1.0, 0.5). An
energy selects the nearest computed one, and the figure says which that was.
Select one point of a scan first, with `result.sel`.
"""

from mpsrixs.plotting._comparison import plot_comparison
from mpsrixs.plotting._data import plot_fit
from mpsrixs.plotting._levels import plot_levels
from mpsrixs.plotting._panels import plot_cut, plot_dispersion, plot_map, plot_stack, plot_xas

__all__ = [
    "plot_comparison",
    "plot_cut",
    "plot_dispersion",
    "plot_fit",
    "plot_levels",
    "plot_map",
    "plot_stack",
    "plot_xas",
]
