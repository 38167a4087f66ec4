"""Fits to maps that share no code with the package, and what they say of themselves."""

import shlex
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest
import xarray
from fit_cases import SCALE, case, noisy, off_by, pulls
from helpers import ROOT, chain, cli, reference
from oracle import Oracle
from scipy.special import voigt_profile
from typer.testing import CliRunner

import mpsrixs
from mpsrixs.cli._app import app
from mpsrixs.fitting._fit import fit_job
from mpsrixs.job._read import with_changes

SIGMA = 8**-0.5 / np.log(2) ** 0.5
OMEGA = np.linspace(-0.2, 1.0, 121)


@pytest.mark.parametrize(
    ("name", "signs"), [("ring", (1, -1, 1)), ("holstein", (-1, 1, 1)), ("nickel", (1, -1, -1))]
)
def test_the_truth_is_found_from_afar(name, signs):
    job, truth, exact = case(name)
    start, bounds = off_by(job, truth, signs)
    fit = mpsrixs.fit(start, noisy(exact, 1), bounds)
    assert fit.converged and abs(pulls(fit, truth | {"scale": SCALE})).max() < 3.5 and fit.runs < 45
    assert fit.chi2_reduced == pytest.approx(1, abs=0.2) and not fit.notes
    assert (fit.uncertainty / fit.value).max() < 0.03
    again = mpsrixs.run(tomllib.loads(fit.job)).intensity.values.ravel()
    scale, background = fit.value.sel(parameter=["scale", "background"]).values
    np.testing.assert_allclose(fit.simulation, scale * again + background, rtol=1e-4)


@pytest.mark.slow
def test_a_slow_job_leaves_a_false_minimum(monkeypatch):
    """The start lays one resonance of the map on the other. The package itself makes the map."""
    monkeypatch.setattr("mpsrixs.fitting._starts._QUICK", 0)
    changes = {"lattice.name": "8A", "model.electrons": [3, 3]}
    changes["spectrum.omega_in"] = np.linspace(-6, 6, 20).tolist()
    job = with_changes(reference("betts12D")[0], changes)
    truth = {"model.U": 8.0, "spectrum.core_potential": 4.0}
    start, bounds = off_by(job, truth, (1, -1))
    data = noisy(mpsrixs.run(job).intensity[0, 0], 0)
    assert "false minimum" in mpsrixs.fit(start, data, bounds, starts=1).notes
    fit = mpsrixs.fit(start, data, bounds)
    assert abs(pulls(fit, truth)).max() < 3.5 and "began elsewhere" in fit.notes


@pytest.mark.slow
def test_a_long_valley_is_searched_to_both_sides(tmp_path):
    """The example's map was made with U = 3. Its valley is nearly flat around U = 5."""
    assert cli("init", tmp_path / "job.toml").returncode == 0
    start = {"model.t": 0.55, "model.U": 5.0, "spectrum.core_potential": 2.4}
    job = with_changes(tomllib.loads((tmp_path / "job.toml").read_text()), start)
    bounds = dict(zip(start, [(0.1, 0.9), (1, 8), (0, 5)], strict=True))
    fit = mpsrixs.fit(job, ROOT / "examples/measured_map.txt", bounds, 0.08, elastic_peak="shared")
    assert abs(fit.value[1] - 3) < 0.4 and "different minima" in fit.notes


def test_a_job_that_matches_nothing_keeps_its_start():
    fit = mpsrixs.fit(dimer(), line(0.8), {"resolution": (0, 0.05)}, 0.02)
    assert fit.runs <= 2 and "too large for the stated errors" in fit.notes


def dimer(t=0.4, U=3.2, eta=0.03, **model):
    """Its one magnon lies at J = sqrt(U^2 / 4 + 4 t^2) - U / 2."""
    spectrum = {"kind": "structure-factor", "channels": ["spin"], "q_over_pi": [[1.0]], "eta": eta}
    lattice, model = {"kind": "chain", "sites": 2}, {"t": t, "U": U, "electrons": [1, 1]} | model
    return {"unit": "eV", "lattice": lattice, "model": model, "spectrum": spectrum}


def line(centre, resolution=0.0, eta=0.03, noise=0.02, seed=0):
    values = voigt_profile(OMEGA - centre, SIGMA * resolution, eta)
    values += noise * np.random.default_rng(seed).normal(size=len(OMEGA))
    return xarray.DataArray(
        values, {"omega": OMEGA, "error": ("omega", 0 * OMEGA + (noise or 1e-3))}, "omega"
    )


