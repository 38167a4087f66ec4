"""A job's lattice, with its bonds, its terms and its core sites."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mpsrixs.job import _lattices
from mpsrixs.job._fields import plain
from mpsrixs.job._infinite import typical
from mpsrixs.job._read import JobLike, job_data, model_alone, read_job, value_at
from mpsrixs.job._tables import Job
from mpsrixs.job._terms import addresses_of
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._one_electron import bonds
from mpsrixs.krylov._space import RealArray
from mpsrixs.model._cell import Address
from mpsrixs.model._lattice import Cluster
from mpsrixs.plotting._labels import literal, new_axes

_ON_PAPER = np.array([[1, 0], [0, 1], [0.35, 0.25]])  # where x, y and z point
_ORBITAL_STEP = np.array([0.0, 0.3])  # between sites at one position, in units of the spacing
_MOST_NUMBERED = 120


class _Drawing:
    def __init__(self, cluster: Cluster, ax: Axes) -> None:
        self.cluster, self.ax, cell = cluster, ax, cluster.tiling.cell
        flat = cluster.positions @ _ON_PAPER[: cluster.dimension]
        distances = np.linalg.norm(flat[:, None] - flat, axis=2)
        self.spacing = distances[distances > 1e-6].min() if (distances > 1e-6).any() else 1.0
        together = np.linalg.norm(cell.positions[:, None] - cell.positions, axis=2) < 1e-6
        self._orbital = np.tril(together, -1).sum(axis=1)
        self.points = np.array(list(map(self.point, cluster.tiling.addresses)))

    def point(self, address: Address) -> RealArray:
        position = self.cluster.tiling.cell.position(address)
        apart = self._orbital[address[-1]] * self.spacing * _ORBITAL_STEP
        return np.asarray(position @ _ON_PAPER[: len(position)] + apart)

    def lines(self, ends: Iterable[RealArray], bend: float, **style: Any) -> None:
        """Draw bonds as arcs, so that those on one line do not hide each other."""
        along, curves = np.linspace(0, 1, 17)[:, None], []
        for start, end in ends:
            step = end - start
            bulge = bend + 0.3 * (np.linalg.norm(step) > 1.9 * self.spacing and not step[1])
            curves.append(start + along * step + along * (1 - along) * bulge * step[::-1] * [-1, 1])
        if curves:
            self.ax.add_collection(LineCollection(curves, zorder=1, **style))

    def marks(self, points: Any, size: float, colour: str, **style: Any) -> None:
        x, y = np.transpose(points)
        self.ax.scatter(x, y, size, colour, zorder=2, **style)

    def placed(self, sites: list[list[int]]) -> Iterator[RealArray]:
        """Yield the points of an entry in each cell. Round a torus, they stick out of it."""
        addresses = addresses_of(sites, self.cluster)
        own = np.array(list(map(self.point, addresses)))
        for origin, _ in self.cluster.tiling.placements(addresses):
            yield own + origin @ _ON_PAPER[: len(origin)]


def _bonds(drawing: _Drawing, job: Job, listed: Iterable[tuple[int, int, Any]]) -> None:
    model, cluster = job.model, drawing.cluster
    for nearest, dashes in ((True, "solid"), (False, "dotted")):
        hops = model.kind != "spin" and model.t
        near = hops or model.t_rung or model.V or model.J or model.J_rung
        wanted = near if nearest else model.t_prime or model.J_prime
        ends = [
            drawing.points[bond.start]
            + np.outer([0, 1], bond.displacement @ _ON_PAPER[: cluster.dimension])
            for bond in cluster.bonds
            if wanted and bond.nearest == nearest and job.lattice.kind != "custom"
        ]
        ends += [drawing.points[[i, j]] for i, j, _ in listed if nearest]
        label = "bonds" if nearest else "next-nearest bonds"
        drawing.lines(ends, 0.0, color="0.65", linestyle=dashes, label=label)


def _entries(drawing: _Drawing, job: Job) -> None:
    terms, rings = job.model.terms or [], itertools.count(1)
    for k, term in enumerate(terms):
        text = " ".join(str(plain(term.operator)).split())
        label = f"terms[{k}]: {literal(text if len(text) <= 32 else text[:29] + '...')}"
        placed = list(drawing.placed(term.sites))
        if len(term.sites) > 1:
            ends = (points[n : n + 2] for points in placed for n in range(len(points) - 1))
            bend = 0.2 * (k // 2 + 1) * (-1) ** k if len(terms) < 12 else 0.3 * np.cos(k)
            drawing.lines(ends, bend / (1 + len(terms) // 4), color=f"C{k}", label=label)
        elif placed:
            size = (9 + 4 * next(rings)) ** 2
            drawing.marks(np.vstack(placed), size, "none", edgecolors=f"C{k}", label=label)
    by_sites = {repr(path.sites): path.sites for path in job.spectrum.paths or [] if path.sites}
    for k, sites in enumerate(by_sites.values()):
        if placed := list(drawing.placed(sites)):
            centres, marker = np.mean(placed, axis=1), "x+12"[k % 4]
            drawing.marks(centres, 70, "crimson", marker=marker, label=f"paths on {sites}")


def plot_lattice(job: JobLike, ax: Axes | None = None) -> Axes:
    """Draw a job's numbered sites, its bonds, each entry of its terms, and its core sites.

    A bond that goes round a periodic lattice sticks out of it, and the orbitals of one atom
    stand above each other. Of an infinite lattice, four cells are drawn.
    """
    data, ax = job_data(job), new_axes(ax)
    typed = (
        read_job(data)
        if value_at(data, "spectrum")
        else model_alone(data, "A job with no spectrum")
    )
    ions = Composition.of(typed) if typed.model.kind == "multiplet" else None
    cluster = ions.cluster if ions else _lattices.cluster_of(typical(typed.lattice))
    drawing = _Drawing(cluster, ax)
    _bonds(drawing, typed, bonds(ions) if ions else typed.lattice.bonds or [])
    _entries(drawing, typed)
    probed = typed.spectrum.kind in ("rixs", "xas", "structure-factor")
    core = np.isin(range(cluster.sites), (ions or cluster).core_sites) & probed
    for chosen, colour, label in ((core, "black", "core sites"), (~core, "white", "sites")):
        if chosen.any():
            drawing.marks(drawing.points[chosen], 40, colour, edgecolors="black", label=label)
    for site, point in enumerate(drawing.points if cluster.sites <= _MOST_NUMBERED else []):
        ax.annotate(str(site), point, (6, -12), textcoords="offset points", fontsize=8)
    ax.set(xlabel="x", ylabel="y" if cluster.dimension > 1 else None)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.08)
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small")
    return ax
