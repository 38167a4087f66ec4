from functools import reduce

import numpy as np
import pytest
from helpers import chain
from hypothesis import given
from hypothesis import strategies as st
from oracle import fock

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.model._builders import BETTS, CELLS, copper_oxide, one_band
from mpsrixs.model._cell import Cells
from mpsrixs.model._expression import parse_operator
from mpsrixs.model._operator import terms_of
from mpsrixs.operators import S, c, cdag, n

F = fock(3)
factors = st.tuples(st.sampled_from(["c", "cdag", "n"]), st.integers(0, 2), st.integers(0, 1))


def matrix(operator):
    kinds = {1: F.cdag, 0: F.n, -1: F.c}
    products = (
        a * reduce(lambda x, y: x @ y, [kinds[k](i, s) for s, i, k in term], F.one)
        for term, a in terms_of(operator).items()
    )
    return sum(products, 0 * F.one).toarray()


@given(st.lists(factors, min_size=1, max_size=6))
def test_products_carry_their_fermion_signs(product):
    ours = reduce(
        lambda x, y: x * y,
        [{"c": c, "cdag": cdag, "n": n}[k](i, ("up", "down")[s]) for k, i, s in product],
    ) * (1 + 2j)
    expected = (1 + 2j) * reduce(
        lambda x, y: x @ y, [getattr(F, k)(i, s) for k, i, s in product]
    ).toarray()
    np.testing.assert_array_equal(matrix(ours), expected)
    np.testing.assert_array_equal(matrix(ours.dagger()), expected.conj().T)
    assert parse_operator(str(ours)) == ours


@pytest.mark.parametrize("axis", "xyz")
def test_spin_operators(axis):
    np.testing.assert_array_equal(matrix(np.float64(2) * S(1, axis)), 2 * F.spin(1, axis).toarray())


def test_operator_text_is_parsed_and_never_run():
    assert parse_operator("2*(n(0) - 1) - S(1, z)/2 + 1e+2j*C(0, UP)") == 2 * (n(0) - 1) - S(
        1, "z"
    ) / 2 + 100j * c(0, "up")
    long = sum(n(i) * n(i + 1) for i in range(500))
    assert parse_operator(str(long)) == long
    for text in ("open('x')", "n(0).dagger()", "9**9**9", "n(0) +", "'a'*9", "n(-1)"):
        with pytest.raises(mpsrixs.InputError):
            parse_operator(text)


@pytest.mark.parametrize("form", ["{}", "2*({})/2", "1 - (1 - ({}))"])
@pytest.mark.parametrize("signs", [[" - "], ["-"], ["+"], ["\n- ", "+", " + -", "--"]])
def test_thousands_of_terms_are_read_whatever_joins_them(signs, form):
    text, expected = "0", {}
    for k in range(3000):
        sign, i, j = signs[k % len(signs)], k % 50, 50 + k // 50
        text += f"{sign}{k + 1}e-3*n({i}, up)*n({j}, up)"
        expected[(0, i, 0), (0, j, 0)] = (-1) ** sign.count("-") * (k + 1) / 1000
    assert terms_of(parse_operator(form.format(text))) == expected


def test_thousands_of_factors_and_signs_are_read():
    text = "*".join(f"2*n({k % 1000}, up)/2" for k in range(3000))
    assert terms_of(parse_operator(text)) == {tuple((0, k, 0) for k in range(1000)): 1}
    assert parse_operator(3001 * "-" + "n(2 - 1)") == -n(1)


def test_a_long_extra_with_minus_signs_gives_the_spectrum_of_its_sum():
    long = mpsrixs.run(chain(4, 4, model={"extra": "n(1)" + 3000 * " - 0.001*n(0)"}))
    short = mpsrixs.run(chain(4, 4, model={"onsite": [-3, 1, 0, 0]}))
    np.testing.assert_allclose(long.intensity, short.intensity, atol=1e-5 * short.intensity.max())


def test_amplitudes_are_rounded_as_in_stored_checkpoints():
    assert parse_operator("0.1 + 0.2 - 0.3") == (0.1 + (0.2 - 0.3)) * parse_operator("1")
    assert parse_operator("0.1+0.2-0.3") == (0.1 + 0.2 - 0.3) * parse_operator("1")


def test_a_comment_ends_with_its_line():
    assert parse_operator("n(0)  # a well\n- n(1, x2-y2)") == n(0) - n(1, "x2y2")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (500 * "n(0) - " + "n(7) n(8)" + 500 * " - n(0)", r"operator at '.* - n\(7\) n'"),
        (3000 * "(" + "n(0)" + 3000 * ")", "nests its parentheses"),
        ("", "is not an operator"),
    ],
    ids=["no sign", "deep", "empty"],
)
def test_a_fault_in_operator_text_is_named(text, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        parse_operator(text)


def levels(cluster):
    hopping = np.zeros((cluster.sites,) * 2)
    for bond in cluster.bonds:
        hopping[bond.end, bond.start] -= bond.hopping
    return np.linalg.eigvalsh(hopping + hopping.T)


@pytest.mark.parametrize("name", BETTS)
def test_free_levels_of_a_betts_cluster_lie_on_the_band(name):
    cluster = one_band(CELLS["betts"], Cells.torus(BETTS[name]), 1.0, -0.3)
    x, y = np.cos(np.pi * cluster.tiling.momenta().T)
    assert cluster.sites == int(name[:-1]) == len(cluster.translations())
    np.testing.assert_allclose(levels(cluster), np.sort(-2 * (x + y) + 1.2 * x * y), atol=1e-12)


def test_the_cuo2_plane_has_the_three_bands():
    cluster = copper_oxide(CELLS["cuo2"], Cells.box([3, 4], [True, True]), 1.3, 0.65)
    bands = []
    for x, y in 2 * np.sin(np.pi * cluster.tiling.momenta() / 2):
        # Emery's model for holes; the electron levels are its negatives.
        holes = -np.array(
            [[0, 1.3 * x, 1.3 * y], [1.3 * x, 0, 0.65 * x * y], [1.3 * y, 0.65 * x * y, 0]]
        )
        bands += list(-np.linalg.eigvalsh(holes))
    np.testing.assert_allclose(levels(cluster), np.sort(bands), atol=1e-12)


def test_the_cuo_chain_builder_gives_the_reference_case():
    from helpers import error, reference

    job, expected = reference("cuo5")
    job["lattice"] = {"kind": "cuo-chain", "cells": 2}
    job["model"] = {
        "t": 1.5,
        "U": {"Cu": 8, "O": 4},
        "onsite": {"cu": -1, "o": 0},
        "electrons": [4, 4],
    }
    assert error(mpsrixs.run(job).intensity, expected["intensity"]) < 1e-5
    job["model"] |= {"electrons": None, "hole_doping": 0.5}
    assert Problem(read_job(job)).system().electrons == 7


def test_a_ladder_has_bonding_and_antibonding_bands():
    job = chain(2, [1, 1], model={"t_rung": 0.4}, q_over_pi=[[0, 1]]) | {
        "lattice": {"kind": "ladder", "rungs": 5, "periodic": True}
    }
    legs = -2 * np.cos(2 * np.pi * np.arange(5) / 5)
    np.testing.assert_allclose(
        levels(Problem(read_job(job)).cluster), np.sort([*legs - 0.4, *legs + 0.4]), atol=1e-12
    )
