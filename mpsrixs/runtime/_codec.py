"""Values as JSON and plain arrays, for checkpoints and for the names of tasks. No pickle."""

import hashlib
import importlib
import json
from typing import Any

import numpy as np

from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._symmetry import Symmetry

# The only classes that a checkpoint can hold. These names and their fields are the file format.
_RECORDS = {
    "BlockLanczos": "mpsrixs.krylov._block",
    "Family": "mpsrixs.krylov._family",
    "Lanczos": "mpsrixs.krylov._lanczos",
    "OneByOneState": "mpsrixs.krylov._baselines",
    "Recurrence": "mpsrixs.krylov._msbicg",
    "ReseedingState": "mpsrixs.krylov._msbicg",
    "Ground": "mpsrixs.spectra._backend",
    "GroundSummary": "mpsrixs.spectra._backend",
    "Intermediate": "mpsrixs.spectra._backend",
    "SolveReport": "mpsrixs.spectra._backend",
    "Piece": "mpsrixs.spectra._backend",
    "SectorState": "ed_backend._ground",
    "Bond": "mpsrixs.mps._tensor",
    "Tensor": "mpsrixs.mps._tensor",
    "Bundle": "mpsrixs.mps._state",
    "Optimized": "mpsrixs.mps._dmrg",
    "GroundSearch": "mpsrixs.mps._ground",
    "GroundCheck": "mpsrixs.mps._ground",
    "Manifold": "mpsrixs.mps._ground",
    "Solved": "mpsrixs.mps._resolvent",
    "Checked": "mpsrixs.mps._intermediate",
    "Outline": "mpsrixs.mps._intermediate",
    "StepCheck": "mpsrixs.mps._evolve_check",
    "Launch": "mpsrixs.mps._evolve",
    "Segment": "mpsrixs.mps._evolve",
}
_PLAIN = frozenset({type(None), bool, int, float, str})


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
        return {"record": [type(value).__name__, fields]}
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
            record = getattr(importlib.import_module(_RECORDS[body[0]]), body[0])
            return record(**{name: decode(field, arrays) for name, field in body[1].items()})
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
