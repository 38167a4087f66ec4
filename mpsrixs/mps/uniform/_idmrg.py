"""Infinite DMRG (White, PRL 69, 2863; McCulloch, arXiv:0804.2509), which lets the bonds grow.

Each step optimizes one supercell between two blocks, and then adds its halves to them. The same
halves, exchanged, are the guess for the supercell that is inserted next. Its two-site updates
choose the charge sectors of each bond, which VUMPS cannot change.
"""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from mpsrixs.krylov._svd import svd
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._legs import Leg, key_of, negated, steps_from
from mpsrixs.mps.blocks._state import Mps, even_density, normalized, random_state, recentred
from mpsrixs.mps.blocks._tensor import Bond, Tensor, as_left, as_right, eye, product, sectors_of
from mpsrixs.mps.blocks._truncate import Truncation, from_columns, isometry
from mpsrixs.mps.ground._dmrg import Dmrg
from mpsrixs.mps.uniform._state import UniformMps, polar
from mpsrixs.mps.uniform._supercell import Supercell

_NO_WEIGHT = 1e-7  # a Schmidt value that is dropped in any case
_AT_THE_JOINT = 1e-5  # the noise in a guess
_WHOLE = Truncation(2**30, _NO_WEIGHT**2)


def _unit(tensor: Tensor, noise: float = _NO_WEIGHT) -> Tensor:
    """Normalize a tensor, after adding random entries of the size `noise`.

    The two halves of a guess may hold different ordered patterns. Their joint tensor can then be
    zero, and could not be normalized without the noise.
    """
    data = tensor.data + noise * np.random.default_rng(0).normal(size=len(tensor.data))
    return tensor.with_data(data / np.linalg.norm(data))


def _schmidt_form(
    cell: Supercell, centres: Mps, links: list[Tensor], least: float
) -> tuple[Mps, list[Tensor]]:
    """Rotate each bond to its Schmidt basis, in which the bond matrix C is square and diagonal.

    Schmidt values below `least` are dropped, and so are states that the neighbouring bonds cannot
    reach. The new centre tensors A_C and matrices C are returned.
    """
    parts = [{key: svd(matrix) for key, matrix in link.matrices()} for link in links]
    sizes = [{key: int(sum(s > least)) for key, (_, s, _) in own.items()} for own in parts]
    before = None
    while sizes != before:
        before = [dict(own) for own in sizes]
        for site, leg in enumerate(cell.legs):
            left, right = sizes[site], sizes[(site + 1) % cell.sites]
            for source, target, through in ((left, right, leg), (right, left, negated(leg))):
                room = dict(zip(*sectors_of(Bond.of(source).fused(through)), strict=True))
                target |= {key: min(size, room.get(key, 0)) for key, size in target.items()}
    if not any(sizes[0].values()):
        raise FloatingPointError("no charge sector leads round the supercell")
    turns = []
    for link, own, kept in zip(links, parts, sizes, strict=True):
        u = {key: own[key][0][:, :size] for key, size in kept.items() if size}
        v = {key: own[key][2][:size].conj().T for key, size in kept.items() if size}
        turns.append((from_columns(link, True, u), from_columns(link, False, v)))

    def turned(tensor: Tensor, site: int, following: int) -> Tensor:
        narrowed = product(turns[site][0], as_right(tensor), 1)
        return _unit(product(as_left(narrowed), turns[following % cell.sites][1], 2))

    return (
        [turned(centre, site, site + 1) for site, centre in enumerate(centres)],
        [turned(link, site, site) for site, link in enumerate(links)],
    )


def repeated(cell: Supercell, first: int, tensors: Mps, link: Tensor, atol: float) -> UniformMps:
    """Return the uniform MPS that repeats the `tensors` of one supercell.

    They begin at the position `first`, which has their orthogonality centre. `link` is the matrix C
    that joins their last bond to their first.
    """
    centres, links = [tensors[0]], [link]
    for tensor in tensors[1:]:
        centre = as_left(centres[-1])
        basis = isometry([centre], True, _WHOLE)
        links.append(product(basis, centre, 1))
        centres.append(links[-1] @ as_right(tensor))
    start = -first % cell.sites
    in_order = centres[start:] + centres[:start], links[start:] + links[:start]
    noise = max(_NO_WEIGHT, 3 * atol / cell.chain.hopping)  # what the eigensolver may have left
    return UniformMps.of_centres(cell, *_schmidt_form(cell, *in_order, noise), atol)


