"""The t-J model's exchange. Its sites leave out double occupancy, which projects every operator."""

from collections.abc import Sequence

from mpsrixs.model._elementary import S, n
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, electrons_gained, terms_of, total


def exchange(cluster: Cluster, J: Sequence[float]) -> Operator:
    """Return sum_b J_b (S_i . S_j - n_i n_j / 4), with one J for each bond."""

    def singlet(i: int, j: int) -> Operator:
        flips = S(i, "+") * S(j, "-") + S(i, "-") * S(j, "+")
        return flips / 2 + S(i, "z") * S(j, "z") - n(i) * n(j) / 4

    pairs = zip(cluster.bonds, J, strict=True)
    return total(value * singlet(bond.start, bond.end) for bond, value in pairs if value)


def heisenberg_limit(hamiltonian: Operator) -> Operator:
    """Drop the terms that cannot act while every site holds one electron."""
    return Operator({t: a for t, a in terms_of(hamiltonian).items() if not electrons_gained(t)})
