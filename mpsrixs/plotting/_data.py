"""Data, simulation and residual side by side: of a fit, or of a result under measured data."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mpsrixs._errors import InputError, suggest
from mpsrixs.plotting._conditions import Conditions, spectra_at
from mpsrixs.plotting._journal import for_journal
from mpsrixs.plotting._labels import literal, with_mathematics
from mpsrixs.plotting._panels import KINDS, MOST_STACKED, MOST_WITH_BARS, edges, evenly_picked

_LEAST_IN_A_MAP, _MOST_CUTS, _MOST_ROWS = 4, 6, 12
_ROWS_ON_A_PAGE = 4
_PART_NAMES = {"simulation": "model"}
_VISIBLE = 0.03  # of the curve's height
_PART_COLOURS = (
    "tab:blue",
    "tab:green",
    "tab:orange",
    "tab:purple",
    "tab:cyan",
    "tab:olive",
    "tab:pink",
)


class _Picture:
    def __init__(
        self,
        compared: xarray.Dataset,
        columns: int | None,
        residuals: bool,
        vmax: float | None,
        spacing: float | None,
    ) -> None:
        self.columns, self.residuals, self.vmax, self.spacing = columns, residuals, vmax, spacing
        self.names = Conditions(compared, for_journal=bool(columns))
        self.data, self.count = compared, compared.sizes["spectrum"]
        ends = np.searchsorted(compared["in_spectrum"].values, np.arange(self.count + 1))
        self._parts = list(map(slice, ends[:-1], ends[1:]))
        gap = compared["measured"] - compared["simulation"]
        self._in_errors = bool((compared["error"] > 0).all())
        self._residual = (gap / compared["error"] if self._in_errors else gap).values
        self.residual_label = (
            "(data \u2212 simulation) / error" if self._in_errors else "data \u2212 simulation"
        )
        self.intensity = "intensity (arb. units)" if columns else "intensity"
        if columns:
            self.residual_label = "residual / error" if self._in_errors else "residual"

    def values(self, name: str, k: int) -> np.ndarray:
        return (self._residual if name == "residual" else self.data[name].values)[self._parts[k]]

    def reach(self, name: str, spectra: Sequence[int]) -> float:
        """What was left out of the fit does not set the scale."""
        values = np.concatenate([self.values(name, k)[self.values("used", k) > 0] for k in spectra])
        return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0

    def points(self, ax: Axes, k: int, name: str, offset: float = 0, colour: Any = "0.25") -> None:
        x = self.values("energy", k)
        y = self.values(name, k) + offset
        used = self.values("used", k) > 0
        errors = self.values("error", k)
        bars = np.isfinite(errors).all() and len(x) <= MOST_WITH_BARS and name == "measured"
        style: dict[str, Any] = {
            "fmt": "o",
            "markersize": 2.6,
            "markerfacecolor": "white",
            "markeredgewidth": 0.4,
            "elinewidth": 0.5,
            "rasterized": len(x) > MOST_WITH_BARS,
        }
        for chosen, shade, label in ((used, colour, "data"), (~used, "0.75", "left out")):
            if chosen.any():
                ax.errorbar(
                    x[chosen],
                    y[chosen],
                    abs(errors[chosen]) if bars else None,
                    color=shade,
                    label=label,
                    **style,
                )

    def lines(self, ax: Axes, k: int, offset: float = 0) -> None:
        """Draw the fitted curve, and below it each of its components."""
        x, total = self.values("energy", k), self.values("simulation", k) + offset
        scale = f" \u00d7 {self.data['scale'][k].item():.4g}" if "scale" in self.data else ""
        parts = dict[str, np.ndarray]()
        if "component" in self.data:
            parts = dict(
                zip(
                    self.data["part"].values,
                    self.data["component"].values[:, self._parts[k]],
                    strict=True,
                )
            )
        floor = parts.pop(
            "background", self.values("background", k) if "background" in self.data else 0 * x
        )
        several = sum(values.any() for values in parts.values()) > 1
        label = "fit" if several else f"simulation{scale}"
        ax.plot(
            x, total, color="tab:red", linewidth=0.8 if self.columns else 1.1, zorder=3, label=label
        )
        for (name, values), colour in zip(parts.items(), itertools.cycle(_PART_COLOURS)):
            if several and values.any():
                low, label = offset + floor, literal(_PART_NAMES.get(name, name.replace("_", " ")))
                colours: Any = {"facecolor": (colour, 0.2), "edgecolor": colour}
                ax.fill_between(x, low, low + values, linewidth=0.6, label=label, **colours)
        if floor.any():
            ax.plot(x, offset + floor, ":", color="0.4", linewidth=0.9, label="background")
        if "unabsorbed" in self.data and not self.data["is_xas"][k]:
            gain = self.values("unabsorbed", k) - parts["simulation"]
            if gain.max() > _VISIBLE * np.ptp(total):
                ax.plot(x, total + gain, "--", color="tab:brown", lw=0.7, label="no reabsorption")

    def legend(self, figure: Any, ax: Axes) -> None:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        size, letters = (7, 60 * self.columns) if self.columns else ("small", 160)
        count = max(1, letters // (7 + max(map(len, entries))))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=count,
            frameon=False,
            fontsize=size,
            handlelength=1.5,
            columnspacing=1,
        )

    def top(self, spectra: Sequence[int]) -> float:
        return self.vmax or self.reach("measured", spectra)

    def cut(self, figure: Any, spectra: Sequence[int]) -> None:
        (k,), count = spectra, 1 + self.residuals
        if self.columns:
            axes = figure.subplots(count, sharex=True, squeeze=False, height_ratios=(3, 1)[:count])
        else:
            axes = figure.subplots(
                1, count, sharex=True, squeeze=False, width_ratios=(3, 2)[:count]
            )
        main, *others = axes.flat
        self.points(main, k, "measured")
        self.lines(main, k)
        main.set(
            xlabel=self.names.energy_label(k),
            ylabel="XAS" if self.data["is_xas"][k] else self.intensity,
        )
        main.set_ylim((-0.05 * self.vmax, self.vmax) if self.vmax else None)
        self.legend(figure, main)
        for ax in others:
            self.points(ax, k, "residual")
            ax.axhline(0, color="tab:red", linewidth=0.8)
            reach = 1.15 * self.reach("residual", spectra)
            ax.set(
                xlabel=self.names.energy_label(k), ylabel=self.residual_label, ylim=(-reach, reach)
            )
            main.set_xlabel("" if self.columns else main.get_xlabel())
        figure.suptitle(self.names.caption(k), fontsize="medium")

    def stack(self, figure: Any, spectra: Sequence[int]) -> None:
        picks = evenly_picked(len(spectra), MOST_STACKED)
        shown, count = [spectra[k] for k in picks], 1 + self.residuals
        if len(shown) < len(spectra):
            warnings.warn(
                f"The stack shows {len(shown)} of {len(spectra)} spectra. Choose them with --at.",
                stacklevel=1,
            )
        if self.columns == 1:
            axes = figure.subplots(count, sharex=True, squeeze=False, height_ratios=(2, 1)[:count])
        else:
            axes = figure.subplots(
                1, count, sharex=True, squeeze=False, width_ratios=(3, 2)[:count]
            )
        main, *others = axes.flat
        filled = self.data.sizes.get("part", 0) > 2  # then the spectra must not overlap
        step = self.spacing or float(f"{(1.0 if filled else 0.6) * self.top(shown):.2g}")
        for row, k in enumerate(shown):
            self.points(main, k, "measured", row * step)
            self.lines(main, k, row * step)
        main.set_yticks(
            step * np.arange(len(shown)),
            self.names.captions(shown),
            fontsize="small",
        )
        heights = [min(self.reach("measured", [k]), self.top(shown)) / step for k in shown]
        highest = np.max(np.arange(len(shown)) + np.maximum(heights, 0.5))
        limits = np.array([-0.55 if others else -0.2, highest + 0.1])
        main.set(xlabel=self.names.energy_label(shown[0]), ylim=step * limits)
        main.margins(x=0)
        main.set_ylabel(f"{self.intensity}, offset by {step:g}")
        self.legend(figure, main)
        for ax in others:
            step = float(f"{2 * self.reach('residual', shown):.2g}")
            for row, k in enumerate(shown):
                self.points(ax, k, "residual", row * step)
                ax.axhline(row * step, color="tab:red", linewidth=0.8)
            labels = self.names.captions(shown) if self.columns == 1 else [""] * len(shown)
            ax.set_yticks(step * np.arange(len(shown)), labels)
            main.set_xlabel("" if self.columns == 1 else main.get_xlabel())
            ax.set(xlabel=self.names.energy_label(shown[0]), ylim=step * limits)
            ax.set_ylabel(f"{self.residual_label}, offset by {step:g}")
        figure.suptitle(self.names.caption(shown[0], shown, shared=True), fontsize="medium")

    def image(self, figure: Any, spectra: Sequence[int], sideways: bool = False) -> None:
        """Each spectrum is a strip of its own, since their losses may differ."""
        names = ["omega_in"] * (not sideways) + self.names.in_order
        positions, label = self.names.axis(spectra, names) or (np.arange(len(spectra)), "spectrum")
        panels = ("measured", "simulation", "residual")[: 2 + self.residuals]
        shape = (len(panels), 1) if self.columns == 1 else (1, len(panels))
        order, axes = np.argsort(positions), figure.subplots(*shape, sharex=True, sharey=True)
        bounds, reach, meshes = edges(positions[order]), self.reach("residual", spectra), []
        colours = [("magma", Normalize(0, self.top(spectra)))] * 2 + [
            ("RdBu_r", Normalize(-reach, reach))
        ]
        for ax, name, (cmap, norm) in zip(axes, panels, colours, strict=False):
            for row, k in enumerate(np.array(spectra)[order]):
                values = np.where(
                    (self.values("used", k) > 0) | (name != "residual"),
                    self.values(name, k),
                    np.nan,
                )
                cells = edges(self.values("energy", k)), bounds[row : row + 2], values[None]
                cells = (cells[1], cells[0], cells[2].T) if sideways else cells
                mesh = ax.pcolormesh(*cells, cmap=cmap, norm=norm, rasterized=True)
            meshes.append(mesh)
            labels = (self.names.energy_label(spectra[0]), label)[:: -1 if sideways else 1]
            ax.set(xlabel=labels[0], ylabel=labels[1], facecolor="0.85")
            ax.label_outer()
        figure.colorbar(
            meshes[0],
            ax=axes[:2],
            pad=0.02,
            label=self.intensity,
            aspect=40 if self.columns == 1 else 20,
        )
        for ax, mesh in zip(axes[2:], meshes[2:], strict=True):
            figure.colorbar(mesh, ax=ax, pad=0.02)
        sources = {*self.data["source"].values[list(spectra)]}
        scale = (
            f" \u00d7 {self.data['scale'][spectra[0]].item():.4g}" if "scale" in self.data else ""
        )
        titles = (
            literal(sources.pop()) if len(sources) == 1 and not self.columns else "data",
            "fit" if self.data.sizes.get("part", 0) > 2 else f"simulation{scale}",
            self.residual_label,
        )
        for ax, title in zip(axes, titles, strict=False):
            ax.set_title(title, fontsize="medium")
        figure.suptitle(self.names.caption(spectra[0], spectra, shared=True), fontsize="medium")

    def dispersion(self, figure: Any, spectra: Sequence[int]) -> None:
        self.image(figure, spectra, sideways=True)

    def rows(self, kind: str | None) -> list[tuple[Any, list[int]]]:
        is_xas, files = self.data["is_xas"].values > 0, self.data["file"].values
        xas, losses = np.flatnonzero(is_xas).tolist(), np.flatnonzero(~is_xas).tolist()
        if not (xas if kind == "xas" else losses or kind is None):
            raise InputError(
                f"There is no {'XAS' if kind == 'xas' else 'spectrum over the loss'} to draw. "
                "Leave out --kind."
            )
        by_file = [[k for k in losses if files[k] == file] for file in dict.fromkeys(files[losses])]
        maps = [own for own in by_file if len(own) >= _LEAST_IN_A_MAP]
        single = [k for own in by_file if own not in maps for k in own]
        match kind:
            case "map" | "dispersion" | "stack":
                draw = {"map": self.image, "dispersion": self.dispersion, "stack": self.stack}[kind]
                return [(draw, own) for own in [*maps, single] if own]
            case "cut" | "xas":
                return [(self.cut, [k]) for k in (xas if kind == "xas" else losses)]
        rows: list[tuple[Any, list[int]]] = [
            (self.image if self.names.axis(own, ["omega_in"]) else self.dispersion, own)
            for own in maps
        ]
        rows += (
            [(self.stack, single)]
            if len(single) > (1 if self.columns else _MOST_CUTS)
            else [(self.cut, [k]) for k in single]
        )
        return rows + [(self.cut, [k]) for k in xas]

    def height(self, draw: Any, count: int) -> float:
        """Return that of one row of panels, in inches."""
        stacked = min(count, MOST_STACKED) if draw == self.stack else 0
        if not self.columns:
            return 3.4 + 0.25 * stacked
        if draw == self.cut or stacked:
            below = self.residuals and (self.columns == 1 or not stacked)
            legend = 0.08 * self.data.sizes.get("part", 0) / self.columns
            return (2.3 + 0.25 * stacked) * (1.4 if below else 1) + legend
        return 0.6 + 1.6 * (2 + self.residuals) if self.columns == 1 else 2.6


def _mark(ax: Axes, marks: Mapping[float, str], sideways: bool) -> None:
    """Draw a line at each energy, with its name on the far edge."""
    edge = ax.secondary_yaxis("right") if sideways else ax.secondary_xaxis("top")
    energies = sorted(marks)
    # Every other name is raised by a line, so that near ones do not collide.
    raised = ("\n" * (k % 2 and not sideways) for k in range(len(marks)))
    names = [with_mathematics(marks[x]) + end for x, end in zip(energies, raised, strict=True)]
    edge.set_ticks(energies, names)
    low, high = ax.get_ylim() if sideways else ax.get_xlim()
    for energy in (energy for energy in marks if low <= energy <= high):
        (ax.axhline if sideways else ax.axvline)(energy, color="0.5", linewidth=0.4, linestyle="--")


def plot_fit(
    fit: xarray.Dataset,
    *,
    kind: str | None = None,
    columns: int | None = None,
    residuals: bool = True,
    vmax: float | None = None,
    at: Mapping[str, Any] | None = None,
    window: tuple[float, float] | None = None,
    marks: Mapping[float, str] | None = None,
    spacing: float | None = None,
) -> Figure:
    """Draw the data, the fit with its components, and the residuals. Return the new figure.

    `kind` is "map", "dispersion", "stack", "cut" or "xas". By default each file gets its own.
    With 1 or 2 `columns`, the figure is made for a journal. `vmax` is the top of the intensity.
    `at` picks spectra by their conditions, as `{"omega_in": 853.4}` or `{"L": [0, 0.5]}`, and
    `window` a range of their energies. `marks` names some energies, as `{1.8: "$xy$"}`.
    `spacing` is the intensity by which each spectrum of a stack lies above the one before.
    """
    if "simulation" not in fit:
        raise InputError("This result is no fit. Make one with 'mpsrixs fit'.")
    if kind is not None and (kind := kind.lower()) not in KINDS:
        raise InputError(f"--kind {kind} is unknown. {suggest(kind, KINDS)}")
    if spacing is not None and not 0 < spacing < np.inf:
        raise InputError(f"spacing = {spacing:g} must be an intensity above 0.")
    picture = _Picture(spectra_at(fit, at or {}, window), columns, residuals, vmax, spacing)
    if len(rows := picture.rows(kind)) > (_ROWS_ON_A_PAGE if columns else _MOST_ROWS):
        raise InputError(
            f"That would be {len(rows)} rows of panels. Use --kind stack or map, or pick "
            "spectra with --at or --omega-in."
        )
    heights = [picture.height(draw, len(own)) for draw, own in rows]
    figure = Figure((11.5, 0.3 + sum(heights)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for part, (draw, spectra) in zip(parts, rows, strict=True):
        draw(part, spectra)
        if marks:
            _mark(part.axes[0], marks, sideways=draw == picture.dispersion)
    footer = (
        [f"$\\chi^2$ / dof = {fit.attrs['chi2_reduced']:.3g}"]
        if "chi2_reduced" in fit.attrs and (fit["error"] > 0).any() and not columns
        else []
    )
    footer += ["NOT CONVERGED"] * (not fit.attrs.get("converged", 1))
    if footer:
        figure.supxlabel(
            ", ".join(footer),
            fontsize="medium",
            color="k" if fit.attrs.get("converged", 1) else "firebrick",
        )
    return for_journal(figure, columns, sum(heights)) if columns else figure
