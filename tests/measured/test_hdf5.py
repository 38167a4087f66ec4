"""HDF5 and NeXus files give the values that they state, or name the option that does."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from array_cases import AXES, FAULTS, INCIDENT, LOSS, MAP, PEAK, check, refused
from helpers import chain, cli

import mpsrixs
from mpsrixs import InputError, plotting, read_measured

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def nxdata(tmp_path):
    """Write one NXdata group. A field is an array, a link, or (array, attributes)."""

    def write(fields, name="x.nxs", **attributes):
        with h5py.File(tmp_path / name, "w") as file:
            group = file.create_group("entry/data")
            stated = {"NX_class": "NXdata", "signal": "counts"} | attributes
            group.attrs.update({key: value for key, value in stated.items() if value is not None})
            for key, field in fields.items():
                if callable(field):
                    field(group, key)
                elif isinstance(field, tuple):
                    group[key] = field[0]
                    group[key].attrs.update(field[1])
                else:
                    group[key] = field
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "options", "values"),
    [
        ("scaled_axis.nxs", {}, PEAK),
        ("scaled_signal.nxs", {}, MAP),
        ("spelled_unit.nxs", {"to": "eV"}, PEAK),
        ("linked_signal.nxs", {}, PEAK),
        ("one_point_map.nxs", {}, PEAK),
        ("two_columns.h5", {}, PEAK),
        ("bitshuffle.nxs", {}, PEAK),
        ("swmr_copy.nxs", {}, PEAK),
    ],
)
def test_a_sample_gives_its_values(name, options, values):
    found = read_measured(FAULTS / name, strict=True, **options)
    check(found, values)
    assert ("omega_in" in found.coords) == (name in ("one_point_map.nxs", "scaled_signal.nxs"))
    assert ("error" in found.coords) == (name == "linked_signal.nxs")


def test_the_details_of_the_samples():
    assert read_measured(FAULTS / "one_point_map.nxs").omega_in.item() == 853
    np.testing.assert_allclose(read_measured(FAULTS / "linked_signal.nxs").error, PEAK**0.5)
    gaps = MAP.copy()
    gaps[1, 20:26] = np.nan
    check(read_measured(FAULTS / "packed.nc"), gaps, atol=0.051)
    swapped = read_measured(FAULTS / "swapped_indices.nxs")
    assert swapped.shape == (6, 6) and (swapped.idxmax("omega") == 2).all()
    np.testing.assert_allclose(swapped.max("omega"), 1010 * np.arange(1, 7))
    with pytest.warns(UserWarning, match="left out 1 of its spectra"):
        check(read_measured(FAULTS / "stopped_map.nxs"), MAP[:2], omega_in=[852, 853])


@pytest.mark.parametrize(
    ("name", "options", "words", "answer", "values"),
    [
        ("pixel_axis.nxs", {}, "--calibration", {"calibration": [-0.5, 0.1]}, PEAK),
        ("text_axis.nxs", {}, "polarization=LH.*LV", {"select": {"polarization": "lv"}}, MAP[1]),
        (
            "temperature_map.h5",
            {"energy": "loss", "intensity": "I", "incident": "T"},
            r'T \(K\).*--select "T=20"',
            {"select": {"T": 300}},
            MAP[2],
        ),
    ],
)
def test_a_sample_names_the_option_that_reads_it(name, options, words, answer, values):
    refused(words, FAULTS / name, **options)
    found = read_measured(FAULTS / name, **options, **answer)
    check(found, values)
    assert "omega_in" not in found.coords


def test_an_axis_with_one_value_too_many_is_not_guessed():
    path, names = FAULTS / "motor_one_longer.h5", {"energy": "energy_loss", "intensity": "counts"}
    refused("--skip-missing.*--edges", path, **names)
    with pytest.warns(UserWarning, match="skipped 1"):
        check(read_measured(path, skip_missing=True, **names), PEAK[:39], LOSS[:39])
    check(read_measured(path, edges=True, **names), PEAK[:39], LOSS[:39] + 0.05)


def test_a_missing_source_of_a_virtual_dataset_is_named(tmp_path):
    refused(r"row1\.h5.*--skip-missing", FAULTS / "virtual_lost_row.nxs")
    with pytest.warns(UserWarning, match="left out 1"):
        found = read_measured(FAULTS / "virtual_lost_row.nxs", skip_missing=True)
    check(found, MAP[::2], omega_in=[852, 854])
    for name in ("virtual_lost_row.nxs", "row0.h5", "row2.h5"):
        shutil.copy(FAULTS / name, tmp_path)
    with h5py.File(tmp_path / "row1.h5", "w") as file:
        file["c"] = MAP[1]
    check(read_measured(tmp_path / "virtual_lost_row.nxs"), MAP)


def stopped(values, rows, **options):
    def write(group, name):
        group.create_dataset(name, values.shape, float, **options)[:rows] = values[:rows]

    return write


@pytest.mark.parametrize("how", ["short", "unwritten", "unmapped", "growing", "own file"])
def test_a_virtual_dataset_has_no_zeros_where_its_source_has_no_values(nxdata, how):
    source = stopped(MAP, 2, chunks=(1, 46))
    whole = how in ("unwritten", "own file")
    short = lambda group, name: group.create_dataset(name, data=MAP[:2], maxshape=(None, 46))  # noqa: E731
    nxdata({"c": source if whole else short}, "source.h5")
    layout = h5py.VirtualLayout((3, 46), float, maxshape=(None, 46))
    file = "." if how == "own file" else "source.h5"
    mapped = h5py.VirtualSource(file, "entry/data/c", (4 - whole, 46), maxshape=(None, 46))
    rows = slice(0, {"unmapped": 2, "growing": h5py.h5s.UNLIMITED}.get(how, 3))
    layout[rows] = mapped if whole else mapped[rows]
    virtual = {
        "c": source,
        "counts": lambda group, name: group.create_virtual_dataset(name, layout),
    }
    path = nxdata(AXES | virtual, axes=[*AXES])
    with pytest.warns(UserWarning, match="left out 1|skipped 1"):
        check(read_measured(path, skip_missing=how == "growing"), MAP[:2], omega_in=[852, 853])


def test_values_that_a_scan_never_reached(nxdata):
    for counts in (stopped(PEAK, 30, chunks=(10,)), stopped(PEAK, 30, fillvalue=-1)):
        path = nxdata({"loss": LOSS, "counts": counts}, axes="loss")
        refused("lacks 16 of its 46.*--skip-missing", path)
        with pytest.warns(UserWarning, match="skipped 16"):
            check(read_measured(path, skip_missing=True), PEAK[:30], LOSS[:30])
    refused("lacks 46", nxdata({"loss": LOSS, "counts": stopped(PEAK, 0)}, axes="loss"))
    for rows in (1, 2):
        path = nxdata({"Ein": [*INCIDENT, 855], "loss": LOSS, "I": MAP[:rows]}, NX_class=None)
        names = {"energy": "loss", "incident": "Ein", "intensity": "I"}
        refused("--skip-missing", path, **names)
        with pytest.warns(UserWarning, match="skipped"):
            found = read_measured(path, skip_missing=True, **names)
        check(found, MAP[:rows], omega_in=INCIDENT[:rows])


def test_nxdata_has_bin_edges_unless_its_scan_could_still_grow(nxdata):
    edges = {"Ein": np.arange(851.5, 855), "loss": np.linspace(-0.55, 4.05, 47)}
    check(read_measured(nxdata(edges | {"counts": MAP}, axes=[*AXES])), MAP)
    growing = stopped(PEAK[:-1], 45, maxshape=(None,))
    refused("--skip-missing.*--edges", nxdata({"loss": LOSS, "counts": growing}, axes="loss"))


SQUARE = {"Ein": INCIDENT, "loss": LOSS[20:23], "counts": MAP[:, 20:23]}


@pytest.mark.parametrize(
    ("fields", "attributes"),
    [
        ({"counts": (MAP[:, 20:23].T, {"signal": 1, "axes": "loss:Ein"})}, {"signal": None}),
        ({"counts": (MAP[:, 20:23], {"signal": b"1", "axes": "[Ein,loss]"})}, {"signal": None}),
        ({"Ein": (INCIDENT, {"axis": 2}), "loss": (LOSS[20:23], {"axis": 1})}, {}),
        (
            {
                "Ein": (INCIDENT, {"axis": 2}),
                "a": (LOSS[:3], {"axis": 1}),
                "loss": (LOSS[20:23], {"axis": 1, "primary": 1}),
            },
            {},
        ),
        ({}, {"axes": ["loss", "Ein"], "loss_indices": 1, "Ein_indices": [0]}),
        ({}, {"axes": [".", "loss"], "Ein_indices": 0}),
        ({"pixel": np.arange(3)}, {"axes": ["Ein", "pixel"], "loss_indices": 1}),
        ({"loss": np.tile(LOSS[20:23], (3, 1))}, {"axes": ["Ein", "loss"]}),
        ({"counts": MAP[None, :, 20:23, None]}, {"axes": [".", "Ein", "loss", "."]}),
        ({"counts": MAP[None, :, 20:23]}, {"axes": ["Ein", "loss"]}),
        ({"x": h5py.SoftLink("/nowhere")}, {"axes": ["Ein", "loss"], "x_indices": 0}),
        (
            {"counts": [0 * MAP[:, 20:23], MAP[:, 20:23]], "pol": [b"LH", b"LV"]},
            {"axes": ["pol", "Ein", "loss"], "default_slice": ["LV", ".", "."]},
        ),
        (
            {
                "counts": MAP[:, 20:23].ravel(),
                "Ein": np.repeat(INCIDENT, 3),
                "loss": np.tile(LOSS[20:23], 3),
            },
            {"axes": "loss", "Ein_indices": 0},
        ),
    ],
)
def test_every_way_to_state_the_axes_of_a_square_map(nxdata, fields, attributes):
    check(read_measured(nxdata(SQUARE | fields, **attributes)), MAP[:, 20:23], LOSS[20:23])


@pytest.mark.parametrize("attributes", [{}, {"loss_indices": 0}])
def test_the_axes_may_pass_over_a_dimension_of_length_one(nxdata, attributes):
    path = nxdata({"loss": LOSS, "counts": PEAK[None]}, axes="loss", **attributes)
    check(read_measured(path), PEAK)


def test_an_angle_is_not_taken_for_the_energy(nxdata):
    path = nxdata({"theta": LOSS, "Ein": INCIDENT, "counts": MAP}, axes=["Ein", "theta"])
    refused("--energy-column", path)
    assert read_measured(path, energy="Ein").sizes == {"angle": 46, "omega": 3}


def test_a_cube_is_sliced(nxdata):
    fields = AXES | {"counts": [MAP, 5 * MAP], "T": ([20.0, 77.4], {"units": "K"})}
    path = nxdata(fields, axes=["T", *AXES])
    refused('--select "T=20"', path)
    refused("no slice with T = 50.*20, 77.4", path, select={"T": 50})
    refused("no axis 'ein'.*Did you mean 'Ein'", path, select={"ein": 852})
    check(read_measured(path, select={"T": "77.4"}), 5 * MAP)
    one = read_measured(path, select={"T": 20, "Ein": 854})
    check(one, MAP[2])
    assert one.omega_in == 854


def test_a_dimension_with_no_axis(nxdata):
    path = nxdata({"loss": LOSS, "counts": MAP}, axes=[".", "loss"])
    refused("dim_0=0.*--values", path)
    check(read_measured(path, values=INCIDENT), MAP)
    check(read_measured(path, select={"dim_0": 1}), MAP[1])
    path = nxdata({"Ein": INCIDENT, "counts": MAP}, axes=["Ein", "."])
    refused("--calibration", path)
    check(read_measured(path, calibration=np.array([-0.5, 0.1])), MAP)


def test_one_incident_energy_turns_emitted_energies_into_losses(nxdata):
    fields = {"Ein": ([0.853], {"units": "keV"}), "emitted": (853 - LOSS, {"units": "eV"})}
    path = nxdata(fields | {"counts": PEAK[None]}, axes=[*fields])
    check(read_measured(path, to="eV"), PEAK)
    check(read_measured(path, omega_in=853.25), PEAK, LOSS + 0.25)


@pytest.mark.parametrize("prefix", ["counts_", ""], ids=["current", "deprecated"])
def test_the_offset_comes_before_the_scaling_factor_and_the_errors_scale(nxdata, prefix):
    fields = {"loss": LOSS, "counts": -PEAK / 4 - 7, f"{prefix}errors": np.ones(46)}
    path = nxdata(fields | {f"{prefix}offset": 7, f"{prefix}scaling_factor": [-4]}, axes="loss")
    for options in ({}, {"error": f"/entry/data/{prefix}errors"}):
        check(found := read_measured(path, **options), PEAK)
        assert (found.error == 4).all()


def test_an_auxiliary_signal_has_its_own_errors_and_scaling(nxdata):
    fields = {"loss": LOSS, "counts": PEAK, "errors": PEAK, "LV": PEAK, "LV_scaling_factor": 2}
    found = read_measured(nxdata(fields, axes="loss", auxiliary_signals=["LV"]), intensity="LV")
    check(found, MAP[1])
    assert "error" not in found.coords


def test_values_outside_the_good_range_are_left_out(nxdata):
    path = nxdata({"loss": (LOSS, {"first_good": 2, "last_good": 40}), "counts": PEAK}, axes="loss")
    check(read_measured(path), PEAK[2:41], LOSS[2:41])


def test_the_default_is_followed_through_links(nxdata, tmp_path):
    for name, counts in {"a.nxs": MAP[0], "b.nxs": MAP[1]}.items():
        nxdata({"loss": LOSS, "counts": counts}, name, axes="loss")
    with h5py.File(path := tmp_path / "master.nxs", "w") as file:
        file["a"], file["b"] = (h5py.ExternalLink(f"{name}.nxs", "entry") for name in "ab")
        file["loop"], file["lost"] = h5py.SoftLink("/loop"), h5py.ExternalLink("c.nxs", "entry")
        file["last"] = h5py.SoftLink("/lost/data")
    refused("2 NXdata groups.*/b/data/counts", path)
    check(read_measured(path, intensity="b"), MAP[1])
    for default in ("b", "last"):
        with h5py.File(path, "a") as file:
            file.attrs["default"] = default
        check(read_measured(path), MAP[1]) if default == "b" else refused(r"c\.nxs", path)


@pytest.mark.parametrize("name", ["counts", "loss", "counts_errors", "loss_offset"])
def test_a_broken_link_is_named(nxdata, name):
    fields = {"loss": LOSS, "counts": PEAK, name: h5py.ExternalLink("gone.h5", "/d")}
    refused(rf"{name} is a link to /d in the file gone\.h5", nxdata(fields, axes="loss"))


def test_a_file_that_the_user_has_open(nxdata):
    with h5py.File(path := nxdata({"loss": LOSS, "counts": PEAK}, axes="loss")):
        check(read_measured(path), PEAK)


def test_a_link_into_a_file_that_is_being_written(nxdata, tmp_path):
    shutil.copy(FAULTS / "swmr_copy.nxs", tmp_path)
    layout = h5py.VirtualLayout((46,), float)
    layout[:] = h5py.VirtualSource("swmr_copy.nxs", "data/counts", (46,))
    link = h5py.ExternalLink("swmr_copy.nxs", "data/counts")
    for counts in (link, lambda group, name: group.create_virtual_dataset(name, layout)):
        check(read_measured(nxdata({"loss": LOSS, "counts": counts}, axes="loss")), PEAK)


@pytest.mark.parametrize(
    ("unit", "in_ev"),
    [
        ("Electron Volts", 1),
        ("[eV]", 1),
        ("milli-electronvolt", 1e-3),
        ("kiloelectron_volt", 1e3),
        ("\u00b5eV", 1e-6),
        ("0.01 eV", 1e-2),
        ("Ry", 13.605693123),
        ("hartree", 27.211386246),
        ("THz", 4.135667697e-3),
        ("J", 1 / 1.602176634e-19),
        ("cm^-1", 1.239841984e-4),
        ("wavenumbers", 1.239841984e-4),
    ],
)
def test_a_unit_of_energy_is_converted(nxdata, unit, in_ev):
    fields = {name: (values / in_ev, {"units": unit}) for name, values in AXES.items()}
    found = read_measured(nxdata(fields | {"counts": MAP}, axes=[*AXES]), to="eV")
    np.testing.assert_allclose(found.omega, LOSS, atol=1e-8)
    np.testing.assert_allclose(found.omega_in, INCIDENT, rtol=1e-9)


@pytest.mark.parametrize("unit", ["mm", "degC", "1/angstrom", "a.u.", "eV/pixel", "1/eV", "zorks"])
def test_a_unit_that_is_no_energy_is_not_passed_over(nxdata, unit):
    path = nxdata({"loss": (LOSS, {"units": unit}), "counts": PEAK}, axes="loss")
    refused("--calibration.*--unit", path)
    check(read_measured(path, unit="eV"), PEAK)
    path = nxdata(AXES | {"Ein": (INCIDENT, {"units": unit}), "counts": MAP}, axes=[*AXES])
    refused("--select.*--along", path)
    check(read_measured(path, along="omega_in"), MAP)


def test_angles_in_milliradians(nxdata):
    fields = {"theta": ([0, 250 * np.pi, 500 * np.pi], {"units": "mrad"}), "loss": LOSS}
    found = read_measured(nxdata(fields | {"counts": MAP}, axes=[*fields]))
    np.testing.assert_allclose(found.angle, [0, 45, 90])


def test_dimension_scales(tmp_path):
    with h5py.File(tmp_path / "x", "w") as file:
        file["axes/a"], file["axes/b"], file["run/I"] = INCIDENT, LOSS[20:23], MAP[:, 20:23].T
        for dimension, name in zip(file["run/I"].dims, "ba", strict=True):
            dimension.attach_scale(file["axes"][name])
    check(read_measured(tmp_path / "x"), MAP[:, 20:23], LOSS[20:23])


def test_tables_in_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "x", "w") as file:
        file["records"] = np.rec.fromarrays([PEAK, LOSS, PEAK / 8], names="counts,loss,error")
        file["columns"], file["rows"], file["map"] = np.c_[PEAK, LOSS], [LOSS, PEAK], MAP
    for options in ({"intensity": "records"}, {"intensity": "counts", "error": "error"}):
        check(found := read_measured(path, **options), PEAK)
        np.testing.assert_allclose(found.error, PEAK / 8)
    check(read_measured(path, sheet="columns", energy=1, intensity=0), PEAK)
    refused("--transpose", path, intensity="rows")
    check(read_measured(path, intensity="rows", transpose=True), PEAK)
    refused("which axis is the energy", path, intensity="map")


def test_a_missing_plugin_is_named():
    code = (
        "import sys, mpsrixs; sys.modules['hdf5plugin'] = None; mpsrixs.read_measured(sys.argv[1])"
    )
    command = [sys.executable, "-c", code, FAULTS / "bitshuffle.nxs"]
    assert (
        "pip install hdf5plugin" in subprocess.run(command, capture_output=True, text=True).stderr
    )


@pytest.fixture(scope="module")
def result():
    return mpsrixs.run(chain(2, 2, channels=["spin-flip"], omega_in=[0.0], q_over_pi=[[1.0]]))


def test_the_command_line_takes_the_options(tmp_path, result, nxdata):
    mpsrixs.save(result, tmp_path / "map.nc")
    fields = {"pol": [b"LH", b"LV"], "pixel": np.arange(47), "counts": MAP[:2]}
    path = nxdata(fields, NX_class=None, axes=["pol", "pixel"])
    options = "--select", "pol=LV", "--calibration", "-0.55,0.1", "--edges"
    done = cli("plot", tmp_path / "map.nc", "-o", tmp_path / "x.png", "--data", path, *options)
    assert done.returncode == 0, done.stderr


def test_a_comparison_names_an_axis_that_is_not_omega(result):
    for compare in (
        lambda data: plotting.plot_comparison(result, data),
        lambda data: mpsrixs.fit_scale(result.intensity, data),
    ):
        with pytest.raises(InputError, match=r"rename\(\{'energy': 'omega'\}\)"):
            compare(xr.DataArray(PEAK, {"energy": LOSS}))
        with pytest.raises(InputError, match="assign_coords"):
            compare(xr.DataArray(PEAK, dims="omega"))


@pytest.mark.parametrize(
    "stated",
    [{"long_name": "Energy loss (meV)"}, {"long_name": "E / meV at 853 eV"}, {"UNITS": "meV"}],
)
def test_a_unit_is_obeyed_wherever_the_axis_states_it(nxdata, stated):
    check(
        read_measured(nxdata({"counts": PEAK, "loss": (1e3 * LOSS, stated)}, axes="loss"), to="eV"),
        PEAK,
    )


def test_a_long_name_may_say_that_angles_are_in_radians(nxdata):
    theta = np.radians([20, 30, 40]), {"long_name": "Sample angle [rad]"}
    path = nxdata({"counts": MAP, "theta": theta, "loss": LOSS}, axes=["theta", "loss"])
    np.testing.assert_allclose(read_measured(path).angle, [20, 30, 40])


@pytest.mark.parametrize("unit", ["eV x 1000", "eV (x1000)", "eV (10^-3)"])
def test_a_factor_after_a_unit_is_no_remark(nxdata, unit):
    path = nxdata({"counts": PEAK, "loss": (1e3 * LOSS, {"units": unit})}, axes="loss")
    refused("--unit", path)
    check(read_measured(path, unit="meV"), PEAK)


def test_masked_values_are_missing(nxdata):
    fields = {"counts": (MAP, {"mask": "counts_mask"}), "counts_mask": MAP > 3000, **AXES}
    check(read_measured(nxdata(fields, axes=[*AXES])), np.where(MAP > 3000, np.nan, MAP))


def test_the_good_range_may_be_written_as_floats(nxdata):
    loss = LOSS, {"first_good": 5.0, "last_good": 40.0}
    check(
        read_measured(nxdata({"counts": PEAK, "loss": loss}, axes="loss")), PEAK[5:41], LOSS[5:41]
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_map_that_was_stopped_in_arrays_of_zeros(nxdata, order):
    fields = {"counts": np.vstack([MAP[::order], 0 * PEAK]), "Ein": [*INCIDENT[::order], 0]}
    with pytest.warns(UserWarning, match="left out 1 of its spectra"):
        check(read_measured(nxdata(fields | {"loss": LOSS}, axes=[*AXES])), MAP)


def test_a_spectrum_that_was_stopped_in_arrays_of_zeros(nxdata):
    path = nxdata({"counts": np.pad(PEAK, (0, 4)), "loss": np.pad(LOSS, (0, 4))}, axes="loss")
    refused("lacks 4 of its 50 values.*--skip-missing", path)
    with pytest.warns(UserWarning, match="skipped 4"):
        check(read_measured(path, skip_missing=True), PEAK)
    path = nxdata({"counts": [5, 9, 7, 0], "loss": [3, 2, 1, 0]}, axes="loss")
    check(read_measured(path), [0, 7, 9, 5], [0, 1, 2, 3])


def test_a_wave_that_igor_saved_as_hdf5_has_its_scaling(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["wave0"] = MAP.T
        file["wave0"].attrs["IGORWaveScaling"] = [[0, 0], [100, -500], [1, 852]]
        file["wave0"].attrs["IGORWaveUnits"] = np.array([[b"", b"meV", b"eV"]])
    check(read_measured(tmp_path / "x.h5", to="eV"), MAP)
