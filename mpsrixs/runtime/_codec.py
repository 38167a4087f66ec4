"""Values as JSON and plain arrays, for checkpoints and for the names of tasks. No pickle.

The names under which classes and their fields are registered here are the checkpoint format.
A class that is not registered can be neither stored nor hashed, so that renaming one in the code
can never orphan a checkpoint.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import lru_cache
from importlib import import_module
from importlib.metadata import entry_points
from pkgutil import walk_packages
from typing import Any, TypeVar

import numpy as np

from mpsrixs.krylov._baselines import OneByOneState
from mpsrixs.krylov._block import BlockLanczos
from mpsrixs.krylov._family import Family
from mpsrixs.krylov._lanczos import Lanczos
from mpsrixs.krylov._msbicg import Recurrence, ReseedingState
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._sites import LocalSpace, PhononCutoff
from mpsrixs.model._symmetry import Symmetry, System

T = TypeVar("T")
Fields = dict[str, Any]
_PLAIN = frozenset({type(None), bool, int, float, str})
_PACKERS: dict[type, tuple[str, Callable[[Any], Fields]]] = {}
_READERS: dict[str, Callable[..., Any]] = {}
_OPERATOR_MARK = "\0"


def register_type(
    name: str, kind: type, pack: Callable[[Any], Fields], read: Callable[..., Any]
) -> None:
    """Let a checkpoint hold any class. read(**pack(value)) must give the value back."""
    _PACKERS[kind], _READERS[name] = (name, pack), read


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def record(name: str, *added: str, **stored_as: str) -> Callable[[type[T]], type[T]]:
    """Let tasks take or return a dataclass, under a name that must never change.

    A field that was renamed in the code gives its stored name as a keyword. Fields with
    `compare=False` are left out. So are those `added` since a release, while they are at their
    default of None, False or 0: earlier pieces then keep their names.
    """

    def register(kind: Any) -> Any:
        names = {stored_as.get(f.name, f.name): f.name for f in fields(kind) if f.compare}
        later = {f.name: f.default for f in fields(kind) if f.name in added}

        def pack(value: Any) -> Fields:
            return {
                stored: getattr(value, own)
                for stored, own in names.items()
                if own not in later or not _is_default(getattr(value, own), later[own])
            }

        def read(**found: Any) -> Any:
            return kind(**{names.get(stored, stored): value for stored, value in found.items()})

        register_type(name, kind, pack, read)
        return kind

    return register


def migration(*names: str) -> Callable[[Callable[[Fields], Fields]], None]:
    """Register a function that brings the stored fields of some records up to date."""

    def register(upgrade: Callable[[Fields], Fields]) -> None:
        for name in names:
            _READERS[name] = lambda _read=_READERS[name], /, **found: _read(**upgrade(found))

    return register


def retired(name: str, read: Callable[..., Any]) -> None:
    """Say how to open a record that only earlier releases wrote."""
    _READERS[name] = read


def _reader(name: str) -> Callable[..., Any]:
    """Import the backends as needed: a worker may meet a piece before the code that wrote it."""
    if name not in _READERS:
        for backend in sorted(entry_points(group="mpsrixs.backends"), key=str):
            if name not in _READERS:
                package = import_module(backend.load().records)
                for module in walk_packages(package.__path__, f"{package.__name__}."):
                    import_module(module.name)
    return _READERS[name]


# These classes lie below this module, and so cannot register themselves.
record("BlockLanczos")(BlockLanczos)
record("Family", low_accuracy="rough")(Family)
record("Lanczos")(Lanczos)
record("LocalSpace")(LocalSpace)
record("OneByOneState")(OneByOneState)
record("PhononCut")(PhononCutoff)
record("Recurrence")(Recurrence)
record("ReseedingState")(ReseedingState)
record("System", "period", "mean_filling", "limits")(System)


def encode(
    value: Any, arrays: dict[int, tuple[int, Any]], unhashed: Mapping[str, Any] | None = None
) -> Any:
    """Return a tree for JSON. Arrays go into `arrays`, once each, as id -> (number, array).

    With `unhashed`, the tree is for a hash: numbers are rounded, operators are left as they are,
    and each record lacks the fields that `unhashed` lists for it.
    """

    def tree(value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return _digits(value) if kind is float and unhashed is not None else value
        if isinstance(value, np.ndarray):
            return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
        if isinstance(value, Symmetry):
            return {"symmetry": [list(value.sites), value.flip]}
        if isinstance(value, list | tuple):
            items = [item if type(item) is int else tree(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if kind in _PACKERS:
            name, pack = _PACKERS[kind]
            skipped = (unhashed or {}).get(name, ())
            return {
                "record": [name, {k: tree(v) for k, v in pack(value).items() if k not in skipped}]
            }
        if isinstance(value, np.generic):
            return tree(value.item())
        if isinstance(value, float):  # the value of a formula
            return tree(float(value))
        if isinstance(value, str):  # a member of a StrEnum
            return str(value)
        if isinstance(value, complex):
            return {"complex": [tree(value.real), tree(value.imag)]}
        if isinstance(value, Operator):
            return {"operator": tree(terms_of(value))} if unhashed is None else value
        if isinstance(value, Mapping):
            return {"dict": [[tree(key), tree(item)] for key, item in value.items()]}
        raise TypeError(f"{kind.__name__} has no stored name. Give it one with @record.")

    return tree(value)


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
        case "operator":
            return Operator(decode(body, arrays))
        case "record":
            fields = {name: decode(field, arrays) for name, field in body[1].items()}
            return _reader(body[0])(**fields)
    raise ValueError(f"unknown entry {kind!r}")


def _rounded(array: Any) -> bytes:
    # The last digits of a phase differ between machines, and must not change a name.
    size = np.abs(array).max(initial=0) or 1.0
    digits = np.round(array.astype(complex) / size * 2.0**36).ravel() + 0
    return f"{array.shape} {size:.11e}".encode() + digits.astype("<c16").tobytes()


def _digits(number: float) -> str | float:
    return f"{number + 0:.12e}" if number - number == 0 else number


@lru_cache(maxsize=256)
def _operator_text(operator: Operator) -> str:
    """Return an operator as JSON. An ion's has thousands of terms, and enters many tasks."""
    terms = ", ".join(
        f'[{_term_text(term)}, {{"complex": ["{_digits(a.real)}", "{_digits(a.imag)}"]}}]'
        for term, a in terms_of(operator).items()
    )
    return f'{{"operator": {{"dict": [{terms}]}}}}'


@lru_cache(maxsize=2**14)
def _term_text(term: tuple[tuple[int, ...], ...]) -> str:
    factors = ", ".join(f'{{"tuple": {list(map(int, factor))}}}' for factor in term)
    return f'{{"tuple": [{factors}]}}'


def fingerprint(value: Any, unhashed: Mapping[str, Any] | None = None) -> str:
    """Return a hash of a value that is the same on every machine and in every release."""
    arrays: dict[int, tuple[int, Any]] = {}
    operators: list[Operator] = []

    def marked(operator: Operator) -> str:
        operators.append(operator)
        return _OPERATOR_MARK

    text = json.dumps(encode(value, arrays, unhashed or {}), sort_keys=True, default=marked)
    first, *others = text.split(json.dumps(_OPERATOR_MARK))
    digest = hashlib.sha256(first.encode())
    for operator, following in zip(operators, others, strict=True):
        digest.update((_operator_text(operator) + following).encode())
    for _, array in arrays.values():
        digest.update(_rounded(array))
    return digest.hexdigest()[:24]
