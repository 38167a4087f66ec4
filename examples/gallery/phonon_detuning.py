"""The phonon progression against detuning, for a chain and for one site.

Arguments: the figure, and the chain's length.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mpsrixs

output, length = [*sys.argv[1:], *["phonon_detuning.png", "12"][len(sys.argv) - 1 :]]
omega_in = np.linspace(-13, -5, 33)
spectrum = {
    "kind": "rixs",
    "channels": ["spin-conserved"],
    "core_potential": 8,
    "gamma": 0.5,
    "eta": 0.2,
    "omega_in": omega_in,
    "omega": np.linspace(0, 4, 161),
    "q_over_pi": [[0.0]],
    "elastic": False,
}
model = {"U": 8, "hole_doping": 0, "phonons": {"frequency": 1, "coupling": 0.5}}
figure = Figure((11, 3.8), layout="constrained")
*maps, falls = figure.subplots(1, 3)
for ax, sites, style in zip(maps, (1, int(length)), ("--", "-"), strict=True):
    job = {"lattice": {"kind": "chain", "sites": sites}, "model": model, "spectrum": spectrum}
    result = mpsrixs.run(job | {"solver": {"accuracy": 0.02}}).isel(channel=0, q=0)
    assert result.attrs["converged"], result.attrs["problems"]
    name, top = f"{sites} site{'s' * (sites > 1)}", int(result["xas"].argmax("omega_in"))
    detuning, intensity = omega_in - omega_in[top], result["intensity"]
    for k, shift in enumerate((0, -0.5, -1, -2)):
        cut = intensity[np.argmin(np.abs(detuning - shift))]
        ax.plot(cut["omega"], cut, color=f"C{k}", label=f"detuning {shift} t")
    ax.set(title=name, xlabel="energy loss ω (t)", ylabel="intensity", yscale="log", xlim=(0, 4))
    ax.set_ylim(1e-4, 3)
    for quanta, colour in ((1, "k"), (2, "firebrick")):
        line = intensity.sel(omega=quanta, method="nearest")
        falls.plot(detuning, line / line[top], style, color=colour, label=f"ω = {quanta} t, {name}")
maps[0].legend(frameon=False, fontsize="small")
falls.set(xlabel="detuning from the XAS peak (t)", ylabel="share of the value at the peak")
falls.legend(frameon=False, fontsize="small")
figure.suptitle("Holstein phonons at q = 0: U = Uc = 8 t, frequency t, coupling 0.5 t")
figure.savefig(output, dpi=130)
