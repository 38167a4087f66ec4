"""A spectrum or a map from a signal: which of its axes is the energy, and what the other is."""

import re
import warnings
from dataclasses import replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.measured._axes import INDEX, Axes
from mpsrixs.measured._fields import Field, Signal, Source
from mpsrixs.measured._layouts import section_from, table_points
from mpsrixs.measured._names import AXES, ENERGIES, Role, angle_named
from mpsrixs.measured._points import Points, absolute, ordered
from mpsrixs.measured._repeats import is_a_long_map
from mpsrixs.measured._units import CALIBRATE, converted, in_ev

_STEADY = 1e-5  # A motor that stands still reads back within this share of its value.
_ANGLE_UNIT = re.compile(r"(?i)\W*(deg(ree)?s?|\u00b0|(m|milli)?rad(ian)?s?)(?![ _]*[a-z])")


def _as_table(source: Source, signal: Signal) -> Points | None:
    """Read records, or a matrix with no axes whose first column is in order, as a table."""
    choices, table = source.choices, signal.intensity
    values, names = np.squeeze(table.values), table.values.dtype.names
    if isinstance(path := choices.intensity, str) and not (choices.sheet or path in (names or ())):
        # The path has found the table, and chooses no column of it.
        energy = None if choices.energy == path else choices.energy
        choices = replace(choices, energy=energy, intensity=None)
    if names:
        columns = {name: values[name].ravel() for name in names if values[name].ndim < 2}
        return table_points(section_from([*columns.values()], [*columns]), choices)
    given = choices.energy, choices.intensity, choices.error, choices.incident
    if values.ndim != 2 or signal.axes or any(isinstance(name, str) for name in given):
        return None
    told = choices.sheet or choices.columns_given or choices.layout
    is_map = signal.declared or choices.values is not None or choices.select or choices.calibration
    first = values[:, 0] if len(values) > len(values.T) else values[0]
    if not told and (is_map or not table.is_numeric or not ordered(first)):
        return None
    units = [table.unit] * len(values.T) if in_ev(table.unit) else None
    return table_points(section_from([*values.T], None, units), choices)


def _candidates(axes: Axes) -> list[Field]:
    """Return the default axes that vary. One that only counts yields to its alternatives."""
    found: list[Field] = []
    for axis in (a for a in axes.stated if a.default and a.is_numeric and axes.varying(a)):
        counts = axis.is_pixel or (
            axis.role in (Role.OTHER, Role.UNKNOWN) and np.all(np.diff(axis.values) == 1)
        )
        alternatives = [
            other
            for other in axes.stated
            if not other.default and other.is_numeric and other.role in (*ENERGIES, *AXES)
            if axes.varying(axis) <= axes.varying(other)
        ]
        found += (
            alternatives if counts and alternatives and not axes.choices.calibration else [axis]
        )
    return list(dict.fromkeys(found))


def _apart(axes: Axes, known: Field | None) -> list[Field]:
    """Return the axes that can be the other one of a map, beside a known one."""
    others = [a for a in _candidates(axes) if known is None or a.path != known.path]
    if known is None or len(axes.varying()) == 1:
        return others
    return [axis for axis in others if axes.varying(axis) | axes.varying(known) == axes.varying()]


def _energy(axes: Axes, second: Field | None) -> Field:
    """Return the axis along each spectrum. The first test that only one axis passes decides."""
    found, calibrated = _apart(axes, second), bool(axes.choices.calibration)
    tests = [
        [True for _ in found],
        [axis.role in ENERGIES[:2] for axis in found],
        [axis.role is Role.LOSS for axis in found],
        [axis.is_pixel or (calibrated and axis.long_name == INDEX) for axis in found],
        [axis.role not in AXES for axis in found],
        [axis.role in (ENERGIES if axis.unit else (*ENERGIES, Role.UNKNOWN)) for axis in found],
        [not absolute(axis.values) for axis in found],
    ]
    energy = next((found[passed.index(True)] for passed in tests if sum(passed) == 1), None)
    unlike = Role.OTHER, Role.ANGLE, Role.MOMENTUM
    if energy is None or (energy.role in unlike and not (calibrated or in_ev(energy.unit))):
        axes.source.ask("it does not say which axis is the energy loss", CALIBRATE)
    return energy


