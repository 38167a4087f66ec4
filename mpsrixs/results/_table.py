"""The parameters of a fit as a table for a paper, in CSV or LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.results._conditions import HEADINGS
from mpsrixs.results._derived import derived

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
# A line of a one-column article holds about 65 digits, and the gap between two columns takes 2.5.
_PAGE_WIDTH, _GAP = 65, 2.5


def _conditions(fit: xarray.Dataset) -> list[str]:
    """Return the coordinates in which the spectra differ, and their file if some are alike."""
    own = [str(name) for name, x in fit.coords.items() if x.dims == ("spectrum",)]
    differing = [name for name in own if fit[name].to_series().dropna().nunique() > 1]
    named = [name for name in differing if name not in ("file", "source", "is_xas")]
    alike = not named or fit.reset_coords()[named].to_dataframe().duplicated().any()
    return named + ["source"] * bool(alike)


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
    spectra = fit.reset_coords()[_conditions(fit)].to_dataframe()
    if "angle" in spectra and (kind := fit["angle"].attrs.get("long_name")) not in (None, *spectra):
        spectra = spectra.rename(columns={"angle": kind})
    # A condition is shown only if all the spectra that use the parameter have it alike.
    for row, users in enumerate(fit["used_by"].values.astype(bool)):
        for name in spectra if own[row] else ():
            if len(values := spectra.loc[users, name].dropna().unique()) == 1:
                table.loc[row, name] = values[0]
            elif name == "source":
                table.loc[row, name] = f"{values[0]} to {values[-1]}"
    table["member"] = fit["member"].where(own).to_series().astype("Int64").array
    return table


def members_in_words(fit: xarray.Dataset) -> list[str]:
    """Return for each parameter the conditions of its member of a series, if it has one."""
    conditions = fit_table(fit).drop(columns=[*_FIXED_COLUMNS, "member"], errors="ignore")
    return [
        ", ".join(
            f"{name} = {x:g}" if isinstance(x, float) else f"{name} = {x}"
            for name, x in row.dropna().items()
        )
        for _, row in conditions.iterrows()
    ]


def chosen_rows(fit: xarray.Dataset, only: Collection[str]) -> pandas.DataFrame:
    """Return the rows of some parameters or other numbers of the job; with none named, all."""
    table = fit_table(fit)
    for name in (name for name in only if name not in table["parameter"].values):
        if (found := derived(fit, name)) is None:
            hint = suggest(name, table["parameter"].unique())
            raise InputError(
                f"{name} is no parameter of this fit, and no number of its job. {hint}"
            )
        table.loc[len(table), list(_FIXED_COLUMNS)] = name, *found, 0
    rows = [k for name in only for k in table.index[table["parameter"] == name]]
    return table.loc[rows] if only else table


def understatement(correlation: float) -> float:
    """Return the factor by which correlated residuals raise the uncertainty of a broad feature.

    For a correlation r between neighbouring residuals, it is sqrt((1 + r) / (1 - r)).
    """
    return math.sqrt((1 + correlation) / (1 - correlation))


def widened(fit: xarray.Dataset) -> xarray.Dataset:
    if (
        "uncertainty" not in fit
        or (factor := understatement(fit.attrs.get("serial_correlation", 0))) == 1
    ):
        return fit
    return fit.assign(uncertainty=factor * fit["uncertainty"]).assign_attrs(widened=factor)


def _escaped(text: object) -> str:
    return re.sub(r"[\\~^<>|\[\]#$%&_{}]", lambda x: _SPECIAL.get(x[0], f"\\{x[0]}"), str(text))


def _with_uncertainty(row: Any) -> str:
    """Write 0.4213(21), with two digits of the uncertainty."""
    value, uncertainty, mark = row.value, row.uncertainty, r"^\dagger" if row.at_bound else ""
    if not uncertainty:
        return f"${value:g}$ (given)"
    if not uncertainty < math.inf:
        return "undetermined"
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


def _tabular(header: Sequence[str], *rows: Sequence[str]) -> list[str]:
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    begin = rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}"
    return [begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\par\medskip"]


def _width(columns: list[list[str]]) -> float:
    """Estimate it in digits. A command of LaTeX counts as one."""
    shown = (
        [re.sub(r"[$^_{}]", "", re.sub(r"\\([a-zA-Z]+|.)", "x", x)) for x in own] for own in columns
    )
    return sum(_GAP + max(map(len, own)) for own in shown)


def _fitting_the_page(
    fixed: list[list[str]], columns: list[list[str]]
) -> Iterator[list[list[str]]]:
    """Divide columns among tables that each repeat the `fixed` ones."""
    part: list[list[str]] = []
    for column in columns:
        if part and _width([*fixed, *part, column]) > _PAGE_WIDTH:
            yield part
            part = []
        part.append(column)
    yield part


def _heading(condition: str, unit: str | None) -> str:
    energy = r"$\omega_\mathrm{in}$" + (f" ({_escaped(unit)})" if unit else "")
    return {**HEADINGS, "omega_in": energy}.get(condition) or _escaped(condition)


def _caveat(fit: xarray.Dataset) -> str:
    """A table must not claim more than the fit's own notes allow."""
    text = "Uncertainties are one standard deviation"
    if (fit["error"] > 0).any():
        text += rf"; $\chi^2_\nu = {fit.attrs['chi2_reduced']:.3g}$."
    else:
        text += ", estimated from the residuals."
    if factor := fit.attrs.get("widened"):
        text += f" They are multiplied by {factor:.1f}, since the residuals are correlated."
    elif (factor := understatement(fit.attrs.get("serial_correlation", 0))) > 1:
        text += f" The residuals are correlated, so they may be {factor:.1f} times larger, or more."
    return text


