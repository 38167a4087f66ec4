"""Set the Bethe ansatz's two-spinon edges beside a result's. Arguments: the result, the figure."""

import sys
import tomllib

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from scipy.special import j0, j1

import mpsrixs
from mpsrixs.plotting import plot_dispersion

result = mpsrixs.load(sys.argv[1])
model = tomllib.loads(result.attrs["job"])["model"]
t, U = model["t"], model["U"]

# One spinon of the half-filled chain, against its rapidity (Ovchinnikov, JETP 30, 1160).
rapidity, step = np.linspace(-15, 15, 601)[:, None], 0.002
w = np.arange(step / 2, 40, step)
kernel = step / (w * np.cosh(w * U / (4 * t)))
energy = 2 * t * np.cos(rapidity * w) @ (j1(w) * kernel)
momentum = 0.5 + np.sin(rapidity * w) @ (j0(w) * kernel) / np.pi  # over pi

omega, momenta = result["omega"].values, result["qx_over_pi"].values
print("q / pi   lower edge, peak   upper edge, steepest fall of the logarithm")
for q, cut in zip(momenta, result["intensity"].values[0, :, 0], strict=True):
    if q >= 0.5:  # below, the continuum is only a few line widths wide
        lower, upper = np.interp(q, momentum, energy), 2 * np.interp(q / 2, momentum, energy)
        slope = gaussian_filter1d(np.log(cut), 2, order=1)
        beyond = omega > lower + 0.5 * (upper - lower)
        peak, fall = omega[cut.argmax()], omega[beyond][slope[beyond].argmin()]
        print(f"{q:6.2f} {lower:9.3f} {peak:7.3f} {upper:12.3f} {fall:7.3f}")

figure = Figure((6.4, 4.4), layout="constrained")
ax = plot_dispersion(result, figure.subplots(), vmax=0.25 * float(result.intensity.max()))
half = momentum <= 0.5
for sign in (1, -1):  # below, one spinon rests; above, the two share the momentum
    (line,) = ax.plot(sign * momentum, energy, "w--", linewidth=0.9)
    ax.plot(sign * 2 * momentum[half], 2 * energy[half], "w--", linewidth=0.9)
ax.legend([line], ["Bethe ansatz"], loc="upper center", frameon=False, labelcolor="w")
figure.savefig(sys.argv[2], dpi=150)
