"""Whole jobs with SU(2), beside those with abelian charges and beside exact diagonalization."""

import numpy as np
import pytest
from helpers import chain, error

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.operators import S, c, cdag, n

AXES = {"eta": 0.6, "omega": np.linspace(-4, 6, 21).tolist(), "q_over_pi": [[0.6]]}
LIGHT = {"photon_energy": 931.0, "lattice_constant": 3.9, "incidence": 25.0, "two_theta": 130.0}
RESONANT = {"gamma": 1.0, "omega_in": [0.5]}
PATHS = [
    {"absorb": cdag(2, "up") + 0.5j * cdag(3, "down") * n(4, "up"), "emit": c(3, "up")},
    {"absorb": S(1, "x") * S(3, "z"), "emit": 0.7 * n(2, "down"), "potential": -2 * n(2)},
]
SPECTRA = {
    "rixs": {"channels": ["pi", "left-sigma"], "geometry": LIGHT, "core_potential": 4.0} | RESONANT,
    "structure-factor": {"channels": ["xx", "charge"]},
    "photoemission": {"channels": ["removal", "addition"]},
    "pair-photoemission": {"k_over_pi": [[0.3], [-0.3]], "q_over_pi": None} | RESONANT,
    "raman": {"channels": ["xx"], "q_over_pi": None} | RESONANT,
    "two-photon": {"channels": ["xx"], "q_over_pi": None} | RESONANT,
    "custom": {"paths": PATHS, "q_over_pi": None} | RESONANT,
}
# A fork at the end of a half-filled chain makes a triplet, by a theorem of Lieb.
BENT = [[i, i + 1, 1.0] for i in range(6)] + [[5, 7, 1.0]]
GROUND_STATES = {
    1: ({"kind": "chain", "sites": 8}, 8),
    2: ({"kind": "chain", "sites": 7}, 7),
    3: ({"kind": "custom", "positions": [[x] for x in range(8)], "bonds": BENT}, 8),
}


def job_of(degeneracy, kind):
    lattice, electrons = GROUND_STATES[degeneracy]
    spectrum = {key: x for key, x in (AXES | SPECTRA[kind]).items() if x is not None}
    model = {"U": 6.0, "electrons": electrons}
    return {"lattice": lattice, "model": model, "spectrum": spectrum | {"kind": kind}}


def on(job, backend, **solver):
    return mpsrixs.run(job | {"solver": {"backend": backend, **solver}})


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize("degeneracy", GROUND_STATES)
def test_with_nothing_truncated_a_multiplet_has_the_mean_of_its_members(degeneracy, kind):
    job = job_of(degeneracy, kind)
    job = with_changes(job, {"lattice.sites": 6} if degeneracy == 1 else {})
    job["model"]["electrons"] -= 2 * (degeneracy == 1)
    found, exact = on(job, "mps", accuracy=1e-4, max_bond=1400), on(job, "ed")
    assert found.symmetry == "SU(2)" and found.converged == 1
    assert found.ground_degeneracy == exact.ground_degeneracy == degeneracy
    assert error(found.intensity, exact.intensity) < 1e-4
    assert error(found.get("xas", [[0]]), exact.get("xas", [[0]])) < 1e-4


QUICK = [(1, "rixs"), (2, "structure-factor"), (3, "photoemission")]


@pytest.mark.parametrize(
    ("degeneracy", "kind"),
    [
        pytest.param(d, kind, marks=() if (d, kind) in QUICK else pytest.mark.slow)
        for d in GROUND_STATES
        for kind in SPECTRA
    ],
)
def test_truncated_jobs_agree_with_and_without_su2(degeneracy, kind):
    job = job_of(degeneracy, kind)
    exact, maps = on(job, "ed"), []
    for symmetry, name, bond in (("auto", "SU(2)", 40), ("abelian", "abelian", 56)):
        found = on(job, "mps", accuracy=0.02, max_bond=bond, symmetry=symmetry)
        assert found.symmetry == name and found.ground_degeneracy == degeneracy
        assert found.discarded_weight_final > 0 and found.bond_dimension_final <= bond
        maps.append(found.intensity)
    assert error(*maps) < 0.02 and error(maps[0], exact.intensity) < 0.02


