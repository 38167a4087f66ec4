"""The canonical thermal state of a finite lattice, as an ensemble of one purified state."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._complete import middle
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo, shifted
from mpsrixs.mps.blocks._residual import ground_error
from mpsrixs.mps.blocks._state import Mps, canonical, normalized, recentred
from mpsrixs.mps.blocks._sweep import Sweep
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._su2_chain import Su2Chain, without_su2
from mpsrixs.mps.ground._gap import gap_above
from mpsrixs.mps.ground._manifold import (
    GroundCheck,
    GroundSearch,
    Manifold,
    find_ground,
    summary_of,
)
from mpsrixs.mps.on_quimb._convert import to_quimb
from mpsrixs.mps.thermal._cooling import (
    Cooled,
    infinite_temperature,
    schedule,
    step_by_step,
    stepped,
)
from mpsrixs.runtime._task import Context

Purified = LatticeChain | Su2Chain
_PILOT = 20  # segments of cooling at most, to bound the weight of the excited states


@lru_cache(maxsize=4)
def _physical(chain: Purified) -> Mpo:
    return chain.mpo_of(chain.system.hamiltonian)


def _whole(state: Mps, h: Mpo, step: float, line: Purified, budget: Budget) -> Mps:
    """Apply exp(-step h / 2) with no truncation, between complete bases of the two halves."""
    site, limits = middle(line.sites), budget.limits()
    sweep = Sweep(line.common_sector(state).complete_bases(), limits)
    local = LocalOperator(sweep.against(h), site, 2)
    pair = sweep.against(None, state).projected(site)
    sweep.split(site, [local.evolved(pair, -0.5j * step, budget.amplitude_tolerance)], False)
    return recentred(sweep.state, site, 0, limits)


def _hottest(chain: Purified, limits: Truncation) -> Cooled[Mps]:
    total = without_su2(chain).ground_sectors()[0]
    whole = infinite_temperature(chain, chain.legs, total)
    state = normalized(canonical(whole.state, limits))
    energy = overlap(state, state, _physical(chain)).real
    return replace(whole, state=state, lost=limits.lost, energy=energy)


def cool(
    context: Context, *before: Cooled[Mps], steps: list[float], line: Purified, budget: Budget
) -> Cooled[Mps]:
    """Take some steps in beta, from where the segment `before` has ended or else from 0."""
    h = _physical(line)

    def step(cooled: Cooled[Mps], length: float) -> Cooled[Mps]:
        excess, limits = shifted(h, cooled.energy), budget.limits()
        if budget.exact:
            state = _whole(cooled.state, excess, length, line, budget)
        else:
            state = stepped(cooled.state, excess, length, line.hopping, budget, limits)
        state, log = normalized(state), 2 * math.log(np.linalg.norm(state[0].data))
        log_z, energy = cooled.log_z + log - length * cooled.energy, overlap(state, state, h).real
        return Cooled(state, cooled.beta + length, cooled.lost + limits.lost, energy, log_z)

    start = before[0] if before else _hottest(line, budget.limits())
    return step_by_step(context, start, steps, step)


def thermal_state(
    context: Context, h: Hamiltonian, cooled: Cooled[Mps], budget: Budget
) -> Manifold:
    """Return the state at which the cooling has ended, with an estimate of its error.

    That adds the discarded weight and the part that L does not annihilate. `h` holds L.
    """
    limits = budget.limits()
    state = normalized(canonical(cooled.state, limits))
    width = max(1 / cooled.beta, h.chain.hopping / 10)
    moving = (
        budget.amplitude_tolerance if budget.exact else ground_error(state, h.blocks, width, limits)
    )
    error = math.hypot((cooled.lost + limits.lost) ** 0.5, moving)
    return Manifold([0.0], [to_quimb(state)], GroundCheck(math.inf, error, []))


def with_state(context: Context, announced: GroundSearch, cooled: Cooled[Mps]) -> GroundSearch:
    """Complete the result of `thermal_ensemble`, so that it gives means as a ground state does."""
    summary = replace(announced.summary, details={"thermal_energy": cooled.energy})
    return replace(announced, summary=summary, states=[to_quimb(cooled.state)])


def _excited_weight(
    context: Context, line: Purified, budget: Budget, beta: float, gap: float, allowed: float
) -> float:
    """Bound sum_n exp(-beta (E_n - E_0)) over the excited states, if that can be below `allowed`.

    At any b < beta, that sum is below exp(S), with the entropy S = ln Z + b <H>. From there it
    falls by exp(-(beta - b) gap) at least. Truncation changes S only at second order.
    """
    cooled = _hottest(line, budget.limits())
    bound = cooled.log_z - beta * gap
    for steps in islice(schedule(beta, budget.cooling_step(line.hopping, line.scale)), _PILOT):
        if bound < math.log(allowed) or (beta - cooled.beta) * gap < -math.log(allowed):
            break
        cooled = cool(context, cooled, steps=steps, line=line, budget=budget)
        bound = min(bound, cooled.log_z + cooled.beta * cooled.energy - (beta - cooled.beta) * gap)
    return math.exp(min(bound, 0))


def lowest_level(
    context: Context, h: Hamiltonian, accuracy: float, bond: int
) -> GroundSearch | None:
    """Search the ground manifold up to `bond`. One that is too degenerate to list gives None."""
    try:
        return find_ground(context, h, accuracy, bond, bond, "")
    except InputError:
        return None


def thermal_ensemble(
    context: Context,
    h: Hamiltonian,
    ground: GroundSearch | None,
    line: Purified,
    beta: float,
    allowed: float,
    budget: Budget,
    bond: int,
) -> GroundSearch:
    """Return the ground manifold, if the Boltzmann weight of all other states is below `allowed`.

    Otherwise the result has no state, and only gives the charges and symmetries of the purified
    one, which each refinement then cools at its own bond dimension.
    `budget` is that of the first refinement, and `bond` that of the search.
    """
    energy, degeneracy = math.nan, 0
    if ground:
        energy, degeneracy = ground.summary.energy, ground.summary.degeneracy
    if ground and not ground.summary.shortfalls and math.exp(-beta * ground.gap) < allowed:
        gap = context.remember("gap", lambda: gap_above(context, h, ground, bond))
        weight = _excited_weight(context, line, budget, beta, gap, allowed * degeneracy)
        if (weight := weight / degeneracy) <= allowed:
            return replace(ground, summary=replace(ground.summary, omitted=weight))
    # H keeps every symmetry, so |beta> has the eigenvalues of |I>.
    hottest = _hottest(line, Truncation(2**30, 1e-12)).state
    summary = summary_of(line, [to_quimb(hottest)], energy, [])
    batches = [replace(summary.batches[0], purified=True)]
    return GroundSearch(
        replace(summary, batches=batches, degeneracy=degeneracy, details={}), [], 0, []
    )
