"""Check the operators that a job writes itself: further terms of H, and custom paths."""

import warnings
from collections.abc import Iterator

from mpsrixs._errors import InputError
from mpsrixs.job._fields import MAX_SITES, plain
from mpsrixs.job._keys import shown
from mpsrixs.job._tables import Job, Path
from mpsrixs.job._terms import addresses_of, cell_term
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._model_checks import named_orbitals
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import (
    Operator,
    by_charge,
    has_phonons,
    modes_of,
    same,
    support,
    total,
)
from mpsrixs.model._sites import ORBITAL_OF_MODE

_Sites = list[list[int]]


def _addresses(key: str, sites: _Sites, cluster: Cluster) -> None:
    placements = list(cluster.tiling.placements(addresses_of(sites, cluster, key)))
    if any(len(set(placement.sites)) < len(sites) for placement in placements):
        raise InputError(
            f"{key} = {sites} has two addresses of the same site, perhaps round a short period. "
            "List each site once, or use a larger lattice."
        )
    if not placements:
        warnings.warn(
            f"{key} = {sites} fits nowhere on this lattice, and adds nothing.", stacklevel=1
        )


def _factors(job: Job, key: str, operator: Operator, sites: int, listed: bool) -> Iterator[str]:
    """Check what an operator acts on. If the sites are `listed`, it counts those addresses."""
    if outside := [site for site in support(operator) if site >= sites]:
        which = ", which count the entry's addresses" if listed else ""
        yield (
            f"{key} acts on site {outside[0]}, which is out of range. Use sites from 0 to "
            f"{sites - 1}{which}."
        )
    if has_phonons(operator) and job.model.phonons is None:
        yield f"{key} has b or bdag, which need model.phonons. Add that table, with a frequency."
    if job.model.kind != "multiplet" and modes_of(operator) & ORBITAL_OF_MODE.keys():
        yield f"{key} names an orbital, or has L, which needs model.kind = 'multiplet'. Remove it."


def _is_hermitian(operator: Operator) -> bool:
    return same(operator, operator.dagger())


def _has_fixed_sz(job: Job) -> bool:
    return isinstance(job.model.electrons, tuple) and job.model.kind != "multiplet"


def _conserving(job: Job, key: str, operator: Operator) -> Iterator[str]:
    if any(up + down for up, down in by_charge(operator)):
        yield (
            f"{key} = {shown(plain(operator))} changes the number of electrons, which H must "
            "conserve. Remove those terms."
        )
    elif any(up for up, _ in by_charge(operator)) and _has_fixed_sz(job):
        yield (
            f"{key} does not conserve Sz, so model.electrons cannot be [up, down]. Give their "
            "total."
        )


def _part_of_h(job: Job, key: str, operator: Operator) -> Iterator[str]:
    if _is_hermitian(operator):
        yield from _conserving(job, key, operator)
    else:
        yield f"{key} = {shown(plain(operator))} is not Hermitian. Add its Hermitian conjugate."


def of_hamiltonian(job: Job, cluster: Cluster) -> Iterator[str]:
    if (extra := job.model.extra) is not None:
        yield from _factors(job, "model.extra", extra, cluster.sites, False)
        yield from _part_of_h(job, "model.extra", extra)
    placed = {}
    for k, term in enumerate(job.model.terms or []):
        key = f"model.terms[{k}]"
        _addresses(f"{key}.sites", term.sites, cluster)
        faults = list(_factors(job, f"{key}.operator", term.operator, len(term.sites), True))
        yield from faults or _conserving(job, f"{key}.operator", term.operator)
        if not faults:
            # A twist tells apart the two ways round a short period.
            twist = [0.3, 0.17, 0.11][: cluster.dimension]
            placed[key] = term, cell_term(term, cluster).placed(cluster.tiling, twist)
    # One entry may be the conjugate of another, so only their sum must be Hermitian.
    if not _is_hermitian(total(operator for _, operator in placed.values())):
        for key, (term, operator) in placed.items():
            if not _is_hermitian(operator):
                yield (
                    f"{key}.operator = {shown(plain(term.operator))} is not Hermitian. Add "
                    "plus_hc = true to that entry."
                )


def of_ions(ions: Composition) -> Iterator[str]:
    model, cluster = ions.job.model, ions.cluster
    yield from named_orbitals(ions, "model.extra", model.extra or Operator())
    for k, term in enumerate(model.terms or []):
        if max(support(term.operator), default=0) < len(term.sites):
            placed = cell_term(term, cluster).placed(cluster.tiling, ())
            yield from named_orbitals(ions, f"model.terms[{k}].operator", placed)


def _path(job: Job, key: str, path: Path, cluster: Cluster) -> Iterator[str]:
    if path.sites:
        _addresses(f"{key}.sites", path.sites, cluster)
    sites = len(path.sites) if path.sites else cluster.sites
    for name in ("absorb", "emit", "potential"):
        if (operator := getattr(path, name)) is not None:
            yield from _factors(job, f"{key}.{name}", operator, sites, bool(path.sites))
    yield from _part_of_h(job, f"{key}.potential", path.potential)
    if path.emit is None and path.potential:
        yield (
            f"{key}.emit is missing, which leaves one step and no use for its potential. Add the "
            "one, or remove the other."
        )
    if path.position is not None and len(path.position) != cluster.dimension:
        yield f"{key}.position = {path.position} needs {cluster.dimension} number(s)."
    if path.position is None and not path.sites and job.spectrum.q_over_pi is not None:
        yield f"{key}.position is missing. Add it: spectrum.q_over_pi needs it for the phase."


def of_paths(job: Job, cluster: Cluster) -> Iterator[str]:
    for k, path in enumerate(job.spectrum.paths or []):
        yield from _path(job, f"spectrum.paths[{k}]", path, cluster)


def of_observable(job: Job, operator: Operator, cluster: Cluster) -> Iterator[str]:
    yield from _factors(
        job, "The operator", operator, MAX_SITES if cluster.home else cluster.sites, False
    )
    if job.model.kind == "multiplet":
        yield from named_orbitals(Composition.of(job), "The operator", operator)
