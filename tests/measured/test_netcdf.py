"""netCDF files give the values that they state, or name the option that does."""

import numpy as np
import pytest
import xarray as xr
from array_cases import INCIDENT, LOSS, MAP, check, refused

from mpsrixs import read_measured

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"], ids=["netCDF-4", "classic"])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([4, -1, 8]), {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 3}, [5, 7]),
        (np.int16([4, -2, 8]), {"_FillValue": -1, "missing_value": [-2, -3]}, [4, 8]),
        (np.int16([4, 99, 8]), {"valid_range": np.int16([0, 9]), "scale_factor": 10.0}, [40, 80]),
        (np.float32([4, -5, 8]), {"valid_min": 0}, [4, 8]),
        (np.float32([4, 1e20, 8]), {"missing_value": 1e20}, [4, 8]),
        (np.int8([4, -1, -56]), {"_Unsigned": "true", "valid_max": np.int8(-2)}, [4, 200]),
        (np.int8([4, -1, -56]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [4, 200]),
        (np.float64([4, 9.969209968386869e36, 8]), {}, [4, 8]),
        (np.int16([4, -32767, 8]), {}, [4, 8]),
    ],
)
def test_netcdf_unpacks_and_masks(tmp_path, engine, stored, attributes, expected):
    data = xr.Dataset({"y": ("loss", stored, attributes)}, {"loss": [0.0, 1.0, 2.0]})
    data.to_netcdf(tmp_path / "x", engine=engine)
    with pytest.warns(UserWarning, match="skipped 1"):
        check(read_measured(tmp_path / "x", skip_missing=True), expected, [0, 2])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"], ids=["netCDF-4", "classic"])
def test_netcdf_coordinates(tmp_path, engine):
    def saved(data):
        data.to_netcdf(tmp_path / "x", engine=engine)
        return tmp_path / "x"

    dims, axes = ("pol", "b", "a"), {"pol": ["LH", "LV"], "a": INCIDENT}
    cube = np.array([MAP.T, 2 * MAP.T])
    data = xr.Dataset(
        {"y": (dims, cube, {"ancillary_variables": "s"}), "s": (dims, cube / 8)},
        axes | {"loss": ("b", 1e3 * LOSS, {"units": "meV"})},
    )
    data.s.attrs["standard_name"] = "y standard_error"
    refused("pol=LH", saved(data))
    check(found := read_measured(saved(data), select={"pol": "LV"}, to="eV"), 2 * MAP)
    np.testing.assert_allclose(found.error, MAP / 4)
    for part in (found, found[1]):  # What the reader returns can be saved and read again.
        xr.testing.assert_allclose(read_measured(saved(part)), part)
    refused("which array is the intensity", saved(data.assign(z=data.y)))
    (tmp_path / "cut").write_bytes((tmp_path / "x").read_bytes()[:-900])
    refused("cut short", tmp_path / "cut")


@pytest.mark.parametrize("losses", [3, 46])
@pytest.mark.parametrize("chosen", [None, "counts_std"])
def test_errors_follow_their_own_order_of_dimensions(tmp_path, losses, chosen):
    coordinates = {"Ein": INCIDENT, "loss": LOSS[-losses:]}
    counts = xr.DataArray(
        MAP[:, -losses:], coordinates, attrs={"ancillary_variables": "counts_std"}
    )
    both = xr.Dataset({"counts": counts, "counts_std": (("loss", "Ein"), counts.values.T**0.5)})
    both.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    np.testing.assert_allclose(read_measured(tmp_path / "x.nc", error=chosen).error, counts**0.5)