def test_the_uncertainties_are_those_of_the_closed_form():
    t, U, eta = 0.4, 3.2, 0.03
    root = (U**2 / 4 + 4 * t**2) ** 0.5
    fit = mpsrixs.fit(
        dimer(0.37, eta=0.04),
        line(root - U / 2, noise=0),
        {"model.t": (0.2, 0.6), "spectrum.eta": (0, 0.1)},
    )
    np.testing.assert_allclose(fit.value[:2], [t, eta], rtol=1e-4)
    np.testing.assert_allclose(mpsrixs.run(tomllib.loads(fit.job)).omega, OMEGA, atol=1e-12)
    x = OMEGA - root + U / 2
    shape = eta / np.pi / (x**2 + eta**2)
    by_t = shape * 2 * x / (x**2 + eta**2) * 4 * t / root
    by_eta = shape * (1 / eta - 2 * eta / (x**2 + eta**2))
    slopes = np.array([by_t, by_eta, shape, 0 * x + 1]) / 1e-3
    covariance = np.linalg.inv(slopes @ slopes.T)
    deviations = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.uncertainty[[0, 1, 3]], deviations[[0, 1, 3]], rtol=5e-3)
    assert fit.correlation[1, 3] == pytest.approx(
        covariance[1, 3] / deviations[1] / deviations[3], abs=1e-3
    )


@pytest.mark.parametrize(("noise", "accuracy"), [(0.02, None), (1e-4, None), (0.02, 1e-2)])
def test_a_magnon_alone_fixes_only_t_squared_over_U(noise, accuracy):
    job = dimer(0.45, 4.0) | {"solver": {"accuracy": accuracy}}
    fit = mpsrixs.fit(job, line(0.15, noise=noise), {"model.t": (0.1, 0.9), "model.U": (2, 8)})
    assert fit.converged and np.isinf(fit.uncertainty[:2]).all()
    assert (
        "do not fix model.t and model.U" in fit.notes
        and "fix only model.t^2 / model.U = 0.03" in fit.notes
    )


def test_counts_without_errors_get_the_uncertainty_of_their_own_noise():
    mean, found = 300 * line(0.189, noise=0).drop_vars("error") + 3, []
    for seed in range(3):
        counts = mean.copy(data=np.random.default_rng(seed).poisson(mean))
        found.append(mpsrixs.fit(dimer(), counts, {"model.t": (0.2, 0.6)}).uncertainty[0])
    # An unweighted fit passes each point's noise on in proportion to the slope there.
    slope = 300 * (line(0.18901, noise=0) - line(0.18899, noise=0)).values / 2e-5
    expected = np.sqrt(slope**2 @ mean.values) / (slope @ slope) / (1.6 / 3.2**0.5)
    assert np.mean(found) == pytest.approx(expected, rel=0.35)


def test_what_has_no_effect_or_lies_at_a_bound_is_told():
    vary = {"model.t": (0.2, 0.38), "spectrum.core_potential": (-1, 1)}
    fit = mpsrixs.fit(dimer(0.3), line(0.189), vary, starts=1)
    assert fit.at_bound.values.tolist() == [1, 0, 0, 0] and np.isinf(fit.uncertainty[1])
    assert (
        "upper bound, 0.38" in fit.notes and "not noise" in fit.notes and "too large" in fit.notes
    )


def test_starts_that_end_apart_are_reported():
    fit = mpsrixs.fit(dimer(0.3), line(0.189), {"model.t": (-0.7, 0.7)}, starts=4)
    assert "different minima" in fit.notes and "cannot tell the two apart" in fit.notes
    assert {round(t, 2) for t in fit.end_value[:, 0].values} >= {-0.4, 0.4}


@pytest.mark.slow
def test_a_job_gets_more_starts_if_it_fits_badly(monkeypatch):
    monkeypatch.setattr("mpsrixs.fitting._search.CLOSE", np.inf)  # or a stride would save it
    job, truth, exact = case("ring")
    fit = mpsrixs.fit(
        off_by(job, truth, (-1, -1, 1))[0], noisy(exact, 1), off_by(job, truth, (0, 0, 0))[1]
    )
    assert abs(pulls(fit, truth)).max() < 3.5 and "began elsewhere" in fit.notes


