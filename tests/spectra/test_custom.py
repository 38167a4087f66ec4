"""The user's own operators."""

import tomllib

import numpy as np
import pytest
from helpers import chain, error
from oracle import Oracle, fock

import mpsrixs
from mpsrixs.operators import S, c, cdag, n

BACKENDS = pytest.mark.parametrize(("backend", "limit"), [("ed", 1e-5), ("mps", 1e-2)])


def custom(sites, electrons, paths, periodic=False, **keys):
    return chain(
        sites,
        electrons,
        periodic,
        kind="custom",
        channels=None,
        core_potential=None,
        paths=paths,
        **keys,
    )


def test_rixs_rewritten_gives_the_same_map_for_the_same_work():
    paths = [
        mpsrixs.Path(
            absorb=cdag(j, spin), emit=sign * c(j, spin) / 6**0.5, potential=-4 * n(j), position=[j]
        )
        for j in range(6)
        for spin, sign in (("up", 1), ("down", -1))
    ]
    own, built_in = (
        mpsrixs.run(custom(6, [3, 3], paths, True)),
        mpsrixs.run(chain(6, [3, 3], True, channels=["spin-flip"])),
    )
    assert error(own.intensity, built_in.intensity) < 1e-9
    assert own.matvecs_intermediate == built_in.matvecs_intermediate
    assert error(mpsrixs.run(tomllib.loads(own.job)).intensity, own.intensity) < 1e-12


@BACKENDS
def test_operators_that_change_sz_and_break_every_symmetry(backend, limit):
    f = fock(4)
    paths = [
        {
            "absorb": cdag(0, "up") + 0.5j * cdag(2, "down"),
            "emit": c(1, "down") * n(3) + c(0, "up"),
            "potential": S(0, "z") - n(1),
        },
        {"absorb": S(3, "x"), "emit": S(2, "y")},
    ]
    job = custom(
        4, 3, paths, backend == "ed", q_over_pi=None, elastic=False, solver={"backend": backend}
    )
    oracle = Oracle(job)
    final = oracle.step(
        f.cdag(0, 0) + 0.5j * f.cdag(2, 1), f.spin(0, "z") - f.n(1), f.c(1, 1) @ f.n(3) + f.c(0, 0)
    )
    final += oracle.step(f.spin(3, "x"), 0, f.spin(2, "y"))
    assert error(mpsrixs.run(job).intensity, [[oracle.intensity(final)]]) < limit


def exchange(spin, multiply):
    return sum(0.7 * multiply(spin(j, a), spin((j + 1) % 4, a)) for j in range(4) for a in "xyz")


EXTRAS = {
    "pinning": (0.3 * S(0, "z"), 0.3 * fock(4).spin(0, "z"), [2, 2]),
    "field": (
        sum(1.5 * S(j, "z") for j in range(4)),
        sum(1.5 * fock(4).spin(j, "z") for j in range(4)),
        4,
    ),
    "exchange": (exchange(S, lambda a, b: a * b), exchange(fock(4).spin, lambda a, b: a @ b), 3),
    "ising": (-3 * S(0, "z") * S(1, "z"), -3 * fock(4).spin(0, "z") @ fock(4).spin(1, "z"), 3),
    "transverse": (0.4 * S(1, "x"), 0.4 * fock(4).spin(1, "x"), 4),
}


