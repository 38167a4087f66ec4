"""Bring a simulated spectrum to the terms of a measured one."""

from __future__ import annotations

import tomllib
import warnings
from typing import TypeVar

import numpy as np
import xarray
from scipy.interpolate import CubicSpline

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array

Spectra = TypeVar("Spectra", xarray.Dataset, xarray.DataArray)
_REACH = 6  # standard deviations
_SIGMA = 1 / np.sqrt(8 * np.log(2))  # over the full width


def _widths(result: xarray.Dataset, omega: Array) -> tuple[Array, float]:
    """Return the result's eta at some losses, and the full width of its own Gaussian."""
    # A result from an MPO has no job. Its eta is a number, or one for each of its losses.
    one_point = "job" in result and not result["job"].ndim  # of a scan, with a job of its own
    job = (one_point and result["job"].item()) or result.attrs.get("job")
    keys = tomllib.loads(job)["spectrum"] if job else result.attrs
    eta, resolution = keys.get("eta", 0.0), float(keys.get("omega_resolution", 0.0))
    if isinstance(eta, dict):
        return np.interp(omega, eta["omega"], eta["width"]), resolution
    return np.full(len(omega), np.min(eta)), resolution


def _is_too_coarse(result: xarray.Dataset) -> bool:
    """Tell whether lines can fall between the points of omega."""
    omega = np.unique(result["omega"])
    if len(omega) < 2 or not {"job", "eta"} & result.attrs.keys():
        return False
    eta, resolution = _widths(result, omega)
    return bool(np.diff(omega).min() > 1.5 * np.hypot(eta.min(), _SIGMA * resolution))


def elastic_reach(broadened: xarray.Dataset) -> float:
    """Return the loss below which a comparison leaves out the elastic line."""
    (eta,), resolution = _widths(broadened, np.zeros(1))
    return float(2 * eta + np.hypot(resolution, broadened.attrs["resolution"]))


def _spline(omega: Array, values: Array) -> CubicSpline:
    grid, first = np.unique(omega, return_index=True)
    if len(grid) < 2:
        raise InputError(
            "The spectrum has a single energy loss. Use more points in spectrum.omega."
        )
    return CubicSpline(grid, np.nan_to_num(values[..., first]), axis=-1)


def broaden(spectra: Spectra, fwhm: float) -> Spectra:
    """Convolve along `omega` with a Gaussian of this full width at half maximum.

    Takes a result or its intensity; an XAS alone is broadened along `omega_in`.
    The integral runs over a cubic spline through the
    points, so the grid may be uneven or coarser than the Gaussian. It must resolve eta, and
    reach a width beyond the features: at its ends, only the inner half of the Gaussian counts.
    """
    if not 0 <= fwhm < np.inf:
        raise InputError(f"The resolution {fwhm} must be a finite width, zero or more.")
    width = float(np.hypot(fwhm, spectra.attrs.get("resolution", 0)))
    if isinstance(spectra, xarray.Dataset) and "intensity" not in spectra:
        along = {
            name: broaden(values.rename(omega_in="omega"), fwhm).rename(omega="omega_in")
            for name, values in spectra.data_vars.items()
            if name in ("xas", "fluorescence_yield") or str(name).endswith("dichroism")
        }
        return spectra.assign(along).assign_attrs(resolution=width)
    if isinstance(spectra, xarray.Dataset):
        if fwhm and _is_too_coarse(spectra):
            warnings.warn(
                "The omega grid is coarser than eta and can miss lines; the broadened spectrum "
                "is rough.",
                stacklevel=2,
            )
        return spectra.assign(intensity=broaden(spectra["intensity"], fwhm)).assign_attrs(
            resolution=width
        )
    if fwhm == 0:
        return spectra
    ordered = spectra.transpose(..., "omega")
    omega, sigma = ordered["omega"].values, _SIGMA * fwhm
    spline = _spline(omega, ordered.values)
    reach = min(_REACH * sigma, np.ptp(omega))
    nodes = int(np.clip(4 * reach / np.diff(spline.x).min(), 50, 2000))
    total, norm = np.zeros(ordered.shape), np.zeros(len(omega))
    for offset in np.linspace(-reach, reach, 2 * nodes + 1):
        at = omega + offset
        weight = np.exp(-0.5 * (offset / sigma) ** 2) * (at >= spline.x[0]) * (at <= spline.x[-1])
        total += weight * spline(at)
        norm += weight
    return ordered.copy(data=np.where(np.isnan(ordered.values), np.nan, total / norm)).transpose(
        *spectra.dims
    )


def _losses(measured: xarray.DataArray) -> Array:
    """Return the energy losses of a measured spectrum, which must be its coordinate `omega`."""
    if not isinstance(measured, xarray.DataArray):
        kind = type(measured).__name__
        raise InputError(f"The data must be a DataArray, as read_measured gives, not a {kind}.")
    if "omega" not in measured.coords:
        axis = next(reversed(measured.dims), "omega")
        remedy = (
            f"If '{axis}' is the energy loss, use data.rename({{'{axis}': 'omega'}})."
            if axis in measured.coords
            else f"Add it, as in data.assign_coords(omega=('{axis}', losses))."
        )
        raise InputError(
            f"The data have the axes {measured.dims}, and no coordinate 'omega' with their energy "
            f"loss. {remedy}"
        )
    if measured.ndim != 1:
        raise InputError("The data are a map. Select one spectrum, or use mpsrixs.fit.")
    return measured["omega"].values


def on_measured_grid(simulated: xarray.DataArray, measured: xarray.DataArray) -> Array:
    """Return the simulated spectrum at the measured energies, with NaN outside its own."""
    curve = simulated.squeeze(
        [dim for dim in simulated.dims if dim != "omega" and simulated.sizes[dim] == 1]
    )
    if curve.dims != ("omega",):
        raise InputError(
            f"The simulated spectrum has the axes {curve.dims}. Select one curve over omega, with "
            ".isel or .sel."
        )
    return on_grid(curve["omega"].values, curve.values, _losses(measured))


def on_grid(grid: Array, values: Array, energies: Array) -> Array:
    return np.asarray(_spline(grid, values)(energies, extrapolate=False))


def best_scale(simulated: Array, measured: Array, errors: Array) -> float:
    weights = simulated / (errors**2 if np.all(errors > 0) else 1)
    return float(weights @ measured / (weights @ simulated))


def fit_scale(
    simulated: xarray.DataArray, measured: xarray.DataArray, elastic: float = 0.0
) -> float:
    """Return the least-squares factor from a simulated curve to the measured one.

    Points with |omega| < `elastic`, and those outside the simulated range, are left out.
    Points weigh as 1 / error^2 if the measurement has errors and all are positive.
    """
    model, omega = on_measured_grid(simulated, measured), measured["omega"].values
    used = np.isfinite(model + measured.values) & (np.abs(omega) >= elastic)
    if not np.any(model[used]):
        low, high = float(simulated["omega"].min()), float(simulated["omega"].max())
        raise InputError(
            f"No scale can be fitted: the data run from {omega.min():g} to {omega.max():g}, the "
            f"simulation from {low:g} to {high:g}, and |omega| < {elastic:g} is left out as "
            "elastic. Check the unit (--mev) and the sign (--negative-loss) of the data; for an "
            "absorption, give --kind xas."
        )
    errors = measured["error"].values[used] if "error" in measured.coords else np.zeros(1)
    return best_scale(model[used], measured.values[used], errors)
