"""The measured spectra of a fit, each with the conditions to simulate it under."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._crystal import q_over_pi
from mpsrixs.fitting._request import Entry, Options, Request, Source, dotted
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, value_at
from mpsrixs.job._resolve import ANGLES, scanned_angles
from mpsrixs.job._tables import Job, energies, has_xas
from mpsrixs.job._units import temperature
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.measured._curves import MOMENTA, Curve, curves_of
from mpsrixs.measured._names import unit_in
from mpsrixs.measured._read import read_measured

_MOST_LISTED = 30
_FOR_ONE_FILE = (
    "Options for reading go to every --data, and not to an --xas beside them. For this file alone, "
    "list the files in TOML, and give its entry a line such as read = { intensity = 2 }."
)


@dataclass(frozen=True)
class Spectrum:
    curve: Curve
    used: Array
    sigma: RealArray  # the errors, or the noise that stands in for them
    number: int  # its place among all spectra
    series: int  # the place of its entry in the user's list
    changes: dict[str, Any]  # to the job, apart from the angles
    angles: dict[str, float]  # those that it sets itself
    geometry: dict[str, float]  # with the job's others
    temperature: float
    channels: dict[str, float]
    q: list[float] | None  # None: the job has only one
    omega_in: float | None  # None: it has no such axis, or is an absorption
    resolution: float | None  # None: the fit's own
    kind_of_angle: str  # which of the three its curve's angle is
    broadened: bool = True  # else it is the true XAS, which is only simulated

    @property
    def has_errors(self) -> bool:
        return self.curve.error is not None and bool(
            np.any(np.isfinite(self.curve.error) & (self.curve.error > 0))
        )


def spelt(channel: str) -> str:
    return channel.strip().lower().replace("_", "-").replace(" ", "-")


def _noise(curves: Sequence[Curve]) -> float:
    """Estimate it from the fourth differences, in which a smooth spectrum cancels."""
    steps = np.concatenate([np.diff(curve.intensity, 4) for curve in curves])
    peak = max(np.abs(curve.intensity).max() for curve in curves) or 1.0
    rough = np.median(np.abs(steps)) / 0.6745 / 70**0.5 if len(steps) > 4 else 0.0
    return float(rough if rough > 1e-3 * peak else 1e-3 * peak)


def _errors(curves: Sequence[Curve], notes: list[str]) -> list[RealArray]:
    source, errors = curves[0].source, [c.error for c in curves if c.error is not None]
    flat = np.concatenate([[], *errors])
    if np.any(flat < 0):
        raise InputError(f"{source} has negative errors. Check which column holds them.")
    if not (sound := flat[np.isfinite(flat) & (flat > 0)]).size:
        noise = _noise(curves)
        return [np.full(len(curve.energy), noise) for curve in curves]
    if len(sound) < len(flat):
        notes.append(
            f"{source} has {len(flat) - len(sound)} error(s) that are zero or missing. Its least "
            "stands in for the former, and its largest for the latter."
        )
    return [np.where(np.isfinite(e), np.maximum(e, sound.min()), sound.max()) for e in errors]


def _momentum(entry: Entry, curve: Curve, row: int, rows: int) -> list[float] | None:
    given: Any = entry.q_over_pi
    if given and isinstance(given[0], list):
        if len(given) not in (1, rows):
            raise InputError(
                f"{curve.source} has {rows} spectra, but q_over_pi has {len(given)} momenta."
            )
        if "q" in curve.place and len(given) > 1 and given == sorted(given, reverse=True):
            raise InputError(f"{curve.source} is sorted by its q. Give the momenta rising too.")
        return list(given[row % len(given)])
    own = [curve.place[name] for name in MOMENTA if name in curve.place]
    return given or own or None


def geometry_changes(angles: Mapping[str, Any]) -> dict[str, Any]:
    return {f"spectrum.geometry.{key}": value for key, value in angles.items()}


def _hkl(entry: Entry, curve: Curve) -> dict[str, float]:
    """Return those of H, K and L that are known. One of them may be the axis of a map."""
    own = {name: getattr(entry, name) for name in "HKL" if getattr(entry, name) is not None}
    if entry.q and "q" not in curve.place:
        raise InputError(f"{curve.source} has no axis q, which q = '{entry.q}' would name.")
    return own | ({entry.q: curve.place["q"]} if entry.q else {})


def _from_hkl(
    hkl: dict[str, float], options: Options, problem: Problem, source: str
) -> list[float]:
    if not options.crystal:
        raise InputError(
            f"{source} has H, K and L, which need the lattice constants. Add a table [crystal] "
            "with lattice_constants = [a, b, c]."
        )
    geometry, dimension = problem.job.spectrum.geometry, problem.momenta.shape[1]
    unit = geometry.lattice_constant if geometry else None
    square = problem.job.lattice.kind in ("betts", "square", "ladder", "cuo2")
    q = q_over_pi(options.crystal, [hkl.get(name, 0.0) for name in "HKL"], unit, square)
    if len(q) < dimension:
        raise InputError(f"crystal.axes needs the y axis too, since q has {dimension} components.")
    return q[:dimension]


def _spectrum(
    data: Mapping[str, Any],
    entry: Entry,
    curve: Curve,
    q: list[float] | None,
    options: Options,
    known: dict[str, Any],
) -> dict[str, Any]:
    """Fill what the entry and the data leave open from the job, if that has only one choice."""
    angles = {key: getattr(entry, key) for key in ANGLES if getattr(entry, key) is not None}
    if "angle" in curve.place:
        angles[entry.angle or "incidence"] = curve.place["angle"]
    changes = dict(dotted(entry.set))
    if entry.temperature_kelvin is not None:
        changes["model.temperature_kelvin"] = entry.temperature_kelvin
    angles |= {
        key: changes.pop(at) for key in ANGLES if (at := f"spectrum.geometry.{key}") in changes
    }
    if (key := repr([changes, angles])) not in known:
        known[key] = Problem(read_job(data, changes | geometry_changes(angles)))
    problem = known[key]
    job: Job = problem.job

    def unsaid(what: str, name: str, flag: str, why: str) -> InputError:
        return InputError(
            f"{curve.source} does not say its {what}, and the job {why}. Give it ({flag}, or "
            f"{name} in its entry)."
        )

    for name in scanned_angles(job.spectrum):
        raise InputError(
            f"{curve.source} does not say its {name}, and the job has a list. Give {name} in its "
            "entry, or one number in the job."
        )
    if curve.absorption and not has_xas(job.spectrum):
        raise InputError(
            f"{curve.source} is an XAS, which spectrum.kind = '{job.spectrum.kind}' does not give."
        )
    if not curve.absorption and job.spectrum.kind == "xas":
        raise InputError(
            f"{curve.source} is over the loss, and the job gives only an XAS. Use kind = 'rixs'."
        )
    channel = entry.channel or curve.place.get("channel")
    if not channel and len(problem.channels) > 1:
        raise unsaid("channel", "channel", "--channel", f"has {', '.join(problem.channels)}")
    channel = channel or problem.channels[0]
    omega_in = curve.place.get("omega_in", entry.omega_in)
    if (
        curve.absorption
        or (job.spectrum.omega_in is None and job.model.kind != "multiplet")
        or job.spectrum.kind == "structure-factor"
    ):
        omega_in = None
    elif omega_in is None:
        axis = job.spectrum.omega_in
        if axis is None or isinstance(axis, str) or len(energies(axis)) > 1:
            why = "has several, or none (for an absorption, use --xas)"
            raise unsaid("incident energy", "omega_in", "--omega-in", why)
        omega_in = float(energies(axis)[0])
    hkl = _hkl(entry, curve)
    if hkl and entry.q_over_pi:
        raise InputError(f"{curve.source} has both q_over_pi and H, K or L. Keep one.")
    if curve.absorption or not problem.momenta.size:
        q = None
    elif hkl:
        q = _from_hkl(hkl, options, problem, curve.source)
    elif job.spectrum.q_over_pi is None and not entry.q_over_pi:
        q = None
    elif q is None and len(problem.momenta) > 1:
        raise unsaid("momentum", "q_over_pi", "--q", "has several")
    geometry = job.spectrum.geometry
    return {
        "changes": changes,
        "kind_of_angle": entry.angle or "incidence",
        "angles": angles,
        "geometry": {key: x for key in ANGLES if (x := getattr(geometry, key, None)) is not None},
        "temperature": temperature(job),
        "channels": channel if isinstance(channel, dict) else {channel: 1.0},
        "q": q,
        "omega_in": omega_in,
    }


def measured_data(source: Source, job: Job, omega_in: float | None = None) -> Any:
    if source.file is None:
        return source.data
    reading: dict[str, Any] = {"to": unit_in(job.unit or ""), "omega_in": omega_in, "strict": True}
    return read_measured(source.file, **reading | source.read)


def _within(curve: Curve, window: tuple[float, float]) -> Curve:
    kept = (curve.energy >= min(window)) & (curve.energy <= max(window))
    if not kept.any():
        raise InputError(
            f"window = {list(window)} holds no point of {curve.source}, which runs from "
            f"{curve.energy[0]:g} to {curve.energy[-1]:g}. Check its unit and its sign."
        )
    error = None if curve.error is None else curve.error[kept]
    return replace(curve, energy=curve.energy[kept], intensity=curve.intensity[kept], error=error)


def _curves(job: Job, entry: Entry, file: int, notes: list[str]) -> tuple[list[Curve], Entry]:
    """Return an entry's spectra, and the entry with what they say of its angle."""
    measured, unit = measured_data(entry, job, entry.omega_in), unit_in(job.unit or "")
    curves = curves_of(measured, file, entry.xas or job.spectrum.kind == "xas", job.unit)
    source, kind = curves[0].source, entry.angle or "incidence"
    own = measured.coords["omega"].attrs.get("unit", "eV") if "omega" in measured.coords else "eV"
    if not unit and own != "eV":
        notes.append(f"{source} is in {own}, and was not converted: the job has no such unit.")
    stated = [c.place["omega_in"] for c in curves if "omega_in" in c.place]
    if entry.omega_in is not None and not np.allclose(stated, entry.omega_in, rtol=1e-9):
        raise InputError(
            f"{source} has its own incident energies. Leave out omega_in; to shift them, give "
            "omega_in_offset."
        )
    given = [q for q in entry.q_over_pi or [] if isinstance(q, list)]
    over_q = len({c.place.get("q") for c in curves}) > 1 and MOMENTA[0] not in curves[0].place
    if over_q and len(given) < 2 and not entry.q:
        raise InputError(
            f"{source} is a map over q, in a unit that is not known. Give each spectrum's momentum "
            "over pi, in the order of rising q (--q for each, or q_over_pi in its entry); or say "
            'which index it is, as q = "H".'
        )
    if "angle" in measured.dims:
        kind = entry.angle or measured["angle"].attrs.get("kind", kind)
    elif "angle" in measured.coords:
        # One angle beside a spectrum only fills in what the entry leaves open.
        if job.spectrum.geometry and getattr(entry, kind) is None:
            notes.append(f"{source} gives its {kind}, {curves[0].place['angle']:g} degrees.")
        else:
            for curve in curves:
                del curve.place["angle"]
    return curves, entry.model_copy(update={"angle": kind})


