"""Values as JSON and plain arrays, for checkpoints and for the names of tasks. No pickle."""

import hashlib
import json
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, TypeVar

import numpy as np

from mpsrixs.krylov._baselines import OneByOneState
from mpsrixs.krylov._block import BlockLanczos
from mpsrixs.krylov._family import Family
from mpsrixs.krylov._lanczos import Lanczos
from mpsrixs.krylov._msbicg import Recurrence, ReseedingState
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._symmetry import Symmetry
from mpsrixs.runtime import _released

T = TypeVar("T")
_PLAIN = frozenset({type(None), bool, int, float, str})
# The only types that a checkpoint can hold. Their names and fields are the file format.
_NAMES: dict[type, str] = {}
_PACKERS: dict[type, Callable[[Any], dict[str, Any]]] = {}
_READERS: dict[str, Callable[..., Any]] = dict(_released.READERS)


def record(name: str) -> Callable[[type[T]], type[T]]:
    """Let a checkpoint hold a dataclass, under a name that must never change."""

    def register(kind: type[T]) -> type[T]:
        _NAMES[kind], _READERS[name] = name, kind
        return kind

    return register


def register_type(
    name: str, kind: type, pack: Callable[[Any], dict[str, Any]], read: Callable[..., Any]
) -> None:
    """Likewise for any other class: read(**pack(value)) must give the value back."""
    _NAMES[kind], _PACKERS[kind], _READERS[name] = name, pack, read


def _reader(name: str) -> Callable[..., Any]:
    """A worker may meet a piece before it has imported the backend that wrote it."""
    backends = (
        sorted(entry_points(group="mpsrixs.backends"), key=str) if name not in _READERS else []
    )
    for backend in backends:
        if name not in _READERS:
            import_module(backend.load().records)
    return _READERS[name]


# The solvers lie below this module, and so cannot register themselves.
for _kind in (BlockLanczos, Family, Lanczos, OneByOneState, Recurrence, ReseedingState):
    record(_kind.__name__)(_kind)


def encode(value: Any, arrays: dict[int, tuple[int, Any]]) -> Any:
    """Return a tree for JSON. Arrays go into `arrays`, once each, as id -> (number, array)."""

    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):
        return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
    if isinstance(value, Symmetry):
        return {"symmetry": [list(value.sites), value.flip]}
    if isinstance(value, list | tuple):
        items = [item if type(item) in _PLAIN else encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if names := getattr(value, "__dataclass_fields__", None):
        fields = {
            name: encode(getattr(value, name), arrays)
            for name, field in names.items()
            if field.compare
        }
        return {"record": [_NAMES.get(type(value), type(value).__name__), fields]}
    if pack := _PACKERS.get(type(value)):
        fields = {name: encode(field, arrays) for name, field in pack(value).items()}
        return {"record": [_NAMES[type(value)], fields]}
    if isinstance(value, np.generic):
        return encode(value.item(), arrays)
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Operator):
        return {"operator": encode(dict(terms_of(value)), arrays)}
    return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}


def decode(tree: Any, arrays: list[Any]) -> Any:
    if isinstance(tree, list):
        return [decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((kind, body),) = tree.items()
    match kind:
        case "complex":
            return complex(*body)
        case "array":
            return arrays[body]
        case "symmetry":
            return Symmetry(tuple(body[0]), body[1])
        case "tuple":
            return tuple(decode(body, arrays))
        case "dict":
            return dict(decode(body, arrays))
        case "record":
            fields = {name: decode(field, arrays) for name, field in body[1].items()}
            return _reader(body[0])(**fields)
    raise ValueError(f"unknown entry {kind!r}")


def _rounded(array: Any) -> bytes:
    # The last digits of a phase differ between machines, and must not change a name.
    size = np.abs(array).max(initial=0) or 1.0
    digits = np.round(array.astype(complex) / size * 2.0**36).ravel() + 0
    return f"{array.shape} {size:.11e}".encode() + digits.astype("<c16").tobytes()


def fingerprint(value: Any) -> str:
    arrays: dict[int, tuple[int, Any]] = {}
    tree = json.loads(
        json.dumps(encode(value, arrays)), parse_float=lambda x: f"{float(x) + 0:.12e}"
    )
    digest = hashlib.sha256(json.dumps(tree, sort_keys=True).encode())
    for _, array in arrays.values():
        digest.update(_rounded(array))
    return digest.hexdigest()[:24]
