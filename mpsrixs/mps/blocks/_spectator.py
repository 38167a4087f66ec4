"""The spectator spin, by which a tensor operator's image keeps the total spin of the ground state.

The components T_q |G> of a tensor operator of rank K are held as the one state

    (2 K + 1)^-1/2 sum_q (-1)^(K - q) T_q |G> (x) |K, -q>

where the last factor is a fictitious spin that H does not act on (singlet embedding; Sharma and
Chan, J. Chem. Phys. 136, 124121). A matrix element of a scalar operator between two such states is
the mean over q, and over the members of the ground multiplet.

The spectator is part of the physical index of one site, near which T acts. The bonds far from it
then stay those of the ground state, while a spectator at the end of the line would multiply them.
As everywhere, spins are doubled.
"""

from functools import cache

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._wigner import coupling_table, couplings
from mpsrixs.mps.blocks._legs import Leg, multiplet, multiplets, unpacked


def spectator_leg(rank: int) -> Leg:
    """A half-integer spin counts as one particle, since a key needs N and 2 Sz of one parity."""
    return multiplet(rank % 2, rank)


def conjugation(rank: int) -> Array:
    """Return the states (-1)^(K - q) |K, -q> as [state, q]."""
    return np.diag((-1.0) ** np.arange(rank + 1))[::-1]


@cache
def with_spectator(leg: Leg, rank: int) -> tuple[Leg, Array]:
    """Couple a site's multiplets with a spectator. Return the new leg, and its states.

    The states are the coefficients [new state, site's state, spectator's state].
    """
    merged: Leg = ()
    states = np.zeros((len(leg) * (rank + 1), len(leg), rank + 1))
    for place, spin in multiplets(leg):
        for total in couplings(spin, rank):
            rows = slice(len(merged), len(merged) + total + 1)
            states[rows, place] = coupling_table(spin, rank, total).transpose(2, 0, 1)
            merged += multiplet(sum(unpacked(leg[place.start])) + rank % 2, total)
    return merged, states


def rank_in(merged: Leg, leg: Leg) -> int:
    """Return the spin of the spectator by which one leg exceeds another."""
    return len(merged) // len(leg) - 1


def placed(legs: tuple[Leg, ...], site: int, rank: int) -> tuple[Leg, ...]:
    """Return the legs of a line with a spectator on one site."""
    return (*legs[:site], with_spectator(legs[site], rank)[0], *legs[site + 1 :]) if rank else legs


def on_both(leg: Leg, of_site: Array, of_spectator: Array) -> Array:
    """Return a product of operators [..., out, in] on a site and on its spectator.

    The spectator's operator may change its spin. The axes before the last two are the site's
    operator's, followed by the spectator's.
    """
    bra, ket = (with_spectator(leg, size - 1)[1] for size in of_spectator.shape[-2:])
    flat = of_spectator.reshape(-1, *of_spectator.shape[-2:])
    half = np.einsum("nox,qxy->qnoy", bra, flat).reshape(len(flat) * len(bra), len(leg), -1)
    whole = np.tensordot(of_site, np.einsum("poy,miy->oipm", half, ket), 2)
    return whole.reshape(*of_site.shape[:-2], *of_spectator.shape[:-2], len(bra), len(ket))
