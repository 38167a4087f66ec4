"""The solvers, on a vector that offers nothing but the protocol."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpsrixs.krylov._baselines import bicgstab, minres, one_by_one
from mpsrixs.krylov._block import block_spectrum, intensities
from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._lanczos import begin, extend
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._poles import PoleSum
from mpsrixs.krylov._solution import Failure, Monitor
from mpsrixs.krylov._space import ArraySpace


class Bare:
    __slots__ = ("hidden",)

    def __init__(self, hidden):
        self.hidden = hidden


class BareSpace:
    """axpy spoils its y, as the protocol allows, so a solver that uses it again fails."""

    def __init__(self):
        self.updates = 0

    def axpy(self, a, x, y):
        result, y.hidden = Bare(a * x.hidden + y.hidden), None
        self.updates += 1
        return result

    def scale(self, a, x):
        return Bare(a * x.hidden)

    def inner(self, x, y):
        return np.vdot(x.hidden, y.hidden).item()

    def bilinear(self, x, y):
        return (x.hidden @ y.hidden).item()


def times(matrix):
    return lambda x: Bare(matrix @ x.hidden)


def problem(seed, size, kind):
    rng = np.random.default_rng(seed)
    m = (
        rng.normal(size=(size, size))
        + (0 if kind == "real" else 1j) * rng.normal(size=(size, size))
    ) / size**0.5
    a = {
        "real": (m + m.T).real,
        "hermitian": m + m.conj().T,
        "symmetric": (m + m.T) / 4,
        "general": m / 2,
    }[kind]
    b = rng.normal(size=size) + (0 if kind == "real" else 1j * rng.normal(size=size))
    return a, b, list(rng.uniform(-3, 3, 5) + 1j * rng.uniform(1.2, 2, 5))


def dense(a, b, shifts):
    return np.array([np.linalg.solve(a - s * np.eye(len(b)), b) for s in shifts])


def members(family):
    return family.coefficients.T @ np.array([v.hidden for v in family.basis])


seeds, sizes = st.integers(0, 2**32), st.integers(1, 40)


@given(seeds, sizes, st.sampled_from(["real", "symmetric", "hermitian", "general"]), st.booleans())
def test_the_papers_form_matches_dense_solves(seed, size, kind, switch):
    a, b, shifts = problem(seed, size, kind)
    adjoint = None if kind in ("real", "symmetric") else times(a.conj().T)
    result = msbicg(
        BareSpace(), times(a), Bare(b), shifts, adjoint=adjoint, rtol=1e-10, switch=switch
    )
    assert result.converged
    assert len(result.seeds) == 1  # the recurrence itself was right, with no reseeding to mend it
    np.testing.assert_allclose([x.hidden for x in result.x], dense(a, b, shifts), atol=1e-8)


@given(seeds, sizes, st.sampled_from(["real", "hermitian"]), st.sampled_from([1, 2, 7, 1000]))
def test_the_hermitian_form_matches_dense_solves(seed, size, kind, capacity):
    a, b, shifts = problem(seed, size, kind)
    result = hermitian_msbicg(BareSpace(), times(a), Bare(b), shifts, rtol=1e-10, capacity=capacity)
    assert result.converged
    assert all(np.iscomplexobj(v.hidden) == (kind != "real") for v in result.family.basis)
    np.testing.assert_allclose(members(result.family), dense(a, b, shifts), atol=1e-8)


@given(
    seeds,
    sizes,
    st.sampled_from([(bicgstab, "general"), (bicgstab, "real"), (minres, "hermitian")]),
)
def test_the_baselines_match_dense_solves(seed, size, case):
    a, b, shifts = problem(seed, size, case[1])
    result = one_by_one(case[0], BareSpace(), times(a), Bare(b), shifts, rtol=1e-10)
    assert result.converged
    np.testing.assert_allclose([x.hidden for x in result.x], dense(a, b, shifts), atol=1e-8)


def test_keeping_only_images_gives_the_images_of_the_solutions():
    a, b, shifts = problem(1, 60, "real")
    sketch = np.random.default_rng(2).normal(size=(3, 60))
    result = hermitian_msbicg(
        BareSpace(), times(a), Bare(b), shifts, keep=times(sketch), capacity=3
    )
    np.testing.assert_allclose(members(result.family), dense(a, b, shifts) @ sketch.T, atol=1e-6)


def test_a_saved_first_pass_that_cannot_be_repeated_is_done_again():
    a, b, shifts = np.linspace(-1, 1, 200), np.ones(200), np.array([0.2j, 0.5 + 0.2j])
    space, monitor = ArraySpace(), Monitor()
    saved = begin(space, b, capacity=1)
    for _ in range(20):
        extend(space, lambda x: (a + 1e-5) * x, saved)
    monitor.restore = lambda: saved
    solution = hermitian_msbicg(space, lambda x: a * x, b, shifts, monitor=monitor)
    x = solution.family.coefficients.T @ np.array(solution.family.basis)
    assert solution.converged
    np.testing.assert_allclose(x, b / (a - shifts[:, None]), atol=1e-6)


def test_rank_and_products_do_not_grow_with_the_number_of_shifts():
    a, b, _ = problem(3, 400, "real")
    few, many = (
        hermitian_msbicg(BareSpace(), times(a), Bare(b), np.linspace(-2, 2, n) + 0.3j, rtol=1e-5)
        for n in (200, 2000)
    )
    assert many.matvecs <= few.matvecs + 3
    assert len(many.family.basis) <= 1.1 * len(few.family.basis) < 80


def test_converged_shifts_stop_costing():
    a, b, _ = problem(4, 200, "real")
    updates = []
    for others in ([50 + 1j] * 10, [0.05j] * 10):
        space = BareSpace()
        assert msbicg(space, times(a), Bare(b), [0.05j, *others]).converged
        updates.append(space.updates)
    assert updates[0] < updates[1] / 4


def test_a_fixed_seed_overflows_zeta_and_switching_or_reseeding_mends_it():
    a, b, _ = problem(5, 150, "real")
    arguments = times(a), Bare(b), [1e8j, 0.1j]
    assert msbicg(BareSpace(), *arguments, switch=False, reseed=False).failure is Failure.OVERFLOW
    reseeded = msbicg(BareSpace(), *arguments, switch=False)
    assert reseeded.converged and reseeded.seeds == (1e8j, 0.1j)
    switched = msbicg(BareSpace(), *arguments, reseed=False)
    assert switched.converged and len(switched.seeds) == 1


SOLVERS = {
    "paper": msbicg,
    "hermitian": hermitian_msbicg,
    "bicgstab": lambda *a, **k: one_by_one(bicgstab, *a, **k),
    "minres": lambda *a, **k: one_by_one(minres, *a, **k),
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
class TestEndings:
    def test_noisy_products_fool_the_recurrence_but_not_the_verdict(self, solve):
        a, b, shifts = problem(6, 50, "real")
        rng = np.random.default_rng(0)

        def noisy(x):
            return Bare(a @ x.hidden + 1e-5 * np.linalg.norm(x.hidden) * rng.normal(size=50))

        result = solve(BareSpace(), noisy, Bare(b), shifts, rtol=1e-9, max_matvecs=2000)
        assert not result.converged
        assert result.residuals.max() > 1e-7

    def test_nan_is_named(self, solve):
        with np.errstate(all="ignore"):
            result = solve(BareSpace(), lambda x: Bare(x.hidden * np.nan), Bare(np.ones(4)), [1j])
        assert result.failure is Failure.NOT_FINITE

    def test_running_out_of_products_is_named(self, solve):
        a, b, _ = problem(7, 100, "real")
        assert (
            solve(BareSpace(), times(a), Bare(b), [0.01j], max_matvecs=8).failure
            is Failure.MAX_MATVECS
        )

    @pytest.mark.parametrize("b", [[0.0, 0, 0], [0.0, 2, 0]], ids=["zero", "eigenvector"])
    def test_trivial_right_hand_sides(self, solve, b):
        result = solve(BareSpace(), times(np.diag([1.0, 2, 3])), Bare(np.array(b)), [1j, 0.5])
        assert result.converged and result.residuals.max() < 1e-14 and result.matvecs <= 4


@given(seeds, st.integers(1, 50), st.integers(1, 9), st.sampled_from(["real", "hermitian"]))
def test_block_lanczos_gives_a_sum_of_lorentzians(seed, size, rank, kind):
    a, _, _ = problem(seed, size, kind)
    rng = np.random.default_rng(seed)
    basis, coefficients = (
        rng.normal(size=(rank, size)),
        rng.normal(size=(rank, 3)) + 1j * rng.normal(size=(rank, 3)),
    )
    z = np.linspace(-3, 3, 7) + 0.2j
    spectrum, _ = block_spectrum(
        BareSpace(),
        lambda xs: list(map(times(a), xs)),
        list(map(Bare, basis)),
        coefficients,
        PoleSum(z),
        rtol=1e-9,
    )
    energies, states = np.linalg.eigh(a)
    expected = (
        np.abs(coefficients.T @ basis @ states.conj()) ** 2
        @ (1 / (energies[:, None] - z)).imag
        / np.pi
    )
    np.testing.assert_allclose(
        intensities(spectrum.density, coefficients), expected, atol=1e-7 * expected.max()
    )


def test_compression_finds_the_rank_and_keeps_the_members():
    rng = np.random.default_rng(8)
    basis, coefficients = (
        rng.normal(size=(9, 3)) @ rng.normal(size=(3, 30)),
        rng.normal(size=(9, 20)) * 1j,
    )
    family = compress(BareSpace(), Family(list(map(Bare, basis)), coefficients, coefficients), 1e-6)
    assert len(family.basis) == 3
    np.testing.assert_allclose(members(family), coefficients.T @ basis, atol=1e-9)
