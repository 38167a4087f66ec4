"""The levels of ions or of a lattice, alone or along a scan."""

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from mpsrixs._errors import InputError
from mpsrixs.plotting._labels import literal, new_axes
from mpsrixs.results._dataset import scanned_axes


def _by_state(levels: xarray.Dataset, name: str) -> np.ndarray:
    """Return [point, state]. Levels join and split along a scan, but states go on."""
    values, counts = (np.atleast_2d(levels[x].values) for x in (name, "degeneracy"))
    rows = list(map(np.repeat, values, counts))
    return np.array([row[: min(map(len, rows))] for row in rows])


def plot_levels(
    levels: xarray.Dataset, ax: Axes | None = None, *, top: float | None = None
) -> Axes:
    """Draw a result of `levels` up to the energy `top`, coloured by the spin.

    Over a scan of `ten_dq` this is the Tanabe-Sugano diagram, with Racah's B on the far axes.
    """
    if "degeneracy" not in levels:
        raise InputError("This result holds no levels. Make one with 'mpsrixs levels'.")
    if len(scanned := scanned_axes(levels)) > 1:
        raise InputError(
            f"These levels are a scan over {', '.join(scanned)}. Fix all but one, with --at."
        )
    along = levels[scanned[0]] if scanned else None
    numeric = along is not None and along.dtype.kind in "if" and len(along) > 1
    levels, ax = levels.sortby(scanned) if numeric else levels, new_axes(ax)
    energies, spins = _by_state(levels, "energy"), np.sqrt(_by_state(levels, "S2") + 0.25) - 0.5
    unit = f" ({literal(levels.attrs['unit'])})" if "unit" in levels.attrs else ""
    if numeric:
        x = levels[scanned[0]].values
        points = np.stack(np.broadcast_arrays(x[:, None], energies), axis=-1)
        segments = np.stack([points[:-1], points[1:]], axis=2)
        colours = (spins[:-1] + spins[1:]) / 2
        ax.set_xlim(x[0], x[-1])
    else:
        x = np.arange(len(energies))[:, None, None] + np.array([-0.35, 0.35])
        segments, colours = np.stack(np.broadcast_arrays(x, energies[..., None]), axis=-1), spins
        labels = [] if along is None else list(map(literal, along.values))
        ax.set(xlim=(-0.5, len(energies) - 0.5), xticks=range(len(labels)), xticklabels=labels)
    order = np.argsort(colours.ravel().round(1), kind="stable")  # the few high spins go on top
    lines = LineCollection(
        list(segments.reshape(-1, 2, 2)[order]),
        array=colours.ravel()[order],
        cmap=colormaps["turbo"],
        norm=Normalize(-0.25, max(spins.max(), 1) + 0.25),
        linewidths=1.2,
    )
    ax.add_collection(lines)
    ticks = np.arange(0, spins.max() + 0.25, 0.5)
    ax.figure.colorbar(
        lines, ax=ax, label=r"spin $S$, from $\langle S^2\rangle$", ticks=ticks, pad=0.02
    )
    top = top or 1.02 * float(energies[:, -1].min()) or 1
    ax.set(ylabel=f"energy above the ground state{unit}", ylim=(-0.02 * top, top))
    if along is not None:
        key, B = along.attrs.get("long_name", scanned[0]), np.asarray(levels.get("racah_B", 0))
        ax.set_xlabel(f"10Dq{unit}" if key.endswith("crystal_field.ten_dq") else literal(key))
        if numeric and key.endswith("crystal_field.ten_dq") and B.min() > 0:
            in_B = (lambda e: e / B.flat[0], lambda ratio: ratio * B.flat[0])
            ax.secondary_xaxis("top", functions=in_B).set_xlabel("10Dq / B")
            ax.secondary_yaxis("right", functions=in_B).set_ylabel("E / B")
    return ax
