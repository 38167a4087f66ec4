"""The gap of an infinite lattice, from the lowest excitations within two windows."""

import math
from dataclasses import replace

import numpy as np

from mpsrixs.model._elementary import c, cdag, electron_spin, local_spin
from mpsrixs.model._operator import IDENTITY, Operator
from mpsrixs.model._sites import SPIN_NAMES
from mpsrixs.model._tensor_operators import added_spin
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.ground._dmrg import PENALTY, Dmrg
from mpsrixs.mps.uniform._search import UniformGround
from mpsrixs.mps.window._scattered import solve_in_window
from mpsrixs.mps.window._vectors import final_vectors
from mpsrixs.mps.window._window import Window
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._scattering import Excitation, Pole

_SETTLED = 1.25  # a correlation length that grows by more with the bond is that of no gap
_FEWEST_CELLS = 3  # on either side of the shorter window


def _excited(
    context: Context, manifold: UniformGround, operator: Operator, budget: Budget
) -> list[Window]:
    """Return the state that an operator makes of the first ground state, unless that is zero."""
    cell = manifold.check.cell
    operator = cell.system.in_its_modes(operator)
    path = Excitation(operator, Pole(), (IDENTITY,), (added_spin(operator),) if cell.su2 else None)
    image = solve_in_window(context, manifold, 0, 0, path, np.array([1j]), budget, "msbicg", None)
    one = np.ones((1, 1))
    return final_vectors(
        context, manifold, image, member=0, emissions=[0], weights=one, budget=budget
    ).windows


def gap_of(context: Context, manifold: UniformGround, budget: Budget) -> float:
    """Estimate the least energy of a thermal excitation from below. It is 0 if there is no gap.

    Confinement to a window of length l raises an excitation's energy E(l), so the estimate is
    E(2 l) - |E(l) - E(2 l)|. Electrons and holes are excited in pairs, and so are the walls between
    ordered domains, so half of a pair's energy counts.
    """
    ground, cell = manifold.members[0], manifold.check.cell
    lengths = [state.correlation_length for state in manifold.rivals[0].history[:2]]
    if manifold.summary.shortfalls or lengths[0] > max(_SETTLED * lengths[1], 1):
        return 0.0
    hopping, half = cell.chain.hopping, _FEWEST_CELLS + math.ceil(2 * lengths[0])

    def lowest(window: Window) -> float:
        energies = []
        for cells in (half, 2 * half):
            context.tick("ground state: gap", cells)
            window = window.widened(ground, -cells * cell.width, cells * cell.width)
            window, positions = window.centred(window.first), window.positions
            avoid = [ground.piece(positions, window.first)] if window.meets_ground else []
            excess, settled = ground.excess(positions, window.charge), 1e-3 * hopping
            dmrg = Dmrg(excess, hopping, budget.limits(), settled, settled, avoid, explore=True)
            found = dmrg.run(window.tensors)
            # A run that ends on the ground state has found no level within the penalty.
            hidden = avoid and abs(overlap(avoid[0], found.state)) ** 2 > 0.5
            energies.append(PENALTY * hopping if hidden else found.energy)
            window = replace(window, tensors=found.state)
        return energies[1] - abs(energies[0] - energies[1])

    def least(operators: list[Operator]) -> float:
        windows = (x for each in operators for x in _excited(context, manifold, each, budget))
        return min(map(lowest, windows), default=math.inf)

    home = cell.system.sites // cell.period // 2 * cell.period
    sites, gaps = range(home, home + cell.period), [lowest(Window.of_ground(ground, range(2)))]
    spin = local_spin if cell.system.of_spins else electron_spin
    # With SU(2), the top component of each operator stands for the other too.
    steps, up, down = ("+", ["up"], ["down"]) if cell.su2 else ("+-", SPIN_NAMES, SPIN_NAMES)
    gaps.append(least([spin(site, step) for site in sites for step in steps]))
    if not cell.system.of_spins:
        added = least([cdag(site, each) for site in sites for each in up])
        gaps.append((added + least([c(site, each) for site in sites for each in down])) / 2)
    return max(min(gaps), 0.0) / (2 if manifold.summary.degeneracy > 1 else 1)
