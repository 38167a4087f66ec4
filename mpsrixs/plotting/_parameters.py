"""Parameters that were fitted for each member of a series, along that series."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray
from matplotlib.figure import Figure

from mpsrixs._errors import InputError, suggest
from mpsrixs.plotting._conditions import Conditions
from mpsrixs.plotting._journal import for_journal
from mpsrixs.plotting._labels import literal, with_mathematics
from mpsrixs.results._table import parameter_names, with_members


def plot_parameters(
    fit: xarray.Dataset, names: Sequence[str] | Mapping[str, str], *, columns: int | None = None
) -> Figure:
    """Draw each of some parameters against the condition that varies, as a dispersion is drawn.

    `names` lists their keys, or maps those to labels, which may hold matplotlib's mathematics.
    With 1 or 2 `columns`, the figure is made for a journal. Returns the new figure.
    """
    labels = dict(names) if isinstance(names, Mapping) else dict.fromkeys(np.atleast_1d(names), "")
    members = with_members(fit)["member"].values
    keys = {k: name for k, name in enumerate(parameter_names(fit)) if members[k] >= 0}
    height = 0.6 + 1.6 * len(labels)
    figure = Figure((6, 1.4 * height), layout="constrained")
    axes = figure.subplots(len(labels), squeeze=False)[:, 0]
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        if not (rows := [k for k, key in keys.items() if key == name]):
            hint = suggest(name, dict.fromkeys(keys.values())) if keys else "No parameter was."
            raise InputError(f"{name} was not fitted for each member of a series. {hint}")
        own, conditions = fit.isel(parameter=rows), Conditions(fit, bool(columns))
        spectra = own["used_by"].values.argmax(axis=1).tolist()
        x, along = conditions.axis(spectra, conditions.in_order) or (members[rows], "member")
        fixed = np.isfinite(own["uncertainty"].values)  # the others have no value to show
        values, errors = (own[key].values[fixed] for key in ("value", "uncertainty"))
        ax.errorbar(x[fixed], values, errors, fmt="o", color="tab:red", markersize=4)
        ax.set(xlabel=along, ylabel=with_mathematics(label) if label else literal(name))
    if not fit.attrs.get("converged", 1):
        figure.supxlabel("NOT CONVERGED", fontsize="medium", color="firebrick")
    return for_journal(figure, columns, height) if columns else figure