def test_the_instrument_is_fitted_with_no_further_run():
    J = (3.2**2 / 4 + 4 * 0.4**2) ** 0.5 - 1.6
    data = []
    for k, (scale, offset) in enumerate([(2.0, 0.013), (5.0, -0.02)]):
        own = scale * line(J + offset, 0.07, noise=0) + k + 0.3 * OMEGA
        own += 0.5 * voigt_profile(OMEGA - offset, SIGMA * 0.07, 0.03)
        data.append(own.where(abs(own.omega - 0.7) > 0.03, 99).where(own.omega < 0.95))
    options = {
        "scale": "each",
        "background": "each",
        "omega_offset": "each",
        "exclude": [(0.65, 0.75)],
    }
    fit = mpsrixs.fit(
        dimer(), data, {"resolution": (0.02, 0.2)}, slope="shared", elastic_peak="shared", **options
    )
    expected = {
        "omega_offset[0]": 0.013,
        "omega_offset[1]": -0.02,
        "resolution": 0.07,
        "slope": 0.3,
    }
    expected |= {"elastic_peak": 0.5, "background[1]": 1.0}
    np.testing.assert_allclose(
        fit.value.sel(parameter=[*expected]), [*expected.values()], rtol=1e-3
    )
    assert fit.value.sel(parameter="scale[1]") / fit.value.sel(
        parameter="scale[0]"
    ) == pytest.approx(2.5, rel=1e-4)
    assert fit.runs == 1


def test_spectra_with_their_own_conditions_and_an_xas():
    keys = {
        "channels": ["spin-flip", "spin-conserved"],
        "q_over_pi": [[0.3], [0.9]],
        "omega_in": np.linspace(-5, 3, 17),
    }
    job = chain(3, [2, 1], **keys)
    intensity, xas = Oracle(job).rixs()
    axes = {name: np.array(job["spectrum"][name]) for name in ("omega_in", "omega")}
    axes["omega_in"] = axes["omega_in"] + 0.3
    maps = xarray.DataArray(intensity, axes, ("c", "k", "omega_in", "omega"))
    data = [
        {
            "data": 0.7 * maps[0, 0, 4] + 0.3 * maps[1, 0, 4],
            "channel": {"spin-flip": 0.7, "spin-conserved": 0.3},
            "q_over_pi": 0.3,
        },
        {"data": maps[1, 1, 6:9], "channel": "spin-conserved", "q_over_pi": [0.9]},
        {
            "data": xarray.DataArray(4 * xas[0], {"omega_in": axes["omega_in"]}),
            "channel": "spin-flip",
        },
    ]
    start = with_changes(job, {"model.onsite": [0.0, 0.2, 0.0], "spectrum.core_potential": 3.7})
    vary = {
        "model.onsite[1]": (-1, 1),
        "spectrum.core_potential": (2, 6),
        "omega_in_offset": (-1, 1),
    }
    fit = mpsrixs.fit(start, data, vary, background="none")
    assert fit.parameter.values.tolist() == [*vary, "scale", "xas_scale"]
    np.testing.assert_allclose(fit.value, [0, 4, 0.3, 1, 4], atol=2e-3)


def test_the_ground_state_is_found_once_if_only_the_core_hole_varies():
    job, _, exact = case("ring")
    stages = []
    start = with_changes(job, {"spectrum.core_potential": 4.2, "spectrum.gamma": 0.9})
    vary = {"spectrum.core_potential": (3, 5), "spectrum.gamma": (0.5, 2)}
    fit_job(start, noisy(exact, 0), {}, {}, progress=lambda stage, *_: stages.append(stage))
    once, stages = sum(stage.startswith("ground") for stage in stages), []
    fit = fit_job(start, noisy(exact, 0), vary, {}, progress=lambda stage, *_: stages.append(stage))
    assert fit.runs > 6 and sum(stage.startswith("ground") for stage in stages) == once > 0


def test_a_stopped_fit_resumes(tmp_path):
    arguments, lines = (dimer(0.3), line(0.189), {"model.t": (0.2, 0.6)}, {}), []
    whole = fit_job(*arguments, report=lines.append)

    def stop(text):
        if text == lines[-2]:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        fit_job(*arguments, tmp_path, report=stop)
    resumed = fit_job(*arguments, tmp_path)
    assert resumed.runs <= 2 < whole.runs and (resumed.value == whole.value).all()
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_killed_fit_resumes(name, job_file, tmp_path):
    job, truth, exact = case("ring")
    start, bounds = off_by(job, truth, (1, -1, 1))
    data, saved = noisy(exact, 1).rename("counts"), tmp_path / "saved"
    data.to_dataframe().to_csv(tmp_path / "map.csv")
    command = ["fit", job_file(start), "--data", tmp_path / "map.csv", "-o", tmp_path / "fit.nc"]
    command += [f"--vary={key}={low}:{high}" for key, (low, high) in bounds.items()]
    command += ["--checkpoint", saved]
    process = subprocess.Popen([sys.executable, "-m", "mpsrixs", *command], stderr=subprocess.PIPE)
    while len([*saved.glob("fit-run-*.npz")]) < 6 and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(signal.Signals[name])
    assert b"Traceback" not in process.communicate()[1]
    assert process.returncode and not (tmp_path / "fit.nc").exists()
    assert cli(*command).returncode == 0
    resumed, whole = mpsrixs.load(tmp_path / "fit.nc"), mpsrixs.fit(start, data, bounds)
    assert resumed.runs <= whole.runs - 6
    assert abs((resumed.value - whole.value) / whole.uncertainty).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"workers": 2}, {}], ids=["workers", "mps"])
