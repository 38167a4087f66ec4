"""From the states |s m> of each site to the basis of coupling paths, and back (see `_legs.py`).

An SU(2)-invariant MPO has channels that form tensor operators. By the Wigner-Eckart theorem, each
block of its tensor is a sum of reduced matrix elements times Clebsch-Gordan coefficients. Between
paths, those coefficients become one 9j symbol (McCulloch and Gulacsi, EPL 57, 852):

    <J'|| [T^a x U^k]^b ||J> = sqrt((2J + 1) (2b + 1) (2j' + 1) (2s' + 1))
                               {j s J; a k b; j' s' J'} <j'||T^a||j> <s'||U^k||s>

Here T^a is a channel on the left, U^k the site's operator, and primes mark the bra. The convention
is <j' m'|T_q|j m> = <j m; a q|j' m'> <j'||T||j>. All spins in the code are doubled.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._wigner import clebsch_gordan, components, coupling_table, couplings, nine_j
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, key_of, keys_of, multiplets
from mpsrixs.mps.blocks._plans import twice_spin
from mpsrixs.mps.blocks._tensor import Bond, Tensor, as_left, zeros

_ROUNDING = 1e-13


@cache
def _between_states(a: int, k: int, b: int, out: int, into: int) -> Array:
    """Return W[left channel, right channel, out, in] of an operator with <s'||U^k||s> = 1."""
    return np.einsum("apb,ipo->aboi", coupling_table(a, k, b), coupling_table(into, k, out))


@cache
def _between_paths(a: int, k: int, b: int, out: int, into: int, spins: int) -> Array:
    """Return the same operator between paths, with a last axis for the ket's 2 j on the left."""
    table = np.zeros((a + 1, b + 1, out + 1, into + 1, spins))
    steps = itertools.product(*(enumerate(components(spin)) for spin in (a, b, out, into)))
    for (x, left), (y, right), (z, bra), (w, ket) in steps:
        for j in range(spins) if left + bra == ket + right else ():
            if symbol := nine_j(j, into, j + ket, a, k, b, j + left, out, j + left + bra):
                norm = (j + ket + 1) * (b + 1) * (j + left + 1) * (out + 1)
                table[x, y, z, w, j] = math.sqrt(norm) * symbol
    return table


def in_path_basis(w: Array, legs: Sequence[Leg], spins: int) -> Array:
    """Turn an invariant MPO tensor W[left, right, out, in] into W[left, right, out, in, 2 j].

    `legs` are those of its four indices. j is the spin of the ket's left bond, with 2 j < `spins`.
    """
    table = np.zeros((*w.shape, spins), w.dtype)
    for (rows, a), (columns, b) in itertools.product(*map(multiplets, legs[:2])):
        if not w[rows, columns].any():
            continue
        for (new, out), (old, into) in itertools.product(*map(multiplets, legs[2:])):
            block = w[rows, columns, new, old]
            for k in {*couplings(a, b)} & {*couplings(into, out)} if block.any() else ():
                unit = _between_states(a, k, b, out, into)
                reduced = np.vdot(unit, block) / np.vdot(unit, unit)
                if abs(reduced) > _ROUNDING * np.abs(block).max():
                    between = _between_paths(a, k, b, out, into, spins)
                    table[rows, columns, new, old] += reduced * between
    return table


def _unfolded(bond: Bond, whole: bool) -> tuple[Bond, dict[tuple[int, int], int]]:
    """Return a bond with every state of its multiplets if `whole`, and else with their tops.

    Also return the offset of each (multiplet's key, state's key) within the state's sector.
    """
    sizes, offsets = dict[int, int](), {}
    for key, size in zip(bond.keys.tolist(), bond.dims.tolist(), strict=True):
        for down in range(twice_spin(key) + 1 if whole else 1):
            own = key + down * key_of([-1, 1])
            offsets[key, own] = sizes.get(own, 0)
            sizes[own] = offsets[key, own] + size
    return Bond.of(sizes), offsets


def expanded(state: Sequence[Tensor]) -> list[Tensor]:
    """Return the member of a multiplet that has Sz = S, as an MPS with the abelian charges alone.

    Left isometries stay isometries, but right ones do not.
    """
    tensors = list(map(as_left, state))
    bonds = [*(_unfolded(x.left, True) for x in tensors), _unfolded(tensors[-1].right, False)]
    found = []
    for tensor, ((left, rows), (right, columns)) in zip(
        tensors, itertools.pairwise(bonds), strict=True
    ):
        leg = keys_of(tensor.row_leg)
        own = [(place, spin) for place, spin in multiplets(tensor.row_leg) for _ in range(spin + 1)]
        found.append(zeros(left, leg, right, NO_LEG, tensor.data.dtype))
        views = {(key, s): view for key, s, _, view in found[-1].blocks()}
        for before, step, after, block in tensor.blocks():
            (place, spin), j, (height, width) = own[step], twice_spin(before), block.shape
            for down, s in itertools.product(range(j + 1), range(place.start, place.stop)):
                key = before + down * key_of([-1, 1])
                if (column := columns.get((after, key + leg[s]))) is not None:
                    states = j, j - 2 * down, spin, twice_spin(leg[s])
                    view = views[key, s][rows[before, key] :, column:]
                    view[:height, :width] += clebsch_gordan(*states, twice_spin(after)) * block
    return found
