"""Igor text files give the axes and the units that their SetScale commands state."""

import numpy as np
import pytest
from helpers import ROOT

from mpsrixs import InputError, read_measured

pytestmark = pytest.mark.filterwarnings("error")
FAULTS = ROOT / "tests/faults"
COUNTS = "WAVES/D counts\nBEGIN\n5\n9\n7\n6\nEND"


@pytest.fixture(params=["\n", "\r"], ids=["LF", "CR"])
def read(tmp_path, request):
    def read(*lines, **options):
        (tmp_path / "x").write_text("\n".join(["IGOR", *lines, ""]), newline=request.param)
        return read_measured(tmp_path / "x", **options)

    return read


def test_the_samples():
    with pytest.raises(InputError, match=r"(?s)which wave.*--intensity-column.*LH.*LV"):
        read_measured(FAULTS / "two_scaled_waves.itx")
    for wave, peak in {"LH": 1.8, "lv": 2.2, 1: 2.2}.items():
        found = read_measured(FAULTS / "two_scaled_waves.itx", intensity=wave)
        assert found.idxmax() == pytest.approx(peak)
        np.testing.assert_allclose(found.omega, np.linspace(-0.5, 4, 46), atol=1e-12)
    found = read_measured(FAULTS / "matrix_wave.itx")
    assert found.omega_in.values.tolist() == [852, 853, 854]
    assert found.max("omega").values.tolist() == [1010, 2020, 3030]
    np.testing.assert_allclose(found.idxmax("omega"), 1.8)


@pytest.mark.parametrize(
    "command",
    [
        'SetScale/P x 1,0.5,"eV", counts; SetScale y 0,0,"", counts',
        'SetScale/I x, 1000, 2.5e+03, "meV", other, \'Counts\' // the "last" value',
        "setscale x 1,3, root:run:counts",
        'Note counts, "a; SetScale x 0,9,counts"; SetScale /P x 1e6,5e5,"\u00b5eV",counts',
    ],
)
def test_each_form_of_set_scale(read, command):
    found = read(COUNTS, f"X {command}", to="eV")
    np.testing.assert_allclose(found.omega, [1, 1.5, 2, 2.5])
    assert found.values.tolist() == [5, 9, 7, 6]


@pytest.mark.parametrize("command", ['SetScale/P x 0,1,"", counts', 'SetScale x 0,4,"px", counts'])
def test_point_numbers_are_no_energies(read, command):
    with pytest.raises(InputError, match="--calibration"):
        read(COUNTS, f"X {command}")
    assert read(COUNTS, f"X {command}", calibration=[1, 0, 2]).omega.values.tolist() == [
        1,
        3,
        9,
        19,
    ]


def test_a_wave_of_energies_has_the_unit_of_its_data(read):
    energies, unit = "WAVES loss\nBEGIN\n0\n100\n300\n700\nEND", 'X SetScale d 0,0,"meV", loss'
    for more in ("", 'X SetScale/P x 5,1,"s", counts, loss'):
        found = read(COUNTS, energies, unit, more, to="eV")
        assert found.omega.values.tolist() == [0, 0.1, 0.3, 0.7] and found[1] == 9


def test_a_scaled_wave_keeps_its_errors(read):
    waves = "WAVES LH, LH_err, LV, LV_err\nBEGIN\n5 1 6 2\n9 3 8 4\nEND"
    found = read(waves, 'X SetScale/P x 0,1,"eV", LH, LV', intensity="LV")
    assert found.values.tolist() == [6, 8] and found.error.values.tolist() == [2, 4]


def test_the_polarization_sigma_is_no_error(read):
    lines = "WAVES pi, sigma\nBEGIN\n5 1\n9 3\nEND", 'X SetScale/P x 0,1,"eV", pi, sigma'
    with pytest.raises(InputError, match="which wave"):
        read(*lines)
    assert "error" not in read(*lines, intensity="pi").coords


def test_a_matrix_lies_either_way_and_may_be_wrapped(read):
    wave = "WAVES /N=(2, 3) /O 'my map'\nBEGIN\n1 2\n3 4\n5 NaN\nEND"
    scales = "X SetScale/I x 852,853,\"eV\",'my map'; SetScale/P y 2,-1,\"eV\",'my map'"
    np.testing.assert_array_equal(read(wave, scales), [[3, 2, 1], [np.nan, 5, 4]])
    axes = "WAVES Ein\nBEGIN\n852\n853\nEND\nWAVES loss\nBEGIN\n0\n1\n2\nEND"
    found = read(wave, axes, energy="loss", incident=1)
    np.testing.assert_array_equal(found, [[1, 2, 3], [4, 5, np.nan]])


def test_layers_follow_each_other_and_labels_name_the_axes(read):
    lines = (
        "WAVES/N=(2,2,2) w\nBEGIN\n1 2\n3 4\n\n5 6\n7 8\nEND",
        'X SetScale/P x 850,1,"eV", w; SetScale/P y 852,1,"eV", w',
        "X SetDimLabel 0,-1,'emitted energy', w",
    )
    with pytest.raises(InputError, match="dim_2=0"):
        read(*lines)
    found = read(*lines, select={"dim_2": 1})
    assert found.sel(omega_in=852, omega=1) == 7 and found.sel(omega_in=853, omega=3) == 6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (COUNTS.replace("END", ""), "cut short"),
        (COUNTS.replace("7", "7x"), "line 6: '7x'"),
        (COUNTS.replace("/D", "/C"), "complex"),
        (COUNTS.replace("/D", "/N=(3,2)"), "4 values, and needs 6"),
        (f"{COUNTS}\nX counts *= 2", "only Igor can run"),
        (f"{COUNTS}\nX root:counts(1, 2) = 0", "only Igor can run"),
        (f"{COUNTS}\nX Smooth 5, counts", "only Igor can run"),
        (f"{COUNTS}\nX MatrixOp/O counts=2*counts", "only Igor can run"),
        (f"{COUNTS}\nX Rename counts, other", "only Igor can run"),
        (f"{COUNTS}\nX SetScale/P x 0,step,counts", "only Igor can run"),
        ("WAVES LH LV\nBEGIN\n5 6\n9 8\n7 7\nEND", "no order"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text, 'X SetScale/P x 0,1,"eV", counts', strict=True)


def test_a_unit_may_follow_a_label_and_graphs_change_nothing(read):
    scale = 'X SetScale/P x 1000,500,"Energy loss [meV]", counts'
    found = read(COUNTS, scale, "X Display counts; ModifyGraph mode(counts)=3", to="eV")
    assert found.omega.values.tolist() == [1, 1.5, 2, 2.5]


def test_labels_name_the_columns_of_a_matrix(read):
    def labelled(*names):
        labels = [f"X SetDimLabel 1, {k}, '{name}', w" for k, name in enumerate(names)]
        return "WAVES/N=(3,3) w\nBEGIN\n1 0.5 7\n2 0.7 9\n3 0.9 8\nEND", *labels

    found = read(*labelled("point", "loss", "counts"))
    assert found.omega.values.tolist() == [0.5, 0.7, 0.9] and found.values.tolist() == [7, 9, 8]
    found = read(*labelled("LH", "LV", "CR"), 'X SetScale/P x 2,1,"eV", w', intensity="CR")
    assert found.omega.values.tolist() == [2, 3, 4] and found.values.tolist() == [7, 9, 8]
