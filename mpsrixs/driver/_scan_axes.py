"""The axes of a scan, and the results of its points laid out along them."""

import itertools
import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import plain
from mpsrixs.job._keys import read_table, resolve_key
from mpsrixs.job._tables import Grid, energies
from mpsrixs.results._dataset import AXES, ResultContents, Variable

MAX_SCAN_POINTS = 10_000
_SHARED = ("kind", "job", "version", "format_version", "title", "unit")
_ALSO_ATTRIBUTES = ("kind", "backend", "symmetry")  # keys of a job, and attributes of a result
_FIXED = ("kind", "channels", "omega_in", "omega", "paths")


def scan_axes(over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for key, values in over.items():
        parts = resolve_key(key)
        if isinstance(parts, str):
            raise InputError(parts)
        key, values = ".".join(parts), plain(values)
        if isinstance(values, dict):
            grid = read_table(Grid, values, f"{key}.", faults := list[str]())
            if faults:
                raise InputError(" ".join(faults))
            values = [float(f"{x:.14g}") for x in energies(grid)]
        if len(parts) < 2 or (parts[0] == "spectrum" and parts[1] in _FIXED):
            raise InputError(
                f"{key} cannot be scanned: it sets the axes of the result. Run separate jobs."
            )
        if (
            not isinstance(values, list)
            or not values
            or len(set(map(repr, values))) < len(values)
            or key in axes
        ):
            raise InputError(
                f"The scan needs {key} once, with a list of different values, as in {key}=[4, 8]."
            )
        axes[key] = values
    if not 0 < math.prod(map(len, axes.values())) * bool(axes) <= MAX_SCAN_POINTS:
        raise InputError(
            f"A scan takes from 1 to {MAX_SCAN_POINTS} points, over one key or more, as in "
            "model.U=[4, 8]."
        )
    return axes


def scan_coordinates(
    axes: dict[str, list[Any]], taken_names: Container[str]
) -> dict[str, Variable]:
    """Name each axis by the last part of its key, unless that is taken."""
    last, coordinates = [key.rsplit(".", 1)[1] for key in axes], dict[str, Variable]()
    for (key, values), name in zip(axes.items(), last, strict=True):
        taken = name in _ALSO_ATTRIBUTES or (key.startswith("parameters.") and name in taken_names)
        dim = key.replace(".", "_") if last.count(name) > 1 or taken else name
        numbers = all(type(value) in (int, float) for value in values)
        labels = np.array(values) if numbers else np.array(list(map(str, values)), dtype=object)
        coordinates[dim] = (dim,), labels, {"long_name": key}
    return coordinates


def stacked(axes: dict[str, list[Any]], points: list[ResultContents | str]) -> ResultContents:
    first = next(point for point in points if isinstance(point, ResultContents))
    names = {*first.variables, *first.coordinates, *first.attrs, "problems"}
    dims, shape = tuple(scanned := scan_coordinates(axes, names)), tuple(map(len, axes.values()))

    def form(point: ResultContents) -> list[Any]:
        return sorted((name, each[1].shape) for name, each in point.coordinates.items())

    points = [
        p
        if isinstance(p, str) or form(p) == form(first)
        else "Its momenta differ in number from the first point's."
        for p in points
    ]

    def gathered(values: list[Any], own: tuple[str, ...] = ()) -> Variable:
        example = next(np.asarray(value) for value in values if value is not None)
        text = example.dtype.kind in "OU"
        filled = [
            np.full(example.shape, "" if text else np.nan) if value is None else value
            for value in values
        ]
        return (
            (*dims, *own),
            np.array(
                [str(v) for v in filled] if text else filled, dtype=object if text else None
            ).reshape(*shape, *example.shape),
            {},
        )

    good = [None if isinstance(point, str) else point for point in points]
    layouts = {name: own for p in good if p for name, (own, _, _) in p.variables.items()}
    variables = {
        name: gathered(
            [p.variables[name][1] if p and name in p.variables else None for p in good], own
        )
        for name, own in layouts.items()
    }
    coordinates = dict(first.coordinates)
    for name in first.coordinates.keys() - set(AXES):
        if not all(
            np.array_equal(p.coordinates[name][1], first.coordinates[name][1]) for p in good if p
        ):
            values = [p and p.coordinates[name][1] for p in good]
            coordinates[name] = gathered(values, first.coordinates[name][0])
    for name in dict.fromkeys(
        name
        for p in good
        if p
        for name in p.attrs
        if name not in (*_SHARED, "converged", "problems")
    ):
        variables[name] = gathered([p and p.attrs.get(name) for p in good])
    variables["converged"] = gathered([p.attrs["converged"] if p else 0 for p in good])
    variables["problems"] = gathered(
        [p if isinstance(p, str) else p.attrs.get("problems", "") for p in points]
    )
    variables["job"] = gathered([p and p.attrs["job"] for p in good])
    coordinates |= scanned
    attrs = {name: first.attrs[name] for name in _SHARED if name in first.attrs}
    attrs |= {
        "converged": int(variables["converged"][1].all()),
        "error_estimate": float(np.nanmax(variables["error_estimate"][1])),
    }
    if not attrs["converged"]:
        where = (
            ", ".join(f"{dim} = {value}" for dim, value in zip(dims, values, strict=True))
            for values in itertools.product(*axes.values())
        )
        attrs["problems"] = "\n".join(
            f"{at}: {why}"
            for at, why in zip(where, variables["problems"][1].flat, strict=True)
            if why
        )
    return ResultContents(variables, coordinates, attrs)
