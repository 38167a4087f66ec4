"""Further lines, self-absorption and series, against closed forms; and their tables and figures."""

import csv
import re
import tomllib

import numpy as np
import pytest
import xarray
from dimer_spectra import DIMER, OMEGA, SIGMA, dimer, measured, triplet, values
from fit_cases import COPPER, copper, pulls
from helpers import cli
from scipy.ndimage import gaussian_filter1d
from scipy.special import voigt_profile

import mpsrixs
from mpsrixs import plotting
from mpsrixs.fitting._crystal import q_over_pi
from mpsrixs.fitting._request import Crystal
from mpsrixs.fitting._series import members
from mpsrixs.results._latex import latex_table

KELVIN = 8.617333262e-5


def oscillator(centre, width, T, resolution):
    fine = np.linspace(-1.3, 2.2, 35001) + 1e-9
    chi = (1 / (centre**2 - fine**2 - 1j * width * fine)).imag * 2 * centre / np.pi
    line = gaussian_filter1d(chi / (1 - np.exp(-fine / T)), SIGMA * resolution / 1e-4, truncate=6)
    return np.interp(OMEGA, fine, line)


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        ({}, voigt_profile(OMEGA - 0.7, SIGMA * np.hypot(0.1, 0.04), 0)),
        ({"shape": "lorentzian"}, voigt_profile(OMEGA - 0.7, SIGMA * 0.04, 0.05)),
        (
            {"shape": "voigt", "gaussian_width": 0.03},
            voigt_profile(OMEGA - 0.7, SIGMA * 0.05, 0.05),
        ),
        ({"shape": "oscillator"}, oscillator(0.7, 0.1, 150 * KELVIN, 0.04)),
    ],
    ids=["gaussian", "lorentzian", "voigt", "oscillator"],
)
def test_a_further_line_is_fitted_with_the_rest(keys, line):
    data = {"data": measured(3 * triplet(0.3, 1, 0.04) + 0.4 * line + 2), "temperature_kelvin": 150}
    vary = {"model.J": (0.2, 0.5), "extra.centre": (0.55, 1), "extra.width": (0.02, 0.3)}
    fit = mpsrixs.fit(dimer(), data, vary, 0.04, components={"extra": keys})
    found = values(fit, *vary, "extra.area[0]", "scale", "background")
    np.testing.assert_allclose(found, [0.3, 0.7, 0.1, 0.4, 3, 2], rtol=2e-4)
    np.testing.assert_allclose(fit.component.sel(part="extra"), 0.4 * line, atol=1e-3)
    np.testing.assert_allclose(fit.component.sum("part"), fit.simulation)


def test_a_sharp_oscillator_has_the_resolution_of_job_and_instrument():
    job, line = dimer(), oscillator(0.7, 0.002, 3000 * KELVIN, 0.13)
    job["spectrum"]["omega_resolution"] = 0.12
    data = {"data": measured(triplet(0.33, 1, 0.13) + 0.4 * line), "temperature_kelvin": 3000}
    extra = {"shape": "oscillator", "centre": 0.7, "width": 0.002, "area": 0.4}
    fit = mpsrixs.fit(job, data, resolution=0.05, components={"extra": extra})
    np.testing.assert_allclose(fit.component.sel(part="extra"), 0.4 * line, atol=2e-3)


def test_an_area_is_never_negative():
    dip = measured(triplet(0.33) + 2 - 0.05 * voigt_profile(OMEGA - 0.7, SIGMA * 0.1, 0))
    fit = mpsrixs.fit(dimer(), dip, components={"extra": {"centre": 0.7, "width": 0.1}})
    own = fit.sel(parameter="extra.area[0]")
    assert own.value == 0 and own.at_bound and 0 < own.uncertainty < 0.01


def test_an_elastic_peak_is_negative_only_to_cancel_that_of_the_simulation():
    data, job = measured(triplet(0.33) + 2 - 0.05 * triplet(0.0)), dimer()
    assert values(mpsrixs.fit(job, data, elastic_peak="shared"), "elastic_peak") < -0.02
    job["spectrum"]["elastic"] = False
    assert values(mpsrixs.fit(job, data, elastic_peak="shared"), "elastic_peak") == 0


