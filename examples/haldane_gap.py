"""The Haldane gap of a spin-1 chain with a spin 1/2 at each end, from MPOs built in quimb."""

import numpy as np
import quimb
import quimb.tensor as qtn

import mpsrixs

SPINS = [1 / 2, *[1] * 46, 1 / 2]
Z, UP = ([quimb.spin_operator(name, S=S).real for S in SPINS] for name in "z+")
ONE = [np.eye(len(z)) for z in Z]


def summed(on_site, left=lambda j: [], right=lambda j: []):
    """Return the MPO of sum_j on_site(j) + sum_(j, k) left(j)[k] right(j + 1)[k]."""
    arrays = []
    for j, one in enumerate(ONE):
        w = np.zeros((len(left(j)) + 2, len(left(j)) + 2, *one.shape))
        w[0], w[:, -1] = [one, *left(j), on_site(j)], [on_site(j), *right(j), one]
        arrays.append(w)
    return qtn.MatrixProductOperator([arrays[0][0], *arrays[1:-1], arrays[-1][:, -1]])


H = summed(
    lambda j: 0 * Z[j], lambda j: [Z[j], UP[j], UP[j].T], lambda j: [Z[j], UP[j].T / 2, UP[j] / 2]
)
# Sz at q = pi, with the envelope of the lowest magnon between two ends.
staggered = summed(lambda j: (-1) ** j * np.sin(np.pi * (j + 1) / 49) * Z[j])
paths = [(staggered, None, qtn.MPO_product_operator(ONE))]
omega = np.linspace(0.2, 0.8, 121)  # in units of J. With a wide gamma, the map is S(q, omega).
result = mpsrixs.quimb_spectrum(H, paths, omega_in=0, omega=omega, gamma=100, eta=0.1)
peak = omega[result.intensity.values.argmax()]
# That magnon has the momentum pi / 49, and the velocity 2.46 J (White and Huse, PRB 48, 3844).
print(f"peak {peak:.3f} J, gap {np.sqrt(peak**2 - (2.46 * np.pi / 49) ** 2):.3f} J")
