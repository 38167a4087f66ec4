"""The block-sparse kernels, each beside the same step on dense arrays."""

import numpy as np
import pytest
import scipy.linalg
from oracle import fock

from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import HUBBARD
from mpsrixs.model._symmetry import Symmetry, System
from mpsrixs.mps.blocks import _local
from mpsrixs.mps.blocks._environment import Environment, overlap
from mpsrixs.mps.blocks._legs import NO_LEG, joined, key_of, negated
from mpsrixs.mps.blocks._local import LocalOperator, local_diagonal
from mpsrixs.mps.blocks._mpo import shifted
from mpsrixs.mps.blocks._regular import acted_on, mean_square, regular_form
from mpsrixs.mps.blocks._spectrum import diagonalize
from mpsrixs.mps.blocks._state import MultiTargetMps, emitted, random_state, recentred
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._team import together
from mpsrixs.mps.blocks._tensor import Bond, Terms, as_left, product, regroup, reshaped, zeros
from mpsrixs.mps.blocks._truncate import Truncation, isometry, leading_states
from mpsrixs.mps.chains import _mpo_builder
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.on_quimb import _algebra
from mpsrixs.mps.on_quimb._convert import (
    family_blocks,
    family_to_quimb,
    mpo_to_quimb,
    to_blocks,
    to_quimb,
)
from mpsrixs.operators import c, cdag, n
from mpsrixs.runtime._local import LocalRunner
from mpsrixs.runtime._task import RunResources, Task

SITES = 5
SEEDS = range(4)
SITE = _mpo_builder.leg_of_space(HUBBARD)
PAIR = joined(SITE, SITE)


def build_mpo(operator, sites):
    return _mpo_builder.build_mpo(operator, [HUBBARD] * sites)


def dense(tensor):
    """Return the array [left, row index, right, column index]."""
    left, right = tensor.left, tensor.right
    shape = left.dims.sum(), len(tensor.row_leg), right.dims.sum(), len(tensor.column_leg)
    # The charges as [small index, state of the bond], the order in which a block lists them.
    rows = np.add.outer(tensor.row_leg, np.repeat(left.keys, left.dims))
    columns = np.add.outer(tensor.column_leg, np.repeat(right.keys, right.dims))
    full = np.zeros((rows.size, columns.size), dtype=tensor.data.dtype)
    for key, block in tensor.matrices():
        full[np.ix_(rows.ravel() == key, columns.ravel() == key)] = block
    return full.reshape(shape[1], shape[0], shape[3], shape[2]).transpose(1, 0, 3, 2)


def matrix(tensor):
    array = dense(tensor)
    return array.reshape(array.shape[0] * array.shape[1], -1)


def filled(tensor, rng, dtype):
    data = rng.normal(size=(len(tensor.data), 2)) @ [1, 1j]
    return tensor.with_data((data if np.dtype(dtype).kind == "c" else data.real).astype(dtype))


def random_bond(rng):
    charges = [(up, down) for up in range(4) for down in range(4) if rng.random() < 0.7]
    return Bond.of({key_of(charge): int(rng.integers(1, 6)) for charge in charges})


def random_tensor(rng, left, row_leg, right, column_leg, dtype=complex):
    return filled(zeros(left, row_leg, right, column_leg, float), rng, dtype)


def random_mps(seed, electrons=(3, 2)):
    rng = np.random.default_rng(seed)
    density = np.tile(np.divide(electrons, SITES), (SITES, 1))
    shapes = random_state([SITE] * SITES, key_of(electrons), density, seed, spread=1)
    return [filled(tensor, rng, complex) for tensor in shapes]


def in_fock_order(array, sites=SITES):
    """A site lists empty, up, down, both; the oracle's up orbital is the slower index."""
    for axis in range(array.ndim):
        index = np.arange(4**sites).reshape([4] * sites)[np.ix_(*[[0, 2, 1, 3]] * sites)]
        array = np.take(array, index.ravel(), axis)
    return array


