"""Real-time evolution by two-site TDVP, which takes any MPO."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpsrixs.krylov._lanczos import begin, extend
from mpsrixs.krylov._space import Array, ArraySpace
from mpsrixs.mps._ground import Manifold
from mpsrixs.mps._hamiltonian import Hamiltonian
from mpsrixs.mps._intermediate import ScatteredStates
from mpsrixs.mps._level import local_exponential
from mpsrixs.mps._sum import Probes
from mpsrixs.mps.blocks._environment import overlaps
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, conjugated, converted, recentred
from mpsrixs.mps.blocks._sweep import Summand, Sweep, bonds, fit
from mpsrixs.mps.blocks._tensor import as_right
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.on_quimb._convert import (
    QuimbMps,
    family_blocks,
    family_to_quimb,
    to_blocks,
    to_quimb,
)
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context

SEGMENT = 4  # steps; even, so that every segment starts with its centre on site 0
_SINGLE_ABOVE = 1e-4  # the tolerance down to which single precision does


@record("InitialState")
@dataclass(frozen=True)
class InitialState:
    state: QuimbMps
    levels: Array  # [2, node]: the energies and weights of a rough spectrum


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
    """Mix one basis vector, and see which energies it holds."""
    summands: list[Summand] = [
        (w, None, to_blocks(s)) for w, s in zip(mixing.tolist(), states, strict=True) if s and w
    ]
    state = fit(summands, limits.fresh(), 0, passes)
    assert state
    site, space = (len(state) - 1) // 2, ArraySpace()
    sweep = Sweep(recentred(state, 0, site), limits.fresh())
    h = LocalOperator(sweep.against(hamiltonian.minus(manifold.energies[member])), site, 2)
    run = begin(space, h.flatten(sweep.pair(site)), 1)
    while len(run.alphas) < 40 and not run.exhausted:
        extend(space, h, run)
    energies, vectors = scipy.linalg.eigh_tridiagonal(run.alphas, run.betas[:-1])
    return InitialState(to_quimb(state), np.array([energies, vectors[0] ** 2]))


@dataclass(frozen=True)
class Tdvp:
    """exp(-i (H - E_G) step), in `substeps` passes along the chain that alternate in direction.

    Its methods take the MPO of H - E_G as `excess`.
    """

    hopping: float
    step: float
    substeps: int
    limits: Truncation
    tolerance: float

    def _sweep(self, state: Mps, excess: Mpo) -> tuple[Sweep, Expansion]:
        sweep = Sweep(state, self.limits.fresh())
        environment = sweep.against(excess)
        sweep.expansion = Expansion(environment, self.hopping)
        return sweep, sweep.expansion

    def expanded(self, state: Mps, excess: Mpo, passes: int = 2) -> Mps:
        """Return the same state, with its bases grown by passes that take no time."""
        sweep, _ = self._sweep(state, excess)
        for turn in range(passes):
            for site in bonds(len(state), turn % 2 == 0):
                sweep.split(site, [sweep.pair(site)], turn % 2 == 0)
        return sweep.state

    def prepared(self, state: Mps, excess: Mpo) -> Mps:
        rounding = 1e-7 * excess.bound / self.hopping
        single = self.tolerance > max(_SINGLE_ABOVE, 10 * rounding)
        return converted(self.expanded(state, excess), np.complex64 if single else np.complex128)

    def advance(self, states: list[Mps], excess: Mpo, note: Callable[[], None]) -> Truncation:
        """Append to `states` until they span a segment. They can be resumed at each `note`."""
        sweep, expansion = self._sweep(states[-1], excess)
        step = self.step / self.substeps
        rtol = local_exponential(self.tolerance, self.substeps)
        for turn in range((len(states) - 1) * self.substeps, SEGMENT * self.substeps):
            if turn % self.substeps == 0:
                note()
            rightwards = turn % 2 == 0
            route = bonds(len(sweep.state), rightwards)
            for site in route:
                h = LocalOperator(expansion.environment, site, 2)
                pair = h.evolved(sweep.pair(site), step, rtol)
                # The norm is not restored: what is cut lies mostly far from the energies asked for.
                (centre,) = sweep.split(site, [pair], rightwards)
                if site != route[-1]:
                    h = LocalOperator(expansion.environment, site + rightwards, 1)
                    sweep.put(site + rightwards, h.evolved(centre, -step, rtol))
            if (turn + 1) % self.substeps == 0:
                states.append(list(sweep.state))
        return sweep.limits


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
    """Take SEGMENT steps of i d/dt psi = (H - E_G) psi."""
    excess, state = h.minus(manifold.energies[member]), to_blocks(before.state)
    states = context.remember("states", lambda: [state if start else tdvp.prepared(state, excess)])
    limits = tdvp.advance(
        states, excess, lambda: context.tick("time steps", start + len(states) - 1)
    )
    # The norm shows all that was cut, also before a checkpoint.
    first, last = (float(np.linalg.norm(states[k][0].data)) ** 2 for k in (0, -1))
    lost = max(limits.lost, 1 - last / first - 1e-5)
    crossing = [before.state if start else to_quimb(states[0]), *map(to_quimb, states[1:])]
    return TimeSegment(crossing, limits.details("final") | {"lost": lost})


def doubled_correlations(
    context: Context, first: InitialState | TimeSegment, *others: TimeSegment
) -> Array:
    """Return <a| exp(-i H t) |b> as [time, b], over the time by which a and b together advance.

    For real states and a real H, that is the unconjugated product of a(t1) and b(t2), t1 + t2 = t.
    """
    if isinstance(first, TimeSegment):
        states, pairs = first.states, [((k + 1) // 2, k // 2) for k in range(2 * SEGMENT)]
    else:
        states, pairs = [first.state], [(0, k) for k in range(SEGMENT)]
    # Going leftwards, the kets need no regrouping, and each bra needs it only once.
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
    return list(map(family_to_quimb, probes.families(h, manifold, scattered)))


def probed_correlations(context: Context, probes: list[QuimbMps], segment: TimeSegment) -> Array:
    """Return <probe| exp(-i H t) |b> as [time, probe]."""
    bras = list(map(family_blocks, probes))
    return np.array([overlaps(bras, to_blocks(state)) for state in segment.states[:-1]])