def test_an_entry_has_its_own_zero_of_energy():
    data = [{"data": measured(triplet(0.3 + x)), "omega_offset": x} for x in (0.02, -0.03)]
    fit = mpsrixs.fit(dimer(), data, {"model.J": (0.2, 0.5)})
    assert values(fit, "model.J") == pytest.approx(0.3, abs=1e-5) and fit.chi2_reduced < 0.01


def test_an_offset_that_stands_apart_is_told():
    offsets = [0.002, -0.001, 0.05, 0.001, -0.002]
    data = [measured(triplet(0.33 + x), error=0.05) for x in offsets]
    notes = mpsrixs.fit(dimer(), data, omega_offset="each").notes
    assert re.findall(r"(\S+) = 0.05 lies far", notes) == ["omega_offset[2]"]
    assert notes.count("lies far") == 1


def test_a_table_owns_up_to_a_poor_fit(tmp_path):
    data = measured(triplet(0.4) + 0.3 * triplet(0.8))
    mpsrixs.save(fit := mpsrixs.fit(dimer(), data, {"model.J": (0.2, 0.39)}), tmp_path / "fit.nc")
    for name, flags in {"t.tex": ["--only", "scale"], "t.csv": ["--widen"], "t.toml": []}.items():
        assert not cli("export", tmp_path / "fit.nc", *flags, "-o", tmp_path / name).returncode
    assert re.search(
        r"times larger, or more.* At a bound, and not shown: model.J",
        (tmp_path / "t.tex").read_text(),
    )
    first = next(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert float(first["uncertainty"]) > 2 * fit.uncertainty[0]
    assert tomllib.loads((tmp_path / "t.toml").read_text())["model"]["J"] == pytest.approx(0.39)
    assert cli("export", tmp_path / "fit.nc", "-o", tmp_path / "t.toml").returncode == 2


def nickel(**spectrum):
    light = {"kind": "rixs", "channels": ["pi"], "gamma": 0.3, "eta": 0.05, "peak": 853.0}
    light |= {"geometry": {"incidence": 20, "two_theta": 150}, "omega": OMEGA * 3}
    model = {"kind": "multiplet", "ion": "Ni2+", "crystal_field": {"ten_dq": 1.1}}
    return {"model": model, "spectrum": light | spectrum}


def test_fluorescence_follows_the_incident_energy_and_an_xas_has_a_step():
    job, energies = nickel(omega_in=[853.0, 853.5, 854.0]), np.linspace(850, 860, 101)
    ion = mpsrixs.run(job).intensity[0, 0]
    line = np.exp(-4 * np.log(2) * ((ion.omega_in - ion.omega - 851.2) / 0.5) ** 2)
    xas = mpsrixs.run(nickel(kind="xas", omega_in=energies)).xas[0].values
    step = 0.5 + np.arctan((energies - 856) / 0.4) / np.pi
    data = [ion + 0.1 * line, measured(xas + 0.2 * step, "omega_in", energies)]
    vary = {"decay.emitted": (850.5, 852.5), "decay.width": (0.1, 1)}
    vary |= {"edge.centre": (854, 859), "edge.width": (0.2, 2)}
    fit = mpsrixs.fit(job, data, vary, components={"decay": {}, "edge": {"shape": "step"}})
    found = values(fit, *vary, "edge.height[3]", "decay.area[1]")
    np.testing.assert_allclose(found, [851.2, 0.5, 856, 0.8, 0.2, 0.05 * 1.064467], atol=1e-4)


def test_an_ion_absorbs_its_own_light():
    fit = mpsrixs.fit(**copper(0))
    assert fit.converged and abs(pulls(fit, COPPER)).max() < 3 and not fit.notes
    assert fit.chi2_reduced == pytest.approx(1, abs=0.1) and fit.runs < 80
    assert (fit.unabsorbed >= fit.component.sel(part="simulation")).all()


def test_the_self_absorption_of_a_spectrum_does_not_depend_on_the_others():
    def shape(*energies):
        data = [{"data": measured(OMEGA**2), "omega_in": energy} for energy in energies]
        fit = mpsrixs.fit(nickel(), data, scale=1.0, self_absorption={"background": 0.2})
        return fit.component.sel(part="simulation")[: len(OMEGA)].values

    np.testing.assert_allclose(shape(851.5), shape(851.5, 853.0), rtol=1e-4)


def test_a_measured_xas_absorbs_both_beams():
    job, energies = nickel(omega_in=[853.0]), np.linspace(845, 860, 1501)
    job["spectrum"]["geometry"]["incidence"] = angles = [20, 75, 130]
    ion = mpsrixs.run(job).intensity.squeeze().rename(incidence="angle").reset_coords(drop=True)

    def mu(energy):
        return 0.3 + np.exp(-((energy - 852.8) ** 2))

    ratio = np.sin(np.radians(ion.angle)) / np.sin(np.radians(150 - ion.angle))
    data = ion / (mu(853.0) + mu(853.0 - ion.omega) * ratio)
    table = {"data": measured(7 * mu(energies) + 4, "omega_in", energies)}
    job["spectrum"]["geometry"]["incidence"] = angles[0]
    fit = mpsrixs.fit(job, data, {"self_absorption.background": (0.05, 2)}, self_absorption=table)
    np.testing.assert_allclose(values(fit, "self_absorption.background", "scale"), [0.3, 1], 1e-3)


SERIES = """
[crystal]
lattice_constants = [4, 5, 6]
axes = [[0, 0, 0.5]]
[components.phonon]
centre = 0.08
width = 0.05
[vary]
model.J = [0.2, 0.5]
[sharing]
model.J = "file"
[[data]]
files = "L{L}_run{run}.txt"
table = "log.csv"
"""


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("series"), np.random.default_rng(0)
    for run, (L, J) in enumerate([(0.5, 0.30), (1, 0.32), (1.25, 0.34)], 9):
        y = 5 * triplet(J, L) + L * voigt_profile(OMEGA - 0.08, SIGMA * 0.05, 0)
        rows = np.transpose([OMEGA, y + rng.normal(0, 0.1, y.shape), 0 * y + 0.1])
        name = f"L{L}_run{run}".replace(".", "p")
        np.savetxt(folder / f"{name}.txt", rows, header="loss intensity error")
    (folder / "log.csv").write_text("run,sample\n11,C & 50%\n9,=A\n10,B_1\n")
    (folder / "job.toml").write_text(DIMER)
    (folder / "list.toml").write_text(SERIES)
    done = cli("fit", folder / "job.toml", "--data", folder / "list.toml", "-o", folder / "fit.nc")
    assert done.returncode == 0, done.stderr
    (folder / "printed.txt").write_text(done.stdout)
    return folder


def test_a_series_has_a_value_for_each_member(series):
    table = mpsrixs.fit_table(mpsrixs.load(series / "fit.nc")).set_index("parameter")
    own = table.loc["model.J"].sort_values("L")
    np.testing.assert_allclose(
        own[["L", "value"]], [[0.5, 0.3], [1, 0.32], [1.25, 0.34]], atol=1e-3
    )
    assert own["sample"].tolist() == ["=A", "B_1", "C & 50%"]
    assert table.loc["scale", "value"] == pytest.approx(5, rel=0.01)
    assert re.search(r"model.J\[\d\] +0.3[34].*\(.*L = 1.25", (series / "printed.txt").read_text())


def test_a_table_that_is_wider_than_the_page_is_divided(series):
    fit = mpsrixs.load(series / "fit.nc")
    for name, count in (("$J$", 1), ("the exchange between nearest neighbours", 2)):
        text = latex_table(fit, {"model.J": name, "phonon.area": "$A$"}, None, "fit")
        assert text.count(r"\begin{tabular}") == text.count("C \\& 50") == count
        assert text.count(f"& {name} ") == text.count("& $A$ ") == 1


def test_files_without_errors_share_one_note():
    data = [
        xarray.DataArray(triplet(0.3), {"omega": OMEGA}, attrs={"source": f"{k}.txt"})
        for k in range(5)
    ]
    notes = mpsrixs.fit(dimer(), data, {"model.J": (0.2, 0.5)}).notes
    assert notes.count("no errors") == 1 and "5 of the files" in notes


def test_the_table_is_written_as_csv_and_latex(series):
    assert not cli("export", series / "fit.nc", "--parameters", "-o", series / "t.csv").returncode
    rows = list(csv.DictReader((series / "t.csv").read_text().splitlines()))
    assert {row["sample"] for row in rows} == {"", "'=A", "B_1", "C & 50%"}
    only = "--only", "model.J=$J_1$", "--only", "spectrum.q_over_pi[0][0]", "--caption", "A$_2$."
    assert not cli("export", series / "fit.nc", *only, "-o", series / "t.tex").returncode
    text = (series / "t.tex").read_text()
    assert "& $J_1$ " in text and "scale" not in text and r"\caption{A$_2$. " in text
    assert "$1$ (given)" in text
    value, error = re.search(r"C \\& 50\\%.*?\$(0\.3\d+)\((\d\d)\)\$", text).groups()
    (row,) = (x for x in rows if (x["parameter"], x["sample"]) == ("model.J", "C & 50%"))
    unit = 10.0 ** (2 - len(value))
    assert abs(float(value) - float(row["value"])) <= unit / 2
    assert abs(int(error) * unit - float(row["uncertainty"])) <= unit / 2


def test_a_figure_for_a_journal(series):
    fit = mpsrixs.load(series / "fit.nc")
    figure = plotting.plot_fit(fit, columns=1, at={"L": [0.45, 1.25]})
    assert figure.get_figwidth() == 3.375
    assert [ax.get_title("left") for ax in figure.axes] == ["(a)", "(b)"]
    labels = sorted(text.get_text() for text in figure.axes[0].get_yticklabels())
    assert labels == ["$L$ = 0.5", "$L$ = 1.25"]
    picks = "--at", "L=1", "--mark", "0.32=triplet"
    done = cli("plot", series / "fit.nc", "--columns", 2, *picks, "-o", series / "f.svg")
    text = (series / "f.svg").read_text()
    assert not done.returncode and ">phonon</text>" in text and ">triplet</text>" in text
    (ax,) = plotting.plot_parameters(fit, ["model.J"]).axes
    found = sorted(ax.lines[0].get_xydata().tolist())
    np.testing.assert_allclose(found, [[0.5, 0.3], [1, 0.32], [1.25, 0.34]], atol=1e-3)
    assert plotting.plot_fit(fit, window=(0, 0.2), kind="stack").axes[0].get_xlim()[1] < 0.22
    close = plotting.plot_fit(fit, kind="stack", spacing=2).axes[0]
    assert close.get_yticks().tolist() == [0, 2, 4] and close.get_ylim()[1] > fit.measured.max()
    with pytest.raises(mpsrixs.InputError, match="cannot be set"):
        plotting.plot_fit(fit, marks={0.3: r"$\nonsense$"})
    with pytest.raises(mpsrixs.InputError, match="has L near"):
        plotting.plot_fit(fit, at={"L": 9})


def test_momenta_follow_from_the_cell():
    hexagonal = Crystal(lattice_constants=(3, 3, 9), angles=(90, 90, 120))
    K = q_over_pi(hexagonal, [1 / 3, 1 / 3, 0], None)
    np.testing.assert_allclose(K, [2 / 3, 2 / 3**0.5, 0], atol=1e-9)  # |K| = 4 pi / 3a
    turned = Crystal(lattice_constants=(5.4, 5.4, 13), axes=[(0.5, 0.5, 0), (-0.5, 0.5, 0)])
    assert q_over_pi(turned, [1, 0, 0], None)[:2] == [1, -1]
    assert q_over_pi(Crystal(lattice_constants=(3.9, 3, 9)), [0.5, 0.5, 0], None, True)[:2] == [
        1,
        1,
    ]
    chain = Crystal(lattice_constants=(7, 13, 6), axes=[(0, 0, 0.5)], zone_centre=(0, 0, 1))
    assert q_over_pi(chain, [7.5, -7.5, 0.25], None) == [-0.75]


@pytest.mark.parametrize(
    "text",
    [
        "scan,incidence\n2,20.5\n10,30\n",
        "\ufeffScan log\r\n\r\nscan;Incidence (deg)\r\n2;20,5\r\n10;30\r\n;\r\n",
        "# scan  incidence\n  10  30\n  2  20.5\n",
        'scan\t"incidence"\n002\t20.5\n010\t30\n',
    ],
)
def test_a_table_is_read_as_people_write_it(tmp_path, text):
    for scan in (10, 2):
        (tmp_path / f"s{scan}.dat").touch()
    (tmp_path / "log.txt").write_bytes(text.encode())
    entry = {"files": str(tmp_path / "s{scan}.dat"), "table": tmp_path / "log.txt"}
    found = {x["file"][len(str(tmp_path)) + 1 :]: x["incidence"] for x in members("", entry, [])}
    assert found == {"s2.dat": 20.5, "s10.dat": 30}


@pytest.mark.parametrize(
    "names", [["H0.05", "H0.1", "H0.15"], ["H-20", "H-10", "H0", "H10"], ["H-1", "H-2", "H-10"]]
)
def test_files_are_paired_with_rows_by_their_numbers(tmp_path, names):
    for name in names:
        (tmp_path / f"{name}.txt").touch()
    entry, notes = {"files": str(tmp_path / "H*.txt"), "table": {"H": [*range(len(names))]}}, []
    assert [x["file"] for x in members("", entry, notes)] == [f"{tmp_path / x}.txt" for x in names]
    assert f"{names[1]}.txt with [1]" in notes[0]


def test_a_job_may_leave_its_angle_to_the_data():
    job = nickel(omega_in=[853.0])
    data = {"data": mpsrixs.run(job).intensity.squeeze(drop=True), "incidence": 20}
    del job["spectrum"]["geometry"]["incidence"], job["spectrum"]["omega"]
    assert values(mpsrixs.fit(job, data), "scale") == pytest.approx(1)


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        ({"L": 1}, {}, "need the lattice constants"),
        ({}, {"components": {"x": {"centre": 0.1}}}, "x.width is missing"),
        ({}, {"components": {"scale": {}}}, "needs another name"),
        ({}, {"components": {"x": {"shape": "step", "centre": 0, "width": 1}}}, "needs an XAS"),
        ({}, {"components": {"x": {"emitted": 1, "width": 1}}}, "have an incident energy"),
        ({}, {"self_absorption": {"background": 0.2}}, "needs the incidence"),
        ({}, {"sharing": {"model.J": "each"}}, "has no bounds"),
        ({}, {"window": (5, 6)}, "holds no point"),
        ({"table": {"incidense": [1]}}, {}, "Did you mean 'incidence'"),
        ({"table": {"model.J (meV)": [1]}}, {}, "in meV, which is not converted"),
        ({"table": {"th (rad)": [1]}, "columns": {"th": "incidence"}}, {}, "in rad, which is not"),
        ({"table": {"qy_over_pi": [1]}}, {}, "Add qx_over_pi"),
        ({"resolution": 0.1}, {"vary": {"resolution": (0, 1)}}, "no spectrum would use it"),
        ({"table": {"H": [1], "K": [1, 2]}}, {}, "lists of one length"),
    ],
)
def test_a_fault_is_named(entry, options, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        mpsrixs.fit(dimer(), {"data": measured(triplet(0.3))} | entry, **options)
