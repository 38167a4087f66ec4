"""The result: an xarray Dataset, and its NetCDF file. docs/formats.md describes it."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._files import replacing
from mpsrixs._job import Job, energies
from mpsrixs._version import __version__
from mpsrixs.io._jobfile import job_text
from mpsrixs.krylov._space import Matrix
from mpsrixs.spectra._kinds import KINDS
from mpsrixs.spectra._two_step import Spectra

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
AXES = ("channel", "q", "omega_in", "omega")


def to_dataset(
    job: Job, channels: Sequence[str], momenta: Matrix, spectra: Spectra
) -> xarray.Dataset:
    import xarray

    spectrum = job.spectrum
    unit = {"unit": job.unit} if job.unit else {}
    coordinates: dict[str, Any] = {
        "channel": np.array(channels, dtype=object),
        "q": np.arange(len(momenta)),
        "omega_in": ("omega_in", energies(spectrum.omega_in), {"long_name": "incident energy"}),
        "omega": (
            "omega",
            energies(spectrum.omega),
            {"long_name": KINDS[spectrum.kind].omega_label},
        ),
    }
    if spectrum.q_over_pi is not None or spectrum.geometry:
        coordinates |= {
            f"q{axis}_over_pi": ("q", values)
            for axis, values in zip("xyz", momenta.T, strict=False)
        }
    variables = {"intensity": (AXES, spectra.intensity), "residual": (AXES[::2], spectra.residual)}
    if spectrum.kind == "rixs":
        variables["xas"] = (AXES[::2], spectra.xas)
    attributes = {
        "kind": spectrum.kind,
        "ground_energy": spectra.ground_energy,
        "ground_degeneracy": spectra.ground_degeneracy,
        "backend": job.solver.backend,
        "converged": int(not spectra.problems),
        "error_estimate": spectra.error_estimate,
        "matvecs_intermediate": spectra.matvecs_intermediate,
        "matvecs_final": spectra.matvecs_final,
        **spectra.details,
        **({"problems": "\n".join(spectra.problems)} if spectra.problems else {}),
        **({"title": job.title} if job.title else {}),
        **unit,
        "job": job_text(job),
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    return xarray.Dataset(variables, coordinates, attributes)


def save(result: xarray.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as NetCDF4. An earlier file stays whole if this fails."""
    # HDF5 can crash on a full disk, so it writes to memory and Python writes the file.
    image = io.BytesIO()
    result.to_netcdf(image, engine="h5netcdf")  # type: ignore[call-overload]
    with replacing(Path(path)) as partial:
        partial.write_bytes(image.getbuffer())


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
    if "intensity" not in result or not isinstance(version, int | np.integer):
        raise InputError(
            f"{path} is not a result of mpsrixs: it lacks the intensity or the format_version."
        )
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade mpsrixs to read it.")
    return result
