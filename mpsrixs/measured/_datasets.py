"""The arrays of an HDF5, NeXus or netCDF file, with the values and axes that the file states."""

import posixpath
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.measured import _netcdf as netcdf
from mpsrixs.measured import _nexus as nexus
from mpsrixs.measured._arrays import array_points
from mpsrixs.measured._fields import Field, Signal, Source, only_intensity
from mpsrixs.measured._hdf5 import BEING_WRITTEN, BrokenLink, member, text, texts, walk, written
from mpsrixs.measured._igor import scaled_axis
from mpsrixs.measured._points import Choices, Points

_MOST_VALUES = 10**8


def _is_array(node: Any) -> bool:
    """Tell whether a node holds numbers, text or records."""
    if not isinstance(node, h5py.Dataset) or node.shape is None or netcdf.is_bare_dimension(node):
        return False
    return bool(node.dtype.kind in "iuf" or node.dtype.names or h5py.check_string_dtype(node.dtype))


def _labels(dataset: Any) -> Array:
    """Return text as it is, or as numbers if it all spells numbers."""
    labels = np.array(dataset.asstr("utf-8", "replace")[()], dtype=str)
    if dataset.dtype == "S1" and labels.ndim == 2:  # netCDF keeps a string as a row of characters.
        labels = np.array(["".join(row) for row in labels])
    try:
        return labels.astype(float)
    except ValueError:
        return np.char.strip(labels)


def _igor_axes(wave: Any) -> Iterator[Field]:
    """Yield the axes of a wave that Igor saved. In both attributes, entry 0 is for the data."""
    scaling, units = np.asarray(wave.attrs.get("IGORWaveScaling")), texts(wave, "IGORWaveUnits")
    if scaling.dtype.kind in "iuf" and scaling.shape[1:] == (2,):
        for k, (size, (step, first)) in enumerate(zip(wave.shape[:4], scaling[1:], strict=False)):
            unit = "".join(units[k + 1 : k + 2])
            yield from scaled_axis(k, size, float(first), float(step), unit).values()


