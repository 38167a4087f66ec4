"""Two infinite spin chains as they warm. Arguments: the two figures, and the chains' length."""

import sys

import numpy as np
from matplotlib.figure import Figure

import mpsrixs
from mpsrixs.plotting import plot_dispersion

haldane_figure, fisher_figure, *length = sys.argv[1:]


def warming(spin, temperatures, accuracy, **spectrum):
    job = {
        "unit": "J",
        "lattice": {"kind": "chain", "sites": int(length[0]) if length else "infinite"},
        "model": {"kind": "spin", "spin": spin, "J": 1.0},
        "spectrum": {"kind": "structure-factor", "channels": ["zz"], **spectrum},
        "solver": {"accuracy": accuracy},
    }
    result = mpsrixs.scan(job, {"model.temperature": temperatures})
    assert result.attrs["converged"], result.attrs["problems"]
    return result


result = warming(
    1,
    [0.15, 0.3, 0.6],
    0.05,
    eta=0.15,
    omega={"start": -3.5, "stop": 4, "points": 151},
    q_over_pi={"start": [0], "stop": [1], "points": 41},
)
figure = Figure((11, 3.8), layout="constrained")
for ax, T in zip(figure.subplots(1, 3, sharey=True), result.temperature.values, strict=True):
    plot_dispersion(result.sel(temperature=T), ax, vmax=0.8)
    ax.set_title(f"spin 1, T = {T:g} J")
figure.savefig(haldane_figure, dpi=130)

temperatures = np.geomspace(0.1, 2, 9).round(3)
result = warming(
    0.5,
    temperatures,
    0.02,
    eta=0.2,
    omega={"start": -4, "stop": 5, "points": 181},
    q_over_pi=[[1.0], [0.5]],
    q_resolution_over_pi=0.02,
)
found = mpsrixs.fisher_information(result).squeeze("channel")
figure = Figure((6.4, 4), layout="constrained")
ax = figure.subplots()
for q, label in enumerate(["q = π", "q = π / 2"]):
    own = found.sel(q=q)
    ax.errorbar(temperatures, own.fisher_information, own.error, marker="o", label=label)
for spins in (2, 3):
    ax.axhline(spins - 1, color="grey", linestyle=":")
    ax.text(2, spins - 0.97, f"{spins} or more entangled", ha="right")
ax.set(xscale="log", xlabel="temperature (J)", ylabel="quantum Fisher information of a spin")
ax.set_title("The spin-1/2 Heisenberg chain")
ax.legend(frameon=False)
figure.savefig(fisher_figure, dpi=150)
