"""The Hubbard Hamiltonian and its current."""

import itertools
from collections.abc import Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.model._elementary import n
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, Term, electrons_gained, from_products, terms_of, total
from mpsrixs.model._sites import CREATE, DESTROY, DOWN, UP
from mpsrixs.model._terms import CellTerm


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


def _displacement(cluster: Cluster, term: Term, axis: int) -> float:
    """Return how far a term moves charge along an axis: on a torus, by the shortest way."""
    gained = electrons_gained(term)
    sites = list(gained)
    # On a torus the answer must depend neither on a tie nor on the site that it is seen from.
    found = {
        round(float(sum(moves)), 9)
        for origin in sites
        for moves in itertools.product(
            *(gained[site] * cluster.shortest_steps(origin, site)[:, axis] for site in sites)
        )
    }
    if len(found) > 1:
        raise InputError(
            f"model.extra moves electrons between the sites {sorted(sites)}, which this periodic "
            "lattice joins by two equally short ways, so the current has no one direction. Use "
            "model.t, model.t_prime or model.terms for that hopping, or a larger or open lattice."
        )
    return found.pop() if found else 0.0


def current(
    cluster: Cluster,
    axis: int,
    twist_over_pi: Sequence[float],
    extra: Operator | None,
    terms: Sequence[CellTerm],
) -> Operator:
    """J_a = sum (i d_a t c+_js c_is + h.c.), and -i d_a T for each further term T of H."""
    factors = [1j * bond.displacement[axis] for bond in cluster.bonds]
    further = {
        term: -1j * _displacement(cluster, term, axis) * amplitude
        for term, amplitude in terms_of(extra or Operator()).items()
    }
    of_terms = (term.placed(cluster.tiling, twist_over_pi, axis) for term in terms)
    return total([_bond_sum(cluster, factors, twist_over_pi), Operator(further), *of_terms])
