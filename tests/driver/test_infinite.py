"""Infinite lattices as a user meets them: their keys, their doping, and what a result holds."""

import tomllib

import free_fermions
import numpy as np
import pytest
from helpers import ROOT, chain, cli, error, reference

import mpsrixs
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.mps._infinite import UniformBackend
from mpsrixs.mps.uniform._supercell import Supercell


def free(doping, accuracy, eta, resolution):
    keys = {"channels": ["spin-flip"], "core_potential": 0.0, "omega_in": [1.5], "eta": eta}
    keys |= {"q_over_pi": [[0.1], [0.5], [0.8], [1.0]], "q_resolution_over_pi": resolution}
    job = chain(2, None, model={"U": 0.0, "hole_doping": doping}, **keys)
    return with_changes(job, {"lattice.sites": "infinite", "solver.accuracy": accuracy})


def test_the_closed_form_is_the_reference():
    job, expected = reference("infinite_free")
    job["spectrum"]["omega"] = np.linspace(0, 5, 41)
    assert error([free_fermions.infinite(job, 1.0)[0]], expected["intensity"]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("doping", [0.0, 0.5])
def test_a_free_chain(doping):
    job = with_changes(
        free(doping, 0.05, 1.0, 0.4), {"model.onsite": 3.0, "spectrum.omega_in": [4.5]}
    )
    result = mpsrixs.run(job)
    intensity, xas = free_fermions.infinite(free(doping, 0.05, 1.0, 0.4), 1 - doping)
    assert result.converged == 1 and 0 <= result.length_error < result.error_estimate < 0.05
    assert error(result.intensity, [intensity]) < result.error_estimate
    assert error(result.xas, [xas]) < result.error_estimate
    exact = -4 / np.pi * np.cos(np.pi * doping / 2) + 3 * (1 - doping)
    assert 0 < result.ground_energy - exact < 2 * result.ground_energy_error < 4e-3
    assert (result.centre_doping, result.unit_cell) == (doping, 4 if doping else 2)
    assert 8 < result.length < 60 and result.ground_degeneracy == 1
    assert tomllib.loads(result.job)["lattice"]["sites"] == "infinite"


@pytest.mark.parametrize(
    ("lattice", "doping", "cells", "held"),
    [
        ({"kind": "chain", "sites": "infinite"}, 0.0, 2, 0.0),
        ({"kind": "chain", "sites": "infinite"}, 0.25, 8, 0.25),
        ({"kind": "chain", "sites": "infinite"}, -1 / 3, 3, -1 / 3),
        ({"kind": "chain", "sites": "infinite"}, 0.13, 23, 3 / 23),
        ({"kind": "ladder", "rungs": "Infinite"}, 0.125, 8, 0.125),
        ({"kind": "cuo-chain", "cells": "infinite"}, 1.0, 1, 1.0),
    ],
)
def test_the_unit_cell_holds_the_doping(lattice, doping, cells, held):
    q = [[0.5] * (1 + (lattice["kind"] == "ladder"))]
    job = with_changes(free(doping, 0.02, 0.5, 0.5), {"spectrum.q_over_pi": q})
    problem = Problem(read_job(job | {"lattice": lattice}))
    assert Supercell.smallest(problem.system()).cells == cells
    assert problem.filling.doping == pytest.approx(held)
    assert (problem.filling.error > 0) == (doping == 0.13)


@pytest.mark.parametrize("doping", [0.01, 0.06, 0.13, 0.29, -0.22, 0.71])
@pytest.mark.parametrize(("eta", "resolution"), [(0.5, 0.2), (0.2, 0.05)])
def test_the_error_of_a_rounded_doping_is_covered(doping, eta, resolution):
    job = free(doping, 0.1, eta, resolution)
    filling = Problem(read_job(job)).filling
    held, asked = (free_fermions.infinite(job, 1 - x)[0] for x in (filling.doping, doping))
    assert 0 < error([held], [asked]) < filling.error


@pytest.mark.slow
def test_a_doping_that_no_short_cell_holds_is_owned_up_to(monkeypatch):
    monkeypatch.setattr("mpsrixs.job._infinite._MOST_CELLS", 2)
    result = mpsrixs.run(with_changes(free(0.1, 0.2, 1.5, 0.6), {"solver.max_bond": 16}))
    assert result.converged == 0 and result.length_error > 1 and result.centre_doping == 0
    assert "the nearest that a short unit cell holds is 0, in 2 cells" in result.problems


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.electrons": 8}, "needs model.hole_doping"),
        ({"model.hole_doping": 1.0}, "between -1 and 1"),
        ({"model.U": [4.0] * 6}, "model.U is a list"),
        ({"model.extra": "n(0)"}, "model.extra does not go"),
        ({"model.terms": [{"sites": [[0], [1]], "operator": "cdag(0,up)*c(1,up)"}]}, "Hermitian"),
        ({"lattice.periodic": True}, "lattice.periodic does not go"),
        ({"lattice.sites": "endless"}, 'or "infinite"'),
        ({"lattice.core_sites": [1]}, "from 0 to 0"),
        ({"lattice": {"kind": "square", "shape": [2, "infinite"]}}, "Only the first entry"),
        ({"spectrum.q_over_pi": "all"}, "List the momenta"),
        ({"spectrum.q_resolution_over_pi": 0.0}, "greater than 0"),
        ({"solver.backend": "ed"}, "needs the mps backend"),
        (
            {"spectrum.kind": "custom", "spectrum.paths": [{"absorb": "n(0)", "position": [0]}]},
            r"paths\[0\].sites is missing",
        ),
        (
            {
                "lattice": {"kind": "square", "shape": ["infinite", 4], "periodic": [False, True]},
                "spectrum.q_over_pi": [[0.3, 0.3]],
            },
            r"nearest allowed is \[0.3, 0.5\]",
        ),
    ],
)
def test_what_needs_a_length_is_refused_by_name(changes, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        read_job(free(0.0, 0.1, 1.0, 0.5), changes)


def test_a_ground_state_says_which_doping_it_holds():
    job = free(0.001, 0.5, 1.0, 0.5) | {"solver": {"max_bond": 12, "accuracy": 0.5}}
    with pytest.warns(UserWarning, match="the nearest that a short unit cell holds is 0,"):
        assert mpsrixs.ground_state(job).hole_doping == 0


def test_a_strip_keeps_the_paths_of_its_incomplete_cells():
    paths = [{"sites": [[0, 0, 2]], "absorb": "n(0)"}]
    spectrum = {"kind": "custom", "paths": paths, "eta": 1.0, "omega": [0.0], "q_over_pi": [[0, 0]]}
    job = {"lattice": {"kind": "cuo2", "shape": ["infinite", 2]}, "spectrum": spectrum}
    problem = Problem(read_job(job | {"model": {"U": 4.0, "hole_doping": 0.0}}))
    ((placed,),) = (channel.amplitudes for channel in problem.model.operators()[1])
    assert sorted(path.position[1] for path in placed) == [-0.5, 0.5, 1.5]


def test_levels_need_a_length():
    with pytest.raises(mpsrixs.InputError, match="needs a finite lattice"):
        mpsrixs.levels(free(0.0, 0.1, 1.0, 0.5))


def test_plan_counts_the_paths_that_the_run_takes(monkeypatch):
    seen, estimate = [], UniformBackend.estimate
    monkeypatch.setattr(
        UniformBackend, "estimate", lambda *given: seen.append(given[1]) or estimate(*given)
    )
    mpsrixs.plan(ROOT / "tests/reference/infinite_two_spinon.toml")
    assert [len(scattering.group) for scattering in seen] == [1]


def test_plan_names_the_unit_cell(job_file):
    job = free(0.13, 0.02, 1.0, None)
    del job["model"]["electrons"]
    done = cli("plan", job_file(job))
    assert done.returncode == 0 and "infinite, at the doping 0.130435" in done.stdout
    assert "23 cell(s)" in done.stdout and "accuracy 0.02" in done.stdout
    assert Problem(read_job(job)).job.spectrum.q_resolution_over_pi == 0.05


def test_the_method_for_whole_states_leaves_an_infinite_lattice_its_symmetry():
    job = with_changes(free(0.0, 0.1, 1.0, 0.2), {"solver.method": "msbicg-whole"})
    assert "SU(2)" in mpsrixs.plan(job) and "abelian" not in mpsrixs.plan(job)
