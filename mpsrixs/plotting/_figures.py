"""Whole figures, for the command line."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.figure import Figure

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._resolve import ANGLES
from mpsrixs.plotting import (
    plot_comparison,
    plot_cut,
    plot_dispersion,
    plot_lattice,
    plot_levels,
    plot_map,
    plot_stack,
    plot_xas,
)
from mpsrixs.plotting._journal import TYPE, for_journal, is_for_journal, save_figure, share_colours
from mpsrixs.plotting._labels import Momentum, axis_label, literal, select
from mpsrixs.plotting._panels import KINDS, evenly_picked, over_angles
from mpsrixs.results._dataset import DICHROISMS, YIELD, scanned_axes

_MOST_MOMENTA, _MOST_CHANNELS = 3, 8


def save_titled(figure: Figure, path: Path, title: str | None) -> None:
    if title:
        figure.suptitle(literal(title), **({"fontsize": TYPE} if is_for_journal(figure) else {}))
    save_figure(figure, path)


def _grid(rows: int, widths: list[float], **options: Any) -> tuple[Figure, Any]:
    figure = Figure((max(5.5, 4.4 * sum(widths)), 0.5 + 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, len(widths), squeeze=False, width_ratios=widths, **options)


def lattice_figure(job: Any) -> Figure:
    figure = Figure((9, 4.5), layout="constrained")
    plot_lattice(job, figure.subplots())
    return figure


class View(NamedTuple):
    """What to draw. Anything left out follows from the result."""

    kind: str | None = None
    channel: str | None = None
    q: Momentum | None = None
    omega_in: float | None = None
    omega: float | None = None
    vmax: float | None = None
    columns: int | None = None  # of a journal
    residuals: bool = True  # this and the rest are for fits
    window: tuple[float, float] | None = None
    parameters: dict[str, str] | None = None
    spacing: float | None = None
    widen: bool = False
    marks: dict[float, str] | None = None


def _windows(result: xarray.Dataset) -> list[xarray.Dataset]:
    """Cut the incident energies where they jump from one edge to another."""
    steps = np.diff((result := result.sortby("omega_in"))["omega_in"].values)
    jumps = np.flatnonzero(steps > 30 * np.median(steps if len(steps) else 0)) + 1
    parts = np.split(np.arange(len(steps) + 1), jumps)
    return [result.isel(omega_in=own) for own in parts] if min(map(len, parts)) > 7 else [result]


def _absorption(result: xarray.Dataset, channel: str | None) -> Figure:
    """Draw the channels over each other, and below them their dichroisms and their yields."""
    names = [channel] if channel else [str(name) for name in result["channel"].values]
    differences = [name for name in DICHROISMS if name in result and not channel]
    heights, windows = [2] + [1] * bool(differences) + [2] * (YIELD in result), _windows(result)
    figure = Figure((3.4 + 3 * len(windows), 2 + 1.6 * len(heights)), layout="constrained")
    axes = figure.subplots(
        len(heights), len(windows), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )
    for (top, *below), part in zip(axes.T, windows, strict=True):
        for name in names:
            plot_xas(part, top, channel=name).lines[-1].set_label(literal(name))
        top.title.set_text(top.get_title().partition("\n")[2])
        for k, name in enumerate(differences, len(names)):
            below[0].plot(
                part["omega_in"], part[name], f"C{k}", label=" \u2212 ".join(DICHROISMS[name])
            )
            below[0].set(xlabel=axis_label(part, "omega_in"), ylabel="dichroism")
        for name in names if YIELD in result else ():
            own = select(part, name)
            below[-1].plot(own["omega_in"], own[YIELD], label=literal(name))
            below[-1].set(xlabel=axis_label(part, "omega_in"), ylabel="fluorescence yield")
    axes[0, 0].set_ylim(
        0, 1.05 * max(line.get_ydata().max() for ax in axes[0] for line in ax.lines) or 1
    )
    for ax in axes.flat:
        ax.label_outer()
    for ax in axes[:, -1]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _angle_scan(result: xarray.Dataset, angle: str, view: View) -> Figure:
    """Draw each channel over the angle, beside each other."""
    names = [view.channel] if view.channel else result["channel"].values[:_MOST_CHANNELS].tolist()
    columns = min(len(names), view.columns or _MOST_MOMENTA)
    figure, axes = _grid(-(-len(names) // columns), [1.0] * columns)
    for name, ax in zip(names, axes.flat, strict=False):
        over_angles(result, ax, angle, name, view.q or 0, view.omega_in, view.vmax)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    return figure


def overview(result: xarray.Dataset, view: View) -> Figure:
    figure = _overview(result, view)
    if not view.columns:
        return figure
    share_colours(figure)
    return for_journal(figure, view.columns)


def _overview(result: xarray.Dataset, view: View) -> Figure:
    """Draw a row for each channel, and a column for each of a few momenta."""
    kind, channel, q, omega_in, omega, vmax, *_ = view
    if "degeneracy" in result:
        if kind:
            raise InputError("Levels have one kind of figure. Leave out --kind.")
        figure = Figure((6.8, 5.2), layout="constrained")
        plot_levels(result, figure.subplots(), top=vmax)
        return figure
    scanned = scanned_axes(result)
    if len(scanned) == 1 and scanned[0] in (*ANGLES, "angle") and not kind and omega is None:
        return _angle_scan(result, scanned[0], view)
    if "intensity" not in result and (kind or "xas").lower() == "xas":
        return _absorption(result, channel)
    select(result, channel or 0, q or 0)
    if kind is None:
        one_energy = result.sizes["omega_in"] == 1 or omega_in is not None
        kind = (
            "map"
            if not one_energy
            else "dispersion"
            if result.sizes["q"] > _MOST_MOMENTA and q is None
            else "cut"
        )
        kind = "cut" if omega is not None else kind
    if (kind := kind.lower()) not in KINDS:
        raise InputError(f"--kind {kind} is unknown. {suggest(kind, KINDS)}")
    channels: list[Any] = (
        [channel] if channel else list(range(min(result.sizes["channel"], _MOST_CHANNELS)))
    )
    picks = evenly_picked(result.sizes["q"], _MOST_MOMENTA)
    momenta = [q] if q is not None else [0] if kind in ("dispersion", "xas") else picks
    beside = kind == "map" and "xas" in result
    windows = _windows(result) if kind in ("map", "xas") else [result]
    # One column of a journal has room for one momentum in a row.
    in_rows = [[index] for index in momenta] if view.columns == 1 else [momenta]
    rows = [(name, part, own) for name in channels for own in in_rows for part in windows[::-1]]
    figure, axes = _grid(
        len(rows),
        [1.0] * len(in_rows[0]) + [0.3] * beside,
        sharey="row" if kind == "map" else False,
    )
    for row, (name, result, momenta) in zip(axes, rows, strict=True):
        for ax, index in zip(row, momenta, strict=False):
            match kind:
                case "map":
                    plot_map(result, ax, channel=name, q=index, vmax=vmax)
                    if ax is not row[0]:
                        ax.set_ylabel("")
                case "dispersion":
                    plot_dispersion(result, ax, channel=name, omega_in=omega_in, vmax=vmax)
                case "cut":
                    plot_cut(result, ax, channel=name, q=index, omega_in=omega_in, omega=omega)
                case "stack":
                    plot_stack(result, ax, channel=name, q=index)
                case "xas":
                    plot_xas(result, ax, channel=name)
        if beside:
            limits = row[0].get_ylim()
            plot_xas(result, row[-1], channel=name, sideways=True).set_ylim(limits)
    return figure


def comparison(result: xarray.Dataset, measured: xarray.DataArray, **options: Any) -> Figure:
    figure = Figure((6.4, 5), layout="constrained")
    plot_comparison(
        result, measured, figure.subplots(2, sharex=True, height_ratios=(3, 1)), **options
    )
    return figure


def crosscheck_figure(exact: xarray.Dataset, other: xarray.Dataset) -> Figure:
    """Draw both maps, their difference and the XAS, at each channel's worst q."""
    figure, axes = _grid(
        exact.sizes["channel"], [1.0, 1.0, 1.0] + [0.4] * ("xas" in exact), sharey="row"
    )
    for channel, row in enumerate(axes):
        gap = (other["intensity"] - exact["intensity"])[channel]
        q = int(np.argmax(abs(gap).max(("omega_in", "omega")).values))
        peak = float(exact["intensity"][channel].max())
        for ax, result in zip(row, (exact, other), strict=False):
            plot_map(
                result, ax, channel=channel, q=q, vmax=float(exact["intensity"][channel, q].max())
            )
            ax.set_title(f"{result.attrs['backend']}: {ax.get_title()}", fontsize="medium")
        share = gap[q].sortby(["omega_in", "omega"]) / (peak or 1)
        top = float(abs(share).max()) or 1
        mesh = row[2].pcolormesh(
            share["omega"],
            share["omega_in"],
            share,
            cmap="RdBu_r",
            vmin=-top,
            vmax=top,
            rasterized=True,
        )
        figure.colorbar(mesh, ax=row[2], label="share of the peak", pad=0.02)
        row[2].set_title("mps \u2212 ed", fontsize="medium")
        row[2].set_xlabel(axis_label(exact, "omega"))
        row[1].set_ylabel("")
        if "xas" in exact:
            for result in (exact, other):
                plot_xas(result, row[3], channel=channel, sideways=True)
            row[3].lines[1].set(linestyle="--", markersize=3)
            row[3].legend(["ed", "mps"], frameon=False)
    return figure
