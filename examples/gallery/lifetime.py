"""Where spin-flip RIXS departs from S(q, omega). Arguments: the figure, and a Betts cluster."""

import sys

from matplotlib.figure import Figure

import mpsrixs

output, cluster = [*sys.argv[1:], *["lifetime.png", "12D"][len(sys.argv) - 1 :]]
job = {
    "lattice": {"kind": "betts", "name": cluster},
    "model": {"t_prime": -0.3, "U": 8, "electrons": [int(cluster[:-1]) // 2 - 1] * 2},
}
shared = {"q_over_pi": [[1, 1]], "eta": 0.15, "omega": {"start": 0, "stop": 6, "points": 241}}
rixs = {"kind": "rixs", "channels": ["spin-flip"], "core_potential": 4, "omega_in": [0.0]}
curves = {
    "S(q, ω)": {"kind": "structure-factor", "channels": ["spin"]},
    "ultrashort lifetime, Γ = t": rixs | {"gamma": 1, "approximation": "ultrashort-lifetime"},
    **{f"RIXS, Γ = {gamma} t": rixs | {"gamma": gamma} for gamma in (30, 3, 1)},
}
figure = Figure((6.4, 4), layout="constrained")
ax = figure.subplots()
for (label, spectrum), style in zip(curves.items(), ["k", ":", "--", "-", "-"], strict=True):
    curve = mpsrixs.run(job | {"spectrum": shared | spectrum})["intensity"].squeeze()
    ax.plot(curve["omega"], curve / curve.integrate("omega"), style, label=label)
ax.set(xlabel="energy loss ω (t)", ylabel="intensity, unit area", xlim=(0, 6), yscale="log")
ax.set_title(f"The core hole's lifetime: cluster {cluster}, two holes, q = (π, π)")
ax.legend(frameon=False)
figure.savefig(output, dpi=150)
