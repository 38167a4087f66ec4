"""Estimates of TDVP's time-step and projection errors, which comparing bond dimensions can miss."""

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
    error: float  # the relative time-step error of a correlation function after one segment
    lost: float  # the total discarded weight in that segment


def step_error(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    segment: TimeSegment,
    *,
    member: int,
    tdvp: Tdvp,
) -> StepCheck:
    """Estimate the time-step error, by repeating a segment of TDVP steps at half the step.

    It compares correlation functions and not states, since the states differ mostly by truncation
    errors, which hardly overlap with the earlier states.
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
    # Richardson's estimate: at second order, the finer run keeps a quarter of the error.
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
    """Return TDVP's projection error |(1 - P) H psi| / |psi|, which no shorter time step reduces.

    Here psi is the state of `source` after subspace expansion, so the error shows whether the
    expansion has worked. P = sum_i L_i R_(i+1) - sum_i L_(i+1) R_(i+1) projects on two-site
    variations. L_i projects on the basis left of site i after a pass, and R_i on the basis right of
    site i before it. The squared error is computed as <H^2> - |P H psi|^2.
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
