"""The light of a multiplet job: its channels, beams and momenta, and the checks of its keys."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job import _resolve
from mpsrixs.job._keys import key_faults, shown
from mpsrixs.job._tables import Job, Spectrum
from mpsrixs.job._widths import WIDTH_KEYS
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._filling_in import given_integrals, published_integrals
from mpsrixs.job.ions._one_electron import checked_rotation
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._shells import LETTERS
from mpsrixs.spectra.kinds._table import FINAL
from mpsrixs.spectra.paths import _polarization
from mpsrixs.spectra.paths._beams import ISOTROPIC, Beams

OWN_KEYS = ("L3_peak", "gamma_L2", "L2_from", "powder", "domains", "domain_weights", "fluorescence")
LOWER = "the lower edge"  # where omega_in lies by default
_OF_ONE_BAND = ("core_potential", "approximation", "q_resolution_over_pi")


def channels_of(spectrum: Spectrum) -> list[str]:
    alone = spectrum.kind == "xas"
    return _resolve.channels_of(spectrum, (*_polarization.CHANNELS, *[ISOTROPIC] * alone))


def emits(spectrum: Spectrum) -> bool:
    return spectrum.kind == "rixs" or bool(spectrum.fluorescence)


def is_upper(edge: str) -> bool:
    """Tell whether an edge is that of j = l - 1/2, as L2 and M4 are."""
    return edge[-1] in "246"


def _sample_frame(normal: Sequence[float] | None, along: Sequence[float] | None) -> RealArray:
    z, x = np.array(normal or (0, 0, 1), dtype=float), np.array(along or (1, 0, 0), dtype=float)
    if not (z.any() and x.any()):
        raise InputError("spectrum.geometry.normal and along are directions, and cannot be zero.")
    z, x = (v / np.linalg.norm(v) for v in (z / np.abs(z).max(), x / np.abs(x).max()))
    if abs(z @ x) > 1e-3:
        raise InputError(
            f"spectrum.geometry.along = {list(along or (1, 0, 0))} must lie in the surface, at a "
            f"right angle to normal = {list(normal or (0, 0, 1))}. Give both."
        )
    x -= (z @ x) * z
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def shares(key: str, weights: Sequence[float]) -> list[float]:
    if not sum(weights):
        raise InputError(f"{key} are all zero. Give one that is not.")
    return [weight / sum(weights) for weight in weights]


def _domains(spectrum: Spectrum) -> list[tuple[RealArray, float]]:
    listed = enumerate(spectrum.domains or [])
    frames = [checked_rotation(f"spectrum.domains[{k}]", rows) for k, rows in listed]
    if (weights := spectrum.domain_weights) and len(weights) != len(frames):
        raise InputError(
            f"spectrum.domain_weights has {len(weights)} entries for {len(frames)} "
            "spectrum.domains. Give one for each."
        )
    frames = frames or [np.eye(3)]
    return list(
        zip(frames, shares("spectrum.domain_weights", weights or [1] * len(frames)), strict=True)
    )


def beams_of(spectrum: Spectrum, rank: int = 1) -> list[Beams]:
    """Return the beams at each angle."""
    table, domains = spectrum.geometry, _domains(spectrum)
    frame = _sample_frame(table.normal, table.along) if table else np.eye(3)
    geometries = map(_resolve.geometry_of, _resolve.at_each_angle(spectrum))
    unused = _polarization.Geometry(0, 0, 0, 0, 0)
    return [Beams(g or unused, frame, bool(spectrum.powder), domains, rank) for g in geometries]


def momenta_of(spectrum: Spectrum, cluster: Cluster) -> Array:
    """Return q / pi as [angle, q, axis], with no axis if there is nothing to interfere."""
    q, geometry = spectrum.q_over_pi, spectrum.geometry
    if not emits(spectrum) or (cluster.sites == 1 and q is None):
        return np.zeros((len(_resolve.at_each_angle(spectrum)), 1, 0))
    if cluster.sites == 1:
        raise InputError("spectrum.q_over_pi has no effect on one ion. Remove it.")
    if q is not None:
        return _resolve.momenta_of(spectrum, cluster)
    if not (geometry and geometry.photon_energy and geometry.lattice_constant):
        raise InputError(
            "Several ions need q. Give spectrum.q_over_pi, or photon_energy and lattice_constant "
            "in spectrum.geometry."
        )
    axes = 3 if spectrum.powder or spectrum.domains else cluster.dimension
    return np.array([beams.transfer()[None, :axes] for beams in beams_of(spectrum)])


def key_checks(spectrum: Spectrum) -> Iterator[str]:
    if spectrum.kind not in ("rixs", "xas"):
        yield f"spectrum.kind = '{spectrum.kind}' is not for multiplets. Use 'rixs' or 'xas'."
        return
    # XAS ignores the keys of the final state, so that one change turns a RIXS job into it.
    required = ("channels", "gamma", *(FINAL if spectrum.kind == "rixs" else ()))
    optional = ("omega_in", "edge", "geometry", "q_over_pi", *FINAL, *WIDTH_KEYS, *OWN_KEYS)
    yield from key_faults(spectrum, required, optional, _OF_ONE_BAND)
    if spectrum.L3_peak is not None and spectrum.edge:
        yield "Give spectrum.L3_peak or spectrum.edge, not both. The first is also called peak."
    if spectrum.L2_from is not None and spectrum.gamma_L2 is None:
        yield (
            "spectrum.upper_from (or L2_from) says where gamma_upper (or gamma_L2) begins. Add "
            "that, or remove it."
        )


def beam_checks(spectrum: Spectrum) -> Iterator[str]:
    geometry, needed = spectrum.geometry, []
    channels = [channel.lower() for channel in spectrum.channels or []]
    if not spectrum.powder and geometry and channels != [ISOTROPIC]:
        needed.append("incidence")
    if emits(spectrum) and (geometry or spectrum.powder):
        needed.append("two_theta")
    for key in needed:
        if getattr(geometry, key, None) is None:
            yield f"spectrum.geometry.{key} is missing. Add it."
    if spectrum.fluorescence and ISOTROPIC in channels:
        yield (
            "spectrum.fluorescence needs polarized channels, not 'isotropic'. For that of a "
            "powder, set spectrum.powder = true."
        )
    beams_of(spectrum)


def turning_checks(job: Job) -> Iterator[str]:
    spectrum, field = job.spectrum, any(job.model.magnetic_field or ())
    if spectrum.powder and spectrum.domains:
        yield "A spectrum.powder has every orientation, so spectrum.domains add nothing. Keep one."
    elif field and (spectrum.powder or spectrum.domains):
        yield (
            f"spectrum.{'powder turns' if spectrum.powder else 'domains turn'} every field with "
            "the crystal, but model.magnetic_field would stay with the magnet. Remove one; or give "
            "each orientation of an ion in model.frames, with model.weights."
        )


def _is_edge_of(edge: str, ions: Composition) -> bool:
    core, number = ions.core, int(edge[1:] or 1)
    principal = core.principal or (core.ell + 1 if ions.free[ions.core_sites[0]] else None)
    return number // 2 == core.ell and principal in (None, 1 + "KLMNO".index(edge[0]))


def edge_checks(ions: Composition) -> Iterator[str]:
    spectrum, core = ions.job.spectrum, ions.core
    edge = spectrum.omega_in if isinstance(spectrum.omega_in, str) else LOWER
    if edge not in (LOWER, "both") and not _is_edge_of(edge, ions):
        wanted = f"{1 + 'KLMNO'.index(edge[0])}{LETTERS[int(edge[1:] or 1) // 2]}"
        yield (
            f"spectrum.omega_in = '{edge}' is no edge of model.core = '{core.name}'. Set "
            f"model.core = '{wanted}', or remove omega_in to get the lower edge of this core."
        )
        return
    key, first = "core_hole.zeta_core", ions.core_sites[0]
    zeta = given_integrals(ions).get(key, {}).get(first)
    if not core.ell:
        why = f"model.core = '{core.name}' has one edge only."
    elif core.twice_j:
        why = f"model.core = '{core.name}' has one edge only. Use core = '{core.letter}'."
    elif not (published_integrals(ions)[first].get(key) if zeta is None else zeta):
        why = "none splits off without model.core_hole.zeta_core. Give that."
    else:
        return
    own_edge = core.twice_j == 2 * core.ell - 1  # which is then the only one
    width, second = ("gamma_L2", "an L2") if ions.at_l_edge else ("gamma_upper", "an upper")
    if spectrum.gamma_L2:
        yield f"spectrum.{width} = {shown(spectrum.gamma_L2)} needs {second} edge, and {why}"
    if edge == "both" or (edge != LOWER and is_upper(edge) != own_edge):
        lacking = "the lower" if own_edge else second
        yield f"spectrum.omega_in = {shown(edge)} needs {lacking} edge, and {why}"
