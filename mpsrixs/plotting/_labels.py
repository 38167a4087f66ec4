"""Select from a result, and say in words what was selected."""

from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from mpsrixs._errors import InputError, suggest
from mpsrixs.measured._curves import MOMENTA
from mpsrixs.results._dataset import safe_name, scanned_axes

Momentum = int | float | Sequence[float]  # an index, or a value over pi
INCIDENT = r"$\omega_\mathrm{in}$"


def with_mathematics(text: str) -> str:
    """Return a label whose parts between dollar signs are to be set as formulas."""
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        raise InputError(f"The formula in '{text}' cannot be set. Check its commands.") from None
    return text


def literal(text: object) -> str:
    """Keep a user's text from being read as mathtext."""
    return str(text).replace("$", r"\$")


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def axis_label(result: xarray.Dataset, axis: str) -> str:
    unit = f" ({literal(result.attrs['unit'])})" if "unit" in result.attrs else ""
    symbol = INCIDENT if axis == "omega_in" else r"$\omega$"
    return f"{result[axis].attrs.get('long_name', '')} {symbol}{unit}"


def energy_text(result: xarray.Dataset, axis: str) -> str:
    unused = result[axis].attrs.get("long_name") == "unused"
    if axis == "omega_in" and (unused or result.attrs.get("kind") == "structure-factor"):
        return ""
    symbol = INCIDENT if axis == "omega_in" else r"$\omega$"
    return f"{symbol} = {float(result[axis]):.6g} {literal(result.attrs.get('unit', ''))}".strip()


def momenta(result: xarray.Dataset) -> list[np.ndarray]:
    return [result[name].values for name in MOMENTA if name in result.coords]


def momentum_text(components: list[np.ndarray]) -> str:
    text = ", ".join(f"{float(value):.3g}" for value in components)
    return f"({text})" if len(components) > 1 else text


def chosen_momentum(q: Momentum | None, q_over_pi: float | Sequence[float] | None) -> Momentum:
    """Return what `q` or `q_over_pi` asks for, as `select` takes it; by default the first q."""
    if q_over_pi is None:
        return 0 if q is None else q
    if q is not None:
        raise InputError("Give q or q_over_pi, not both.")
    try:
        return [float(component) for component in np.atleast_1d(q_over_pi)]
    except (TypeError, ValueError):
        raise InputError(
            f"q_over_pi = {q_over_pi!r} must be one momentum, such as 0.5 or (1, 0.5)."
        ) from None


def _index_of(result: xarray.Dataset, q: Momentum) -> int:
    """Return the place of the nearest momentum, which must be near."""
    if isinstance(q, int | np.integer):
        return int(q)
    wanted, known = np.atleast_1d(q), np.transpose(momenta(result))
    if known.shape[1:] == wanted.shape:
        gaps = np.linalg.norm(known - wanted, axis=1)
        steps = np.linalg.norm(np.diff(known, axis=0), axis=1)
        if gaps.min() <= max(0.01, min(0.05, steps.min(initial=np.inf) / 2) * (len(known) > 1)):
            return int(gaps.argmin())
    listing = ", ".join(momentum_text(list(row)) for row in known[:40]) or "none"
    raise InputError(f"The result has no q / pi = {wanted.tolist()}. It has {listing}.")


def select(result: xarray.Dataset, channel: str | int, q: Momentum | None = None) -> xarray.Dataset:
    """Return one channel, and one q if given, with both energy axes ascending."""
    if "channel" not in result.dims or (q is not None and "intensity" not in result):
        raise InputError("This result holds no map. Draw its XAS or its levels.")
    if scanned := scanned_axes(result):
        example = f"{safe_name(result, scanned[0])}={result[scanned[0]].values[0]}"
        raise InputError(
            f"This result is a scan over {', '.join(scanned)}. Choose one point, as in --at "
            f"{example} or result.sel({example})."
        )
    names = [str(name) for name in result["channel"].values]
    lowered = [name.lower() for name in names]
    if channel in names or str(channel).lower() in lowered:
        channel = names.index(channel) if channel in names else lowered.index(str(channel).lower())
    if not isinstance(channel, int) or not -len(names) <= channel < len(names):
        raise InputError(f"The result has no channel {channel!r}. {suggest(channel, names)}")
    q = None if q is None else _index_of(result, q)
    if q is not None and not -result.sizes["q"] <= q < result.sizes["q"]:
        raise InputError(
            f"The result has no q number {q}. Use an index from 0 to {result.sizes['q'] - 1}, "
            "or give the momentum itself with q_over_pi (--q-over-pi)."
        )
    part = result.isel({"channel": channel} | ({} if q is None else {"q": q}))
    return part.sortby([axis for axis in ("omega_in", "omega") if axis in part.dims])


def nearest(part: xarray.Dataset, axis: str, energy: float | None) -> xarray.Dataset:
    """Select the nearest energy; with none given, the one with the most absorption or intensity."""
    grid = part[axis].values
    if energy is None:
        weight = part["xas"] if axis == "omega_in" and "xas" in part else part["intensity"]
        return part.isel(
            {axis: int(np.argmax(weight.sum([d for d in weight.dims if d != axis]).values))}
        )
    margin = np.diff(grid).max(initial=0) / 2 + 1e-9 * np.abs(grid).max()
    if not grid[0] - margin <= energy <= grid[-1] + margin:
        raise InputError(
            f"{axis} = {energy} is outside the computed range, {grid[0]:g} to {grid[-1]:g}. "
            "Choose one inside it."
        )
    return part.isel({axis: int(np.argmin(np.abs(grid - energy)))})


def set_title(ax: Axes, part: xarray.Dataset, *more: str, pad: float | None = None) -> None:
    components = momenta(part)
    q = f"q/π = {momentum_text(components)}" if components and components[0].ndim == 0 else ""
    title = ", ".join(filter(None, [literal(part["channel"].item()), q, *more]))
    converged = part["converged"].all() if "converged" in part else part.attrs.get("converged", 1)
    if converged:
        ax.set_title(title, fontsize="medium", pad=pad)
    else:
        ax.set_title(f"{title}\nNOT CONVERGED", fontsize="medium", color="firebrick", pad=pad)