def contracted(tensors):
    total = np.ones((1, 1))
    for tensor in tensors:
        block = dense(as_left(tensor))[..., 0]
        total = np.tensordot(total, block, 1).reshape(-1, block.shape[-1])
    return total


def vector(state):
    return in_fock_order(contracted(state)[:, 0])


def operators(seed, added=(0, 0)):
    """Return a sum of random terms on up to four sites, and the oracle's matrix of it."""
    rng, f = np.random.default_rng(seed), fock(SITES)
    ours, theirs = 0, 0
    for count in (0, 1, 1, 1, 1, 1, 2, 2, 2):
        amplitude = complex(*rng.normal(size=2))
        factors = [(new, int(s)) for s in rng.integers(2, size=count) for new in (1, 0)]
        factors += [(k > 0, s) for s, k in enumerate(added) if k]
        term, twin = amplitude, amplitude * f.one
        for k in rng.permutation(len(factors)):
            (new, spin), site = factors[k], int(rng.integers(SITES))
            term = term * (cdag if new else c)(site, ("up", "down")[spin])
            twin = twin @ (f.cdag if new else f.c)(site, spin)
        ours, theirs = ours + term, theirs + twin
    return ours, theirs.toarray()


@pytest.mark.parametrize("dtypes", ["dd", "DD", "dD", "Dd", "FF", "Fd"])
@pytest.mark.parametrize("adjoint", [0, 1, 2])
def test_products(adjoint, dtypes):
    rng = np.random.default_rng(adjoint)
    outer, inner, other = ((random_bond(rng), leg) for leg in (SITE, negated(SITE), PAIR))
    x = random_tensor(rng, *(inner + outer if adjoint == 1 else outer + inner), dtypes[0])
    y = random_tensor(rng, *(other + inner if adjoint == 2 else inner + other), dtypes[1])
    a, b = matrix(x), matrix(y)
    expected = (a.conj().T if adjoint == 1 else a) @ (b.conj().T if adjoint == 2 else b)
    assert np.abs(expected).max() > 1
    assert matrix(product(x, y, adjoint)) == pytest.approx(
        expected, abs=1e-4 if "F" in dtypes else 1e-12
    )


@pytest.mark.parametrize("dtype", "dDF")
def test_products_of_every_width_on_both_sides_of_the_switch_to_blas(dtype):
    rng = np.random.default_rng(0)
    sizes = [*rng.integers(1, 24, (60, 3)).tolist(), [48, 60, 70], [49, 50, 51], [3, 90, 65]]
    for m, k, width in sizes:
        left, inner, right = (Bond.of({0: size}) for size in (m, k, width))
        x = random_tensor(rng, left, NO_LEG, inner, NO_LEG, dtype)
        y = random_tensor(rng, inner, NO_LEG, right, NO_LEG, dtype)
        error = np.abs(matrix(x @ y) - matrix(x) @ matrix(y)).max()
        assert error < (1e-4 if dtype == "F" else 1e-12)


@pytest.mark.parametrize("dtype", "dDF")
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_regrouping(factor, dtype):
    rng = np.random.default_rng(0)
    x = random_tensor(rng, random_bond(rng), SITE, random_bond(rng), negated(SITE), dtype)
    whole = dense(x).transpose(0, 1, 3, 2)
    assert np.array_equal(dense(reshaped(x, PAIR, NO_LEG)).ravel(), whole.ravel())
    assert np.array_equal(
        dense(reshaped(x, NO_LEG, negated(PAIR))).transpose(0, 3, 2, 1).ravel(), whole.ravel()
    )
    conserving = np.equal.outer(PAIR, PAIR).reshape(4, 4, 4, 4)
    gate = factor * rng.normal(size=conserving.shape) * conserving
    terms = Terms(np.argwhere(conserving), gate[conserving], SITE, negated(SITE))
    expected = np.einsum("larb,abcd->lcrd", dense(x), gate)
    assert dense(regroup(x, terms)) == pytest.approx(expected, abs=1e-4 if dtype == "F" else 1e-12)


