"""Resonant photoemission: the core hole decays by an Auger process, and leaves one hole behind.

F(k) = N^-1/2 sum_j exp(i k r_j) c_j,down c_j,up R_j c+_j,up |G>
"""

import mpsrixs
from mpsrixs.operators import c, cdag, n
from mpsrixs.plotting import plot_map

SITES, CORE_POTENTIAL = 6, 4.0
paths = [
    mpsrixs.Path(
        absorb=cdag(j, "up"),
        potential=-CORE_POTENTIAL * n(j),
        emit=c(j, "down") * c(j, "up") / SITES**0.5,
        position=[j],
        channel="resonant photoemission",
    )
    for j in range(SITES)
]
spectrum = {"kind": "custom", "paths": paths, "q_over_pi": [[1 / 3]], "gamma": 1.0, "eta": 0.2}
spectrum["omega_in"] = {"start": -5, "stop": 6, "points": 100}
spectrum["omega"] = {"start": -4, "stop": 4, "points": 161}
lattice = {"kind": "chain", "sites": SITES, "periodic": True}
result = mpsrixs.run({"lattice": lattice, "model": {"U": 8, "electrons": 6}, "spectrum": spectrum})
plot_map(result).figure.savefig("resonant_photoemission.png")
