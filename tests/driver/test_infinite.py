import tomllib
from dataclasses import replace

import free_fermions
import numpy as np
import pytest
from helpers import chain, cli, error, reference

import mpsrixs
from mpsrixs.driver._lengths import infinite_limit
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import Session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.job._resolve import filling
from mpsrixs.results._messages import problems_of
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting
from mpsrixs.spectra._spectra import Spectra

POTENTIAL = 3.0  # on every site, so that the energy depends on the doping at first order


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
def test_a_free_chain():
    job = free(0.0, 0.1, 1.5, 0.6)
    result, (intensity, xas) = mpsrixs.run(job), free_fermions.infinite(job, 1.0)
    assert result.converged == 1 and 0 < result.length_error < result.error_estimate < 0.1
    assert error(result.intensity, [intensity]) < result.error_estimate
    assert error(result.xas, [xas]) < result.error_estimate
    assert result.ground_energy == pytest.approx(-4 / np.pi, abs=1e-2)
    assert abs(result.centre_doping) < 1e-3
    assert tomllib.loads(result.job)["lattice"]["sites"] == "infinite"


def closed_form(job, bound=0):
    """Stand in for the backend, so that long lattices take no time. The ends hold `bound` holes."""

    def compute(problem, *_):
        sites, offsets = problem.cells, problem.lengths.offsets()
        filled = problem.job.model.electrons // 2 + bound // 2
        centres = [int((sites - 1) / 2 - offset) for offset in offsets]
        maps = np.mean(
            [[free_fermions.from_centre(job, sites, filled, c)] for c in centres], axis=0
        )
        spectra = replace(Spectra.zeros(maps.shape, 1), intensity=maps)
        spectra.details["ground_energy_error"] = 0.0
        band = POTENTIAL - 2 * np.cos(np.pi * np.arange(1, filled + 1) / (sites + 1))
        waves = np.sin(np.pi * np.outer(range(1, filled + 1), range(1, sites + 1)) / (sites + 1))
        density = 4 / (sites + 1) * np.sum(waves**2, axis=0)
        errors = {ErrorSource.SOLVERS: ErrorTerm(0.0)}
        return Result(spectra, Setting(), 2 * band.sum(), density=density, errors=errors)

    return infinite_limit(Problem(read_job(job)), compute, lambda _: None)


@pytest.mark.parametrize("doping", [0.0, 0.01, 0.125, 0.13, -0.2, 0.25, 0.5])
@pytest.mark.parametrize(("eta", "resolution"), [(0.5, 0.2), (0.2, 0.05)])
def test_the_error_of_the_length_is_covered(doping, eta, resolution):
    job = free(doping, 0.02, eta, resolution)
    result = closed_form(job)
    assert result.converged and result.error_estimate <= 0.02
    found = error(result.spectra.intensity, [free_fermions.infinite(job, 1 - doping)[0]])
    assert found < min(0.02, 2 * result.error_estimate)


@pytest.mark.parametrize("doping", [0.995, 0.0005])
def test_carriers_that_no_length_holds_are_owned_up_to(doping):
    lengths = Problem(read_job(free(doping, 0.1, 0.5, 0.2))).lengths
    assert lengths.error(0.0, 600, lengths.first(), doping) > 0.1


@pytest.mark.parametrize("doping", [0.0, 0.05, 0.125, 0.15])
def test_the_energy_is_that_of_the_doping_asked_for(doping):
    result = closed_form(with_changes(free(doping, 0.1, 1.0, 0.3), {"model.onsite": POTENTIAL}))
    exact = -4 / np.pi * np.cos(np.pi * doping / 2) + POTENTIAL * (1 - doping)
    assert abs(result.ground_energy - exact) < min(
        0.05, 1.5 * result.spectra.details["ground_energy_error"]
    )


