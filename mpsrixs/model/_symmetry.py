"""Symmetries that move sites and exchange spins. Each is tested on H, never assumed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._elementary import electron_spin, local_spin
from mpsrixs.model._lattice import Cluster, Permutation
from mpsrixs.model._limits import Limits
from mpsrixs.model._operator import (
    Operator,
    commutes,
    interleaved,
    norm_bound,
    relabel,
    same,
    spins_mixed,
    terms_of,
    total,
)
from mpsrixs.model._sites import (
    HUBBARD,
    MIXED,
    SPIN_UP,
    Charge,
    LocalSpace,
    PhononCutoff,
    Spaces,
    each_site,
)


class Symmetry(NamedTuple):
    """The unitary c+_is -> c+_(sites[i])s, followed by up <-> down if `flip`."""

    sites: Permutation
    flip: bool = False

    def after(self, first: Symmetry) -> Symmetry:
        return Symmetry(tuple(self.sites[i] for i in first.sites), self.flip != first.flip)

    def inverse(self) -> Symmetry:
        return Symmetry(tuple(np.argsort(self.sites).tolist()), self.flip)

    def moved(self, operator: Operator) -> Operator:
        return relabel(operator, self.sites, self.flip)

    def keeps(self, operator: Operator) -> bool:
        return same(self.moved(operator), operator)


# The eigenvalue of a state under each member of a group. The identity comes first.
Character = dict[Symmetry, complex]


def identity(sites: int, flip: bool = False) -> Symmetry:
    return Symmetry(tuple(range(sites)), flip)


def subgroup(
    members: Sequence[Symmetry], keeps: Callable[[Symmetry], bool]
) -> tuple[Symmetry, ...]:
    """Return the members of a group that keep something. The identity must come first."""
    group = {members[0]}
    for g in members:
        if g not in group and keeps(g):
            # Products of symmetries need no test, which matters on large lattices.
            coset = group
            while coset := {g.after(member) for member in coset} - group:
                group |= coset
    return tuple(g for g in members if g in group)


def snapped(phase: complex, order: int) -> complex:
    """Return the nearest root of unity, with 1, -1, i and -i exact."""
    turns = np.round(np.angle(phase) * order / (2 * np.pi)) % order / order
    return complex(np.round(np.exp(2j * np.pi * turns), 15)) + 0


def characters(group: Sequence[Symmetry]) -> NDArray[np.complex128]:
    """Return the character table [sector, member] of an abelian group; the trivial one first."""
    known = [identity(len(group[0].sites))]
    table = np.ones((1, 1), dtype=complex)
    for generator in group:
        powers = [known[0]]
        while (power := generator.after(powers[-1])) not in known:
            powers.append(power)
        # Each character of the subgroup extends in as many ways as `generator` has new powers.
        order = len(powers)
        angles = np.angle(table[:, known.index(power)]) + 2 * np.pi * np.arange(order)[:, None]
        roots = np.exp(1j * angles / order).reshape(-1, 1)
        table = np.hstack([roots**k * np.tile(table, (order, 1)) for k in range(order)])
        known = [p.after(member) for p in powers for member in known]
    columns = [known.index(member) for member in group]
    return np.array([[snapped(x, len(group)) for x in row] for row in table[:, columns]])


@dataclass(frozen=True)
class System:
    """A Hamiltonian, a filling, and the symmetries that the Hamiltonian has."""

    sites: int
    hamiltonian: Operator
    electrons: int
    up: int | None  # None: whichever values of Sz lie lowest
    abelian: tuple[Symmetry, ...]  # translations, or the mirrors of an open cluster
    point_group: tuple[Symmetry, ...]
    spin_inversion: bool
    spin_rotation: bool
    line: Permutation  # the sites in order along the longest side; empty if the cluster is periodic
    folded: Permutation = ()  # a line for any cluster
    space: Spaces = HUBBARD  # of the sites' electrons or spins
    phonons: PhononCutoff | None = None
    temperature: float = 0.0
    one_species: bool = False
    core: int = 0  # of ions: so many of the sites are core orbitals
    # On an infinite lattice, the sites of one cell. The system is then a ring of such cells, and H
    # is the terms that begin in the middle one, repeated without end.
    period: int | None = None
    # There, at a temperature: the mean number of electrons on a site, which the ring need not hold.
    mean_filling: float | None = None
    limits: tuple[Limits, Limits] | None = None  # of ions, without the core hole and with it

    @property
    def filling(self) -> float:
        return self.mean_filling or self.electrons / self.sites

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        return each_site(self.space, self.sites)

    @property
    def of_spins(self) -> bool:
        """Tell whether the sites are local spins. `electrons` then counts Schwinger bosons."""
        return SPIN_UP in self.spaces[0].modes

    @cached_property
    def capacities(self) -> list[int]:
        """Return the most particles of one spin on each site: 1, or 2 S for a local spin."""
        return [max(map(max, space.states)) for space in self.spaces]

    def in_its_modes(self, operator: Operator) -> Operator:
        """Rewrite an operator for these sites, whose two spins may carry the same charge."""
        mixed = set(MIXED.values()) & set(self.spaces[0].modes)
        return spins_mixed(operator) if mixed else operator

    def total_spin(self, component: str) -> Operator:
        spin = local_spin if self.of_spins else electron_spin
        return total(spin(site, component) for site in range(self.sites))

    def norm_bound(self, operator: Operator | None = None) -> float:
        """Bound the norm of an operator, or of H."""
        quanta = max(self.phonons.quanta if self.phonons else 1, *self.capacities)
        return norm_bound(self.hamiltonian if operator is None else operator, quanta)

    def with_spins_mixed(self) -> System:
        """Return the same system with every particle counted as up, whatever its spin."""
        mixed = {space: space.with_spins_mixed() for space in self.spaces}
        return replace(
            self,
            hamiltonian=spins_mixed(self.hamiltonian),
            up=self.electrons,
            spin_inversion=False,
            spin_rotation=False,
            space=tuple(map(mixed.__getitem__, self.spaces))
            if len(mixed) > 1
            else mixed[self.spaces[0]],
        )

    def as_one_species(self) -> System:
        """Return the same system with orbital 2 i + spin as a site, and every electron up."""

        def doubled(sites: Sequence[int]) -> Permutation:
            return tuple(2 * site + spin for site in sites for spin in (0, 1))

        abelian, point_group = (
            tuple(Symmetry(doubled(g.sites)) for g in group)
            for group in (self.abelian, self.point_group)
        )
        return System(
            2 * self.sites,
            interleaved(self.hamiltonian),
            self.electrons,
            self.electrons,
            abelian,
            point_group,
            False,
            False,
            doubled(self.line),
            doubled(self.folded),
            one_species=True,
        )

    def sectors(self) -> list[Charge]:
        """Return the (up, down) sectors that can hold a ground state, by rising |Sz|."""
        most = sum(self.capacities)
        ups = range(max(0, self.electrons - most), min(most, self.electrons) + 1)
        chosen = ups if self.up is None else [self.up]
        return sorted(
            ((u, self.electrons - u) for u in chosen), key=lambda s: (abs(s[0] - s[1]), s[1])
        )


def _kept(system: System, candidates: list[Permutation]) -> tuple[Symmetry, ...]:
    """Return the group of those permutations that keep H and the kind of every site."""

    def keeps(g: Symmetry) -> bool:
        alike = tuple(system.spaces[site] for site in g.sites) == system.spaces
        return alike and g.keeps(system.hamiltonian)

    return subgroup(list(map(Symmetry, candidates)), keeps)


def _point_group(cluster: Cluster, system: System) -> tuple[Symmetry, ...]:
    """Return the symmetries about the point that has the most."""
    best: tuple[Symmetry, ...] = ()
    for candidates in map(cluster.point_operations, cluster.centres()):
        if len(candidates) > len(best):
            best = max(best, _kept(system, candidates), key=len)
    return best


def _links(cluster: Cluster, hamiltonian: Operator) -> list[tuple[int, int]]:
    """Return the pairs of sites that an MPS should keep close."""
    if cluster.bonds or not len(cluster.tiling.cell.axes):
        return [(bond.start, bond.end) for bond in cluster.bonds if bond.nearest]
    supports = {frozenset(site for _, site, _ in term) for term in terms_of(hamiltonian)}
    return [pair for sites in supports for pair in combinations(sites, 2)]


def analyse(
    cluster: Cluster,
    hamiltonian: Operator,
    electrons: int,
    up: int | None,
    space: Spaces = HUBBARD,
) -> System:
    """Find the symmetries of a Hamiltonian among those of its lattice."""
    line = () if cluster.periodic else cluster.line()
    folded = cluster.folded_line(_links(cluster, hamiltonian))
    bare = System(
        cluster.sites, hamiltonian, electrons, up, (), (), False, False, line, folded, space
    )
    abelian, point_group = _kept(bare, cluster.translations()), _point_group(cluster, bare)
    if len(abelian) == 1:
        abelian = _kept(bare, cluster.point_operations(cluster.centres()[0], mirrors_only=True))
        # A point operation must permute the sectors, which a threefold rotation would mix.
        point_group = tuple(
            p for p in point_group if all(p.after(g).after(p.inverse()) in abelian for g in abelian)
        )
    return replace(
        bare,
        abelian=abelian,
        point_group=point_group,
        period=len(cluster.home) if cluster.home else None,
        spin_inversion=identity(cluster.sites, flip=True).keeps(hamiltonian),
        spin_rotation=up is None and commutes(hamiltonian, bare.total_spin("+")),
    )
