"""From the [lattice] table to a cluster. Each function raises an InputError that names the key."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._fields import INFINITE, MAX_SITES
from mpsrixs.job._tables import Lattice
from mpsrixs.model import _builders
from mpsrixs.model._cell import Cells, Tiling, UnitCell
from mpsrixs.model._lattice import Cluster

_PLANE = ("vectors", "shape")
# For each kind of lattice: one of these keys gives its size.
_SIZE_KEYS = {
    "betts": ("name",),
    "cuo2": ("name", *_PLANE),
    "chain": ("sites",),
    "ladder": ("rungs",),
    "cuo-chain": ("cells",),
    "custom": ("positions",),
    **dict.fromkeys(["square", "triangular", "honeycomb", "kagome", "cell"], _PLANE),
}


def _size_key(lattice: Lattice) -> str:
    keys, every = _SIZE_KEYS[lattice.kind], dict.fromkeys(itertools.chain(*_SIZE_KEYS.values()))
    given = [key for key in (*every, "axes") if getattr(lattice, key) is not None]
    given = [key for key in given if lattice.kind != "cell" or key not in ("positions", "axes")]
    if len(given) != 1 or given[0] not in keys:
        others = " or ".join(f"lattice.{key}" for key in given if key not in keys)
        raise InputError(
            f"lattice.kind = '{lattice.kind}' needs exactly one of: "
            f"{', '.join(f'lattice.{key}' for key in keys)}{others and f', and no {others}'}."
        )
    if (lattice.bonds is None) == (lattice.kind == "custom"):
        remedy = " A cell's bonds are [[model.terms]]." if lattice.kind == "cell" else ""
        raise InputError(
            f"lattice.bonds goes with lattice.kind = 'custom': give both, or neither.{remedy}"
        )
    return given[0]


def _unit_cell(lattice: Lattice) -> UnitCell:
    if lattice.kind != "cell":
        return _builders.CELLS[lattice.kind]
    if lattice.axes is None or lattice.positions is None:
        raise InputError(
            "lattice.kind = 'cell' needs lattice.axes and lattice.positions, as in axes = [[1]] "
            "and positions = [[0], [0.5]]."
        )
    if len({len(vector) for vector in (*lattice.axes, *lattice.positions)}) > 1:
        raise InputError(
            "lattice.axes and lattice.positions differ in length. Both are Cartesian: give every "
            "vector the same number of coordinates."
        )
    if np.linalg.matrix_rank(lattice.axes, tol=1e-4) < len(lattice.axes):
        raise InputError(
            f"lattice.axes = {lattice.axes} are not independent, or are nearly zero. Give "
            "primitive vectors, with a length of about 1."
        )
    return UnitCell(np.array(lattice.axes), np.array(lattice.positions))


def _check_size(key: str, sites: int) -> None:
    if sites > MAX_SITES:
        raise InputError(
            f"lattice.{key} gives {sites} sites, over the limit of {MAX_SITES}. Use a smaller "
            "lattice."
        )


def _torus(lattice: Lattice, key: str, axes: int, sites: int) -> Cells:
    vectors: Any = lattice.vectors
    if lattice.name is not None:
        if (name := lattice.name.strip().upper()) not in _builders.BETTS:
            raise InputError(
                f"lattice.name = '{lattice.name}' is unknown. "
                f"{suggest(lattice.name, _builders.BETTS)}"
            )
        vectors = _builders.BETTS[name]
    if axes != 2:
        raise InputError("lattice.vectors needs a cell with two axes. Use lattice.shape.")
    if not (count := abs(vectors[0][0] * vectors[1][1] - vectors[0][1] * vectors[1][0])):
        raise InputError(
            f"lattice.vectors = {np.array(vectors).tolist()} are parallel, and span no sites. "
            "Change one."
        )
    if lattice.periodic not in (None, True, (True, True)):
        raise InputError(
            f"lattice.periodic = false does not go with lattice.{key}, which is a torus. Use "
            "lattice.shape."
        )
    _check_size(key, count * sites)
    return Cells.torus(vectors)


def _box(lattice: Lattice, key: str, axes: int, sites: int) -> Cells:
    shape: Any = lattice.shape if key == "shape" else (getattr(lattice, key),)
    periodic = lattice.periodic
    if INFINITE in shape:
        raise InputError(
            f'Only the first entry of lattice.shape can be "{INFINITE}". Give the others a length.'
        )
    if len(shape) != axes:
        raise InputError(
            f"lattice.shape = {list(shape)} must be {axes} whole number(s) here: the cells along "
            "each axis."
        )
    _check_size(key, math.prod(shape) * sites)
    if isinstance(periodic, tuple) and (key != "shape" or len(periodic) != axes):
        each = f", or one of those for each of its {axes} axes" if key == "shape" else ""
        raise InputError(
            f"lattice.periodic must be true or false for lattice.kind = '{lattice.kind}'{each}."
        )
    return Cells.box(shape, periodic if isinstance(periodic, tuple) else [bool(periodic)] * axes)


def _custom(lattice: Lattice) -> Cluster:
    positions, bonds = lattice.positions or [], list[Any](lattice.bonds or [])
    _check_size("positions", len(positions))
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


def _with_bonds(lattice: Lattice, t: float, t_prime: float, t_rung: float | None) -> Cluster:
    key = _size_key(lattice)
    if lattice.kind == "custom":
        return _custom(lattice)
    cell = _unit_cell(lattice)
    counted = 1 if cell.species else cell.sites  # the limit on a Cu-O lattice counts its coppers
    cells = (_torus if key in ("name", "vectors") else _box)(lattice, key, len(cell.axes), counted)
    if lattice.kind == "cell":
        return Cluster.of(Tiling.of(cell, cells))
    if cell.species:
        return _builders.copper_oxide(cell, cells, t, t_prime)
    return _builders.one_band(cell, cells, t, t_prime, t_rung)


def cluster_of(
    lattice: Lattice, t: float = 1.0, t_prime: float = 0.0, t_rung: float | None = None
) -> Cluster:
    cluster = _with_bonds(lattice, t, t_prime, t_rung)
    if (core := lattice.core_sites) is None:
        return cluster
    if isinstance(core, str):
        if not cluster.species:
            raise InputError(
                f"lattice.core_sites = '{core}' needs a Cu-O lattice. Else list the sites' numbers."
            )
        if core not in cluster.species:
            raise InputError(f"lattice.core_sites = '{core}' is unknown. Use 'Cu' or 'O'.")
        core = [site for site, element in enumerate(cluster.species) if element == core]
    if max(core) >= cluster.sites or len(set(core)) < len(core):
        raise InputError(
            f"lattice.core_sites = {core} is out of range: name sites from 0 to "
            f"{cluster.sites - 1}, each once."
        )
    return replace(cluster, core_sites=tuple(core))
