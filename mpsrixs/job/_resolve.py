"""From the keys of a job to its lattice, filling, momenta and channels.

Each function raises an InputError that names the key, and reads only the keys that it needs.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._fields import MAX_SITES
from mpsrixs.job._tables import Lattice, Model, Spectrum
from mpsrixs.krylov._space import Array
from mpsrixs.model import _builders
from mpsrixs.model._lattice import Cluster
from mpsrixs.spectra.kinds._table import KINDS
from mpsrixs.spectra.paths import _polarization

Twist = tuple[float, ...]  # theta / pi
MAX_TWISTS = 4096
_PLANE = ("name", "vectors", "shape")
# For each kind of lattice: one of these keys gives its size.
_SIZE_KEYS = {
    "betts": ("name",),
    "square": _PLANE[1:],
    "cuo2": _PLANE,
    "chain": ("sites",),
    "ladder": ("rungs",),
    "cuo-chain": ("cells",),
    "custom": ("positions",),
}


def _points(lattice: Lattice) -> Cluster:
    keys = _SIZE_KEYS[lattice.kind]
    given = [
        key
        for key in dict.fromkeys(itertools.chain(*_SIZE_KEYS.values()))
        if getattr(lattice, key) is not None
    ]
    if len(given) != 1 or given[0] not in keys:
        extra = (
            f", and no {' or '.join(f'lattice.{k}' for k in given if k not in keys)}"
            if set(given) - set(keys)
            else ""
        )
        raise InputError(
            f"lattice.kind = '{lattice.kind}' needs exactly one of: "
            f"{', '.join(f'lattice.{k}' for k in keys)}{extra}."
        )
    key, value = given[0], getattr(lattice, given[0])
    if (lattice.bonds is None) == (key == "positions"):
        raise InputError("lattice.bonds goes with lattice.kind = 'custom': give both, or neither.")
    if key == "name":
        if value.strip().upper() not in _builders.BETTS:
            raise InputError(
                f"lattice.name = '{value}' is unknown. {suggest(value, _builders.BETTS)}"
            )
        value = _builders.BETTS[value.strip().upper()]
    periodic = lattice.periodic
    if key in ("name", "vectors"):
        count = abs(value[0][0] * value[1][1] - value[0][1] * value[1][0])
        if count == 0:
            raise InputError(
                f"lattice.vectors = {np.array(value).tolist()} are parallel, and span no sites. "
                "Change one."
            )
        if periodic not in (None, True, (True, True)):
            raise InputError(
                f"lattice.periodic = false does not go with lattice.{key}, which is a torus. Use "
                "lattice.shape."
            )
    else:
        shape = {
            "shape": value,
            "rungs": (value, 2),
            "positions": (len(value),) if key == "positions" else (),
        }.get(key, (value,))
        count = math.prod(shape)
    if count > MAX_SITES:
        raise InputError(
            f"lattice.{key} gives {count} sites, over the limit of {MAX_SITES}. Use a smaller "
            "lattice."
        )
    if key in ("name", "vectors"):
        return _builders.torus(value)
    if key == "positions":
        return _custom(lattice)
    if isinstance(periodic, tuple) and key != "shape":
        raise InputError(
            f"lattice.periodic must be true or false for lattice.kind = '{lattice.kind}'."
        )
    if not isinstance(periodic, tuple):
        periodic = (bool(periodic), bool(periodic) and key == "shape")
    return _builders.box(shape, periodic[: len(shape)])


def _custom(lattice: Lattice) -> Cluster:
    positions, bonds = lattice.positions or [], list[Any](lattice.bonds or [])
    if lattice.periodic:
        raise InputError(
            "lattice.periodic does not go with lattice.kind = 'custom'. List the closing bonds "
            "instead."
        )
    if len({len(position) for position in positions}) > 1:
        raise InputError(
            "lattice.positions differ in length. Give every site the same number of coordinates."
        )
    for i, j, t in bonds:
        if isinstance(t, list):
            raise InputError(
                f"lattice.bonds has a matrix between sites {i} and {j}, which needs model.kind = "
                "'multiplet'. Give a number."
            )
        if max(i, j) >= len(positions) or i == j:
            raise InputError(
                f"lattice.bonds has {[i, j, t]}, which is out of range: join two different sites "
                f"from 0 to {len(positions) - 1}."
            )
    return _builders.custom(positions, bonds)


def cluster_of(
    lattice: Lattice, t: float = 1.0, t_prime: float = 0.0, t_rung: float | None = None
) -> Cluster:
    cluster = _points(lattice)
    if lattice.kind.startswith("cuo"):
        cluster = _builders.copper_oxide(cluster, t, t_prime)
    elif lattice.kind != "custom":
        cluster = _builders.one_band(cluster, t, t_prime, t_rung)
    if (core := lattice.core_sites) is None:
        return cluster
    if isinstance(core, str):
        if not cluster.species:
            raise InputError(
                f"lattice.core_sites = '{core}' needs a Cu-O lattice. Else list the sites' numbers."
            )
        core = [site for site, element in enumerate(cluster.species) if element == core]
    if max(core) >= cluster.sites or len(set(core)) < len(core):
        raise InputError(
            f"lattice.core_sites = {core} is out of range: name sites from 0 to "
            f"{cluster.sites - 1}, each once."
        )
    return replace(cluster, core_sites=tuple(core))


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
    if isinstance(value, list) and len(value) != cluster.sites:
        raise InputError(
            f"model.{key} has {len(value)} entries for {cluster.sites} sites. Give one for each "
            "site, or a single number."
        )
    return value if isinstance(value, list) else [value or 0.0] * cluster.sites


def filling(model: Model, cluster: Cluster) -> tuple[int, int | None]:
    """Return the number of electrons, and how many are up if that is fixed."""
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
        raise InputError(
            f"spectrum.{key} does not fit this periodic {cluster.sites}-site cluster: "
            f"{'; '.join(pairs)}. Use an open lattice, or one of "
            f"{np.round(cluster.momenta()[:24], 12).tolist()}."
        )
    return np.array(momenta, dtype=float)


def geometry_of(spectrum: Spectrum) -> _polarization.Geometry | None:
    if not (table := spectrum.geometry):
        return None
    keys = _polarization.Geometry._fields
    return _polarization.Geometry(*(getattr(table, key) or 0.0 for key in keys))


def momenta_of(spectrum: Spectrum, cluster: Cluster) -> Array:
    """Return q / pi as [q, axis]: a single zero if the spectrum has no momentum."""
    q = spectrum.q_over_pi
    if q == "all":
        if not (cluster.cells or cluster.periodic):
            raise InputError(
                "spectrum.q_over_pi = 'all' has no meaning on a custom lattice. List the momenta."
            )
        return cluster.momenta()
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
