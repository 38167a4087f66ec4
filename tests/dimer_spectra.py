"""A dimer of spins, whose one line has a closed form, as the job and the data of small fits."""

import tomllib

import numpy as np
import xarray
from scipy.special import voigt_profile

SIGMA = 8**-0.5 / np.log(2) ** 0.5
OMEGA = np.linspace(-0.3, 1.2, 301)
DIMER = """
unit = "eV"
[lattice]
kind = "chain"
sites = 2
[model]
kind = "spin"
spin = 0.5
J = 0.33
[spectrum]
kind = "structure-factor"
channels = ["zz"]
q_over_pi = [[1.0]]
eta = 0.02
"""


def dimer():
    return tomllib.loads(DIMER)


def triplet(J, q=1.0, resolution=0.0):
    """The one line of a spin dimer."""
    return np.sin(np.pi * q / 2) ** 2 / 2 * voigt_profile(OMEGA - J, SIGMA * resolution, 0.02)


def measured(values, axis="omega", energies=OMEGA, error=1e-3):
    return xarray.DataArray(values, {axis: energies, "error": (axis, 0 * values + error)}, axis)


def values(fit, *names):
    return fit.value.sel(parameter=list(names)).values
