import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import mpsrixs

RNG = np.random.default_rng(0)
M = (RNG.normal(size=(40, 40)) + 1j * RNG.normal(size=(40, 40))) / 12
MATRICES = {
    "real": (M + M.T).real,
    "hermitian": M + M.conj().T,
    "damped": (M + M.T).real - 0.5j * np.eye(40),
    "symmetric": M + M.T,
    "general": M,
    "real general": M.real,
    "integer": np.diag(np.arange(40)),
}
FORMS = {
    "array": lambda a: a,
    "list": lambda a: a.tolist(),
    "sparse": scipy.sparse.coo_array,
    "operator": lambda a: LinearOperator(a.shape, a.dot, a.conj().T.dot, dtype=a.dtype),
    "no adjoint": lambda a: LinearOperator(a.shape, a.dot, dtype=a.dtype),
}
B = RNG.normal(size=40)


def residuals(a, b, shifts, x):
    return np.array(
        [
            np.linalg.norm(b - a @ row + s * row) / np.linalg.norm(b)
            for s, row in zip(shifts, x, strict=True)
        ]
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix_is_solved_and_its_true_residuals_reported(kind, form):
    a, shifts = MATRICES[kind], np.linspace(-2, 2, 6) + 1.3j
    result = mpsrixs.solve_shifted(FORMS[form](a), B, shifts, rtol=1e-9)
    assert result.converged and result.x.shape == (6, 40)
    true = residuals(a, B, shifts, result.x)
    assert true.max() <= 1e-9
    np.testing.assert_allclose(result.residuals, true, atol=1e-13)


@pytest.mark.parametrize("method", ["msbicg", "msbicg-paper", "bicgstab", "minres"])
def test_matvecs_counts_every_product(method):
    calls = []
    a = LinearOperator((40, 40), lambda x: calls.append(0) or MATRICES["real"] @ x, dtype=float)
    result = mpsrixs.solve_shifted(a, B, [1j, 2j], method=method)
    assert result.converged and result.matvecs == len(calls)


@pytest.mark.parametrize("method", ["msbicg", "msbicg-paper"])
@pytest.mark.parametrize(
    ("a", "b", "shifts"),
    [
        ([[0, 1], [1, 0]], [1, 0], [0, 0.5]),  # b^T A b = 0
        ([[1, 1j], [1j, 2]], [1, 1j], [0, 0.3]),  # b^T b = 0
        ([[0, 1], [-1, 0]], [1, 0], [0]),  # skew
        (
            [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
            [1, 0, 0],
            [0, 0.1],
        ),  # the two Krylov spaces never meet
        ([[2, 1], [1, 3]], [1e-200, 2e-200], [1j]),
        ([[2, 1], [1, 3]], [1e200, 2e200], [1j, 1e12]),
        (MATRICES["real"], B, [0.011, -0.3, 5]),  # real shifts inside the spectrum
    ],
)
def test_breakdowns_and_extreme_scales_end_in_the_right_answer(a, b, shifts, method):
    result = mpsrixs.solve_shifted(a, b, shifts, method=method)
    assert result.converged
    scale = np.abs(b).max()
    assert residuals(np.array(a), np.array(b) / scale, shifts, result.x / scale).max() <= 1e-8


def test_a_singular_shift_fails_by_name_and_spares_the_others():
    result = mpsrixs.solve_shifted(np.diag([1.0, 2, 3]), np.ones(3), [2, 0.5])
    assert not result.converged and result.failure
    assert result.residuals[0] > 0.1 and np.isfinite(result.x).all()
    np.testing.assert_allclose(result.x[1], 1 / np.array([0.5, 1.5, 2.5]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((2, 3)), [1, 1], [0]), "square"),
        ((np.eye(2), [1, 1, 1], [0]), "length 2"),
        ((np.eye(2), [1, np.nan], [0]), "b holds NaN"),
        ((np.eye(2), [1, 1], [np.inf]), "shifts holds NaN"),
        ((np.eye(2), [1, 1], [0], -1), "rtol"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.solve_shifted(*arguments)
