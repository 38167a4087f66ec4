"""Jobs with exact maps that share no code with the package, and noisy data made from those."""

from functools import cache
from itertools import combinations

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


def copper_map(levels, incidences, omega, eta, gamma=0.3, two_theta=130.0, floor=None):
    """Return [incidence, omega] of one d hole in x2-y2, for pi light at the L3 edge.

    This is the closed form of Moretti Sala et al. (arXiv:1009.4882), without the spin-orbit
    coupling of the d shell. `levels` are the losses of z2, xz and yz, and xy. With a `floor` of
    the absorption, a thick sample absorbs both beams.
    """
    unit, root = np.eye(3), 0.5**0.5
    pair = [root * (np.outer(a, b) + np.outer(b, a)) for a, b in combinations(unit, 2)]
    ground, z2 = np.diag([root, -root, 0]), np.diag([-1, -1, 2]) / 6**0.5
    finals = zip((z2, pair[1], pair[2], pair[0]), np.array(levels)[[0, 1, 1, 2]], strict=True)
    lines = [(form, eta / np.pi / ((omega - loss) ** 2 + eta**2)) for form, loss in finals]
    rows = []
    for theta in np.radians(incidences):
        out = np.radians(two_theta) - theta
        e_in = np.array([np.sin(theta), 0, np.cos(theta)])
        row = 0
        for e_out in (np.array([-np.sin(out), 0, np.cos(out)]), unit[1]):
            # Within 2p3/2, the core's projector is 2/3 + (l.sigma) / 3.
            part = sum(
                line
                * (
                    (2 * (form @ e_out) @ (ground @ e_in)) ** 2
                    + np.sum(np.cross(form @ e_out, ground @ e_in) ** 2)
                )
                for form, line in lines
            )
            if floor is not None:
                mu_in = floor + 1.5 * np.sum(e_in[:2] ** 2)
                mu_out = floor + 1.5 * np.sum(e_out[:2] ** 2) * gamma**2 / (omega**2 + gamma**2)
                part = part / (mu_in + mu_out * np.sin(theta) / np.sin(out))
            row = row + part
        rows.append(row)
    return np.array(rows)


COPPER = {"parameters.E_z2": 1.5, "parameters.E_xz": 2.15, "parameters.E_xy": 1.8}
COPPER |= {"spectrum.eta": 0.07, "self_absorption.background": 0.25}
COPPER |= {"magnon.centre": 0.9, "magnon.width": 0.2}


def copper(seed, signs=(1, -1, 1, -1, 1, -1, 1), off=0.08):
    """Return the arguments of a fit to a dozen angles, with a further line and self-absorption."""
    angles, omega = np.linspace(15, 114, 12), np.linspace(0.4, 3, 131)
    *levels, eta, floor, centre, width = COPPER.values()
    exact = copper_map(levels, angles, omega, eta, floor=floor)
    line = np.exp(-4 * np.log(2) * ((omega - centre) / width) ** 2)
    exact += exact.max() * np.outer(np.linspace(0.1, 0.3, 12), line)
    rows = noisy(xarray.DataArray(exact, {"angle": angles, "omega": omega}), seed)
    start = {
        key: x * (1 + off * sign) for (key, x), sign in zip(COPPER.items(), signs, strict=True)
    }
    matrix = np.diag(np.array(["-E_z2", "-E_xz", "-E_xz", 0, "-E_xy"], dtype=object)).tolist()
    model = {"kind": "multiplet", "electrons": 9, "core": "p3/2", "temperature": 0.0}
    light = {"kind": "rixs", "channels": ["pi"], "peak": 0.0, "omega_in": [0.0], "gamma": 0.3}
    light |= {"eta": 0.1, "elastic": False, "geometry": {"incidence": 90, "two_theta": 130}}
    job = {"model": model | {"crystal_field": {"matrix": matrix}}, "spectrum": light}
    job["parameters"] = dict.fromkeys(["E_z2", "E_xz", "E_xy"], 1.0)
    return {
        "job": with_changes(job, dict([*start.items()][:4])),
        "data": rows,
        "vary": {key: (x / 2, 1.5 * x) for key, x in COPPER.items()},
        "components": {"magnon": {key: start[f"magnon.{key}"] for key in ("centre", "width")}},
        "self_absorption": {"background": start["self_absorption.background"]},
    }
