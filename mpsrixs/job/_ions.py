"""From the keys of a multiplet job to its numbers, its ions and its light."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job import _lattices, _resolve
from mpsrixs.job._fields import Table, as_array, as_rows
from mpsrixs.job._tables import CoreHole, CrystalField, Job, Lattice, Model, Spectrum
from mpsrixs.job._terms import further_terms
from mpsrixs.job._units import ONE_EV, unit_of
from mpsrixs.job._wannier import cluster_matrices
from mpsrixs.krylov._space import Array
from mpsrixs.model import _multiplet
from mpsrixs.model._hartree_fock import ion_name, known_ions
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._shells import REAL_ORBITALS, tetragonal_field, with_spin
from mpsrixs.spectra.kinds import _dipole
from mpsrixs.spectra.paths import _polarization

T = TypeVar("T", bound=Table)
_REDUCTION, _KELVIN = 0.8, 10.0
_RADIAL = _multiplet.Radial._fields


def _changed(table: T, **keys: Any) -> T:
    return table.model_copy(update=keys)


def cluster_of(lattice: Lattice) -> Cluster:
    """Return the sites. Their bonds are matrices, which the ions hold."""
    if lattice.kind != "custom":
        raise InputError(
            f"lattice.kind = '{lattice.kind}' has no hoppings between orbitals. A multiplet model "
            "takes kind = 'custom', or no lattice for one ion."
        )
    bonds = [(i, j, 0.0 if isinstance(t, list) else t) for i, j, t in lattice.bonds or []]
    if len(lattice.positions or []) > 1 and lattice.bonds is None and not lattice.wannier:
        raise InputError("lattice.bonds is missing. Add it, or lattice.wannier.")
    return replace(_lattices.cluster_of(_changed(lattice, bonds=bonds)), bonds=())


def channels_of(spectrum: Spectrum) -> list[str]:
    alone = spectrum.kind == "xas"
    return _resolve.channels_of(spectrum, (*_polarization.CHANNELS, *[_dipole.ISOTROPIC] * alone))


def beams_of(spectrum: Spectrum) -> _dipole.Beams:
    geometry = _resolve.geometry_of(spectrum) or _polarization.Geometry(0, 0, 0, 0, 0)
    table = spectrum.geometry
    frame = _dipole.sample_frame(table and table.normal, table and table.along)  # type: ignore[arg-type]
    return _dipole.Beams(geometry, frame, bool(spectrum.powder))


def momenta_of(spectrum: Spectrum, cluster: Cluster) -> Array:
    """Return q / pi as [q, axis], with no axis if there is nothing to interfere."""
    q, geometry = spectrum.q_over_pi, spectrum.geometry
    if spectrum.kind == "xas" or (cluster.sites == 1 and q is None):
        return np.zeros((1, 0))
    if cluster.sites == 1:
        raise InputError("spectrum.q_over_pi has no effect on one ion. Remove it.")
    if q is not None:
        return _resolve.momenta_of(spectrum, cluster)
    if not (geometry and geometry.photon_energy and geometry.lattice_constant):
        raise InputError(
            "Several ions need q. Give spectrum.q_over_pi, or photon_energy and lattice_constant "
            "in spectrum.geometry."
        )
    return beams_of(spectrum).transfer()[None, : 3 if spectrum.powder else cluster.dimension]


def _integrals(job: Job) -> tuple[dict[str, Any], CoreHole]:
    """Return those of the d shell, and of the core hole. The user's own are never reduced."""
    model, published = job.model, {}
    if model.ion:
        reduction = _REDUCTION if model.reduction is None else model.reduction
        published = {
            key: round(value * ONE_EV[unit_of(job)] * (1 if "zeta" in key else reduction), 12)
            for key, value in known_ions()[ion_name(model.ion)].items()
        }

    def value(table: Table | None, prefix: str, key: str, default: float) -> float:
        given = getattr(table, key, None)
        return published.get(prefix + key, default) if given is None else given

    own = {key: value(model, "", key, 0.0) for key in _RADIAL}
    hole = {
        key: value(model.core_hole, "core_hole.", key, own.get(key, 0.0))
        for key in CoreHole.model_fields
    }
    named: dict[str, Any] = {}
    if model.ion:
        used = own | {f"core_hole.{key}": number for key, number in hole.items()}
        taken = [key for key in used if used[key] == published.get(key)]
        named["ion"] = ion_name(model.ion)
        named |= {"reduction": reduction} if any("zeta" not in key for key in taken) else {}
        _warn_of_idle(model, taken)
    return own | named, CoreHole.model_construct(None, **hole)


