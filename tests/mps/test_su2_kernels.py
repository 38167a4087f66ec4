"""SU(2) tensors beside dense vectors, with all coupling coefficients of the twins from SymPy."""

import itertools
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from oracle import fock
from sympy import Rational
from sympy.physics import wigner
from test_blocks import SITES, filled, in_fock_order, operators, vector

from mpsrixs.model import _wigner
from mpsrixs.model._elementary import local_spin
from mpsrixs.model._operator import Operator, largest, total
from mpsrixs.model._sites import HUBBARD, spin_space
from mpsrixs.model._symmetry import Symmetry, System
from mpsrixs.model._tensor_operators import added_spin, by_rank, component, is_scalar
from mpsrixs.mps.blocks._environment import Environment, overlap
from mpsrixs.mps.blocks._legs import key_of, unpacked
from mpsrixs.mps.blocks._local import LocalOperator, local_diagonal
from mpsrixs.mps.blocks._spectator import placed
from mpsrixs.mps.blocks._state import MultiTargetMps, emitted, random_state, recentred
from mpsrixs.mps.blocks._sweep import Sweep, fit
from mpsrixs.mps.blocks._tensor import as_left
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.on_quimb import _algebra
from mpsrixs.mps.on_quimb._convert import to_blocks, to_quimb
from mpsrixs.operators import S, c, cdag, n

LINE = tuple(range(SITES))
EXACT = Truncation(1000, 1e-24)
SITE_SPINS = [(0, 0), (1, 1), (3, 0)]  # the first state of each multiplet, and twice its spin


def chain_of(hamiltonian=None, space=HUBBARD, sites=SITES):
    line = tuple(range(sites))
    system = System(
        sites, hamiltonian or Operator(), 0, None, (), (), True, True, line, space=space
    )
    return Su2Chain(LatticeChain(system, line, space))


CHAIN = chain_of()


def halves(*twice):
    return [Rational(int(x), 2) for x in twice]


@cache
def coupling(a, b, j):
    """Return <a m; b m'|j M> as [m, m', M], each from the top down."""
    table = np.zeros((a + 1, b + 1, j + 1))
    for x, y, z in np.ndindex(table.shape):
        table[x, y, z] = wigner.clebsch_gordan(*halves(a, b, j, a - 2 * x, b - 2 * y, j - 2 * z))
    return table


def steps(rank):
    """Yield each value of a leg as its multiplet's states [m, site's state, spectator's state]."""
    for first, spin in SITE_SPINS:
        for both in range(abs(spin - rank), spin + rank + 1, 2):
            states = np.zeros((both + 1, 4, rank + 1))
            states[:, first : first + spin + 1] = coupling(spin, rank, both).transpose(2, 0, 1)
            yield from [states] * (both + 1)