def spectra_of(
    data: Mapping[str, Any], job: Job, request: Request, notes: list[str]
) -> Iterator[Spectrum]:
    known: dict[str, Any] = {}
    entries, options, numbers = request.entries, request.options, itertools.count()
    files = []
    for file, entry in enumerate(entries):
        try:
            files.append(_curves(job, entry, file, notes))
        except InputError as error:
            if not any(request.series) or entry.read or "--" not in str(error):
                raise
            raise InputError(f"{error}\n{_FOR_ONE_FILE}") from None
    only_xas = all(curves[0].absorption for curves, _ in files)
    for (curves, entry), series in zip(files, request.series, strict=True):
        of_options = only_xas or not curves[0].absorption  # whether their ranges are on its axis
        if shift := entry.omega_offset:
            if curves[0].absorption:
                raise InputError(f"{curves[0].source} is an XAS, and has no loss for omega_offset.")
            curves = [replace(curve, energy=curve.energy - shift) for curve in curves]
        if window := entry.window or (options.window if of_options else None):
            curves = [_within(curve, window) for curve in curves]
        width = options.resolution if entry.resolution is None else entry.resolution
        if width > (span := max(np.ptp(curve.energy) for curve in curves)) > 0:
            raise InputError(
                f"resolution = {width:g} is wider than all of {curves[0].source}, {span:g}. Give "
                "it in the job's unit."
            )
        for row, (curve, sigma) in enumerate(zip(curves, _errors(curves, notes), strict=True)):
            used = np.ones(len(sigma), dtype=bool)
            for ends in [*entry.exclude, *options.exclude * of_options]:
                used &= (curve.energy < min(ends)) | (curve.energy > max(ends))
            q = _momentum(entry, curve, row, len(curves))
            conditions = _spectrum(data, entry, curve, q, options, known)
            place = {
                **dict(zip(MOMENTA, conditions["q"] or [], strict=False)),
                "omega_in": conditions["omega_in"],
                "angle": curve.place.get("angle", getattr(entry, entry.angle or "incidence")),
                "channel": " + ".join(conditions["channels"]),
            }
            others = {
                k: x for k, x in conditions["angles"].items() if k != (entry.angle or "incidence")
            }
            labels = _hkl(entry, curve) | others | entry.labels
            if entry.temperature_kelvin is not None:
                labels["temperature_kelvin"] = entry.temperature_kelvin
            place = {key: x for key, x in place.items() if x is not None}
            shown, number = replace(curve, place=place, labels=labels), next(numbers)
            yield Spectrum(
                shown, used, sigma, number, series, resolution=entry.resolution, **conditions
            )