def _warn_of_idle(model: Model, taken: list[str]) -> None:
    """A result's job gives every number, so another ion or reduction there would do nothing."""
    if not taken or (model.reduction is not None and all("zeta" in key for key in taken)):
        key = "reduction" if taken else "ion"
        warnings.warn(
            f"model.{key} has no effect, since the job gives each integral itself. Remove those "
            "that it should supply.",
            stacklevel=1,
        )
    unpaired = [key for key in _RADIAL if key not in taken and f"core_hole.{key}" in taken]
    if unpaired := [key for key in unpaired if getattr(model.core_hole, key, None) is None]:
        warnings.warn(
            f"With the core hole, {', '.join(unpaired)} still come(s) from model.ion, and not from "
            "the job's own value. Give model.core_hole the same key(s) to choose.",
            stacklevel=1,
        )


def _sum(first: Array, second: Array) -> Array:
    """Add matrices, of which one may have spin where the other has none."""
    small, large = sorted((first, second), key=lambda matrix: matrix.shape[-1])
    return large + (small if small.shape[-1] == large.shape[-1] else with_spin(small))


def _own_matrices(matrix: list[Any], sites: int) -> list[Array]:
    several = isinstance(matrix[0][0], list)
    return list(map(as_array, matrix if several else [matrix] * sites))


def _with_wannier(job: Job) -> Job:
    lattice, field = job.lattice, job.model.crystal_field or CrystalField()
    if not (wannier := lattice.wannier):
        return job
    blocks = cluster_matrices(wannier) * ONE_EV[unit_of(job)]
    pairs = zip(*np.triu_indices(len(blocks), 1), strict=True)
    bonds = [(int(i), int(j), as_rows(0 - blocks[i, j])) for i, j in pairs if blocks[i, j].any()]
    if wannier.onsite:
        matrices = [blocks[i, i] for i in range(len(blocks))]
        if field.matrix:
            matrices = list(map(_sum, matrices, _own_matrices(field.matrix, len(blocks))))
        field = _changed(field, matrix=list(map(as_rows, matrices)))
    return _changed(
        job,
        lattice=_changed(lattice, wannier=None, bonds=[*(lattice.bonds or []), *bonds]),
        model=_changed(job.model, crystal_field=field),
    )


def filled_in(job: Job) -> Job:
    """Return a checked job with every number that it implies, and no need of other files."""
    job = _with_wannier(job)
    model, (own, hole) = job.model, _integrals(job)
    positions = job.lattice.positions or []
    defaults: dict[str, Any] = {"shell": "d", "core": "p", "U": 0.0}
    if model.ion:
        defaults["electrons"] = len(positions) * int(known_ions()[own["ion"]]["electrons"])
    if model.temperature is None:
        defaults["temperature_kelvin"] = _KELVIN
    own |= {key: value for key, value in defaults.items() if getattr(model, key) is None}
    return _changed(
        job,
        unit=job.unit or "eV",
        lattice=_changed(job.lattice, kind="custom", positions=positions),
        model=_changed(model, core_hole=hole, **own),
    )


def ions_of(job: Job, cluster: Cluster) -> _multiplet.Ions:
    """The job must have been filled in."""
    model: Any = job.model
    field, kept = model.crystal_field or CrystalField(), REAL_ORBITALS[model.shell]
    named = tetragonal_field(field.ten_dq or 0, field.ds or 0, field.dt or 0)[np.ix_(kept, kept)]
    fields = [named] * cluster.sites
    if field.matrix:
        fields = [_sum(named, own) for own in _own_matrices(field.matrix, cluster.sites)]

    def numbers(table: Table, keys: tuple[str, ...]) -> list[float]:
        return [getattr(table, key) for key in keys]

    radial, with_hole = (_multiplet.Radial(*numbers(t, _RADIAL)) for t in (model, model.core_hole))
    return _multiplet.Ions(
        shell=model.shell,
        core=model.core,
        d_electrons=model.electrons,
        U=_resolve.per_site(model, "U", cluster),
        onsite=_resolve.per_site(model, "onsite", cluster),
        crystal_fields=[(matrix + matrix.conj().T) / 2 for matrix in fields],
        bonds=[
            (i, j, as_array(t) if isinstance(t, list) else t * np.eye(len(kept)))
            for i, j, t in job.lattice.bonds or []
        ],
        radial=radial,
        hole=_multiplet.CoreHole(
            with_hole, *numbers(model.core_hole, _multiplet.CoreHole._fields[1:])
        ),
        exchange_field=model.exchange_field or [0.0] * 3,
        magnetic_field=model.magnetic_field or [0.0] * 3,
        ligands=model.ligands
        and _multiplet.Ligands(*numbers(model.ligands, _multiplet.Ligands._fields)),
        extra=further_terms(model, cluster),
    )
