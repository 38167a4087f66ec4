"""The conventions of netCDF and CF: packed and missing values, coordinates and their errors.

They are attributes of HDF5 datasets, since a netCDF-4 file is an HDF5 file.
"""

import io
from typing import Any

import h5py
import numpy as np
import xarray
from h5netcdf.legacyapi import default_fillvals

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.measured._hdf5 import children, member, text, texts
from mpsrixs.measured._names import Role, role_of
from mpsrixs.measured._points import Choices

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # the first bytes of a netCDF-3 file


def as_hdf5(choices: Choices) -> io.BytesIO:
    """Return a classic netCDF-3 file as a netCDF-4 file in memory, with its values still packed."""
    undecoded: dict[str, Any] = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
    )
    try:
        with xarray.open_dataset(choices.path, engine="scipy", mmap=False, **undecoded) as data:
            return io.BytesIO(data.to_netcdf(engine="h5netcdf"))
    except (OSError, ValueError, TypeError, LookupError, MemoryError) as error:
        raise InputError(
            f"Cannot read the netCDF-3 file {choices.path}. It may be cut short or damaged. If it "
            "is in the 64-bit data format (CDF-5), convert it with 'nccopy -k nc4'."
        ) from error


def _decoded(values: Array, dataset: Any, *keys: str) -> Array:
    """Let xarray apply some of a dataset's attributes, and `_Unsigned`, to an array."""
    stated = {key: np.ravel(dataset.attrs[key])[0] for key in keys if texts(dataset, key)}
    if values.dtype.kind != "f" and (unsigned := text(dataset, "_Unsigned")):
        stated["_Unsigned"] = unsigned.lower()
    packed = xarray.Dataset({"values": ("point", values.ravel(), stated)})
    return xarray.decode_cf(packed)["values"].values.reshape(values.shape)


def unpacked(dataset: Any, stored: Array) -> RealArray:
    """Return stored * scale_factor + add_offset, with NaN for missing and invalid values."""

    def numbers(key: str) -> Array:
        value = np.ravel(dataset.attrs[key] if texts(dataset, key) else [])
        return value if value.dtype.kind in "iuf" else value.astype(float)

    def as_stored(values: Array) -> Array:
        """Return attributes as the stored numbers are compared: unsigned or rounded like them."""
        if stored.dtype.kind == "f":
            return values.astype(stored.dtype)
        return _decoded(values, dataset) if values.dtype == stored.dtype else values

    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    values = _decoded(stored, dataset, "scale_factor", "add_offset").astype(float)
    plain, missing = _decoded(stored, dataset), [numbers("_FillValue"), numbers("missing_value")]
    if "_NCProperties" in dataset.file.attrs and not np.isfinite(missing[0]).any():
        default = default_fillvals.get(stored.dtype.str[1:]) if stored.itemsize > 1 else None
        missing.append(np.array([] if default is None else [default], dtype=stored.dtype))
    invalid = np.isin(plain, np.concatenate([as_stored(each) for each in missing]))
    for key, end, beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        if (limits := numbers(key if key in dataset.attrs else "valid_range")).size:
            # The limits should be packed too, but fractions beside whole numbers cannot be.
            packed = limits.dtype.kind != "f" or stored.dtype.kind == "f"
            invalid |= beyond(plain if packed else values, as_stored(limits)[end])
    return np.where(invalid, np.nan, values)


def is_bare_dimension(dataset: Any) -> bool:
    """Tell whether a dataset only stands for a dimension that has no coordinate."""
    return text(dataset, "NAME").startswith("This is a netCDF dimension but not")


def _scales(dataset: Any) -> list[list[Any]]:
    """Return the dimension scales of each dimension. A scale is that of its own first one."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return [[dataset]] if dataset.is_scale else []
    return [dimension.values() for dimension in dataset.dims]


def _listed(dataset: Any, key: str) -> list[Any]:
    """Return the variables that an attribute names, with blanks between them."""
    names = " ".join(texts(dataset, key)).split()
    found = (member(dataset.file if n.startswith("/") else dataset.parent, n) for n in names)
    return [node for node in found if isinstance(node, h5py.Dataset)]


def dims_of(node: Any, signal: Any) -> tuple[int, ...]:
    """Return the dimensions of a signal that another variable spans, in that variable's order."""
    scales = list(enumerate(_scales(signal)))
    return tuple(k for own in _scales(node) for k, its in scales if own and own[:1] == its[:1])


def cf_axes(signal: Any) -> list[tuple[Any, tuple[int, ...], bool]]:
    """Return a variable's coordinates, each with its dimensions and whether it is a default."""
    scales = _scales(signal) if not signal.is_scale else []
    found: list[tuple[Any, tuple[int, ...], bool]] = [
        (scale, (k,), j == 0)
        for k, own in enumerate(scales)
        for j, scale in enumerate(own)
        if not is_bare_dimension(scale)
    ]
    return found + [(node, dims_of(node, signal), False) for node in _listed(signal, "coordinates")]


def cf_errors(signal: Any) -> Any:
    """Return the ancillary variable or coordinate that holds the standard errors, or None."""
    for node in _listed(signal, "ancillary_variables") + _listed(signal, "coordinates"):
        named = role_of(f"{node.name.split('/')[-1]} {text(node, 'standard_name')}") is Role.ERROR
        if named and sorted(node.shape) == sorted(signal.shape):
            return node
    return None


def data_variables(group: Any) -> list[str]:
    """Return the names of the variables in a group that have dimensions and describe no other."""
    nodes = {name: node for name, node in children(group) if isinstance(node, h5py.Dataset)}
    keys = "coordinates", "ancillary_variables", "bounds"
    serving = [other for node in nodes.values() for key in keys for other in _listed(node, key)]
    return [
        name
        for name, node in nodes.items()
        if "DIMENSION_LIST" in node.attrs and node.dtype.kind in "iuf" and node not in serving
    ]