class _Datasets(Source):
    def __init__(self, file: Any, choices: Choices) -> None:
        self.file, self.choices = file, choices
        self.group = file  # Names are looked up beside the signal first.

    def _arrays(self) -> dict[str, Any]:
        found = {path: node for path, node in walk(self.file) if _is_array(node)}
        return {path: n for path, n in found.items() if n.shape and n.dtype.kind in "iufV"}

    def contents(self) -> list[str]:
        arrays = sorted(self._arrays().items(), key=lambda item: -item[1].size)
        return [f"{path} {node.shape}" for path, node in arrays]

    def _values(self, dataset: Any) -> Array:
        """Return the values after netCDF's unpacking, with NaN where none was written."""
        if not 0 < dataset.size <= _MOST_VALUES:
            self.ask(
                f"{dataset.name} has {dataset.size:,} values, and a map from 1 to {_MOST_VALUES:,}"
            )
        known = written(dataset, self.choices.skip_missing)
        if h5py.check_string_dtype(dataset.dtype):
            return _labels(dataset)
        stored = np.asarray(dataset[()])
        if dataset.dtype.names:
            return stored[np.broadcast_to(known, stored.shape)]
        # A scan that was stopped ends in the fill value. Zero is the default, and tells nothing.
        if dataset.fillvalue and stored.flat[-1] == dataset.fillvalue:
            known = known & (stored != dataset.fillvalue)
        # The nexusformat package names a field that is true where values are masked.
        mask = member(dataset.parent, text(dataset, "mask"))
        if isinstance(mask, h5py.Dataset) and mask.shape == dataset.shape:
            known = known & np.logical_not(mask[()])
        try:
            return np.where(known, netcdf.unpacked(dataset, stored), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.choices.path}: the packing or the missing values of {dataset.name} are "
                f"not given as numbers ({error}). Mend those attributes."
            ) from error

    def _correction(self, group: Any, name: str, kind: str, values: Array) -> Array | float:
        """Return a field's "offset" or "scaling_factor", or the one that changes nothing."""
        if (key := nexus.correction_name(group, name, kind)) is None:
            if kind in group and name in texts(group, "auxiliary_signals"):
                self.choices.doubt(
                    f"has several signals, and does not say whether its {kind} applies to {name}",
                    "It was not applied",
                    f"If it does, add {name}_{kind} to the file.",
                )
            return float(kind == "scaling_factor")
        node = member(group, key)
        if _is_array(node) and (found := self._values(node)).dtype.kind == "f":
            sizes = zip(found.shape[::-1], values.shape[::-1], strict=False)
            if found.size == 1:
                return found.item()
            if found.ndim <= values.ndim and all(own in (1, size) for own, size in sizes):
                return found
        raise InputError(
            f"{self.choices.path}: {key} must be one number, or one for each value of {name}."
        )

    def _field(self, group: Any, name: str) -> Field:
        """Return a member under the name of its link, as (stored + offset) * scaling_factor."""
        path = posixpath.join(group.name, name)
        if not _is_array(dataset := member(group, name)):
            self.ask(f"{path!r} is no dataset of numbers in it")
        if (values := self._values(dataset)).dtype.kind == "f":
            values = values + self._correction(group, name, "offset", values)
            values = np.asarray(values * self._correction(group, name, "scaling_factor", values))
        keys = "units", "unit", "Units", "Unit", "UNITS", "UNIT"
        unit = next(filter(None, (text(dataset, key) for key in keys)), "")
        first, last = (text(dataset, f"{end}_good").removesuffix(".0") for end in ("first", "last"))
        good = int(first) if first.isdecimal() else 0, int(last) if last.isdecimal() else np.inf
        return Field(path, values, unit, text(dataset, "long_name"), dataset.id, good=good)

    def _locate(self, path: int | str) -> tuple[Any, str]:
        """Return the group and the name of what lies at a path, or alone has that name."""
        if isinstance(path, str) and path.strip("/"):
            folder, name = posixpath.split(path.rstrip("/"))
            for start in [self.file] if path.startswith("/") else [self.group, self.file]:
                if member(start, path) is not None:
                    return member(start, folder), name
            found = {
                node.id: own
                for own, node in self._arrays().items()
                if own.endswith(f"/{path}") or path in (node.dtype.names or ())
            }
            if len(found) == 1:
                return self._locate(*found.values())
            if len(groups := nexus.default_groups(self.file)) == 1 and path in groups[0]:
                return groups[0], path
        self.ask(f"{path!r} is no dataset of numbers in it")

    def field(self, name: int | str) -> Field:
        return self._field(*self._locate(name))

    def _default(self, top: Any) -> tuple[Any, str]:
        """Return the group and the name of the signal that a file or a group offers."""
        if len(groups := nexus.default_groups(top)) > 1:
            self.ask(f"it has {len(groups)} NXdata groups, and names no default")
        if groups and (name := nexus.signal_name(groups[0])):
            return groups[0], name
        groups = [top, *(node for _, node in walk(top) if isinstance(node, h5py.Group))]
        found = [(group, name) for group in groups for name in netcdf.data_variables(group)]
        if (k := only_intensity([name for _, name in found])) is not None:
            return found[k]
        if len(arrays := self._arrays()) == 1:
            return self._locate(*arrays)
        self.ask("it does not say which array is the intensity")

    def _axes(self, group: Any, signal: Any) -> Iterator[Field]:
        stated = [axis for axis in nexus.nexus_axes(group, signal) if axis[0] in group]
        for name, dims, default in stated:
            try:
                field = self._field(group, name)
            except InputError:
                if default and self.choices.energy is None:
                    raise
                continue  # The spectrum may not need this axis.
            # In a scan that was still growing, a motor may be one step ahead of the detector.
            growing = any(
                signal.maxshape[k] != signal.shape[k] for k in dims or () if k < signal.ndim
            )
            yield replace(field, dims=dims, default=default, histogram=not growing)
        scales = [] if stated else netcdf.cf_axes(signal)
        if not stated and not scales:
            yield from _igor_axes(signal)
        for node, dims, default in scales:
            if _is_array(node):
                field = self._field(node.parent, posixpath.basename(node.name))
                yield replace(field, dims=dims, default=default)

    def _errors(self, group: Any, name: str, signal: Any) -> Field | None:
        """Return the standard deviations that the user chose, or else those of the signal."""
        key, chosen = nexus.errors_name(group, name, signal), self.choices.error
        place = None if chosen is None else self._locate(chosen)
        if place is None and key is None:
            if (node := netcdf.cf_errors(signal)) is None:
                return None
            place = node.parent, posixpath.basename(node.name)
        if place is not None and place != (group, key):
            # A netCDF variable may have the signal's dimensions in another order.
            return replace(self._field(*place), dims=netcdf.dims_of(member(*place), signal))
        assert key is not None
        try:
            errors = self._field(group, key)
        except BrokenLink as error:
            if self.choices.skip_missing:
                return None
            remedy = "Or read the data without errors (--skip-missing, or skip_missing=True)."
            raise InputError(f"{error} {remedy}") from error
        if not errors.is_numeric or nexus.correction_name(group, key, "scaling_factor"):
            return errors
        # Without a factor of their own, they are those of the stored values, and scale with them.
        factor = self._correction(group, name, "scaling_factor", errors.values)
        return replace(errors, values=np.asarray(errors.values * np.abs(factor)))

    def signal(self, name: int | str | None) -> Signal:
        chosen = isinstance(name, str)  # A number chooses a column of the only table.
        group, key = self._locate(name) if isinstance(name, str) else self._default(self.file)
        if chosen and isinstance(node := member(group, key), h5py.Group):
            group, key = self._default(node)
        self.group, intensity, dataset = group, self._field(group, key), member(group, key)
        is_table = dataset.dtype.names or isinstance(self.choices.error, int)
        return Signal(
            intensity,
            list(self._axes(group, dataset)),
            None if is_table else self._errors(group, key, dataset),
            texts(group, "default_slice"),
            declared=nexus.is_nxdata(group),
        )


def hdf5_points(choices: Choices) -> Points | None:
    """Return the points of an HDF5, NeXus or netCDF file, or None for any other kind."""
    try:
        if not choices.path.is_file():  # A pipe can be read only once.
            return None
        with choices.path.open("rb") as raw:
            classic = raw.read(4) in netcdf.CLASSIC
    except OSError:
        return None
    if not classic and not h5py.is_hdf5(choices.path):
        return None
    origin = netcdf.as_hdf5(choices) if classic else choices.path
    swmr, locking = False, False
    while True:
        try:
            with h5py.File(origin, "r", locking=None if locking else False, swmr=swmr) as file:
                return array_points(_Datasets(file, choices))
        except (OSError, KeyError, RuntimeError) as error:
            if BEING_WRITTEN in str(error) and not swmr:
                swmr = True  # This is not the default, since it hides that a file is cut short.
            elif "locking flag" in str(error) and not locking:
                locking = True  # The user's own program has the file open, with the usual lock.
            else:
                raise InputError(
                    f"Cannot read {choices.path} ({error}). It may be cut short or damaged, or "
                    "still open in the program that writes it."
                ) from error
