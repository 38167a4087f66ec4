"""A measured spectrum over a simulated one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from mpsrixs.measured._compare import broaden, elastic_reach, fit_scale, on_measured_grid
from mpsrixs.plotting._labels import (
    Momentum,
    axis_label,
    chosen_momentum,
    energy_text,
    literal,
    nearest,
    select,
    set_title,
)
from mpsrixs.plotting._panels import MOST_WITH_BARS


def plot_comparison(
    result: xarray.Dataset,
    measured: xarray.DataArray,
    axes: Sequence[Axes] | None = None,
    *,
    channel: str | int = 0,
    q: Momentum | None = None,
    q_over_pi: float | Sequence[float] | None = None,
    omega_in: float | None = None,
    resolution: float = 0.0,
    elastic: float | None = None,
) -> tuple[Axes, Axes]:
    """Draw data and the scaled simulation on the first axes, and their difference on the second.

    `resolution` is the instrument's Gaussian full width. The scale is fitted without
    |omega| < `elastic`, which by default is 2 eta plus the resolution.
    `q_over_pi` selects a momentum, so 1 is pi. A whole number `q` is an index, so 1 is the second.
    """
    part = select(result, channel, chosen_momentum(q, q_over_pi))
    part = broaden(nearest(part, "omega_in", omega_in), resolution)
    elastic = elastic_reach(part) if elastic is None else elastic
    curve = part["intensity"]
    scale = fit_scale(curve, measured, elastic)
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    top, bottom = axes
    omega = measured["omega"].values
    bars = (
        abs(measured["error"].values)
        if "error" in measured.coords and len(omega) <= MOST_WITH_BARS
        else None
    )
    style: dict[str, Any] = {
        "fmt": ".",
        "color": "0.25",
        "markersize": 4,
        "elinewidth": 0.6,
        "rasterized": len(omega) > MOST_WITH_BARS,
    }
    data = top.errorbar(omega, measured.values, bars, **style)
    (line,) = top.plot(curve["omega"], scale * curve, color="tab:red", zorder=3)
    residual = measured.values - scale * on_measured_grid(curve, measured)
    bottom.errorbar(omega, residual, bars, **style)
    bottom.axhline(0, color="tab:red", linewidth=0.8)
    # The elastic line is not fitted, so it must not set the scale of the residuals.
    fitted = (abs(residual) + (0 if bars is None else bars))[abs(omega) >= elastic]
    if reach := 1.2 * float(np.nanmax(fitted)):
        bottom.set_ylim(-reach, reach)
    margin = 0.02 * np.ptp(omega) or 1
    limits = omega.min() - margin, omega.max() + margin
    shade, _ = (ax.axvspan(-elastic, elastic, color="0.9", zorder=0) for ax in axes)
    labels = [
        f"data: {literal(measured.attrs.get('source', 'measured'))}",
        f"simulation \u00d7 {scale:.4g}",
        "left out of the fit",
    ]
    # Between the title and the data, where it covers nothing.
    rows = 1 if len(labels[0]) < 32 else 3
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    top.legend(
        [data, line, shade], labels, frameon=False, ncols=3 // rows, fontsize="small", **place
    )
    top.set(ylabel="intensity", xlim=limits)
    bottom.set(xlabel=axis_label(part, "omega"), ylabel="data \u2212 fit", xlim=limits)
    width = part.attrs["resolution"]
    more = energy_text(part, "omega_in"), f"resolution {width:g}" if width else ""
    set_title(top, part, *more, pad=8 + 13 * rows)
    return top, bottom
