"""Files as beamlines save them: maps in every layout, scans, HDF5 and workbooks."""

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import ROOT, chain
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsrixs
from mpsrixs import InputError, read_measured

FAULTS = ROOT / "tests/faults"


def test_two_scans():
    with pytest.raises(InputError, match=r"(?s)--scan.*1: first.*2: second"):
        read_measured(FAULTS / "two_scans.spec")
    found = read_measured(FAULTS / "two_scans.spec", scan=2, energy="E", intensity="C")
    assert found.values.tolist() == [50, 90, 40]


def test_a_spec_file_with_an_analyser_and_a_number_used_twice(tmp_path):
    scan = "#S 7 ascan\n#L Energy loss  Ion chamber  Counts\n"
    scan += "0.1 9 {}\n@A 1 2 \\\n3 4\n0.2 9 6\n#C aborted\n"
    (tmp_path / "x").write_text(scan.format(1) + "\n" + scan.format(2))
    with pytest.raises(InputError, match=r"7\.2: ascan"):
        read_measured(tmp_path / "x", scan=7)
    assert read_measured(tmp_path / "x", scan="7.2").values.tolist() == [2, 6]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("long_map.txt", {}, [[5, 9, 4], [7, 12, 6]]),
        ("two_rows.txt", {"transpose": True}, [70, 9, 20, 8, 3]),
        ("pixel_first.csv", {"energy": "Shift"}, [11, 19, 12]),
        ("comment.xdi", {}, [0.1, 0.9, 0.3]),
        ("comment.xdi", {"energy": "energy", "intensity": "i0"}, [1000, 990, 980]),
        ("hash_names.txt", {"intensity": "Intensity"}, [11.5, 19.5, 12.5]),
        ("numeric_preamble.dat", {"intensity": "it"}, [400, 100, 300, 350]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_fault_is_mended(name, options, expected):
    assert read_measured(FAULTS / name, **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("two_rows.txt", "--transpose"),
        ("pixel_first.csv", "--energy-column"),
        ("missing_value.csv", "--skip-missing"),
    ],
)
def test_a_fault_names_its_option(name, option):
    with pytest.raises(InputError, match=option):
        read_measured(FAULTS / name)


@pytest.mark.parametrize(
    ("name", "options", "words", "points"),
    [
        ("missing_value.csv", {"skip_missing": True}, "skipped 1 row", 3),
        ("negative_loss.txt", {}, "--negative-loss", 7),
        ("numeric_preamble.dat", {}, "--intensity-column", 4),
    ],
)
def test_a_doubt_is_told(name, options, words, points):
    with pytest.warns(UserWarning, match=words):
        assert len(read_measured(FAULTS / name, **options)) == points


def test_each_intensity_gets_its_own_errors(tmp_path):
    for name, errors in {"on": [7, 9, 6], "off": [1, 2, 3]}.items():
        assert (
            read_measured(FAULTS / "two_errors.csv", intensity=name).error.values.tolist() == errors
        )
    (tmp_path / "x").write_text("loss,pi,sigma\n0.1,5,6\n0.2,7,8\n")
    assert "error" not in read_measured(tmp_path / "x", intensity="pi").coords


def test_a_job_in_another_encoding():
    with pytest.raises(InputError, match="Shift-JIS"):
        mpsrixs.run(FAULTS / "cp932_title.toml")


