"""Check the [model] and the [lattice] of a multiplet job against each other."""

from collections.abc import Iterator

from mpsrixs.job._tables import Job
from mpsrixs.job._units import ONE_EV, temperature, unit_of
from mpsrixs.job.ions import _one_electron
from mpsrixs.job.ions._build import LIMIT_KEYS, limits_of
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._filling_in import given_integrals, published_integrals
from mpsrixs.job.ions._light import edge_checks, shares
from mpsrixs.model._limits import count_states
from mpsrixs.model._operator import Operator, modes_of, terms_of
from mpsrixs.model._sites import BOSON, ORBITAL_GROUPS, ORBITAL_OF_MODE


def _solver(job: Job) -> Iterator[str]:
    solver = job.solver
    if solver.backend == "mps" or solver.method == "msbicg-whole" or solver.max_bond:
        yield (
            "A multiplet model runs on exact diagonalization only: the mps backend has no such "
            "sites. Use solver.backend = 'ed', and no max_bond or method of that backend."
        )
    if solver.core_sum != "exact":
        yield "solver.core_sum = 'centre' is for long chains, and not for ions. Remove it."


def _reduction(job: Job) -> Iterator[str]:
    if job.model.ion is None and job.model.reduction is not None:
        yield "model.reduction scales only the integrals of model.ion. Add that, or remove it."


def _weights(job: Job) -> None:
    shares("model.weights", job.model.weights or [1])


def _unit(job: Job) -> Iterator[str]:
    model = job.model
    temperature(job)
    if unit_of(job) not in ONE_EV:
        if model.ion or job.lattice.wannier:
            yield f'model.ion and lattice.wannier need unit = "eV" or "meV", not {job.unit!r}.'
        elif model.temperature is None and model.temperature_kelvin is None:
            yield f"model.temperature is missing, and has no default in {job.unit!r}. Add it."


def _filling(ions: Composition) -> Iterator[str]:
    model, fillings = ions.job.model, ions.fillings
    if model.ligands and any(shell.name != "d" for shell in ions.shells):
        yield "model.ligands needs model.shell = 'd'. Remove one of them."
        return
    listed = [[j] for j in ions.all] if isinstance(model.electrons, tuple) else ions.clusters
    for members in listed:
        if (electrons := ions.electrons(members)) > (
            room := sum(ions.shells[j].size for j in members)
        ):
            names = " and ".join(dict.fromkeys(ions.shells[j].name for j in members))
            yield (
                f"{electrons} electrons do not fit {len(members)} {names} shell(s). Use "
                f"model.electrons = {room} at most, which counts no ligands."
            )
            return
    if model.ligands and not model.weights and (None in fillings or len(set(fillings)) > 1):
        yield (
            "model.ligands defines delta for one filling, but the "
            f"{ions.electrons(list(ions.all))} electrons are not spread evenly over the "
            f"{len(ions.all)} sites. Change model.electrons."
        )
    for members in ions.clusters:
        filled = 10 * len(members) if model.ligands else 0
        room, limits = (
            filled + sum(ions.shells[j].size for j in members),
            limits_of(ions, members, False),
        )
        limits_of(ions, members, True)
        if not count_states(room, filled + ions.electrons(members), limits):
            keys = " and ".join(f"model.{key}" for key in LIMIT_KEYS if getattr(model, key))
            yield (
                f"No state of {ions.electrons(members)} electrons is within {keys}. Raise a "
                "limit: each counts all ions together."
            )
            return


def _repulsions(ions: Composition) -> Iterator[str]:
    """Ask for U and U_cv where they matter. They are screened, so no table of ions has them."""
    model = ions.job.model
    ions.numbers("U", model.U)
    ions.each("onsite", model.onsite)
    if model.ion and (model.ligands or ions.cluster.sites > 1):
        cations = [j for j in ions.all if ions.shells[j].ell > 1] or ions.all
        needed = {
            "U": (model.U, cations),
            "core_hole.U_dp": (model.core_hole and model.core_hole.U_dp, ions.core_sites),
        }
        for key, (value, among) in needed.items():
            entries = ions.each(key, value)
            if lacking := [ions.kind(j) for j in among if entries[j] is None]:
                whose = f" for {lacking[0]}" if value is not None else ""
                yield (
                    f"model.{ions.as_named(key)} is missing{whose}. Add it: it matters with "
                    "ligands or several sites, and model.ion does not supply it."
                )


def _wannier(ions: Composition) -> Iterator[str]:
    model, count = ions.job.model, ions.cluster.sites
    if not (wannier := ions.job.lattice.wannier):
        return
    if model.weights:
        yield "lattice.wannier describes one cluster, and not those of model.weights. Remove one."
    cells = wannier.cells or [(0, 0, 0)] * count
    for key, given in {"orbitals": len(wannier.orbitals), "cells": len(cells)}.items():
        if given != count:
            yield f"lattice.wannier.{key} needs one list for each of the {count} positions."
    for row, shell in zip(wannier.orbitals, ions.shells, strict=False):
        _one_electron.check_size("A site of lattice.wannier.orbitals", len(row), shell)
    spinors = {len(row) % 2 == 0 for row in wannier.orbitals}
    if len(spinors) > 1:
        yield "lattice.wannier.orbitals must name both spins on every site, or on none."
    named = [(cell, k) for cell, row in zip(cells, wannier.orbitals, strict=False) for k in row]
    if len(set(named)) < len(named):
        yield (
            "lattice.wannier.orbitals names a function twice in one cell. Change it, or move a "
            "site with lattice.wannier.cells."
        )
    zetas = model.zeta, getattr(model.core_hole, "zeta", None)
    if any(spinors) and wannier.onsite and model.ion and None in zetas:
        yield (
            "Spinor Wannier functions hold their own spin-orbit coupling, and model.ion would add "
            "it again. Give model.zeta and model.core_hole.zeta, as 0 to take the file's."
        )


def named_orbitals(ions: Composition, key: str, operator: Operator) -> Iterator[str]:
    """Check an operator on the sites of the cluster."""
    if min(modes_of(operator), default=BOSON) < BOSON:
        yield (
            f"{key} must name its orbitals in a multiplet model, as in n(0, xy), c(0, up, z2) or, "
            "for the whole shell, S(0, z, d)."
        )
    named = {
        (members[site], ORBITAL_OF_MODE[mode][0])
        for members in ions.clusters
        for term in terms_of(operator)
        for mode, site, _ in term
        if mode in ORBITAL_OF_MODE and site < len(members)
    }
    for j, name in sorted(named):
        if name in ORBITAL_GROUPS["ligands"]:
            if not ions.job.model.ligands:
                yield f"{key} names a ligand's orbital, which needs model.ligands. Add that table."
                return
        elif name not in ORBITAL_GROUPS[letter := ions.shells[j].letter]:
            yield (
                f"{key} names the orbital {name}, but ion {j} has a {letter} shell. Write "
                f"n({j}, {letter}), S({j}, z, {letter}) or L({j}, z, {letter}), or name one of "
                f"{', '.join(ions.shells[j].orbitals)}."
            )
            return
    if named and all(ions.shells[j].t2g and name in ORBITAL_GROUPS["eg"] for j, name in named):
        yield f"{key} names only eg orbitals, which model.shell = 't2g' lacks. Remove it."


OF_JOB = (_solver, _reduction, _weights, _unit)
OF_IONS = (
    *(_filling, _repulsions, _wannier, given_integrals, published_integrals, edge_checks),
    *(_one_electron.frames, _one_electron.exchange_fields),
    *(_one_electron.crystal_fields, _one_electron.bonds),
)
