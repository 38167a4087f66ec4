"""The variational uniform MPS algorithm, VUMPS (Zauner-Stauber et al., PRB 97, 045145).

The best uniform MPS of a given bond dimension obeys the fixed-point equations

    H_AC A_C = E A_C,      H_C C = E C,      A_C = A_L C = C A_R,

where H_AC and H_C are the effective Hamiltonians between its own environments. Each iteration
solves the first two, takes A_L and A_R from the third, and finds the new environments. The energy
is right long before the state is, so only the residual of these equations decides when to stop.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._local import LocalOperator, local_diagonal
from mpsrixs.mps.blocks._tensor import Tensor, as_left
from mpsrixs.mps.uniform._state import UniformMps

_INNER = 0.03  # the tolerance of the eigenvectors and environments, over the last residual
_MOST_ROUNDS = 5


def _residual(state: UniformMps, centres: list[Environment], links: list[Environment]) -> float:
    """Return the largest |H_AC A_C - A_L H_C C| / hopping, or |A_L C - C A_R|, of any site."""
    sizes = []
    for site, around in enumerate(centres):
        (centre,), following = around.ket, links[(site + 1) % len(links)]
        along = state.lefts[site] @ following.applied(0, following.ket[0])
        gradient = around.applied(0, centre).data - along.data
        mismatch = as_left(state.links[site] @ state.rights[site]).data - centre.data
        sizes += [np.linalg.norm(gradient) / state.cell.chain.hopping, np.linalg.norm(mismatch)]
    return float(max(sizes))


def _lowest(around: Environment, hopping: float, atol: float) -> Tensor:
    h = LocalOperator(around, 0, 1)
    diagonal = local_diagonal(around, 0, 1)
    return h.tensor(h.lowest(h.flatten(around.ket[0]), [], diagonal, hopping / 10, atol)[1])


def vumps(
    state: UniformMps,
    tolerance: float,
    most: int,
    note: Callable[[float], None],
    allowed: float = np.inf,
) -> UniformMps:
    """Iterate until the residual is within the tolerance, or `most` times. Return the best state.

    A residual above `allowed` gets a few more such rounds, for as long as each lowers the energy.
    A density wave needs them to slide into its place.
    """
    cell, hopping, best = state.cell, state.cell.chain.hopping, replace(state, residual=np.inf)
    energy = np.inf
    for step in range(_MOST_ROUNDS * most + 1):
        centres = list(map(state.around_centre, range(cell.sites)))
        links = list(map(state.around_link, range(cell.sites)))
        note(residual := _residual(state, centres, links))
        if residual < best.residual:
            best = replace(state, residual=residual, discarded=best.discarded)
        if residual <= tolerance:
            break
        if step % most == 0:
            if step and (best.residual <= allowed or state.energy >= energy):
                break
            energy = state.energy
        atol = _INNER * hopping * min(residual, 1e-2)
        lowest = ([_lowest(around, hopping, atol) for around in each] for each in (centres, links))
        state = UniformMps.of_centres(cell, next(lowest), next(lowest), atol, state)
    return best
