"""Cooling of a purified state, |beta> = exp(-beta H / 2) |I>, by TDVP in imaginary time.

See Feiguin and White, PRB 72, 220401. The steps in beta do not depend on where they end, so a scan
over temperatures shares all segments of them but its last.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, Generic, TypeVar

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.model._wigner import clebsch_gordan, components
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, keys_of, multiplets
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.blocks._tensor import Bond, zeros
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._purified_chain import PurifiedChain
from mpsrixs.mps.chains._su2_chain import without_su2
from mpsrixs.mps.evolution._tdvp import Tdvp
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context, Task

State = TypeVar("State")
# The bases of |I> lack most states that H leads to, so the first steps are these shares of one.
_RAMP = [1 / 16, 1 / 16, 1 / 8, 1 / 4, 1 / 2]
# Of the accuracy: the weight that a ground state may leave out. It counts in the error as if those
# states were as bright as any can be.
OMITTED = 1e-4
_MOST_STEPS = 5000
_UNLIKELY = 1e-18  # the weight of a bond's sector that is left out of |I>
_Entry = tuple[int, int, float]  # the states of two neighbouring tensors, and their amplitude


@record("Cooled")
@dataclass(frozen=True)
class Cooled(Generic[State]):
    state: State  # normalized
    beta: float = 0.0
    lost: float = 0.0  # the weight that all steps so far have discarded
    energy: float = math.nan  # <H>; on an infinite lattice, that of a site
    log_z: float = 0.0  # the logarithm of a finite lattice's partition function
    chemical_potential: float = 0.0  # of an infinite one
    # The error of an infinite state whose correlations reach past the ends of the cooled stretch.
    from_ends: float = 0.0


def _entries(chain: Chain, legs: tuple[Leg, ...]) -> Iterator[list[_Entry]]:
    """Yield |I> for each site and its ancilla. With SU(2), the spin steps up and then back to 0."""
    plain = without_su2(chain)
    assert isinstance(plain, PurifiedChain)
    for pair, first, second in zip(plain.pairs(), legs[::2], legs[1::2], strict=False):
        if chain is plain:
            yield [(a, b, pair[a, b]) for a, b in zip(*np.nonzero(pair), strict=True)]
            continue
        yield [
            (a.start, b.stop - 1, _singlet(spin) @ np.fliplr(pair[a, b]).diagonal())
            for a, spin in multiplets(first)
            for b, _ in multiplets(second)
            if pair[a, b].any()
        ]


def _singlet(spin: int) -> np.ndarray:
    return np.array([clebsch_gordan(spin, m, spin, -m, 0) for m in components(spin)])


def infinite_temperature(chain: Chain, legs: tuple[Leg, ...], total: int) -> Cooled[Mps]:
    """Return P |I> / sqrt(Z), the thermal state at beta = 0, where P projects on a `total` charge.

    |I> is a product over the sites, so a bond between two sites only has to carry the charge on its
    left. A site's state has the probability Z_right(after) / Z_right(before), where Z_right counts
    the states further right that complete the total. That puts the orthogonality centre on site 0.
    `legs` are those of the chain's first tensors.
    """
    entries, keys = list(_entries(chain, legs)), list(map(keys_of, legs))
    steps = [[keys[2 * k][a] + keys[2 * k + 1][b] for a, b, _ in x] for k, x in enumerate(entries)]
    # For each key of each bond, the logarithm of the number of states to its right.
    counts: list[dict[int, float]] = [{total: 0.0}]
    for own, added in zip(entries[::-1], steps[::-1], strict=True):
        counts.insert(0, before := dict[int, float]())
        for (*_, amplitude), step in zip(own, added, strict=True):
            for key, log in counts[1].items():
                more = log + 2 * math.log(abs(amplitude))
                before[key - step] = np.logaddexp(before.get(key - step, -np.inf), more)

    tensors, likely = list[Any](), {0: 1.0}
    for k, own in enumerate(entries):
        moves, middle, following = [], dict[int, int](), dict[int, float]()
        for key, chance in likely.items():
            for (a, b, amplitude), step in zip(own, steps[k], strict=True):
                amplitude *= math.exp((counts[k + 1].get(key + step, -np.inf) - counts[k][key]) / 2)
                if chance * amplitude**2 > _UNLIKELY:
                    between = key + keys[2 * k][a]
                    place = middle[between] = middle.get(between, 0) + 1
                    following[key + step] = following.get(key + step, 0) + chance * amplitude**2
                    moves.append((key, a, between, place - 1, b, amplitude))
        bonds = [
            Bond.of(x) for x in (dict.fromkeys(likely, 1), middle, dict.fromkeys(following, 1))
        ]
        tensors += [zeros(bonds[n], legs[2 * k + n], bonds[n + 1], NO_LEG, float) for n in (0, 1)]
        first, second = ({(key, s): x for key, s, _, x in t.blocks()} for t in tensors[-2:])
        for key, a, between, place, b, amplitude in moves:
            first[key, a][0, place], second[between, b][place, 0] = amplitude, 1
        likely = following
    return Cooled(tensors, log_z=float(counts[0][0]))


def stepped(
    state: Mps, h: Mpo, step: float, hopping: float, budget: Budget, limits: Truncation
) -> Mps:
    """Apply exp(-step h / 2) by a TDVP pass and one back. `limits` records what they discard."""
    tdvp = Tdvp(hopping, -0.5j * step, 2, limits, budget.cooling_tolerance)
    return tdvp.passed(tdvp.passed(tdvp.expanded(state, h), h, True, limits), h, False, limits)


def schedule(beta: float, longest: float) -> Iterator[list[float]]:
    """Yield the steps that lead to beta, in segments that grow longer."""
    for segment in count():
        shares = [1.0] * (2 + segment) if segment else _RAMP
        if beta < 1.01 * longest * sum(shares):
            shares = shares[: math.ceil(beta / longest)] if segment else shares
            yield [beta * share / sum(shares) for share in shares]
            return
        beta -= longest * sum(shares)
        yield [longest * share for share in shares]


def segments(
    stage: str, cool: Callable[..., Cooled], beta: float, chain: Chain, **settings: Any
) -> list[Task]:
    """Return the tasks cool(before, steps, ...) that lead to beta. The first has no `before`."""
    tasks, longest = list[Task](), settings["budget"].cooling_step(chain.hopping, chain.scale)
    if beta > _MOST_STEPS * longest:
        raise InputError(
            f"The temperature {1 / beta:.3g} is too low to cool an MPS to, which would take "
            f"{beta / longest:.2g} steps, and no gap lies far enough above it for the ground state "
            "to serve. Remove the temperature, or use solver.backend = 'ed' if it fits."
        )
    for steps in schedule(beta, longest):
        tasks.append(Task(stage, cool, tuple(tasks[-1:]), {"steps": steps, **settings}))
    return tasks


def step_by_step(
    context: Context, cooled: Cooled, steps: list[float], step: Callable[[Cooled, float], Cooled]
) -> Cooled:
    """Take some steps, of which a checkpoint may hold the first ones."""
    done, cooled = context.state.get("cooling", (0, cooled))
    for k in range(done, len(steps)):
        context.state["cooling"] = k, cooled
        context.tick("thermal state: cooling", k)
        cooled = step(cooled, steps[k])
    context.state.pop("cooling", None)
    return cooled