def _reached(keys: set[int], leg: Leg) -> set[int]:
    return {new for key in keys for new in steps_from(key, leg)}


def random_start(
    cell: Supercell, seed: int, complex_: bool = False, half: bool = False
) -> UniformMps:
    """Return a product of random states of the supercells.

    It has no symmetry but the charges. So a symmetry that the ground state breaks is broken in the
    same way on both sides, and no superposition of partners arises.

    With SU(2), the supercells are joined by one multiplet, whose spin is a `half` integer or not.
    No sweep can change that, and the Haldane phase needs a half.
    """
    first = seed % cell.sites  # so that no bond is always the weakest
    legs = cell.legs[first:] + cell.legs[:first]
    edge = key_of([int(half), 0])
    while edge not in reduce(_reached, legs, {edge}):  # one large spin may need more
        edge += key_of([1, -1])
    tensors = random_state(legs, 0, even_density(legs, 0), seed, 1, edge)
    rng = np.random.default_rng(seed)
    if complex_ or not cell.chain.real:
        turned = (t.data * np.exp(2j * np.pi * rng.random(len(t.data))) for t in tensors)
        tensors = [t.with_data(data) for t, data in zip(tensors, turned, strict=True)]
    tensors = recentred([_unit(t) for t in tensors], cell.sites - 1, 0)
    tensors = normalized(tensors)
    link = eye(tensors[0].left)
    return repeated(
        cell, first, tensors, link.with_data(link.data.astype(tensors[0].data.dtype)), 1e-9
    )


def _exchanged(tensors: Mps, middle: Tensor, link: Tensor) -> Mps:
    """From a supercell A..A C B..B, return the guess C B..B C_old^-1 A..A C for the next one.

    C is `middle`, and C_old is `link`. Polar factors give this without the inverse.
    """
    half, carried, guess = len(tensors) // 2, middle, []
    for tensor in tensors[half:]:
        guess.append(polar(centre := as_left(carried @ as_right(tensor))))
        carried = product(guess[-1], centre, 1)
    guess[-1] = _unit(product(guess[-1], polar(link), 2), _AT_THE_JOINT)
    joint, guess = len(guess) - 1, [*guess, *tensors[:half]]
    guess[-1] = as_left(guess[-1]) @ middle
    guess = recentred(guess, joint, len(guess) - 1, _WHOLE)
    return [*guess[:-1], _unit(guess[-1])]


def grown(state: UniformMps, limits: Truncation, steps: int, atol: float) -> UniformMps | None:
    """Take some steps of infinite DMRG, and return the last supercell as a new uniform MPS.

    The result is None if the charges of that supercell's two ends do not fit together.
    """
    cell, sites, half = state.cell, state.cell.sites, state.cell.sites // 2
    route = [*((i, False) for i in range(sites - 2, 0, -1)), *((i, True) for i in range(half))]
    tensors, link = state.piece(range(sites), sites - 1), state.links[0]
    first, ends = 0, state.ends(range(sites))
    with suppress(FloatingPointError):  # a state of no weight
        for step in range(steps):
            mpo = cell.hamiltonian(range(first, first + sites), ends)
            *_, sweep = Dmrg(mpo, cell.chain.hopping, limits, 0.0, atol).swept(tensors, route)
            tensors = sweep.state
            if step < steps - 1:
                tensors[half] = isometry([centre := as_right(tensors[half])], False, _WHOLE)
                around, middle = (
                    Environment(tensors, mpo, tensors),
                    product(centre, tensors[half], 2),
                )
                first, ends = first + half, (around.left(half), around.right(half - 1))
                tensors, link = _exchanged(tensors, middle, link), middle
        found = repeated(cell, first, recentred(tensors, half, 0), link, atol)
        return replace(found, discarded=sweep.limits.discarded)
    return None
