"""Small multiplet jobs."""

import numpy as np

GEOMETRY = {"incidence": 25.0, "two_theta": 110.0, "azimuth": 20.0}
HOPPING = [[-0.06, "-0.3+0.1j", 0.04], [-0.25, -0.05, 0.02], ["0.03j", -0.01, 0.15]]
FORMS = np.zeros((5, 3, 3))  # each real orbital is r.Q.r
FORMS[0], FORMS[3] = np.diag([-1, -1, 2]) / 6**0.5, np.diag([1, -1, 0]) / 2**0.5
for k, (i, j) in {1: (0, 2), 2: (1, 2), 4: (0, 1)}.items():
    FORMS[k, i, j] = FORMS[k, j, i] = 0.5**0.5


def ion(name="Ni2+", model=None, **spectrum):
    keys = {
        "kind": "rixs",
        "channels": ["pi-sigma", "left"],
        "geometry": GEOMETRY,
        "gamma": 0.3,
        "eta": 0.1,
        "omega_in": [-4.5, -3.0, 0.0],
        "omega": np.linspace(-0.5, 4, 31),
    }
    own = {"kind": "multiplet", "ion": name, "crystal_field": {"ten_dq": 1.1}}
    return {"model": own | (model or {}), "spectrum": keys | spectrum}


def dimer(**spectrum):
    model = {"shell": "t2g", "core": "p3/2", "U": 1.5, "core_hole": {"U_dp": 2.0}}
    geometry = GEOMETRY | {"photon_energy": 2000.0, "lattice_constant": 1.0}
    keys = {"geometry": geometry, "gamma": 2.0, "omega_in": [0.0, 3.0], "L3_peak": 1.0}
    job = ion("Ir4+", model, **keys | spectrum)
    positions = [[0.0, 0.0, 0.0], [0.4, -0.3, 0.5]]
    return job | {"lattice": {"kind": "custom", "positions": positions, "bonds": [[0, 1, HOPPING]]}}


def changed(job, table, **keys):
    return job | {table: job.get(table, {}) | keys}


def oriented(job, rotation):
    normal, along = rotation[:, 2], rotation[:, 0]
    geometry = job["spectrum"]["geometry"] | {"normal": normal, "along": along}
    return changed(job, "spectrum", geometry=geometry)
