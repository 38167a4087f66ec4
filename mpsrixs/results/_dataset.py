"""The result: an xarray Dataset, and its NetCDF file. docs/formats.md describes it."""

from __future__ import annotations

import datetime
import io
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._files import misleading_result_name, replacing, resolved
from mpsrixs._version import __version__
from mpsrixs.job._read import job_text
from mpsrixs.job._resolve import scanned_angles
from mpsrixs.job._tables import Job, Spectrum, energies, has_xas
from mpsrixs.krylov._space import Array
from mpsrixs.results._messages import problems_of
from mpsrixs.spectra._convergence import ErrorSource, Result
from mpsrixs.spectra._spectra import Spectra
from mpsrixs.spectra.kinds._table import KINDS

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
AXES = ("channel", "q", "omega_in", "omega")
DICHROISMS = {"circular_dichroism": ("left", "right"), "linear_dichroism": ("sigma", "pi")}
YIELD = "fluorescence_yield"
_KEYWORDS_OF_SEL = ("method", "tolerance", "drop", "indexers")
_AS_TEXT = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, os.PathLike


Variable = tuple[tuple[str, ...], Array, dict[str, Any]]  # dimensions, values, attributes


@dataclass(frozen=True)
class ResultContents:
    """A Dataset's contents. The command line writes these, and so saves importing xarray."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attrs: dict[str, Any]

    def dataset(self) -> xarray.Dataset:
        import xarray

        return _with_safe_names(xarray.Dataset(self.variables, self.coordinates, self.attrs))


def safe_name(result: xarray.Dataset, dim: str) -> str:
    """Return the name by which `sel` can select along an axis of a scan."""
    key = result[dim].attrs.get("long_name", "")
    return key.replace(".", "_") if dim in _KEYWORDS_OF_SEL and "." in key else dim


def _with_safe_names(result: xarray.Dataset) -> xarray.Dataset:
    """They get no index of their own: a second one on an axis would break `reindex`."""
    for dim in _KEYWORDS_OF_SEL:
        if dim in result.indexes and (name := safe_name(result, dim)) not in result.variables:
            result = result.assign_coords({name: (dim, result[dim].values)})
    return result


def result_contents(
    job: Job, channels: Sequence[str], momenta: Array, result: Result
) -> ResultContents:
    layout = spectrum_contents(job.spectrum, str(job.solver.backend), channels, momenta, result)
    labels = {name: text for name in ("title", "unit") if (text := getattr(job, name))}
    return replace(layout, attrs=layout.attrs | labels | {"job": job_text(job)})


def _dichroisms(channels: Sequence[str], xas: Array) -> dict[str, Variable]:
    """`xas` is [angle, channel, omega_in]."""
    by_light = {name.split("-")[0]: xas[:, k] for k, name in enumerate(channels)}
    return {
        name: (("omega_in",), by_light[a] - by_light[b], {"long_name": f"{a} \u2212 {b}"})
        for name, (a, b) in DICHROISMS.items()
        if a in by_light and b in by_light
    }


def _angles(spectrum: Spectrum) -> tuple[tuple[str, ...], dict[str, Variable]]:
    """Return the dimension of any lists of angles, and their coordinates along it.

    It is named as in a scan, after the first key whose values all differ.
    """
    scans = scanned_angles(spectrum)
    distinct = (key for key, values in scans.items() if len(set(values)) == len(values))
    dims = (next(distinct, "angle"),) if scans else ()
    if dims == ("angle",):
        scans["angle"] = np.arange(len(next(iter(scans.values()))))
    return dims, {
        key: (dims, values, {} if key == "angle" else {"long_name": f"spectrum.geometry.{key}"})
        for key, values in scans.items()
    }


def _variables(
    spectrum: Spectrum, channels: Sequence[str], spectra: Spectra
) -> dict[str, Variable]:
    """The values have the angle as a further, first axis."""
    intensity, weight, residual, xas = (
        values.reshape(-1, len(channels), *values.shape[1:])
        for values in (spectra.intensity, spectra.total_weight, spectra.residual, spectra.xas)
    )
    variables: dict[str, Variable] = (
        _dichroisms(channels, xas)
        if spectrum.kind == "xas"
        else {"intensity": (AXES, intensity, {}), "total_weight": (AXES[:-1], weight, {})}
    )
    variables["residual"] = AXES[::2], residual, {}
    if has_xas(spectrum):
        variables["xas"] = AXES[::2], xas, {}
    detected = spectrum.kind == "rixs" and (spectrum.geometry or spectrum.powder)
    if detected or spectrum.fluorescence:
        variables[YIELD] = AXES[::2], weight.mean(axis=2), {}
    return variables


def main_variable(result: xarray.Dataset) -> str | None:
    """Absorption alone has no map, levels have no spectrum, and a fit is a list of points."""
    return next(
        (name for name in ("intensity", "xas", "degeneracy", "simulation") if name in result), None
    )


def scanned_axes(result: xarray.Dataset) -> list[str]:
    return [
        str(dim)
        for dim in result[main_variable(result)].dims
        if dim not in (*AXES, "level", "point")
    ]


def spectrum_contents(
    spectrum: Spectrum, backend: str, channels: Sequence[str], momenta: Array, result: Result
) -> ResultContents:
    """`momenta` is [angle, q, axis], and the result has all channels for each angle in turn."""
    spectra, details, problems = result.spectra, dict(result.spectra.details), problems_of(result)
    if (cutoff := result.setting.phonon_cutoff) and (
        term := result.errors.get(ErrorSource.PHONON_CUTOFF)
    ):
        details |= {"phonon_cut": cutoff.quanta, "phonon_cut_error": term.value}
    incident = "unused" if spectrum.omega_in is None else "incident energy"
    coordinates: dict[str, Variable] = {
        "channel": (("channel",), np.array(channels, dtype=object), {}),
        "q": (("q",), np.arange(momenta.shape[1]), {}),
        "omega_in": (("omega_in",), energies(spectrum.omega_in), {"long_name": incident}),
    }
    along, angles = _angles(spectrum)
    variables = {
        name: ((*along, *dims), values if along else values[0], labels)
        for name, (dims, values, labels) in _variables(spectrum, channels, spectra).items()
    }
    coordinates |= angles
    if spectrum.kind == "xas":
        del coordinates["q"]
    else:
        label = {"long_name": KINDS[spectrum.kind].omega_label}
        coordinates["omega"] = ("omega",), energies(spectrum.omega), label
    if spectrum.kind != "xas" and (spectrum.q_over_pi is not None or spectrum.geometry):
        moving = bool(along) and spectrum.q_over_pi is None  # q then follows the angles
        coordinates |= {
            f"q{axis}_over_pi": ((*along, "q"), values, {}) if moving else (("q",), values[0], {})
            for axis, values in zip("xyz", momenta.transpose(2, 0, 1), strict=False)
        }
    attributes = {
        "kind": spectrum.kind,
        "ground_energy": result.ground_energy,
        "ground_degeneracy": result.ground_degeneracy,
        "backend": backend,
        "converged": int(result.converged),
        "error_estimate": result.error_estimate,
        "matvecs_intermediate": spectra.matvecs_intermediate,
        "matvecs_final": spectra.matvecs_final,
        **details,
        **({"problems": "\n".join(problems)} if problems else {}),
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    return ResultContents(variables, coordinates, attributes)


def write(layout: ResultContents, path: Path) -> None:
    import h5netcdf
    import h5py

    # HDF5 can crash on a full disk, so it writes to memory and Python writes the file.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs.update(layout.attrs)
        extra = {name: dims for name, (dims, _, _) in layout.coordinates.items() if dims != (name,)}
        for name, (dims, values, attributes) in (layout.coordinates | layout.variables).items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            text = values.dtype.kind in "OU"
            variable = file.create_variable(
                name,
                dims,
                h5py.string_dtype() if text else values.dtype,
                data=values.astype(object) if text else values,
            )
            variable.attrs.update(attributes)
            if name in layout.variables and (
                along := [c for c, own in extra.items() if set(own) <= set(dims)]
            ):
                variable.attrs["coordinates"] = " ".join(along)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def _storable(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """NetCDF's attributes are numbers or text."""

    def stored(value: Any) -> Any:
        items = np.array(value, object).ravel()
        if isinstance(value, _AS_TEXT):
            return str(value)
        if items.size and all(isinstance(item, _AS_TEXT) for item in items):
            return list(map(str, items))
        flags = items.size and all(isinstance(item, bool | np.bool_) for item in items)
        return np.array(value, np.int8) if flags else value

    return {name: stored(value) for name, value in attributes.items()}


