"""The ground manifold, H |G> = E_G |G>.

It is searched for once. Each refinement then optimizes its states at its own bond dimension.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._complete import ChargeSector
from mpsrixs.mps.blocks._legs import unpacked
from mpsrixs.mps.blocks._residual import ground_error
from mpsrixs.mps.blocks._state import Mps, legs_of, total_charge
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._hamiltonian import Hamiltonian, build_hamiltonian
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.ground._dmrg import MOST_SWEEPS, Dmrg
from mpsrixs.mps.ground._doublet import broken_state
from mpsrixs.mps.ground._levels import NEAR
from mpsrixs.mps.ground._search import LevelSearch
from mpsrixs.mps.ground._starts import Starts, states_within
from mpsrixs.mps.on_quimb._algebra import applied, compressed, overlap, summed
from mpsrixs.mps.on_quimb._convert import QuimbMps, to_blocks, to_quimb
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import Doublet, Ensemble
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_NEARBY = 0.02  # of the hopping: truncation can mix in a level that lies this close


@record("GroundSearch")
@dataclass(frozen=True)
class GroundSearch:
    """The final result of the DMRG search: the MPS of every degenerate ground state."""

    summary: Ensemble  # their energy, sectors and weights
    states: list[QuimbMps]
    gap: float  # to the next level that was found in a sector of theirs
    nearby: list[QuimbMps]  # such levels, if they are close


@record("GroundCheck", shortfalls="problems")
@dataclass(frozen=True)
class GroundCheck:
    """The energy of one refinement's ground states, and their error from the residual (H - E) G."""

    energy: float
    error: float  # an estimate of the distance from the true manifold, for the worst member
    shortfalls: list[Shortfall]
    doublet_overlap: float = 0.0


@record("GroundManifold")
@dataclass(frozen=True)
class Manifold:
    """The ground states at one bond dimension, each with its orthogonality centre on site 0.

    Truncation raises each energy a little. Excited states at the same bond are raised about as
    much, so measuring losses from these energies cancels most of that error.
    """

    energies: list[float]
    states: list[QuimbMps]
    check: GroundCheck
    image: QuimbMps | None = None  # the other state of a doublet

    @cached_property
    def _within(self) -> dict[ChargeSector, dict[int, Mps]]:
        return {}

    def beside(self, chain: Chain, state: Mps) -> dict[int, Mps]:
        """Return the ground states that lie in the sector of another state, by their numbers."""
        if (sector := chain.common_sector(state)) not in self._within:
            found = (chain.within(sector, to_blocks(each)) for each in self.states)
            self._within[sector] = {k: each for k, each in enumerate(found) if each}
        return self._within[sector]


def _charge(state: QuimbMps) -> int:
    return total_charge(to_blocks(state))


def _moved(chain: Chain, g: Symmetry, state: QuimbMps) -> QuimbMps:
    return to_quimb(chain.image(g, to_blocks(state)))


def _multiplets(h: Hamiltonian, states: list[QuimbMps], ladder: Any) -> Iterator[QuimbMps]:
    """Yield the other members of the spin multiplets of `states`, orthonormalized.

    They come from repeated use of `ladder`, which is the total S+ or S-.
    """
    operator = h.operator(ladder)
    limits = Truncation(2 * max(state.max_bond() for state in states) + 2, 1e-14)
    while moved := list(filter(None, (applied(operator, state) for state in states))):
        values, vectors = np.linalg.eigh([[overlap(a, b) for b in moved] for a in moved])
        alive = values > 0.5  # S(S+1) - m(m+1) is a whole number
        moved = [compressed(state, limits) or state for state in moved if alive.any()]
        columns = (vectors[:, alive] / np.sqrt(values[alive])).T.tolist()
        states = [compressed(summed(column, moved), limits) for column in columns]
        yield from states


