"""The plot command."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure

from mpsrixs._errors import InputError, suggest
from mpsrixs.cli._data_options import Picks, numbers_in, one_for_each
from mpsrixs.job._read import parse_setting
from mpsrixs.measured._compare import broaden, elastic_reach
from mpsrixs.measured._curves import Curve, curves_of
from mpsrixs.measured._names import unit_in
from mpsrixs.measured._overlay import overlaid
from mpsrixs.measured._read import read_measured
from mpsrixs.plotting import plot_fit
from mpsrixs.plotting._figures import View, comparison, overview, save_titled
from mpsrixs.plotting._journal import check_figure_path, for_journal
from mpsrixs.plotting._labels import nearest, select
from mpsrixs.plotting._panels import NO_XAS
from mpsrixs.plotting._parameters import plot_parameters
from mpsrixs.results._dataset import load, safe_name, scanned_axes
from mpsrixs.results._table import widened


def _scan_point(result: xarray.Dataset, choices: list[str]) -> xarray.Dataset:
    for name, value in (parse_setting(text, "--at") for text in choices):
        scanned = scanned_axes(result)
        name = next((dim for dim in scanned if safe_name(result, dim) == name), name)
        if name not in scanned:
            raise InputError(
                f"--at {name}: the result is no scan over that. "
                f"{suggest(name, scanned) if scanned else 'Leave it out.'}"
            )
        values = result[name].values.tolist()
        if value not in values and str(value) not in values:
            raise InputError(f"--at {name}={value} was not computed. Choose from: {values}.")
        result = result.isel({name: values.index(value if value in values else str(value))})
    return result


def momentum_texts(q: list[str], q_over_pi: list[str]) -> list[str]:
    """Write each --q-over-pi as a --q with a decimal point, which cannot be taken for an index."""
    if q and q_over_pi:
        raise InputError("Give --q or --q-over-pi, not both.")
    return q or [",".join(map(str, numbers_in(text, "--q-over-pi"))) for text in q_over_pi]


def _momentum(text: str | None) -> Any:
    """A whole number is an index."""
    if text is None:
        return None
    return int(text) if text.strip().lstrip("-").isdecimal() else numbers_in(text, "--q")


def _warn_of_indices(result: xarray.Dataset, texts: list[str]) -> None:
    """In a fit --q is always a momentum, so a whole number here may be meant as one."""
    if "qy_over_pi" in result.coords or "qx_over_pi" not in result.coords:
        return
    known = result["qx_over_pi"].values
    for q in (q for q in map(_momentum, dict.fromkeys(texts)) if isinstance(q, int)):
        if known.ndim == 1 and q in known and -len(known) <= q < len(known) and known[q] != q:
            warnings.warn(
                f"--q {q} is an index, and picks q / pi = {known[q]:g}. For the momentum, give "
                f"--q-over-pi {q}.",
                stacklevel=1,
            )


def _measured(
    path: Path, result: xarray.Dataset, reading: dict[str, Any], omega_in: float | None
) -> xarray.DataArray:
    unit = unit_in(result.attrs.get("unit", ""))
    measured = read_measured(path, to=unit, omega_in=omega_in, **reading)
    if not unit and (own := measured["omega"].attrs.get("unit", "eV")) != "eV":
        warnings.warn(
            f"{path} gives its energies in {own}. If the job is in eV, add --unit {own}, or --mev "
            "for meV.",
            stacklevel=1,
        )
    return measured


def _pairs(
    result: xarray.Dataset, files: list[list[Curve]], picks: Picks, kind: str | None
) -> list[tuple[xarray.Dataset, Curve]]:
    """Find the channel, the momentum and the incident energy of each measured spectrum."""
    curves = [curve for own in files for curve in own]
    by_file = len(picks.momenta) in (1, len(files))
    momenta = one_for_each(
        list(map(_momentum, picks.momenta)), len(files if by_file else curves), "--q"
    )
    channels = one_for_each(picks.channels, len(files), "--channel")
    along_q = any(len({c.place.get("q", c.place.get("angle")) for c in own}) > 1 for own in files)
    stated = np.array([[c.place.get("q", np.nan)] for c in curves])
    same = np.isclose(stated, np.ravel(result.get("qx_over_pi", np.nan)), atol=1e-3)
    if not picks.momenta and np.all(same.sum(axis=1) == 1):  # the file's q are the result's
        momenta, by_file = same.argmax(axis=1).tolist(), False
    elif (along_q or kind == "dispersion") and len(picks.momenta) < len(curves):
        if picks.momenta or along_q or len(curves) != result.sizes.get("q"):
            raise InputError(
                f"The data hold {len(curves)} spectra along q. Give --q for each: in the order of "
                "the files, and within a map by its rising q or angle."
            )
        momenta, by_file = list(range(len(curves))), False
    pairs = []
    for k, curve in enumerate(curves):
        q = None if curve.absorption else momenta[curve.file if by_file else k] or 0
        part = select(result, channels[curve.file] or 0, q)
        if curve.absorption and "xas" not in part:
            raise InputError(NO_XAS)
        if not curve.absorption and "omega_in" not in curve.place and part.sizes["omega_in"] > 1:
            if len(curves) > 1 and kind in ("map", "stack"):
                raise InputError(
                    f"{curve.source} does not say its incident energy. Give --omega-in for each."
                )
            curve = replace(
                curve,
                place=curve.place
                | {"omega_in": nearest(part, "omega_in", None)["omega_in"].item()},
            )
        pairs.append((part, curve))
    return pairs


def _nearest_rows(curves: list[Curve], omega_in: float | None) -> list[Curve]:
    if omega_in is None or len(curves) == 1 or "omega_in" not in curves[0].place:
        return curves
    gaps = np.abs([curve.place["omega_in"] - omega_in for curve in curves])
    if gaps.min() > np.ptp([curve.place["omega_in"] for curve in curves]) / 2 > 0:
        raise InputError(f"--omega-in {omega_in:g} lies far outside {curves[0].source}.")
    return [curve for curve, gap in zip(curves, gaps, strict=True) if gap == gaps.min()]


def _with_data(
    result: xarray.Dataset,
    view: View,
    picks: Picks,
    resolution: float,
    paths: list[Path],
    reading: dict[str, Any],
    elastic: float | None,
) -> Figure:
    kind = view.kind.lower() if view.kind else None if "intensity" in result else "xas"
    if view.omega is not None or "channel" not in result.dims:
        raise InputError(
            "--data goes over a computed spectrum, along its whole energy axis. Leave out one or "
            "the other."
        )
    energies = one_for_each(picks.energies, len(paths), "--omega-in")
    data = [
        _measured(path, result, reading, energy)
        for path, energy in zip(paths, energies, strict=True)
    ]
    like_a_fit = any([view.window, view.marks, view.spacing, view.vmax, view.parameters])
    plain = kind in (None, "cut") and view.residuals and not like_a_fit
    if len(data) == 1 and data[0].ndim == 1 and plain:
        (channel,), (q,) = (
            one_for_each(*each)
            for each in ((picks.channels, 1, "--channel"), (picks.momenta, 1, "--q"))
        )
        omega_in = data[0]["omega_in"].item() if "omega_in" in data[0].coords else None
        options = {"omega_in": omega_in, "resolution": resolution, "elastic": elastic}
        figure = comparison(result, data[0], channel=channel or 0, q=_momentum(q) or 0, **options)
        return for_journal(figure, view.columns) if view.columns else figure
    files = [
        _nearest_rows(curves_of(measured, k, kind == "xas", None), energy)
        for k, (measured, energy) in enumerate(zip(data, energies, strict=True))
    ]
    result = broaden(
        result.drop_vars("intensity", errors="ignore") if kind == "xas" else result, resolution
    )
    elastic = elastic_reach(result) if elastic is None and kind != "xas" else elastic
    compared = overlaid(
        _pairs(result, files, picks, kind), elastic or 0.0, kind in ("map", "dispersion", "stack")
    )
    return _fit_figure(compared, kind, view, {})


def _fit_figure(fit: xarray.Dataset, kind: str | None, view: View, at: dict[str, Any]) -> Figure:
    if view.parameters:
        from mpsrixs.fitting._derived import with_derived

        fit = with_derived(fit, view.parameters)
        return plot_parameters(
            widened(fit) if view.widen else fit, view.parameters, columns=view.columns
        )
    keys = "columns", "residuals", "vmax", "window", "marks", "spacing"
    options = {key: getattr(view, key) for key in keys}
    return plot_fit(fit, kind=kind, at=at, **options)


def plot(
    source: Path,
    output: Path,
    view: View,
    picks: Picks,
    at: list[str],
    resolution: float,
    title: str | None,
    data: list[Path],
    reading: dict[str, Any],
    elastic: float | None,
) -> None:
    check_figure_path(output, source, *data)
    result, conditions = load(source), dict[str, list[Any]]()
    if "simulation" in result:
        for name, value in (parse_setting(text, "--at") for text in at):
            conditions.setdefault(name, []).extend(value if isinstance(value, list) else [value])
        given: dict[str, list[Any]] = {"omega_in": picks.energies, "channel": picks.channels}
        conditions |= {name: values for name, values in given.items() if values}
        at, picks = [], picks._replace(energies=[], channels=[])
    result = _scan_point(result, at)
    if reading and not data:
        raise InputError(
            f"The option for {next(iter(reading))} says how to read --data. Give that."
        )
    if "channel" not in result.dims and (any(picks) or resolution or view.omega is not None):
        raise InputError(
            f"{source} cannot be broadened or cut. Leave out the options that pick or broaden a "
            "spectrum; those of a fit are picked with --at."
        )
    if elastic is not None and not data:
        warnings.warn("--elastic has no effect without --data.", stacklevel=1)
    _warn_of_indices(result, picks.momenta)
    if data:
        figure = _with_data(result, view, picks, resolution, data, reading, elastic)
    elif "simulation" in result:
        figure = _fit_figure(result, view.kind, view, conditions)
    elif view.window or view.parameters or view.marks or view.spacing:
        raise InputError(
            f"--window, --mark, --spacing and --parameter are for a fit, and {source} is none."
        )
    else:
        flags = ("--channel", "--q", "--omega-in")
        channel, q, omega_in = (
            one_for_each(given, 1, flag)[0]
            for given, flag in zip(list[Any](picks), flags, strict=True)
        )
        if (view.kind or "").lower() == "xas" and "xas" in result and "intensity" in result:
            result = result.drop_vars("intensity")
        view = view._replace(channel=channel, q=_momentum(q), omega_in=omega_in)
        figure = overview(broaden(result, resolution) if "channel" in result.dims else result, view)
    if title is None:  # in a journal, the caption takes the place of the job's title
        title = None if view.columns else result.attrs.get("title")
    elif not title:
        for part in figure.subfigs:
            part.suptitle("")
    save_titled(figure, output, title)
    print(f"Wrote {output}.")
