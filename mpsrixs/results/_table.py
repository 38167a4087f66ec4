"""The parameters of a fit as a table, with their members' conditions and their uncertainties."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from mpsrixs._errors import InputError, suggest

if TYPE_CHECKING:
    import pandas
    import xarray

_FIXED_COLUMNS = ("parameter", "value", "uncertainty", "at_bound")
NO_CONDITIONS = (*_FIXED_COLUMNS, "model_spread", "member", "text")


def _conditions(fit: xarray.Dataset) -> list[str]:
    """Return the coordinates in which the spectra differ, and their file if some are alike."""
    own = [str(name) for name, x in fit.coords.items() if x.dims == ("spectrum",)]
    differing = [name for name in own if fit[name].to_series().dropna().nunique() > 1]
    named = [name for name in differing if name not in ("file", "source", "is_xas")]
    alike = not named or fit.reset_coords()[named].to_dataframe().duplicated().any()
    return named + ["source"] * bool(alike)


def with_members(fit: xarray.Dataset) -> xarray.Dataset:
    """Return a fit that says which spectra use each parameter, as those of 0.2.0 do not."""
    if "simulation" not in fit or "value" not in fit:
        raise InputError("Only a fit has parameters. Make one with 'mpsrixs fit'.")
    if "member" in fit:
        return fit
    shape = fit.sizes["parameter"], fit.sizes["spectrum"]
    everywhere = ("parameter", "spectrum"), np.ones(shape, np.int8)
    return fit.assign(member=("parameter", np.full(shape[0], -1)), used_by=everywhere)


def parameter_names(fit: xarray.Dataset) -> list[str]:
    """Return the label of each parameter, without the number of its member of a series."""
    pairs = zip(fit["parameter"].values, with_members(fit)["member"].values, strict=True)
    return [label.rpartition("[")[0] if member >= 0 else label for label, member in pairs]


def fit_table(fit: xarray.Dataset) -> pandas.DataFrame:
    """Return one row for each parameter of a fit, with its `value` and `uncertainty`.

    A parameter that is fitted for each member of a series has a row for each, with that member's
    conditions. `mpsrixs export` writes this table as CSV or LaTeX.
    """
    fit = with_members(fit)
    columns = [name for name in (*_FIXED_COLUMNS[1:], "model_spread") if name in fit]
    table = fit[columns].reset_coords(drop=True).to_dataframe().reset_index()
    if not (own := fit["member"].values >= 0).any():
        return table
    table["parameter"] = parameter_names(fit)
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
    conditions = fit_table(fit).drop(columns=[*NO_CONDITIONS], errors="ignore")
    return [
        ", ".join(
            f"{name} = {x:g}" if isinstance(x, float) else f"{name} = {x}"
            for name, x in row.dropna().items()
        )
        for _, row in conditions.iterrows()
    ]


def chosen_rows(fit: xarray.Dataset, only: Collection[str]) -> pandas.DataFrame:
    """Return the rows of some parameters; with none named, all."""
    table = fit_table(fit)
    for name in (name for name in only if name not in table["parameter"].values):
        hint = suggest(name, table["parameter"].unique())
        raise InputError(
            f"{name} is no parameter of this fit, no number of its job, and no level such as "
            f"level[2]. {hint}"
        )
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


def with_model_spread(fit: xarray.Dataset, others: Mapping[str, xarray.Dataset]) -> xarray.Dataset:
    """Add `model_spread`: how far each parameter moves, at most, in other fits of the same data.

    It is NaN for a parameter that one of the others lacks.
    """
    names, spread = parameter_names(fit), np.zeros(fit.sizes["parameter"])
    for source, other in others.items():
        same = [[each.attrs.get("unit"), *each["source"].values] for each in (fit, other)]
        if same[0] != same[1]:
            raise InputError(f"{source} is no fit of the same spectra, in their order and unit.")
        # Two parameters are compared if they have one name, and some spectrum uses both.
        common = fit["used_by"].values.astype(int) @ other["used_by"].values.T.astype(int) > 0
        common &= np.array(names)[:, None] == np.array(parameter_names(other))
        gaps = np.abs(fit["value"].values[:, None] - other["value"].values)
        largest = np.where(common.any(axis=1), gaps.max(axis=1, where=common, initial=0), np.nan)
        spread = np.maximum(spread, largest)
    converged = min(each.attrs["converged"] for each in (fit, *others.values()))
    fit = fit.assign(model_spread=("parameter", spread))
    return fit.assign_attrs(other_models=len(others), converged=converged)
