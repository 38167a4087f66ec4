"""The tasks that evolve an MPS in time by TDVP, and compute its time correlation functions."""

import cmath
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._environment import overlap, overlaps
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._state import MultiTargetMps, conjugated, recentred
from mpsrixs.mps.blocks._sweep import Summand, Sweep, fit
from mpsrixs.mps.blocks._tensor import as_right
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.evolution._sum import Probes
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.mps.ground._manifold import Manifold
from mpsrixs.mps.on_quimb._convert import (
    QuimbMps,
    family_blocks,
    family_to_quimb,
    to_blocks,
    to_quimb,
)
from mpsrixs.mps.resolvent._scattered import ScatteredStates
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context

_NO_LEVELS = np.zeros((2, 0))


@record("InitialState")
@dataclass(frozen=True)
class InitialState:
    state: QuimbMps
    levels: Array  # [2, node]: Ritz values of H - E_G and their weights, an approximate spectrum


@record("TimeSegment")
@dataclass(frozen=True)
class TimeSegment:
    states: list[QuimbMps]  # at the start, and after each step
    details: dict[str, float]

    @property
    def state(self) -> QuimbMps:
        return self.states[-1]


def initial_state(
    context: Context,
    hamiltonian: Hamiltonian,
    manifold: Manifold,
    *states: QuimbMps | None,
    member: int,
    mixing: Array,
    passes: int,
    limits: Truncation,
) -> InitialState:
    """Form the MPS sum_k mixing[k] states[k], and estimate its spectrum by two-site Lanczos.

    It is a start for the time evolution, whose step is chosen from that spectrum. Energies are
    measured from the ground state number `member`.
    """
    summands: list[Summand] = [
        (w, None, to_blocks(s)) for w, s in zip(mixing.tolist(), states, strict=True) if s and w
    ]
    state = fit(summands, limits.fresh(), 0, passes)
    assert state
    site = (len(state) - 1) // 2
    sweep = Sweep(recentred(state, 0, site), limits.fresh())
    h = LocalOperator(sweep.against(hamiltonian.minus(manifold.energies[member])), site, 2)
    return InitialState(to_quimb(state), h.levels(sweep.pair(site)))


def evolve(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    before: InitialState | TimeSegment,
    *,
    member: int,
    tdvp: Tdvp,
    start: int,
) -> TimeSegment:
    """Take SEGMENT TDVP steps of i d/dt psi = (H - E_G) psi, after `start` earlier steps.

    The evolution continues from the last state of `before`, and E_G is the energy of the ground
    state number `member`.
    """
    excess, state = h.minus(manifold.energies[member]), to_blocks(before.state)
    states = context.remember("states", lambda: [state if start else tdvp.prepared(state, excess)])
    limits = tdvp.advance(context.state, excess, lambda k: context.tick("time steps", start + k))
    snapshots = [before.state if start else to_quimb(states[0]), *map(to_quimb, states[1:])]
    return TimeSegment(snapshots, limits.details("final") | {"lost": limits.lost})


def filtered(context: Context, segment: TimeSegment, *, limits: Truncation) -> InitialState:
    """Return the last state of an imaginary-time evolution, as the start of one in real time.

    `limits` is only carried in the task's settings, where `Stepping` reads each state's bond.
    """
    return InitialState(segment.state, _NO_LEVELS)


def ground_start(context: Context, manifold: Manifold, *, member: int) -> InitialState:
    return InitialState(manifold.states[member], _NO_LEVELS)


def drift(context: Context, segment: TimeSegment, *, step: complex) -> complex:
    """Measure the energy offset e that TDVP gives the ground state: <G|G(t)> = exp(-i e t).

    The evolution is under H - E_G, so e would be 0 without truncation. `segment` is the evolved
    ground state, with the time step `step`. Later steps subtract e, which would otherwise shift and
    damp the spectrum.
    """
    first, last = to_blocks(segment.states[0]), to_blocks(segment.state)
    return 1j * cmath.log(overlap(first, last) / overlap(first, first)) / (SEGMENT * step)


def doubled_correlations(
    context: Context, first: InitialState | TimeSegment, *others: TimeSegment
) -> Array:
    """Return <a| exp(-i H t) |b> as [time, b], for a = `first` and each b of `others`.

    For real initial states and a real H, this equals a(t1)^T b(t2) with t1 + t2 = t. So evolving
    both a and b doubles the time reached. If a is an `InitialState`, only b advances.
    """
    if isinstance(first, TimeSegment):
        states, pairs = first.states, [((k + 1) // 2, k // 2) for k in range(2 * SEGMENT)]
    else:
        states, pairs = [first.state], [(0, k) for k in range(SEGMENT)]
    # Contracting from the right, the kets need no reshaping, and each bra needs it only once.
    bras = [MultiTargetMps.of([*map(as_right, conjugated(to_blocks(x)))]) for x in states]
    return np.array(
        [[overlaps([bras[i]], to_blocks(b.states[j]))[0] for b in others] for i, j in pairs]
    )


def initial_probes(context: Context, *initial_states: InitialState) -> list[QuimbMps]:
    return [initial_state.state for initial_state in initial_states]


def image_probes(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    *scattered: ScatteredStates,
    probes: Probes,
) -> list[QuimbMps]:
    """Return the scattered states that serve as fixed bras in the centre-site approximation."""
    return list(map(family_to_quimb, probes.families(h, manifold, scattered)))


def probed_start(context: Context, probes: list[QuimbMps], initial: InitialState) -> Array:
    """Return <probe|b> for each fixed bra, where b is the `initial` state of an evolution.

    Taken before any imaginary-time filter, these overlaps give the total weight of a spectrum.
    """
    return overlaps(list(map(family_blocks, probes)), to_blocks(initial.state))


def probed_correlations(context: Context, probes: list[QuimbMps], segment: TimeSegment) -> Array:
    """Return <probe| exp(-i H t) |b> as [time, probe], for fixed bras and one segment of b(t)."""
    bras = list(map(family_blocks, probes))
    return np.array([overlaps(bras, to_blocks(state)) for state in segment.states[:-1]])
