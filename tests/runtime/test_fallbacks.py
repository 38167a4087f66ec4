"""Kernels give the same results when private parts of numba or llvmlite are missing."""

import os
import subprocess
import sys

from helpers import ROOT

WITHOUT_A_MEMBER = """
from llvmlite import ir
del ir.IRBuilder.shuffle_vector
"""

WITHOUT_MODULES = """
import sys, numba
from unittest import mock

with mock.patch.dict(sys.modules), mock.patch.dict(vars(numba.core)):
    for name in ("caching", "cgutils", "cpu", "event"):
        sys.modules[f"numba.core.{name}"] = None
        delattr(numba.core, name)
    from ed_backend.engines.hubbard import _simd
    from mpsrixs.mps.blocks._simd import add_block
    from mpsrixs.runtime import _compiling, _jit

    def total(x):
        add_block(2.0, x, x, (0, 0), (1, 0), (1, 1))
        return _simd.add(_simd.zero(x), _simd.load(x, 0))[1]

    with _compiling.on_compiling(sys.exit):
        _compiling.relay_compiling(None)
        total = _jit.kernel(total)

import numpy as np
assert total(np.ones(8)) == 3 and total.stats.cache_path is None
"""

SMALL_KERNELS = """
import numba, numpy as np
from ed_backend.engines.hubbard._simd import add_tile, put_tile
from mpsrixs.mps.blocks._simd import add_block, multiply_blocks

@numba.njit
def blocks(x, y, out):
    multiply_blocks(x, y, out, (1, 2, 3), (3, 5, 7))
    add_block(x[0], x, out, (2, 9), (4, 7), (3, 4))

@numba.njit
def tiles(x, y, at, signs, weights):
    put_tile(x, 1, at, signs, y, 0, at, weights)
    add_tile(x, 1, at, signs, y, 0, at, weights)

rng = np.random.default_rng(2)
for dtype, phase in ((np.float32, 1), (np.complex128, 1j)):
    x, y, out = (rng.normal(size=(3, 160)) + phase * rng.normal(size=(3, 160))).astype(dtype)
    expected = x[1:16].reshape(3, 5) @ y[2:37].reshape(5, 7)
    expected[:, 1:5] += x[0] * x[2:29].reshape(3, 9)[:, :4]
    blocks(x, y, out)
    np.testing.assert_allclose(out[3:24].reshape(3, 7), expected, atol=1e-4)

    n, real = 64 // x.itemsize, x.real.dtype
    x, at, signs, weights = np.resize(x, (n + 1, n)), rng.permutation(n), y[:n].real.copy(), y[-n:]
    out = np.ones((n, n), dtype)
    tiles(x.view(real).ravel(), out.view(real).ravel(), at, signs, weights)
    np.testing.assert_allclose(out[at], 2 * weights[:, None] * x[1 + at].T * signs, atol=1e-4)
"""

TINY_JOB = """
import mpsrixs
from ed_backend.engines.hubbard._kernels import hop_up
from helpers import chain, error
from oracle import Oracle

job = chain(4, [2, 2], solver={"backend": "ed"})
assert error(mpsrixs.run(job).intensity, Oracle(job).rixs()[0]) < 1e-5 and hop_up.signatures
"""


def warnings_of(code, folder):
    """Run a script with an empty cache of kernels, and return what it logs."""
    (folder / "script.py").write_text(f"import logging; logging.basicConfig()\n{code}")
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", folder / "script.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_the_installed_libraries_need_no_fallback(tmp_path):
    assert "lacks a part" not in warnings_of(SMALL_KERNELS, tmp_path)


def test_kernels_compile_without_the_private_modules_of_numba(tmp_path):
    logged = warnings_of(WITHOUT_MODULES, tmp_path)
    assert logged.count("slower loops") == logged.count("compiles its kernels again") == 1


def test_plain_loops_replace_a_missing_instruction(tmp_path):
    assert "slower loops" in warnings_of(WITHOUT_A_MEMBER + SMALL_KERNELS + TINY_JOB, tmp_path)
