"""Which ions a multiplet job has: their elements and shells, and which hold the core hole."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.job import _lattices
from mpsrixs.job._fields import plain
from mpsrixs.job._keys import shown
from mpsrixs.job._tables import Job, Lattice
from mpsrixs.model._hartree_fock import FreeIon, free_ion, ion_name, known_ions
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._shells import Shell, multipole

MOST_IONS = 32


def cluster_of(lattice: Lattice) -> Cluster:
    """Return the sites. Their bonds are matrices, which the ions hold."""
    if lattice.kind != "custom":
        raise InputError(
            f"lattice.kind = '{lattice.kind}' has no hoppings between orbitals. A multiplet model "
            "takes kind = 'custom', or no lattice for one ion."
        )
    bonds = [(i, j, 0.0 if isinstance(t, list) else t) for i, j, t in lattice.bonds or []]
    joined = lattice.bonds is not None or lattice.wannier or lattice.slater_koster
    if len(lattice.positions or []) > 1 and not joined:
        raise InputError(
            "lattice.bonds is missing. Add it, lattice.slater_koster or lattice.wannier."
        )
    numbered = None if isinstance(lattice.core_sites, str) else lattice.core_sites
    plain_bonds = lattice.model_copy(update={"bonds": bonds, "core_sites": numbered})
    return replace(_lattices.cluster_of(plain_bonds), bonds=())


def _free_ion(written: str) -> FreeIon:
    if (name := ion_name(written)) in known_ions():
        return free_ion(name)
    element = re.match(r"\s*([A-Za-z]*)", written)[1].capitalize()  # type: ignore[index]
    same = [name for name in known_ions() if name[:-2] == element]
    choice = f"Of {element} there are" if same else "Choose from:"
    raise InputError(
        f"model.ion = {shown(written)} is unknown. {choice} {', '.join(same or known_ions())}. For "
        "another, give electrons and the integrals."
    )


def _for_each(key: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list):
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"model.{key} has {len(value)} entries for {count} ion(s). Give one for each, or a "
            "single one for all. The ions are counted by lattice.positions, or by model.weights."
        )
    return value


@dataclass(frozen=True)
class Composition:
    job: Job
    cluster: Cluster
    free: list[FreeIon | None]  # each ion's row of the table, if it is named
    shells: list[Shell]

    @staticmethod
    def of(job: Job) -> "Composition":
        model, cluster = job.model, cluster_of(job.lattice)
        if model.weights and cluster.sites > 1:
            raise InputError(
                "model.weights averages over single ions, and lattice.positions makes a cluster. "
                "Remove one of them. For the twins of a cluster, use spectrum.domains."
            )
        if (count := len(model.weights or ()) or cluster.sites) > MOST_IONS:
            key = "model.weights" if model.weights else "lattice.positions"
            raise InputError(f"{key} has {count} ions, over the limit of {MOST_IONS}.")
        free = [
            None if name is None else _free_ion(name) for name in _for_each("ion", model.ion, count)
        ]
        shells = []
        for ion, name in zip(free, _for_each("shell", model.shell, count), strict=True):
            shells.append(shell := Shell.named(name or (ion.shell.letter if ion else "d")))
            if ion and ion.shell.ell != shell.ell:
                raise InputError(
                    f"model.shell = '{name}' does not suit {ion.name}, whose table is for the "
                    f"{ion.shell.name} shell. Remove it, or give one shell for each ion."
                )
        return Composition(job, cluster, free, shells)

    @property
    def all(self) -> range:
        return range(len(self.shells))

    @property
    def clusters(self) -> list[list[int]]:
        """Return the ions that are computed together: all, or with `model.weights` each alone."""
        return [[j] for j in self.all] if self.job.model.weights else [list(self.all)]

    def kind(self, j: int) -> str:
        """Return an ion's element, or if that is not known its shell."""
        return ion.element if (ion := self.free[j]) else self.shells[j].name

    def called(self, name: str) -> list[int]:
        """Return the ions of an element or of a shell. "F" is fluorine, and "f" a shell."""
        of_shell = [j for j in self.all if name in (self.shells[j].name, self.shells[j].letter)]
        return of_shell or [j for j in self.all if self.kind(j).lower() == name.strip().lower()]

    def ions_named(self, key: str, name: str) -> list[int]:
        if found := self.called(name):
            return found
        known = dict.fromkeys([*map(self.kind, self.all), *(shell.name for shell in self.shells)])
        raise InputError(
            f"{key} names '{name}', which is no element of model.ion and no shell of this job. "
            f"{suggest(name, known)}"
        )

    def each(self, key: str, value: Any) -> list[Any]:
        """Return each ion's entry, from one for all, a list, or a table by element or shell."""
        if not isinstance(value, dict):
            return _for_each(key, value, len(self.all))
        entries = [None] * len(self.all)
        for name, entry in value.items():
            for j in self.ions_named(f"model.{key}", name):
                if entries[j] is not None:
                    raise InputError(f"model.{key} names ion {j} twice. Keep one entry for it.")
                entries[j] = entry
        return entries

    def numbers(
        self,
        key: str,
        value: Any,
        exists: Callable[[Shell], bool] = lambda _: True,
        among: Iterable[int] | None = None,
    ) -> dict[int, float | None]:
        """Return a key's value for each ion, `among` some, in whose shell that term `exists`."""
        entries, among = self.each(key, value), list(self.all if among is None else among)
        found = {j: entries[j] for j in among if exists(self.shells[j])}
        for_all = not isinstance(value, list | dict)
        for j in among:
            if entries[j] and j not in found and not (for_all and found):
                core = f" with a {self.core.name} core" if key.startswith("core_hole") else ""
                raise InputError(
                    f"model.{self.as_named(key)} = {shown(plain(value))} has no meaning in the "
                    f"{self.shells[j].name} shell{core}. Remove it, or check model.shell"
                    f"{' and model.core' if core else ''}."
                )
        if for_all and value and len({self.shells[j].ell for j in found}) > 1:
            warnings.warn(
                f"model.{key} = {value} acts on every ion, whatever its shell. To choose, give a "
                f"table such as {{ {self.kind(0)} = {value} }}, or a list.",
                stacklevel=1,
            )
        return found

    @cached_property
    def _named_core_sites(self) -> list[int] | None:
        named = self.job.lattice.core_sites
        sites = self.ions_named("lattice.core_sites", named) if isinstance(named, str) else named
        return list(self.all) if self.job.model.weights else sites

    @cached_property
    def core(self) -> Shell:
        """By default its l is one below that of the valence shell."""
        if name := self.job.model.core:
            return Shell.named(name)
        return Shell(max(self.shells[j].ell for j in self._named_core_sites or self.all) - 1)

    @cached_property
    def core_sites(self) -> list[int]:
        """By default they are the ions of the highest l that the light reaches from the core.

        If those need a quadrupole and others a dipole, as at a K edge, the job must choose.
        """
        ranks = {j: rank for j in self.all if (rank := multipole(self.core, self.shells[j]))}
        top = max(ranks, key=lambda j: self.shells[j].ell, default=0)
        usual = [
            j for j in ranks if self.shells[j].ell == self.shells[top].ell or ranks[j] < ranks[top]
        ]
        sites = self._named_core_sites or usual or list(self.all)
        for shell in (self.shells[j] for j in sites):
            if not multipole(self.core, shell):
                raise InputError(
                    f"Neither a dipole nor a quadrupole leads from model.core = '{self.core.name}' "
                    f"to model.shell = '{shell.name}'. Choose another core."
                )
        edges = {(ion.element if (ion := self.free[j]) else "", self.shells[j].ell) for j in sites}
        if len(edges) > 1:
            kinds = " and ".join(dict.fromkeys(map(self.kind, sites)))
            remedy = f"Choose one, as in lattice.core_sites = '{self.kind(sites[0])}'."
            raise InputError(
                f"The core hole would be on {kinds}, whose edges differ. "
                + ("Give model.weights ions of one element." if self.job.model.weights else remedy)
            )
        return sites

    @property
    def rank(self) -> int:
        """Return 1 for a dipole transition, and 2 for a quadrupole."""
        return multipole(self.core, self.shells[self.core_sites[0]]) or 0

    @property
    def at_l_edge(self) -> bool:
        """Tell whether the transition is from 2p to a d shell."""
        p_to_d = (self.core.ell, self.shells[self.core_sites[0]].ell) == (1, 2)
        return p_to_d and self.core.principal in (None, 2)

    def as_named(self, key: str) -> str:
        """Return the name of a key of the core hole that suits the edge: U_dp, or U_cv."""
        return key if self.at_l_edge else key.replace("_dp", "_cv")

    def electrons(self, members: list[int]) -> int:
        """Return the electrons in the valence shells of some ions that are computed together."""
        given = self.job.model.electrons
        return given if isinstance(given, int) else sum(self.fillings[j] or 0 for j in members)

    @cached_property
    def fillings(self) -> list[int | None]:
        """Return each ion's electrons before any hop, where the job tells."""
        given, together = self.job.model.electrons, len(self.clusters[0])
        if isinstance(given, tuple):
            if len(given) != len(self.all):
                raise InputError(
                    f"model.electrons = {list(given)} must be a total, since ions do not conserve "
                    f"Sz; or one number for each of the {len(self.all)} ion(s)."
                )
            return list(given)
        own = [ion.electrons for ion in self.free if ion]
        if own and (given is None or (together > 1 and given == sum(own))):
            return list(own)
        if given is None:
            raise InputError(
                'model.ion is missing. Add it, as in ion = "Ni2+", or give model.electrons.'
            )
        alike = together == 1 or (len(set(self.shells)) == 1 and given % together == 0)
        return [given // together if alike else None] * len(self.all)
