"""Lists of angles against one run for each, and the yield against the map's integral."""

import numpy as np
import pytest
from helpers import chain, cli, error
from ion_jobs import GEOMETRY, changed, dimer, ion

import mpsrixs
from mpsrixs.job._read import with_changes

CUPRATE = GEOMETRY | {"photon_energy": 931.0, "lattice_constant": 3.9}
JOBS = {
    "ion": ion(),
    "absorption": ion(
        model={"exchange_field": [0.03, 0, 0.02]},
        kind="xas",
        channels=["left", "right"],
        fluorescence=True,
    ),
    "quadrupole": ion(model={"core": "1s"}),
    "dimer": changed(dimer(), "model", electrons=11),
    "chain": chain(4, 4, channels=["pi", "spin-flip"], geometry=CUPRATE, q_over_pi=None),
    "mps": chain(
        4, 4, solver={"backend": "mps"}, channels=["pi"], geometry=CUPRATE, q_over_pi=None
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_list_of_angles_is_a_scan_that_shares_its_solves(name):
    angles = np.linspace(5, 105, 3 if name == "mps" else 12)
    found = mpsrixs.run(with_changes(JOBS[name], {"spectrum.geometry.incidence": angles}))
    scan = mpsrixs.scan(JOBS[name], {"spectrum.geometry.incidence": angles})
    assert (
        found.converged == 1 and found.matvecs_intermediate <= 1.6 * scan.matvecs_intermediate.max()
    )
    for variable in found.variables.keys() - {"residual", "channel"}:
        assert found[variable].dims == scan[variable].dims
        scale = float(abs(scan[variable]).max())
        np.testing.assert_allclose(
            found[variable], scan[variable], atol=1e-4 * scale if name == "mps" else 1e-8 * scale
        )


def test_two_lists_go_in_step():
    geometry = {"incidence": {"start": 20, "stop": 60, "points": 3}, "two_theta": [40, 80, 120]}
    found = mpsrixs.run(ion(geometry=geometry)).sel(incidence=60)
    alone = mpsrixs.run(ion(geometry={"incidence": 60, "two_theta": 120}))
    assert found.two_theta == 120 and error(found.intensity, alone.intensity) < 1e-10


def test_an_angle_at_which_nothing_absorbs_is_dark_and_converged():
    model = {"zeta": 0.0, "core_hole": {"zeta": 0.0}, "crystal_field": {"ten_dq": 1.0, "ds": 0.2}}
    geometry = {"incidence": np.linspace(0, 90, 19), "two_theta": 130}
    found = mpsrixs.run(ion("Cu2+", model, channels=["pi"], geometry=geometry))
    assert found.converged == 1 and not found.intensity[0].any() and found.intensity[1].all()


@pytest.mark.parametrize("large", [False, True])
def test_the_fluorescence_yield_is_the_integral_of_the_map(large, request):
    x = np.pi * ((np.arange(400) + 0.5) / 400 - 0.5)  # with omega = 3 tan(x), each line is smooth
    rixs = mpsrixs.run(ion(omega=3 * np.tan(x), eta=1.0))
    expected = rixs.intensity.values[:, 0] @ (3 * np.pi / len(x) / np.cos(x) ** 2)
    assert error(rixs.fluorescence_yield, expected) < 1e-8
    if large:
        request.getfixturevalue("as_if_large")
    alone = mpsrixs.run(ion(kind="xas", fluorescence=True))
    assert alone.converged == 1 and error(alone.fluorescence_yield, expected) < 1e-5


@pytest.mark.parametrize("name", ["dimer", "absorption"])
def test_the_commands_take_a_result_over_angles(name, job_file, tmp_path):
    angles = {"spectrum.geometry.incidence": [20, 40, 60], "spectrum.geometry.azimuth": [0, 0, 45]}
    result, job = tmp_path / "map.nc", job_file(with_changes(JOBS[name], angles))
    assert cli("run", job, "-o", result).returncode == 0
    for options in ([], ["--at", "incidence=40", "--kind", "xas"]):
        assert cli("plot", result, "-o", tmp_path / "map.png", *options).returncode == 0
    assert cli("export", result, "-o", tmp_path / "map.csv").returncode == 0
    columns = (tmp_path / "map.csv").read_text().splitlines()[0].split(",")
    assert {"incidence", "azimuth", "fluorescence_yield"} < set(columns)
