"""Starting states for DMRG from the numerical renormalization group (Wilson, RMP 47, 773).

A block grows site by site, and keeps the lowest eigenstates of its own Hamiltonian. The energies
are only approximate. But each filling of the block keeps its own states, so all distributions of
the electrons compete, and there is no local minimum to be caught in.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._complete import sector_of
from mpsrixs.mps.blocks._environment import overlaps
from mpsrixs.mps.blocks._legs import NO_LEG, negated, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, recentred
from mpsrixs.mps.blocks._sweep import Sweep
from mpsrixs.mps.blocks._tensor import Bond, zeros
from mpsrixs.mps.blocks._truncate import Truncation, from_columns

_MOST_FILLINGS = 81  # of one block, nearest to the given density
_MOST_STATES = 2500  # of one block


@dataclass(frozen=True)
class LowStates:
    energies: Array
    states: MultiTargetMps

    def lowest(self, avoid: Sequence[Mps], penalty: float, bond: int) -> Mps:
        """Return the ground state of H + penalty sum_k |avoid_k><avoid_k| within these states.

        It is compressed to the bond dimension `bond`, and serves as a start for DMRG.
        """
        h = np.diag(self.energies)
        for other in avoid:
            amplitudes = overlaps([self.states], other)
            h = h + penalty * np.outer(amplitudes, amplitudes.conj())
        state, last = self.states.mixed(np.linalg.eigh(h)[1][:, 0]), len(self.states.tensors) - 1
        site, limits = self.states.site, Truncation(bond, 1e-14)
        return recentred(recentred(state, site, last, limits), last, 0, limits)


def grow(
    mpo: Mpo, total: int, density: Array, kept: int, rightwards: bool, noise: float
) -> LowStates:
    """Return approximate low eigenstates of `mpo` with the charge `total`, as starts for DMRG.

    A block grows site by site, from the left end if `rightwards`, and keeps up to `kept` of its
    lowest states at each filling. Fillings near density[site, charge] are preferred. Random entries
    of size `noise` in the block's Hamiltonian lift degeneracies.
    """
    sites, rng = len(density), np.random.default_rng(kept)
    filled = np.vstack([0 * density[0], np.cumsum(density, axis=0)])
    ends = Bond.of({0: 1}), Bond.of({total: 1})
    sweep = Sweep(
        [zeros(ends[0], leg, ends[1], NO_LEG, float) for leg in mpo.legs], Truncation(1, 0)
    )
    environment, edge = sweep.against(mpo), ends[not rightwards]
    for site in range(sites)[:: 1 if rightwards else -1]:
        bond, leg = site + rightwards, mpo.legs[site]
        like = zeros(edge, leg, edge, negated(leg), float)
        sizes = sector_of(mpo.legs, total).sizes(like, bond, rightwards)
        distances = {
            key: np.linalg.norm(unpacked(key, density.shape[1]) - filled[bond]) for key in sizes
        }
        near = sorted(sizes, key=distances.__getitem__)[:_MOST_FILLINGS]
        whole = from_columns(like, rightwards, {key: np.eye(sizes[key]) for key in near})
        block = environment.acted(site, whole, mpo.block_terms(site, rightwards), rightwards)
        count, basis = min(kept, _MOST_STATES // len(near)), {}
        for key, h in block.matrices():
            energies, vectors = np.linalg.eigh(h + noise * rng.normal(size=h.shape))
            basis[key] = vectors[:, :count]
        sweep.put(site, from_columns(like, rightwards, basis))
        edge = sweep.state[site].right if rightwards else sweep.state[site].left
    centres = [from_columns(like, rightwards, {key: v[:, None]}) for v in basis[key].T]
    sweep.put(site, centres[0])
    states = MultiTargetMps(sweep.state, site, np.array([centre.data for centre in centres]))
    return LowStates(energies[: len(centres)], states)
