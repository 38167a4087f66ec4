"""The spectrum and the map that the tests of HDF5 and netCDF files write, and their checks."""

import numpy as np
import pytest
from helpers import ROOT

from mpsrixs import InputError, read_measured

FAULTS = ROOT / "tests/faults"
LOSS, INCIDENT = np.linspace(-0.5, 4, 46), np.array([852.0, 853.0, 854.0])
PEAK = 10 + 1000 * np.exp(-(((LOSS - 1.8) / 0.3) ** 2))
MAP = np.outer([1, 2, 3], PEAK)
AXES = {"Ein": INCIDENT, "loss": LOSS}


def check(found, values, omega=LOSS, omega_in=INCIDENT, rtol=1e-9, atol=0):
    assert found.dims == ("omega_in", "omega")[-np.ndim(values) :]
    np.testing.assert_allclose(found, values, rtol=rtol, atol=atol)
    np.testing.assert_allclose(found.omega, omega, rtol=0, atol=1e-7)
    if found.ndim == 2:
        np.testing.assert_allclose(found.omega_in, omega_in, rtol=1e-12)


def refused(words, path, **options):
    with pytest.raises(InputError, match=f"(?s){words}"):
        read_measured(path, **options)