def angles_left_to(entries: Sequence[Entry], data: Mapping[str, Any]) -> dict[str, Any]:
    """Return changes that complete a job's geometry with the angles that every entry gives."""
    given = {key: [getattr(entry, key) for entry in entries] for key in ANGLES}
    first = geometry_changes({key: own[0] for key, own in given.items() if None not in own})
    return {key: angle for key, angle in first.items() if value_at(data, key) is None}


def stand_ins(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return changes to the job for a missing omega and omega_in, which the data will supply."""
    spectrum: Any = next((v for key, v in data.items() if str(key).lower() == "spectrum"), {})
    if not isinstance(spectrum, dict):
        return {}
    for axes in ((), ("omega",), ("omega_in",), ("omega", "omega_in")):
        if {*axes} & {str(key).lower() for key in spectrum}:
            continue
        # Two values, so that neither passes for the one that the user meant.
        changes = {f"spectrum.{axis}": [0.0, 1.0] for axis in axes}
        with suppress(InputError):
            read_job(data, changes)
            return changes
    return {}


def measured_axes(spectra: Sequence[Spectrum]) -> dict[str, Any]:
    """Return changes that give a job the data's energies, or an even grid over many of them."""
    found = {
        "spectrum.omega": [s.curve.energy for s in spectra if not s.curve.absorption],
        "spectrum.omega_in": [s.curve.energy for s in spectra if s.curve.absorption]
        + [np.array([s.omega_in]) for s in spectra if s.omega_in is not None],
    }
    axes: dict[str, Any] = {}
    for key, parts in found.items():
        values = np.unique(np.concatenate([[], *parts])).tolist() or [0.0]
        points = max(len(parts), *map(len, parts), 0)
        grid = {"start": values[0], "stop": values[-1], "points": points}
        axes[key] = values if len(values) <= _MOST_LISTED else grid
    return axes
