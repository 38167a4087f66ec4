"""Jobs with exact maps that share no code with the package, and noisy data made from those."""

from functools import cache

import numpy as np
import xarray
from helpers import chain, reference
from oracle import Oracle

from mpsrixs.job._read import with_changes
from mpsrixs.job._tables import Grid, energies

SCALE = 37.0


def _ring():
    grids = {"omega_in": np.linspace(-5, 5, 9).tolist(), "omega": np.linspace(-1, 10, 89).tolist()}
    job = chain(4, [2, 2], True, channels=["spin-conserved"], eta=0.2, **grids)
    job["model"] |= {"t": 1.0}
    return job, {"model.U": 6.0, "model.t": 1.0, "spectrum.core_potential": 4.0}


def _holstein():
    grids = {
        "omega_in": np.linspace(-0.4, 0.4, 7).tolist(),
        "omega": np.linspace(-0.05, 0.5, 111).tolist(),
    }
    keys = {"channels": ["spin-conserved"], "core_potential": 0.0, "q_over_pi": [[0.0]]}
    model = {"U": 0.0, "phonons": {"frequency": 0.07, "coupling": 0.1, "max_quanta": 30}}
    job = chain(1, [1, 0], model=model, gamma=0.15, eta=0.01, **keys, **grids)
    truth = {"model.phonons.frequency": 0.07, "model.phonons.coupling": 0.1}
    return job, truth | {"spectrum.gamma": 0.15}


@cache
def case(name):
    """Return the job, the true values of some keys, and the map."""
    if name == "nickel":  # the exact map is EDRIXS's
        job, expected = reference("multiplet_ni")
        job = with_changes(job, {"spectrum.channels": ["pi-sigma"]})
        truth = {"model.crystal_field.ten_dq": 1.1, "model.F2": 9.7872, "model.zeta": 0.083}
        exact = np.array(expected["intensity"])[0, 0]
    else:
        job, truth = {"ring": _ring, "holstein": _holstein}[name]()
        exact = Oracle(job).rixs()[0][0, 0]
    axes = {key: job["spectrum"][key] for key in ("omega_in", "omega")}
    axes = {key: energies(Grid(**x) if isinstance(x, dict) else x) for key, x in axes.items()}
    return job, truth, xarray.DataArray(exact, axes)


def noisy(exact, seed, counts=3000):
    """The noise is that of so many counts at the peak, on a background of 1%."""
    mean = SCALE * (exact + 0.01 * float(exact.max()))
    error = np.sqrt(mean * float(mean.max()) / counts)
    data = mean + error * np.random.default_rng(seed).normal(size=exact.shape)
    return data.assign_coords(error=(exact.dims, error.values))


def off_by(job, truth, signs):
    """Return the job with each value 30% off, and bounds of a factor 2 around the truth."""
    starts = {
        key: x * (1 + 0.3 * sign) for (key, x), sign in zip(truth.items(), signs, strict=True)
    }
    return with_changes(job, starts), {key: (x / 2, 2 * x) for key, x in truth.items()}


def pulls(fit, truth):
    own = fit.sel(parameter=list(truth))
    return ((own.value - list(truth.values())) / own.uncertainty).values
