"""Complete a multiplet job with the numbers that its ions, its files and its defaults supply."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from mpsrixs._errors import InputError
from mpsrixs.job._fields import Table, as_rows
from mpsrixs.job._tables import CoreHole, CrystalField, Job, Model
from mpsrixs.job._units import ONE_EV, unit_of
from mpsrixs.job._wannier import cluster_matrices
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._one_electron import added, own_matrices
from mpsrixs.model._hartree_fock import ion_name
from mpsrixs.model._shells import Shell, direct_ranks, exchange_ranks

T = TypeVar("T", bound=Table)
Values = dict[int, Any]  # of one key, by ion
_REDUCTION, _KELVIN = 0.8, 10.0
# The keys of the Slater integrals, by k.
WITHIN = {k: f"F{k}" for k in (2, 4, 6)}
DIRECT = {2: "F2_dp", 4: "F4_cv", 6: "F6_cv"}
EXCHANGE = {k: f"G{k}" for k in range(7)}
_OF_VALENCE = (*WITHIN.values(), "zeta")
_OF_HOLE = (*_OF_VALENCE, "U_dp", *DIRECT.values(), *EXCHANGE.values(), "zeta_core")


def _changed(table: T, **keys: Any) -> T:
    return table.model_copy(update=keys)


def _exists(key: str, core: Shell) -> Callable[[Shell], bool]:
    """Return the test of whether a valence shell has this integral."""
    return lambda shell: (
        key
        in (
            *("zeta", "U_dp", "zeta_core" if core.ell else None),
            *(WITHIN[k] for k in direct_ranks(shell.ell, shell.ell)),
            *(DIRECT[k] for k in direct_ranks(shell.ell, core.ell)),
            *(EXCHANGE[k] for k in exchange_ranks(shell.ell, core.ell)),
        )
    )


def given_integrals(ions: Composition) -> dict[str, Values]:
    """Return every integral that exists, by its dotted key and by ion; None if the job has none."""
    model, core = ions.job.model, ions.core
    own = {key: ions.numbers(key, getattr(model, key), _exists(key, core)) for key in _OF_VALENCE}
    for key in _OF_HOLE:
        value, dotted = getattr(model.core_hole, key, None), f"core_hole.{key}"
        own[dotted] = ions.numbers(dotted, value, _exists(key, core), ions.core_sites)
    return {key: values for key, values in own.items() if values}


def published_integrals(ions: Composition) -> list[dict[str, float]]:
    """Return what the table has for each ion, in eV and unreduced."""
    found, core = [dict(ion.without_hole) if ion else {} for ion in ions.free], ions.core
    for j in ions.core_sites:
        if not (ion := ions.free[j]) or not ion.with_hole:
            continue
        if (name := f"{core.principal or core.ell + 1}{core.letter}") not in ion.with_hole:
            raise InputError(
                f"model.core = '{core.name}' needs the integrals of {ion.name} with a {name} hole. "
                f"Its table has {', '.join(ion.with_hole)}. For another core, remove model.ion, "
                "and give electrons and the integrals."
            )
        found[j] |= {f"core_hole.{key}": value for key, value in ion.with_hole[name].items()}
    return found


def _written(ions: Composition, values: Values) -> Any:
    """Return the shortest form of a key: one number, a table by kind, or a list."""
    by_kind = {ions.kind(j): value for j, value in values.items()}
    if len(set(values.values())) == 1 and len({ions.shells[j].ell for j in values}) == 1:
        return next(iter(values.values()))
    apart = sum(len(ions.called(kind)) for kind in by_kind) <= len(ions.all)
    if apart and all(by_kind[ions.kind(j)] == value for j, value in values.items()):
        return by_kind
    return [values.get(j, 0.0) for j in ions.all]


def _integrals(ions: Composition) -> dict[str, Any]:
    """Return the keys of [model] that hold them. The user's own are never reduced."""
    model, found, taken = ions.job.model, given_integrals(ions), list[str]()
    reduction = _REDUCTION if model.reduction is None else model.reduction
    published = published_integrals(ions)
    for key, values in found.items():
        for j, given in values.items():
            if (value := published[j].get(key)) is not None:
                scale = 1 if "zeta" in key else reduction
                value = round(value * ONE_EV[unit_of(ions.job)] * scale, 12)
                taken += [key] if given in (None, value) else []
            without_hole = found.get(key.removeprefix("core_hole."), {}).get(j) or 0.0
            values[j] = next(x for x in (given, value, without_hole) if x is not None)
    keys = {key: _written(ions, values) for key, values in found.items()}
    hole = {key: keys.pop(f"core_hole.{key}") for key in _OF_HOLE if f"core_hole.{key}" in keys}
    keys["core_hole"] = _changed(model.core_hole or CoreHole.model_construct(), **hole)
    if any(published):
        keys |= {"reduction": reduction} if any("zeta" not in key for key in taken) else {}
        _warn_of_idle(model, taken)
    return keys


