"""The conditions of measured spectra: their names in a figure, and a choice among them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from mpsrixs._errors import InputError, suggest
from mpsrixs.measured._curves import LABEL, MOMENTA
from mpsrixs.plotting._labels import INCIDENT, literal, momentum_text
from mpsrixs.results._conditions import HEADINGS, SYMBOLS

_AFTER_A_VALUE = {"K": " K", "deg": "°"}


class Conditions:
    def __init__(self, compared: xarray.Dataset, for_journal: bool) -> None:
        self.data, self.for_journal = compared, for_journal
        self.unit = literal(compared.attrs.get("unit", ""))
        self.written = {
            str(name): x.attrs[LABEL] for name, x in compared.coords.items() if LABEL in x.attrs
        }

    @property
    def in_order(self) -> list[str]:
        """Return the conditions that could be an axis, the best first."""
        labels = [name for name in self.written if name not in SYMBOLS]
        own = [name for name in (*"HKL", *MOMENTA, "angle", *SYMBOLS) if name in self.data.coords]
        return [*own, "omega_in", *labels]

    def captions(self, spectra: Sequence[int]) -> list[str]:
        """Say how some spectra differ; by their files too, if their conditions do not tell."""
        found = [self.caption(k, spectra) for k in spectra]
        files = [literal(source) for source in self.data["source"].values[list(spectra)]]
        if len({*found}) == len(found):
            return found
        return files if len({*files}) == len(files) else list(map("{}, {}".format, files, found))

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
            **{name: literal(written) for name, written in self.written.items()},
            **HEADINGS,
            "angle": HEADINGS.get(getattr(self.data.get("angle"), "long_name", ""), "angle (deg)"),
        }
        for name in (name for name in names if name in self.data.coords):
            values = self.data[name].values[list(spectra)]
            if values.dtype.kind == "f" and len({*values[np.isfinite(values)]}) == len(values):
                return values, labels[name]
        return None

    def channel(self, name: str) -> str:
        greek = {"pi": r"$\pi$", "sigma": r"$\sigma$"} if self.for_journal else {}
        return "".join(greek.get(word, literal(word)) for word in re.split(r"(\W+)", name))

    def caption(self, k: int, among: Sequence[int] | None = None, shared: bool = False) -> str:
        """Say what a spectrum is; or only how it differs from some others, or what they share."""
        own, parts = self.data.isel(spectrum=k, point=0), []

        def shown(*names: str) -> bool:
            names = tuple(name for name in names if name in own.coords and own[name].notnull())
            if not among or not names:
                return bool(names)
            return shared != any(len({*self.data[n].values[list(among)]}) > 1 for n in names)

        parts += [self.channel(own["channel"].item())] * shown("channel")
        if shown("omega_in"):
            parts.append(f"{INCIDENT} = {own['omega_in'].item():.6g} {self.unit}".strip())
        if shown(*MOMENTA) and not any(name in self.written for name in "HKL"):
            parts.append(
                f"q/π = {momentum_text([own[n].values for n in MOMENTA if n in own.coords])}"
            )
        if shown("angle"):
            symbol, _ = SYMBOLS.get(own["angle"].attrs.get("long_name", ""), ("", ""))
            parts.append(f"{symbol} = " * bool(symbol) + f"{own['angle'].item():g}°")
        differ = bool(among and not shared)
        for name, written in self.written.items():
            symbol, unit = SYMBOLS.get(name, (literal(written), ""))
            # A label such as a scan's number says nothing more, where a condition differs.
            if shown(name) and (name in SYMBOLS or "." in name or not (differ and parts)):
                value = own[name].item()
                text = literal(value) if isinstance(value, str) else f"{value:g}"
                parts.append(f"{symbol} = {text}{_AFTER_A_VALUE.get(unit, '')}")
        named = [literal(own["source"].item())] * (
            not shared and not (parts and (among or self.for_journal))
        )
        return ", ".join(filter(None, named + parts))


def spectra_at(
    fit: xarray.Dataset, at: Mapping[str, Any], window: tuple[float, float] | None
) -> xarray.Dataset:
    """Keep the spectra nearest to one of the values of each condition, and within a window."""
    known = [str(name) for name, x in fit.coords.items() if x.dims == ("spectrum",)]
    kept = np.ones(fit.sizes["spectrum"], dtype=bool)
    for name, wanted in at.items():
        if (key := "angle" if name == "incidence" and name not in known else name) not in known:
            raise InputError(f"The spectra of this fit have no {name}. {suggest(name, known)}")
        values, wanted = fit[key].values, np.atleast_1d(wanted)
        if values.dtype.kind != "O" and wanted.dtype.kind in "fiu":
            gaps = np.nan_to_num(np.abs(values - wanted[:, None]), nan=np.inf)
            near = np.maximum(np.ptp(values[np.isfinite(values)]) / 2, 1e-9)
            kept &= (gaps <= np.minimum(gaps.min(axis=1, keepdims=True), near)).any(axis=0)
        else:
            kept &= np.isin(values.astype(str), wanted.astype(str))
        if not kept.any():
            raise InputError(f"No spectrum that is left has {name} near {wanted.tolist()}.")
    owners, (low, high) = fit["in_spectrum"].values, sorted(window or (-np.inf, np.inf))
    points = kept[owners] & (fit["energy"].values >= low) & (fit["energy"].values <= high)
    if not (kept := np.bincount(owners[points], minlength=len(kept)) > 0).any():
        raise InputError(f"No point lies in the window from {low:g} to {high:g}.")
    part = fit.isel(spectrum=kept, point=points)
    return part.assign_coords(in_spectrum=("point", (kept.cumsum() - 1)[part["in_spectrum"]]))
