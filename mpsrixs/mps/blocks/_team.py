"""The product with an effective Hamiltonian, which idle threads can share.

Each thread has the left environment for some of the bra's states, and so gives a stretch of the
result. The Krylov method runs in the first thread, and the others wait for its vectors in compiled
code. They meet at Python's own locks, which need no interpreter.
"""

import ctypes
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import types

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._kernels import run_moves, run_products
from mpsrixs.mps.blocks._plans import Plan
from mpsrixs.mps.blocks._simd import add_block
from mpsrixs.runtime._jit import inner, kernel

Plans = tuple[Plan, Plan, Plan, Plan]
# The left environment, the MPO, the right environment and ones. Then the other threads' signals
# [thread, GO or DONE or STOP], and the vector and its image, which all threads see.
Factors = tuple[Array, Array, Array, Array, Array, Array]
_GO, _DONE, _STOP = range(3)
_TRIES = 20_000  # before a thread sleeps on a lock; waking it takes longer than a small product

_acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
_release = types.ExternalFunction("PyThread_release_lock", types.void(types.intp))


def _of_python(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


_new_lock = _of_python("PyThread_allocate_lock", ctypes.c_void_p)
_lock = _of_python("PyThread_acquire_lock", ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_unlock = _of_python("PyThread_release_lock", None, ctypes.c_void_p)
_free_lock = _of_python("PyThread_free_lock", None, ctypes.c_void_p)


def alone(left: Array, mpo: Array, right: Array, ones: Array) -> Factors:
    return left, mpo, right, ones, np.empty((0, 3), np.intp), np.empty((2, 0), left.dtype)


@inner
def _wait(lock: int) -> None:
    tries = 0
    while not _acquire(lock, tries > _TRIES):
        tries += 1


@inner
def _put(x: Array, target: Array) -> None:
    target.fill(0)
    add_block(x.dtype.type(1), x, target, (0, 0), (0, 0), (1, len(x)))


@kernel
def apply(plans: Plans, factors: Factors, x: Array) -> Array:
    left, mpo, right, ones, signals, shared = factors
    if len(signals):
        _put(x, shared[0])
    for k in range(len(signals)):
        _release(signals[k, _GO])
    y = run_moves(plans[1], mpo, run_products(plans[0], left, x))
    y = run_moves(plans[3], ones, run_products(plans[2], y, right))
    if not len(signals):
        return y
    _put(y, shared[1, : len(y)])
    for k in range(len(signals)):
        _wait(signals[k, _DONE])
    return shared[1].copy()


@kernel
def _serve(plans: Plans, factors: Factors, signal: Array, x: Array, part: Array) -> None:
    """Write the image of x into `part` at each signal to go, until told to stop."""
    while True:
        _wait(signal[_GO])
        if signal[_STOP]:
            return
        _put(apply(plans, factors, x), part)
        _release(signal[_DONE])


def _served(plans: Plans, factors: Factors, signal: Array, x: Array, part: Array) -> None:
    """A helper that fails, as for want of memory, answers with NaN so that no one waits on it."""
    try:
        _serve(plans, factors, signal, x, part)
    except BaseException:
        part[:] = np.nan
        while not signal[_STOP]:
            _unlock(int(signal[_DONE]))
            _lock(int(signal[_GO]), 1)
        raise


@contextmanager
def together(parts: Sequence[tuple[Plans, Factors]]) -> Iterator[tuple[Plans, Factors]]:
    """Yield what `apply` needs for a whole operator, of which further threads take the later parts.

    The results of the `parts` must follow one another in the whole result.
    """
    (plans, factors), *others = parts
    ends = np.cumsum([own[3][1] for own, _ in parts])
    shared = np.zeros((2, ends[-1]), factors[0].dtype)
    signals = np.array([[_new_lock(), _new_lock(), 0] for _ in others], np.intp).reshape(-1, 3)
    locks = signals[:, :_STOP].ravel().tolist()
    for lock in locks:
        _lock(lock, 1)
    pool, helpers = ThreadPoolExecutor(len(others) or 1), []
    try:
        for part, signal, start, stop in zip(others, signals, ends, ends[1:], strict=False):
            helpers.append(pool.submit(_served, *part, signal, shared[0], shared[1, start:stop]))
        yield plans, (*factors[:4], signals, shared)
    finally:
        signals[:, _STOP] = 1
        for signal in signals:
            _unlock(int(signal[_GO]))
        pool.shutdown()
        for lock in locks:
            _free_lock(lock)
        for helper in helpers:  # a helper's error is the cause of any that its NaN has led to
            helper.result()
