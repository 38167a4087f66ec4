"""Real-time evolution by two-site TDVP, which takes any MPO."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpsrixs.krylov._lanczos import begin, exponential, extend
from mpsrixs.krylov._space import ArraySpace, Matrix
from mpsrixs.model._operator import norm_bound
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._environment import LocalOperator, overlap, overlaps
from mpsrixs.mps._expansion import Expansion
from mpsrixs.mps._ground import Manifold
from mpsrixs.mps._state import Bundle, Mps, conjugated, converted, recentred, transformed
from mpsrixs.mps._sweep import Summand, Sweep, bonds, fit
from mpsrixs.mps._truncate import Truncation
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Intermediate

SEGMENT = 4  # steps; even, so that every segment starts with its centre on site 0
_SINGLE_ABOVE = 1e-4  # the tolerance down to which single precision does


@dataclass(frozen=True)
class Launch:
    state: Mps
    levels: Matrix  # [2, node]: the energies and weights of a rough spectrum


@dataclass(frozen=True)
class Segment:
    states: list[Mps]  # at the start, and after each step
    details: dict[str, float]

    @property
    def state(self) -> Mps:
        return self.states[-1]


def launch(
    context: Context,
    manifold: Manifold,
    *states: Mps | None,
    chain: Chain,
    member: int,
    mixing: Matrix,
    limits: Truncation,
) -> Launch:
    """Mix one basis vector, and see which energies it holds."""
    summands: list[Summand] = [
        (w, None, s) for w, s in zip(mixing.tolist(), states, strict=True) if s and w
    ]
    state = fit(summands, limits.fresh(), 0, 3)
    assert state
    site, space = (len(state) - 1) // 2, ArraySpace()
    sweep = Sweep(recentred(state, 0, site), limits.fresh())
    h = LocalOperator(sweep.against(chain.mpo(-manifold.energies[member])), site, 2)
    run = begin(space, h.flatten(sweep.pair(site)), 1)
    while len(run.alphas) < 40 and not run.exhausted:
        extend(space, h, run)
    energies, vectors = scipy.linalg.eigh_tridiagonal(run.alphas, run.betas[:-1])
    return Launch(state, np.array([energies, vectors[0] ** 2]))


@dataclass(frozen=True)
class Tdvp:
    """exp(-i (H - E_G) step), in `substeps` passes along the chain that alternate in direction."""

    chain: Chain
    step: float
    substeps: int
    limits: Truncation
    tolerance: float

    def _sweep(self, state: Mps, energy: float) -> tuple[Sweep, Expansion]:
        sweep = Sweep(state, self.limits.fresh())
        environment = sweep.against(self.chain.mpo(-energy))
        sweep.expansion = Expansion(environment, self.chain.hopping)
        return sweep, sweep.expansion

    def expanded(self, state: Mps, energy: float, passes: int = 2) -> Mps:
        """Return the same state, with its bases grown by passes that take no time."""
        sweep, _ = self._sweep(state, energy)
        for turn in range(passes):
            for site in bonds(len(state), turn % 2 == 0):
                sweep.split(site, [sweep.pair(site)], turn % 2 == 0)
        return sweep.state

    def prepared(self, state: Mps, energy: float) -> Mps:
        rounding = 1e-7 * norm_bound(self.chain.system.hamiltonian) / self.chain.hopping
        single = self.tolerance > max(_SINGLE_ABOVE, 10 * rounding)
        return converted(self.expanded(state, energy), np.complex64 if single else np.complex128)

    def advance(self, states: list[Mps], energy: float, note: Callable[[], None]) -> Truncation:
        """Append to `states` until they span a segment. They can be resumed at each `note`."""
        sweep, expansion = self._sweep(states[-1], energy)
        space, step = ArraySpace(), self.step / self.substeps
        rtol = self.tolerance / 300 / self.substeps
        for turn in range((len(states) - 1) * self.substeps, SEGMENT * self.substeps):
            if turn % self.substeps == 0:
                note()
            rightwards = turn % 2 == 0
            route = bonds(len(sweep.state), rightwards)
            for site in route:
                h = LocalOperator(expansion.environment, site, 2)
                pair = exponential(space, h, h.flatten(sweep.pair(site)), -1j * step, rtol)
                # The norm is not restored: what is cut lies mostly far from the energies asked for.
                (centre,) = sweep.split(site, [h.tensor(pair)], rightwards)
                if site != route[-1]:
                    h = LocalOperator(expansion.environment, site + rightwards, 1)
                    back = exponential(space, h, h.flatten(centre), 1j * step, rtol)
                    sweep.put(site + rightwards, h.tensor(back))
            if (turn + 1) % self.substeps == 0:
                states.append(list(sweep.state))
        return sweep.limits


def evolve(
    context: Context,
    manifold: Manifold,
    before: Launch | Segment,
    *,
    member: int,
    tdvp: Tdvp,
    start: int,
) -> Segment:
    """Take SEGMENT steps."""
    energy = manifold.energies[member]
    states = context.remember(
        "states", lambda: [before.state if start else tdvp.prepared(before.state, energy)]
    )
    limits = tdvp.advance(
        states, energy, lambda: context.tick("time steps", start + len(states) - 1)
    )
    # The norm shows all that was cut, also before a checkpoint.
    first, last = (float(np.linalg.norm(states[k][0].data)) ** 2 for k in (0, -1))
    lost = max(limits.lost, 1 - last / first - 1e-5)
    return Segment(states, limits.details("final") | {"lost": lost})


def doubled_correlations(context: Context, first: Segment, *others: Segment) -> Matrix:
    """Return <a| exp(-i H t) |b> as [time, b], at the times up to twice those reached.

    For real states and a real H, that is the unconjugated product of a(t1) and b(t2), t1 + t2 = t.
    """
    rows = []
    for k in range(2 * SEGMENT):
        bra = conjugated(first.states[(k + 1) // 2])
        rows.append([overlap(bra, other.states[k // 2]) for other in others])
    return np.array(rows)


def launch_probes(context: Context, *launches: Launch) -> list[Bundle]:
    return [Bundle.of(launch.state) for launch in launches]


def image_probes(
    context: Context,
    manifold: Manifold,
    *intermediates: Intermediate,
    emissions: list[int],
    moves: list[list[tuple[bool, bool]]],
    members: list[int],
    ground_moves: list[tuple[bool, bool]],
) -> list[Bundle]:
    """Return the images under each of their symmetries, and then the ground states under each."""
    images = [
        transformed(bundle, *move)
        for intermediate, k, wanted in zip(intermediates, emissions, moves, strict=True)
        for move in wanted
        for bundle in intermediate.images[k][0]
    ]
    ground = [Bundle.of(manifold.states[k]) for k in members]
    return images + [transformed(bundle, *move) for move in ground_moves for bundle in ground]


def probed_correlations(context: Context, probes: list[Bundle], segment: Segment) -> Matrix:
    """Return <probe| exp(-i H t) |b> as [time, probe]."""
    return np.array([overlaps(probes, state) for state in segment.states[:-1]])
