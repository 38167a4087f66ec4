"""The grand-canonical thermal state of an infinite lattice, as a uniform purified MPS.

Each step in beta cools a stretch of the uniform state, so long that its ends do not reach its
middle. The middle cell is then joined to itself. The chemical potential follows from the doping.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mpsrixs.model._elementary import n
from mpsrixs.model._operator import Operator, total
from mpsrixs.model._symmetry import identity
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._environment import Environment, overlap
from mpsrixs.mps.blocks._legs import NO_LEG
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, canonical, emitted, normalized, recentred
from mpsrixs.mps.blocks._tensor import as_right, eye, product
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.thermal._cooling import (
    Cooled,
    infinite_temperature,
    step_by_step,
    stepped,
)
from mpsrixs.mps.uniform._idmrg import repeated
from mpsrixs.mps.uniform._order import distance
from mpsrixs.mps.uniform._search import GroundCheck, UniformGround
from mpsrixs.mps.uniform._state import UniformMps, polar
from mpsrixs.mps.uniform._supercell import Supercell, translated
from mpsrixs.mps.uniform._transfer import correlation_length, open_ends
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import Ensemble, InitialStates
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_FEWEST_CELLS, _MOST_CELLS = 3, 150  # on either side of the middle one
_ROOM = 1.2  # for the correlation length to grow within a step
_LONGEST = 1e5  # a correlation length beyond this is not resolved
_MOST_SHIFT = 30.0  # of beta mu, in one correction
_MOST_ITERATIONS = 5000


def _electrons(cell: Supercell) -> Operator:
    return cell.system.in_its_modes(total(map(n, range(cell.period))))


def _with_fugacity(cell: Supercell, tensors: Mps, shift: float) -> Mps:
    """Apply exp(shift N / 2), with the mean N taken out. The result is not in canonical form."""
    system, gates = cell.system, []
    for space in cell.chain.spaces[: cell.sites]:
        counts = np.array(space.fermions) - system.filling
        counted = any(space.fermions) and space in system.spaces
        gates.append(np.diag(np.exp(counted * shift * counts / 2))[None, None])
    copies = len(tensors) // cell.sites
    fugacity = Mpo(cell.legs * copies, [NO_LEG] * (len(tensors) + 1), gates * copies)
    found = emitted(fugacity, MultiTargetMps.of(tensors))
    assert found
    return found.tensors


def _at_its_doping(cell: Supercell, tensors: Mps, tolerance: float) -> tuple[Mps, float]:
    """Shift beta mu until the middle of a stretch has the job's doping. Also return that shift."""
    from scipy.optimize import brentq

    if cell.system.of_spins:
        return tensors, 0.0
    cells, wanted = len(tensors) // cell.width, cell.system.filling
    count = cell.operator(translated(_electrons(cell), cells // 2 * cell.period), range(cells))

    def surplus(shift: float) -> float:
        state = _with_fugacity(cell, tensors, shift)
        return (overlap(state, state, count) / overlap(state, state)).real / cell.period - wanted

    if abs(first := surplus(0.0)) <= tolerance:  # as within a gap, where mu has no effect
        return tensors, 0.0
    shift = -math.copysign(0.01, first)
    while abs(last := surplus(shift)) > tolerance and last * first > 0 and abs(shift) < _MOST_SHIFT:
        shift *= 3
    if last * first < 0:
        shift = brentq(surplus, 0, shift, xtol=tolerance)
    return canonical(_with_fugacity(cell, tensors, shift)), shift


def _middle(old: UniformMps, tensors: Mps, limits: Truncation) -> tuple[UniformMps, float]:
    """Repeat the middle cell of a stretch of `old` that has been cooled. Also return the mismatch.

    The bases of that cell's two bonds differ by a unitary, which is the overlap of the stretch on
    their left with itself moved by a cell. The mismatch is by how much that overlap is not unitary.
    """
    cell, sites = old.cell, old.cell.sites
    start = len(tensors) // sites // 2 * sites
    tensors = recentred(normalized(tensors), 0, stop := start + sites, limits)
    overlaps = Environment([*old.lefts, *tensors[:start]], None, tensors[:stop]).left(stop)
    link = product(centre := as_right(tensors[stop]), polar(centre), 2)
    joined, moved = polar(overlaps) @ link, (overlaps @ link).data
    mismatch = np.linalg.norm(moved / np.linalg.norm(moved) - joined.data)
    own = recentred([*tensors[start : stop - 1], tensors[stop - 1] @ link], sites - 1, 0)
    atol = 0.1 * cell.chain.hopping * limits.cutoff**0.5
    return repeated(cell, 0, own, joined, atol), float(mismatch)


def _hottest(cell: Supercell) -> Cooled[UniformMps]:
    tensors = infinite_temperature(cell.chain, cell.legs, 0).state
    tensors = normalized(_at_its_doping(cell, tensors, 1e-12)[0])
    return Cooled(repeated(cell, 0, tensors, eye(tensors[0].left), 1e-9))


def _cooled_within(
    cooled: Cooled[UniformMps], length: float, half: int, budget: Budget
) -> Cooled[UniformMps]:
    """Take one step in beta, on a stretch with `half` cells on either side of its middle one."""
    old, mu, limits = cooled.state, cooled.chemical_potential, budget.limits()
    cell, cells = old.cell, 2 * half + 1
    positions = cell.positions(range(cells))
    h = cell.repeating(cell.terms - mu * _electrons(cell) if mu else cell.terms, positions)
    h.ends = open_ends(h, old.links[0].left)
    tensors = stepped(old.piece(positions, 0), h, length, cell.chain.hopping, budget, limits)
    tensors, shift = _at_its_doping(cell, normalized(tensors), budget.cooling_tolerance / 10)
    new, mismatch = _middle(old, tensors, limits)
    return replace(
        cooled,
        state=new,
        beta=cooled.beta + length,
        lost=cooled.lost + limits.lost / cells + mismatch**2,
        energy=new.mean(cell.terms).real / cell.period + cell.constant,
        chemical_potential=mu + shift / length,
    )


def _step(cooled: Cooled[UniformMps], length: float, budget: Budget) -> Cooled[UniformMps]:
    """Take one step on a stretch that is long beside the correlation length after that step.

    If the longest stretch is too short, one of half its length shows what the ends still do. That
    may be nothing, as to an Ising magnet in no field.
    """
    cell = cooled.state.cell

    def decay(state: UniformMps) -> float:
        return correlation_length(cell, state.lefts, state.links[0], of_scalars=True)

    def needed(state: UniformMps) -> float:
        return cell.margin + _FEWEST_CELLS - decay(state) * math.log(budget.cooling_tolerance)

    wanted = needed(cooled.state)
    while True:
        half = math.ceil(min(_ROOM * wanted, _MOST_CELLS))
        new = _cooled_within(cooled, length, half, budget)
        if (wanted := needed(new.state)) <= half:
            return new
        if half == _MOST_CELLS:
            change = distance(new.state, _cooled_within(cooled, length, half // 2, budget).state)
            left = change / math.expm1(min(half / 2 / min(decay(new.state), _LONGEST), 30))
            return replace(new, from_ends=new.from_ends + left)


def cool(
    context: Context,
    *before: Cooled[UniformMps],
    steps: list[float],
    cell: Supercell,
    budget: Budget,
) -> Cooled[UniformMps]:
    """Take some steps in beta, from where the segment `before` has ended or else from 0."""
    start = before[0] if before else _hottest(cell)
    return step_by_step(context, start, steps, partial(_step, budget=budget))


def _in_canonical_form(state: UniformMps, tolerance: float) -> UniformMps:
    """Find A_R and C from A_L, by iterating A_L C = C A_R until C changes by under `tolerance`."""
    sites, links, rights = state.cell.sites, list(state.links), list(state.rights)
    for _ in range(_MOST_ITERATIONS):
        before = links[0].data
        for site in reversed(range(sites)):
            rights[site] = polar(centre := as_right(state.lefts[site] @ links[(site + 1) % sites]))
            links[site] = product(centre, rights[site], 2)
        if (change := float(np.linalg.norm(links[0].data - before))) < tolerance:
            break
    atol = state.cell.chain.hopping * tolerance
    return replace(UniformMps.solved(state.cell, state.lefts, rights, links, atol), residual=change)


def thermal_state(context: Context, *segments: Cooled[UniformMps], budget: Budget) -> UniformGround:
    """Return the state at which the last segment has ended, with an estimate of its error."""
    cooled = segments[-1]
    state = _in_canonical_form(cooled.state, budget.cutoff**0.5 / 100)
    cell, error = state.cell, cooled.lost**0.5 + cooled.from_ends + state.residual
    character = {identity(cell.system.sites): 1 + 0j}
    batch = InitialStates(1.0, cooled.energy, (), character, multiplet=cell.su2, purified=True)
    details = {"thermal_energy": cooled.energy, "correlation_length": state.correlation_length}
    check = GroundCheck(cell, state.correlation_length, error, [True], 0)
    too_long = Shortfall(Cause.CORRELATIONS_TOO_LONG, cooled.from_ends, size=_MOST_CELLS)
    shortfalls = [too_long] * (cooled.from_ends > budget.accuracy / 30)
    return UniformGround(Ensemble([batch], math.nan, 0, shortfalls, details), [state], check, [])