def multiplet(state):
    """Return a state as [M, the spectator's m, Fock state], by adding one site after another."""
    whole = {0: np.ones((1, 1, 1, 1))}  # by the bond's key: [multiplet, M, spectator, sites]
    for tensor in map(as_left, state):
        grown, own = {}, list(steps(len(tensor.row_leg) // 4 - 1))
        for left, step, right, block in tensor.blocks():
            if left in whole:
                j, new = (up - down for _, up, down in map(unpacked, (left, right)))
                site = np.tensordot(coupling(j, len(own[step]) - 1, new), own[step], (1, 0))
                part = np.einsum("ab,amqx,mMsr->bMqrxs", block, whole[left], site, optimize=True)
                shape = *part.shape[:2], part.shape[2] * part.shape[3], -1
                grown[right] = grown.get(right, 0) + part.reshape(shape)
        whole = grown
    ((members,),) = whole.values()
    return np.array([[in_fock_order(x) for x in member] for member in members])


def inner(bra, ket):
    return np.vdot(bra, ket) / len(ket)


def random_multiplet(seed, charge=(3, 2), spectator=(0, 0)):
    rng, legs = np.random.default_rng(seed), placed(CHAIN.legs, *spectator)
    density = np.tile(np.divide(charge, SITES), (SITES, 1))
    return [filled(x, rng, complex) for x in random_state(legs, key_of(charge), density, seed, 2)]


def scalar(seed):
    """Return a random Hermitian operator that keeps the spin, and the oracle's matrix of it."""
    rng, f = np.random.default_rng(seed), fock(SITES)

    def hop(i, j):
        ours = total(cdag(i, s) * c(j, s) for s in ("up", "down"))
        return ours, sum(f.cdag(i, s) @ f.c(j, s) for s in (0, 1))

    def chirality(*sites):
        turns = [
            (p, np.linalg.det(np.eye(3)[list(p)]).round()) for p in itertools.permutations(range(3))
        ]
        axes = [(["xyz"[k] for k in p], sign) for p, sign in turns]
        i, j, k = sites
        return (
            total(sign * S(i, x) * S(j, y) * S(k, z) for (x, y, z), sign in axes),
            sum(sign * f.spin(i, x) @ f.spin(j, y) @ f.spin(k, z) for (x, y, z), sign in axes),
        )

    parts = [chirality(*rng.permutation(SITES)[:3].tolist())]
    for i, j, k, m in rng.integers(SITES, size=(5, 4)).tolist():
        (a, x), (b, y) = hop(i, j), hop(k, m)
        parts += [(a, x), (a * b, x @ y)]
    weights = (rng.normal(size=(len(parts), 2)) @ [1, 1j]).tolist()
    ours, theirs = (
        sum(w * part[k] for w, part in zip(weights, parts, strict=True)) for k in (0, 1)
    )
    return ours + ours.dagger(), (theirs + theirs.conj().T).toarray()


@pytest.mark.parametrize("seed", range(3))
def test_the_coefficients_are_sympys(seed):
    rng, seen = np.random.default_rng(seed), np.zeros(3, int)

    def third(a, b):
        return int(rng.choice(_wigner.couplings(a, b)))

    for large in (3, 3, 3, 8, 61) * 8:
        j, (s, a, k) = int(rng.integers(large + 1)), rng.integers(4, size=3).tolist()
        J, b, bra, out = third(j, s), third(a, k), third(j, a), third(s, k)
        new, m, mu = third(J, b), j - 2 * int(rng.integers(j + 1)), s - 2 * int(rng.integers(s + 1))
        six, nine = (j, s, J, b, new, third(s, b)), (j, s, J, a, k, b, bra, out, new)
        ours = _wigner.clebsch_gordan(j, m, s, mu, J), _wigner.six_j(*six), _wigner.nine_j(*nine)
        theirs = [
            wigner.clebsch_gordan(*halves(j, s, J, m, mu, m + mu)),
            wigner.wigner_6j(*halves(*six)),
            wigner.wigner_9j(*halves(*nine)),
        ]
        assert ours == pytest.approx(list(map(float, theirs)), abs=1e-14)
        seen += np.abs(ours) > 1e-9
    assert seen.min() > 10


@pytest.mark.parametrize("added", [(0, 0), (1, 0), (0, -1), (1, -1), (-1, -1)])
def test_an_operator_is_the_sum_of_its_ranks(added):
    operator, q = operators(2, added)[0], added[0] - added[1]
    tops, raising = list(by_rank(operator)), total(S(site, "+") for site in LINE)
    assert len({added_spin(top) for top in tops}) == len(tops) > 1
    assert largest(total(component(top, q) for top in tops) - operator) < 1e-12
    assert all(largest(raising * top - top * raising) < 1e-12 for top in tops)
    assert is_scalar(scalar(0)[0]) and not is_scalar(operator) and not is_scalar(n(0, "up"))


@pytest.mark.parametrize("charge", [(2, 2), (3, 2), (4, 2), (4, 1)])
def test_a_state_is_a_multiplet_with_the_norm_of_its_entries(charge):
    x, f, spin = random_multiplet(0, charge), fock(SITES), (charge[0] - charge[1]) / 2
    members = multiplet(x)[:, 0]
    squared = sum((each := sum(f.spin(i, axis) for i in LINE)) @ each for axis in "xyz")
    assert members @ squared.T == pytest.approx(spin * (spin + 1) * members, abs=1e-9)
    centred = recentred(recentred(x, 0, SITES - 1), SITES - 1, 2)
    assert np.linalg.norm(members, axis=1) == pytest.approx(np.linalg.norm(centred[2].data))
    assert vector(CHAIN.top_member(recentred(centred, 2, 0))) == pytest.approx(members[0])


@pytest.mark.parametrize(
    ("charge", "spectator"), [((2, 2), (0, 0)), ((3, 2), (1, 2)), ((3, 3), (4, 1))]
)
def test_matrix_elements_of_a_scalar_and_of_its_square(charge, spectator):
    (operator, twin), (bra, ket) = (
        scalar(1),
        (random_multiplet(k, charge, spectator) for k in (0, 1)),
    )
    mpo, left, right = CHAIN.mpo_of(operator), multiplet(bra), multiplet(ket)
    for ours, theirs in ((None, np.eye(len(twin))), (mpo, twin), (mpo.squared, twin @ twin)):
        assert overlap(bra, ket, ours) == pytest.approx(inner(left, right @ theirs.T))


def test_the_mpo_of_any_operator_gives_its_mean_over_the_multiplet():
    (operator, twin), x = operators(3), random_multiplet(0, (4, 2))
    expected = inner(multiplet(x), multiplet(x) @ twin.T)
    assert overlap(x, x, CHAIN.mpo_of(operator)) == pytest.approx(expected)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("sites", [(0, 4), (3, 1), (2, 3), (2, 2)])
def test_overlaps_and_sums_move_the_spectator(sites, rank):
    bra, ket = (random_multiplet(k, (3, 2), (site, rank)) for k, site in enumerate(sites))
    assert overlap(bra, ket) == pytest.approx(inner(multiplet(bra), multiplet(ket)))
    both = fit([(1, None, bra), (2j, None, ket)], EXACT, 0, sector=CHAIN.common_sector(ket))
    assert multiplet(both) == pytest.approx(multiplet(bra) + 2j * multiplet(ket), abs=1e-9)


def with_spectator(components):
    """Return (2 K + 1)^-1/2 sum_q (-1)^(K - q) x_q |K, -q>, from x as [M, q, Fock state]."""
    count = components.shape[1]
    return (components * (-1.0) ** np.arange(count)[:, None])[:, ::-1] / count**0.5


@pytest.mark.parametrize("charge", [(2, 2), (3, 2)])
@pytest.mark.parametrize("sites", [(2, 2, 2), (0, 3, 1), (4, 1, 4)])
@pytest.mark.parametrize("rank", [0, 2])
def test_tensor_operators_are_applied_and_coupled(rank, sites, charge):
    (i, j, centre), x, f = sites, random_multiplet(1, charge), fock(SITES)
    added = [f.cdag(i, 0) + 0.5j * f.cdag(j, 0), f.cdag(i, 1) + 0.5j * f.cdag(j, 1)]
    removed = [f.c(j, 1), -f.c(j, 0)]

    def applied(top, state, rank):
        mpo = CHAIN.acting(top, state, centre, rank)
        if mpo.is_product:
            return emitted(mpo, MultiTargetMps.of(state)).tensors
        return fit([(1, mpo, state)], EXACT, 0)

    inside = np.stack([multiplet(x)[:, 0] @ each.T for each in added], axis=1)
    b = applied(cdag(i, "up") + 0.5j * cdag(j, "up"), x, None)
    assert multiplet(b) == pytest.approx(with_spectator(inside), abs=1e-9)
    final = np.einsum(
        "pqr,pmqx->mrx", coupling(1, 1, rank), [inside @ each.T.toarray() for each in removed]
    )
    assert np.abs(final).max() > 0.1
    assert multiplet(applied(c(j, "down"), b, rank)) == pytest.approx(
        with_spectator(final), abs=1e-9
    )


def test_the_elastic_state_of_a_vector_operator_is_the_total_spin_on_the_ground_state():
    x, f = random_multiplet(0, (4, 2)), fock(SITES)
    sx, sy, sz = (sum(f.spin(i, axis) for i in LINE) for axis in "xyz")
    spin = [-(sx + 1j * sy) / 2**0.5, sz, (sx - 1j * sy) / 2**0.5]
    expected = with_spectator(np.stack([multiplet(x)[:, 0] @ each.T for each in spin], axis=1))
    sector = CHAIN.reached(key_of((4, 2)), [S(0, "+")])
    found = multiplet(CHAIN.within(sector, x))
    assert abs(inner(found, expected)) == pytest.approx(inner(expected, expected).real ** 0.5)
    singlet = random_multiplet(0, (3, 3))
    assert CHAIN.within(CHAIN.reached(key_of((3, 3)), [S(0, "+")]), singlet) is None


@pytest.mark.parametrize(("site", "width"), [(0, 2), (1, 2), (2, 1), (3, 2)])
def test_the_local_operator_is_the_projection_of_the_whole(site, width):
    (operator, twin), state = scalar(site), random_multiplet(width, (2, 1), (2, 2))
    state = recentred(
        recentred(state, 0, SITES - 1, Truncation(4, 0)), SITES - 1, site, Truncation(4, 0)
    )
    environment = Environment(state, CHAIN.mpo_of(operator), state)
    local = LocalOperator(environment, site, width)
    units = np.eye(local.size)

    def embedded(x):
        tensors = [local.tensor(x)]
        if width == 2:
            sweep = Sweep(state, EXACT)
            sweep.split(site, tensors, True)
            tensors = sweep.state[site : site + 2]
        return multiplet([*state[:site], *tensors, *state[site + width :]])

    basis = np.array(list(map(embedded, units)))
    assert np.tensordot(basis.conj(), basis, [(1, 2, 3)] * 2) / 2 == pytest.approx(units, abs=1e-10)
    expected = np.tensordot(basis.conj(), basis @ twin.T, [(1, 2, 3)] * 2) / 2
    assert pytest.approx(expected, abs=1e-9) == np.array(list(map(local, units))).T
    assert local_diagonal(environment, site, width) == pytest.approx(expected.diagonal().real)
    x = filled(local.tensor(units[0]), np.random.default_rng(0), complex)
    evolved = scipy.linalg.expm(-0.2j * expected) @ x.data
    assert local.evolved(x, 0.2, 1e-11).data == pytest.approx(evolved, abs=1e-8)


def test_the_tables_grow_for_large_spins():
    """Twenty parallel spins 3/2 have <S_i . S_j> = 9/4, and bond spins up to 30."""
    bond = total(local_spin(3, axis) * local_spin(17, axis) for axis in "xyz")
    chain = chain_of(space=spin_space(3), sites=20)
    state = random_state(chain.legs, key_of((60, 0)), np.tile([3.0, 0], (20, 1)), 0)
    mpo, norm = chain.mpo_of(bond), overlap(state, state)
    assert overlap(state, state, mpo) / norm == pytest.approx(9 / 4)
    assert overlap(state, state, mpo.squared) / norm == pytest.approx(81 / 16)


@pytest.mark.parametrize(
    ("charge", "spectator"),
    [((2, 2), (0, 0)), ((3, 3), (0, 0)), ((3, 3), (1, 2)), ((3, 3), (3, 1)), ((2, 2), (2, 1))],
)
def test_the_mirror_carries_its_signs(charge, spectator):
    x, modes = random_multiplet(0, charge, spectator), 2 * SITES
    before = multiplet(x)
    expected = np.zeros_like(before)
    for index in range(4**SITES):
        occupied = [divmod(m, 2) for m in range(modes) if index >> (modes - 1 - m) & 1]
        moved = [2 * (SITES - 1 - j) + s for j, s in occupied]
        swaps = sum(a > b for a, b in itertools.combinations(moved, 2))
        expected[..., sum(1 << (modes - 1 - m) for m in moved)] = (-1) ** swaps * before[..., index]
    (found,) = CHAIN.moved(Symmetry(LINE[::-1]), MultiTargetMps.of(x, 1)).members()
    assert multiplet(found) == pytest.approx(expected)


def test_quimb_adds_and_overlaps_multiplets_and_a_change_in_place_is_seen():
    x, y = (random_multiplet(seed, (3, 2), (2, 2)) for seed in (0, 1))
    both = _algebra.compressed(_algebra.summed([1, 2j], [to_quimb(x), to_quimb(y)]), EXACT)
    assert multiplet(to_blocks(both)) == pytest.approx(multiplet(x) + 2j * multiplet(y), abs=1e-9)
    assert _algebra.overlap(to_quimb(x), to_quimb(y)) == pytest.approx(overlap(x, y))
    network = to_quimb(x)
    for block in network[2].data.blocks.values():
        block *= 3
    assert multiplet(to_blocks(network)) == pytest.approx(3 * multiplet(x))
