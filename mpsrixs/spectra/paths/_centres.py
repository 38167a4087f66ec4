"""The core sites that stand for all others in the centre-site sum: one cell of the bulk.

The bulk is the middle half of the lattice along its open direction, so the ends may differ from it.
Its cell is given by the shortest translation that maps H and the paths there onto themselves.
Two sites of the cell give the same term of the sum if the inversion, or a translation round a
cylinder, maps one onto the other. Each of these is tested on the operators, never assumed.
"""

from collections.abc import Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, largest, ratio, relabel, same, support, terms_of
from mpsrixs.model._sites import Spaces, each_site
from mpsrixs.spectra.paths._process import Position, ScatteringPath

_ROUNDING = 3e-3  # between two sums of positions that were typed with three decimals


class _Bulk:
    """H and the paths of one amplitude. The paths that share a position are one `scatterer`."""

    def __init__(
        self,
        cluster: Cluster,
        axis: int,
        hamiltonian: Operator,
        spaces: Spaces,
        paths: Sequence[ScatteringPath],
    ) -> None:
        self.cluster, self.axis, self.hamiltonian = cluster, axis, hamiltonian
        by_position: dict[Position, list[ScatteringPath]] = {}
        for path in paths:
            by_position.setdefault(path.position or (), []).append(path)
        self.positions = sorted(by_position)
        self.scatterers = [by_position[position] for position in self.positions]
        self.sites = list(map(_sites_of, self.scatterers))
        self._on_sites: dict[frozenset[int], list[int]] = {}  # each in the order of their positions
        for k, sites in enumerate(self.sites):
            self._on_sites.setdefault(frozenset(sites), []).append(k)
        # A path's own position only sets its phase. This is where it acts on the lattice.
        self.places = np.array([cluster.positions[s or [0]].mean(axis=0) for s in self.sites])
        self.along = self.places[:, axis]
        self.middle = (self.along.min() + self.along.max()) / 2
        distances = self._distances(cluster.positions)
        self.rounding = min(_ROUNDING, distances[distances > 1e-6].min(initial=1) / 30)
        # Sites at one position are the orbitals of an atom, numbered in their order.
        orbital = np.tril(distances <= self.rounding, -1).sum(axis=1)
        size = np.array([len(space.states) for space in each_site(spaces, cluster.sites)])
        self.alike = (orbital[:, None] == orbital) & (size[:, None] == size)

    def _distances(self, points: RealArray) -> RealArray:
        """Return the distances [point, site], the short way round a cylinder."""
        steps, periods = points[:, None] - self.cluster.positions, self.cluster.periods
        if self.cluster.periodic:
            steps -= np.round(steps @ np.linalg.pinv(periods)) @ periods
        return np.linalg.norm(steps, axis=2)

    def _sites_at(self, images: RealArray) -> list[int]:
        """Return the site at each site's image, or -1 where there is none."""
        found = (self._distances(images) <= self.rounding) & self.alike
        return np.where(found.any(axis=1), found.argmax(axis=1), -1).tolist()

    def _between(self, values: RealArray, limits: RealArray) -> RealArray:
        return (values > limits.min() - self.rounding) & (values < limits.max() + self.rounding)

    def keeps(self, sign: int, shift: RealArray, period: float) -> bool:
        """Tell whether r -> sign r + shift maps the bulk, and two periods at least, onto itself."""
        x, images = self.cluster.positions[:, self.axis], sign * self.cluster.positions + shift
        moved, reach = self._sites_at(images), max(np.ptp(x) / 4, period) + self.rounding
        before, after = (np.abs(y - self.middle) <= reach for y in (x, images[:, self.axis]))
        on_lattice = self._between(images[:, self.axis], x)
        if (before & after & on_lattice & (np.array(moved) < 0)).any():
            return False

        def is_tested(sites: list[int]) -> bool:
            return bool(before[sites].any() and after[sites].any() and on_lattice[sites].all())

        return self._keeps_paths(sign, shift, moved, reach) and all(
            self._keeps_term(Operator({term: amplitude}), moved)
            for term, amplitude in terms_of(self.hamiltonian).items()
            if is_tested([site for _, site, _ in term])
        )

    def _keeps_term(self, term: Operator, moved: list[int]) -> bool:
        if min(moved[site] for site in support(term)) < 0:
            return False
        ((image, amplitude),) = terms_of(relabel(term, moved)).items()
        return abs(terms_of(self.hamiltonian).get(image, 0) - amplitude) <= 1e-9 * largest(term)

    def _image(self, scatterer: int, sites: frozenset[int], sign: int) -> int | None:
        """Return which scatterer on the moved `sites` one turns into. Inversion reverses them."""
        own, images = (
            self._on_sites[frozenset(self.sites[scatterer])],
            self._on_sites.get(sites, []),
        )
        return images[::sign][own.index(scatterer)] if len(images) == len(own) else None

    def _keeps_paths(self, sign: int, shift: RealArray, moved: list[int], reach: float) -> bool:
        """Each scatterer must turn into another, all with one phase and one change of position."""
        image_along = sign * self.along + shift[self.axis]
        tested = np.maximum(np.abs(self.along - self.middle), np.abs(image_along - self.middle))
        changes = []
        for k in np.flatnonzero(
            (tested <= reach) & self._between(image_along, self.along)
        ).tolist():
            other = self._image(k, frozenset(moved[site] for site in self.sites[k]), sign)
            if other is None or len(self.scatterers[k]) != len(self.scatterers[other]):
                return False
            step = np.subtract(self.positions[other], sign * np.array(self.positions[k]))
            for path, image in zip(self.scatterers[k], self.scatterers[other], strict=True):
                if (phase := _phase(path, image, moved)) is None:
                    return False
                changes += [[phase, *step[~self.cluster.periods.any(axis=0)]]] if phase else []
        return np.allclose(changes, changes[:1], rtol=0, atol=self.rounding)

    def period(self) -> float | None:
        """Return the length of the shortest translation along the open direction."""
        steps = self.places - self.places[np.argmin(np.abs(self.along - self.middle))]
        lengths = np.abs(steps[:, self.axis])
        longest = np.ptp(self.cluster.positions[:, self.axis]) / 2 + _least_step(self.along) / 2
        for k in np.argsort(lengths, kind="stable"):
            if self.rounding < lengths[k] <= longest + self.rounding and all(
                self.keeps(1, direction * steps[k], lengths[k]) for direction in (1, -1)
            ):
                return float(lengths[k])
        return None

    def equivalent(self, first: int, second: int, period: float) -> bool:
        a, b = self.places[first], self.places[second]

        def maps(sign: int, shift: RealArray) -> bool:
            image = self._image(first, frozenset(self.sites[second]), sign)
            return image == second and self.keeps(sign, shift, period)

        round_cylinder = abs(a[self.axis] - b[self.axis]) < self.rounding and maps(1, b - a)
        return (round_cylinder and self.keeps(1, a - b, period)) or maps(-1, a + b)


