"""Match arrays to the dimensions of a signal, and take the slice of it that was asked for."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.krylov._space import Array
from mpsrixs.measured._fields import Field, Signal, Source
from mpsrixs.measured._names import AXES, ENERGIES, words_of

INDEX = "index"  # the long name of the axis that stands in where a dimension has none


def _shown(axis: Field) -> list[str]:
    values = dict.fromkeys(axis.values.ravel().tolist())
    return [f"{value:.8g}" if axis.is_numeric else value for value in values]


class Axes:
    """The axes of a signal, and the indices that are kept along each of its dimensions."""

    def __init__(self, source: Source, signal: Signal) -> None:
        self.source, self.choices, self.signal = source, source.choices, signal.intensity
        self.shape = signal.intensity.values.shape
        self.kept = [np.arange(size) for size in self.shape]
        self.skipped = 0  # the values of an axis that the signal never reached
        self.stated: list[Field] = []
        for axis in map(self._squeezed, signal.axes):
            if (axis.default and axis.dims is not None) or self._fitting(axis):
                self.stated.append(axis := self.placed(axis, across=axis.role not in ENERGIES))
                if axis.default and axis.dims and len(axis.dims) == 1:
                    kept = self.kept[k := axis.dims[0]]
                    self.kept[k] = kept[(axis.good[0] <= kept) & (kept <= axis.good[1])]
        for k in range(len(self.shape)):
            if not any(axis.default and k in (axis.dims or ()) for axis in self.stated):
                counter = np.arange(self.shape[k], dtype=float)
                self.stated.append(Field(f"dim_{k}", counter, long_name=INDEX, dims=(k,)))
        self.selected = [self._select(*item) for item in (self.choices.select or {}).items()]
        if len(self.varying()) > 2 or self.labelled():
            self._take_default_slice(signal.default_slice)

    def varying(self, field: Field | None = None) -> set[int]:
        """Return the dimensions with several points, of the signal or of a placed field."""
        dims = range(len(self.shape)) if field is None else field.dims or ()
        return {k for k in dims if len(self.kept[k]) > 1}

    def labelled(self) -> list[Field]:
        """Return the default axes that hold several text labels, such as polarizations."""
        return [
            axis
            for axis in self.stated
            if axis.default and not axis.is_numeric and len({*self.values(axis).flat}) > 1
        ]

    def _squeezed(self, field: Field) -> Field:
        """Drop a field's dimensions of length 1, and forget stated ones that cannot be right."""
        shape, dims = field.values.shape, field.dims or ()
        sound = len(shape) == len(dims) == len({*dims} & {*range(len(self.shape))})
        spanned = tuple(k for k, size in zip(dims, shape, strict=False) if size > 1)
        # A spectrum's axis may be said to run along a dimension of length 1, as if it were dropped.
        astray = sound and all(self.shape[k] == 1 for k in spanned)
        astray = astray and field.values.size - self.signal.values.size in (0, 1)
        known = (sound and not astray) or field.values.size == 1
        return replace(field, values=np.squeeze(field.values), dims=spanned if known else None)

    def _spans(self, field: Field, least: int = 2) -> list[tuple[int, ...]]:
        """Return the sets of dimensions, of `least` points or more, that a field may span."""
        if field.dims is not None:
            return [field.dims]
        long = [k for k, size in enumerate(self.shape) if size >= least]
        return list(itertools.combinations(long, field.values.ndim))

    def _fitting(self, field: Field) -> list[tuple[int, ...]]:
        """Return the dimensions that have the field's shape, or else have it as bin edges."""
        excess = {
            dims: {size - self.shape[k] for k, size in zip(dims, field.values.shape, strict=True)}
            for dims in self._spans(field)
        }
        exact = [dims for dims in excess if excess[dims] <= {0}]
        return exact or [dims for dims in excess if excess[dims] <= {0, 1}]

    def fits(self, field: Field) -> bool:
        """Tell whether a placed field has just one value for each point."""
        return field.values.shape == tuple(self.shape[k] for k in field.dims or ())

    def placed(self, field: Field, across: bool, beside: Field | None = None) -> Field:
        """Return a field with its dimensions, which its shape decides if the file does not.

        The field runs `across` the spectra or along them, and `beside` is the map's other axis.
        """
        field = self._squeezed(field)
        rivals = [
            a for a in self.stated if a.default and a.role in (ENERGIES[:2] if across else AXES)
        ]
        taken = {k for axis in ([beside] if beside else rivals) for k in axis.dims or ()}
        taken |= {k for k, kept in enumerate(self.kept) if len(kept) == 1 < self.shape[k]}
        # If its shape fits nowhere, the scan may have been stopped, even after one spectrum.
        spans = self._fitting(field) or self._spans(field, least=1 if beside else 2)
        spans = [dims for dims in spans if not {*dims} <= taken] or spans
        if len(spans) == 2 and self._fitting(field):
            if self.choices.transpose is None:
                raise InputError(
                    f"{self.choices.path}: the map is square, and does not say which way it lies. "
                    "Give --no-transpose (transpose=False) if each of its rows is a spectrum, and "
                    "else --transpose (transpose=True)."
                )
            return replace(field, dims=spans[across == bool(self.choices.transpose)])
        if len(spans) != 1:
            self.source.ask(self._shapes(field))
        return replace(field, dims=spans[0])

    def named(self, name: int | str) -> Field:
        """Return an axis of the signal by any of its names, or else another array of the file."""
        if own := [axis for axis in self.stated if name in (axis.name, axis.path)]:
            return own[0]
        field = self.source.field(name)
        same = (a for a in self.stated if a.identity is not None and a.identity == field.identity)
        return next(same, field)

    def _shapes(self, field: Field) -> str:
        return f"{field.path} has the shape {field.values.shape}, and the intensity {self.shape}"

    def _fitted(self, field: Field) -> Array:
        """Return a placed field with one value for each point of the dimensions that it spans."""
        values, choices = field.values, self.choices
        for own, k in enumerate(field.dims or ()):
            if not (excess := values.shape[own] - self.shape[k]):
                continue
            values = np.moveaxis(values, own, 0)
            binned = field.histogram or re.search(r"\b(edges|bins?)\b", words_of(field.name))
            if not field.is_numeric:
                self.source.ask(self._shapes(field))
            elif excess == 1 and (binned if choices.edges is None else choices.edges):
                values = (values[1:] + values[:-1]) / 2
            elif choices.skip_missing or (excess == 1 and choices.edges is False):
                self.skipped = max(self.skipped, excess)
                gap = np.full((max(-excess, 0), *values.shape[1:]), np.nan)
                values = np.concatenate([values[: self.shape[k]], gap])
            else:
                edges = " If these are the edges of bins, give --edges (edges=True)."
                raise InputError(
                    f"{choices.path}: {self._shapes(field)}. If the scan was stopped, give "
                    f"--skip-missing (skip_missing=True).{edges * (excess == 1)}"
                )
            values = np.moveaxis(values, 0, own)
        return values

    def values(self, field: Field) -> Array:
        """Return the kept values of a placed field, in a shape that broadcasts to the signal's."""
        dims = field.dims or ()
        values = self._fitted(field)[np.ix_(*(self.kept[k] for k in dims))]
        absent = tuple(k for k in range(len(self.shape)) if k not in dims)
        return np.expand_dims(np.transpose(values, np.argsort(dims)), absent)

    def _select(self, name: str, wanted: float | str) -> Field:
        """Keep the points at which an axis has the wanted value, and return that axis."""
        try:
            field = self.named(name)
        except InputError as error:
            known = suggest(name, [axis.name for axis in self.stated])
            raise InputError(f"{self.choices.path} has no axis {name!r}. {known}") from error
        axis = self.placed(field, across=True)
        values = np.ravel(self._fitted(axis))
        if axis.is_numeric:
            try:
                gaps = np.abs(values - float(wanted))
            except ValueError:
                gaps = np.full(len(values), np.inf)
            found = (gaps == np.fmin.reduce(gaps)) & (gaps <= 1e-6 * np.abs(values))
        else:
            found = np.char.lower(values) == str(wanted).lower()
        if not found.any() or len(axis.dims or ()) > 1:
            self.ask_to_select(f"it has no slice with {name} = {wanted}", axis)
        for k in axis.dims or ():
            self.kept[k] = self.kept[k][found[self.kept[k]]]
        return axis

    def _take_default_slice(self, entries: Iterable[str]) -> None:
        """Follow NXdata's `default_slice` along the dimensions that the user has left open."""
        for k, entry in enumerate(entries):
            labels = [a for a in self.stated if a.dims == (k,) and not a.is_numeric]
            if k in self.varying() and entry.isdecimal() and int(entry) < self.shape[k]:
                self.kept[k] = np.array([int(entry)])
            elif k in self.varying() and entry != "." and labels:
                self._select(labels[0].path, entry)

    def ask_to_select(self, cause: str, axis: Field, remedy: str = "") -> NoReturn:
        """Refuse the file, with the option that takes one slice along this axis."""
        if axis.long_name == INDEX:
            axis = next(a for a in self.stated if a.dims == axis.dims)
        stated = axis.path in (a.path for a in self.stated)
        name = axis.name if stated else axis.path.lstrip("/")
        shown = _shown(axis)
        first = shown[0] if axis.is_numeric else f'"{shown[0]}"'
        raise InputError(
            f"{self.choices.path}: {cause}. Choose one value of '{name}' "
            f'(--select "{name}={shown[0]}", or select={{"{name}": {first}}}), which has '
            f"{', '.join(shown[:12])}{', ...' * (len(shown) > 12)}. {remedy}".strip()
        )
