"""A(k, w): F = c_ks |G> with a line at w = E_G - E_f, or c+_ks |G> with one at w = E_f - E_G."""

from mpsrixs.model._elementary import c, cdag
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import SPIN_NAMES
from mpsrixs.model._symmetry import identity
from mpsrixs.spectra._scattering import Pole
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup

CHANNELS = ("removal", "addition")


def photoemission(setup: Setup, channel: str) -> Channel:
    cluster, removes = setup.cluster, channel == "removal"
    operator, sign = (c, -1) if removes else (cdag, 1)
    sites = cluster.home or range(cluster.sites)
    # If nothing tells up from down, one spin counts twice.
    alike = setup.unpolarized and identity(cluster.sites, flip=True).keeps(setup.hamiltonian)
    root = ((1 + alike) / len(sites)) ** 0.5 * IDENTITY
    amplitudes = [
        [
            ScatteringPath(operator(j, spin), root, Pole(), tuple(sign * cluster.positions[j] + 0))
            for j in sites
        ]
        for spin in SPIN_NAMES[: 2 - alike]
    ]
    return Channel(amplitudes, mirrored=removes)
