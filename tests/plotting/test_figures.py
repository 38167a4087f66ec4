"""Comparison with data, figures and the CSV table."""

import csv

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import chain, cli
from scipy.special import voigt_profile

import mpsrixs
from mpsrixs import plotting
from mpsrixs.cli._app import app

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def result():
    return mpsrixs.run(
        chain(
            4,
            [2, 2],
            q_over_pi=[[1.0], [0.25], [0.5]],
            omega_in=[2.0, -3.0, 0.5],
            omega=np.linspace(-2, 9, 111),
        )
        | {"unit": "e$V", "title": r"$\nonsense{ at 5$"}
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "omega",
    [np.linspace(-5, 5, 501), np.linspace(-5, 5, 67), 5 * np.linspace(1, -1, 121) ** 3],
    ids=["fine", "coarse", "uneven, descending"],
)
@pytest.mark.parametrize("fwhm", [0.02, 0.3, 1.0])
def test_broadening_turns_a_lorentzian_into_a_voigt_profile(omega, fwhm):
    line = xr.DataArray(voigt_profile(omega - 0.1, 0, 0.3), {"omega": omega})
    expected = voigt_profile(omega - 0.1, fwhm / 2.354820045, 0.3)
    np.testing.assert_allclose(mpsrixs.broaden(line, fwhm), expected, atol=2e-3 * expected.max())


def test_the_scale_is_fitted_without_the_elastic_line_and_by_the_errors(result):
    curve = result.intensity[0, 0, 0]
    measured = (7 * curve + 1000 * (abs(curve.omega) < 0.45)).reset_coords(drop=True)
    assert mpsrixs.fit_scale(curve, measured, elastic=0.5) == pytest.approx(7)
    assert mpsrixs.fit_scale(curve, measured) > 100
    assert mpsrixs.fit_scale(
        curve, measured.assign_coords(error=1 + 1e9 * (abs(curve.omega) < 0.45))
    ) == pytest.approx(7)
    _, residual = plotting.plot_comparison(result, measured, omega_in=2.0, elastic=0.5)
    assert np.abs(residual.lines[0].get_ydata()[30:]).max() < 1e-9
    with pytest.raises(mpsrixs.InputError, match="--mev"):
        mpsrixs.fit_scale(curve, measured.assign_coords(omega=measured.omega + 900))


@pytest.mark.parametrize("source", ["a.dat", 12 * "long_" + ".dat"])
def test_the_legend_covers_nothing_and_leaves_room_for_the_data(result, source):
    measured = result.intensity[0, 0, 0].reset_coords(drop=True).assign_attrs(source=source)
    top, _ = plotting.plot_comparison(result, measured, omega_in=2.0)
    top.figure.canvas.draw()
    legend, axes, title = (x.get_window_extent() for x in (top.get_legend(), top, top.title))
    assert axes.y1 <= legend.y0 + 1 and legend.y1 <= title.y0 + 1
    assert top.get_position().height > 0.45 and top.get_position().width > 0.8


@pytest.mark.parametrize(
    "name", ["plot_map", "plot_dispersion", "plot_cut", "plot_stack", "plot_xas"]
)
def test_each_figure_takes_and_returns_axes(result, name):
    figure, ax = plt.subplots()
    assert getattr(plotting, name)(result.assign_attrs(converged=0), ax, channel="Indirect") is ax
    figure.canvas.draw()
    assert r"e\$V" in ax.get_xlabel() + ax.get_ylabel() and "NOT CONVERGED" in ax.get_title()


def test_figures_show_the_values_in_ascending_order(result):
    values = result.intensity.values[1]
    np.testing.assert_array_equal(
        plotting.plot_map(result, channel=1, q=2).collections[0].get_array(), values[2, [1, 2, 0]]
    )
    np.testing.assert_array_equal(
        plotting.plot_dispersion(result, channel=1, omega_in=0.4).collections[0].get_array(),
        values[[1, 2, 0], 2].T,
    )
    np.testing.assert_array_equal(
        plotting.plot_cut(result, channel=1, omega=-2).lines[0].get_ydata(), values[0, [1, 2, 0], 0]
    )
    with pytest.raises(mpsrixs.InputError, match="outside the computed range"):
        plotting.plot_cut(result, omega_in=931)


