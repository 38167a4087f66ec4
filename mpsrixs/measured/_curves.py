"""Measured data as single spectra, and the Dataset that sets a simulation beside them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.measured._names import unit_in
from mpsrixs.measured._units import in_ev

MOMENTA = ("qx_over_pi", "qy_over_pi", "qz_over_pi")
LABEL = "condition"  # the attribute that holds a label's name as the user wrote it
_OF_A_FIT = (
    *("parameter", "other", "value", "uncertainty", "correlation", "lower", "upper", "at_bound"),
    *("background", "component", "part", "member", "used_by", "unabsorbed", "scale", "start"),
    *(
        "point",
        "spectrum",
        "end_value",
        "end_chi2",
        "end_minimum",
        "intensity",
        "xas",
        "degeneracy",
    ),
)
_PLACES = ("omega_in", "channel", "angle", "q", *MOMENTA)


@dataclass(frozen=True)
class Curve:
    """One spectrum, over the loss; or over the incident energy, if it is an `absorption`."""

    file: int  # the place of its data in the user's list
    source: str
    energy: RealArray  # ascending
    intensity: RealArray
    error: RealArray | None
    absorption: bool
    place: dict[str, Any] = field(default_factory=dict)  # its other coordinates
    labels: dict[str, Any] = field(default_factory=dict)  # further conditions, numbers or text


def _in_unit(axis: xarray.DataArray, unit: str | None) -> float:
    own, wanted = in_ev(str(axis.attrs.get("unit", ""))), in_ev(unit_in(unit or "") or "")
    return own / wanted if own and wanted else 1.0


def curves_of(data: Any, file: int, absorption: bool, unit: str | None) -> list[Curve]:
    """Energies that state their unit are converted to the job's. NaN stands for no point."""
    if not isinstance(data, xarray.DataArray):
        raise InputError(
            f"Data must be a DataArray, as read_measured gives, not a {type(data).__name__}."
        )
    source = str(data.attrs.get("source", f"data {file}"))
    axis = "omega" if "omega" in data.dims else "omega_in"
    others = [dim for dim in data.dims if dim != axis]
    if (
        axis not in data.dims
        or axis not in data.coords
        or set(others) - set(_PLACES)
        or data.dtype.kind not in "iuf"
    ):
        raise InputError(
            f"{source} has the axes {data.dims}. It needs real numbers over the coordinate omega, "
            "and omega_in if it is a map; or over omega_in alone if it is an XAS."
        )
    absorption = absorption or axis == "omega_in"
    if absorption and "omega_in" in others:
        raise InputError(f"{source} is a map, and so no XAS.")
    curves, factor = [], _in_unit(data[axis], unit)
    for index in np.ndindex(*(data.sizes[dim] for dim in others)):
        row = data.isel(dict(zip(others, index, strict=True)))
        energy, intensity = factor * row.coords.get("loss", row[axis]).values, row.values
        error = np.broadcast_to(row["error"], row.shape) if "error" in row.coords else None
        kept = np.flatnonzero(np.isfinite(energy) & np.isfinite(intensity))
        kept = kept[np.argsort(energy[kept], kind="stable")]
        place = {
            name: row[name].item()
            for name in _PLACES
            if name in row.coords and name != axis and not row[name].ndim
        }
        if "omega_in" in place:
            place["omega_in"] *= _in_unit(data["omega_in"], unit)
        if len(kept):
            errors = None if error is None else error[kept].astype(float)
            curves.append(
                Curve(
                    file,
                    source,
                    energy[kept],
                    intensity[kept].astype(float),
                    errors,
                    absorption,
                    place,
                )
            )
    if not curves:
        raise InputError(f"{source} holds no finite value.")
    return curves


def side_by_side(
    curves: Sequence[Curve], simulation: RealArray, used: Array, attrs: dict[str, Any]
) -> xarray.Dataset:
    """Return all points in one list, and for each spectrum what tells it from the others."""

    def of_points(values: Any) -> tuple[str, Array]:
        return "point", np.concatenate([np.broadcast_to(values(c), c.energy.shape) for c in curves])

    def of_spectra(name: str, default: Any = np.nan) -> tuple[str, Array]:
        values = [curve.place.get(name, default) for curve in curves]
        return "spectrum", np.array(values, dtype=object if default == "" else float)

    variables = {
        "measured": of_points(lambda c: c.intensity),
        "error": of_points(lambda c: np.nan if c.error is None else c.error),
        "simulation": ("point", simulation),
        "used": ("point", used.astype(np.int8)),
    }
    coordinates: dict[str, Any] = {
        "energy": of_points(lambda c: c.energy),
        "in_spectrum": (
            "point",
            np.repeat(np.arange(len(curves)), [len(c.energy) for c in curves]),
        ),
        "file": ("spectrum", np.array([c.file for c in curves])),
        "source": ("spectrum", np.array([c.source for c in curves], dtype=object)),
        "is_xas": ("spectrum", np.array([c.absorption for c in curves], dtype=np.int8)),
        "channel": of_spectra("channel", ""),
    }
    for name in ("omega_in", "angle", *MOMENTA):
        if any(name in curve.place for curve in curves):
            coordinates[name] = of_spectra(name)
    for name in dict.fromkeys(name for curve in curves for name in curve.labels):
        values = [curve.labels.get(name, np.nan) for curve in curves]
        if any(isinstance(value, str) for value in values):
            values = [str(curve.labels.get(name, "")) for curve in curves]
        # A user's label must not take the name of a variable, here or in a fit.
        safe = re.sub(r"[^\w.]", "_", name)
        safe = (
            f"label_{safe}"
            if safe in (*variables, *coordinates, *_OF_A_FIT) or not safe[:1].isalpha()
            else safe
        )
        text = isinstance(values[0], str)
        coordinates[safe] = "spectrum", np.array(values, object if text else float), {LABEL: name}
    return xarray.Dataset(variables, coordinates, attrs)
