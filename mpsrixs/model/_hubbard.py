"""The Hubbard Hamiltonian and its current."""

from collections.abc import Sequence

import numpy as np

from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import CREATE, DESTROY, DOWN, UP, Operator, from_products, n, total


def _bond_sum(cluster: Cluster, factors: Sequence[complex], twist: Sequence[float]) -> Operator:
    """Return sum_b sum_s (factor_b t_b exp(i pi twist.d) c+_js c_is + h.c.)."""
    angles = np.pi * np.array([np.dot(twist, bond.displacement) for bond in cluster.bonds])
    # Rounding keeps H real when the twist is a whole number.
    phases = np.round(np.exp(1j * angles), 15)
    forward = from_products(
        (factor * bond.hopping * phase, [(spin, bond.end, CREATE), (spin, bond.start, DESTROY)])
        for bond, factor, phase in zip(cluster.bonds, factors, phases, strict=True)
        for spin in (UP, DOWN)
    )
    return forward + forward.dagger()


def hubbard(
    cluster: Cluster,
    U: Sequence[float],
    onsite: Sequence[float],
    V: float,
    twist_over_pi: Sequence[float],
) -> Operator:
    """H = -sum (t c+_js c_is + h.c.) + sum U_i n_iu n_id + sum e_i n_i + V sum n_i n_j."""
    return total(
        [
            _bond_sum(cluster, [-1] * len(cluster.bonds), twist_over_pi),
            *(u * n(i, "up") * n(i, "down") for i, u in enumerate(U)),
            *(e * n(i) for i, e in enumerate(onsite)),
            *(V * n(bond.start) * n(bond.end) for bond in cluster.bonds if bond.nearest and V),
        ]
    )


def current(cluster: Cluster, axis: int, twist_over_pi: Sequence[float]) -> Operator:
    """J_a = sum (i d_a t c+_js c_is + h.c.)."""
    factors = [1j * bond.displacement[axis] for bond in cluster.bonds]
    return _bond_sum(cluster, factors, twist_over_pi)
