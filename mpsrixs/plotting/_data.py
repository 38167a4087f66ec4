"""Data, simulation and residual side by side: of a fit, or of a result under measured data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mpsrixs._errors import InputError, suggest
from mpsrixs.measured._curves import MOMENTA
from mpsrixs.plotting._labels import INCIDENT, literal, momentum_text
from mpsrixs.plotting._panels import edges

_KINDS = ("map", "dispersion", "stack", "cut", "xas")
_LEAST_IN_A_MAP, _MOST_CUTS, _MOST_STACKED, _MOST_ROWS = 4, 6, 12, 12
_WITH_BARS = 2000  # points


class _Picture:
    def __init__(self, compared: xarray.Dataset) -> None:
        self.data, self.count = compared, compared.sizes["spectrum"]
        self.unit = literal(compared.attrs.get("unit", ""))
        ends = np.searchsorted(compared["in_spectrum"].values, np.arange(self.count + 1))
        self._parts = list(map(slice, ends[:-1], ends[1:]))
        gap = compared["measured"] - compared["simulation"]
        self._in_errors = bool((compared["error"] > 0).all())
        self._residual = (gap / compared["error"] if self._in_errors else gap).values
        self.residual_label = (
            "(data \u2212 simulation) / error" if self._in_errors else "data \u2212 simulation"
        )

    def values(self, name: str, k: int) -> np.ndarray:
        return (self._residual if name == "residual" else self.data[name].values)[self._parts[k]]

    def reach(self, name: str, spectra: Sequence[int]) -> float:
        """What was left out of the fit does not set the scale."""
        values = np.concatenate([self.values(name, k)[self.values("used", k) > 0] for k in spectra])
        return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0

    def with_unit(self, text: str) -> str:
        return f"{text} ({self.unit})" if self.unit else text

    def energy_label(self, k: int) -> str:
        xas = self.data["is_xas"][k]
        own = self.data["energy"].attrs.get("long_name", "energy loss")
        return self.with_unit(f"incident energy {INCIDENT}" if xas else rf"{own} $\omega$")

    def axis(self, spectra: Sequence[int], names: Sequence[str]) -> tuple[np.ndarray, str] | None:
        """Return the first of some coordinates that tells the spectra apart."""
        labels = {
            "omega_in": self.with_unit(f"incident energy {INCIDENT}"),
            "angle": "angle (degrees)",
        }
        for name in (name for name in names if name in self.data.coords):
            values = self.data[name].values[list(spectra)]
            if np.isfinite(values).all() and len(np.unique(values)) == len(values):
                return values, labels.get(name, f"$q_{name[1]}$ / π")
        return None

    def caption(self, k: int, among: Sequence[int] | None = None, shared: bool = False) -> str:
        """Say what a spectrum is; or only how it differs from some others, or what they share."""
        own, parts = self.data.isel(spectrum=k, point=0), []

        def shown(*names: str) -> bool:
            names = tuple(name for name in names if name in own.coords and own[name].notnull())
            if not among or not names:
                return bool(names)
            return shared != any(len({*self.data[n].values[list(among)]}) > 1 for n in names)

        parts += [literal(own["channel"].item())] * shown("channel")
        if shown("omega_in"):
            parts.append(f"{INCIDENT} = {own['omega_in'].item():.6g} {self.unit}".strip())
        if shown(*MOMENTA):
            parts.append(
                f"q/π = {momentum_text([own[n].values for n in MOMENTA if n in own.coords])}"
            )
        if shown("angle"):
            parts.append(f"{own['angle'].item():g}°")
        named = [literal(own["source"].item())] * (not shared and (not among or not parts))
        return ", ".join(filter(None, named + parts))

    def points(self, ax: Axes, k: int, name: str, offset: float = 0, colour: Any = "0.25") -> None:
        x = self.values("energy", k)
        y = self.values(name, k) + offset
        used = self.values("used", k) > 0
        errors = self.values("error", k)
        bars = np.isfinite(errors).all() and len(x) <= _WITH_BARS and name == "measured"
        style: dict[str, Any] = {
            "fmt": ".",
            "markersize": 3,
            "elinewidth": 0.5,
            "rasterized": len(x) > _WITH_BARS,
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

    def cut(self, figure: Any, spectra: Sequence[int]) -> None:
        (k,), (left, right) = spectra, figure.subplots(1, 2, sharex=True, width_ratios=(3, 2))
        self.points(left, k, "measured")
        scale = f" \u00d7 {self.data['scale'][k].item():.4g}" if "scale" in self.data else ""
        x = self.values("energy", k)
        left.plot(
            x, self.values("simulation", k), color="tab:red", zorder=3, label=f"simulation{scale}"
        )
        if "background" in self.data:
            left.plot(x, self.values("background", k), ":", color="tab:blue", label="background")
        left.legend(
            frameon=False,
            ncols=4,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            fontsize="small",
            borderaxespad=0.1,
        )
        left.set(
            xlabel=self.energy_label(k), ylabel="XAS" if self.data["is_xas"][k] else "intensity"
        )
        self.points(right, k, "residual")
        right.axhline(0, color="tab:red", linewidth=0.8)
        reach = 1.15 * self.reach("residual", spectra)
        right.set(xlabel=self.energy_label(k), ylabel=self.residual_label, ylim=(-reach, reach))
        figure.suptitle(self.caption(k), fontsize="medium")

    def stack(self, figure: Any, spectra: Sequence[int]) -> None:
        picks = np.unique(np.linspace(0, len(spectra) - 1, _MOST_STACKED).round().astype(int))
        shown = [spectra[k] for k in picks]
        axes = figure.subplots(1, 2, sharex=True, width_ratios=(3, 2))
        colours = colormaps["viridis"](np.linspace(0, 0.8, len(shown)))
        for ax, name, share in zip(axes, ("measured", "residual"), (0.5, 2.0), strict=True):
            step = share * self.reach(name, shown)
            for row, (k, colour) in enumerate(zip(shown, colours, strict=True)):
                self.points(ax, k, name, row * step, colour)
                line = self.values("simulation", k) * (name == "measured") + row * step
                ax.plot(self.values("energy", k), line, color="tab:red", linewidth=0.9, zorder=3)
            labels = [self.caption(k, shown) if name == "measured" else "" for k in shown]
            ax.set_yticks(step * np.arange(len(shown)), labels, fontsize="small")
            ax.set(
                xlabel=self.energy_label(shown[0]),
                ylim=(-step / 2, (len(shown) - 1 + 2.2) * step),
            )
        axes[0].set_title("data (points) and simulation (lines)", fontsize="medium")
        axes[1].set_title(f"{self.residual_label}, {step:.2g} apart", fontsize="medium")
        figure.suptitle(self.caption(shown[0], shown, shared=True), fontsize="medium")

    def image(self, figure: Any, spectra: Sequence[int], sideways: bool = False) -> None:
        """Each spectrum is a strip of its own, since their losses may differ."""
        names = [*MOMENTA, "angle"] if sideways else ["omega_in", "angle", *MOMENTA]
        positions, label = self.axis(spectra, names) or (np.arange(len(spectra)), "spectrum")
        order, axes = np.argsort(positions), figure.subplots(1, 3, sharex=True, sharey=True)
        bounds, top = edges(positions[order]), self.reach("measured", spectra)
        reach = self.reach("residual", spectra)
        colours = [("magma", Normalize(0, top))] * 2 + [("RdBu_r", Normalize(-reach, reach))]
        for ax, name, (cmap, norm) in zip(
            axes, ("measured", "simulation", "residual"), colours, strict=True
        ):
            for row, k in enumerate(np.array(spectra)[order]):
                values = np.where(
                    (self.values("used", k) > 0) | (name != "residual"),
                    self.values(name, k),
                    np.nan,
                )
                cells = edges(self.values("energy", k)), bounds[row : row + 2], values[None]
                cells = (cells[1], cells[0], cells[2].T) if sideways else cells
                mesh = ax.pcolormesh(*cells, cmap=cmap, norm=norm, rasterized=True)
            figure.colorbar(mesh, ax=ax, pad=0.02)
            ax.set(xlabel=label if sideways else self.energy_label(spectra[0]), facecolor="0.85")
        axes[0].set_ylabel(self.energy_label(spectra[0]) if sideways else label)
        sources = {*self.data["source"].values[list(spectra)]}
        scale = (
            f" \u00d7 {self.data['scale'][spectra[0]].item():.4g}" if "scale" in self.data else ""
        )
        titles = (
            literal(sources.pop()) if len(sources) == 1 else "data",
            f"simulation{scale}",
            self.residual_label,
        )
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title, fontsize="medium")
        figure.suptitle(self.caption(spectra[0], spectra, shared=True), fontsize="medium")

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
            (self.image if self.axis(own, ["omega_in"]) else self.dispersion, own) for own in maps
        ]
        rows += (
            [(self.stack, single)]
            if len(single) > _MOST_CUTS
            else [(self.cut, [k]) for k in single]
        )
        return rows + [(self.cut, [k]) for k in xas]


def plot_fit(fit: xarray.Dataset, *, kind: str | None = None) -> Figure:
    """Draw the data, the simulation and the residual of a fit, and return the new figure.

    `kind` is "map", "dispersion", "stack", "cut" or "xas". By default each file gets its own.
    """
    if "simulation" not in fit:
        raise InputError("This result is no fit. Make one with 'mpsrixs fit'.")
    if kind is not None and (kind := kind.lower()) not in _KINDS:
        raise InputError(f"--kind {kind} is unknown. {suggest(kind, _KINDS)}")
    picture = _Picture(fit)
    if len(rows := picture.rows(kind)) > _MOST_ROWS:
        raise InputError(
            f"That would be {len(rows)} rows of panels. Use --kind stack or map, or --omega-in."
        )
    heights = [
        3.4 + 0.2 * min(len(own), _MOST_STACKED) * (draw == picture.stack) for draw, own in rows
    ]
    figure = Figure((11.5, 0.3 + sum(heights)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for part, (draw, spectra) in zip(parts, rows, strict=True):
        draw(part, spectra)
    footer = (
        [f"$\\chi^2$ / dof = {fit.attrs['chi2_reduced']:.3g}"]
        if "chi2_reduced" in fit.attrs
        else []
    )
    footer += ["NOT CONVERGED"] * (not fit.attrs.get("converged", 1))
    if footer:
        figure.supxlabel(
            ", ".join(footer),
            fontsize="medium",
            color="k" if fit.attrs.get("converged", 1) else "firebrick",
        )
    return figure
