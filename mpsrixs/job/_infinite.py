"""An infinite lattice: what a job must give for one, and the ring on which it is written down."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import INFINITE, MAX_SITES
from mpsrixs.job._lattices import cluster_of
from mpsrixs.job._resolve import twice_spins
from mpsrixs.job._tables import Job, Lattice
from mpsrixs.job._units import temperature
from mpsrixs.job._widths import line_shape
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import support
from mpsrixs.spectra.paths._momentum import gaussian_width

DEFAULT_RESOLUTION, DEFAULT_ACCURACY = 0.05, 1e-2
BUILT_IN_SPAN = 2  # cells between next-nearest neighbours
_MOST_CELLS = 200  # in the unit cell of the state
_LONGEST_GAPPED = 4  # cells; at a temperature, a doping that needs more is taken to leave a metal
DOPING_SHARE = 0.5  # the most of the accuracy that a shorter unit cell may cost
# Fitted to free fermions: the change of a map over that of the doping, apart from the resolution
# in q and over its width; and how much steeper the tail of a Fermi edge is beside its own height.
_SMOOTH_RESPONSE, _RESOLVED_RESPONSE, _IN_A_TAIL = 1.0, 0.4, 5.0


def length_key(lattice: Lattice) -> str | None:
    """Return the key that says "infinite", if one does."""
    said = {key: getattr(lattice, key) for key in ("sites", "rungs", "cells")}
    said["shape"] = lattice.shape and lattice.shape[0]
    return next((key for key, value in said.items() if value == INFINITE), None)


def _with_length(lattice: Lattice, cells: int, closed: bool) -> Lattice:
    key, periodic = length_key(lattice), lattice.periodic
    changes: dict[str, Any] = {str(key): cells, "periodic": closed}
    if key == "shape" and lattice.shape:
        others = periodic[1:] if isinstance(periodic, tuple) else [False] * len(lattice.shape[1:])
        changes = {key: (cells, *lattice.shape[1:]), "periodic": (closed, *others)}
    return lattice.model_copy(update=changes)


def typical(lattice: Lattice) -> Lattice:
    """Return a lattice to draw: itself, or a short piece of an infinite one."""
    return _with_length(lattice, 4, False) if length_key(lattice) else lattice


def span(job: Any) -> int:
    """Return the most cells that a term of H or a path reaches along the infinite axis."""
    entries = [*(job.model.terms or []), *(job.spectrum.paths or [])]
    offsets = ([0, *(address[0] for address in e.sites or [] if address)] for e in entries)
    return max([BUILT_IN_SPAN, *(max(each) - min(each) for each in offsets)])


def ring(
    lattice: Lattice, reach: int = BUILT_IN_SPAN, multiple: int = 1, *hoppings: Any
) -> Cluster:
    """Return a ring whose middle cell, `home`, has all the terms and paths of the infinite lattice.

    It is too long for any of those to meet itself, and has a whole `multiple` of cells.
    """
    cells = multiple * math.ceil((2 * reach + 2) / multiple)
    cluster = cluster_of(_with_length(lattice, cells, True), *hoppings)
    width = cluster.sites // cells
    if isinstance(lattice.core_sites, list) and max(lattice.core_sites) >= width:
        raise InputError(
            f"lattice.core_sites = {lattice.core_sites} repeats in every cell of an infinite "
            f"lattice. Name sites of the first one, from 0 to {width - 1}."
        )
    home = range(cells // 2 * width, (cells // 2 + 1) * width)
    core = tuple(home[site] for site in cluster.core_sites if site < width)
    # The ring is only a way to write H down, so it sets no condition on the momenta.
    return replace(cluster, periods=cluster.periods[1:], core_sites=core, home=home)


def _sites_and_atoms(cluster: Cluster) -> tuple[int, int]:
    """Count the sites of one cell, and those among them by which the doping is counted."""
    assert cluster.home
    return len(cluster.home), cluster.species[: len(cluster.home)].count("Cu") or len(cluster.home)


def faults(job: Any) -> Iterator[str]:
    """Yield what in a job needs a lattice of a known size."""
    lattice, model, spectrum = job.lattice, job.model, job.spectrum
    infinite = f'lattice.{length_key(lattice)} = "{INFINITE}"'
    closed = any(lattice.periodic[:1]) if isinstance(lattice.periodic, tuple) else lattice.periodic
    if closed:
        cylinder = " A cylinder is [false, true]." * (len(lattice.shape or ()) > 1)
        yield f"lattice.periodic does not go with {infinite}. Remove it.{cylinder}"
    if model.extra:
        yield f"model.extra does not go with {infinite}. Write it in [[model.terms]]."
    for key in ("twist_over_pi", "twist_grid"):
        if getattr(model, key):
            yield f"model.{key} does not go with {infinite}. Remove it, or give a length."
    if spectrum.kind not in ("rixs", "structure-factor", "photoemission", "custom"):
        yield (
            f"{infinite} needs spectrum.kind = 'rixs', 'structure-factor', 'photoemission' or "
            "'custom'. Else give a length."
        )
    for k, path in enumerate(spectrum.paths or []):
        if not path.sites and support(path.absorb) + support(path.emit or path.potential):
            yield f"spectrum.paths[{k}].sites is missing. With {infinite}, every cell has the path."
    if spectrum.q_over_pi == "all":
        yield f"spectrum.q_over_pi = 'all' has no end with {infinite}. List the momenta."
    if job.solver.backend == "ed":
        yield f"{infinite} needs the mps backend. For exact diagonalization, give a length."


def filling_faults(job: Any, cluster: Cluster) -> Iterator[str]:
    model, (sites, atoms) = job.model, _sites_and_atoms(cluster)
    for key in ("U", "onsite", "spin"):
        value, cell = getattr(model, key), cluster.tiling.cell.sites
        if isinstance(value, list) and len(value) != cell and (key, len(value)) != ("spin", 1):
            yield (
                f"model.{key} is a list of {len(value)}, but an infinite lattice repeats its cell. "
                f"Give one number, or one for each of the cell's {cell} site(s)."
            )
    if model.kind == "spin":
        return
    least, most = sites // atoms - 1, 2 * sites // atoms - 1
    if model.hole_doping is None or model.electrons is not None:
        yield "An infinite lattice needs model.hole_doping, and no model.electrons."
    elif not -1 < model.hole_doping < most:
        yield f"model.hole_doping = {model.hole_doping} must lie between -1 and {most}."
    elif model.kind == "t-J" and model.hole_doping < least:
        yield (
            f"model.hole_doping = {model.hole_doping} must be {least} or more: a site of a t-J "
            "model holds one electron at most."
        )


def with_defaults(job: Job) -> Job:
    """Fill in what an infinite lattice always has: a resolution in q, and the MPS backend."""
    spectrum, accuracy = job.spectrum, job.solver.accuracy or DEFAULT_ACCURACY
    resolution = {"q_resolution_over_pi": spectrum.q_resolution_over_pi or DEFAULT_RESOLUTION}
    solver = job.solver.model_copy(update={"backend": "mps", "accuracy": accuracy})
    return job.model_copy(
        update={"spectrum": spectrum.model_copy(update=resolution), "solver": solver}
    )


class Filling(NamedTuple):
    """A run of cells that holds an even number of electrons, as the uniform state needs."""

    cells: int
    doping: float | None  # what they hold, or at a temperature the job's own; None for spins
    error: float  # what its distance from the job's doping does to the map, over the peak
    # At a temperature: the doping of the ring on which H is written, and the mean
    # number of electrons on a site.
    of_ring: float | None = None
    mean: float | None = None


def _sensitivity(job: Job, most: float) -> float:
    """Estimate the change of a map, as a share of its peak, over that of the doping.

    Doping moves 2 k_F, and scales the map of a nearly empty or full band. Within a Mott gap, the
    weight of the charges is in proportion to the doping itself.
    """
    doping, eta = job.model.hole_doping or 0.0, line_shape(job.spectrum).frequencies.imag.min()
    decay = eta / 2 / abs(job.model.t) if job.model.t and job.lattice.kind != "cell" else 0.0
    width = math.hypot(gaussian_width(job.spectrum.q_resolution_over_pi or 0), decay)
    carriers = min(1 + doping, most - doping)
    total = _SMOOTH_RESPONSE + _RESOLVED_RESPONSE / width + 1 / carriers + 1 / (abs(doping) or 1)
    return total * (_IN_A_TAIL if job.solver.accuracy_of == "spectrum" else 1)


def filling_of(job: Job) -> Filling:
    """Return the cheapest run of cells whose doping is near enough to the job's, or the nearest."""
    cluster = ring(job.lattice)
    (sites, atoms), doping = _sites_and_atoms(cluster), job.model.hole_doping
    if doping is None:
        return Filling(1 + sum(twice_spins(job.model, cluster)[:sites]) % 2, None, 0.0)
    sensitivity, options = _sensitivity(job, 2 * sites / atoms - 1), []
    for cells in range(1, max(2, min(_MOST_CELLS, MAX_SITES // sites)) + 1):
        full = (1 if job.model.kind == "t-J" else 2) * sites * cells
        pairs = round(cells * (2 * sites - atoms * (1 + doping)) / 2)
        electrons = 2 * min(max(pairs, 1), min(full, 2 * sites * cells - 1) // 2)
        held = (2 * sites - electrons / cells) / atoms - 1
        options.append(Filling(cells, held, sensitivity * float(np.round(abs(held - doping), 12))))

    def cost(option: Filling) -> tuple[float, float]:
        """The time grows with the cells, and as the accuracy that is left falls."""
        share = option.error / (job.solver.accuracy or DEFAULT_ACCURACY)
        return max(share, DOPING_SHARE), option.cells / (1 - min(share, DOPING_SHARE)) ** 2

    if temperature(job):  # a thermal state holds any doping, and a short ring will do to write H
        near = min(options[:_LONGEST_GAPPED], key=lambda option: option.error)
        return Filling(
            near.cells, doping, 0.0, near.doping, (2 * sites - atoms * (1 + doping)) / sites
        )
    return min(options, key=cost)
