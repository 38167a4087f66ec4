"""Symmetries that move sites and exchange spins. Each is tested on H, never assumed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._elementary import S
from mpsrixs.model._lattice import Cluster, Permutation
from mpsrixs.model._operator import (
    Operator,
    commutes,
    interleaved,
    norm_bound,
    relabel,
    same,
    spins_mixed,
    total,
)
from mpsrixs.model._sites import HUBBARD, MIXED_DOWN, UP, Charge, LocalSpace, PhononCutoff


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
    space: LocalSpace = HUBBARD  # of every site's electrons
    phonons: PhononCutoff | None = None
    temperature: float = 0.0
    one_species: bool = False
    core: int = 0  # of ions: so many of the sites are core orbitals

    def norm_bound(self, operator: Operator | None = None) -> float:
        """Bound the norm of an operator, or of H."""
        quanta = max(1, self.phonons.quanta) if self.phonons else 1
        return norm_bound(self.hamiltonian if operator is None else operator, quanta)

    def with_spins_mixed(self) -> System:
        """Return the same system with every electron counted as up, whatever its spin."""
        return replace(
            self,
            hamiltonian=spins_mixed(self.hamiltonian),
            up=self.electrons,
            spin_inversion=False,
            spin_rotation=False,
            space=replace(self.space, modes=(UP, MIXED_DOWN)),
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
        ups = range(max(0, self.electrons - self.sites), min(self.sites, self.electrons) + 1)
        chosen = ups if self.up is None else [self.up]
        return sorted(
            ((u, self.electrons - u) for u in chosen), key=lambda s: (abs(s[0] - s[1]), s[1])
        )


def total_spin(sites: int, component: str) -> Operator:
    return total(S(site, component) for site in range(sites))


def analyse(cluster: Cluster, hamiltonian: Operator, electrons: int, up: int | None) -> System:
    def kept(candidates: list[Permutation]) -> tuple[Symmetry, ...]:
        group = {identity(cluster.sites)}
        for g in map(Symmetry, candidates):
            if g not in group and g.keeps(hamiltonian):
                # Products of symmetries need no test, which matters on large lattices.
                coset = group
                while coset := {g.after(member) for member in coset} - group:
                    group |= coset
        return tuple(g for g in map(Symmetry, candidates) if g in group)

    abelian = kept(cluster.translations())
    if len(abelian) == 1:
        abelian = kept(cluster.point_operations(mirrors_only=True))
    return System(
        cluster.sites,
        hamiltonian,
        electrons,
        up,
        abelian,
        kept(cluster.point_operations()),
        identity(cluster.sites, flip=True).keeps(hamiltonian),
        up is None and commutes(hamiltonian, total_spin(cluster.sites, "+")),
        () if cluster.periodic else cluster.line(),
        cluster.folded_line(),
    )
