"""The compiled kernels against the dense oracle."""

import numpy as np
import pytest
from helpers import chain
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle

from ed_backend.engines._space import ThreadedSpace
from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.model._symmetry import characters, identity

LATTICES = [
    {"kind": "chain", "sites": 5, "periodic": True},
    {"kind": "chain", "sites": 4, "periodic": True},
    {"kind": "chain", "sites": 5},
    {"kind": "square", "shape": [2, 2], "periodic": True},
    {"kind": "square", "shape": [3, 2], "periodic": True},
]


def sector_levels(operator, sector):
    h = Hamiltonian(operator, sector)
    vectors = [h.sector.adopt(sector.random(k)) for k in range(sector.rows * len(sector.down) + 2)]
    basis, weights, _ = np.linalg.svd(np.array(vectors).T, full_matrices=False)
    basis = np.ascontiguousarray(basis[:, weights > 1e-4].T)
    return np.linalg.eigvalsh(basis.conj() @ h.block(basis).T) if len(basis) else []


@given(
    st.sampled_from(LATTICES),
    st.integers(0, 4),
    st.integers(0, 4),
    st.sampled_from([0.0, 0.3]),
    st.sampled_from(["float64", "float32"]),
)
def test_the_sectors_together_hold_exactly_the_dense_levels(lattice, up, down, twist, precision):
    axes = len(lattice.get("shape", [0]))
    model = {"t_prime": -0.3, "V": 0.7, "onsite": 0.2, "twist_over_pi": [twist] * axes}
    job = chain(2, [up, down], model=model, q_over_pi=[[0.0] * axes]) | {"lattice": lattice}
    oracle, system = Oracle(job), Problem(read_job(job)).system()
    expected, _ = oracle.diagonalize(oracle.h, (oracle.f.up == up) & (oracle.f.down == down))
    sectors = [
        HubbardSector((up, down), dict(zip(system.abelian, row, strict=True)), precision)
        for row in characters(system.abelian)
    ]
    found = np.sort(
        np.concatenate([sector_levels(system.hamiltonian, sector) for sector in sectors])
    )
    np.testing.assert_allclose(found, expected, atol=1e-10 if precision == "float64" else 1e-3)


def test_threads_change_no_bit():
    system = Problem(read_job(chain(10, [5, 5]))).system()
    sector = HubbardSector((5, 5), {identity(10): 1})
    x = sector.random(0)
    one, three = (Hamiltonian(system.hamiltonian, sector, threads=threads)(x) for threads in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("size", [5, 1003, 200_001])
def test_block_operations_match_numpy(dtype, size):
    rng, space = np.random.default_rng(size), ThreadedSpace(2)
    xs = (rng.normal(size=(6, size)) * (1 + 1j if "complex" in dtype else 1)).astype(dtype)
    matrix, close = rng.normal(size=(6, 3)), {"rtol": 0, "atol": 1e-4}
    expected = matrix.T @ xs
    np.testing.assert_allclose(space.gram(list(xs), xs) / size, xs.conj() @ xs.T / size, **close)
    np.testing.assert_allclose(
        space.combine(list(xs), matrix, xs[:3].copy(), False), expected + xs[:3], **close
    )
    np.testing.assert_allclose(space.combine(xs, matrix, None, True), expected, **close)
