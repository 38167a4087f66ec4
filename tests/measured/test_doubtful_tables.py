"""Tables that invite a wrong reading: each gives its right values, or says what decides."""

import numpy as np
import pytest
from helpers import ROOT, chain, write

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
