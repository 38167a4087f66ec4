"""The plot command."""

import warnings
from pathlib import Path
from typing import Any

import xarray

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._read import parse_setting
from mpsrixs.measured._compare import broaden
from mpsrixs.measured._read import read_measured
from mpsrixs.plotting._figures import View, check_figure_path, comparison, overview, save_figure
from mpsrixs.results._dataset import load, safe_name, scanned_axes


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


def plot(
    source: Path,
    output: Path,
    view: View,
    at: list[str],
    resolution: float,
    title: str | None,
    data: Path | None,
    reading: dict[str, Any],
    elastic: float | None,
) -> None:
    check_figure_path(output, source, data)
    result = _scan_point(load(source), at)
    if "intensity" not in result and (data or resolution):
        raise InputError("This result has no energy loss for --data or --resolution to act on.")
    if data is None:
        figure = overview(broaden(result, resolution) if "intensity" in result else result, view)
    elif view.omega is not None or (view.kind or "cut").lower() != "cut":
        raise InputError(
            "--data draws one spectrum over the energy loss. Leave out --kind and --omega."
        )
    else:
        measured = read_measured(data, **reading)
        if (
            "mev" in measured.attrs.get("energy_column", "").lower()
            and not reading["mev"]
            and result.attrs.get("unit") != "meV"
        ):
            warnings.warn(
                f"{data} gives its energies in meV. If the job is in eV, add --mev.", stacklevel=1
            )
        figure = comparison(
            result,
            measured,
            channel=view.channel or 0,
            q=view.q or 0,
            omega_in=view.omega_in,
            resolution=resolution,
            elastic=elastic,
        )
    save_figure(figure, output, title or result.attrs.get("title"))
    print(f"Wrote {output}.")
