"""Single panels."""

from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes

from mpsrixs._errors import InputError
from mpsrixs.plotting._labels import (
    Momentum,
    axis_label,
    chosen_momentum,
    energy_text,
    momenta,
    momentum_text,
    nearest,
    new_axes,
    select,
    set_title,
)

KINDS = ("map", "dispersion", "cut", "stack", "xas")
MOST_STACKED, MOST_WITH_BARS = 12, 2000  # spectra, and points
NO_XAS = "This result has no XAS: only 'rixs', 'xas' and resonant custom paths do."


def evenly_picked(count: int, most: int) -> list[int]:
    return sorted({*np.linspace(0, count - 1, most).round().astype(int).tolist()})


def edges(centres: np.ndarray) -> np.ndarray:
    if np.ptp(centres) == 0:
        return np.linspace(centres[0] - 0.5, centres[0] + 0.5, len(centres) + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def image(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    vmax: float | None = None,
    label: str = "intensity",
) -> None:
    top = vmax or float(np.nan_to_num(values).max()) or 1
    mesh = ax.pcolormesh(
        edges(x), edges(y), values, cmap="magma", vmin=0, vmax=top, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02)


def _marker(points: np.ndarray) -> str | None:
    return "o" if len(points) < 15 else None


def plot_map(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    channel: str | int = 0,
    q: Momentum | None = None,
    q_over_pi: float | Sequence[float] | None = None,
    vmax: float | None = None,
) -> Axes:
    """Draw the intensity over energy loss and incident energy.

    `q_over_pi` selects a momentum, so 1 is pi. A whole number `q` is an index, so 1 is the second.
    """
    part, ax = select(result, channel, chosen_momentum(q, q_over_pi)), new_axes(ax)
    image(ax, part["omega"].values, part["omega_in"].values, part["intensity"].values, vmax)
    ax.set(xlabel=axis_label(part, "omega"), ylabel=axis_label(part, "omega_in"))
    set_title(ax, part)
    return ax


def plot_dispersion(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    channel: str | int = 0,
    omega_in: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Draw the intensity over q and energy loss, by default at the peak of the absorption."""
    select(result, channel, 0)
    part = nearest(select(result, channel), "omega_in", omega_in)
    if not (components := momenta(part)):
        raise InputError(
            "This spectrum has no momentum, and so no dispersion. Draw the map or a cut."
        )
    ax = new_axes(ax)
    varying = [k for k, values in enumerate(components) if np.ptp(values) > 0]
    if len(varying) == 1:
        order = np.argsort(components[varying[0]])
        x, label = components[varying[0]][order], f"$q_{'xyz'[varying[0]]}$ / π"
    else:  # a path through the zone, in the job's order
        x = order = np.arange(part.sizes["q"])
        label, ticks = "q / π", x[:: 1 + len(x) // 17]
        ax.set_xticks(
            ticks,
            [momentum_text([values[k] for values in components]) for k in ticks],
            rotation=60,
            ha="right",
        )
    image(ax, x, part["omega"].values, part["intensity"].values[order].T, vmax)
    ax.set(xlabel=label, ylabel=axis_label(part, "omega"))
    set_title(ax, part, energy_text(part, "omega_in"))
    return ax


def over_angles(
    result: xarray.Dataset,
    ax: Axes,
    angle: str,
    channel: str,
    q: Momentum,
    omega_in: float | None,
    vmax: float | None,
) -> None:
    """Draw the intensity over an angle and the loss; or with no map, the XAS over that angle."""
    result, emits = result.sortby(angle), "intensity" in result
    steps = range(result.sizes[angle])
    parts = [select(result.isel({angle: k}), channel, q if emits else None) for k in steps]
    part = xarray.concat(parts, angle, data_vars="all", coords="different", compat="equals")
    part = nearest(part, "omega_in", omega_in) if emits else part
    name, axis = ("intensity", "omega") if emits else ("xas", "omega_in")
    values = part[name].transpose(axis, angle).values
    image(ax, part[angle].values, part[axis].values, values, vmax, name if emits else "XAS")
    label = "step of the angles" if angle == "angle" else f"{angle.replace('_', ' ')} (degrees)"
    ax.set(xlabel=label, ylabel=axis_label(part, axis))
    set_title(ax, part, energy_text(part, "omega_in") if emits else "")


def plot_cut(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    channel: str | int = 0,
    q: Momentum | None = None,
    q_over_pi: float | Sequence[float] | None = None,
    omega_in: float | None = None,
    omega: float | None = None,
    label: str | None = None,
) -> Axes:
    """Draw one spectrum at a fixed `omega_in`; or, given `omega`, the resonance at that loss.

    `q_over_pi` selects a momentum, so 1 is pi. A whole number `q` is an index, so 1 is the second.
    """
    if omega is not None and omega_in is not None:
        raise InputError("A cut fixes omega or omega_in, not both.")
    fixed, along = ("omega_in", "omega") if omega is None else ("omega", "omega_in")
    part = select(result, channel, chosen_momentum(q, q_over_pi))
    part = nearest(part, fixed, omega_in if omega is None else omega)
    ax = new_axes(ax)
    ax.plot(part[along], part["intensity"], marker=_marker(part[along].values), label=label)
    ax.set(xlabel=axis_label(part, along), ylabel="intensity")
    ax.margins(x=0)
    set_title(ax, part, energy_text(part, fixed))
    return ax


def plot_stack(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    channel: str | int = 0,
    q: Momentum | None = None,
    q_over_pi: float | Sequence[float] | None = None,
) -> Axes:
    """Draw the spectra of up to 12 evenly picked incident energies, each above the last.

    `q_over_pi` selects a momentum, so 1 is pi. A whole number `q` is an index, so 1 is the second.
    """
    part, ax = select(result, channel, chosen_momentum(q, q_over_pi)), new_axes(ax)
    picks = evenly_picked(part.sizes["omega_in"], MOST_STACKED)
    offset = 0.4 * float(part["intensity"].max()) or 1
    for k, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.85, len(picks)))):
        ax.plot(part["omega"], part["intensity"][picks[k]] + k * offset, color=colour)
    ax.set_yticks(
        offset * np.arange(len(picks)), [f"{value:.5g}" for value in part["omega_in"].values[picks]]
    )
    ax.set(
        xlabel=axis_label(part, "omega"),
        ylabel=f"intensity, offset by\n{axis_label(part, 'omega_in')}",
    )
    ax.margins(x=0)
    set_title(ax, part)
    return ax


def plot_xas(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    channel: str | int = 0,
    sideways: bool = False,
) -> Axes:
    """Draw the absorption. `sideways` puts the energy on the vertical axis, to go beside a map."""
    if "xas" not in result:
        raise InputError(NO_XAS)
    part, ax = select(result, channel), new_axes(ax)
    data = (part["omega_in"].values, part["xas"].values)
    labels = (axis_label(part, "omega_in"), "XAS")
    ax.plot(*data[:: -1 if sideways else 1], marker=_marker(data[0]))
    if sideways:
        ax.set(xlabel=labels[1], xlim=(0, None))
    else:
        ax.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
        set_title(ax, part)
    return ax
