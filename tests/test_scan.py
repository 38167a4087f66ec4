import numpy as np
import pytest
from helpers import chain, cli, error
from oracle import Oracle

import mpsrixs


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
