"""Named parameters, and the formulas that use them."""

import tomllib

import numpy as np
import pytest
import xarray
from cell_oracle import CellOracle
from helpers import chain, error, reference

import mpsrixs
from mpsrixs.job._read import job_text, read_job, with_changes

JOB = chain(4, 4, model={"U": "8*t", "t": "t", "extra": "h*S(0, z)"}, gamma="t/2") | {
    "parameters": {"h": "0.1*t**2", "t": 2, "T": 5.0}
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-t**2", -4),
        ("2**-t**0*3", 1.5),
        ("2**3**2", 512),
        ("sqrt(T - 1)*exp(0)/cos(pi) + sin(pi/2)", -1),
        ("T - t - h", 2.6),
        ("1e-1*(t+1)", 0.3),
        ("T \u2212 2\u00b7t", 1),
    ],
)
def test_values(text, value):
    assert pytest.approx(value) == read_job(JOB, {"model.V": text}).model.V


def test_a_result_keeps_its_formulas(tmp_path):
    result = mpsrixs.run(JOB, checkpoint=tmp_path)
    numbers = chain(4, 4, model={"U": 8.0, "t": 1.0, "extra": "0.1*S(0, z)"}, gamma=0.5)
    again = mpsrixs.run(with_changes(tomllib.loads(result.job), {"parameters.t": 1}))
    assert error(again.intensity, mpsrixs.run(numbers).intensity) < 1e-12
    with pytest.raises(
        mpsrixs.InputError, match=r"model\.extra.*h = 0\.3 here"
    ):  # another model's checkpoint
        mpsrixs.run(with_changes(JOB, {"parameters.h": 0.3}), checkpoint=tmp_path)


def test_typed_tables_take_formulas():
    model = mpsrixs.Model(**JOB["model"])
    spectrum = mpsrixs.Spectrum(**JOB["spectrum"])
    typed = mpsrixs.Job(**JOB | {"model": model, "spectrum": spectrum})
    assert job_text(read_job(typed)) == job_text(read_job(JOB))


def test_a_scan_reaches_parameters_of_any_name():
    job = with_changes(JOB, {"parameters": {"h": "omega", "t": 1, "omega": 0.1}})
    scanned = mpsrixs.scan(job, {"parameters.t": [1, 2], "parameters.omega": [0.2, 0.4]})
    point = scanned.intensity.sel(t=2, parameters_omega=0.4)
    assert error(point, mpsrixs.run(JOB).intensity) < 1e-9


def test_a_scan_cannot_move_the_energy_axes():
    job = with_changes(JOB, {"spectrum.omega": {"start": 0, "stop": "4*t", "points": 5}})
    with pytest.raises(mpsrixs.InputError, match=r"spectrum\.omega depends on a parameter"):
        mpsrixs.scan(job, {"parameters.t": [1, 2]})


def test_an_ions_integrals_can_be_tied():
    job = reference("multiplet_ni")[0]
    field = np.diag([1.0, 0, 0, 0, 0]).tolist()
    field[0][0] = "J"
    changes = {"model.F2": "F2", "model.F4": "0.625*F2", "model.crystal_field.matrix": field}
    tied = read_job(job | {"parameters": {"F2": 8.0, "J": 0.25}}, changes)
    moved = read_job(tomllib.loads(job_text(tied)), {"parameters.F2": 4.0}).model
    assert (tied.model.F4, moved.F4, moved.crystal_field.matrix[0][0]) == (5.0, 2.5, 0.25)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.V": "0.5*u"}, r"model.V.*'u'.*not in \[parameters\]"),
        ({"parameters.t": "h"}, "cycle: (t uses h uses t|h uses t uses h)"),
        ({"parameters.H": 1}, "parameters.H is not a parameter.*'h'"),
        ({"parameters": {"S": 1}}, "parameters.S has a name.*already use"),
        ({"parameters": {"a b": 1}}, "letters, digits"),
        ({"parameters.t": [1]}, "real number or a formula"),
        ({"parameters.t": float("nan")}, "finite number"),
        ({"model.V": "sqrt(-t)"}, "not a finite real number"),
        ({"model.V": "9**9**9"}, "overflows"),
        ({"model.V": "1/(t - 2)"}, "divides by zero"),
        ({"model.V": "abs(t)"}, "unknown function 'abs'"),
        ({"model.V": "t.real"}, "neither a number nor a formula"),
        ({"model.V": 40 * "(" + "1" + 40 * ")"}, "limits of a formula"),
        ({"model.V": 600 * "1+" + "1"}, "limits of a formula"),
        ({"model.extra": "n(0)**99"}, "whole power from 0 to 16"),
        ({"spectrum.gamma": "-t"}, "greater than 0"),
    ],
)
def test_faults_are_named(changes, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        read_job(JOB, changes)


def test_a_fit_recovers_an_xxz_ring():
    omega = np.linspace(0.1, 3.5, 69)
    spectrum = {"kind": "structure-factor", "channels": ["xx"], "eta": 0.15, "omega": omega}
    job = {
        "parameters": {"J": 0.9, "Delta": 1.3},
        "lattice": {"kind": "chain", "sites": 8, "periodic": True},
        "model": {"kind": "spin", "spin": 0.5, "J": 0.9},
        "spectrum": spectrum | {"q_over_pi": [[0.5], [0.75], [1.0]]},
    }
    job["model"]["terms"] = [{"sites": [[0], [1]], "operator": "(Delta - 1)*J*S(0,z)*S(1,z)"}]
    clean = 100 * CellOracle(job).spectra()[0][0, :, 0]
    noisy = clean + np.random.default_rng(3).normal(size=clean.shape)
    data = xarray.DataArray(noisy, {"q": [0.5, 0.75, 1.0], "omega": omega}, ("q", "omega"))
    data = [{"data": data, "q_over_pi": job["spectrum"]["q_over_pi"]}]
    start = with_changes(job, {"model.J": "J", "parameters.J": 1.1, "parameters.Delta": 1.0})
    bounds = {"parameters.J": (0.5, 1.5), "parameters.Delta": (0.5, 2)}
    fit = mpsrixs.fit(start, data, bounds, resolution=0)
    assert (abs(fit.value[:2] - [0.9, 1.3]) < 3 * fit.uncertainty[:2]).all()
    assert (fit.uncertainty[:2] < 0.03).all()
    with pytest.raises(mpsrixs.InputError, match="Vary its parameters"):
        mpsrixs.fit(start, data, {"model.J": (0.5, 1.5)}, resolution=0)
