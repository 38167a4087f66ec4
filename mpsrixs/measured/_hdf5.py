"""A spectrum or a map from an HDF5 file, by the paths of its datasets or by NeXus's defaults."""

import posixpath
import re
from typing import Any, NoReturn

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._names import AXES, ENERGIES, Role, role_of
from mpsrixs.measured._points import Choices, Column, Points, absolute
from mpsrixs.measured._sections import listed

_MOST_VALUES = 10**8


def _texts(node: Any, key: str) -> list[str]:
    values = np.ravel(node.attrs.get(key, [])).tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def _text(node: Any, key: str) -> str:
    return "".join(_texts(node, key)[:1])


def _title(dataset: Any) -> str:
    name = posixpath.basename(dataset.name)
    if role_of(name) in (Role.UNKNOWN, Role.ENERGY):
        name = _text(dataset, "long_name") or name
    return f"{name} ({unit})" if (unit := _text(dataset, "units")) else name


class _File:
    def __init__(self, file: Any, choices: Choices) -> None:
        self.file, self.choices = file, choices

    def _nodes(self) -> list[Any]:
        nodes: list[Any] = []
        self.file.visititems(lambda _, node: nodes.append(node))
        return nodes

    def ask(self, cause: str) -> NoReturn:
        arrays = [n for n in self._nodes() if getattr(n, "shape", None) and n.dtype.kind in "iuf"]
        entries = [f"{n.name} {n.shape}" for n in sorted(arrays, key=lambda n: -n.size)]
        raise InputError(
            f"{self.choices.path}: {cause}. Give the paths of its datasets (--energy-column and "
            "--intensity-column, or energy= and intensity=; for a map also --incident-column, or "
            f"incident=). It has:{listed(entries)}"
        )

    def dataset(self, path: Column, near: Any = None) -> Any:
        groups = [near, self.file] if near else [self.file]
        found = [group.get(path) for group in groups] if isinstance(path, str) and path else []
        for node in found:
            if getattr(node, "shape", None) is not None and node.dtype.kind in "iuf":
                return node
        self.ask(f"{path!r} is no dataset of numbers in it")

    def values(self, dataset: Any) -> RealArray:
        if not 0 < dataset.size <= _MOST_VALUES:
            self.ask(
                f"{dataset.name} has {dataset.size:,} values, and a map from 1 to {_MOST_VALUES:,}"
            )
        return np.squeeze(np.asarray(dataset[()], dtype=float))

    def default_group(self) -> Any:
        node = self.file
        for _ in range(20):
            if _text(node, "NX_class") == "NXdata":
                return node
            if (child := node.get(_text(node, "default") or "\n")) is None or not hasattr(
                child, "get"
            ):
                break
            node = child
        groups = [n for n in self._nodes() if _text(n, "NX_class") == "NXdata"]
        groups = [g for g in groups if g.name.startswith(node.name.rstrip("/") + "/")]
        if len(groups) != 1:
            self.ask(f"it has {len(groups)} NXdata groups, and names no default")
        return groups[0]

    def signal(self, group: Any) -> Any:
        """Older files mark the dataset, and newer ones the group."""
        marked = [
            key for key in group if (n := group.get(key)) is not None and _text(n, "signal") == "1"
        ]
        names = _texts(group, "signal") or marked
        if not names:
            self.ask(f"{group.name} names no signal")
        return self.dataset(names[0], group)

    def axes(self, group: Any, signal: Any) -> list[tuple[Any, int | None]]:
        """Return the axes of a signal that vary, each with the dimension that it runs along."""
        written = _texts(group, "axes") or _texts(signal, "axes")
        names = [name for text in written for name in re.split(r"[:,]\s*", text.strip("[]"))]
        kept = [k for k, size in enumerate(signal.shape) if size > 1]
        found = []
        for k, name in enumerate(names):
            if (
                name != "."
                and (node := group.get(name.strip("'\" "))) is not None
                and node.size > 1
            ):
                indices = [int(i) for i in _texts(group, f"{name}_indices") if i.isdecimal()] or [k]
                found.append((node, kept.index(indices[0]) if indices[0] in kept else None))
        return found

    def spread(self, dataset: Any, shape: tuple[int, ...], dimension: int | None) -> RealArray:
        """Return a dataset's value at each point. One more than the points are the bins' edges."""
        values = self.values(dataset)
        if values.shape in (shape, ()):
            return np.broadcast_to(values, shape)
        if values.ndim != 1 or dimension is None or len(values) - shape[dimension] not in (0, 1):
            self.ask(f"{dataset.name} has the shape {dataset.shape}, and the intensity {shape}")
        if len(values) > shape[dimension]:
            values = (values[1:] + values[:-1]) / 2
        return np.broadcast_to(values[:, None] if dimension < len(shape) - 1 else values, shape)

    def _energy_among(self, nodes: list[Any]) -> Any:
        roles = [role_of(_title(node)) for node in nodes]
        tests = [
            [role in ENERGIES[:2] for role in roles],
            [role not in AXES for role in roles],
            [not absolute(self.values(node)) for node in nodes],
        ]
        for passed in [[True]] * (len(nodes) == 1) + tests:
            if sum(passed) == 1 and roles[passed.index(True)] is not Role.OTHER:
                return nodes[passed.index(True)]
        self.ask("it does not say which axis is the energy loss")

    def _energy_dimension(self, energy: Any, second: Any, shape: tuple[int, ...]) -> int:
        fitting = [
            k
            for k in (0, 1)
            if all(
                n is None or self.values(n).ndim != 1 or n.size == shape[j]
                for n, j in ((energy, k), (second, 1 - k))
            )
        ]
        if len(fitting) == 1 or (
            fitting and self.values(energy).ndim == 2 == self.values(second).ndim
        ):
            return fitting[0]
        if fitting and self.choices.transpose is None:
            raise InputError(
                f"{self.choices.path}: the map is square, and does not say which way it lies. Give "
                "--no-transpose (transpose=False) if each of its rows is a spectrum, and else "
                "--transpose."
            )
        return 0 if self.choices.transpose else 1

    def _along(self, name: str, positions: RealArray | None) -> str:
        if stated := self.choices.along or AXES.get(role := role_of(name)):
            return stated
        if positions is None or self.choices.incident is not None or role is Role.ENERGY:
            return "omega_in"
        if role is Role.UNKNOWN and "(" not in name and absolute(positions):
            return "omega_in"
        raise InputError(
            f"{self.choices.path} is a map over '{name}', from {positions.min():g} to "
            f"{positions.max():g}. Say what that is (--along omega_in, angle or q)."
        )

    def points(self) -> Points:
        choices = self.choices
        if choices.intensity is None:
            signal = self.signal(group := self.default_group())
        else:
            signal = self.dataset(choices.intensity)
            group = self.file[posixpath.dirname(str(choices.intensity).rstrip("/")) or "/"]
        if signal.ndim - signal.shape.count(1) not in (1, 2):
            self.ask(f"{signal.name} has the shape {signal.shape}, which is no spectrum and no map")
        intensity, axes = self.values(signal), self.axes(group, signal)
        energy, second, error = (
            None if path is None else self.dataset(path, group)
            for path in (choices.energy, choices.incident, choices.error)
        )
        free = [node for node, _ in axes if node not in (energy, second)]
        energy = self._energy_among(free) if energy is None else energy
        if second is None and (intensity.ndim == 2 or len(axes) == 2):
            if len(free := [node for node in free if node != energy]) != 1:
                self.ask(f"{signal.name} is a map, and its second axis is not known")
            second = free[0]
        if error is None:
            names = [f"{posixpath.basename(signal.name)}_errors", *_texts(signal, "uncertainties")]
            own = _text(group, "signal") in ("", posixpath.basename(signal.name))
            names += ["errors"] * (own and _text(group, "NX_class") == "NXdata")
            error = next((group[name] for name in names if name in group), None)
        dimension: int | None = 0
        if intensity.ndim == 2:
            stated = [
                k if node == energy else 1 - k
                for node, k in axes
                if k is not None and node in (energy, second) and node.ndim == 1
            ]
            dimension = (
                stated[0] if stated else self._energy_dimension(energy, second, intensity.shape)
            )
        assert dimension is not None
        shape, across = intensity.shape, (1 - dimension) * (intensity.ndim - 1)
        columns = [
            None if node is None else self.spread(node, shape, k).ravel()
            for node, k in ((energy, dimension), (error, None), (second, across))
        ]
        kept = np.isfinite([intensity.ravel(), *(c for c in columns[::2] if c is not None)]).all(
            axis=0
        )
        if not kept.any() or not (kept.all() or second is not None or choices.skip_missing):
            raise InputError(
                f"{choices.path}: {signal.name} lacks {np.sum(~kept)} of its {intensity.size} "
                "values. To leave those out, give --skip-missing or skip_missing=True."
            )
        energies, errors, positions = (None if c is None else c[kept] for c in columns)
        assert energies is not None
        name = "" if second is None else _title(second)
        return Points(
            energies,
            intensity.ravel()[kept],
            errors,
            _title(energy),
            posixpath.basename(signal.name),
            positions,
            self._along(name, positions),
            name,
            read_back=second is not None and self.values(second).shape == shape,
            skipped=int(np.sum(~kept)) * (second is None),
        )


def hdf5_points(choices: Choices) -> Points | None:
    """Return None if it is no HDF5 file."""
    import h5py

    if not choices.path.is_file() or not h5py.is_hdf5(choices.path):
        return None
    for_text = choices.scan, choices.sheet, choices.layout, choices.first_line, choices.decimal
    if any(option is not None for option in (*for_text, choices.values)):
        raise InputError(f"{choices.path} is an HDF5 file. Choose its datasets by their paths.")
    try:
        with h5py.File(choices.path, "r", locking=False) as file:
            return _File(file, choices).points()
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {choices.path} ({error}). It may be damaged or link to a missing file; "
            "for an unusual compression, import hdf5plugin first."
        ) from error
