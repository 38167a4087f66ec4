"""A measured spectrum or map, from any kind of file."""

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from mpsrixs._errors import InputError, suggest
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._datasets import hdf5_points
from mpsrixs.measured._grid import smallest_grid, spectra_of
from mpsrixs.measured._igor import igor_points
from mpsrixs.measured._layouts import table_points
from mpsrixs.measured._names import AXES, Role, angle_named, role_of, unit_in
from mpsrixs.measured._points import Choices, Column, Points, absolute
from mpsrixs.measured._sections import section_of
from mpsrixs.measured._units import converted, energy_unit, in_degrees, incident_unit, unit_named


def _points(choices: Choices) -> Points:
    if points := hdf5_points(choices):
        return points
    section = section_of(choices)
    return igor_points(section.lines, choices) or table_points(section, choices)


def _check_sign(omega: RealArray, reversed_: bool, path: Path) -> None:
    if -omega.min() > 2 * max(omega.max(), 0) and np.mean(omega < 0) > 0.5:
        remedy = "leave out" if reversed_ else "give"
        warnings.warn(
            f"{path} runs from {omega.min():g} to {omega.max():g}, mostly on the gain side. If "
            f"those are losses, {remedy} --negative-loss; in Python negative_loss=True, and in a "
            "fit's list read = { negative_loss = true }.",
            stacklevel=3,
        )


def _check_size(omega: RealArray, incident: Any, emitted: bool | None, path: Path) -> None:
    """Refuse losses as large as the incident energy: they are probably emitted energies."""
    if incident is None or emitted is False or not absolute(incident := np.ravel(incident)):
        return
    if 0.9 < np.median(np.abs(omega)) / np.median(incident) < 1.1 and np.ptp(omega) < 100:
        remedy = (
            "Give the incident energy in the file's unit, or the unit to convert to (to=)."
            if emitted
            else "If they are emitted ones, give --emitted (emitted=True); else --no-emitted."
        )
        raise InputError(f"{path}: its losses are about as large as the incident energy. {remedy}")


def _as_map(
    points: Points, rows: Any, position: RealArray, omega: RealArray, carried: float, path: Path
) -> tuple[RealArray, dict[str, Any]]:
    """A loss has `carried` times the jitter of its position, if it comes from an emitted energy."""
    first = np.zeros(rows.max() + 1)
    first[rows] = position  # a mean of equal numbers could round
    centres = first + np.bincount(rows, position - first[rows]) / np.bincount(rows)
    readings = [omega, omega - carried * (position - centres[rows])]
    columns, axis = smallest_grid(rows, readings[: 1 + bool(carried)], path)
    shape, dims = (rows.max() + 1, len(axis)), (points.along, "omega")
    cells = rows * len(axis) + columns
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    if repeats := len(cells) - np.count_nonzero(counts):
        warnings.warn(
            f"{path}: {repeats} point(s) repeat others, and were averaged with them.", stacklevel=3
        )

    def mean(values: RealArray) -> RealArray:
        return np.bincount(cells, values, counts.size).reshape(shape) / np.where(
            counts, counts, np.nan
        )

    coordinates: dict[str, Any] = {dims[0]: (dims[0], centres), "omega": ("omega", axis)}
    if np.abs(omega - axis[columns]).max() > 1e-12 * np.abs(omega).max():
        coordinates["loss"] = dims, mean(omega)
    if points.error is not None:
        coordinates["error"] = dims, np.sqrt(mean(points.error**2) / np.maximum(counts, 1))
    return mean(points.intensity), coordinates


def _check(choices: Choices, numbers_: dict[str, Any]) -> None:
    if choices.decimal not in (None, ".", ","):
        raise InputError(f"decimal = {choices.decimal!r} must be '.' or ','.")
    for key, known in {"layout": ("matrix", "pairs"), "along": tuple(AXES.values())}.items():
        if (value := getattr(choices, key)) not in (None, *known):
            raise InputError(f"{key} = {value!r} is unknown. {suggest(value, known)}")
    for key in ("energy", "intensity", "error", "incident", "first_line"):
        value = getattr(choices, key)
        kinds = numbers.Integral if key == "first_line" else numbers.Integral | str
        if value is not None and (
            not isinstance(value, kinds) or (key == "first_line" and value < 1)
        ):
            remedy = " For one incident energy, give omega_in." * (key == "incident")
            wanted = (
                "a line's number, from 1" if key == "first_line" else "a column's name or number"
            )
            raise InputError(f"{key} = {value!r} must be {wanted}.{remedy}")
    for key, value in numbers_.items():
        is_list = key in ("values", "calibration")
        items = np.ravel(np.array(value, dtype=object)) if is_list else [value]
        sound = all(isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in items)
        if value is not None and not (sound and np.ndim(value) == is_list):
            wanted = "a list of numbers" if is_list else "a number"
            raise InputError(f"{key} = {value!r} must be {wanted}.")
    if choices.calibration is not None and not np.any(choices.calibration[1:]):
        raise InputError("A calibration needs the energy at pixel 0, and a nonzero one per pixel.")
    select = {} if choices.select is None else choices.select
    if not isinstance(select, Mapping) or not all(map(np.isscalar, select.values())):
        raise InputError(f'select = {select!r} must give each axis one value, as in {{"T": 20}}.')