@st.composite
def maps(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows, columns = draw(st.integers(2, 7)), draw(st.integers(4, 12))
    # Fine steps near a resonance, and perhaps a jump to another edge.
    omega_in = 930 + np.cumsum(rng.choice([0.1, 0.5, 17.0], rows, p=[0.45, 0.45, 0.1])).round(3)
    omega = (-0.2 + np.cumsum(rng.choice([0.11, 0.17], columns))).round(3)
    return rng, omega_in, omega, rng.uniform(0, 900, (rows, columns)).round(2)


def write(path, rows, separator):
    path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
    return path


def check(found, omega_in, omega, values, jitter=0.0, along="omega_in"):
    assert found.dims == (along, "omega")
    np.testing.assert_allclose(found[along], omega_in, rtol=0, atol=jitter + 1e-9)
    np.testing.assert_allclose(found.omega, omega, rtol=0, atol=jitter + 1e-9)
    np.testing.assert_allclose(found, values, rtol=1e-12)


SEPARATORS = st.sampled_from([",", ";", "\t", "  "])


@settings(max_examples=150)
@given(maps(), SEPARATORS, st.sampled_from([0, 2e-3]), st.booleans(), st.booleans(), st.booleans())
def test_the_long_form(tmp_path, drawn, separator, jitter, shuffled, named, with_a_gap):
    rng, omega_in, omega, values = drawn
    axes = [
        (x + rng.uniform(-jitter, jitter, x.shape)).round(4)
        for x in np.meshgrid(omega_in, omega, indexing="ij")
    ]
    table, order = np.array([*axes, values, values / 8]).reshape(4, -1).T, rng.permutation(4)
    if with_a_gap:  # the last spectrum was cut short
        table, values = table[:-1], np.append(values.ravel()[:-1], np.nan).reshape(values.shape)
    table = rng.permutation(table) if shuffled else table
    header = [np.array(["E_in", "Eloss", "counts", "sigma"])[order]] * named
    roles = dict(
        zip(["incident", "energy", "intensity", "error"], np.argsort(order).tolist(), strict=True)
    )
    found = read_measured(
        write(tmp_path / "x", [*header, *table[:, order]], separator), **{} if named else roles
    )
    check(found, omega_in, omega, values, jitter * 1.1)
    np.testing.assert_allclose(found.error, values / 8)


@given(maps(), SEPARATORS, st.sampled_from(["", "loss", "0"]), st.booleans())
def test_the_matrix(tmp_path, drawn, separator, corner, by_rows):
    _, omega_in, omega, values = drawn
    cells = [[corner, *omega_in], *np.column_stack([omega, values.T]).tolist()]
    if by_rows:
        cells = [
            [corner.replace("loss", "Ein\\loss"), *omega],
            *np.column_stack([omega_in, values]).tolist(),
        ]
    options = {"layout": "matrix", "transpose": by_rows} if corner == "0" else {}
    check(
        read_measured(write(tmp_path / "x", cells, separator), **options), omega_in, omega, values
    )


@given(
    maps(),
    SEPARATORS,
    st.sampled_from(["{} eV", "I_{}", "Ein={}", "th={}", "{}deg"]),
    st.booleans(),
)
def test_a_column_for_each_energy_or_angle(tmp_path, drawn, separator, label, errors):
    _, omega_in, omega, values = drawn
    along = "angle" if "th" in label or "deg" in label else "omega_in"
    positions = (omega_in - 920 * (along == "angle")).round(3)
    names = [label.format(x) + end for x in positions for end in ["", "_err"][: 1 + errors]]
    columns = [row / factor for row in values for factor in [1, 8][: 1 + errors]]
    found = read_measured(
        write(tmp_path / "x", [["loss", *names], *np.transpose([omega, *columns])], separator)
    )
    check(found, positions, omega, values, along=along)
    assert not errors or np.allclose(found.error, values / 8)


@given(maps(), st.sampled_from([",", "\t"]), st.sampled_from(["names", "above", "none"]))
def test_a_pair_of_columns_for_each(tmp_path, drawn, separator, header):
    """Each spectrum has losses of its own, and the first or the last is shorter."""
    rng, omega_in, omega, values = drawn
    losses = (omega + rng.uniform(0, 0.3, (len(omega_in), 1))).round(5)
    cells = np.stack([losses, values], axis=1).reshape(-1, len(omega)).T.tolist()
    short = rng.choice([0, -1])
    cells[-1] = ["", "", *cells[-1][2:]] if short == 0 else cells[-1][:-2]
    headers = {
        "names": [[name for x in omega_in for name in ("loss", f"I({x} eV)")]],
        "above": [[cell for x in omega_in for cell in (x, "")], ["loss", "counts"] * len(omega_in)],
        "none": [],
    }
    options = {"layout": "pairs", "values": omega_in} if header == "none" else {}
    found = read_measured(write(tmp_path / "x", headers[header] + cells, separator), **options)
    np.testing.assert_allclose(found.omega_in, omega_in)
    exact = found["loss"] if "loss" in found.coords else found.omega.broadcast_like(found)
    for k, (row, own) in enumerate(zip(found.values, exact.values, strict=True)):
        count = len(omega) - (k == short % len(omega_in))
        np.testing.assert_allclose(row[np.isfinite(row)], values[k, :count])
        np.testing.assert_allclose(own[np.isfinite(row)], losses[k, :count], atol=1e-12)


@pytest.mark.parametrize("step", [0.3, 0.37])
def test_emitted_energies_in_kev(tmp_path, step):
    rng = np.random.default_rng(0)
    incident, emitted = np.meshgrid(
        9658 + step * np.arange(40), 9650 + 0.3 * np.arange(300), indexing="ij"
    )
    incident = (incident + rng.normal(0, 1e-3, incident.shape)).round(3)
    table = np.array([incident / 1e3, emitted / 1e3, incident - emitted]).reshape(3, -1).T
    path = write(tmp_path / "x", table, " ")
    with pytest.raises(InputError, match="--incident-column"):
        read_measured(path)
    found = read_measured(
        path, incident=0, energy=1, intensity=2, emitted=True, unit="keV", negative_loss=True
    )
    assert found.sizes["omega_in"] == 40 and found.count() == 12_000 > found.size / 1.3
    assert abs(found + found["loss"]).max() < 1e-9 and abs(found + found.omega).max() < 0.16


def test_wavenumbers(tmp_path):
    path = write(tmp_path / "x", [["Raman shift (cm^-1)", "I"], [0, 1], [8065.544, 2]], ",")
    assert read_measured(path).omega[1] == 8065.544
    assert read_measured(path, to="meV").omega[1] == pytest.approx(1000)


@given(maps(), st.booleans(), st.sampled_from(["nexus", "old", "paths"]))
def test_hdf5(tmp_path, drawn, by_rows, style):
    _, omega_in, omega, values = drawn
    with h5py.File(tmp_path / "x.nxs", "w") as file:
        group, axes = file.create_group("entry/map"), ["a", "b"][:: 1 if by_rows else -1]
        group["a"], group["b"], group["c"] = (
            omega_in,
            1e3 * omega,
            (values if by_rows else values.T)[None],
        )
        group["c_errors"], group["b"].attrs["units"] = group["c"][()] / 8, np.bytes_("meV")
        if style != "paths":
            group.attrs["NX_class"] = "NXdata"
        if style == "nexus":
            file.create_group("entry/other").attrs["NX_class"] = "NXdata"
            file.attrs["default"], file["entry"].attrs["default"] = "entry", "map"
            group.attrs.update(signal="c", axes=[".", *axes])
        elif style == "old":
            group["c"].attrs.update(signal=1, axes=":".join([".", *axes]))
    paths = {"incident": "entry/map/a", "energy": "/entry/map/b", "intensity": "entry/map/c"}
    if style == "paths":
        with pytest.raises(InputError, match="/entry/map/b"):
            read_measured(tmp_path / "x.nxs")
        if len(omega) == len(omega_in):
            with pytest.raises(InputError, match="square"):
                read_measured(tmp_path / "x.nxs", **paths)
            paths["transpose"] = not by_rows
    found = read_measured(tmp_path / "x.nxs", to="eV", **paths if style == "paths" else {})
    check(found, omega_in, omega, values)
    np.testing.assert_allclose(found.error, values / 8)


@settings(max_examples=10)
@given(maps())
def test_a_workbook(tmp_path, drawn):
    _, omega_in, omega, values = drawn
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Map")
    for row in [[], [None, "Sample 3"], [None, "loss", *omega_in]]:
        sheet.append(row)
    for row in np.column_stack([omega, values.T]).tolist():
        sheet.append([None, *row])
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(InputError, match=r"(?s)--sheet.*1: Map"):
        read_measured(tmp_path / "x.xlsx")
    check(read_measured(tmp_path / "x.xlsx", sheet="map"), omega_in, omega, values)


def test_an_unknown_axis_does_not_pass_for_the_incident_energy(tmp_path):
    with h5py.File(tmp_path / "x.nxs", "w") as file:
        group = file.create_group("data")
        group["temperature"], group["loss"], group["y"] = [10, 300], [0, 1, 2], np.ones((2, 3))
        group.attrs.update(NX_class="NXdata", signal="y", axes=["temperature", "loss"])
    with pytest.raises(InputError, match=r"over 'temperature'.*--along"):
        read_measured(tmp_path / "x.nxs")
    assert read_measured(tmp_path / "x.nxs", along="angle").dims == ("angle", "omega")


LOSS = np.linspace(-0.2, 1.8, 11).round(1)
COUNTS = np.array([112.5, 99, 250, 871, 640, 310, 120, 131, 101, 97, 104])


@pytest.mark.parametrize(
    ("heading", "width"),
    [
        ("# Resolution: 35 meV", 2),
        ("# T=20K Ein=931.5eV", 2),
        ("# CuO 931.5eV", 2),
        ("# Sample: NiO\n# Ei: 853.2 eV\n# T: 20 K", 2),
        ("# 30 meV resolution\nenergy counts", 2),
        ("# RIXS spectrum", 2),
        ("# Cu L3 RIXS", 3),
        ("# Incident energy 931.5 eV", 3),
        ("# X Y E", 3),
        ("Energy loss_function", 2),
        ("Energy Photoemission", 2),
        ("scan12_x scan12_y", 2),
        ("loss I_sigma I_sigma_err", 3),
        ("loss,LH,monitor counts", 3),
        ("Energy (eV),RIXS (1/eV)", 2),
        ("Energy loss (eV),Ei = 931.5 eV", 2),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_stray_word_moves_no_column_and_sets_no_unit(tmp_path, heading, width):
    rows = [[heading], *np.c_[LOSS, COUNTS, COUNTS**0.5][:, :width]]
    found = read_measured(write(tmp_path / "x", rows, "," if "," in heading else " "), to="eV")
    assert found.omega.values.tolist() == LOSS.tolist() and (found == COUNTS).all()


@pytest.mark.parametrize(
    ("heading", "values"), [("loss counts T", (10, 300)), ("loss counts pol", "HV"), ("", (1, 2))]
)
def test_a_map_along_a_later_column_is_not_merged(tmp_path, heading, values):
    rows = [(x, y + k, v) for k, v in enumerate(values) for x, y in zip(LOSS, COUNTS, strict=True)]
    path = write(tmp_path / "x", [[heading], *rows], " ")
    with pytest.raises(InputError, match="repeat for each value of column 2"):
        read_measured(path)
    with pytest.warns(UserWarning, match="merged"):
        assert len(read_measured(path, energy=0, intensity=1)) == 22


def test_a_map_over_an_angle_keeps_its_incident_energy_and_which_angle(tmp_path):
    rows = [(a, 0.9314, x, y) for a in (90, 150) for x, y in zip(LOSS, COUNTS, strict=True)]
    path = write(tmp_path / "x", [["tth Ein(keV) loss counts"], *rows], " ")
    found = read_measured(path, to="eV")
    assert found.omega_in.item() == pytest.approx(931.4) and found.angle.kind == "two_theta"


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("loss,q_-0.4,q_0.2", [-0.4, 0.2]),
        ("loss (eV)\\Ein (keV),11.214,11.215", [11214, 11215]),
        ("loss,Ni_L3_852.0eV,Ni_L3_852.5eV", [852, 852.5]),
        ("Ein (eV),930.0,930.5", "which axis is the loss"),
        ("Ein,loss,counts\n#DIV/0!,-0.2,55", "damaged number"),
    ],
)
def test_the_labels_of_a_matrix(tmp_path, heading, expected):
    path = write(tmp_path / "x", [[heading], *np.c_[LOSS, COUNTS, 2 * COUNTS]], ",")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_measured(path)
    else:
        found = read_measured(path, to="eV")
        np.testing.assert_allclose(found[found.dims[0]], expected)


@pytest.mark.parametrize(
    ("rows", "option", "choice"),
    [
        (np.c_[LOSS, COUNTS, 2 * COUNTS, 3 * COUNTS], "--intensity-column", {"intensity": 1}),
        ([["loss spec_930 spec_931"], *np.c_[LOSS, COUNTS, COUNTS]], "--values", {"intensity": 1}),
        (np.c_[[*LOSS, *LOSS], [*2 * COUNTS, *COUNTS]], "--scan", {"scan": 2}),
        (np.c_[[*LOSS + 0.01, *LOSS], [*2 * COUNTS, *COUNTS]][::-1], "--scan", {"scan": 1}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_guess_is_told_and_never_fitted(tmp_path, rows, option, choice):
    path = write(tmp_path / "x", rows, " ")
    with pytest.warns(UserWarning, match=option):
        read_measured(path)
    with pytest.raises(InputError, match=option):
        mpsrixs.fit(chain(2, 2, channels=["spin-flip"], omega_in=[0.0]), path, {"model.U": (1, 9)})
    assert (read_measured(path, strict=True, **choice) == COUNTS).all()


@pytest.mark.filterwarnings("error")
def test_ranges_that_follow_each_other_are_one_spectrum(tmp_path):
    rows = np.roll(np.c_[LOSS, COUNTS], 5, axis=0)
    assert (read_measured(write(tmp_path / "x", rows, " "), strict=True) == COUNTS).all()


@pytest.mark.parametrize("row", ["{0},{1},{2}", "{1},{2},{0}"])
def test_a_map_with_no_intensity_is_no_spectrum(tmp_path, row):
    rows = [("Ein", "loss", "counts"), *((e, x, "") for e in (930, 931) for x in LOSS)]
    with pytest.raises(InputError, match=r"'counts' is empty|line 2: the intensity ''"):
        read_measured(write(tmp_path / "x", [[row.format(*each)] for each in rows], ","))


def test_a_row_of_totals_is_named_by_its_own_line(tmp_path):
    rows = [["loss", 930.5, 931.5], *np.c_[LOSS, COUNTS, COUNTS], ["Total", 2937.5, 2937.5]]
    with pytest.raises(InputError, match="line 13"):
        read_measured(write(tmp_path / "x", rows, ","))


FINE = np.linspace(-0.5, 3, 141)


def flawed_map(flaw, rng):
    """Return Ein, the loss and the counts, each as [spectrum, point]."""
    omega_in = np.linspace(930, 935, 11)
    omega_in[-1] = 931 if flaw == "repeat" else 935
    incident, loss = np.meshgrid(omega_in, FINE, indexing="ij")
    counts = (50 + 900 * np.exp(-(loss**2)) + rng.normal(0, 5, loss.shape)).round(1)
    incident = incident + rng.normal(0, 0.02 * (flaw == "Ein"), loss.shape)
    loss = loss + rng.normal(0, 0.002 * (flaw == "loss"), loss.shape)
    return incident, loss + rng.normal(0, 0.003 * (flaw == "zero"), (11, 1)), counts


@pytest.mark.parametrize("flaw", ["Ein", "loss", "zero", "repeat"])
@pytest.mark.parametrize("order", ["C", "F", "shuffled"])
@pytest.mark.filterwarnings("ignore:.*repeat others")
def test_a_flawed_grid_is_still_a_map(tmp_path, flaw, order):
    rng = np.random.default_rng(0)
    columns = flawed_map(flaw, rng)
    rows = np.transpose([each.ravel("F" if order == "F" else "C") for each in columns]).round(5)
    rows = rng.permutation(rows) if order == "shuffled" else rows
    for options in ({}, {"scan": "all"}):
        with pytest.raises(InputError, match="--incident-column"):
            read_measured(write(tmp_path / "x", rows, " "), **options)
    found = read_measured(write(tmp_path / "x", [["energy loss counts"], *rows], " "))
    assert found.shape == (11 - (flaw == "repeat"), 141) and (found[3:10] == columns[2][3:10]).all()


@pytest.mark.parametrize("flaw", ["Ein", "loss"])
def test_jitter_does_not_thin_out_a_map_of_emitted_energies(tmp_path, flaw):
    incident, loss, counts = flawed_map(flaw, np.random.default_rng(0))
    emitted = np.linspace(930, 935, 11)[:, None] - loss
    rows = np.reshape([incident, emitted, counts], (3, -1)).T
    found = read_measured(write(tmp_path / "x", [["Ein emitted counts"], *rows], " "))
    np.testing.assert_allclose(found, counts)
    np.testing.assert_allclose(found["loss"], incident - emitted, atol=1e-9)


@pytest.mark.parametrize("jitter", [0, 0.008])
@pytest.mark.parametrize(
    "others",
    [[], [FINE], [FINE[::-1], FINE], [FINE, FINE[:3]]],
    ids=["one", "again", "to and fro", "aborted"],
)
def test_sweeps_are_told_apart(tmp_path, others, jitter):
    loss = np.concatenate([FINE, *others])
    loss += np.random.default_rng(0).normal(0, jitter, len(loss))
    path = write(tmp_path / "x", np.c_[loss, np.arange(len(loss))], " ")
    assert abs(len(read_measured(path, scan=1)) - 141) <= 2 * bool(jitter and others)
    if others:
        with pytest.raises(InputError, match=f"{len(others) + 1} times"):
            read_measured(path, strict=True)


def test_igor_text(tmp_path):
    rows = [["", *row] for row in np.c_[COUNTS, LOSS]]
    rows = [["IGOR"], ["WAVES/D", "counts", "'energy loss'"], ["BEGIN"], *rows, ["END"]]
    found = read_measured(write(tmp_path / "x", [*rows, ['X SetScale/P x 0,1,"", counts']], "\t"))
    assert (found.omega == LOSS).all() and (found == COUNTS).all()
    with pytest.raises(InputError, match="one-dimensional waves"):
        read_measured(write(tmp_path / "x", [rows[0], ["WAVES/N=(11,2) a"], *rows[2:]], "\t"))


def test_a_header_of_column_numbers_is_no_point(tmp_path):
    for shift in (0, 930):
        with pytest.warns(UserWarning, match="numbers the columns"):
            found = read_measured(
                write(tmp_path / "x", [[0, 1], *np.c_[LOSS + shift, COUNTS]], ",")
            )
        assert (found == COUNTS).all()
    assert read_measured(write(tmp_path / "x", [[0, 1], *np.c_[LOSS + 0.4, COUNTS]], ","))[0] == 1


@pytest.mark.parametrize("mean", [0.5, 3.0])
@pytest.mark.parametrize("repeats", [1, 3, 8])
@pytest.mark.parametrize("third", ["error", "monitor"])
def test_a_shuffled_spectrum_of_few_counts_is_no_map(tmp_path, mean, repeats, third):
    rng = np.random.default_rng(0)
    loss = rng.permutation(np.repeat(FINE, repeats))
    counts = rng.poisson(mean * (0.3 + np.exp(-(loss**2))))
    last = counts**0.5 if third == "error" else rng.normal(1e4, 50, len(loss))
    found = read_measured(write(tmp_path / "x", np.c_[loss, counts, last], " "))
    assert found.shape == loss.shape and found.sum() == counts.sum()


def test_an_absorption_beside_a_spectrum_is_told_where_its_options_go(tmp_path):
    spectrum = write(tmp_path / "rixs", np.c_[LOSS, COUNTS], " ")
    xas = write(tmp_path / "xas", [["energy TEY TFY"], *np.c_[LOSS, COUNTS, COUNTS]], " ")
    job = chain(2, 2, channels=["spin-flip"], omega_in=[0.0])
    with pytest.raises(InputError, match=r"(?s)--intensity-column.*read = "):
        mpsrixs.fit(job, [spectrum, {"file": xas, "xas": True}], {"model.U": (1, 9)})
