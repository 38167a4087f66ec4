"""Check the keys of a multiplet job against each other."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mpsrixs.job import _ions, _resolve
from mpsrixs.job._fields import as_array
from mpsrixs.job._keys import key_faults, shown
from mpsrixs.job._tables import Job, Spectrum
from mpsrixs.job._units import ONE_EV, temperature, unit_of
from mpsrixs.job._widths import WIDTH_KEYS
from mpsrixs.model._hartree_fock import ion_name, known_ions
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, modes_of
from mpsrixs.model._shells import REAL_ORBITALS
from mpsrixs.model._sites import BOSON, D_ORBITALS, NAMED
from mpsrixs.spectra.kinds._dipole import ISOTROPIC
from mpsrixs.spectra.kinds._table import FINAL

OWN_KEYS = ("L3_peak", "gamma_L2", "L2_from", "powder")  # of [spectrum]
_OF_ONE_BAND = ("core_potential", "approximation", "q_resolution_over_pi")
_MOST_IONS = 16


def _orbitals(job: Job) -> list[str]:
    return [D_ORBITALS[k] for k in REAL_ORBITALS[job.model.shell or "d"]]


def _solver(job: Job) -> Iterator[str]:
    solver = job.solver
    if solver.backend == "mps" or solver.method == "msbicg-whole" or solver.max_bond:
        yield (
            "A multiplet model runs on exact diagonalization only: the mps backend has no such "
            "sites. Use solver.backend = 'ed', and no max_bond or method of that backend."
        )
    if solver.core_sum != "exact":
        yield "solver.core_sum = 'centre' is for long chains, and not for ions. Remove it."


def _ion(job: Job) -> Iterator[str]:
    model = job.model
    if model.ion is None:
        if model.reduction is not None:
            yield "model.reduction scales only the integrals of model.ion. Add that, or remove it."
        if model.electrons is None:
            yield 'model.ion is missing. Add it, as in ion = "Ni2+", or give model.electrons.'
    elif ion_name(model.ion) not in known_ions():
        element = re.match(r"\s*([A-Za-z]*)", model.ion)[1].capitalize()  # type: ignore[index]
        same = [name for name in known_ions() if name[:-2] == element]
        yield (
            f"model.ion = {shown(model.ion)} is unknown. {f'Of {element} there are ' * bool(same)}"
            f"{', '.join(same)}{'. ' * bool(same)}Choose from: {', '.join(known_ions())}. For "
            "another, give electrons and the integrals."
        )


def _unit(job: Job) -> Iterator[str]:
    model = job.model
    temperature(job)
    if unit_of(job) not in ONE_EV:
        if model.ion or job.lattice.wannier:
            yield f'model.ion and lattice.wannier need unit = "eV" or "meV", not {job.unit!r}.'
        elif model.temperature is None and model.temperature_kelvin is None:
            yield f"model.temperature is missing, and has no default in {job.unit!r}. Add it."


def _filling(job: Job, cluster: Cluster) -> Iterator[str]:
    model, room = job.model, 2 * len(_orbitals(job)) * cluster.sites
    own = known_ions().get(ion_name(model.ion or ""), {}).get("electrons", 0) * cluster.sites
    electrons = int(own) if model.electrons is None else model.electrons
    if cluster.sites > _MOST_IONS:
        yield f"lattice.positions has {cluster.sites} ions, over the limit of {_MOST_IONS}."
    if isinstance(electrons, tuple):
        yield f"model.electrons = {list(electrons)} must be a total, since ions do not conserve Sz."
    elif electrons > room:
        yield (
            f"{electrons} electrons do not fit {cluster.sites} {model.shell or 'd'} shell(s). Use "
            f"model.electrons = {room} at most, which counts no ligands."
        )
    elif model.ligands and electrons % cluster.sites:
        yield (
            f"model.ligands defines delta for one filling, but model.electrons = {electrons} is no "
            f"multiple of the {cluster.sites} sites. Change it."
        )
    if model.ligands and model.shell == "t2g":
        yield "model.ligands needs model.shell = 'd'. Remove one of them."


def _repulsions(job: Job, cluster: Cluster) -> Iterator[str]:
    """They are screened, and so in no table of free ions."""
    model = job.model
    if model.ion and (model.ligands or cluster.sites > 1):
        given = {"U": model.U, "core_hole.U_dp": model.core_hole and model.core_hole.U_dp}
        for key in (key for key, value in given.items() if value is None):
            yield (
                f"model.{key} is missing. Add it: it matters with ligands or several sites, and "
                "model.ion does not supply it."
            )


def _size(job: Job, key: str, size: int) -> Iterator[str]:
    names = _orbitals(job)
    if size not in (len(names), 2 * len(names)):
        yield (
            f"{key} has {size} orbitals, but the {job.model.shell or 'd'} shell has {len(names)}: "
            f"{', '.join(names)}; or {2 * len(names)}, with up and down in turn."
        )


def _bonds(job: Job) -> Iterator[str]:
    for i, j, t in job.lattice.bonds or []:
        if isinstance(t, list):
            yield from _size(job, f"lattice.bonds, between sites {i} and {j},", len(t))


def _crystal_field(job: Job, cluster: Cluster) -> Iterator[str]:
    if not (matrix := job.model.crystal_field and job.model.crystal_field.matrix):
        return
    key, several = "model.crystal_field.matrix", isinstance(matrix[0][0], list)
    if several and len(matrix) != cluster.sites:
        yield f"{key} has {len(matrix)} matrices for {cluster.sites} site(s). Give 1, or 1 each."
    for each in map(as_array, matrix if several else [matrix]):
        yield from _size(job, key, len(each))
        gaps = np.abs(each - each.conj().T)
        if gaps.max() > 1e-6 * np.abs(each).max():
            a, b = np.unravel_index(gaps.argmax(), gaps.shape)
            yield f"{key} is not Hermitian: compare its entries [{a}][{b}] and [{b}][{a}]."


def _wannier(job: Job, cluster: Cluster) -> Iterator[str]:
    if not (wannier := job.lattice.wannier):
        return
    cells, sizes = wannier.cells or [(0, 0, 0)] * cluster.sites, {*map(len, wannier.orbitals)}
    for key, count in {"orbitals": len(wannier.orbitals), "cells": len(cells)}.items():
        if count != cluster.sites:
            yield f"lattice.wannier.{key} needs one list for each of the {cluster.sites} positions."
    for size in sizes:
        yield from _size(job, "A site of lattice.wannier.orbitals", size)
    if len(sizes) > 1:
        yield "lattice.wannier.orbitals must name equally many for each site."
    named = [(cell, k) for cell, row in zip(cells, wannier.orbitals, strict=False) for k in row]
    if len(set(named)) < len(named):
        yield (
            "lattice.wannier.orbitals names a function twice in one cell. Change it, or move a "
            "site with lattice.wannier.cells."
        )
    with_spin = 2 * len(_orbitals(job)) in sizes and wannier.onsite
    if (
        with_spin
        and job.model.ion
        and None in (job.model.zeta, getattr(job.model.core_hole, "zeta", None))
    ):
        yield (
            "Spinor Wannier functions hold their own spin-orbit coupling, and model.ion would add "
            "it again. Give model.zeta and model.core_hole.zeta, as 0 to take the file's."
        )


def named_orbitals(job: Job, key: str, operator: Operator) -> Iterator[str]:
    modes = modes_of(operator)
    if min(modes, default=NAMED) < BOSON:
        yield (
            f"{key} must name its orbitals in a multiplet model, as in n(0, xy), c(0, up, z2) or, "
            "for the whole shell, S(0, z, d)."
        )
    real = {(mode - NAMED) // 2 for mode in modes if mode >= NAMED}
    if max(real, default=0) >= len(D_ORBITALS) and not job.model.ligands:
        yield f"{key} names a ligand's orbital, which needs model.ligands. Add that table."
    elif job.model.shell == "t2g" and real and not real & {*REAL_ORBITALS["t2g"]}:
        yield f"{key} names only eg orbitals, which model.shell = 't2g' lacks. Remove it."


def _extra(job: Job) -> Iterator[str]:
    yield from named_orbitals(job, "model.extra", job.model.extra or Operator())
    for k, term in enumerate(job.model.terms or []):
        yield from named_orbitals(job, f"model.terms[{k}].operator", term.operator)


def _spectrum(spectrum: Spectrum) -> Iterator[str]:
    if spectrum.kind not in ("rixs", "xas"):
        yield f"spectrum.kind = '{spectrum.kind}' is not for multiplets. Use 'rixs' or 'xas'."
        return
    # XAS ignores the keys of the final state, so that one change turns a RIXS job into it.
    required = ("channels", "gamma", *(FINAL if spectrum.kind == "rixs" else ()))
    optional = ("omega_in", "edge", "geometry", "q_over_pi", *FINAL, *WIDTH_KEYS, *OWN_KEYS)
    yield from key_faults(spectrum, required, optional, _OF_ONE_BAND)
    if spectrum.L3_peak is not None and spectrum.edge:
        yield "Give spectrum.L3_peak or spectrum.edge, not both."
    if spectrum.L2_from is not None and spectrum.gamma_L2 is None:
        yield "spectrum.L2_from says where spectrum.gamma_L2 begins. Add that, or remove it."


def _edges(job: Job) -> Iterator[str]:
    spectrum, model = job.spectrum, job.model
    zeta = model.core_hole.zeta_core if model.core_hole else None
    wanted = ["gamma_L2"] * bool(spectrum.gamma_L2) + ["omega_in"] * (
        spectrum.omega_in in ("L2", "both")
    )
    if model.core == "p3/2":
        why = "model.core = 'p3/2' has none. Use core = 'p'."
    elif zeta == 0 or (zeta is None and not model.ion):
        why = "none splits off without model.core_hole.zeta_core. Give that."
    else:
        return
    for key in wanted:
        yield f"spectrum.{key} = {shown(getattr(spectrum, key))} needs an L2 edge, and {why}"


def _light(spectrum: Spectrum) -> Iterator[str]:
    geometry, needed = spectrum.geometry, []
    if (
        not spectrum.powder
        and geometry
        and [c.lower() for c in spectrum.channels or []] != [ISOTROPIC]
    ):
        needed.append("incidence")
    if spectrum.kind == "rixs" and (geometry or spectrum.powder):
        needed.append("two_theta")
    for key in needed:
        if getattr(geometry, key, None) is None:
            yield f"spectrum.geometry.{key} is missing. Add it."
    _ions.beams_of(spectrum)


def _powder(job: Job) -> Iterator[str]:
    if job.spectrum.powder and any(job.model.magnetic_field or ()):
        yield (
            "spectrum.powder turns every field with its crystal, but model.magnetic_field would "
            "stay with the magnet. Remove one, or scan its direction and that of the light."
        )


def checks(job: Job, cluster: Cluster | None) -> Iterator[Callable[[], Any]]:
    """Yield functions that each yield faults, or raise one."""
    yield from (
        partial(check, job) for check in (_solver, _ion, _unit, _bonds, _extra, _edges, _powder)
    )
    yield lambda: _spectrum(job.spectrum)
    yield lambda: _light(job.spectrum)
    if cluster:
        for check in (_filling, _repulsions, _crystal_field, _wannier):
            yield partial(check, job, cluster)
        yield lambda: _resolve.per_site(job.model, "U", cluster)
        yield lambda: _resolve.per_site(job.model, "onsite", cluster)