def latex_table(
    fit: xarray.Dataset, only: Mapping[str, str], subject: str | None, label: str
) -> str:
    """Return a table of the shared parameters, and one with a row for each member.

    `only` chooses parameters, and may give each a name. Those names and `subject` are LaTeX.
    """
    table = chosen_rows(fit, only)
    short = table["parameter"].str.replace(_PREFIX, "", regex=True)
    names = short if short.nunique() == table["parameter"].nunique() else table["parameter"]
    keys = zip(table["parameter"], names, strict=True)
    table["parameter"] = [only.get(key) or _escaped(name) for key, name in keys]
    table["text"] = list(map(_with_uncertainty, table.itertuples()))
    of_members = table["member"].notna() if "member" in table else table["value"].isna()
    shared, lines = table[~of_members], []
    if len(shared):
        lines += _tabular(("parameter", "value"), *shared[["parameter", "text"]].values)
    conditions = [name for name in table if name not in (*_FIXED_COLUMNS, "member", "text")]
    by_members: dict[tuple[int, ...], list[Any]] = {}
    for _, rows in table[of_members].groupby("parameter", sort=False):
        by_members.setdefault(tuple(rows["member"]), []).append(rows)
    for columns in by_members.values():
        labels = columns[0][conditions].dropna(axis=1, how="all")
        labels = labels if labels.shape[1] else columns[0][["member"]]
        fixed = [[_heading(x, fit.attrs.get("unit")), *map(_cell, labels[x])] for x in labels]
        own = [[rows["parameter"].iloc[0], *rows["text"]] for rows in columns]
        for part in _fitting_the_page(fixed, own):
            lines += _tabular(*zip(*fixed, *part, strict=True))
    caption = [
        subject or (_escaped(f"{fit.attrs['title']}.") if "title" in fit.attrs else ""),
        f"Energies are in {_escaped(fit.attrs['unit'])}." if "unit" in fit.attrs else "",
        _caveat(fit),
        r"$\dagger$: at a bound." if table["at_bound"].any() else "",
        "Other parameters are at a bound."
        if fit["at_bound"].sum() > table["at_bound"].sum()
        else "",
        "" if fit.attrs["converged"] else "The fit has not converged.",
    ]
    head = [r"\begin{table}", r"\centering", rf"\caption{{{' '.join(filter(None, caption))}}}"]
    return "\n".join([*head, rf"\label{{tab:{label}}}", *lines[:-1], r"\end{table}", ""])
