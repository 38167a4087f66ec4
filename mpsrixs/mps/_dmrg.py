"""Two-site DMRG in one particle-number sector."""

from collections.abc import Callable, Sequence

import numpy as np

from mpsrixs.krylov._lanczos import descend, ritz_vector
from mpsrixs.krylov._space import ArraySpace, Matrix
from mpsrixs.mps._environment import LocalOperator, overlap
from mpsrixs.mps._mpo import Mpo
from mpsrixs.mps._state import Mps, scaled
from mpsrixs.mps._sweep import Sweep, bonds
from mpsrixs.mps._truncate import Truncation

_LOCAL_STEPS = 12
_MOST_SWEEPS = 40


def dmrg_sweep(
    state: Mps,
    mpo: Mpo,
    limits: Truncation,
    atol: float,
    avoid: Sequence[Mps] = (),
    penalty: float = 0.0,
) -> tuple[float, Mps]:
    """Sweep there and back from a centre on site 0. States to `avoid` cost a penalty."""
    sweep, space = Sweep(state, limits), ArraySpace()
    environment = sweep.against(mpo)
    others = [sweep.against(None, other) for other in avoid]
    for rightwards in (True, False):
        for site in bonds(len(state), rightwards):
            h = LocalOperator(environment, site, 2)
            lower = [h.flatten(other.projected(site)) for other in others]

            def apply(x: Matrix, h: LocalOperator = h, lower: list[Matrix] = lower) -> Matrix:
                return sum((penalty * np.vdot(y, x) * y for y in lower), h(x))

            guess = h.flatten(sweep.pair(site))
            if lower or len(guess) < 64:  # the guess may be an eigenvector, but not the lowest
                guess = (
                    guess
                    + 1e-3 * np.random.default_rng(site).normal(size=len(guess)) / len(guess) ** 0.5
                )
            steps = 64 if len(guess) < 64 else _LOCAL_STEPS
            _, run = descend(space, apply, guess, atol=atol, max_steps=steps)
            sweep.split(site, [h.tensor(ritz_vector(space, apply, run))], rightwards)
    state = scaled(sweep.state, 1 / float(np.linalg.norm(sweep.state[0].data)))
    energy = overlap(state, state, mpo).real + penalty * sum(
        abs(overlap(other, state)) ** 2 for other in avoid
    )
    return energy, state


def dmrg(
    state: Mps,
    mpo: Mpo,
    limits: Truncation,
    settled: float,
    scale: float,
    note: Callable[[float, Mps], None],
    avoid: Sequence[Mps] = (),
    energy: float = np.inf,
) -> tuple[float, Mps]:
    """Sweep until the energy falls by less than `settled`, or by less than truncation costs."""
    for _ in range(_MOST_SWEEPS):
        before, limits.discarded = energy, 0.0
        atol = 0.03 * (settled * scale / len(state)) ** 0.5
        energy, state = dmrg_sweep(state, mpo, limits, atol, avoid, 4 * scale)
        if before - energy < max(settled, limits.discarded * scale):
            break
        note(energy, state)
    return energy, state
