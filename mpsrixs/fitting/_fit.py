"""One fit, from its request to its result."""

import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from mpsrixs._errors import InputError
from mpsrixs._version import __version__
from mpsrixs.driver._session import memory_limit, open_session
from mpsrixs.fitting import _notes
from mpsrixs.fitting._derivatives import Differences
from mpsrixs.fitting._forward import Forward
from mpsrixs.fitting._linear import Linear
from mpsrixs.fitting._parameters import spans
from mpsrixs.fitting._request import Options, read_request
from mpsrixs.fitting._runs import Runs
from mpsrixs.fitting._search import Minimum, Search
from mpsrixs.fitting._spectra import angles_left_to, measured_axes, spectra_of, stand_ins
from mpsrixs.fitting._starts import along_the_valley, from_several
from mpsrixs.fitting._uncertainty import Uncertainty, uncertainty_at
from mpsrixs.job._fields import plain
from mpsrixs.job._read import (
    JobLike,
    as_written,
    job_data,
    job_text,
    read_job,
    value_at,
    with_changes,
)
from mpsrixs.measured._curves import side_by_side
from mpsrixs.measured._names import unit_in
from mpsrixs.results._dataset import FORMAT_VERSION
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra.kinds._table import KINDS

_log = logging.getLogger("mpsrixs")


def _members(search: Search) -> dict[str, Any]:
    """Return which spectra use each parameter, and the number in its label, or -1 for none."""
    forward, linear = search.differences.forward, search.linear
    suffixes = [p.key.removeprefix(p.name) for p in forward.parameters] + linear.labels
    numbers = [int(x.split("[")[-1][:-1]) if x.endswith("]") else -1 for x in suffixes]
    used_by = np.vstack([forward.numbers.used_by(), linear.used_by]).astype(np.int8)
    return {"member": ("parameter", numbers), "used_by": (("parameter", "spectrum"), used_by)}


def _components(best: Minimum, options: Options) -> dict[str, Any]:
    """Return the parts that add up to the fitted curve."""
    *lines, background, slope = best.solution.terms
    parts = dict(zip(("simulation", "elastic_peak", *options.components), lines, strict=True))
    parts["background"] = background + slope
    names = np.array(
        [name for name, values in parts.items() if name != "elastic_peak" or values.any()],
        dtype=object,
    )
    variables: dict[str, Any] = {
        "part": ("part", names),
        "component": (("part", "point"), [parts[name] for name in names]),
    }
    if options.self_absorption:
        variables["unabsorbed"] = "point", best.solution.factors[0] * best.shapes.unabsorbed
    return variables


