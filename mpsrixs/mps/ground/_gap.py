"""The gap between the ground manifold and the next level of any charge sector."""

from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._state import Mps, total_charge
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian, build_hamiltonian
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.ground._dmrg import PENALTY, Dmrg, Optimized
from mpsrixs.mps.ground._manifold import GroundSearch
from mpsrixs.mps.ground._starts import Starts
from mpsrixs.mps.on_quimb._convert import to_blocks
from mpsrixs.runtime._task import Context

_ROUGH_BOND, _RIVALS = 16, 3


def gap_above(context: Context, h: Hamiltonian, ground: GroundSearch, bond: int) -> float:
    """Estimate the gap from below, by DMRG with a penalty on the ground states.

    Every sector gets a rough run. The lowest few, and those of the ground states, are then run at
    D = `bond` and at D / 2, and their energy is taken as E(D) - |E(D / 2) - E(D)|.
    """
    if isinstance(h.chain, Su2Chain) and not ground.summary.batches[0].multiplet:
        h = build_hamiltonian(context, h.chain.abelian)
    starts, hopping, lowest = Starts(h, []), h.chain.hopping, ground.summary.energy
    members: dict[int, list[Mps]] = {sector: [] for sector in h.chain.ground_sectors()}
    for state in map(to_blocks, ground.states):
        members.get(total_charge(state), []).append(state)

    def run(start: Mps, size: int, settled: float) -> Optimized:
        context.tick("ground state: search", size)
        limits, avoid = Truncation(size, 1e-10), members[total_charge(start)]
        return Dmrg(h.blocks, hopping, limits, settled, settled, avoid, True).run(start)

    small, gaps = min(_ROUGH_BOND, bond), [ground.gap]
    rough = {s: run(starts(s, 1, small, [], 0), small, hopping / 100) for s in members}
    rivals = sorted(members, key=lambda sector: rough[sector].energy)[:_RIVALS]
    for sector in {*rivals, *filter(members.get, members)}:
        coarse = run(rough[sector].state, max(small, bond // 2), ground.gap / 1000)
        fine = run(coarse.state, bond, ground.gap / 1000)
        # A run that ends on a ground state has found no level within the penalty.
        if sum(abs(overlap(state, fine.state)) ** 2 for state in members[sector]) < 0.5:
            gaps.append(fine.energy - abs(coarse.energy - fine.energy) - lowest)
    return max(min(*gaps, PENALTY * hopping), 0.0)
