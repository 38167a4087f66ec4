"""Compile a kernel, and keep it between runs."""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.extending import is_jitted, register_jitable

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_IMPORT = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)


class _CheckedFiles(caching.IndexDataCacheFile):
    """An entry that is damaged, or is not the one that the index promises, counts as missing.

    numba writes the index first, so after a full disk that can point at older code.
    """

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):  # damaged pickles raise anything
            return dict(super()._load_index())
        return {}

    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps((self._version, self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            digest, packed = super().load(key)
            if hashlib.sha256(packed).digest() == digest:
                *origin, data = pickle.loads(packed)
                return data if origin == [self._version, self._source_stamp, key] else None
        return None


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name, stamp = f"{self._impl.filename_base}.checked", _sources(function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@cache
def _sources(module: str) -> str:
    """Return a digest of a module, and of all that it imports from its package or from ours.

    numba looks at the kernel's own file only, and would keep the old code of what it calls.
    """
    texts, waiting, packages = {}, [module], (module.split(".")[0], "mpsrixs")
    while waiting:
        name = waiting.pop()
        if name not in texts and name in sys.modules and name.split(".")[0] in packages:
            texts[name] = Path(sys.modules[name].__file__ or "").read_bytes()
            waiting += [found.decode() for found in _IMPORT.findall(texts[name])]
    return hashlib.sha256(b"".join(texts.values())).hexdigest()


def cached_safely(compiled: Any) -> Any:
    """Give a numba function a cache that cannot stop a run: at worst it compiles again."""
    with suppress(RuntimeError, OSError):  # no folder can be written, or there is no source
        if is_jitted(compiled):
            compiled._cache = _Cache(compiled.py_func)
    return compiled


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that only kernels call. It then compiles in half the time."""
    return register_jitable(**_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return cached_safely(numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
