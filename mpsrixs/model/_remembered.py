"""A cache for pure functions of arrays, so that a fit builds no operator twice."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any, TypeVar

T = TypeVar("T")
_KEPT = 128


@dataclass(frozen=True)
class _Call:
    content: bytes  # arrays cannot be hashed, but their bytes can
    arguments: tuple[Any, ...] = field(compare=False)


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Keep the latest results, which no caller may change."""
    cached = lru_cache(_KEPT)(lambda call: function(*call.arguments))
    return wraps(function)(lambda *arguments: cached(_Call(pickle.dumps(arguments), arguments)))