def _least_step(values: RealArray) -> float:
    return float(min(np.diff(np.unique(values.round(6))), default=0))


def _sites_of(paths: Sequence[ScatteringPath]) -> list[int]:
    operators = (o for path in paths for o in (path.absorb, path.potential, path.emit))
    return sorted({site for o in operators if isinstance(o, Operator) for site in support(o)})


def _phase(path: ScatteringPath, image: ScatteringPath, moved: list[int]) -> complex | None:
    """Return the phase by which a moved path differs from `image`; 0 if both vanish, else None."""
    if isinstance(path.potential, Operator) and isinstance(image.potential, Operator):
        if not same(relabel(path.potential, moved), image.potential):
            return None
    elif path.potential != image.potential:
        return None
    if not (path.absorb and path.emit) and not (image.absorb and image.emit):
        return 0
    absorbed = ratio(relabel(path.absorb, moved), image.absorb) or 0
    phase = absorbed * (ratio(relabel(path.emit, moved), image.emit) or 0)
    return phase if abs(abs(phase) - 1) < 1e-9 else None


def bulk_centres(
    cluster: Cluster,
    axis: int,
    hamiltonian: Operator,
    spaces: Spaces,
    paths: Sequence[ScatteringPath],
) -> dict[Position, float]:
    """Return the position of each centre, and the number of core sites that it stands for."""
    if len({path.position for path in paths}) < 2:
        return {}
    bulk = _Bulk(cluster, axis, hamiltonian, spaces, paths)
    if _least_step(bulk.along) == 0:  # a single row across the lattice is its own cell
        return dict.fromkeys(bulk.positions, 1.0)
    if (period := bulk.period()) is None:
        raise InputError(
            "solver.core_sum = 'centre' lets one cell stand for the bulk, but no cell repeats in "
            "the middle half of this lattice: H, the sites or the paths differ from place to "
            "place there. Use solver.core_sum = 'exact', or a lattice of two cells at least."
        )
    within = (bulk.along - bulk.middle + period / 2 + bulk.rounding) // period == 0
    distances = np.linalg.norm(bulk.places - bulk.places.mean(axis=0), axis=1).round(9)
    cell = sorted(np.flatnonzero(within).tolist(), key=lambda k: distances[k])
    counts: dict[int, int] = {}
    for k in cell:
        centre = next((c for c in counts if bulk.equivalent(c, k, period)), k)
        counts[centre] = counts.get(centre, 0) + 1
    return {bulk.positions[k]: n * len(bulk.positions) / len(cell) for k, n in counts.items()}
