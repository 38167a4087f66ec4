"""Set a stored result beside measured data, with a scale as the only freedom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray
from scipy.interpolate import CubicSpline

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._compare import best_scale, on_grid
from mpsrixs.measured._curves import MOMENTA, Curve, side_by_side


def _row(part: xarray.Dataset, omega_in: float | None) -> RealArray:
    """Return the spectrum at an incident energy, or NaN if that was not computed."""
    grid, first = np.unique(part["omega_in"].values, return_index=True)
    rows = part["intensity"].transpose("omega_in", "omega").values[first]
    if omega_in is None or part["omega_in"].attrs.get("long_name") == "unused":
        return np.asarray(rows[0])
    margin = 0.05 * np.diff(grid).min() if len(grid) > 1 else 1e-5 * abs(grid[0]) + 1e-12
    if not grid[0] - margin <= omega_in <= grid[-1] + margin:
        return np.full(rows.shape[1], np.nan)
    return np.asarray(CubicSpline(grid, rows)(omega_in) if len(grid) > 1 else rows[0])


def overlaid(
    pairs: Sequence[tuple[xarray.Dataset, Curve]], elastic: float, one_scale: bool
) -> xarray.Dataset:
    """Each curve comes with the result's part for its channel and q."""
    shapes, curves = [], []
    for part, curve in pairs:
        axis = "omega_in" if curve.absorption else "omega"
        values = part["xas"].values if curve.absorption else _row(part, curve.place.get("omega_in"))
        shape = on_grid(part[axis].values, values, curve.energy)
        shapes.append(shape + 0 * values[0])  # a row of NaN stays one
        momenta = [name for name in MOMENTA if name in part.coords and not curve.absorption]
        place = {name: part[name].item() for name in ["channel", *momenta]}
        curves.append(replace(curve, place=curve.place | place))
    result = side_by_side(curves, np.concatenate(shapes), np.ones(sum(map(len, shapes))), {})
    simulation, spectrum = result["simulation"].values, result["in_spectrum"].values
    is_xas, files = (result[name].values[spectrum] for name in ("is_xas", "file"))
    used = np.isfinite(simulation) & ((np.abs(result["energy"].values) >= elastic) | (is_xas > 0))
    scales = np.zeros(len(simulation))
    for file in [None] if one_scale else np.unique(files):
        own = np.full(len(files), True) if file is None else files == file
        if not np.any(simulation[own & used]):
            part, curve = pairs[spectrum[own][0]]
            ranges = ", ".join(
                f"{axis} from {part[axis].min():g} to {part[axis].max():g}"
                for axis in ("omega_in", "omega")
                if axis in part.coords
            )
            raise InputError(
                f"{curve.source} does not overlap the simulation, which has {ranges}. Check its "
                "incident energy, unit (--unit) and sign (--negative-loss)."
            )
        scales[own] = best_scale(
            *(result[name].values[own & used] for name in ("simulation", "measured", "error"))
        )
    attrs = pairs[0][0].attrs
    if "omega" in pairs[0][0].coords:
        result["energy"].attrs.update(pairs[0][0]["omega"].attrs)
    return result.assign(
        simulation=("point", scales * simulation),
        used=("point", used.astype(np.int8)),
        scale=("spectrum", scales[np.unique(spectrum, return_index=True)[1]]),
    ).assign_attrs(
        {name: attrs[name] for name in ("unit", "title") if name in attrs},
        converged=int(pairs[0][0].get("converged", attrs.get("converged", 1))),
    )
