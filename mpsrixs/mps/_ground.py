"""The ground manifold: converged in the bond dimension, and tested for degeneracy."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.model._operator import Charge
from mpsrixs.model._symmetry import Character, identity, total_spin
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._dmrg import dmrg
from mpsrixs.mps._environment import overlap
from mpsrixs.mps._mpo import build_mpo
from mpsrixs.mps._state import (
    Bundle,
    Mps,
    bond_dimension,
    electrons_of,
    random_state,
    scaled,
    transformed,
)
from mpsrixs.mps._sweep import fit
from mpsrixs.mps._truncate import Truncation
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Ground, GroundSummary

_FIRST_BOND, _GROWTH = 20, 1.6
_GAP_BOND = 256  # the search for a second level ends here
_DEGENERATE = 1e-7  # of the largest term in H


class _Search:
    def __init__(self, context: Context, chain: Chain, settled: float) -> None:
        self.context, self.chain, self.settled = context, chain, settled
        self.cutoff = min(1e-7, max(1e-14, settled / chain.scale / chain.sites / 100))
        self.problems: list[str] = []

    def optimize(
        self, slot: str, start: Mps, bond: int, avoid: Sequence[Mps] = ()
    ) -> tuple[float, Mps, float]:
        """Return the energy, the state and its discarded weight."""
        context, limits = self.context, Truncation(bond, self.cutoff)

        def note(energy: float, state: Mps) -> None:
            context.state["sweep"] = energy, state
            context.tick("ground state: bond dimension", bond)

        def compute() -> tuple[float, Mps, float]:
            energy, state = context.state.get("sweep", (np.inf, start))
            found = dmrg(
                state,
                self.chain.mpo(),
                limits,
                self.settled / 30,
                self.chain.scale,
                note,
                avoid,
                energy,
            )
            context.state.pop("sweep", None)
            return *found, limits.discarded

        return context.remember(f"{slot} at {bond} to {self.settled:.1e}", compute)

    def guess(self, electrons: Charge, seed: int) -> Mps:
        state = fit(
            [(1, None, random_state(self.chain.sites, electrons, seed))],
            Truncation(_FIRST_BOND, 0),
            np.inf,
        )
        assert state
        return state

    def converge(self, electrons: Charge, max_bond: int) -> tuple[float, Mps, float, float]:
        """Raise the bond dimension until the energy has settled and the next level is clear of it.

        Returns the energy, the state, its discarded weight and the energy's uncertainty.
        """
        state, excited = self.guess(electrons, 0), self.guess(electrons, 1)
        bond, energy, resolved = min(_FIRST_BOND, max_bond), np.inf, False
        tie = _DEGENERATE * self.chain.scale
        while True:
            before = energy
            energy, state, discarded = self.optimize(f"ground {electrons}", state, bond)
            complete = bond_dimension(state) < bond
            noise = (
                0.0
                if complete
                else min(abs(before - energy), 30 * self.chain.sites * discarded * self.chain.scale)
            )
            if not resolved:
                above, excited, _ = self.optimize(f"second {electrons}", excited, bond, [state])
                gap, blur = above - energy, max(2 * noise, self.settled / 10)
                resolved = gap > blur + tie
                if not resolved and noise < self.settled and self.settled > tie:
                    # Too close to call at this accuracy, so look again more finely.
                    finer = _Search(self.context, self.chain, max(self.settled / 100, 0.99 * tie))
                    result = finer.converge(electrons, max_bond)
                    self.problems += finer.problems
                    return result
                if not resolved and noise < tie:
                    raise InputError(
                        f"The ground state with {list(electrons)} electrons is degenerate (gap "
                        f"{abs(gap):.1e}), and the mps backend cannot average over such a "
                        "manifold. Use solver.backend = 'ed', or split the levels with a pinning "
                        "term in model.extra."
                    )
            if (
                bond >= max_bond
                or (noise <= self.settled and resolved)
                or (bond >= _GAP_BOND and not resolved)
            ):
                break
            bond = min(round(bond * _GROWTH), max_bond)
        if not resolved:
            self.problems.append(
                f"The ground state may be degenerate: at bond dimension {bond} the gap is "
                f"{gap:.1e}, within the error of {blur:.1e}. Only one state was used. Raise "
                "solver.max_bond, or add a pinning term in model.extra."
            )
        return energy, state, discarded, noise

    def multiplet(self, state: Mps, step: str) -> list[Mps]:
        """Return the states that repeated S+ or S- reaches."""
        ladder, found = build_mpo(total_spin(self.chain.sites, step), self.chain.sites), [state]
        while raised := fit(
            [(1, ladder, found[-1])], Truncation(2 * bond_dimension(state) + 2, self.cutoff), 1e-6
        ):
            if (
                size := float(np.linalg.norm(raised[0].data))
            ) ** 2 < 0.5:  # S(S+1) - m(m+1) is a whole number
                break
            found.append(scaled(raised, 1 / size))
        return found[1:]

    def lowest_sectors(self, max_bond: int) -> list[tuple[float, Mps, float, float]]:
        system = self.chain.system
        sectors = system.sectors()[: 1 if system.spin_rotation else None]
        if system.spin_inversion and system.up is None:
            sectors = [(up, down) for up, down in sectors if up >= down]
        if len(sectors) > 1:
            rough = [
                self.optimize(f"ground {e}", self.guess(e, 0), min(_FIRST_BOND, max_bond))
                for e in sectors
            ]
            best = min(energy for energy, _, _ in rough)
            slack = [
                self.settled + 30 * self.chain.sites * lost * self.chain.scale
                for _, _, lost in rough
            ]
            sectors = [
                e
                for e, (energy, _, _), margin in zip(sectors, rough, slack, strict=True)
                if energy - margin <= best
            ]
        found = sorted(
            (self.converge(electrons, max_bond) for electrons in sectors),
            key=lambda level: level[0],
        )
        tie = _DEGENERATE * self.chain.scale
        for energy, state, _, noise in found[1:]:
            if tie < energy - found[0][0] < max(noise, found[0][3]):
                self.problems.append(
                    f"The sector {list(electrons_of(state))} lies within DMRG's error of the "
                    "ground state, and was left out. Choose one with model.electrons = [up, "
                    "down]."
                )
        return [level for level in found if level[0] <= found[0][0] + tie]


def _character(chain: Chain, state: Mps) -> Character:
    character = {identity(chain.sites): 1 + 0j}
    up, down = electrons_of(state)
    for g, (mirror, flip) in chain.symmetries().items():
        if g not in character and (up == down or not flip):
            value = overlap(state, transformed(Bundle.of(state), mirror, flip).members()[0])
            if abs(value) > 0.9:
                character |= {
                    g.after(h): chi * float(np.sign(value.real)) for h, chi in character.items()
                }
    return character


def find_ground(context: Context, chain: Chain, settled: float, max_bond: int) -> Ground:
    search = _Search(context, chain, settled)
    levels = search.lowest_sectors(max_bond)
    states = [state for _, state, _, _ in levels]
    if chain.system.spin_rotation:
        states += [more for step in "+-" for more in search.multiplet(states[0], step)]
    elif chain.system.spin_inversion and chain.system.up is None:
        uneven = [state for state in states if len(set(electrons_of(state))) > 1]
        states += [transformed(Bundle.of(state), False, True).members()[0] for state in uneven]
    energy, state, discarded, noise = levels[0]
    details = {
        "bond_dimension_ground": bond_dimension(state),
        "discarded_weight_ground": discarded,
        "ground_energy_error": noise,
    }
    summary = GroundSummary(
        energy,
        list(map(electrons_of, states)),
        [_character(chain, s) for s in states],
        search.problems,
        details,
    )
    return Ground(summary, states)


def ground_at(
    context: Context, ground: Ground, chain: Chain, bond: int, cutoff: float
) -> list[tuple[float, Mps]]:
    """Return the manifold at a smaller bond dimension, each member with its own energy.

    Excited states that are cut to the same size share that state's excess energy, so it
    cancels from the energy loss.
    """

    def smaller(state: Mps) -> tuple[float, Mps]:
        energy, found = dmrg(
            state,
            chain.mpo(),
            Truncation(bond, cutoff),
            cutoff * chain.scale * chain.sites,
            chain.scale,
            lambda *_: None,
        )
        phase = overlap(found, state)  # eigenvectors come with arbitrary signs
        return energy, scaled(found, phase / abs(phase) if phase else 1)

    members = []
    for k, state in enumerate(ground.states):
        context.tick("ground state: bond dimension", bond)
        members.append(context.remember(f"member {k}", partial(smaller, state)))
    return members
