"""One Cu2O11 cluster at the Cu L3 edge and at the oxygen K edge.

python examples/gallery/cu2o11.py cu2o11.png
"""

import sys
import tomllib
from pathlib import Path

from matplotlib.figure import Figure

import mpsrixs
from mpsrixs.plotting import plot_map

job = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
results = {"Cu L$_3$": mpsrixs.run(job)}

job["lattice"]["core_sites"], job["model"]["core"] = "O", "1s"
job["spectrum"]["geometry"]["photon_energy"] = 530.0
job["spectrum"] |= {"channels": ["sigma"], "peak": 530.0, "gamma": 0.15}
job["spectrum"]["omega_in"] = {"start": 528.0, "stop": 533.5, "points": 56}
results["O K"] = mpsrixs.run(job)

figure = Figure((10, 3.8), layout="constrained")
for ax, (edge, result) in zip(figure.subplots(1, 2), results.items(), strict=True):
    plot_map(result, ax, vmax=0.4 * float(result.intensity.max()))
    ax.set_title(f"{edge} edge, {ax.get_title()}", fontsize="medium")
figure.savefig(sys.argv[1], dpi=110)
