"""The Hamiltonian that MPS tasks receive: a quimb MPO, and the model that it came from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpsrixs.mps.blocks._mpo import Mpo, shifted
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.on_quimb._convert import QuimbMpo, labels_of, mpo_to_quimb, read_mpo
from mpsrixs.runtime._task import Context


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    mpo: QuimbMpo  # None with SU(2), where its entries depend on the state's spins
    chain: Chain

    @cached_property
    def blocks(self) -> Mpo:
        blocks = read_mpo(self.mpo, labels_of(self.chain.legs)) if self.mpo else self.chain.mpo_of()
        assert blocks
        return blocks

    def minus(self, energy: float) -> Mpo:
        return shifted(self.blocks, energy)

    def operator(self, operator: Any) -> QuimbMpo:
        return mpo_to_quimb(self.chain.mpo_of(operator))


def build_hamiltonian(context: Context, chain: Chain) -> Hamiltonian:
    return Hamiltonian(None if isinstance(chain, Su2Chain) else mpo_to_quimb(chain.mpo_of()), chain)
