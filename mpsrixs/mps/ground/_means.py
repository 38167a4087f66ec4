"""The means of operators in the ground manifold."""

import numpy as np

from mpsrixs.krylov._space import ComplexArray
from mpsrixs.model._operator import Operator
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._mpo import identity_mpo
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.ground._manifold import GroundSearch
from mpsrixs.mps.on_quimb._convert import to_blocks
from mpsrixs.runtime._task import Context


def manifold_means(
    context: Context, h: Hamiltonian, ground: GroundSearch, operators: list[Operator]
) -> ComplexArray:
    """Return the mean of each operator, which must keep the charges, over the ground states.

    Each is contracted only from its first site to its last, between the environments of <G|G>.
    """
    chain, doublet = h.chain, ground.summary.doublet
    assert isinstance(chain, LatticeChain)
    states = list(map(to_blocks, ground.states))
    norms = [Environment(state, identity_mpo(chain.legs), state) for state in states]

    def mean(operator: Operator) -> complex:
        first, mpo = chain.local_mpo(operator)
        return complex(np.mean([around.with_inserted(first, mpo) for around in norms]))

    if doublet:  # the state stands for a + g a or a - g a, which have the mean of a and g a
        return np.array([(mean(o) + mean(doublet.symmetry.moved(o))) / 2 for o in operators])
    return np.array(list(map(mean, operators)))
