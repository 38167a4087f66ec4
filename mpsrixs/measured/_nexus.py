"""The conventions of NeXus: the default NXdata group, its signal and axes, and their scaling.

They follow the definition of the base class NXdata, with its deprecated forms.
"""

import re
from typing import Any

import h5py

from mpsrixs.measured._hdf5 import children, member, text, texts, walk

Axis = tuple[str, tuple[int, ...] | None, bool]  # its name, its dimensions, and if it is a default


def is_nxdata(node: Any) -> bool:
    """Tell whether a node is an NXdata group. One that has no class but a signal counts."""
    if not isinstance(node, h5py.Group):
        return False
    return text(node, "NX_class") == "NXdata" or (
        "NX_class" not in node.attrs and "signal" in node.attrs
    )


def default_groups(node: Any) -> list[Any]:
    """Follow the `default` attributes down from a group, and return the NXdata groups there."""
    seen = [node]
    while not is_nxdata(node):
        name = text(node, "default")
        child = member(node.file if name.startswith("/") else node, name)
        if not isinstance(child, h5py.Group) or child in seen:
            groups = [group for _, group in walk(node) if is_nxdata(group)]
            return [group for group in groups if "NX_class" in group.attrs] or groups
        seen.append(node := child)
    return [node]


def signal_name(group: Any) -> str:
    """Return the name of a group's signal. Older files mark the field, and newer ones the group."""
    if (name := text(group, "signal")) and name in group:
        return name
    return next((key for key, node in children(group) if text(node, "signal") == "1"), name)


def _default_axes(group: Any, signal: Any, main: Any) -> list[str]:
    """Return the name of the default axis of each dimension, or "." where there is none."""
    if stated := texts(group, "axes") or texts(signal, "axes") or texts(main, "axes"):
        return [
            name.strip("'\" ") for entry in stated for name in re.split("[:,]", entry.strip("[]"))
        ]
    # In the oldest form, axis=1 marks the dimension that varies fastest, which is the last.
    marked = sorted(children(group), key=lambda item: text(item[1], "primary") != "1")
    return [
        next((name for name, node in marked if text(node, "axis") == str(number)), ".")
        for number in range(signal.ndim, 0, -1)
    ]


def nexus_axes(group: Any, signal: Any) -> list[Axis]:
    """Return the axes of a signal. Where the file contradicts their shapes, those decide."""
    nodes = {name: node for name, node in children(group) if isinstance(node, h5py.Dataset)}
    main = nodes.get(signal_name(group), signal)
    names = _default_axes(group, signal, main)

    def fit(order: list[str]) -> bool:
        return len(order) == signal.ndim and all(
            name not in nodes or nodes[name].shape in ((size,), (size + 1,))
            for name, size in zip(order, signal.shape, strict=True)
        )

    if not fit(names) and fit(names[::-1]):  # Some programs list them in Fortran's order.
        names.reverse()
    if len(names) == sum(size > 1 for size in signal.shape):  # Some skip dimensions of length 1.
        rest = iter(names)
        names = [next(rest) if size > 1 else "." for size in signal.shape]
    others = [key.removesuffix("_indices") for key in group.attrs if key.endswith("_indices")]
    axes: list[Axis] = []
    for name in dict.fromkeys(name for name in names + others if name not in ("", ".")):
        stated = tuple(map(int, re.findall(r"\d+", " ".join(texts(group, f"{name}_indices")))))
        places = tuple(k for k, each in enumerate(names) if each == name)
        sizes = tuple(signal.shape[k] for k in places if k < signal.ndim)
        sound = len(names) == signal.ndim or (name in nodes and nodes[name].shape == sizes)
        dims = stated or (places if sound else None)
        axes.append((name, dims if main.ndim == signal.ndim else None, name in names))
    return axes


def _beside(group: Any, name: str, suffix: str) -> list[str]:
    """Return FIELDNAME_suffix, and for the main signal also the deprecated bare form."""
    return [f"{name}_{suffix}", *[suffix] * (is_nxdata(group) and signal_name(group) in ("", name))]


def errors_name(group: Any, name: str, signal: Any) -> str | None:
    """Return the name of the field that holds a signal's standard deviations."""
    own, *bare = _beside(group, name, "errors")
    stated = texts(signal, "uncertainties") + texts(group, f"{name}_uncertainty")
    return next((key for key in (own, *stated, *bare) if key and key in group), None)


def correction_name(group: Any, name: str, kind: str) -> str | None:
    """Return the name of a field's "offset" or "scaling_factor". Only NXdata defines them."""
    if not is_nxdata(group):
        return None
    keys = _beside(group, name, kind)[: 1 + (signal_name(group) == name)]
    return next((key for key in keys if key in group), None)
