"""Figures of a result. Each function draws on the axes given, or on new ones, and returns them.

`channel` is a name or an index, and `q` an index. An energy selects the nearest computed one,
and the figure says which that was. Select one point of a scan first, with `result.sel`.
"""

from mpsrixs.plotting._comparison import plot_comparison
from mpsrixs.plotting._levels import plot_levels
from mpsrixs.plotting._panels import plot_cut, plot_dispersion, plot_map, plot_stack, plot_xas

__all__ = [
    "plot_comparison",
    "plot_cut",
    "plot_dispersion",
    "plot_levels",
    "plot_map",
    "plot_stack",
    "plot_xas",
]
