"""Compile kernels with numba, and cache them on disk between runs.

Each use of a private part of numba or llvmlite has a slower fallback, which is taken if that part
is missing.
"""

import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_KERNEL_OPTIONS: dict[str, bool] = {}
_IMPORT = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)

with suppress(ImportError, AttributeError):  # leaving out the C wrapper shortens compilation
    from numba.core.cpu import CPUTargetOptions

    if CPUTargetOptions.no_cfunc_wrapper:
        _KERNEL_OPTIONS["no_cfunc_wrapper"] = True


@cache
def _warn_of_fallback(consequence: str) -> None:
    logging.getLogger("mpsrixs").warning(
        "numba %s or llvmlite %s lacks a part that mpsrixs uses, so %s. The results are the same.",
        *(numba.__version__, llvmlite.__version__, consequence),
    )


def _source(module: str) -> bytes:
    return Path(sys.modules[module].__file__ or "").read_bytes()


@cache
def _source_digest(module: str) -> str:
    """Return a digest of a module, and of all that it imports from its package or from ours.

    numba checks only the kernel's own file, and would keep the old code of the functions it calls.
    """
    texts, waiting, packages = {}, [module], (module.split(".")[0], "mpsrixs")
    while waiting:
        name = waiting.pop()
        if name not in texts and name in sys.modules and name.split(".")[0] in packages:
            texts[name] = _source(name)
            waiting += [found.decode() for found in _IMPORT.findall(texts[name])]
    return hashlib.sha256(b"".join(texts.values())).hexdigest()


def _checked_cache(function: Callable[..., Any]) -> Any:
    """Return a numba cache in which a damaged, outdated or unwritable entry counts as missing."""
    from numba.core.caching import FunctionCache, IndexDataCacheFile
    from numba.core.serialize import dumps

    stamp = numba.__version__, llvmlite.__version__, _source_digest(function.__module__)

    class Files(IndexDataCacheFile):
        def _load_index(self) -> dict[Any, str]:
            with suppress(Exception):  # a damaged pickle can raise anything
                return dict(super()._load_index())
            return {}

        def save(self, key: Any, data: Any) -> None:
            # numba writes the index first, so after a full disk it can point at older code.
            with suppress(OSError):
                packed = dumps((stamp, key, data))
                super().save(key, (hashlib.sha256(packed).digest(), packed))

        def load(self, key: Any) -> Any:
            with suppress(Exception):
                digest, packed = super().load(key)
                if hashlib.sha256(packed).digest() == digest:
                    *origin, data = pickle.loads(packed)
                    return data if origin == [stamp, key] else None
            return None

    class Cache(FunctionCache):
        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    found = Cache(function)
    name = f"{found._impl.filename_base}.checked"
    return _replaced(found, "_cache_file", Files(found.cache_path, name, stamp))


def _replaced(owner: Any, name: str, value: Any) -> Any:
    """Set an attribute that must exist already, since numba would ignore it under an old name."""
    getattr(owner, name)
    setattr(owner, name, value)
    return owner


def can_emit_llvm(module: str) -> bool:
    """Return whether numba and llvmlite have every member that a module's source names.

    The module must call its LLVM builder `builder`, and numba's target context `context`.
    """
    with suppress(ImportError, AttributeError, OSError):
        from llvmlite import ir
        from numba.core import cgutils, cpu
        from numba.extending import models

        owners = {"ir": ir, "cgutils": cgutils, "models": models}
        owners |= {"builder": ir.IRBuilder, "context": cpu.CPUContext}
        used = re.findall(rf"\b({'|'.join(owners)})\.(\w+)", _source(module).decode())
        if hasattr(ir.Type, "as_pointer") and all(hasattr(owners[x], name) for x, name in used):
            return True
    _warn_of_fallback("slower loops replace its vector instructions")
    return False


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that only kernels call. It then compiles in half the time."""
    return register_jitable(**_OPTIONS)(function)


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that keeps the GIL, since handing that over would take longer than it."""
    return kernel(function, nogil=False)


def kernel(function: Callable[..., Any], nogil: bool = True) -> Callable[..., Any]:
    """Compile a function at its first call. It releases the GIL, and is cached if possible."""
    compiled: Callable[..., Any] = numba.njit(nogil=nogil, **_KERNEL_OPTIONS, **_OPTIONS)(function)
    try:
        _replaced(compiled, "_cache", _checked_cache(function))
    except (RuntimeError, OSError):  # no folder can be written, or there is no source
        pass
    except (ImportError, AttributeError, TypeError):
        _warn_of_fallback("every run compiles its kernels again")
    return compiled
