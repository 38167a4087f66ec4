"""The parameters of a fit as a table for a paper, in CSV or LaTeX."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError

if TYPE_CHECKING:
    import pandas
    import xarray

_FIXED_COLUMNS = ("parameter", "value", "uncertainty", "at_bound")
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_PREFIX = r"^(parameters|model|spectrum|lattice)\.(crystal_field\.)?"
_MOST_COLUMNS = 5  # of parameters, in one LaTeX table


def _conditions(fit: xarray.Dataset) -> list[str]:
    """Return the coordinates in which the spectra differ; their file only if no other does."""
    own = [str(name) for name, x in fit.coords.items() if x.dims == ("spectrum",)]
    differing = [name for name in own if fit[name].to_series().dropna().nunique() > 1]
    return [name for name in differing if name not in ("file", "source", "is_xas")] or ["source"]


def fit_table(fit: xarray.Dataset) -> pandas.DataFrame:
    """Return one row for each parameter of a fit, with its `value` and `uncertainty`.

    A parameter that is fitted for each member of a series has a row for each, with that member's
    conditions. `mpsrixs export` writes this table as CSV or LaTeX.
    """
    if "simulation" not in fit or "value" not in fit:
        raise InputError("Only a fit has a table of parameters. Make one with 'mpsrixs fit'.")
    table = fit[list(_FIXED_COLUMNS[1:])].reset_coords(drop=True).to_dataframe().reset_index()
    if "member" not in fit or not (own := fit["member"].values >= 0).any():
        return table
    table.loc[own, "parameter"] = table["parameter"].str.replace(r"\[\d+\]$", "", regex=True)
    spectra = fit[_conditions(fit)].reset_coords()[_conditions(fit)].to_dataframe()
    # A condition is shown only if all the spectra that use the parameter have it alike.
    for row, users in enumerate(fit["used_by"].values.astype(bool)):
        for name in spectra if own[row] else ():
            if spectra.loc[users, name].nunique() == 1:
                table.loc[row, name] = spectra.loc[users, name].dropna().iloc[0]
    table["member"] = fit["member"].where(own).to_series().astype("Int64").array
    return table


def _escaped(text: object) -> str:
    return re.sub(r"[\\~^<>|\[\]#$%&_{}]", lambda x: _SPECIAL.get(x[0], f"\\{x[0]}"), str(text))


def _with_uncertainty(row: Any) -> str:
    """Write 0.4213(21), with two digits of the uncertainty."""
    value, uncertainty, mark = row.value, row.uncertainty, r"^\dagger" if row.at_bound else ""
    if not 0 < uncertainty < math.inf:
        return "not fixed"
    power = math.floor(math.log10(max(abs(value), uncertainty)))
    power = power if power < -4 or uncertainty >= 99.5 else 0
    value, uncertainty = value / 10**power, float(f"{uncertainty / 10**power:.1e}")
    places = max(0, 1 - math.floor(math.log10(uncertainty)))
    shown = f"{uncertainty:.1f}" if 1 <= uncertainty < 10 else f"{uncertainty * 10**places:.0f}"
    return f"${value:.{places}f}({shown}){mark}" + (rf" \times 10^{{{power}}}$" if power else "$")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"${value:g}$"
    return _escaped(value)


def _tabular(header: list[str], rows: list[list[str]]) -> list[str]:
    head, *body = (" & ".join(row) + r" \\" for row in (list(map(_escaped, header)), *rows))
    begin = rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}"
    return [begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\par\medskip"]


def latex_table(fit: xarray.Dataset) -> str:
    """Return a table of the shared parameters, and one with a row for each member."""
    table = fit_table(fit)
    short = table["parameter"].str.replace(_PREFIX, "", regex=True)
    if short.nunique() == table["parameter"].nunique():
        table["parameter"] = short
    table["text"] = list(map(_with_uncertainty, table.itertuples()))
    of_members = table["member"].notna() if "member" in table else table["value"].isna()
    shared, lines = table[~of_members], []
    if len(shared):
        lines += _tabular(
            ["parameter", "value"], [[_escaped(x.parameter), x.text] for x in shared.itertuples()]
        )
    conditions = [name for name in table if name not in (*_FIXED_COLUMNS, "member", "text")]
    by_members: dict[tuple[int, ...], list[Any]] = {}
    for _, rows in table[of_members].groupby("parameter", sort=False):
        by_members.setdefault(tuple(rows["member"]), []).append(rows)
    for columns in by_members.values():
        labels = columns[0][conditions].dropna(axis=1, how="all")
        labels = labels if labels.shape[1] else columns[0][["member"]]
        for part in (columns[k : k + _MOST_COLUMNS] for k in range(0, len(columns), _MOST_COLUMNS)):
            cells = zip(
                labels.itertuples(index=False), *(rows["text"] for rows in part), strict=True
            )
            header = [*labels, *(rows["parameter"].iloc[0] for rows in part)]
            lines += _tabular(header, [[*map(_cell, own), *texts] for own, *texts in cells])
    caption = [
        _escaped(f"{fit.attrs['title']}.") if "title" in fit.attrs else "",
        f"Energies are in {_escaped(fit.attrs['unit'])}." if "unit" in fit.attrs else "",
        "Uncertainties are one standard deviation;",
        rf"$\chi^2_\nu = {fit.attrs['chi2_reduced']:.3g}$.",
        r"$\dagger$: at a bound." if table["at_bound"].any() else "",
        "" if fit.attrs["converged"] else "The fit has not converged.",
    ]
    head = [r"\begin{table}", r"\centering", rf"\caption{{{' '.join(filter(None, caption))}}}"]
    return "\n".join([*head, *lines[:-1], r"\end{table}", ""])
