"""Exchange on the bonds of a lattice: between local spins, and in the t-J model."""

from collections.abc import Callable, Sequence

from mpsrixs.model._elementary import SpinOperator, electron_spin, local_spin, n
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, electrons_gained, terms_of, total


def exchange(
    cluster: Cluster, J: Sequence[float], coupling: Callable[[int, int], Operator]
) -> Operator:
    """Return sum_b J_b coupling(i, j), with one J for each bond."""
    pairs = zip(cluster.bonds, J, strict=True)
    return total(value * coupling(bond.start, bond.end) for bond, value in pairs if value)


def heisenberg(i: int, j: int, S: SpinOperator = local_spin) -> Operator:
    """Return S_i . S_j."""
    return (S(i, "+") * S(j, "-") + S(i, "-") * S(j, "+")) / 2 + S(i, "z") * S(j, "z")


def t_j(i: int, j: int) -> Operator:
    """Return S_i . S_j - n_i n_j / 4. The sites project out double occupancy."""
    return heisenberg(i, j, electron_spin) - n(i) * n(j) / 4


def heisenberg_limit(hamiltonian: Operator) -> Operator:
    """Drop the terms that cannot act while every site holds one electron."""
    return Operator({t: a for t, a in terms_of(hamiltonian).items() if not electrons_gained(t)})
