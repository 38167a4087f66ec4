"""From the keys of a job to its filling, spins, twists, momenta and channels.

Each function raises an InputError that names the key, and reads only the keys that it needs.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._fields import MAX_ANGLES
from mpsrixs.job._tables import Grid, Model, Spectrum, energies
from mpsrixs.krylov._space import Array
from mpsrixs.model._lattice import Cluster
from mpsrixs.spectra.kinds._table import KINDS
from mpsrixs.spectra.paths import _polarization

Twist = tuple[float, ...]  # theta / pi
MAX_TWISTS = 4096
MAX_SPIN = 20
ANGLES = ("incidence", "two_theta", "azimuth")


def per_site(model: Model, key: str, cluster: Cluster) -> list[float]:
    value = getattr(model, key)
    if isinstance(value, dict):
        table = {name.lower(): number for name, number in value.items()}
        if not cluster.species or set(table) != {name.lower() for name in cluster.species}:
            raise InputError(
                f"model.{key} = {value}: a table needs a Cu-O lattice, and the keys Cu and O. "
                "Else give a number or a list."
            )
        return [table[name.lower()] for name in cluster.species]
    tiling = cluster.tiling
    if isinstance(value, list) and len(value) != cluster.sites:
        if len(value) == tiling.cell.sites:
            return [value[address[-1]] for address in tiling.addresses]
        raise InputError(
            f"model.{key} has {len(value)} entries for {cluster.sites} sites. Give one for each "
            f"site, one for each of the cell's {tiling.cell.sites}, or a single number."
        )
    return value if isinstance(value, list) else [value or 0.0] * cluster.sites


def twice_spins(model: Model, cluster: Cluster) -> list[int]:
    """Return 2 S for each site of a spin model."""
    spin = model.spin[0] if isinstance(model.spin, list) and len(model.spin) == 1 else model.spin
    spins = per_site(Model.model_construct(spin=spin), "spin", cluster)
    if any(2 * s not in range(1, 2 * MAX_SPIN + 1) for s in spins):
        raise InputError(
            f"model.spin = {model.spin} must be whole or half-whole, from 0.5 to {MAX_SPIN}."
        )
    return [round(2 * s) for s in spins]


def filling(model: Model, cluster: Cluster) -> tuple[int, int | None]:
    """Return the number of electrons, and how many are up if that is fixed."""
    if model.kind == "spin":
        return sum(twice_spins(model, cluster)), None
    electrons, up = _filling(model, cluster)
    if model.kind == "t-J" and electrons > cluster.sites:
        raise InputError(
            f"model.{'electrons' if model.hole_doping is None else 'hole_doping'} gives "
            f"{electrons} electrons, but a t-J model on {cluster.sites} sites holds "
            f"{cluster.sites} at most. Give fewer; for electron doping, count the holes of the "
            "model with particles and holes exchanged."
        )
    return electrons, up


def _filling(model: Model, cluster: Cluster) -> tuple[int, int | None]:
    sites, electrons, doping = cluster.sites, model.electrons, model.hole_doping
    if (electrons is None) == (doping is None):
        raise InputError("Give exactly one of model.electrons and model.hole_doping.")
    if doping is not None:
        # Undoped, each copper has one hole; a one-band lattice is half filled.
        cells = cluster.species.count("Cu") or sites
        count = 2 * sites - cells * (1 + doping)
        nearest = min(max(round(count), 0), 2 * sites)
        if abs(count - nearest) > 1e-3:
            raise InputError(
                f"model.hole_doping = {doping} gives {count:g} electrons on {sites} sites, which "
                f"is impossible. The nearest doping is {(2 * sites - nearest) / cells - 1:.6g}."
            )
        return nearest, None
    if isinstance(electrons, tuple):
        if len(electrons) != 2:
            raise InputError(f"model.electrons = {list(electrons)} must be a total, or [up, down].")
        if max(electrons) > sites:
            raise InputError(
                f"model.electrons = {list(electrons)} does not fit {sites} sites. Use at most "
                f"{sites} of each spin."
            )
        return sum(electrons), electrons[0]
    assert electrons is not None
    if electrons > 2 * sites:
        raise InputError(
            f"model.electrons = {electrons} does not fit {sites} sites. Use at most {2 * sites}."
        )
    return electrons, None


def twists(model: Model, cluster: Cluster) -> list[Twist]:
    """Return each theta / pi to average over."""
    base, grid = model.twist_over_pi or [0.0] * cluster.dimension, model.twist_grid
    if len(base) != cluster.dimension:
        raise InputError(
            f"model.twist_over_pi = {base} needs {cluster.dimension} number(s), one for each "
            "dimension."
        )
    if grid is None:
        return [tuple(base)]
    if not cluster.periodic or len(grid) != len(cluster.periods) or math.prod(grid) > MAX_TWISTS:
        raise InputError(
            f"model.twist_grid = {grid} needs one count for each periodic direction (this lattice "
            f"has {len(cluster.periods)}), and {MAX_TWISTS} twists at most."
        )
    fluxes = np.array(list(itertools.product(*(np.arange(count) / count for count in grid))))
    return list(map(tuple, (base + 2 * fluxes @ np.linalg.pinv(cluster.periods).T).tolist()))


def check_momenta(key: str, momenta: Any, cluster: Cluster) -> Array:
    for q in momenta:
        if len(q) != cluster.dimension:
            example = [[1.0] * cluster.dimension]
            raise InputError(
                f"spectrum.{key} has {q}, but each momentum needs {cluster.dimension} number(s) "
                f"here, as in {example}."
            )
    wrong = [np.array(q) for q in momenta if not cluster.fits(np.array(q))]
    if wrong:
        pairs = [
            f"{q.tolist()} (the nearest allowed is {cluster.nearest_momentum(q).tolist()})"
            for q in wrong[:4]
        ]
        if cluster.home:
            raise InputError(
                f"spectrum.{key} does not fit round this cylinder: {'; '.join(pairs)}."
            )
        raise InputError(
            f"spectrum.{key} does not fit this periodic {cluster.sites}-site cluster: "
            f"{'; '.join(pairs)}. Use an open lattice, or one of "
            f"{np.round(cluster.tiling.momenta()[:24], 12).tolist()}."
        )
    return np.array(momenta, dtype=float)


def scanned_angles(spectrum: Spectrum) -> dict[str, Array]:
    """Return the angles that are lists or grids."""
    given = {key: getattr(spectrum.geometry, key) for key in ANGLES} if spectrum.geometry else {}
    scans = {key: energies(x) for key, x in given.items() if isinstance(x, list | Grid)}
    if len(lengths := {len(values) for values in scans.values()}) > 1:
        raise InputError(
            f"spectrum.geometry has lists of {' and '.join(scans)}, which go in step and so need "
            "one length. For every combination, scan one of them."
        )
    for key, values in scans.items():
        if key != "azimuth" and not 0 <= values.min() <= values.max() <= 180:
            raise InputError(f"spectrum.geometry.{key} must lie between 0 and 180 degrees.")
    if max(lengths, default=0) > MAX_ANGLES:
        raise InputError(f"spectrum.geometry has more angles than the limit of {MAX_ANGLES}.")
    return scans


def at_each_angle(spectrum: Spectrum) -> list[Spectrum]:
    """Return the spectrum once for each step of its angles, with numbers in place of lists."""
    if not (scans := scanned_angles(spectrum)) or not spectrum.geometry:
        return [spectrum]
    steps = zip(*(values.tolist() for values in scans.values()), strict=True)
    tables = (spectrum.geometry.model_copy(update=dict(zip(scans, x, strict=True))) for x in steps)
    return [spectrum.model_copy(update={"geometry": table}) for table in tables]


def geometry_of(spectrum: Spectrum) -> _polarization.Geometry | None:
    """The spectrum must be at one angle."""
    if not (table := spectrum.geometry):
        return None
    keys = _polarization.Geometry._fields
    return _polarization.Geometry(*(getattr(table, key) or 0.0 for key in keys))


def momenta_of(spectrum: Spectrum, cluster: Cluster) -> Array:
    """Return q / pi as [angle, q, axis]: a single zero if the spectrum has no momentum."""
    return np.array([_momenta(each, cluster) for each in at_each_angle(spectrum)])


def _momenta(spectrum: Spectrum, cluster: Cluster) -> Array:
    q = spectrum.q_over_pi
    if q == "all":
        if not len(cluster.tiling.cell.axes):
            raise InputError(
                "spectrum.q_over_pi = 'all' has no meaning on a custom lattice. List the momenta."
            )
        return cluster.tiling.momenta()
    if q is not None:
        return check_momenta("q_over_pi", q, cluster)
    if geometry := geometry_of(spectrum):
        measured = np.append(_polarization.momentum_over_pi(geometry), 0)[: cluster.dimension]
        if not cluster.fits(measured):
            raise InputError(
                f"spectrum.geometry gives q / pi = {np.round(measured, 4).tolist()}, which does "
                "not fit this periodic cluster. The nearest allowed is spectrum.q_over_pi = "
                f"{[cluster.nearest_momentum(measured).tolist()]}; add that key to use it with "
                "this geometry's polarizations."
            )
        return measured[None]
    if spectrum.kind == "rixs":
        raise InputError("spectrum.q_over_pi is missing. Add it, or give spectrum.geometry.")
    return np.zeros((1, cluster.dimension))


def channels_of(spectrum: Spectrum, offered: Sequence[str] = ()) -> list[str]:
    if spectrum.kind == "custom":
        return list(dict.fromkeys(path.channel for path in spectrum.paths or []))
    known = {name.lower(): name for name in offered or KINDS[spectrum.kind].channels}
    if not known:
        return [spectrum.kind]
    names, faults = [], []
    for written in spectrum.channels or []:
        name = known.get(written.strip().lower().replace("_", "-").replace(" ", "-"))
        if name is None:
            faults.append(
                f"spectrum.channels has '{written}', which is unknown for {spectrum.kind}. "
                f"{suggest(written, known.values())}"
            )
        elif name in names:
            faults.append(f"spectrum.channels has '{written}' twice. Keep one.")
        elif name in _polarization.CHANNELS and not (spectrum.geometry or spectrum.powder):
            faults.append(
                f"spectrum.channels has '{written}', which needs the table spectrum.geometry. Add "
                "it."
            )
        names.append(name or written)
    if faults:
        raise InputError(*faults)
    return names