def test_on_workers_and_on_mps(how):
    job = dimer(0.3) | {"solver": {"backend": "ed" if how else "mps"}}
    fit = mpsrixs.fit(job, line(0.189), {"model.t": (0.2, 0.6)}, **how)
    assert fit.converged and fit.value[0] == pytest.approx(0.4, abs=2e-3)


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"model.U": (4, 12)}, {}, "outside its bounds"),
        ({"model.U": (4, 2)}, {}, "the lower first"),
        ({"model.u0": (1, 9)}, {}, "not a known key"),
        ({"model.electrons[0]": (0, 2)}, {}, "cannot vary"),
        ({"model.J": (0, 2)}, {}, "no real number"),
        ({"spectrum.eta": (-1, 1)}, {}, "every value within"),
        ({"scale": (0, 2)}, {}, "its own option"),
        ({}, {"scale": "all"}, "shared"),
        ({}, {"omega_in_offset": "shared"}, "no spectrum has that axis"),
        ({}, {"exclude": [(-9, 9)]}, "cannot fix"),
    ],
)
def test_a_bad_request_is_named(vary, options, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.fit(dimer(), line(0.189), vary, **options)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "its incident energy"),
        ({"spectrum.channels": ["spin-flip", "indirect"]}, "its channel"),
    ],
)
def test_a_condition_is_never_guessed(changes, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.fit(with_changes(case("ring")[0], changes), line(0.2))


@pytest.mark.parametrize(
    ("entry", "resolution", "words"),
    [
        ({"data": line(0.2).assign_coords(omega_in=1.0), "omega_in": 2.0}, 0, "its own incident"),
        ({"data": line(0.2).expand_dims(q=[0.1, 0.2]), "q_over_pi": 0.5}, 0, "each spectrum's"),
        ({"data": line(0.2), "omega_in": 2.0}, 80, "wider than all"),
    ],
)
def test_what_contradicts_the_data_is_refused(entry, resolution, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.fit(case("ring")[0], entry, {}, resolution)


def command(text):
    done = CliRunner().invoke(app, shlex.split(text), catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def test_the_commands(tmp_path, monkeypatch, job_file):
    monkeypatch.chdir(tmp_path)
    job, _, exact = case("holstein")
    job_file(with_changes(job, {"unit": "eV", "model.phonons.coupling": 0.09}))
    table = noisy(exact, 0).rename("counts").to_dataframe().reset_index()
    table.assign(omega=1e3 * table.omega).rename(columns={"omega": "loss (meV)"}).to_csv(
        "map.csv", index=False
    )
    for k in range(2):
        table[table.omega_in == table.omega_in.unique()[k + 2]][["omega", "counts"]].to_csv(
            f"{k}.csv", index=False
        )
    (tmp_path / "data.toml").write_text(
        '[vary]\nmodel.phonons.coupling = [0.05, 0.2]\n[[data]]\nfile = "map.csv"'
    )
    printed = command(
        "fit job.toml --data data.toml --vary spectrum.gamma=0.1:0.3 --exclude -1:0.02 -o fit.nc"
    )
    with pytest.raises(mpsrixs.InputError, match=r"map\.csv"):
        command("fit job.toml --data data.toml -o map.csv")
    fit = mpsrixs.load("fit.nc")
    assert (
        f"{fit.value[0].item():.4f}"[:-1] in printed
        and abs(pulls(fit, {"model.phonons.coupling": 0.1})) < 3
    )
    command("export fit.nc -o fit.csv")
    assert len((tmp_path / "fit.csv").read_text().splitlines()) == exact.size + 1
    command("run job.toml -o map.nc")
    drawn = []
    monkeypatch.setattr("mpsrixs.cli._show.save_titled", lambda figure, *_: drawn.append(figure))
    both = "--data 0.csv --data 1.csv --omega-in -0.1333 --omega-in 0"
    for options in (
        "fit.nc",
        "fit.nc --kind stack",
        "map.nc --data map.csv --q 0.0",
        f"map.nc {both}",
    ):
        command(f"plot {options} -o x.png")
    assert [ax.get_title() for ax in drawn[0].axes[:2]] == ["map.csv", "simulation"]
    assert [part.get_suptitle()[:5] for part in drawn[3].subfigs] == ["0.csv", "1.csv"]
    with pytest.raises(mpsrixs.InputError, match="no q / pi"):
        command("plot map.nc --q 0.5 -o x.png")
