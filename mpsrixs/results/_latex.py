"""The table of a fit's parameters, set in LaTeX for a paper."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs.results._conditions import HEADINGS
from mpsrixs.results._table import NO_CONDITIONS, chosen_rows, parameter_names, understatement

if TYPE_CHECKING:
    import pandas
    import xarray

_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_PREFIX = r"^(parameters|model|spectrum|lattice)\.(crystal_field\.)?"
# In widths of a digit: a line of a one-column article, the gap between two columns, and a bracket.
_PAGE_WIDTH, _GAP, _NARROW = 69, 1.6, 0.75


def _escaped(text: object) -> str:
    return re.sub(r"[\\~^<>|\[\]#$%&_{}]", lambda x: _SPECIAL.get(x[0], f"\\{x[0]}"), str(text))


def _with_uncertainty(row: Any) -> str:
    """Write 0.4213(21), or with a spread over models 0.421(2)(35). The larger has two digits."""
    value, mark = row.value, r"^\dagger" if row.at_bound else ""
    if not row.uncertainty:
        return f"${value:g}$ (given)"
    if not row.uncertainty < math.inf:
        return "undetermined"
    errors = [x for x in (row.uncertainty, getattr(row, "model_spread", math.nan)) if x >= 0]
    power = math.floor(math.log10(max(abs(value), *errors)))
    power = power if power < -4 or max(errors) >= 99.5 else 0
    largest = float(f"{max(errors) / 10**power:.1e}")
    places = max(0, 1 - math.floor(math.log10(largest)))
    digits = [max(round(x * 10 ** (places - power)), int(x > 0)) for x in errors]
    shown = "".join(f"({x / 10:.1f})" if 1 <= largest < 10 else f"({x})" for x in digits)
    text = f"{value / 10**power:.{places}f}{shown}{mark}"
    return rf"${text} \times 10^{{{power}}}$" if power else f"${text}$"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"${value:g}$"
    return _escaped(value)


def _tabular(header: Sequence[str], *rows: Sequence[str]) -> list[str]:
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    begin = rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}"
    return [begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\par\medskip"]


def _width(columns: list[list[str]]) -> float:
    """Estimate the width of some columns, in digits. A command of LaTeX counts as one."""

    def width(cell: str) -> float:
        shown = re.sub(r"[$^_{}]", "", re.sub(r"\\([a-zA-Z]+|.)", "x", cell))
        return sum(_NARROW if letter in "(). " else 1 for letter in shown)

    return sum(_GAP + max(map(width, own)) for own in columns)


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
        text += f" They include a factor of {factor:.1f} for the correlation of the residuals."
    elif (factor := understatement(fit.attrs.get("serial_correlation", 0))) > 1:
        text += f" They may be {factor:.1f} times larger, or more, as the residuals are correlated."
    if count := fit.attrs.get("other_models"):
        models = f"{count} other models" if count > 1 else "another model"
        return f"{text} A second uncertainty is the largest shift in {models}."
    return f"{text} They leave out the choice of the model." if factor > 1 else text


def _tabulars(table: pandas.DataFrame, unit: str | None, joined: bool) -> Iterator[list[str]]:
    """Yield a table of the shared parameters, and one with a row for each member of a series.

    If `joined`, and there is one series, the shared ones are columns of its table instead.
    """
    members = table["member"] if "member" in table else table["value"] * np.nan
    series: dict[tuple[int, ...], list[Any]] = {}
    for _, rows in table[members.notna()].groupby("parameter", sort=False):
        series.setdefault(tuple(rows["member"]), []).append(rows)
    joined = joined and len(series) == 1 and len(next(iter(series))) > 1
    if members.isna().any() and not joined:
        shared = table.loc[members.isna(), ["parameter", "text"]]
        yield _tabular(("quantity", "value"), *shared.values)
    for columns in series.values():
        labels = columns[0].drop(columns=[*NO_CONDITIONS], errors="ignore")
        labels = labels.dropna(axis=1, how="all")
        labels = labels if labels.shape[1] else columns[0][["member"]]
        fixed = [[_heading(name, unit), *map(_cell, labels[name])] for name in labels]
        parts = [rows for _, rows in table.groupby("parameter", sort=False)] if joined else columns
        below = ["(shared)", *[""] * len(labels)]
        own = [[x["parameter"].iloc[0], *x["text"], *below][: 1 + len(labels)] for x in parts]
        for part in _fitting_the_page(fixed, own):
            yield _tabular(*zip(*fixed, *part, strict=True))


def latex_table(
    fit: xarray.Dataset, only: Mapping[str, str], subject: str | None, label: str
) -> str:
    """Return the parameters as a LaTeX table, under a caption that says what they are worth.

    `only` chooses parameters, and may give each a name. Those names and `subject` are LaTeX.
    """
    table = chosen_rows(fit, only)
    short = table["parameter"].str.replace(_PREFIX, "", regex=True)
    names = short if short.nunique() == table["parameter"].nunique() else table["parameter"]
    keys = zip(table["parameter"], names, strict=True)
    table["parameter"] = [only.get(key) or _escaped(name) for key, name in keys]
    table["text"] = list(map(_with_uncertainty, table.itertuples()))
    lines = [*itertools.chain(*_tabulars(table, fit.attrs.get("unit"), joined=bool(only)))]
    bounded = np.array(parameter_names(fit))[fit["at_bound"].values > 0]
    unseen = [_escaped(name) for name in dict.fromkeys(bounded) if only and name not in only]
    caption = [
        subject or (_escaped(f"{fit.attrs['title']}.") if "title" in fit.attrs else ""),
        f"Energies are in {_escaped(fit.attrs['unit'])}." if "unit" in fit.attrs else "",
        _caveat(fit),
        r"$\dagger$: at a bound." if table["at_bound"].any() else "",
        f"At a bound, and not shown: {', '.join(unseen)}." if unseen else "",
        ""
        if fit.attrs["converged"]
        else f"{'A' if 'model_spread' in fit else 'The'} fit has not converged.",
    ]
    head = [r"\begin{table}", r"\centering", rf"\caption{{{' '.join(filter(None, caption))}}}"]
    return "\n".join(
        [
            *head,
            rf"\label{{tab:{label}}}",
            r"\smallskip\setlength{\tabcolsep}{4pt}",
            *lines[:-1],
            r"\end{table}",
            "",
        ]
    )