@pytest.mark.parametrize("cutoff", [1e-3, 1e-12, 1e-20])  # the last one takes the SVD
@pytest.mark.parametrize("max_bond", [1, 20, 1000])
@pytest.mark.parametrize("rightwards", [True, False])
def test_truncation_keeps_the_leading_singular_vectors(rightwards, max_bond, cutoff):
    rng = np.random.default_rng(max_bond)
    shape = random_bond(rng), SITE, random_bond(rng), negated(SITE)
    pairs, limits = [random_tensor(rng, *shape) for _ in range(2)], Truncation(max_bond, cutoff)
    basis = matrix(isometry(pairs, rightwards, limits))
    basis = basis if rightwards else basis.conj().T
    stack = np.hstack([matrix(x) if rightwards else matrix(x).conj().T for x in pairs])
    vectors, values, _ = np.linalg.svd(stack, full_matrices=False)
    beyond = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0) / np.sum(values**2)
    kept = min(max_bond, np.argmax(beyond <= max(cutoff, 1e-25)))
    assert basis.shape[1] == limits.largest == kept
    assert limits.discarded == pytest.approx(beyond[kept], abs=1e-12)
    leading = vectors[:, :kept]
    assert basis @ basis.conj().T == pytest.approx(leading @ leading.conj().T, abs=1e-8)


@pytest.mark.parametrize("room", [1, 7])
def test_a_widened_basis_gains_the_leading_directions_outside_it(room):
    rng = np.random.default_rng(room)
    left = random_bond(rng)
    pair, wanted = (random_tensor(rng, left, SITE, random_bond(rng), negated(SITE)) for _ in "ab")
    basis = leading_states([pair], True, Truncation(20, 1e-12), complete=True)
    allowed = np.ones(len(basis.counts), dtype=bool)
    old, new = (matrix(x.tensor(True)) for x in (basis, basis.widened(wanted, allowed, room, 0)))
    outside = matrix(wanted) - old @ old.conj().T @ matrix(wanted)
    both = np.hstack([old, np.linalg.svd(outside)[0][:, :room]])
    assert new @ new.conj().T == pytest.approx(both @ both.conj().T, abs=1e-8)


def whole(mpo):
    total = np.ones((1, 1, 1))
    for w in mpo.tensors:
        total = np.einsum("aij,abkl->bikjl", total, w, optimize=True)
        total = total.reshape(len(total), 4 * total.shape[1], -1)
    return in_fock_order(total[0])


@pytest.mark.parametrize("added", [(0, 0), (1, 0), (0, -1), (1, -1), (-1, -1)])
def test_the_mpo_is_the_oracles_matrix(added):
    operator, expected = operators(1, added)
    assert np.abs(whole(build_mpo(operator, SITES)) - expected).max() < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
def test_regular_forms_and_their_sums(seed):
    (first, a), (second, b) = operators(seed), operators(seed + 10)
    regular = regular_form(build_mpo(first, SITES))
    assert all(r.waiting == 0 and r.done == len(r.crossing) + 1 for r in regular.roles[1:-1])
    total = shifted(regular + build_mpo(second, SITES), 0.7)
    assert np.abs(whole(total) - (a + b - 0.7 * np.eye(len(a)))).max() < 1e-11
    assert mean_square(regular) == pytest.approx(np.linalg.norm(a) ** 2 / len(a))
    assert acted_on(build_mpo(2 + n(1) * n(3, "up"), SITES)) == [1, 3]


@pytest.mark.parametrize("seed", SEEDS)
def test_quimbs_algebra_on_converted_states(seed):
    (operator, twin), x, y = operators(seed, (0, 1)), random_mps(seed), random_mps(seed, (3, 3))
    image = _algebra.applied(mpo_to_quimb(build_mpo(operator, SITES)), to_quimb(x))
    total = _algebra.summed([2j, -0.5], [image, to_quimb(y)])
    expected = 2j * twin @ vector(x) - 0.5 * vector(y)
    assert _algebra.overlap(to_quimb(y), total) == pytest.approx(vector(y).conj() @ expected)
    cut = to_blocks(_algebra.compressed(total, limits := Truncation(9, 1e-20)))
    lost = np.linalg.norm(vector(cut) - expected) / np.linalg.norm(expected)
    assert limits.largest == 9 and limits.lost == pytest.approx(lost**2)
    assert np.linalg.norm(cut[0].data) == pytest.approx(np.linalg.norm(vector(cut)))


