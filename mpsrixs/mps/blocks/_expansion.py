"""Subspace expansion: a truncated bond also keeps the states to which the terms of H lead.

A two-site update sees a hop from outside its sites only if the block's basis holds the state with
the electron removed. So, for the terms A_k (x) B_k that cross a bond, the basis gains the leading
eigenvectors of Q (sum_k A_k rho A_k^+) Q, where rho is the reduced density matrix and Q projects
out the states already kept (Hubig et al., PRB 91, 155115). As in controlled bond expansion (Gleis
et al., PRL 130, 246402), they enter with zero weight, so the state does not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._complete import sector_of
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._legs import Leg, unpacked
from mpsrixs.mps.blocks._state import total_charge
from mpsrixs.mps.blocks._tensor import Tensor, sectors_of
from mpsrixs.mps.blocks._truncate import Basis, Truncation, from_columns, leading_states

_NEAR_FILLING = 1.6  # a charge sector is tried if each charge is within this of its mean


@cache
def _expansion_share(legs: tuple[Leg, ...]) -> float:
    """Return the share of the bond dimension that is set aside for subspace expansion.

    `legs[site]` lists the charges of a site's states, which are all zero for a phonon.
    """
    charged = [any(leg) for leg in legs]
    # With uncharged (phonon) tensors between the sites, every hop skips a tensor and needs room.
    return 0.30 if any(charged) and not all(charged) else 0.15


@dataclass(frozen=True)
class Expansion:
    environment: Environment  # of H, in the state that is being swept
    hopping: float
    # Whether to keep also the block Hamiltonian's ground state at each nearby filling. Electrons
    # can then move to a distant potential well, which no single hop reaches.
    other_fillings: bool = False

    def basis(
        self, site: int, pairs: Sequence[Tensor], rightwards: bool, limits: Truncation
    ) -> Tensor:
        """Return the isometry that splits the two-site tensors `pairs` of `site` and `site + 1`.

        It is the left factor if `rightwards`, and else the right one. It keeps the leading states
        of their reduced density matrix, and adds those to which the terms of H across the bond lead
        (subspace expansion).
        """
        state, mpo, pair = self.environment.ket, self.environment.mpo, pairs[0]
        # An infinite line allows any charge on a bond, and no basis of it is complete.
        sector, bond = None if mpo.ends else sector_of(mpo.legs, total_charge(state)), site + 1
        if whole := sector and sector.complete_isometry(pair, bond, rightwards, limits):
            return whole
        site += not rightwards
        terms = mpo.crossing_terms(site, rightwards, self.hopping, neighbours=False)
        reserve = int(_expansion_share(mpo.legs) * limits.max_bond + 0.5) if terms else 0
        truncation = Truncation(limits.max_bond - reserve, limits.cutoff)
        basis = own = leading_states(pairs, rightwards, truncation, complete=True)
        room = limits.max_bond - truncation.largest
        if room > reserve:  # two-site updates see nearest-neighbour terms, so these come last
            terms = mpo.crossing_terms(site, rightwards, self.hopping, neighbours=True)
        if (terms and room) or self.other_fillings:
            keys = sectors_of(own.side)[0].tolist()
            allowed = np.array([not sector or sector.allows(bond, key) for key in keys])
        if terms and room:
            roots = own.tensor(rightwards, np.sqrt(np.abs(own.weights / own.weights.sum())))
            acted = self.environment.acted(site, roots, terms, rightwards)
            wanted = acted if rightwards else acted.adjoint()
            basis = basis.widened(wanted, allowed, room, max(limits.cutoff, 1e-14))
        if (
            self.other_fillings
            and sector
            and (
                lowest := self._lowest_states(
                    site, pair, sector.sizes(pair, bond, rightwards), own, rightwards
                )
            )
        ):
            wanted = from_columns(pair, rightwards, lowest)
            wanted = wanted if rightwards else wanted.adjoint()
            basis = basis.widened(wanted, allowed, len(lowest), 1e-6)
        limits.record(truncation.discarded, int(basis.kept.sum()))
        return basis.tensor(rightwards)

    def _lowest_states(
        self, site: int, pair: Tensor, sectors: dict[int, int], own: Basis, rightwards: bool
    ) -> dict[int, Array]:
        """Return the ground state of the sites on one side of a bond, for several charges.

        That block is `site` and all sites left (if `rightwards`) or right of it. The charges are
        those of `sectors` within `_NEAR_FILLING` of the mean in the density matrix `own`. With
        these states in the basis, DMRG can change the number of electrons in the block.
        """
        charges = list(map(unpacked, sectors_of(own.side)[0].tolist()))
        mean = np.average(np.repeat(charges, own.counts, axis=0), 0, own.weights)
        near = {
            key: np.eye(size)
            for key, size in sectors.items()
            if np.abs(unpacked(key) - mean).max() < _NEAR_FILLING
        }
        if not near:
            return {}
        terms = self.environment.mpo.block_terms(site, rightwards)
        block = self.environment.acted(
            site, from_columns(pair, rightwards, near), terms, rightwards
        )
        return {key: np.linalg.eigh(h)[1][:, :1] for key, h in block.matrices()}
