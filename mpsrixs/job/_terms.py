"""The terms and the paths that a job writes once for a unit cell, placed on its lattice."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._tables import Model, Path, Spectrum, Term
from mpsrixs.model._cell import Address
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import IDENTITY, Operator, relabel, total
from mpsrixs.model._terms import CellTerm
from mpsrixs.spectra._scattering import Pole
from mpsrixs.spectra.paths._process import ScatteringPath


def addresses_of(
    sites: list[list[int]], cluster: Cluster, key: str = "sites"
) -> tuple[Address, ...]:
    """Complete the addresses of an entry, which name no site if the cell has only one."""
    axes, count = len(cluster.tiling.cell.axes), cluster.tiling.cell.sites
    names_a_site = count > 1 or not axes
    for address in sites:
        if len(address) != axes + names_a_site:
            parts = [f"the cell's offset along {axes} axis or axes"] if axes else []
            parts += [f"a site from 0 to {count - 1}"] if names_a_site else []
            raise InputError(
                f"{key} has the address {address}, but here one is {', and then '.join(parts)}, "
                f"as in {[0] * (axes + names_a_site)}."
            )
        if names_a_site and not 0 <= address[-1] < count:
            raise InputError(
                f"{key} has the address {address}, which lies outside the cell. Its last number "
                f"is the site within the cell: use 0 to {count - 1}."
            )
    return tuple(tuple(address) if names_a_site else (*address, 0) for address in sites)


def cell_term(term: Term, cluster: Cluster) -> CellTerm:
    operator = term.operator + term.operator.dagger() if term.plus_hc else term.operator
    return CellTerm(addresses_of(term.sites, cluster), operator)


def further_terms(model: Model, cluster: Cluster, twist: Sequence[float] = ()) -> Operator:
    """Return all of H that the user has written: `terms` in every cell, and `extra`."""
    placed = (cell_term(term, cluster).placed(cluster.tiling, twist) for term in model.terms or [])
    return total([model.extra or Operator(), *placed])


def _placed(path: Path, cluster: Cluster) -> Iterator[ScatteringPath]:
    emit, potential = (IDENTITY, None) if path.emit is None else (path.emit, path.potential)
    if not path.sites:
        position = None if path.position is None else tuple(path.position)
        yield ScatteringPath(
            path.absorb, emit, Pole() if potential is None else potential, position
        )
        return
    tiling, addresses = cluster.tiling, addresses_of(path.sites, cluster)
    offset = path.position or np.mean(list(map(tiling.cell.position, addresses)), axis=0)
    cells, placements = tiling.cells.points, list(tiling.placements(addresses))
    if cluster.home:  # of an infinite lattice, only the paths of one cell along its axis are listed
        home, to_first = (
            tiling.addresses[cluster.home[0]][0],
            np.linalg.pinv(tiling.cell.axes)[:, 0],
        )
        cells = cells[cells[:, 0] == home]
        placements = [each for each in placements if np.rint(each.origin @ to_first) == home]
    absorb = path.absorb * len(cells) ** -0.5
    for origin, sites in placements:
        yield ScatteringPath(
            relabel(absorb, sites),
            relabel(emit, sites),
            Pole() if potential is None else relabel(potential, sites),
            tuple(np.round(origin + offset, 12).tolist()),
        )


def custom_paths(spectrum: Spectrum, cluster: Cluster) -> dict[str, list[ScatteringPath]]:
    """Return the user's paths by channel. One that repeats in N cells has N^-1/2 in `absorb`."""
    channels: dict[str, list[ScatteringPath]] = {}
    for path in spectrum.paths or []:
        channels.setdefault(path.channel, []).extend(_placed(path, cluster))
    return channels
