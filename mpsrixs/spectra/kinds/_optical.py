"""Raman scattering and two-photon absorption: "ab" stands for N^-1/2 J_b R J_a |G>, with H' = H."""

from mpsrixs.model._hubbard import current
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup

PAIRS = ("xx", "xy", "yx", "yy")
SYMMETRIES = {
    "A1g": {"xx": 1, "yy": 1},
    "B1g": {"xx": 1, "yy": -1},
    "B2g": {"xy": 1, "yx": 1},
    "A2g": {"xy": 1, "yx": -1},
}


def two_currents(setup: Setup, channel: str) -> Channel:
    cluster = setup.cluster
    signs = SYMMETRIES.get(channel, {channel: 1})
    J = {
        name: current(cluster, axis, setup.twist_over_pi, setup.extra, setup.terms)
        for axis, name in enumerate("xy"[: cluster.dimension])
        if name in "".join(signs)
    }
    # A chain carries no current along y.
    steps = [
        ScatteringPath(J[a], sign * J[b] / cluster.sites**0.5)
        for (a, b), sign in ((tuple(k), s) for k, s in signs.items())
        if a in J and b in J
    ]
    return Channel([steps])
