"""The ground states of infinite lattices, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import model_alone
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.uniform import _order
from mpsrixs.mps.uniform._idmrg import grown, random_start
from mpsrixs.mps.uniform._supercell import Supercell
from mpsrixs.mps.uniform._vumps import vumps
from mpsrixs.operators import S, c, cdag, n

CHAIN = {"kind": "chain", "sites": "infinite"}
PAIRS = {"kind": "cell", "axes": [[2]], "positions": [[0], [1]], "shape": ["infinite"]}
BOND, SITE = [[0], [1]], [[0]]
XY, ZZ = "S(0,x)*S(1,x) + S(0,y)*S(1,y)", "S(0,z)*S(1,z)"


def spins(*terms, lattice=CHAIN, spin=0.5, **model):
    listed = (
        {"terms": [{"sites": sites, "operator": text} for sites, text in terms]} if terms else {}
    )
    model = {"kind": "spin", "spin": spin, **listed, **model}
    return {"lattice": lattice, "model": model, "solver": {"max_bond": 40, "accuracy": 0.05}}


def heisenberg(bond, tolerance):
    cell = Supercell.smallest(Problem(model_alone(spins(J=1.0), "")).system())
    state = grown(random_start(cell, 0), Truncation(bond, 1e-12), 12, 1e-5)
    return state, vumps(state, tolerance, 200, lambda _: None)


def test_vumps_goes_on_where_the_energy_has_long_settled():
    rough, state = heisenberg(16, 1e-8)
    assert abs(rough.site_energy - state.site_energy) < 3e-4
    assert state.correlation_length > 1.5 * rough.correlation_length and state.residual <= 1e-8
    assert 0 < state.site_energy - (0.25 - np.log(2)) < 1e-4


@pytest.mark.parametrize("positions", [range(2), range(-3, 8), range(1, 40)])
def test_the_ground_state_has_no_excess_energy_in_any_window(positions):
    state = heisenberg(12, 1e-9)[1]
    for centre in (positions[0], positions[-1]):
        tensors, h = state.piece(positions, centre), state.excess(positions)
        assert overlap(tensors, tensors) == pytest.approx(1, abs=1e-7)
        assert abs(overlap(tensors, tensors, h)) < 1e-7
    assert 0 < overlap(tensors, tensors, h.squared) < 1e-3 * len(positions)


def test_a_staggered_moment_that_the_bond_invents_does_not_last():
    orders = [_order.harmonics(heisenberg(bond, 1e-5)[1])[1] for bond in (18, 12, 8)]
    assert _order.is_visible(orders[0]) and not _order.lasts(orders)


def test_free_electrons_have_their_correlations():
    model = {"U": 0.0, "hole_doping": 1 / 3, "terms": [{"sites": SITE, "operator": "2"}]}
    state = mpsrixs.ground_state({"lattice": CHAIN, "model": model, "solver": {"accuracy": 0.2}})
    assert state.energy == pytest.approx(2 - 4 / np.pi * np.sin(np.pi / 3), abs=2e-3)
    assert state.expect(n(7)) == pytest.approx(2 / 3, abs=1e-4) and state.degeneracy == 1
    found = state.correlations(lambda i: cdag(i, "up"), lambda j: c(j, "up"), sites=range(6))
    apart = np.subtract.outer(range(6), range(6))
    np.testing.assert_allclose(found, np.sinc(apart / 3) / 3, atol=5e-3)


@pytest.mark.slow
def test_the_aklt_chain_has_its_correlation_length():
    dot = f"({XY} + {ZZ})"
    state = mpsrixs.ground_state(spins((BOND, f"{dot} + {dot}*{dot}/3"), spin=1))
    assert state.energy == pytest.approx(-2 / 3) and state.degeneracy == 1
    assert state.correlation_length == pytest.approx(1 / np.log(3), rel=1e-3)
    found = state.correlations(lambda i: S(i, "z"))
    np.testing.assert_allclose(found[0, 1:], 4 / 3 * (-1 / 3) ** np.arange(1, 16), atol=1e-4)


def zigzag(first, second, third, fourth):
    bonds = [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 0], [1, 0]], [[0, 1], [1, 1]]
    pairs = zip(bonds, (first, second, third, fourth), strict=True)
    return [(sites, f"{J}*({XY} + {ZZ})") for sites, J in pairs if J]


ISING = -1.063544409973365  # Pfeuty's energy at half of the critical field
ISING_ORDER = 0.75**0.25 / 4


@pytest.mark.parametrize(
    ("job", "energy", "degeneracy", "operator", "mean"),
    [
        (spins(J=1.0, J_prime=0.5), -3 / 8, 2, S(0, "z") * S(1, "z"), -1 / 8),
        (spins(*zigzag(1, 1, 0.5, 0.5), lattice=PAIRS), -3 / 8, 2, S(0, "z") * S(1, "z"), -1 / 8),
        (spins((BOND, f"{XY} - 2*{ZZ}")), -1 / 2, 2, S(0, "z") + S(0, "z") * S(9, "z"), 1 / 4),
        (
            spins((BOND, f"-4*{ZZ}"), (SITE, "-S(0,x)")),
            *(ISING, 2, S(0, "z") + S(0, "z") * S(20, "z"), ISING_ORDER),
        ),
        pytest.param(
            spins((BOND, "-4*S(0,y)*S(1,y)"), (SITE, "-S(0,z)")),
            *(ISING, 2, S(0, "y") * S(20, "y"), ISING_ORDER),
            marks=pytest.mark.slow,
        ),
        (spins((BOND, f"-{ZZ}"), ([[0], [2]], f"0.9*{ZZ}")), -0.225, 4, S(0, "z") * S(1, "z"), 0),
        (spins((SITE, "3*S(0,z)"), J=1.0), -5 / 4, 1, S(0, "z"), -1 / 2),
        pytest.param(
            spins(J=-1.0), -1 / 4, 3, S(0, "z") * S(5, "z"), 1 / 12, marks=pytest.mark.slow
        ),
    ],
    ids=[
        "dimers",
        "dimers across cells",
        "ferromagnet",
        "Ising",
        "Ising along y",
        "period 4",
        "saturated",
        "isotropic",
    ],
)
def test_a_broken_symmetry_is_averaged_over_its_partners(job, energy, degeneracy, operator, mean):
    state = mpsrixs.ground_state(job)
    assert state.converged and state.degeneracy == degeneracy
    assert state.energy == pytest.approx(energy, abs=1e-6)
    assert state.expect(operator) == pytest.approx(mean, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.4, 0.03])
def test_a_field_gives_a_magnetization_that_no_cell_holds(field):
    state = mpsrixs.ground_state(spins((BOND, XY), (SITE, f"{field}*S(0,z)")))
    assert state.expect(S(0, "z")) == pytest.approx(-np.arcsin(field) / np.pi, abs=1e-3)


@pytest.mark.slow
def test_a_ferrimagnet_is_not_taken_for_a_state_without_a_moment():
    state = mpsrixs.ground_state(spins(*zigzag(1, 1, 0, 0), lattice=PAIRS, spin=[1, 0.5]))
    cell = [S(i, "z") + S(i + 1, "z") for i in (0, 30)]
    assert state.expect(cell[0] * cell[1]) == pytest.approx(1 / 12, abs=1e-4)


@pytest.mark.slow
def test_phase_separation_is_owned_up_to():
    job = {"lattice": CHAIN, "model": {"kind": "t-J", "J": 5.0, "hole_doping": 0.5}}
    with pytest.warns(UserWarning, match="may separate into phases"):
        assert not mpsrixs.ground_state(job | {"solver": {"max_bond": 24}}).converged


@pytest.mark.parametrize("symmetry", ["auto", "abelian"])
def test_free_spins_are_owned_up_to(symmetry):
    job = spins(([[0, 0], [0, 1]], f"-({XY} + {ZZ})"), lattice=PAIRS)  # a triplet in each cell
    job["solver"]["symmetry"] = symmetry
    with pytest.warns(UserWarning, match="as free spins are"):
        assert not mpsrixs.ground_state(job).converged


def test_a_ladder_in_the_haldane_phase_is_no_sum_of_states_with_whole_spins():
    job = spins(lattice={"kind": "ladder", "rungs": "infinite"}, J=1.0, J_rung=-1.0)
    found = mpsrixs.ground_state(job)
    assert found.converged and found.correlation_length < 12


def test_a_state_that_cannot_grow_is_owned_up_to(monkeypatch):
    def small(state, limits, *rest):
        return grown(state, limits, *rest) if limits.max_bond <= 16 else None

    monkeypatch.setattr("mpsrixs.mps.uniform._search.grown", small)
    with pytest.warns(UserWarning, match="fixed-point equations"):
        mpsrixs.ground_state(spins(J=1.0))


def test_a_state_that_misses_its_fixed_point_is_owned_up_to(monkeypatch):
    def unfinished(state, *_):
        return replace(state, residual=0.3)

    monkeypatch.setattr("mpsrixs.mps.uniform._search.vumps", unfinished)
    with pytest.warns(UserWarning, match="fixed-point equations have the residual 3.0e-01"):
        mpsrixs.ground_state(spins(J=1.0, J_prime=0.5))