@BACKENDS
@pytest.mark.parametrize("name", EXTRAS)
def test_extra_terms_in_h(name, backend, limit):
    ours, dense, electrons = EXTRAS[name]
    job = chain(
        4,
        electrons,
        backend == "ed",
        model={"extra": ours},
        channels=["spin-flip"],
        solver={"backend": backend},
    )
    oracle, result = Oracle(job, dense), mpsrixs.run(job)
    assert result.ground_degeneracy == oracle.ground.shape[1]
    assert error(result.intensity, oracle.rixs()[0]) < limit


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (chain(4, 4, model={"extra": n(4)}), "model.extra acts on site 4, which is out of range"),
        (
            chain(4, 4, model={"extra": cdag(0, "up") * c(1, "up")}),
            "model.extra .* is not Hermitian",
        ),
        (
            chain(4, 4, model={"extra": c(0, "up") + cdag(0, "up")}),
            "changes the number of electrons",
        ),
        (chain(4, [2, 2], model={"extra": S(0, "x")}), "does not conserve Sz"),
        (chain(4, 4, model={"extra": np.nan * n(0)}), "not a finite number"),
        (
            custom(4, 4, [{"absorb": n(0), "emit": n(9), "position": [0]}]),
            r"paths\[0\].emit acts on site 9",
        ),
        (
            custom(4, 4, [{"absorb": 1, "emit": 1, "potential": 1j * n(0), "position": [0]}]),
            "potential .* is not Hermitian",
        ),
    ],
)
def test_bad_operators_are_refused_by_name(job, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.run(job)


def hopping(pairs, t):
    forward = sum(-t * cdag(j, s) * c(i, s) for i, j in pairs for s in ("up", "down"))
    return forward + forward.dagger()


def optical(sites, electrons, periodic, kind="raman", backend="ed", **model):
    keys = {"channels": ["xx"], "core_potential": None, "q_over_pi": None}
    return chain(
        sites, electrons, periodic, model=model, solver={"backend": backend}, kind=kind, **keys
    )


@BACKENDS
@pytest.mark.parametrize(("periodic", "kind"), [(False, "raman"), (True, "two-photon")])
def test_hoppings_in_extra_carry_current(periodic, kind, backend, limit):
    pairs = [(i, (i + 2) % 5) for i in range(5 if periodic else 3)]
    by_key, by_extra = (
        mpsrixs.run(optical(5, [2, 2], periodic, kind, backend, **model)).intensity
        for model in ({"t_prime": -0.4}, {"extra": hopping(pairs, -0.4)})
    )
    assert error(by_extra, by_key) < limit / 100


def test_the_current_of_any_term_is_its_commutator_with_the_dipole():
    f = fock(4)
    ours = 0.5 * cdag(3, "up") * cdag(3, "down") * c(1, "down") * c(1, "up")
    ours += 0.3j * cdag(0, "up") * c(2, "down") * n(1) + 0.4 * S(0, "+") * S(3, "-")
    dense = 0.5 * f.cdag(3, 0) @ f.cdag(3, 1) @ f.c(1, 1) @ f.c(1, 0)
    dense += 0.3j * f.cdag(0, 0) @ f.c(2, 1) @ f.n(1)
    dense += 0.4 * f.cdag(0, 0) @ f.c(0, 1) @ f.cdag(3, 1) @ f.c(3, 0)
    job = optical(4, 4, False, extra=ours + ours.dagger())
    oracle, dipole = Oracle(job, dense + dense.conj().T), sum(j * f.n(j) for j in range(4))
    expected = oracle.raman([1j * (oracle.h @ dipole - dipole @ oracle.h)])
    assert error(mpsrixs.run(job).intensity, expected) < 1e-5


def test_a_hop_half_way_round_a_ring_has_no_current_and_is_refused():
    with pytest.raises(mpsrixs.InputError, match=r"model.extra .* \[0, 2\].* equally short"):
        mpsrixs.run(optical(4, [2, 2], True, extra=hopping([(0, 2)], 0.3)))


@BACKENDS
def test_paths_that_the_flip_keeps_only_together_with_a_shift(backend, limit):
    def job(sizes):
        paths = [
            {"absorb": cdag(j, spin), "emit": c(j, spin), "potential": -u * n(j), "position": [j]}
            for j, (spin, u) in enumerate(zip(["up", "down"] * 3, sizes, strict=True))
        ]
        return custom(6, [3, 3], paths, True, q_over_pi=[[1 / 3], [1.0]])

    uneven = mpsrixs.run(job(4 + 1e-7 * np.arange(6)))  # which has no symmetry left
    found = mpsrixs.run(job([4.0] * 6) | {"solver": {"backend": backend}})
    assert error(found.intensity, uneven.intensity) < 2 * limit