@pytest.mark.parametrize(
    ("name", "start", "options"),
    [
        ("a.png", b"\x89PNG", []),
        ("a.PDF", b"%PDF", ["--kind", "stack"]),
        ("a.svg", b"<?xml", ["--data", "$x_.txt", "--resolution", "0.2"]),
    ],
)
def test_the_plot_command_keeps_text_as_text(result, name, start, options, tmp_path):
    mpsrixs.save(result, tmp_path / "map.nc")
    (tmp_path / "$x_.txt").write_text("1.5 3\n2.5 4\n")
    assert cli("plot", "map.nc", "-o", name, *options, cwd=tmp_path).returncode == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_an_index_that_reads_like_a_momentum_is_told(tmp_path):
    job = chain(4, 4, True, q_over_pi=[[0.0], [0.5], [1.0]])
    mpsrixs.save(mpsrixs.run(job), tmp_path / "map.nc")
    done = cli("plot", "map.nc", "-o", "map.png", "--q", "1", cwd=tmp_path)
    assert done.returncode == 0 and "picks q / pi = 0.5" in done.stderr


@pytest.mark.parametrize("name", ["plot_map", "plot_cut", "plot_stack"])
def test_q_over_pi_is_a_momentum_where_a_whole_q_is_an_index(result, name):
    draw, turned = getattr(plotting, name), result.isel(q=[1, 2, 0])  # 0.25, 0.5 and 1
    assert "q/π = 0.25" in draw(turned).get_title()
    assert "q/π = 0.5" in draw(turned, q=1).get_title()
    for momentum in (1, np.int64(1), 1.0, [1]):
        assert "q/π = 1" in draw(turned, q_over_pi=momentum).get_title()
    plane = turned.assign_coords(qy_over_pi=("q", [0.0, 0.0, 1.0]))
    assert "q/π = (1, 1)" in draw(plane, q_over_pi=(1, 1)).get_title()
    for keys, words in (
        ({"q_over_pi": 0}, "no q / pi"),
        ({"q_over_pi": "pi"}, "must be one momentum"),
        ({"q_over_pi": 1, "q": 0}, "not both"),
    ):
        with pytest.raises(mpsrixs.InputError, match=words):
            draw(turned, **keys)


def test_a_comparison_takes_q_over_pi(result):
    turned, measured = result.isel(q=[1, 2, 0]), result.intensity[0, 0, 0]
    for keys, shown in (({}, "0.25"), ({"q": 1}, "0.5"), ({"q_over_pi": 1}, "1")):
        top, _ = plotting.plot_comparison(turned, measured, **keys)
        assert f"q/π = {shown}," in top.get_title()


@pytest.mark.parametrize("data", ["", "--data a.txt", "--data a.txt --data a.txt"])
def test_the_plot_command_takes_q_over_pi(result, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpsrixs.save(result, "map.nc")
    (tmp_path / "a.txt").write_text("1.5 3\n2.5 4\n")
    line = f"plot map.nc -o map.png --kind cut --omega-in 2 {data}"
    images = []
    for option in ("--q-over-pi 1", "--q 0", "--q 0.25"):
        app(f"{line} {option}".split(), standalone_mode=False)
        images.append((tmp_path / "map.png").read_bytes())
    assert images[0] == images[1] != images[2]
    with pytest.raises(mpsrixs.InputError, match="not both"):
        app(f"{line} --q 0 --q-over-pi 1".split(), standalone_mode=False)


def test_export_is_tidy_and_holds_no_formula(result, tmp_path):
    mpsrixs.save(
        result.assign_coords(channel=["=1+1", "a,b", "@c"]).assign_attrs(unit="-x"),
        tmp_path / "map.nc",
    )
    assert cli("export", "map.nc", "-o", "map.csv", cwd=tmp_path).returncode == 0
    rows = list(csv.DictReader((tmp_path / "map.csv").read_text().splitlines()))
    assert [float(row["intensity"]) for row in rows] == result.intensity.values.ravel().tolist()
    assert {row["channel"] for row in rows} == {"'=1+1", "a,b", "'@c"}
    assert (rows[0]["omega"], rows[0]["qx_over_pi"], rows[0]["unit"]) == ("-2.0", "1.0", "'-x")


def test_the_options_of_a_figure_act_on_a_single_measured_spectrum(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpsrixs.save(result, "map.nc")
    (tmp_path / "a.txt").write_text("1.5 3\n2.5 4\n3.5 2\n")
    line = "plot map.nc -o map.svg --omega-in 2 --data a.txt --mark 2=magnon"
    app(line.split(), standalone_mode=False)
    assert ">magnon</text>" in (tmp_path / "map.svg").read_text()


def test_the_widths_of_two_broadenings_of_an_xas_add_in_quadrature(result):
    twice = mpsrixs.broaden(mpsrixs.broaden(result.drop_vars("intensity"), 0.3), 0.4)
    assert twice.resolution == pytest.approx(0.5)
