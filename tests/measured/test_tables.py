import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsrixs

OMEGA, COUNTS = [-0.1, 0.25, 1.5], [12.5, -3.0, 1400.0]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return mpsrixs.read_measured(tmp_path / "data.csv", **options)

    return read


@settings(max_examples=300)
@given(
    rows=st.lists(
        st.tuples(*[st.floats(-1e4, 1e4).map(lambda x: round(x, 4))] * 3),
        min_size=2,
        max_size=6,
        unique_by=lambda row: row[0],
    ),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    comma=st.booleans(),
    quoted=st.booleans(),
    fortran=st.booleans(),
    above=st.lists(
        st.sampled_from(["# 1 2", "% comment", "", "Scan 12 of Å, at 931.5 eV"]), max_size=3
    ),
    header=st.booleans(),
    width=st.sampled_from([2, 3]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"]),
)
@pytest.mark.filterwarnings("ignore:.*gain side")
def test_every_mix_of_forms_gives_the_clean_result(
    read, rows, separator, comma, quoted, fortran, above, header, width, ending, encoding
):
    def cell(value):
        text = f"{value:.8E}".replace("E", "D") if fortran else f"{value:.4f}"
        text = text.replace(".", ",") if comma else text
        return f'"{text}"' if quoted or (comma and "," in separator) else text

    lines = (
        above
        + [separator.join(["loss", "counts", "error"][:width])] * header
        + [separator.join(map(cell, row[:width])) for row in rows]
    )
    found, expected = read(ending.join(lines), encoding), np.array(sorted(rows))
    np.testing.assert_allclose(np.array([found.omega, found]).T, expected[:, :2], rtol=1e-12)
    if header and width == 3:
        np.testing.assert_allclose(found.error, expected[:, 2], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("sep=;\nE;I;\n-0,1;12,5;\n;;\n0,25;-3;\n1,5;1.400,0;\n", {}),
        (',,\n,E,I\n,-0.1,12.5\n,.25,\u22123\n,1.5,"1,400"\n', {}),
        ("3\n-0.1 12.5 # first\n0.25\t-3\n  1.5  1.4e3", {}),
        ("E,I\n-,-\n-0.1,12.5\n0.25,-3\n1.5,1400", {}),
        ("Scan 12\n-0.1 12.5\n0.25 -3\n1.5 1400", {}),
        ("-0.1\t\t12.5\n0.25\t\t-3\n1.5\t\t1400\n", {}),
        ("100 12.5\n-250 -3\n-1500 1400\n", {"mev": True, "negative_loss": True}),
        (
            "# n  Counts  Loss (eV)\n1 12.5 -0.1\n2 -3 0.25\n3 1400 1.5\n",
            {"energy": "loss (ev)", "intensity": "counts"},
        ),
        ("a,-0.1,12.5\nb,0.25,-3\nc,1.5,1400\n", {"energy": 1, "intensity": 2}),
        ("# Sample A, energy scan\n-0.1,12.5\n0.25,-3\n1.5,1400\n", {}),
        ("sample A,energy\n12.5,-0.1\n-3,0.25\n1400,1.5\n", {}),
        (",E,I\n0,-0.1,12.5\n1,0.25,-3\n2,1.5,1400\n", {}),
        ("counts,time,loss\n12.5,1,-0.1\n-3,1,0.25\n1400,1,1.5\n", {}),
        ("loss -0.1 0.25 1.5\ncounts 12.5 -3 1400\n", {"transpose": True}),
        ("1 2\n3 4\nloss y\n-0.1 12.5\n0.25 -3\n1.5 1400\n", {"first_line": 3}),
        ("7 5\nloss y\n-0.1 12.5\n0.25 -3\n1.5 1400\n", {}),
        ("loss;I\nmeV;cps\n-100;12,5\n250;-3\n1500;1400\n", {"to": "eV"}),
        ("# a\n0 1\n1 2\n# b\n-0.1 12.5\n0.25 -3\n1.5 1400\n", {"scan": 2}),
        ("Eout,I\n2.1,12.5\n1.75,-3\n0.5,1400\n", {"omega_in": 2.0}),
        ("-0,100\t12,500\n0,250\t-3\n1,500\t1400\n", {}),
    ],
)
def test_particular_forms(read, text, options):
    found = read(text, **options)
    assert found.omega.values.tolist() == pytest.approx(OMEGA, abs=1e-15)
    assert found.values.tolist() == COUNTS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows with two numbers"),
        ("1.5\n2.5\n", "no rows with two numbers"),
        ("0.1,1\n0.2,oops\n0.3,3\n", "line 2: the intensity 'oops'"),
        ("0.1,1\n0.2,nan\n0.3,3\n", "line 2: the intensity 'nan' is not a finite"),
        ("0.1,1\n0.2,2\n0.3,\n", "line 3"),
        ("E,I\n0.1,\n0.2,2\n0.3,3\n", "line 2: this looks like a row"),
        ("E,I\nnan,1\n0.2,2\n0.3,3\n", "line 2: this looks like a row"),
        ("E,I\n0.1,n/a\n0.2,-\n0.3,3\n0.4,4\n", "line [23]: this looks like a row"),
        ("0.1 1 5\n0.2 5\n0.3 3 5\n", "line 2: this row has 2 field"),
        ("0.1\t1\t5\n0.2\t\t5\n0.3\t3\t5\n", "line 2: the intensity ''"),
        ("0.1,900\n0.2,1,400\n0.3,800\n", "line 2: this row has 3 field"),
        ("0,1,12,5\n0,2,13,5\n", "line 2: commas seem to be both"),
        ("10\t1,400\n20\t2,100\n", "line 1: the comma in 1,400 may be"),
        ("0,1;2,5\n0.2;3,5\n", "line 2: the energy '0.2' does not use"),
        (",a,b\n0,0.1,5\n1,0.2,6\n", "does not seem to be the energy"),
        ("counts,x\n5,0.1\n6,0.2\n", "'counts', does not seem to be the energy"),
        ("E,I\n#DIV/0!,1\n0.2,2\n0.3,3\n", "line 2: this looks like a row"),
        ("E,I\nca. 0.1,1\n0.2,2\n0.3,3\n", "line 2: this looks like a row"),
        ("0.1,1\n#N/A,2\n0.3,3\n", "line 2: the energy '#N/A'"),
        ("0.1,1\nscan 2\n0.1,3\n", "line 2"),
        ("# a\n0 1\n1 2\n# b\n0 3\n1 4\n", "2 block.*--scan"),
        ("1 0.1 5\n1 0.2 6\n2 0.1 7\n2 0.2 8\n", "as in a map.*--incident-column"),
        ("0 931 932 933\n0.1 5 9 6\n0.2 7 3 8\n0.3 1 1 2\n", "--layout matrix"),
        ("loss,20,30\n0.1,5,9\n0.2,7,3\n", "--along"),
        (",921,922,923\n931,5,9,6\n932,7,3,8\n", "which axis is the loss"),
        ("0 5 0 7\n1 3 1 9\n2 4 2 1\n3 1 3 3\n", "--layout pairs"),
        ("loss,I,loss,I\n0,5,0,7\n1,3,1,9\n", "--values"),
        ("emitted,I\n930,5\n931,6\n", "--omega-in"),
        ("PK\x03\x04\0\0\0\0\x08binary data, more than a few bytes of it", "binary"),
    ],
)
def test_doubtful_files_are_refused_with_their_line(read, text, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        read(text)


def test_no_row_is_dropped(read):
    assert read("0.2 1\n0.1 2\n0.2 3\n").values.tolist() == [2, 1, 3]
    with pytest.warns(UserWarning, match="line 3: skipped"):
        assert len(read("0.1,1\n0.2,2\nEnd of scan\n")) == 2


@settings(max_examples=400)
@given(st.text("0123456789.,;-eD \t\n\n\"'#%x", max_size=40))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_gives_a_spectrum_or_a_message(read, text):
    try:
        found = read(text)
    except mpsrixs.InputError as error:
        assert "data.csv" in str(error)
    else:
        assert (found.ndim == 2 or np.isfinite(found).all()) and np.all(np.diff(found.omega) >= 0)