def test_a_rank_that_no_final_state_has_is_exactly_forbidden():
    job = chain(2, 0, channels=["spin-flip"])
    job["model"]["phonons"] = {"frequency": 0.3, "coupling": 0.2, "max_quanta": 5}
    with pytest.warns(UserWarning, match="'spin-flip' is zero everywhere"):
        found = on(job, "mps")
    assert found.symmetry == "SU(2)" and found.converged == 1
    assert not found.intensity.any()


def test_one_solve_gives_both_channels():
    job = chain(4, [2, 2], channels=["spin-flip", "spin-conserved"], solver={"backend": "mps"})
    both, one = (
        mpsrixs.run(job),
        mpsrixs.run(with_changes(job, {"spectrum.channels": ["spin-flip"]})),
    )
    assert both.matvecs_intermediate == one.matvecs_intermediate > 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"solver.symmetry": "abelian"}, "solver.symmetry"),
        ({"model.extra": 0.1 * S(0, "z")}, "field"),
        ({"model.extra": 0.1 * S(0, "z") * S(1, "z")}, "anisotropy"),
        ({"model.extra": 0.1 * S(0, "x"), "model.electrons": 4}, "Sz is not conserved"),
        ({"model.electrons": [3, 1]}, "Sz is fixed"),
        ({"solver.method": "msbicg-whole"}, "whole states"),
    ],
)
def test_the_plan_and_the_result_say_when_the_route_is_abelian(changes, reason):
    job = chain(4, [2, 2], channels=["spin-flip"], solver={"backend": "mps"})
    assert "SU(2)" in mpsrixs.plan(job)
    job = with_changes(job, changes)
    assert reason in mpsrixs.plan(job) and mpsrixs.run(job).symmetry == "abelian"


def test_a_potential_that_feels_the_spin_takes_the_abelian_route():
    job = job_of(1, "custom")
    job["spectrum"]["paths"] = [PATHS[0] | {"potential": -2 * n(2, "up")}]
    job = with_changes(job, {"lattice.sites": 5, "model.electrons": 4})
    found = on(job, "mps")
    assert found.symmetry == "abelian" and error(found.intensity, on(job, "ed").intensity) < 1e-3


def test_one_member_of_a_triplet_is_not_its_mean():
    free = job_of(3, "structure-factor")
    fixed = with_changes(free, {"model.electrons": [4, 4]})
    found, exact = on(fixed, "mps"), on(fixed, "ed")
    assert found.symmetry == "abelian" and found.ground_degeneracy == 1
    assert (
        error(found.intensity, exact.intensity)
        < 1e-3
        < error(on(free, "ed").intensity, exact.intensity) / 10
    )


@pytest.mark.parametrize(
    ("model", "degeneracy"),
    [
        ({"spin": 0.5, "J": -1.0}, 13),  # the highest spin
        ({"spin": [0.5, 1.5], "J": 1.0}, 13),  # one that lies between the samples
    ],
)
def test_a_high_spin_is_found(model, degeneracy):
    lattice = {"kind": "cell", "axes": [[2]], "positions": [[0], [1]], "shape": [6]}
    bond = " + ".join(f"{model['J']}*S(0,{axis})*S(1,{axis})" for axis in "xyz")
    terms = [{"sites": sites, "operator": bond} for sites in ([[0, 0], [0, 1]], [[0, 1], [1, 0]])]
    job = {"lattice": lattice, "model": {"kind": "spin", "spin": model["spin"], "terms": terms}}
    found, other = (
        mpsrixs.ground_state(job | {"solver": {"backend": "mps", "symmetry": symmetry}})
        for symmetry in ("auto", "abelian")
    )
    assert found.degeneracy == other.degeneracy == degeneracy
    assert found.energy == pytest.approx(other.energy, abs=1e-3)
    total = sum(S(site, "z") for site in range(12))
    assert found.expect(total * total) == pytest.approx(6 * 7 / 3)


def spins(sites, spin=0.5, **model):
    return {
        "lattice": {"kind": "chain", "sites": sites},
        "model": {"kind": "spin", "spin": spin, "J": -1.0} | model,
    }


def exchange(i, j):
    return sum(S(i, axis) * S(j, axis) for axis in "xyz")