def test_holes_that_stay_at_the_ends_are_noticed(monkeypatch):
    monkeypatch.setattr("mpsrixs.job._infinite.MAX_SITES", 60)
    job = with_changes(free(0.04, 0.05, 1.0, 0.5), {"model.U": 8.0})
    result = closed_form(job, bound=2)
    assert abs(result.spectra.details["centre_doping"]) < 1e-3 and result.error_estimate > 0.5
    assert "the ends bind charge" in problems_of(result)[-1]


def test_the_measured_density_is_the_closed_form():
    job = read_job(chain(10, [3, 3], model={"U": 0.0}, solver={"backend": "mps"}))
    mps = choose_plan(Problem(job), 2**32).terms()[0].backend
    runner = Session(None).runner(job, 2**32, None)
    waves = np.sin(np.pi * np.outer(range(1, 4), range(1, 11)) / 11)
    (found,) = runner.compute([mps.density()])
    np.testing.assert_allclose(found, 4 / 11 * np.sum(waves**2, axis=0), atol=2e-3)


def test_charge_order_gets_no_short_cut():
    lengths = Problem(read_job(free(0.0, 0.05, 0.5, 0.3), {"model.U": 2, "model.V": 3})).lengths
    wall = 1 / 40 - 1 / 60
    assert lengths.extrapolation(40, 60) == 0
    assert lengths.error(wall, 40, 60, 0.0) == pytest.approx(1 / 60)


def test_an_undoped_metal_with_a_split_fermi_sea_gets_no_short_cut():
    lengths = Problem(read_job(free(0.0, 0.03, 0.5, 0.3), {"model.t_prime": -0.8})).lengths
    assert lengths.extrapolation(40, 60) == 0 and lengths.error(0.0, 40, 60, 0.0) > 0.044


def test_a_length_that_is_out_of_reach_is_owned_up_to(monkeypatch):
    monkeypatch.setattr("mpsrixs.job._infinite.MAX_SITES", 60)
    result = closed_form(free(0.0, 0.02, 0.1, 0.05))
    assert result.error_estimate > 0.02 and "No longer lattice fits" in problems_of(result)[0]


@pytest.mark.parametrize(
    ("lattice", "legs"),
    [({"kind": "ladder", "rungs": "Infinite"}, 2), ({"kind": "cuo-chain", "cells": "infinite"}, 1)],
)
def test_other_lattices_get_their_filling_and_their_core_sites(lattice, legs):
    job = with_changes(free(0.125, 0.02, 0.5, 0.5), {"spectrum.q_over_pi": [[0.5] * legs]})
    problem = Problem(read_job(job | {"lattice": lattice}))
    cluster, length = problem.cluster, problem.cells
    doped = read_job(job | {"lattice": lattice}).model
    assert filling(problem.job.model, cluster) == filling(doped, cluster)
    x = cluster.positions[list(cluster.core_sites), 0]
    assert x.mean() == (length - 1) / 2 and np.array_equal(x, np.round(x))
    assert len(x) == legs * (np.ptp(x) + 1) < legs * length


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("model.electrons", 8, "needs model.hole_doping"),
        ("model.hole_doping", 1.0, "between -1 and 1"),
        ("model.U", [4.0] * 4, "model.U is a list"),
        ("model.extra", "n(0)", "model.extra does not go"),
        ("lattice.periodic", True, "lattice.periodic does not go"),
        ("lattice.sites", "endless", 'or "infinite"'),
        ("spectrum.q_over_pi", "all", "List the momenta"),
        ("spectrum.q_resolution_over_pi", 0.0, "greater than 0"),
        ("solver.backend", "ed", "needs the mps backend"),
    ],
)
def test_what_needs_a_length_is_refused_by_name(key, value, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        read_job(free(0.0, 0.1, 1.0, 0.5), {key: value})


def test_plan_names_the_first_length(job_file):
    job = free(0.0, 0.1, 1.0, None)
    del job["model"]["electrons"]
    done = cli("plan", job_file(job))
    assert (
        done.returncode == 0 and "infinite; first" in done.stdout and "accuracy 0.1" in done.stdout
    )
    assert Problem(read_job(job)).job.spectrum.q_resolution_over_pi == 0.05