@pytest.mark.parametrize("seed", SEEDS)
def test_matrix_elements_of_an_mpo_and_of_its_square(seed):
    (operator, twin), bra, ket = operators(seed), random_mps(seed), random_mps(seed + 10)
    mpo = build_mpo(operator, SITES)
    for ours, theirs in ((None, np.eye(len(twin))), (mpo, twin), (mpo.squared, twin @ twin)):
        assert overlap(bra, ket, ours) == pytest.approx(vector(bra).conj() @ theirs @ vector(ket))


@pytest.mark.parametrize(("site", "width"), [(0, 1), (2, 1), (4, 1), (0, 2), (1, 2), (3, 2)])
def test_the_local_operator_is_the_projection_of_the_whole(site, width):
    (operator, twin), state = operators(site), random_mps(width)
    environment = Environment(state, build_mpo(operator, SITES), state)
    local = LocalOperator(environment, site, width)
    before, after = contracted(state[:site]), np.ones((1, 1))
    for tensor in reversed(state[site + width :]):
        after = np.tensordot(dense(tensor)[..., 0], after, 1)
        after = after.reshape(len(after), -1)
    units = np.eye(local.size)
    columns = [
        np.einsum("xl,lrp,ry->xpy", before, dense(local.tensor(x))[:, 0], after, optimize=True)
        for x in units
    ]
    embedding = np.array([in_fock_order(x.ravel()) for x in columns]).T
    expected = embedding.conj().T @ twin @ embedding
    limit = 1e-12 * np.abs(expected).max()
    assert np.abs(np.array([local(x) for x in units]).T - expected).max() < limit
    if width == 2:
        assert local_diagonal(environment, site) == pytest.approx(
            expected.diagonal().real, abs=limit
        )


@pytest.mark.parametrize("time", [0.05, -0.4, 3.0])
@pytest.mark.parametrize(("site", "width"), [(2, 1), (0, 2), (2, 2)])
def test_the_local_exponential(site, width, time):
    operator, state = operators(site)[0], recentred(random_mps(width), 0, SITES - 1)
    state = recentred(state, SITES - 1, site)
    environment = Environment(state, build_mpo(operator + operator.dagger(), SITES), state)
    local = LocalOperator(environment, site, width)
    x = filled(local.tensor(np.zeros(local.size)), np.random.default_rng(site), complex)
    twin = np.array([local(unit) for unit in np.eye(local.size)]).T
    expected = scipy.linalg.expm(-1j * time * twin) @ x.data
    assert np.linalg.norm(expected - x.data) > 0.01 * np.linalg.norm(expected)
    error = np.linalg.norm(local.evolved(x, time, 1e-10).data - expected)
    assert error < 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize("avoided", [0, 2])
