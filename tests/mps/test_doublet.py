"""Two levels that the search cannot order, against ED, which can."""

import pytest
from helpers import chain, error

import mpsrixs
from mpsrixs.mps.ground import _search


@pytest.fixture(autouse=True)
def undecided(monkeypatch):
    """Blur the energies, as a long lattice would."""
    monkeypatch.setattr(_search.LevelSearch, "_blur", lambda self, level: 0.02)


def both(job, bond, core_sum):
    solvers = {"backend": "mps", "max_bond": bond, "accuracy": 0.03}, {"backend": "ed"}
    return [mpsrixs.run(job | {"solver": solver | {"core_sum": core_sum}}) for solver in solvers]


def pair_at_either_end(sites, eta):
    model = {"U": -4.0, "onsite": [-2.0, *[0.0] * (sites - 2), -2.0]}
    keys = {"omega_in": [-2.0], "q_over_pi": [[0.3]], "eta": eta, "channels": ["spin-flip"]}
    return chain(sites, [1, 1], model=model, **keys)


def test_a_map_that_depends_on_the_level_says_by_how_much():
    found, exact = both(pair_at_either_end(8, 0.6), 12, "exact")
    assert found.converged == 0 and "may be degenerate" in found.problems
    assert found.doublet_error == pytest.approx(error(found.intensity, exact.intensity), rel=0.2)


def neel_states():
    ising = " + ".join(f"6 * S({j}, z) * S({j + 1}, z)" for j in range(9))
    keys = {"omega_in": [-2.0], "eta": 1.0, "channels": ["spin-flip"]}
    return chain(10, [5, 5], model={"extra": ising}, **keys)


@pytest.mark.parametrize(
    ("job", "core_sum"),
    [(pair_at_either_end(8, 3.0), "exact"), (neel_states(), "centre")],
    ids=["mirror", "spin inversion"],
)
@pytest.mark.slow
def test_a_map_that_both_levels_share_converges(job, core_sum):
    found, exact = both(job, 14 if core_sum == "exact" else 45, core_sum)
    assert found.converged == 1 and found.doublet_error < found.error_estimate
    assert error(found.intensity, exact.intensity) < found.error_estimate
    assert error(found.xas, exact.xas) < found.error_estimate


def test_an_elastic_line_that_may_be_inelastic_counts_as_error():
    job = pair_at_either_end(8, 1.0)
    job["spectrum"] |= {"channels": ["spin-conserved"], "elastic": False}
    found, exact = both(job, 13, "exact")
    assert found.converged == 0 and "may be degenerate" in found.problems
    assert 0.1 < error(found.intensity, exact.intensity) < found.error_estimate


def test_a_state_that_keeps_the_flip_only_with_a_mirror_is_marked():
    """At so small a bond, DMRG settles on a Neel state."""
    keys = {"kind": "structure-factor", "channels": ["spin"], "q_over_pi": [[1.0]]}
    keys |= dict.fromkeys(["core_potential", "gamma", "omega_in"])
    solver = {"core_sum": "centre", "max_bond": 6, "backend": "mps"}
    result = mpsrixs.run(chain(12, [6, 6], model={"U": 8.0}, solver=solver, **keys))
    assert result.converged == 0 and "max_bond" in result.problems
