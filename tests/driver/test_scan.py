import numpy as np
import pytest
import xarray
from helpers import chain, cli, error
from ion_jobs import ion
from oracle import Oracle

import mpsrixs
from mpsrixs._errors import ClusterLost
from mpsrixs.cli._show import _scan_point
from mpsrixs.driver._run import run_in
from mpsrixs.measured._compare import elastic_reach
from mpsrixs.results._export import export_csv, export_job


def test_a_scan_fills_its_grid_and_marks_a_failed_point():
    result = mpsrixs.scan(
        chain(4, 4), {"model.U": np.array([2.0, 8.0]), "model.hole_doping": [0.0, 0.3, 0.5]}
    )
    assert result.intensity.dims == ("U", "hole_doping", "channel", "q", "omega_in", "omega")
    np.testing.assert_array_equal(result["converged"], [[1, 0, 1]] * 2)
    failed = result.sel(U=8, hole_doping=0.3)
    assert failed.intensity.isnull().all() and "impossible" in failed["problems"].item()
    oracle, point = Oracle(chain(4, 2, model={"U": 8.0})), result.sel(U=8, hole_doping=0.5)
    assert error(point.intensity, oracle.rixs()[0]) < 1e-5
    assert point["ground_energy"] == pytest.approx(oracle.energy)


@pytest.mark.slow
def test_the_command_writes_a_scan_that_plots_and_exports(job_file, tmp_path):
    def run(*arguments):
        return cli(*arguments, cwd=tmp_path)

    over = [
        "--over",
        "model.electrons=[[2, 2], [2, 9]]",
        "--over",
        "spectrum.q_over_pi=[[0.5], [1.0]]",
    ]
    done = run("scan", job_file(chain(4, 4)), "-o", "scan.nc", *over)
    assert done.returncode == 3 and "does not fit 4 sites" in done.stderr
    assert "Choose one point" in run("plot", "scan.nc", "-o", "scan.png").stderr
    assert (
        run(
            "plot",
            "scan.nc",
            "-o",
            "scan.png",
            "--at",
            "electrons=[2,2]",
            "--at",
            "q_over_pi=[1.0]",
        ).returncode
        == 0
    )
    assert run("export", "scan.nc", "-o", "scan.csv").returncode == 0
    assert len((tmp_path / "scan.csv").read_text().splitlines()) == 1 + 4 * 3 * 3 * 21


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({"model.Uu": [1]}, "Did you mean 'U'"),
        ({"model.U": []}, "list"),
        ({"spectrum.gamma": [-1, -2]}, "No point"),
    ],
)
def test_bad_scans_are_refused(over, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.scan(chain(4, 4), over)


def test_axes_named_like_keywords_of_sel_have_safe_names_too(tmp_path):
    over = {"solver.method": ["msbicg", "bicgstab"], "solver.tolerance": [1e-3, 1e-8]}
    scanned = mpsrixs.scan(chain(4, 4), over)
    mpsrixs.save(scanned, tmp_path / "scan.nc")
    for result in (scanned, mpsrixs.load(tmp_path / "scan.nc")):
        assert result.intensity.dims[:2] == ("method", "tolerance")
        by_old = result.sel({"method": "bicgstab", "tolerance": 1e-8})
        by_safe = result.sel(solver_method="bicgstab", solver_tolerance=1e-8)
        assert by_safe.identical(by_old) and by_old.identical(result.isel(method=1, tolerance=1))
        assert (result.intensity - scanned.intensity).max() == 0
        assert (result.intensity - result.intensity.isel(method=0)).shape == result.intensity.shape
        # Programs that know only the old names
        assert (result.intensity.isel(method=[1]) + result.intensity).sizes["method"] == 1
        assert result.reindex({"tolerance": [1e-8]}).sizes["tolerance"] == 1
        assert result.interp({"tolerance": [1e-4]}).sizes["tolerance"] == 1
        parts = [result.isel(method=[k]) for k in (0, 1)]
        assert xarray.concat(parts, "method", data_vars="minimal").equals(result)
        assert len(result.intensity.to_dataframe()) == result.intensity.size
    point = _scan_point(result, ["solver_method=bicgstab", "tolerance=1e-8"])
    assert point.identical(by_old)
    export_csv(result, tmp_path / "map.csv")
    assert (tmp_path / "map.csv").read_text().startswith("method,tolerance,channel")


@pytest.mark.parametrize("finished", [0, 1])
def test_a_scan_that_loses_its_cluster_keeps_what_it_has(finished, monkeypatch):
    calls = iter(range(2))

    def run(*arguments):
        if next(calls) >= finished:
            raise ClusterLost("no worker is left")
        return run_in(*arguments)

    monkeypatch.setattr("mpsrixs.driver._scan.run_in", run)
    job, over = chain(4, 4), {"spectrum.gamma": [0.5, 1.0]}
    if finished:
        result = mpsrixs.scan(job, over)
        assert result["converged"].sum() == 1 and "no worker is left" in result.attrs["problems"]
    else:
        with pytest.raises(ConnectionError, match="no worker is left"):
            mpsrixs.scan(job, over)


def test_a_scan_keeps_the_labels_of_a_key_that_is_also_an_attribute():
    job = chain(4, [2, 2], channels=["spin-flip"], solver={"backend": "mps"})
    result = mpsrixs.scan(job, {"solver.symmetry": ["auto", "abelian"]})
    assert result["solver_symmetry"].values.tolist() == ["auto", "abelian"]
    assert result["symmetry"].values.tolist() == ["SU(2)", "abelian"]


@pytest.mark.parametrize("values", [[True, False], [False, True]])
def test_a_scan_keeps_a_variable_that_only_some_points_have(values):
    result = mpsrixs.scan(
        ion("Cu2+", kind="xas", omega=None, eta=None, channels=["pi"]),
        {"spectrum.fluorescence": values},
    )
    assert [bool(each.notnull().all()) for each in result["fluorescence_yield"]] == values


def test_each_point_of_a_scan_has_its_own_job(tmp_path):
    result = mpsrixs.scan(chain(2, 2), {"spectrum.eta": [0.15, 0.6]})
    assert elastic_reach(mpsrixs.broaden(result.sel(eta=0.6), 0)) == pytest.approx(1.2)
    with pytest.raises(mpsrixs.InputError, match="a job for each point"):
        export_job(result, tmp_path / "job.toml")