@pytest.mark.parametrize("site", [0, 1, 2])
def test_the_lowest_local_level(site, avoided):
    operator, state = operators(site)[0], recentred(random_mps(site), 0, SITES - 1)
    state = recentred(state, SITES - 1, site)
    environment = Environment(state, build_mpo(operator + operator.dagger(), SITES), state)
    local, rng = LocalOperator(environment, site, 2), np.random.default_rng(site)
    twin = np.array([local(unit) for unit in np.eye(local.size)]).T
    avoid = 3 * np.linalg.eigh(twin)[1].T[:avoided]
    twin += avoid.T @ avoid.conj()
    guess, diagonal = rng.normal(size=local.size), local_diagonal(environment, site)
    energy, x = local.lowest(guess, list(avoid), diagonal, 3.0, 1e-9)
    assert energy == pytest.approx(np.linalg.eigvalsh(twin)[0], abs=1e-9)
    assert np.linalg.norm(x) == pytest.approx(1) and twin @ x == pytest.approx(energy * x, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("spectrum", ["falling", "equal", "rank 1", "diagonal"])
def test_density_matrices_of_every_size_on_both_sides_of_the_switch_to_lapack(spectrum, dtype):
    rng, sizes = np.random.default_rng(0), [1, 2, 3, 4, 7, 16, 33, 56, 57]
    bond = Bond.of(dict(enumerate(sizes)))
    density, limit = zeros(bond, NO_LEG, bond, NO_LEG, dtype), 100 * float(np.finfo(dtype).eps)
    expected = []
    for _, block in density.matrices():
        size = len(block)
        mixed = rng.normal(size=(size, size, 2)) @ [1, 1j if dtype != np.float64 else 0]
        vectors = np.eye(size)[::-1] if spectrum == "diagonal" else np.linalg.qr(mixed)[0]
        weights = {"equal": np.ones(size), "rank 1": np.eye(size)[-1]}.get(
            spectrum, np.geomspace(1e-20, 1, size)
        )
        block[:] = (vectors * weights) @ vectors.conj().T
        expected.append(weights)
    weights, states = diagonalize(density.rows, density.data, np.zeros(len(sizes), int), 1e-18)
    assert weights == pytest.approx(np.concatenate(expected), abs=limit)
    vectors = matrix(density.with_data(states))
    assert np.abs(vectors.conj().T @ vectors - np.eye(len(weights))).max() < limit
    assert np.abs(matrix(density) @ vectors - vectors * weights).max() < limit


def test_a_fit_in_a_window_keeps_the_bases_outside():
    x = recentred(recentred(random_mps(0), 0, SITES - 1), SITES - 1, 1)
    rng = np.random.default_rng(1)
    y = [x[0], *(filled(tensor, rng, complex) for tensor in x[1:4]), x[4]]
    total = fit([(1, None, x), (2j, None, y)], Truncation(100, 1e-24), 0, 1, (1, 3))
    assert total[0] is x[0] and total[4] is x[4]
    assert vector(total) == pytest.approx(vector(x) + 2j * vector(y))


@pytest.mark.parametrize("seed", SEEDS)
def test_sums_and_moves_of_the_centre(seed):
    (operator, twin), x, y = operators(seed, (0, 1)), random_mps(seed), random_mps(seed, (3, 3))
    expected = 2j * twin @ vector(x) - 0.5 * vector(y)
    parts = [(2j, build_mpo(operator, SITES), x), (-0.5, None, y)]
    total = recentred(fit(parts, Truncation(100, 1e-24), 1e-12), 0, 3)
    assert np.linalg.norm(vector(total) - expected) < 1e-10 * np.linalg.norm(expected)
    assert np.linalg.norm(total[3].data) == pytest.approx(np.linalg.norm(expected))


def test_a_sum_is_none_only_if_it_cancels():
    x, limits = random_mps(0), Truncation(100, 1e-24)
    assert fit([(1, None, x), (-1, None, x)], limits, 0) is None
    for cutoff in (1e-24, 1e-10):
        with pytest.raises(FloatingPointError):
            fit([(np.nan, None, x), (1, None, x)], Truncation(100, cutoff), 0)


@pytest.mark.parametrize("site", [0, 2, 4])
def test_operators_on_one_site_carry_their_strings(site):
    f, x = fock(SITES), random_mps(site)
    for ours, theirs in [
        (cdag(site, "down"), f.cdag(site, 1)),
        (c(site, "up") * n(site, "down"), f.c(site, 0) @ f.n(site, 1)),
        (cdag(site, "down") * c(site, "up"), f.cdag(site, 1) @ f.c(site, 0)),
    ]:
        family = MultiTargetMps(x, 2, np.array([x[2].data, x[2].data.conj()]))
        mpo = build_mpo(ours, SITES)
        assert vector(_algebra.gated(mpo, to_quimb(x))) == pytest.approx(theirs @ vector(x))
        image = family_to_quimb(emitted(mpo, family))
        # A copy has no blocks at hand, as after a journey to a worker.
        for found, member in zip(
            family_blocks(image.copy()).members(), family.members(), strict=True
        ):
            assert vector(found) == pytest.approx(theirs @ vector(member))
    absent, x = build_mpo(c(site, "up"), SITES), random_mps(0, (0, 2))
    assert _algebra.gated(absent, to_quimb(x)) is None
    assert emitted(absent, MultiTargetMps.of(x)) is None


@pytest.mark.parametrize("electrons", [(2, 2), (3, 2), (3, 3), (1, 2)])
@pytest.mark.parametrize(("mirror", "flip"), [(True, False), (False, True), (True, True)])
def test_the_mirror_and_spin_inversion_carry_their_signs(mirror, flip, electrons):
    x, modes = random_mps(0, electrons), 2 * SITES
    expected = np.zeros(4**SITES, dtype=complex)
    for index, amplitude in enumerate(vector(x)):
        occupied = [divmod(m, 2) for m in range(modes) if index >> (modes - 1 - m) & 1]
        moved = [2 * (SITES - 1 - j if mirror else j) + (s ^ flip) for j, s in occupied]
        swaps = sum(a > b for k, a in enumerate(moved) for b in moved[k + 1 :])
        expected[sum(1 << (modes - 1 - m) for m in moved)] = (-1) ** swaps * amplitude
    line = tuple(range(SITES))
    system = System(SITES, Operator(), sum(electrons), None, (), (), True, False, line)
    chain = LatticeChain(system, line, HUBBARD)
    g = Symmetry(tuple(range(SITES)[:: -1 if mirror else 1]), flip)
    (found,) = chain.moved(g, MultiTargetMps.of(x, 1)).members()
    assert vector(found) == pytest.approx(expected)


@pytest.mark.parametrize("entry", [-1e-19, 1e-19j, -1e-25])
def test_eigenvectors_stay_orthonormal_beside_an_entry_that_is_rounding(entry):
    """A degenerate manifold has such density matrices, and an error here splits its energies."""
    matrix = np.array([[0.5, entry, 1e-13], [np.conj(entry), 0.3, 0.1], [1e-13, 0.1, 0.2]])
    side = Bond.of({0: 3}).fused(NO_LEG)
    weights, states = diagonalize(side, matrix.ravel().copy(), np.zeros(1, np.int64), 1e-16)
    states = states.reshape(3, 3)
    np.testing.assert_allclose(states.conj().T @ states, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(states * weights @ states.conj().T, matrix, atol=1e-14)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize(("site", "width"), [(0, 2), (2, 1), (2, 2)])
def test_idle_threads_share_the_products_with_one_vector(site, width, threads, monkeypatch):
    operator, state = operators(site)[0], recentred(random_mps(width), 0, SITES - 1)
    state = recentred(state, SITES - 1, site)
    environment = Environment(state, build_mpo(operator + operator.dagger(), SITES), state)
    local, teams = LocalOperator(environment, site, width), []
    x = filled(local.tensor(np.zeros(local.size)), np.random.default_rng(site), complex)
    twin = np.array([local(unit) for unit in np.eye(local.size)]).T
    monkeypatch.setattr(_local, "_ENTRIES_FOR_A_THREAD", 1)
    monkeypatch.setattr(
        _local, "together", lambda parts: teams.append(len(parts)) or together(parts)
    )

    def task(context):
        diagonal = twin.diagonal().real.copy()
        return local.evolved(x, 0.4, 1e-10).data, local.lowest(x.data, [], diagonal, 3.0, 1e-9)[0]

    ((evolved, energy),) = LocalRunner(RunResources("run", threads, 2**30)).compute(
        [Task("t", task)]
    )
    assert teams == [threads if site else 1] * 2
    assert evolved == pytest.approx(scipy.linalg.expm(-0.4j * twin) @ x.data, abs=1e-8)
    assert energy == pytest.approx(np.linalg.eigvalsh(twin)[0], abs=1e-9)