def _characters(chain: Chain, states: Sequence[QuimbMps]) -> list[Character]:
    """Return each state's eigenvalues under the chain's mirror and the flip of all spins.

    A symmetry is used only if every state that it keeps in its own sector is even or odd under it.
    """
    found: list[Character] = [{chain.symmetries()[0]: 1 + 0j} for _ in states]
    if len(set(map(_charge, states))) < len(states):  # states of one sector mix under a symmetry
        return found
    for g in chain.symmetries(list(map(_charge, states))):
        values = {
            k: overlap(state, image).real
            for k, state in enumerate(states)
            if g not in found[k] and _charge(image := _moved(chain, g, state)) == _charge(state)
        }
        if all(abs(value) > 0.9 for value in values.values()):
            for k, value in values.items():
                sign = float(np.sign(value))
                found[k] |= {g.after(h): chi * sign for h, chi in found[k].items()}
    return found


def summary_of(
    chain: Chain,
    states: list[QuimbMps],
    energy: float,
    shortfalls: list[Shortfall],
    **details: float,
) -> Ensemble:
    details["bond_dimension_ground"] = states[0].max_bond()
    characters = zip(states, _characters(chain, states), strict=True)
    members: list[Any] = [
        (unpacked(_charge(state)), character, {}) for state, character in characters
    ]
    summary = Ensemble.of_manifold(energy, members, shortfalls, details)
    if not isinstance(chain, Su2Chain):
        return summary
    counts = [chain.multiplicity(_charge(state)) for state in states]
    batches = [
        replace(batch, weight=count / sum(counts), multiplet=True)
        for batch, count in zip(summary.batches, counts, strict=True)
    ]
    return replace(summary, batches=batches, degeneracy=sum(counts))


def find_ground(
    context: Context,
    h: Hamiltonian,
    accuracy: float,
    max_bond: int,
    polish_bond: float,
    start_from: str,
) -> GroundSearch:
    """Find all degenerate ground states: by DMRG in some sectors, and by symmetry in the others.

    The bond dimension grows up to `max_bond`, but past `polish_bond` only to tell levels apart. A
    state that a checkpoint holds under the stage `start_from` is the first start of DMRG.
    If multiplets turn out not to serve, the result holds states with abelian charges.
    """
    chain = h.chain

    def stored() -> list[Mps]:
        states = (state for piece in context.stored(start_from) for state in states_within(piece))
        return [state for state in states if legs_of(state) == chain.legs]

    starts = Starts(h, context.remember("starts", stored))
    search = LevelSearch(context, h, accuracy, max_bond, starts, polish_bond * chain.bond_share)
    levels = search.run(chain.ground_sectors())
    if isinstance(chain, Su2Chain):
        # Levels of unknown order may form a doublet, which with SU(2) only singlets can.
        doubtful = any(chain.multiplicity(total_charge(x.state)) > 1 for x in search.undecided)
        if doubtful or not chain.serves([level.state for level in levels]):
            h = build_hamiltonian(context, chain.abelian)
            return find_ground(context, h, accuracy, max_bond, polish_bond, start_from)
    lowest, states = levels[0], [to_quimb(level.state) for level in levels]
    states += [x for ladder in chain.ladder_operators() for x in _multiplets(h, states, ladder)]
    if g := chain.inversion():
        states += [y for x in states if _charge(y := _moved(chain, g, x)) != _charge(x)]
    doublet, pair = None, [level.state for level in search.undecided]
    if (len(states), len(pair)) == (1, 2) and (found := broken_state(h, pair, search.bonds[-1])):
        levels, states = search.undecided, [to_quimb(found[0])]
        doublet = Doublet(*found[1:], search.doubt)
    nearby = [
        to_quimb(level.state)
        for each in search.levels.values()
        for level in each
        if level.energy < lowest.energy + _NEARBY * chain.hopping
        and not any(level is member for member in levels)
    ]
    summary = summary_of(
        chain,
        states,
        lowest.energy,
        search.shortfalls,
        discarded_weight_ground=lowest.found.discarded,
        ground_energy_error=lowest.noise,
    )
    return GroundSearch(replace(summary, doublet=doublet), states, search.gap(), nearby)


def adopt_ground(context: Context, h: Hamiltonian, state: Mps, accuracy: float) -> GroundSearch:
    """Take the user's state as the only ground state, in place of a search.

    A short DMRG run finds the gap to the next level, which the estimate of the state's error needs.
    A shortfall is reported if that level lies clearly below the given state.
    """
    given = compressed(to_quimb(state), Truncation(2**30, 1e-24))
    given = summed([overlap(given, given).real ** -0.5], [given])
    image = applied(h.mpo, given)
    energy = overlap(given, image).real if image else 0.0
    search = LevelSearch(context, h, accuracy, 2**30, Starts(h, []))
    gap, nearby = search.level_beside(to_blocks(given)) - energy, _NEARBY * h.chain.hopping
    shortfalls = [Shortfall(Cause.NOT_LOWEST, -gap)] if gap < -nearby else []
    return GroundSearch(
        summary_of(h.chain, [given], energy, shortfalls), [given], max(gap, nearby), []
    )


