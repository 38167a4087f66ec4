"""The means of operators in the ground manifold."""

import numpy as np

from mpsrixs.krylov._space import ComplexArray
from mpsrixs.model._operator import Operator
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.ground._manifold import GroundSearch
from mpsrixs.mps.on_quimb._convert import to_blocks
from mpsrixs.runtime._task import Context


def manifold_means(
    context: Context, h: Hamiltonian, ground: GroundSearch, operators: list[Operator]
) -> ComplexArray:
    """Return each operator's expectation value, averaged over the degenerate ground states.

    The operators must conserve the charges. Each is contracted only from its first site to its
    last, between the environments of <G|G>.
    """
    chain, doublet = h.chain, ground.summary.doublet
    assert isinstance(chain, LatticeChain | Su2Chain)
    states = list(map(to_blocks, ground.states))
    norms = [Environment(state, None, state) for state in states]
    weights = np.array([batch.weight for batch in ground.summary.batches])

    def mean(operator: Operator) -> complex:
        first, mpo = chain.local_mpo(operator)
        return complex(weights @ [around.with_inserted(first, mpo) for around in norms])

    if doublet:  # the state stands for a + g a or a - g a, which have the mean of a and g a
        return np.array([(mean(o) + mean(doublet.symmetry.moved(o))) / 2 for o in operators])
    return np.array(list(map(mean, operators)))
