"""Checks of the evolution against i d/dt psi = H psi, for the errors that a wider bond leaves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpsrixs.mps.blocks._environment import Environment, overlap, overlaps
from mpsrixs.mps.blocks._state import MultiTargetMps, converted
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.evolution._evolve import InitialState, TimeSegment
from mpsrixs.mps.evolution._tdvp import Tdvp
from mpsrixs.mps.ground._manifold import Manifold
from mpsrixs.mps.on_quimb._convert import to_blocks
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context


@record("StepCheck")
@dataclass(frozen=True)
class StepCheck:
    error: float  # of a correlation, at the end of one segment
    lost: float  # the weight that truncation took meanwhile


def step_error(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    segment: TimeSegment,
    *,
    member: int,
    tdvp: Tdvp,
) -> StepCheck:
    """Repeat a segment with steps of half the length, and see how far its correlations move.

    Most of the difference between the two states is truncation's, and is orthogonal to them.
    """
    finer, earlier = replace(tdvp, substeps=2 * tdvp.substeps), list(map(to_blocks, segment.states))
    first, excess = earlier[0], h.minus(manifold.energies[member])
    states = context.state.setdefault("states", [first])
    limits = finer.advance(context.state, excess, partial(context.tick, "time steps: check"))
    bras = [MultiTargetMps.of(state) for state in earlier]
    changes = [
        overlaps(bras, fine) - overlaps(bras, coarse)
        for fine, coarse in zip(states[-2:], earlier[-2:], strict=True)
    ]
    # The method is of second order, so the finer run keeps a quarter of the error.
    error = 4 / 3 * np.abs(changes).max() / overlap(first, first).real
    return StepCheck(float(error), max(limits.lost, segment.details["lost"]))


def leak(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    source: InitialState | TimeSegment,
    *,
    member: int,
    tdvp: Tdvp,
) -> float:
    """Return |(1 - P) H psi| / |psi|, with P the projector on all that a sweep's pairs can reach.

    P = sum_i (left of i) 1 1 (right of i + 1) - sum_i (left of i + 1) 1 (right of i + 1), with the
    right bases from before the sweep and the left ones from after it. A shorter step cannot mend
    this part, and <H^2> shows it whether or not the expansion has worked.
    """
    mpo, sites = h.minus(manifold.energies[member]), h.chain.sites
    before = tdvp.expanded(converted(to_blocks(source.state), np.complex128), mpo)
    after = tdvp.expanded(before, mpo, passes=1)
    left, right = Environment(after, mpo, before), Environment(before, mpo, before)
    inside = 0.0
    for site in range(sites - 1):
        pair = left.half(site, True) @ right.half(site + 1, False)
        inside += float(np.linalg.norm(pair.data)) ** 2
        if site < sites - 2:
            single = left.half(site + 1, True) @ right.right(site + 1)
            inside -= float(np.linalg.norm(single.data)) ** 2
    weight = overlap(before, before).real
    outside = (overlap(before, before, mpo.squared).real - inside) / weight
    return max(outside - 1e-14 * mpo.bound**2, 0.0) ** 0.5
