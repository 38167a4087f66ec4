"""A figure for a journal: its width, its type, its panel letters and its colour scales."""

import itertools
import os
import string
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from mpsrixs._errors import InputError
from mpsrixs._files import check_writable, replacing

_FORMATS = ("png", "pdf", "svg")
_WIDTHS = {1: 3.375, 2: 7.0}  # inches, as in the Physical Review
_TALLEST = 9.0  # inches
TYPE, _SMALL_TYPE = 8, 7  # sizes in points
_THINNER = 0.7  # scales the widths of lines and markers


def check_figure_path(path: Path, *inputs: Path | None) -> None:
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"Cannot write {path}: a figure's name must end in .png, .pdf or .svg.")
    check_writable(path, *inputs)


def is_for_journal(figure: Figure) -> bool:
    return figure.get_figwidth() in _WIDTHS.values()


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure as PNG, PDF or SVG. The last two keep their text as text."""
    check_figure_path(path := Path(path))
    dpi = 600 if is_for_journal(figure) else 150
    with (
        replacing(path) as partial,
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
    ):
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=dpi)


def width_of(columns: int) -> float:
    if columns not in _WIDTHS:
        raise InputError(f"columns = {columns} is no width of a figure. Use 1 or 2.")
    return _WIDTHS[columns]


def share_colours(part: Any) -> None:
    """Give the maps of a figure or subfigure one scale and one colour bar for each colour map."""
    groups: dict[str, list[Any]] = {}
    for mesh in (
        x for ax in part.axes for x in ax.collections if isinstance(x, QuadMesh) and x.colorbar
    ):
        groups.setdefault(mesh.cmap.name, []).append(mesh)
    for meshes in (each for each in groups.values() if len(each) > 1):
        norm = Normalize(min(x.norm.vmin for x in meshes), max(x.norm.vmax for x in meshes))
        label = meshes[0].colorbar.ax.get_ylabel()
        for mesh in meshes:
            mesh.colorbar.remove()
            mesh.set_norm(norm)
        part.colorbar(
            meshes[0], ax=[mesh.axes for mesh in meshes], label=label, pad=0.02, aspect=30
        )


def _letters(panels: list[Axes]) -> None:
    names = (x * k for k in itertools.count(1) for x in string.ascii_lowercase)
    for ax, letter in zip(panels if len(panels) > 1 else [], names, strict=False):
        title, colour = ax.get_title(), ax.title.get_color()
        ax.set_title("")
        ax.set_title(f"({letter}) {title}".strip(), loc="left", color=colour)


def for_journal(figure: Figure, columns: int, height: float | None = None) -> Figure:
    """Make a figure one or two columns wide, with letters on its panels and type of 7 to 8 points.

    `height` is in inches. By default the figure keeps its proportions.
    """
    width, (wide, tall) = width_of(columns), figure.get_size_inches()
    figure.set_size_inches(width, min(height or width * tall / wide, _TALLEST))
    _letters([ax for ax in figure.axes if ax.get_label() != "<colorbar>" and ax.has_data()])
    for text in figure.findobj(Text):
        text.set_fontsize(TYPE)
    for ax in figure.findobj(Axes):
        ax.tick_params(labelsize=_SMALL_TYPE, length=2.5, width=0.6, pad=2)
        ax.spines[:].set_linewidth(0.6)
        legend = ax.get_legend()
        for text in [*ax.texts, *(legend.get_texts() if legend else [])]:
            text.set_fontsize(_SMALL_TYPE)
        for line in ax.findobj(Line2D) if legend else ax.lines:
            line.set_linewidth(min(line.get_linewidth(), 1.5 * _THINNER))
        for line in ax.lines:
            line.set_markersize(_THINNER * line.get_markersize())
    return figure