def _dataset(
    search: Search,
    ends: Sequence[Minimum],
    best: Minimum,
    found: Uncertainty,
    options: Options,
    notes: list[str],
) -> xarray.Dataset:
    forward, linear = search.differences.forward, search.linear
    parameters, unbounded = forward.parameters, np.full(len(linear.labels), np.inf)
    labels = np.array([*(p.key for p in parameters), *linear.labels], dtype=object)
    minima, (low, high, _) = _notes.minima_of(ends, found), spans(parameters)
    notes = [
        *_notes.on_parameters(parameters, labels.tolist(), best, found),
        *_notes.on_starts(parameters, ends, minima),
        *_notes.on_residuals(linear, best, search.freedom, search.known_errors),
        *notes,
    ]
    problems = [*best.shapes.problems]
    if best.left >= 1:
        problems.append(
            f"The search stopped where chi2 could still fall by about {best.left:.2g}. Start again "
            "from these values, or lower solver.accuracy."
        )
    job = as_written(forward.jobs.data_at(best.x))
    changes = [plain(spectrum.changes) for spectrum in linear.spectra]
    attrs = {
        "kind": "fit",
        "chi2": best.chi2,
        "chi2_reduced": best.chi2 / search.freedom,
        "degrees_of_freedom": search.freedom,
        "serial_correlation": best.serial_correlation,
        "converged": int(not problems),
        **({"problems": "\n".join(problems)} if problems else {}),
        "notes": "\n".join(notes),
        "runs": forward.runs.count,
        **{name: text for name in ("title", "unit") if (text := getattr(forward.job, name))},
        "job": job_text(job),
        **({"changes": json.dumps(changes)} if any(changes) else {}),
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    result = side_by_side(
        [s.curve for s in linear.spectra], best.solution.model, linear.used, attrs
    )
    if "angle" in result.coords and len(kinds := {s.kind_of_angle for s in linear.spectra}) == 1:
        result["angle"].attrs["long_name"] = kinds.pop()
    if kind := KINDS.get(job.spectrum.kind):
        result["energy"].attrs["long_name"] = kind.omega_label
    at_bound = np.append(_notes.at_bounds(parameters, best.x, found), best.solution.held)
    variables = {
        "value": ("parameter", np.append(best.x, best.solution.values)),
        "uncertainty": ("parameter", np.where(found.free, np.inf, found.deviations)),
        "correlation": (("parameter", "other"), found.correlation),
        "lower": ("parameter", np.append(low, -unbounded)),
        "upper": ("parameter", np.append(high, unbounded)),
        "at_bound": ("parameter", at_bound.astype(np.int8)),
        "background": ("point", best.solution.terms[1:].sum(axis=0)),
        "end_value": (("start", "parameter"), [np.append(e.x, e.solution.values) for e in ends]),
        "end_chi2": ("start", [end.chi2 for end in ends]),
        "end_minimum": ("start", minima),
    }
    result = result.assign_coords(parameter=labels, other=labels).assign(variables)
    return result.assign(_members(search)).assign(_components(best, options))


def fit_job(
    job: JobLike,
    data: Any,
    vary: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    checkpoint: Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    report: Callable[[str], None] = _log.info,
) -> xarray.Dataset:
    tables = job_data(job)
    notes, unit = list[str](), unit_in(str(value_at(tables, "unit") or "eV"))
    request = read_request(data, vary, options, notes, unit)
    tables = with_changes(tables, angles_left_to(request.entries, tables))
    missing = stand_ins(tables)
    typed = read_job(tables := with_changes(tables, missing))
    spectra, chosen = list(spectra_of(tables, typed, request, notes)), request.options
    linear = Linear(spectra, chosen, typed.spectrum.elastic)
    known_errors = all(s.has_errors for s in spectra)
    tables = with_changes(tables, {k: v for k, v in measured_axes(spectra).items() if k in missing})
    with open_session(
        memory_limit(typed), bool(checkpoint), workers, scheduler, progress
    ) as session:
        forward = Forward(tables, spectra, request.bounds, chosen, Runs(session, checkpoint))
        search = Search(Differences(forward, linear.used), linear, known_errors, report)
        if search.freedom < 1:
            raise InputError(
                f"{linear.used.sum()} point(s) cannot fix {linear.used.sum() - search.freedom} "
                "parameter(s). Give more data, or leave out less."
            )
        ends = from_several(search, chosen.starts, notes)
        best = min(ends, key=lambda end: end.chi2)
        if not best.shapes.simulated[linear.used].any():
            raise InputError("The job gives no intensity at these data. Check its channel and q.")
        report("finding the uncertainties")
        found = uncertainty_at(search, best)
        ends += [] if chosen.starts == 1 else along_the_valley(search, best, found)
        if (lowest := min(ends, key=lambda end: end.chi2)) is not best:
            best, found = lowest, uncertainty_at(search, lowest)
        return _dataset(search, ends, best, found, chosen, notes)


def fit(
    job: JobLike,
    data: Any,
    vary: Mapping[str, tuple[float, float]] | None = None,
    resolution: float | None = None,
    *,
    scale: str | float | None = None,
    background: str | float | None = None,
    slope: str | None = None,
    elastic_peak: str | None = None,
    omega_offset: str | float | None = None,
    omega_in_offset: str | float | None = None,
    exclude: Sequence[tuple[float, float]] | None = None,
    starts: int | None = None,
    window: tuple[float, float] | None = None,
    sharing: Mapping[str, str] | None = None,
    components: Mapping[str, Mapping[str, Any]] | None = None,
    self_absorption: Mapping[str, Any] | None = None,
    crystal: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> xarray.Dataset:
    """Fit numbers of a job within bounds, as in `vary={"model.U": (4, 12)}`, from the job's values.

    `data` is a DataArray as `read_measured` gives it, a file, a dict that adds the conditions of
    one of those, or a list of them; or a TOML file that lists them. `resolution` is the
    instrument's Gaussian full width, by default 0.

    `scale` and `background` are "shared" by all spectra, and `slope`, `elastic_peak` and the
    offsets are "none". Each may also be fitted for each "file" or for "each" spectrum, and a number
    fixes it. `exclude` lists ranges of the loss to leave out. With more `starts`, the others are
    spread over the bounds; by default a few are added if the match is poor.
    `window`, `sharing`, `components`, `self_absorption` and `crystal` are as in a TOML list.
    The remaining arguments are those of `run`.

    Returns `value` and `uncertainty` over `parameter`, `correlation`, and the best `simulation`
    beside what was `measured`. Read `attrs["notes"]`: a parameter that the data do not fix has an
    infinite uncertainty. docs/fitting.md has the rest.
    """
    options = {"resolution": resolution, "scale": scale, "background": background, "slope": slope}
    more = {"omega_offset": omega_offset, "omega_in_offset": omega_in_offset, "starts": starts}
    chosen: dict[str, Any] = options | more | {"elastic_peak": elastic_peak, "exclude": exclude}
    chosen |= {"window": window, "sharing": sharing, "components": components, "crystal": crystal}
    chosen["self_absorption"] = self_absorption
    folder = None if checkpoint is None else Path(checkpoint)
    return fit_job(job, data, vary, chosen, folder, workers, scheduler)