def read_measured(
    path: str | os.PathLike[str],
    *,
    energy: Column = None,
    intensity: Column = None,
    error: Column = None,
    incident: Column = None,
    scan: int | str | None = None,
    sheet: int | str | None = None,
    layout: str | None = None,
    transpose: bool | None = None,
    along: str | None = None,
    values: Sequence[float] | None = None,
    jitter: float | None = None,
    first_line: int | None = None,
    skip_missing: bool = False,
    decimal: str | None = None,
    emitted: bool | None = None,
    omega_in: float | None = None,
    negative_loss: bool = False,
    unit: str | None = None,
    to: str | None = None,
    mev: bool = False,
    strict: bool = False,
    select: Mapping[str, float | str] | None = None,
    edges: bool | None = None,
    calibration: Sequence[float] | None = None,
) -> xarray.DataArray:
    """Read a spectrum over ascending `omega`, or a map over `omega_in` (or `angle`) and `omega`.

    The file may be text, SPEC, XDI, Igor text, HDF5, NeXus, netCDF or a workbook. `energy`,
    `intensity`, `error` and `incident` choose columns, by name or by number from 0, or datasets by
    path. Left out, they follow the file. The errors become the coordinate `error`, and a map has
    NaN where nothing was measured. docs/measured.md explains the other arguments.

    A file that can be read in two ways raises InputError, with the argument that decides. A few
    plain tables get their usual reading with a warning instead, unless `strict` is set.
    """
    path = Path(path)
    layouts = layout, transpose, along, values, first_line, skip_missing, decimal, strict
    polynomial = None if calibration is None else np.ravel(np.array(calibration, object)).tolist()
    arrays = select, edges, omega_in, polynomial
    choices = Choices(path, energy, intensity, error, incident, scan, sheet, *layouts, *arrays)
    _check(
        choices,
        {"values": values, "calibration": polynomial, "jitter": jitter, "omega_in": omega_in},
    )
    if mev and unit:
        raise InputError("Give mev or unit, not both.")
    unit, to = "meV" if mev else unit and unit_named(unit, "unit"), to and unit_named(to, "to")
    to = to or ("eV" if unit else None)
    points = _points(choices)
    if polynomial:
        calibrated: Any = np.polynomial.polynomial.polyval(points.energy, polynomial)
        points, unit = replace(points, energy=calibrated), unit or "eV"
    if points.skipped:
        warnings.warn(f"{path}: skipped {points.skipped} row(s) with missing values.", stacklevel=2)
    if omega_in is None and "omega_in" in points.conditions:
        value, name = points.conditions["omega_in"]
        omega_in = float(converted(np.array(value), unit_in(name), to))
    said = emitted  # by the user; `emitted` may yet follow from the header
    says_emitted = role_of(points.energy_name) is Role.EMITTED
    is_map = points.position is not None
    has_incident = omega_in is not None or (is_map and points.along == "omega_in")
    emitted = says_emitted and (has_incident or energy is None) if emitted is None else emitted
    if emitted and not has_incident:
        raise InputError(
            f"{path} holds emitted energies, and a loss needs the incident one. Give its column "
            "(--incident-column, or incident=) or its value (--omega-in, or omega_in=); or "
            "--no-emitted (emitted=False) if they are losses."
        )
    unit, rows, position = unit or energy_unit(points, choices), None, points.position
    other = None
    if position is not None:
        rows = (
            spectra_of(position, points.energy, jitter, path)
            if points.read_back
            else np.unique(position, return_inverse=True)[1]
        )
        if points.along == "omega_in":
            other = incident_unit(points, choices) or (
                unit if emitted or unit == "keV" else unit and "eV"
            )
            unit = unit or (other if emitted else None)
            position, other = converted(position, other, to), other and (to or other)
        elif points.along == "angle":
            position = in_degrees(position, points.position_name)
    omega, unit = converted(points.energy, unit, to), unit and (to or unit)
    carried = 0.0
    if emitted:
        own = position if is_map and points.along == "omega_in" else None
        omega = (omega_in if own is None else converted(own, other, unit)) - omega  # type: ignore[operator]
        carried = 0.0 if own is None else float(converted(np.array(1.0), other, unit))
    sign = -1 if negative_loss else 1
    omega, carried = sign * omega + 0.0, sign * carried
    incoming = position if is_map and points.along == "omega_in" else omega_in
    _check_size(omega, incoming, emitted or said, path)
    _check_sign(omega, negative_loss, path)
    attributes = {
        "source": path.name,
        "energy_column": points.energy_name,
        "intensity_column": points.intensity_name,
    }
    attributes = {key: text for key, text in attributes.items() if text}
    fixed: dict[str, Any] = {} if omega_in is None else {"omega_in": float(omega_in)}
    if "angle" in points.conditions:
        fixed["angle"] = in_degrees(*points.conditions["angle"])
    if position is not None and rows is not None and (rows.any() or incident is not None):
        intensities, coordinates = _as_map(points, rows, position, omega, carried, path)
        data = xarray.DataArray(
            intensities, fixed | coordinates, (points.along, "omega"), "intensity", attributes
        )
    else:
        order = np.argsort(omega, kind="stable")
        coordinates = {"omega": ("omega", omega[order])}
        coordinates |= {} if points.error is None else {"error": ("omega", points.error[order])}
        coordinates |= {} if position is None else {points.along: float(np.median(position))}
        data = xarray.DataArray(
            points.intensity[order], coordinates | fixed, ("omega",), "intensity", attributes
        )
    for axis, own_unit in {"omega": unit, "omega_in": other}.items():
        if own_unit:
            data[axis].attrs["unit"] = own_unit
    if is_map and points.along == "angle":
        data["angle"].attrs["kind"] = angle_named(points.position_name)
    return data