NAGAOKA = {
    "lattice": {"kind": "square", "shape": [3, 3]},
    "model": {"kind": "t-J", "J": 0.07, "electrons": 8},
}
RIVAL_SPINS = {
    "a singlet just below a ferromagnet": NAGAOKA,
    "S = 2, whose sample is the worst": spins(12, J_prime=0.39)
    | {"lattice": {"kind": "square", "shape": [4, 3], "periodic": [False, True]}},
    "S = 0 and 4 alike": with_changes(spins(8, J_prime=0.25), {"lattice.periodic": True}),
    "every even spin": spins(
        6, 1, extra=sum(-exchange(i, i + 1) * exchange(i, i + 1) for i in range(5))
    ),
    "spins too large for the first start": spins(3, 5, J=1.0),
}


@pytest.mark.parametrize("name", RIVAL_SPINS)
def test_no_total_spin_is_missed(name):
    found, exact = (
        mpsrixs.ground_state(RIVAL_SPINS[name] | {"solver": {"backend": backend}})
        for backend in ("mps", "ed")
    )
    assert found.degeneracy == exact.degeneracy
    assert found.energy == pytest.approx(exact.energy, abs=1e-3)


def ground_of_chain(hoppings):
    bonds = [[i, i + 1, t] for i, t in enumerate(hoppings) if t]
    sites = len(hoppings) + 1
    lattice = {"kind": "custom", "positions": [[x] for x in range(sites)], "bonds": bonds}
    solver = {"backend": "mps", "max_bond": 34}
    job = {"lattice": lattice, "model": {"U": 2.0, "electrons": sites}, "solver": solver}
    return mpsrixs.ground_state(job)


@pytest.mark.slow
def test_a_gap_between_spins_is_resolved_below_the_error_of_their_energies():
    """Weak bonds at the ends leave a spin on each. By Lieb's theorem the two form a singlet."""
    found = ground_of_chain([0.7, 1.0] * 8 + [0.7])
    assert found.converged and found.degeneracy == 1


@pytest.mark.slow
def test_truncation_is_not_taken_for_such_a_gap():
    """The spins of two odd chains are free, but truncation raises their triplet more."""
    with pytest.warns(UserWarning, match="may be degenerate"):
        found = ground_of_chain([1.0] * 8 + [0.0] + [1.0] * 8)
    assert not found.converged


def test_a_degenerate_singlet_and_triplet_are_weighted_and_share_their_elastic_line():
    """The two spins at the ends are free, and the dimer between them is a singlet."""
    job = chain(4, 4, channels=["spin-flip", "spin-conserved"])
    job["lattice"] = {
        "kind": "custom",
        "positions": [[x] for x in range(4)],
        "bonds": [[1, 2, 1.0]],
    }
    for elastic in (True, False):
        job["spectrum"]["elastic"] = elastic
        found, exact = on(job, "mps"), on(job, "ed")
        assert found.symmetry == "SU(2)" and found.ground_degeneracy == 4
        assert exact.intensity.max(["q", "omega_in", "omega"]).min() > 1e-4
        assert error(found.intensity, exact.intensity) < 1e-3


def test_quimb_gets_the_singlet_expanded():
    job = chain(8, [4, 4], solver={"max_bond": 30})
    state, hamiltonian = mpsrixs.quimb_ground_state(job)
    other, _ = mpsrixs.quimb_ground_state(with_changes(job, {"solver.symmetry": "abelian"}))
    assert state.max_bond() == 30 and abs(state.H @ other) == pytest.approx(1, abs=1e-4)
    assert state.H @ hamiltonian.apply(state) == pytest.approx(
        on(job, "ed").ground_energy, abs=1e-3
    )


def test_a_checkpoint_goes_on_with_the_symmetry_that_it_has(tmp_path):
    job = chain(4, [2, 2], solver={"backend": "mps"})
    first = mpsrixs.run(with_changes(job, {"solver.symmetry": "abelian"}), checkpoint=tmp_path)
    pieces = sorted(tmp_path.glob("mps-*"))
    assert mpsrixs.run(job, checkpoint=tmp_path).intensity.equals(first.intensity)
    assert sorted(tmp_path.glob("mps-*")) == pieces
