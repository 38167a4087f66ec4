"""Compile a kernel, and keep it between runs."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


@cache
def _compiled_sources(folder: Path) -> str:
    """Return a digest of the files beside a kernel that could hold code which it calls."""
    texts = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    compiled = (text for text in texts if b"@kernel" in text or b"@intrinsic" in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that only kernels call. It then compiles in half the time."""
    return register_jitable(**_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {**_OPTIONS, "nogil": True, "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**options)(function)
    # numba would look at the kernel's own file only, and keep the old code of what it calls.
    with suppress(AttributeError, OSError):
        folder = Path(function.__code__.co_filename).parent
        compiled._cache._cache_file._source_stamp = _compiled_sources(folder)
    return compiled
