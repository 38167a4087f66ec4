"""The ground manifold: found once, and then fitted to the bond dimension of each level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpsrixs.model._operator import norm_bound
from mpsrixs.model._symmetry import Character, Symmetry, identity, total_spin
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._dmrg import MOST_SWEEPS, Dmrg
from mpsrixs.mps._environment import matrix_in, overlap
from mpsrixs.mps._level import Level
from mpsrixs.mps._mpo import build_mpo
from mpsrixs.mps._residual import ground_error
from mpsrixs.mps._search import Search
from mpsrixs.mps._start import states_within
from mpsrixs.mps._state import Bundle, Mps, bond_dimension, electrons_of, scaled, transformed
from mpsrixs.mps._sweep import Summand, fit
from mpsrixs.mps._truncate import Truncation
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import GroundSummary

_NEARBY = 0.02  # of the hopping: truncation can mix in a level that lies this close


@dataclass(frozen=True)
class GroundSearch:
    summary: GroundSummary
    states: list[Mps]
    gap: float  # to the next level that was found in a sector of theirs
    nearby: list[Mps]  # such levels, if they are close


@dataclass(frozen=True)
class GroundCheck:
    energy: float
    error: float  # an estimate of the distance from the true manifold, for the worst member
    problems: list[str]


@dataclass(frozen=True)
class Manifold:
    """The ground states at one level.

    Each has its own energy. Excited states that are cut to the same size share its excess, which
    so cancels from the energy loss.
    """

    energies: list[float]
    states: list[Mps]
    check: GroundCheck

    def sharing_a_sector(self, state: Mps) -> list[int]:
        return [k for k, own in enumerate(self.states) if electrons_of(own) == electrons_of(state)]


def _moved(state: Mps, mirror: bool, flip: bool) -> Mps:
    return transformed(Bundle.of(state), mirror, flip).members()[0]


def _multiplets(chain: Chain, states: list[Mps], step: str) -> Iterator[Mps]:
    """Yield the orthonormal states that repeated S+ or S- reaches."""
    ladder = build_mpo(total_spin(chain.sites, step), chain.sites)
    limits = Truncation(2 * max(map(bond_dimension, states)) + 2, 1e-14)
    while moved := [x for state in states if (x := fit([(1, ladder, state)], limits, 1e-6))]:
        values, vectors = np.linalg.eigh(matrix_in(list(map(Bundle.of, moved))))
        alive = values > 0.5  # S(S+1) - m(m+1) is a whole number
        states = []
        for column in (vectors[:, alive] / np.sqrt(values[alive])).T.tolist():
            parts: list[Summand] = [(w, None, x) for w, x in zip(column, moved, strict=True)]
            states += filter(None, [fit(parts, limits, 1e-6)])
        yield from states


def _characters(chain: Chain, states: Sequence[Mps]) -> list[Character]:
    """Return each state's eigenvalues, under the symmetries that all states which can have do."""
    found: list[Character] = [{identity(chain.sites): 1 + 0j} for _ in states]
    sectors = list(map(electrons_of, states))
    if len(set(sectors)) < len(sectors):  # states of one sector mix under a symmetry
        return found
    for g, (mirror, flip) in chain.symmetries().items():
        values = {
            k: overlap(state, _moved(state, mirror, flip)).real
            for k, state in enumerate(states)
            if g not in found[k] and (sectors[k][0] == sectors[k][1] or not flip)
        }
        if all(abs(value) > 0.9 for value in values.values()):
            for k, value in values.items():
                sign = float(np.sign(value))
                found[k] |= {g.after(h): chi * sign for h, chi in found[k].items()}
    return found


def find_ground(
    context: Context, chain: Chain, accuracy: float, max_bond: int, start_from: str
) -> GroundSearch:
    """Search the sectors that symmetry leaves, and complete the manifold by that symmetry.

    A state that a checkpoint holds under the stage `start_from` is taken as the first start.
    """
    system = chain.system
    mirrored = system.spin_inversion and system.up is None and not system.spin_rotation
    sectors = system.sectors()[: 1 if system.spin_rotation else None]
    starts = context.remember(
        "starts",
        lambda: [
            state
            for piece in context.stored(start_from)
            for state in states_within(piece)
            if len(state) == chain.sites
        ],
    )
    search = Search(context, chain, accuracy, max_bond, starts)
    levels = search.run([(up, down) for up, down in sectors if up >= down or not mirrored])
    states = [level.state for level in levels]
    nearby = [
        level.state
        for each in search.levels.values()
        for level in each
        if level.energy < levels[0].energy + _NEARBY * chain.hopping
        and not any(level is member for member in levels)
    ]
    if system.spin_rotation:
        states += [more for step in "+-" for more in _multiplets(chain, states, step)]
    elif mirrored:
        states += [_moved(x, False, True) for x in states if len(set(electrons_of(x))) > 1]
    details = {
        "bond_dimension_ground": bond_dimension(levels[0].state),
        "discarded_weight_ground": levels[0].found.discarded,
        "ground_energy_error": levels[0].noise,
    }
    summary = GroundSummary(
        levels[0].energy,
        list(map(electrons_of, states)),
        _characters(chain, states),
        search.problems,
        details,
    )
    return GroundSearch(summary, states, search.gap(), nearby)


def _asymmetry(chain: Chain, state: Mps, character: Character) -> float:
    """Return the amplitude of the part that has the wrong eigenvalue under a symmetry."""

    def wrong(g: Symmetry) -> float:
        value = overlap(state, _moved(state, *chain.symmetries()[g])) * character[g]
        return max(0.0, (1 - value.real) / 2 - 1e-13) ** 0.5

    return max(map(wrong, character))


def ground_at(context: Context, ground: GroundSearch, chain: Chain, level: Level) -> Manifold:
    """Optimize each member at the level's bond dimension, and test it against H."""
    gap, wanted = max(ground.gap, 1e-6 * chain.hopping), level.amplitude_tolerance
    rounding = 1e-14 * norm_bound(chain.system.hamiltonian)
    limits = Truncation(level.limits().max_bond, level.cutoff / 10)
    states, energies, errors, problems = list(ground.states), [], [], []

    def member(k: int) -> tuple[float, Mps, float, bool]:
        others = [*states[:k], *states[k + 1 :], *([] if level.complete else ground.nearby)]
        avoid = [x for x in others if electrons_of(x) == electrons_of(states[k])]
        settled, atol = max(gap * wanted**2 / 10, rounding), max(gap * wanted / 10, rounding)
        found = Dmrg(chain, limits, settled, atol, avoid).run(states[k])
        phase = overlap(found.state, states[k])  # eigenvectors come with arbitrary signs
        state = scaled(found.state, phase / abs(phase) if phase else 1)
        # A state that has turned further than truncation explains is another state.
        turned = 1 - abs(phase) ** 2 - 30 * chain.sites * found.discarded
        error = max(
            ground_error(state, chain.mpo(-found.energy), gap, limits),
            _asymmetry(chain, state, ground.summary.characters[k]),
            turned**0.5 if turned > 0.1 else 0.0,
        )
        return found.energy, state, error, found.settled

    for k in range(len(states)):
        context.tick("ground state: bond dimension", level.bond)
        energy, states[k], error, settled = context.remember(f"member {k}", partial(member, k))
        energies.append(energy)
        errors.append(error)
        if not settled:
            problems.append(
                f"The ground state is uncertain: at bond dimension {level.bond} its energy still "
                f"fell after {MOST_SWEEPS} sweeps of DMRG."
            )
    return Manifold(energies, states, GroundCheck(min(energies), max(errors), problems))
