"""Maps in every layout, and in HDF5 files and workbooks, written and read back."""

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import write
from hypothesis import given, settings
from hypothesis import strategies as st

from mpsrixs import InputError, read_measured


@st.composite
def maps(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows, columns = draw(st.integers(2, 7)), draw(st.integers(4, 12))
    # Fine steps near a resonance, and perhaps a jump to another edge.
    omega_in = 930 + np.cumsum(rng.choice([0.1, 0.5, 17.0], rows, p=[0.45, 0.45, 0.1])).round(3)
    omega = (-0.2 + np.cumsum(rng.choice([0.11, 0.17], columns))).round(3)
    return rng, omega_in, omega, rng.uniform(0, 900, (rows, columns)).round(2)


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


@pytest.mark.parametrize(("unit", "in_ev"), [("\u00b5eV", 1e-6), ("millielectronvolts", 1e-3)])
def test_a_rare_unit_in_a_header(tmp_path, unit, in_ev):
    for names in (["I"], ["I_931", "I_932"]):
        rows = [[f"loss ({unit})", *names], *([x, *[5] * len(names)] for x in (0, 700))]
        found = read_measured(write(tmp_path / "x", rows, ","), to="eV")
        assert found.omega[1] == pytest.approx(700 * in_ev)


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