def expanded_for_quimb(chain: Su2Chain, singlet: QuimbMps, max_bond: int | None) -> QuimbMps:
    """Return a singlet in the basis of each site's Sz, with `max_bond` states on a bond at most."""
    limits = Truncation(max_bond or 2**30, 1e-24)
    state = compressed(to_quimb(chain.top_member(to_blocks(singlet))), limits)
    return summed([overlap(state, state).real ** -0.5], [state])


def _asymmetry(chain: Chain, state: QuimbMps, character: Character) -> float:
    """Return the norm of the part of a state that has the wrong eigenvalue under a symmetry.

    `character` gives the right eigenvalue of each symmetry, and the largest such norm is returned.
    It is one measure of a ground state's error.
    """
    values = (overlap(state, _moved(chain, g, state)) * chi for g, chi in [*character.items()][1:])
    return max([0.0, *((1 - value.real) / 2 - 1e-13 for value in values)]) ** 0.5


def ground_at(context: Context, h: Hamiltonian, ground: GroundSearch, budget: Budget) -> Manifold:
    """Optimize each state of `ground` by DMRG at the bond dimension of one refinement.

    The result also has an estimate of the states' error, mainly from the residual (H - E) |G>.
    """
    chain, wanted = h.chain, budget.amplitude_tolerance
    gap, rounding = max(ground.gap, 1e-6 * chain.hopping), 1e-14 * h.blocks.bound
    # Twice an exact bond holds any state. DMRG would fill more with bases that no state needs.
    limits = Truncation(min(budget.limits().max_bond, 2 * budget.bond), budget.cutoff / 10)
    states, energies, errors, shortfalls = list(ground.states), [], [], []
    # Staying orthogonal to a nearby level freezes the search's error in. So do it only while
    # truncation could mix the two: below the bond that told them apart, or if they lie very close.
    apart = ground.gap > NEAR * chain.hopping and not ground.summary.shortfalls
    wide = budget.bond >= ground.summary.details["bond_dimension_ground"]
    nearby = [] if budget.exact or (apart and wide) else ground.nearby

    def member(k: int) -> tuple[float, QuimbMps, float, bool]:
        others = [*states[:k], *states[k + 1 :], *nearby]
        avoid = [to_blocks(x) for x in others if _charge(x) == _charge(states[k])]
        settled, atol = max(gap * wanted**2 / 10, rounding), max(gap * wanted / 10, rounding)
        found = Dmrg(h.blocks, h.chain.hopping, limits, settled, atol, avoid).run(
            to_blocks(states[k])
        )
        state = to_quimb(found.state)
        phase = overlap(state, states[k])  # eigenvectors come with arbitrary signs
        state = summed([phase / abs(phase) if phase else 1], [state])
        # A state that has turned further than truncation explains is another state.
        turned = 1 - abs(phase) ** 2 - 30 * chain.sites * found.discarded
        error = max(
            ground_error(found.state, h.minus(found.energy), gap, limits),
            _asymmetry(chain, state, ground.summary.batches[k].character),
            turned**0.5 if turned > 0.1 else 0.0,
        )
        return found.energy, state, error, found.settled

    for k in range(len(states)):
        context.tick("ground state: bond dimension", budget.bond)
        energy, states[k], error, settled = context.remember(f"member {k}", partial(member, k))
        energies.append(energy)
        errors.append(error)
        if not settled:
            shortfalls.append(Shortfall(Cause.DMRG_UNSETTLED, 0, MOST_SWEEPS, budget.bond))
    doublet = ground.summary.doublet
    image = _moved(chain, doublet.symmetry, states[0]) if doublet else None
    shared = overlap(states[0], image).real if image else 0.0
    check = GroundCheck(min(energies), max(errors), shortfalls, shared)
    return Manifold(energies, states, check, image)
