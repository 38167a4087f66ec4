"""A result as a tidy table: one row for each value of the map."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from mpsrixs._files import replacing

if TYPE_CHECKING:
    import xarray


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )


def export_csv(result: xarray.Dataset, path: Path) -> None:
    if "converged" not in result:
        result = result.assign(converged=result.attrs["converged"])
    if "unit" in result.attrs:
        result = result.assign(unit=result.attrs["unit"])
    dims = list(result["intensity"].dims)
    momenta = [
        name for name in result.variables if name in ("qx_over_pi", "qy_over_pi", "qz_over_pi")
    ]
    values = [
        name for name in ("intensity", "xas", "residual", "converged", "unit") if name in result
    ]
    table = result.reset_coords()[[*momenta, *values]].to_dataframe(dims).reset_index()
    table = table[[*dims[:-2], *momenta, *dims[-2:], *values]]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    with replacing(path) as partial:
        table.to_csv(partial, index=False, lineterminator="\r\n", encoding="utf-8")
