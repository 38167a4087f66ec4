"""States that quimb's own methods work on, and the solver on quimb's states."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
import quimb
import quimb.tensor as qtn
from helpers import chain
from oracle import Oracle

import mpsrixs
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._space import combine
from mpsrixs.mps.on_quimb._space import QuimbSpace

pytestmark = pytest.mark.filterwarnings("ignore:Couldn't import `kahypar`")
JOB = chain(5, [2, 1], model={"t_prime": -0.3, "onsite": [0.4, 0, 0, -0.3, 0.1]})
SHIFTS = np.array([-1 + 1j, 2 + 1.5j])


@cache
def ground():
    state, hamiltonian = mpsrixs.quimb_ground_state(JOB | {"solver": {"accuracy": 1e-6}})
    return state, hamiltonian, mpsrixs.quimb_site_operators(JOB), Oracle(JOB)


def mean(operator):
    exact = ground()[3].ground[:, 0]
    return exact.conj() @ (operator @ exact)


def created(site):
    state, _, on_site, _ = ground()
    for before in range(site):
        state = state.gate(on_site["parity"], before, contract=True)
    return state.gate(on_site["cdag_down"], site, contract=True)


def test_quimb_contracts_the_ground_state_to_the_published_energy():
    state, hamiltonian = mpsrixs.quimb_ground_state(
        chain(8, [4, 4], model={"U": 2.0}, solver={"accuracy": 1e-4})
    )
    assert isinstance(state, qtn.MatrixProductState)
    assert state.H @ hamiltonian.apply(state) == pytest.approx(
        -6.22563414467, abs=1e-7
    )  # block2's tests


@pytest.mark.parametrize("cut", [1, 2, 4])
def test_entropy_and_schmidt_values(cut):
    state, _, _, oracle = ground()
    weights = np.linalg.svd(oracle.ground[:, 0].reshape(4**cut, -1), compute_uv=False) ** 2
    weights = weights[weights > 1e-12]
    assert state.copy().schmidt_values(cut)[: len(weights)] == pytest.approx(weights, abs=1e-6)
    assert state.copy().entropy(cut) == pytest.approx(-weights @ np.log2(weights), abs=1e-6)


def test_canonical_forms():
    state = ground()[0]
    moved = state.canonicalize(3)
    assert moved.calc_current_orthog_center() == (3, 3)
    assert (moved[3].norm(), state.overlap(moved)) == pytest.approx((1, 1))


def test_local_expectations_and_correlations():
    state, _, on_site, oracle = ground()
    f, spin = oracle.f, partial(oracle.f.spin, axis="z")
    for name, twin in [
        ("n", f.n(1)),
        ("n_up", f.n(1, 0)),
        ("n_down", f.n(1, 1)),
        ("double", f.n(1, 0) @ f.n(1, 1)),
        ("Sz", spin(1)),
        ("1", f.one),
    ]:
        found = state.compute_local_expectation({(1,): on_site[name]})
        assert found == pytest.approx(mean(twin), abs=1e-6), name
    assert state.correlation(on_site["Sz"], 0, 3) == pytest.approx(
        mean(spin(0) @ spin(3)) - mean(spin(0)) * mean(spin(3)), abs=1e-6
    )
    flip = f.cdag(0, 0) @ f.c(0, 1) @ f.cdag(3, 1) @ f.c(3, 0)
    found = state.correlation(on_site["S+"], 0, 3, B=on_site["S-"])
    assert found == pytest.approx(mean(flip), abs=1e-6)
    hop = mean(f.c(1, 1) @ f.cdag(3, 1))
    assert abs(hop) > 0.01 and created(3).overlap(created(1)) == pytest.approx(hop, abs=1e-6)


def test_sums_of_states_that_carry_their_charge_on_different_sites():
    state, hamiltonian, _, oracle = ground()
    total = created(1).canonicalize(4) - 0.5j * created(3)
    added = oracle.f.cdag(1, 1) - 0.5j * oracle.f.cdag(3, 1)
    found = hamiltonian.apply(total).overlap(total), total.norm() ** 2
    expected = mean(added.conj().T @ oracle.h @ added), mean(added.conj().T @ added)
    assert found == pytest.approx(expected, abs=1e-5)
    assert (hamiltonian + hamiltonian).apply(state).overlap(state) == pytest.approx(
        2 * oracle.energy
    )
    with pytest.raises(ValueError, match="same total charge"):
        state + created(0)


def test_sums_in_place_and_after_pickling():
    state, hamiltonian, _, oracle = ground()
    x, h = pickle.loads(pickle.dumps((state, hamiltonian)))
    same = x
    x += state
    x -= 0.5 * state
    x.add_MPS_(state, compress=True)
    h += hamiltonian
    h -= 0.5 * hamiltonian
    h.add_MPO_(hamiltonian.copy())
    assert x is same and (h.apply(x) - x).overlap(state) == pytest.approx(
        2.5 * (2.5 * oracle.energy - 1)
    )
    assert x.normalize() and x.entropy(2) == pytest.approx(state.copy().entropy(2, cur_orthog=None))


def test_plain_objects_on_symmray_give_solutions_that_can_be_added():
    state, hamiltonian, _, oracle = ground()
    A, b = hamiltonian.view_as(qtn.MatrixProductOperator), state.view_as(qtn.MatrixProductState)
    first, second = mpsrixs.solve_shifted(A, b, SHIFTS, rtol=1e-4).x
    assert (first + second).overlap(b) == pytest.approx(sum(1 / (oracle.energy - SHIFTS)), abs=1e-4)
    assert abs((b - A.apply(first) + SHIFTS[0] * first).norm()) < 1e-4
    assert (hamiltonian.apply(b) - b).overlap(b) == pytest.approx(oracle.energy - 1)
    assert type(A) is qtn.MatrixProductOperator and type(b) is qtn.MatrixProductState


def test_with_terms_that_turn_spins_each_tensor_is_one_orbital():
    field = "0.6*S(0, x) + 0.3*S(1, z) + 0.2*S(2, z)"
    job = chain(3, 2, model={"extra": field}, solver={"accuracy": 1e-6})
    f = Oracle(chain(3, 2)).f
    oracle = Oracle(job, 0.6 * f.spin(0, "x") + 0.3 * f.spin(1, "z") + 0.2 * f.spin(2, "z"))
    state, count = mpsrixs.quimb_ground_state(job)[0], mpsrixs.quimb_site_operators(job)["n"]
    found = [state.compute_local_expectation({(k,): count}) for k in range(6)]
    odds = np.abs(oracle.ground[:, 0]) ** 2
    assert found == pytest.approx(
        [odds @ f.n(*divmod(k, 2)).diagonal() for k in range(6)], abs=1e-6
    )


def spin_chain(kind="real"):
    builder = qtn.SpinHam1D(S=1 / 2)
    builder += 0.5, "+", "-"
    builder += 0.1 if kind == "general" else 0.5, "-", "+"
    builder += 1.0, "Z", "Z"
    if kind == "complex":
        builder += 0.7, "Y"
    return builder.build_mpo(6), 3 * qtn.MPS_rand_state(6, 3, seed=1, dtype="complex128")


def dense_residuals(A, b, solution):
    a, rhs = np.asarray(A.to_dense()), np.asarray(b.to_dense())
    xs = [np.asarray(x.to_dense()) for x in solution.x]
    gaps = [rhs - a @ x + shift * x for shift, x in zip(SHIFTS, xs, strict=True)]
    return np.linalg.norm(gaps, axis=(1, 2)) / np.linalg.norm(rhs)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("real", "msbicg"),
        ("real", "msbicg-paper"),
        ("complex", "msbicg"),
        ("complex", "msbicg-paper"),
        ("general", "msbicg"),
        ("general", "bicgstab"),
        ("real", "minres"),
    ],
)
def test_solutions_are_those_of_dense_algebra(kind, method):
    A, b = spin_chain(kind)
    solution = mpsrixs.solve_shifted(A, b, SHIFTS, method=method)
    assert solution.converged and isinstance(solution.x[0], qtn.MatrixProductState)
    assert solution.residuals == pytest.approx(dense_residuals(A, b, solution), abs=1e-13)
    exact = np.linalg.solve(A.to_dense() - SHIFTS[0] * np.eye(64), b.to_dense())
    assert np.linalg.norm(solution.x[0].to_dense() - exact) < 1e-7


@pytest.mark.parametrize("method", ["msbicg", "msbicg-paper"])
def test_truncation_shows_in_the_residuals(method):
    A, b = spin_chain()
    solution = mpsrixs.solve_shifted(A, b, SHIFTS, max_bond=4, method=method, max_matvecs=40)
    assert not solution.converged and solution.residuals.min() > 1e-3
    assert max(x.max_bond() for x in solution.x) == 4
    assert solution.residuals == pytest.approx(dense_residuals(A, b, solution), rel=1e-10)


@pytest.mark.parametrize("max_bond", [None, 6])
@pytest.mark.parametrize("method", ["msbicg", "msbicg-paper"])
def test_states_with_symmetries(method, max_bond):
    _, hamiltonian, _, oracle = ground()
    b, shift, matrix = created(2), 1 + 4j, oracle.h.toarray()
    solution = mpsrixs.solve_shifted(
        hamiltonian, b, [shift], 1e-6, max_bond, method=method, max_matvecs=40
    )
    x, product = solution.x[0], hamiltonian.apply(solution.x[0])
    residual = (b - product + shift * x).norm() / b.norm()
    assert solution.residuals[0] == pytest.approx(residual, abs=1e-7)
    assert solution.converged == (max_bond is None)
    rhs = oracle.f.cdag(2, 1) @ oracle.ground[:, 0]
    exact = rhs.conj() @ np.linalg.solve(matrix - shift * np.eye(len(matrix)), rhs)
    assert abs(x.overlap(b) - exact) < (residual + 1e-5) / shift.imag


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_both_forms_give_the_same_iterates(steps):
    A, b = spin_chain()[0], qtn.MPS_rand_state(6, 3, seed=1)
    space, limits = QuimbSpace(None, 1e-15), {"rtol": 1e-14, "max_matvecs": steps}
    paper = msbicg(space, partial(space.apply, A), b, SHIFTS, **limits)
    family = hermitian_msbicg(space, partial(space.apply, A), b, SHIFTS, **limits).family
    # Both are the Galerkin solution in the Krylov space, up to the rank that the second one cuts.
    a = np.asarray(A.to_dense())
    powers = [np.linalg.matrix_power(a, k) @ b.to_dense() for k in range(steps)]
    basis = np.linalg.qr(np.hstack(powers))[0]
    for shift, first, second in zip(
        SHIFTS, paper.x, combine(space, family.basis, family.coefficients), strict=True
    ):
        small = basis.conj().T @ a @ basis - shift * np.eye(steps)
        exact = basis @ np.linalg.solve(small, basis.conj().T @ b.to_dense())
        assert np.linalg.norm(first.to_dense() - exact) < 1e-10
        assert np.linalg.norm(second.to_dense() - exact) < 1e-10


def test_an_eigenvector_and_a_zero_right_hand_side():
    A, up = spin_chain()[0], qtn.MPS_computational_state("000000", site_tag_id="S{}")
    solution = mpsrixs.solve_shifted(A, up, SHIFTS)
    assert solution.converged
    assert [x.overlap(up) for x in solution.x] == pytest.approx(1 / (5 / 4 - SHIFTS))
    solution = mpsrixs.solve_shifted(A, up.gate(quimb.spin_operator("+"), 0, contract=True), SHIFTS)
    assert solution.converged and not any(x.norm() for x in solution.x)


@pytest.mark.parametrize(
    ("b", "max_bond", "message"),
    [
        (np.ones(64), None, "b is a ndarray, but must be a quimb MatrixProductState"),
        (qtn.MPS_rand_state(5, 2), None, "A has 6 sites and b has 5"),
        (qtn.MPS_rand_state(6, 2, phys_dim=3), None, "2 states in A and 3 in b"),
        (qtn.MPS_rand_state(6, 2, cyclic=True), None, "cyclic"),
        (qtn.MPS_rand_state(6, 2), 0, "max_bond = 0"),
    ],
)
def test_bad_input_is_named(b, max_bond, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        mpsrixs.solve_shifted(spin_chain()[0], b, SHIFTS, max_bond=max_bond)
