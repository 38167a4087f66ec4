"""A result as a tidy table: one row for each value of the map, each level or each fitted point."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError
from mpsrixs._files import replacing
from mpsrixs.job._resolve import ANGLES
from mpsrixs.results._dataset import DICHROISMS, YIELD, main_variable
from mpsrixs.results._latex import latex_table
from mpsrixs.results._table import chosen_rows

if TYPE_CHECKING:
    import xarray

_LAST = ("converged", "unit", "total_weight", YIELD)  # new columns go last, so that none moves


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )


def _points(fit: xarray.Dataset) -> Any:
    own = fit.isel(spectrum=fit["in_spectrum"]).reset_coords()
    names = [name for name in own.data_vars if own[name].dims == ("point",)]
    last = [name for name in names if name == "unabsorbed" or "condition" in own[name].attrs]
    first = [name for name in names if name in fit.coords and name not in last]
    table = own[first + [name for name in names if name not in (*first, *last)]].to_dataframe()
    more = {name: fit.attrs[name] for name in ("converged", "unit") if name in fit.attrs}
    more |= {str(name): own[name].values for name in last}
    for name in fit["part"].values if "part" in fit.coords else ():
        more[f"component_{name}"] = fit["component"].sel(part=name).values
    return table.assign(**more)


def _values(result: xarray.Dataset) -> Any:
    if "converged" not in result:
        result = result.assign(converged=result.attrs["converged"])
    if "unit" in result.attrs:
        result = result.assign(unit=result.attrs["unit"])
    dims = list(result[main_variable(result)].dims)
    if "occupation" in result:
        for site, orbital in itertools.product(result["site"].values, result["orbital"].values):
            counts = result["occupation"].sel(site=site, orbital=orbital, drop=True)
            result = result.assign({f"n_{site}_{orbital}": counts})
        result = result.drop_dims(["site", "orbital"])
    places = (*ANGLES, "qx_over_pi", "qy_over_pi", "qz_over_pi")
    momenta = [name for name in result.variables if name in places and name not in dims]
    names = ["intensity", "xas", *DICHROISMS, "residual"]
    names = [str(name) for name in result.data_vars] if "degeneracy" in result else names
    values = [name for name in dict.fromkeys([*names, *_LAST]) if name in result]
    table = result.reset_coords()[[*momenta, *values]].to_dataframe(dims).reset_index()
    table = table[[*dims[:-2], *momenta, *dims[-2:], *values]]
    return table[table["degeneracy"] > 0].copy() if "degeneracy" in table else table


def export_parameters(
    fit: xarray.Dataset, path: Path, only: Mapping[str, str], caption: str | None
) -> None:
    """Write the table of a fit, as LaTeX if the name ends in .tex."""
    if path.suffix.lower() != ".tex":
        labels = {"converged": fit.attrs.get("converged"), "energy_unit": fit.attrs.get("unit")}
        _write_csv(chosen_rows(fit, only).assign(**labels), path)
        return
    text = latex_table(fit, only, caption, re.sub(r"[^A-Za-z0-9]+", "-", path.stem))
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def export_job(result: xarray.Dataset, path: Path) -> None:
    """Write the job that a result holds; that of a fit has the fitted values."""
    if "job" not in result.attrs:
        raise InputError("This result holds no job. Export it as .csv.")
    if "job" in result:
        raise InputError(
            "A scan has a job for each point. In Python, take result.sel(...).job.item()."
        )
    with replacing(path) as partial:
        partial.write_text(result.attrs["job"], encoding="utf-8")


def export_csv(result: xarray.Dataset, path: Path) -> None:
    _write_csv(_points(result) if "simulation" in result else _values(result), path)


def _write_csv(table: Any, path: Path) -> None:
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(
            {cell: _as_text(cell) for cell in table[name].dropna().unique()}
        )
    with replacing(path) as partial:
        table.to_csv(partial, index=False, lineterminator="\r\n", encoding="utf-8")
