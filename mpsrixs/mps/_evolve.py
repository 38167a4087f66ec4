"""Real-time evolution by two-site TDVP, which takes any MPO."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpsrixs.krylov._lanczos import begin, exponential, extend
from mpsrixs.krylov._space import ArraySpace, Matrix
from mpsrixs.model._operator import norm_bound
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._environment import Environment, LocalOperator, overlap, overlaps
from mpsrixs.mps._intermediate import Manifold
from mpsrixs.mps._level import Level
from mpsrixs.mps._state import Bundle, Mps, centred, conjugated, converted, transformed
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
    state = fit(summands, Truncation(limits.max_bond, limits.cutoff), 0, 3)
    assert state
    site, space = (len(state) - 1) // 2, ArraySpace()
    sweep = Sweep(centred(state, site), limits)
    h = LocalOperator(sweep.against(chain.mpo(-manifold[member][0])), site, 2)
    run = begin(space, h.flatten(sweep.pair(site)), 1)
    while len(run.alphas) < 40 and not run.exhausted:
        extend(space, h, run)
    energies, vectors = scipy.linalg.eigh_tridiagonal(run.alphas, run.betas[:-1])
    return Launch(state, np.array([energies, vectors[0] ** 2]))


def _half_sweep(
    sweep: Sweep, environment: Environment, rightwards: bool, step: float, rtol: float
) -> None:
    space, route = ArraySpace(), bonds(len(sweep.state), rightwards)
    for site in route:
        h = LocalOperator(environment, site, 2)
        pair = exponential(space, h, h.flatten(sweep.pair(site)), -1j * step, rtol)
        # The norm is not restored: what truncation takes is mostly far from the energies asked for.
        (centre,) = sweep.split(site, [h.tensor(pair)], rightwards)
        if site != route[-1]:
            h = LocalOperator(environment, site + rightwards, 1)
            sweep.put(
                site + rightwards,
                h.tensor(exponential(space, h, h.flatten(centre), 1j * step, rtol)),
            )


def evolve(
    context: Context,
    manifold: Manifold,
    before: Launch | Segment,
    *,
    chain: Chain,
    member: int,
    step: float,
    limits: Truncation,
    level: Level,
    start: int,
) -> Segment:
    """Take SEGMENT steps of exp(-i (H - E_G) step), each one pass along the chain."""
    rounding = 1e-7 * norm_bound(chain.system.hamiltonian) / chain.hopping
    dtype = np.complex64 if level.tolerance > max(_SINGLE_ABOVE, 10 * rounding) else np.complex128
    states = context.state.setdefault("states", [converted(before.state, dtype)])
    sweep = Sweep(states[-1], Truncation(limits.max_bond, limits.cutoff))
    environment = sweep.against(chain.mpo(-manifold[member][0]))
    while len(states) <= SEGMENT:
        context.tick("time steps", start + len(states) - 1)
        _half_sweep(sweep, environment, len(states) % 2 == 1, step, level.tolerance / 300)
        states.append(list(sweep.state))
    return Segment(states, sweep.limits.details("final"))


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
    member: int | None,
    ground_moves: list[tuple[bool, bool]],
) -> list[Bundle]:
    """Return the images under each of their symmetries, and then the ground state under each."""
    images = [
        transformed(bundle, *move)
        for intermediate, k, wanted in zip(intermediates, emissions, moves, strict=True)
        for move in wanted
        for bundle in intermediate.images[k][0]
    ]
    ground = [] if member is None else [Bundle.of(manifold[member][1])]
    return images + [transformed(bundle, *move) for bundle in ground for move in ground_moves]


def probed_correlations(context: Context, probes: list[Bundle], segment: Segment) -> Matrix:
    """Return <probe| exp(-i H t) |b> as [time, probe]."""
    return np.array([overlaps(probes, state) for state in segment.states[:-1]])