def _second(axes: Axes, energy: Field) -> Field | None:
    """Return the axis across the spectra of a map, which may be a list of points."""
    found = _apart(axes, energy)
    if len(axes.varying()) == 1:
        energies, selected = axes.values(energy).ravel(), [axis.path for axis in axes.selected]

        def parts_spectra(axis: Field) -> bool:
            if axis.default and axis in found and axes.choices.energy is None:
                return True
            if ordered(energies) or not axes.fits(axis) or axis.role is Role.ERROR:
                return False
            values = axes.values(axis).ravel()
            values = values if axis.is_numeric else np.unique(values, return_inverse=True)[1]
            named = axis.role is Role.INCIDENT and energy.role in ENERGIES[:2] and np.ptp(values)
            return bool(named) or is_a_long_map(values.astype(float), energies)

        others = [a for a in axes.stated if a.path not in (energy.path, *selected)]
        if not (found := [a for a in others if a.dims == energy.dims and parts_spectra(a)]):
            return None
    if len(found) != 1:
        axes.source.ask(f"{axes.signal.path} is a map, and its second axis is not known")
    return found[0]


def _along(axes: Axes, axis: Field) -> str:
    """Return what the second axis of a map is. Its unit must agree with its name."""
    choices = axes.choices
    if axis.long_name == INDEX or not axis.is_numeric:
        remedy = "Or give the incident energies: their array (--incident-column, or incident=), "
        remedy += "or their numbers (--values, or values=)."
        axes.ask_to_select(f"{axes.signal.path} holds several spectra", axis, remedy)
    told = choices.incident is not None and axis.role is not Role.OTHER
    photons = axis.role is Role.ENERGY or (axis.role is Role.UNKNOWN and absolute(axis.values))
    along = AXES.get(axis.role, "omega_in" if told or photons else "")
    agrees = {"omega_in": in_ev(axis.unit), "angle": _ANGLE_UNIT.match(axis.unit), "q": True}
    if choices.along or (along and (not axis.unit or agrees[along])):
        return choices.along or along
    remedy = "Or say what the axis is (--along omega_in, angle or q; or along=)."
    axes.ask_to_select(f"it is a map over '{axis.title}'", axis, remedy)


def _fixed(axes: Axes, energy: Field, second: Field | None) -> dict[str, Field]:
    """Return the incident energy and the angle of incidence, where an axis holds just one."""
    found, used = dict[str, Field](), (energy.path, second and second.path)
    for axis in (*axes.stated, *axes.selected):
        known = axis.role in (Role.INCIDENT, Role.ENERGY, Role.ANGLE) and axis.is_numeric
        if not known or axis.path in used or (axes.varying(axis) and not axes.fits(axis)):
            continue
        value = np.median(values := axes.values(axis))
        if not np.ptp(values) <= _STEADY * abs(value):
            continue
        axis = replace(axis, values=np.array(value), dims=())
        if axis.role is Role.ANGLE:
            degrees = not axis.unit or _ANGLE_UNIT.match(axis.unit)
            if degrees and angle_named(axis.title) == "incidence":
                found.setdefault("angle", axis)
        elif energy.role is not Role.INCIDENT and (not axis.unit or in_ev(axis.unit)):
            beside_losses = energy.role in ENERGIES[:2] or not absolute(energy.values)
            photon = absolute(converted(axis.values, axis.unit, "eV"))
            if axis.role is Role.INCIDENT or (beside_losses and photon):
                found.setdefault("omega_in", axis)
    return found


def _chosen(axes: Axes, name: int | str, across: bool, beside: Field | None = None) -> Field:
    if not (field := axes.named(name)).is_numeric and not across:
        axes.source.ask(f"{name!r} is no array of numbers")
    return axes.placed(field, across, beside)


def _both_axes(axes: Axes) -> tuple[Field, Field | None]:
    """Return the energy and the second axis of a map. The user's choices stand."""
    choices, energy, second = axes.choices, None, None
    if choices.energy is not None:
        energy = _chosen(axes, choices.energy, across=False)
    if choices.incident is not None and choices.incident not in (choices.select or {}):
        second = _chosen(axes, choices.incident, across=True, beside=energy)
    for axis in axes.labelled():
        if choices.values is None and (second is None or second.dims != axis.dims):
            axes.ask_to_select(f"{axes.signal.path} holds a spectrum for each label", axis)
    if len(axes.varying()) > 2:
        spare = sorted(
            _candidates(axes), key=lambda a: (a.role in (*ENERGIES, *AXES), a.values.size)
        )
        axes.ask_to_select(f"{axes.signal.path} has more dimensions than a map", spare[0])
    energy = energy or _energy(axes, second)
    if choices.values is not None:
        given = Field("values", np.array(choices.values, dtype=float), long_name="incident energy")
        across = tuple(axes.varying() - axes.varying(energy))
        if [axes.shape[k] for k in across] != [len(given.values)]:
            axes.source.ask(f"{len(given.values)} values do not fit its shape {axes.shape}")
        return energy, replace(given, dims=across)
    second = second or _second(axes, energy)
    covered = axes.varying(energy) | (axes.varying(second) if second else set())
    if covered != axes.varying() or not axes.varying(energy):
        axes.source.ask(f"the axes do not span the intensity, which has the shape {axes.shape}")
    return energy, second


