"""Build the ions of a multiplet job that has been filled in."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._terms import further_terms
from mpsrixs.job.ions import _one_electron
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._filling_in import DIRECT, EXCHANGE, WITHIN, given_integrals
from mpsrixs.model._elementary import orbitals_named
from mpsrixs.model._ion import CoreHole, Ion, Radial
from mpsrixs.model._limits import Limit, Limits
from mpsrixs.model._multiplet import Ions, Ligands, orbitals_of
from mpsrixs.model._shells import Matrix
from mpsrixs.model._sites import ORBITAL_GROUPS

LIMIT_KEYS = {"max_electrons": False, "max_holes": True}  # whether each counts holes


def _orbitals(ions: Composition, members: list[int]) -> list[tuple[int, str]]:
    shells = [ions.shells[j] for j in members]
    return [(members[k], name) for k, name in orbitals_of(shells, bool(ions.job.model.ligands))]


def _group(ions: Composition, key: str, name: str) -> set[tuple[int, str]]:
    """Return the orbitals that a limit names: those of an element, a group, or a single one."""
    every = _orbitals(ions, list(ions.all))
    found = {
        (j, orbital)
        for j in ions.all
        if ions.kind(j) == name
        for orbital in ions.shells[j].orbitals
    }
    found = found or {each for each in every if each[1] in orbitals_named(name)}
    found = found or {
        (j, orbital) for j in ions.called(name) for orbital in ions.shells[j].orbitals
    }
    if not found:
        present = dict.fromkeys(orbital for _, orbital in every)
        groups = [group for group, own in ORBITAL_GROUPS.items() if present.keys() & own]
        known = dict.fromkeys([*groups, *map(ions.kind, ions.all), *present])
        raise InputError(
            f"{key} names '{name}', which these ions have no orbital of. {suggest(name, known)}"
        )
    return found


def limits_of(ions: Composition, members: list[int], with_hole: bool) -> Limits:
    """Each of the two keys holds for H' too, unless the core hole has its own."""

    def of_key(key: str) -> Iterator[Limit]:
        own = getattr(model.core_hole, key, None) if with_hole else None
        dotted = f"model.{key}" if own is None else f"model.core_hole.{key}"
        for name, most in ((getattr(model, key) if own is None else own) or {}).items():
            group = _group(ions, dotted, name)
            places = [2 * k + s for k, each in enumerate(orbitals) if each in group for s in (0, 1)]
            yield Limit(tuple(places), most, LIMIT_KEYS[key])

    model, orbitals = ions.job.model, _orbitals(ions, members)
    return tuple(limit for key in LIMIT_KEYS for limit in of_key(key))


def _basis(ions: Composition, members: list[int], j: int, limits: Limits) -> Matrix:
    """A limit on only some orbitals of a shell needs them as the states of the basis."""
    shell, count = ions.shells[j], len(ions.shells[j].orbitals)
    own = [2 * k for k, (ion, _) in enumerate(_orbitals(ions, members)) if ion == j]
    split = any(
        0 < len({*part} & {*limit.orbitals}) < count
        for limit in limits
        for part in (own[:count], own[count:])
    )
    return shell.orbital_basis if split else shell.basis


def _numbers_of(j: int, integrals: Mapping[str, Mapping[int, Any]], ions: Composition) -> Any:
    """Return an ion's own radial integrals, and those of its core hole if it can have one."""
    own = {key: values[j] or 0.0 for key, values in integrals.items() if j in values}

    def by_rank(keys: dict[int, str], prefix: str = "core_hole.") -> dict[int, float]:
        return {k: own[prefix + key] for k, key in keys.items() if prefix + key in own}

    radial = Radial(by_rank(WITHIN, ""), own["zeta"])
    if j not in ions.core_sites:
        return radial, None
    valence, zeta = (
        Radial(by_rank(WITHIN), own["core_hole.zeta"]),
        own.get("core_hole.zeta_core", 0.0),
    )
    between = own["core_hole.U_dp"], by_rank(DIRECT), by_rank(EXCHANGE)
    return radial, CoreHole(ions.core, valence, *between, zeta)


def clusters_of(ions: Composition) -> list[Ions]:
    """Return the one cluster of a job; or with `model.weights`, each of its ions alone."""
    model, integrals = ions.job.model, given_integrals(ions)
    U, onsite = (ions.each(key, getattr(model, key)) for key in ("U", "onsite"))
    frames, fields = _one_electron.frames(ions), _one_electron.crystal_fields(ions)
    exchange = _one_electron.exchange_fields(ions)

    def cluster(members: list[int]) -> Ions:
        limits = limits_of(ions, members, False), limits_of(ions, members, True)

        def ion(j: int) -> Ion:
            radial, hole = _numbers_of(j, integrals, ions)
            return Ion(
                shell=ions.shells[j],
                basis=_basis(ions, members, j, limits[0] + limits[1]),
                frame=frames[j],
                U=U[j] or 0.0,
                radial=radial,
                onsite=onsite[j] or 0.0,
                crystal_field=fields[j],
                exchange_field=exchange[j],
                hole=hole,
            )

        return Ions(
            ions=list(map(ion, members)),
            core=ions.core,
            shell_electrons=ions.electrons(members),
            bonds=_one_electron.bonds(ions),
            magnetic_field=np.array(model.magnetic_field or [0.0] * 3),
            ligands=Ligands(**dict(model.ligands)) if model.ligands else None,
            extra=further_terms(model, ions.cluster),
            limits=limits,
        )

    return list(map(cluster, ions.clusters))
