"""The quantum Fisher information of a structure factor, which witnesses entanglement.

    f_Q(q) = 4 int_0^inf dw tanh(w / 2T) (1 - exp(-w / T)) S(q, w)

See Hauke et al., Nature Physics 12, 778, and Scheie et al., arXiv:2102.08376. S is the spectrum
before broadening, whose tails would else count as entanglement. So the integral is taken over all
positive sums of lines that give the map and its total weight, within their errors.
"""

from __future__ import annotations

import tomllib
from typing import TYPE_CHECKING

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._infinite import length_key
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.job._tables import Job, energies
from mpsrixs.job._units import temperature
from mpsrixs.job._widths import line_shape
from mpsrixs.krylov._space import RealArray
from mpsrixs.results._dataset import AXES
from mpsrixs.spectra import _balance
from mpsrixs.spectra._line_shape import LineShape
from mpsrixs.spectra._spectra import reference_peaks

if TYPE_CHECKING:
    import xarray


def _lines(line: LineShape, T: float, balanced: bool) -> tuple[RealArray, RealArray]:
    """Return spectra [omega, line] of unit weight, and the f_Q of each."""
    energies = _balance.line_energies(line)
    tanh = np.tanh(energies / (2 * T))
    if balanced:
        return _balance.balanced_lines(line, energies, T), 4 * tanh**2
    losses = -4 * tanh * np.expm1(-energies / T)
    return line.at(np.concatenate([energies, -energies])).T, np.concatenate([losses, 0 * losses])


def _integral(
    lines: RealArray, kernel: RealArray, values: RealArray, errors: RealArray
) -> tuple[float, float]:
    """Return kernel @ weights for the best weights, and the most that others can differ by.

    The weights are those for which lines @ weights gives the `values` to within their `errors`.
    """
    from scipy.optimize import linprog

    lines, values = lines / errors[:, None], values / errors
    best = _balance.nearest_sum(lines, values)
    room = max(1.0, 1.5 * np.abs(lines @ best - values).max())
    limits, unit = np.concatenate([values + room, room - values]), np.abs(lines).max()
    ends = [linprog(s * kernel, np.vstack([lines, -lines]) / unit, limits) for s in (1, -1)]
    value = float(kernel @ best)
    return value, max(abs(kernel @ end.x / unit - value) if end.success else np.inf for end in ends)


def _check(result: xarray.Dataset, job: Job) -> None:
    if job.spectrum.kind != "structure-factor":
        raise InputError(
            f"The Fisher information needs spectrum.kind = 'structure-factor', not "
            f"'{job.spectrum.kind}'."
        )
    if job.solver.core_sum == "centre" and not length_key(job.lattice):
        raise InputError(
            "The Fisher information needs solver.core_sum = 'exact'. The error of a centre-site "
            "sum could pass for entanglement."
        )
    if not np.array_equal(result.omega, energies(job.spectrum.omega)) or result.attrs.get(
        "resolution"
    ):
        raise InputError(
            "The Fisher information needs the whole omega axis, with no further broadening."
        )


def _of_one(result: xarray.Dataset, in_scan: bool) -> RealArray:
    """Return f_Q and its error, as [2, channel, q]. They are NaN where a scan's point has none."""
    weights, error = result.total_weight.values[..., 0], float(result.error_estimate)
    found, maps = np.full((2, *weights.shape), np.nan), result.intensity.values[:, :, 0]
    if not (text := str(np.asarray(result.job).item())):
        return found
    _check(result, job := read_job(tomllib.loads(text)))
    if not (T := temperature(job)):
        if job.spectrum.elastic and not in_scan:
            raise InputError(
                "At no temperature, the Fisher information is 4 times the inelastic weight. Run "
                "the job with spectrum.elastic = false."
            )
        return found if job.spectrum.elastic else np.array([4 * weights, 4 * error * weights])
    if not np.isfinite(maps.sum() + weights.sum() + error):
        return found
    line = line_shape(job.spectrum)
    chosen = _balance.thinned(line)
    lines, kernel = _lines(line.part(chosen), T, Problem(job).in_detailed_balance)
    lines = np.vstack([lines, np.ones(len(kernel))])
    peaks = [reference_peaks(each, job.solver.accuracy_of == "spectrum") for each in maps]
    for c, q in np.ndindex(weights.shape):
        values, own = np.append(maps[c, q, chosen], weights[c, q]), np.abs(maps[c, q]).max()
        errors = np.full(len(values), error * peaks[c][q] + _balance.RESOLUTION * own)
        errors[-1] *= abs(weights[c, q]) / (own or 1)
        found[:, c, q] = _integral(lines, kernel, values, errors) if errors.all() else 0
    return found


def fisher_information(result: xarray.Dataset) -> xarray.Dataset:
    """Return the quantum Fisher information f_Q of a site, from a structure factor or its scan.

    The result has `fisher_information` and its `error`, for each channel and q. For one component
    of spins s, f_Q / (4 s^2) > m shows that more than m of them are entangled.
    """
    import xarray

    if not isinstance(result, xarray.Dataset) or "total_weight" not in result:
        raise InputError("fisher_information takes the result of a structure factor, as it is.")
    axes = [str(dim) for dim in result.intensity.dims if dim not in AXES]
    if missing := [axis for axis in AXES if axis not in result.intensity.dims]:
        raise InputError(f"This result has lost its axis {missing[0]}. Select from f_Q instead.")
    result = result.transpose(*axes, *AXES, ...)
    found = np.zeros((2, *(result.sizes[axis] for axis in (*axes, *AXES[:2]))))
    for index in np.ndindex(found.shape[1:-2]):
        found[:, *index] = _of_one(result.isel(dict(zip(axes, index, strict=True))), bool(axes))
    like = result.total_weight.isel(omega_in=0, drop=True)
    values, errors = (like.copy(data=each) for each in found)
    return xarray.Dataset({"fisher_information": values, "error": errors})