def _unreached(axis: Array, intensity: Array) -> Array:
    """Return where a stopped scan left zeros at the end of an axis, and in the intensity too."""
    reached = np.trim_zeros(axis.ravel(), "b")
    tail = (np.arange(axis.size) >= len(reached)).reshape(axis.shape)
    # An axis may end in one true zero, if it gets there by an ordinary step.
    leaps = len(reached) > 1 and abs(reached[-1]) > 2 * np.abs(np.diff(reached)).max()
    stopped = len(reached) > 0 and (tail.sum() > 1 or leaps)
    return tail & bool(stopped and not np.any(tail * intensity))


def array_points(source: Source) -> Points:
    """Return the points of the array that the user chose, or of the file's default signal."""
    choices = source.choices
    signal = source.signal(choices.intensity if choices.sheet is None else choices.sheet)
    if points := _as_table(source, signal):
        return points
    for key in ("scan", "sheet", "layout", "first_line"):
        if getattr(choices, key) is not None:
            source.ask(f"{key} applies to a table, and {signal.intensity.path} is none")
    axes, path = Axes(source, signal), signal.intensity.path
    if not signal.intensity.is_numeric or not axes.varying() or not all(map(len, axes.kept)):
        source.ask(f"{path} holds no spectrum and no map")
    energy, second = _both_axes(axes)
    is_map, fixed = second is not None, _fixed(axes, energy, second)
    along = "omega_in" if second is None else _along(axes, second)
    if second is None and choices.omega_in is None:
        second = fixed.get("omega_in")
    error = source.field(choices.error) if isinstance(choices.error, int) else signal.error
    whole = tuple(range(len(axes.shape)))
    if error is not None:
        error = axes.placed(replace(error, dims=error.dims or whole), across=False)
        if not error.is_numeric or axes.varying(error) not in (set(), axes.varying()):
            source.ask(f"{error.path} does not hold an error for each value of {path}")
    intensity = axes.values(replace(signal.intensity, dims=whole))
    energies, errors, positions = (
        None if field is None else np.broadcast_to(axes.values(field), intensity.shape)
        for field in (energy, error, second)
    )
    assert energies is not None
    kept = np.isfinite(intensity + energies + (0 if positions is None else positions))
    for axis in filter(None, (energy, second)):
        kept &= ~_unreached(axes.values(axis), intensity)
    if not kept.any() or not (kept.all() or is_map or choices.skip_missing):
        raise InputError(
            f"{choices.path}: {path} lacks {np.sum(~kept)} of its {kept.size} values."
            + " To leave those out, give --skip-missing or skip_missing=True." * bool(kept.any())
        )
    within = axes.varying() - axes.varying(second) if second else set()
    if is_map and within and (empty := np.sum(~kept.any(axis=tuple(within)))):
        warnings.warn(
            f"{choices.path}: left out {empty} of its spectra, which had no values.", stacklevel=1
        )
    return Points(
        energies[kept],
        intensity[kept],
        None if errors is None else errors[kept],
        energy.title,
        signal.intensity.name,
        None if positions is None else positions[kept],
        along,
        second.title if second else "",
        read_back=not within,
        skipped=axes.skipped + int(np.sum(~kept)) * (not is_map),
        conditions={key: _condition(axis) for key, axis in fixed.items() if key != along},
        energy_unit=energy.unit,
        position_unit=second.unit if second else "",
    )


def _condition(axis: Field) -> tuple[float, str]:
    """Return the one value of an axis, and a title from which its unit can be read."""
    if size := in_ev(axis.unit):
        return float(axis.values) * size, "eV"
    return float(axis.values), axis.unit or axis.title