def _with_plain_times(result: xarray.Dataset) -> xarray.Dataset:
    """xarray stores only NumPy's times, which have no zone."""

    def in_utc(moment: Any) -> Any:
        aware = getattr(moment, "tzinfo", None)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if aware else moment

    for name, variable in list(result.variables.items()):
        if variable.size and (variable.dtype == object or hasattr(variable.dtype, "tz")):
            items = np.asarray(variable.data, object).ravel()
            if all(isinstance(item, datetime.date) for item in items):
                times = np.array([str(in_utc(item)) for item in items], "datetime64")
                result[name] = variable.dims, times.reshape(variable.shape), variable.attrs
    return result


def save(result: xarray.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as NetCDF4, with all that you added. An earlier file survives a failure.

    The format does not follow the name. A suffix such as .csv gets a warning and not an error,
    so that the result is kept.
    """
    result, image = _with_plain_times(result.drop_encoding().copy()), io.BytesIO()
    result.attrs = _storable(result.attrs)
    for variable in result.variables.values():
        variable.attrs = _storable(variable.attrs)
    try:
        result.to_netcdf(image, engine="h5netcdf")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} was not written, as NetCDF cannot hold this: {error}") from error
    with replacing(resolved(Path(path))) as partial:
        partial.write_bytes(image.getbuffer())
    if advice := misleading_result_name(Path(path)):
        warnings.warn(f"{path} was written, but {advice}", stacklevel=2)


def load(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Read a result into memory."""
    import xarray

    if not Path(path).is_file():
        raise InputError(
            f"Cannot read the result {path}: there is no such file. Make one with 'mpsrixs run'."
        )
    try:
        result = xarray.load_dataset(Path(path), engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable NetCDF4 result ({error}). Make one with 'mpsrixs run'."
        ) from error
    version = result.attrs.get("format_version")
    if not main_variable(result) or not isinstance(version, int | np.integer):
        raise InputError(
            f"{path} is not a result of mpsrixs: it lacks the intensity or the format_version."
        )
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade mpsrixs to read it.")
    return _with_safe_names(result)