def _warn_of_idle(model: Model, taken: list[str]) -> None:
    """A result's job gives every number, so another ion or reduction there would do nothing."""
    if not taken or (model.reduction is not None and all("zeta" in key for key in taken)):
        key = "reduction" if taken else "ion"
        warnings.warn(
            f"model.{key} has no effect, since the job gives each integral itself. Remove those "
            "that it should supply.",
            stacklevel=1,
        )
    unpaired = [key for key in _OF_VALENCE if key not in taken and f"core_hole.{key}" in taken]
    if unpaired := [key for key in unpaired if getattr(model.core_hole, key, None) is None]:
        warnings.warn(
            f"With the core hole, {', '.join(unpaired)} still come(s) from model.ion, and not from "
            "the job's own value. Give model.core_hole the same key(s) to choose.",
            stacklevel=1,
        )


def _with_wannier(ions: Composition) -> Job:
    job = ions.job
    lattice, field = job.lattice, job.model.crystal_field or CrystalField()
    if not (wannier := lattice.wannier):
        return job
    whole, sizes = cluster_matrices(wannier) * ONE_EV[unit_of(job)], [*map(len, wannier.orbitals)]

    def block(i: int, j: int) -> Any:
        return whole[i, j, : sizes[i], : sizes[j]]

    pairs = itertools.combinations(range(len(sizes)), 2)
    bonds = [(i, j, as_rows(0 - block(i, j))) for i, j in pairs if block(i, j).any()]
    if wannier.onsite:
        matrices = [block(i, i) for i in range(len(sizes))]
        if field.matrix:
            matrices = list(map(added, matrices, own_matrices(ions)))
        field = _changed(field, matrix=list(map(as_rows, matrices)))
    return _changed(
        job,
        lattice=_changed(lattice, wannier=None, bonds=[*(lattice.bonds or []), *bonds]),
        model=_changed(job.model, crystal_field=field),
    )


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def filled_in(job: Job) -> Job:
    """Return a checked job with every number that it implies, and no need of other files."""
    ions = Composition.of(job)
    job, own = _with_wannier(ions), _integrals(ions)
    model, electrons = job.model, _one_or_all(list(map(ions.electrons, ions.clusters)))
    defaults = {
        "shell": _one_or_all([shell.name for shell in ions.shells]),
        "core": ions.core.name,
        "U": 0.0,
        "electrons": tuple(electrons) if isinstance(electrons, list) else electrons,
    }
    if model.temperature is None:
        defaults["temperature_kelvin"] = _KELVIN
    own |= {key: value for key, value in defaults.items() if getattr(model, key) is None}
    if named := model.ion:
        own["ion"] = ion_name(named) if isinstance(named, str) else list(map(ion_name, named))
    return _changed(
        job,
        unit=job.unit or "eV",
        lattice=_changed(job.lattice, kind="custom", positions=job.lattice.positions or []),
        model=_changed(model, **own),
    )
