"""Subspace expansion: when a sweep cuts a bond, it also keeps the states that H leads to.

A pair of sites sees a hop that starts outside it only if the outer basis holds the state with
the electron taken away. So for the terms A (x) B that cross a bond, the leading states of
sum A rho A^+ that the basis lacks are added to it (Hubig et al. 2015). They have room of their
own, as in controlled bond expansion (Gleis, Li and von Delft 2023), and leave the state as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._complete import sector_of
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._state import total_charge
from mpsrixs.mps.blocks._tensor import Leg, Tensor, sectors_of, unpacked
from mpsrixs.mps.blocks._truncate import Basis, Truncation, from_columns, leading_states

_RESERVE = 0.15  # of the bond, where a term reaches past the next site
_PROBE_CHARGES = 1.6  # how far from the mean of each charge a probed sector may lie


@cache
def _reserve(legs: tuple[Leg, ...]) -> float:
    """Where places without charge lie between the others, the main hops need the reserve too."""
    return _RESERVE * len(set(map(any, legs)))


@dataclass(frozen=True)
class Expansion:
    environment: Environment  # of H, in the state that is being swept
    hopping: float
    # Also keep the block's lowest state at each nearby filling. Electrons can then move to a
    # well that no hop reaches.
    probes: bool = False

    def basis(
        self, site: int, pairs: Sequence[Tensor], rightwards: bool, limits: Truncation
    ) -> Tensor:
        """Return the new tensor of the site that the sweep leaves."""
        state, mpo, pair = self.environment.ket, self.environment.mpo, pairs[0]
        sector, bond = sector_of(mpo.legs, total_charge(state)), site + 1
        if whole := sector.complete_isometry(pair, bond, rightwards, limits):
            return whole
        site += not rightwards
        terms = mpo.crossing_terms(site, rightwards, self.hopping, neighbours=False)
        reserve = int(_reserve(mpo.legs) * limits.max_bond + 0.5) if terms else 0
        cut = Truncation(limits.max_bond - reserve, limits.cutoff)
        basis = own = leading_states(pairs, rightwards, cut, exact=True)
        room = limits.max_bond - cut.largest
        if room > reserve:  # a pair holds a term on neighbours, so those get only spare room
            terms = mpo.crossing_terms(site, rightwards, self.hopping, neighbours=True)
        if (terms and room) or self.probes:
            keys = sectors_of(own.side)[0].tolist()
            allowed = np.array([sector.allows(bond, key) for key in keys])
        if terms and room:
            roots = own.tensor(rightwards, np.sqrt(np.abs(own.weights / own.weights.sum())))
            acted = self.environment.acted(site, roots, terms, rightwards)
            wanted = acted if rightwards else acted.adjoint()
            basis = basis.widened(wanted, allowed, room, max(limits.cutoff, 1e-14))
        if self.probes and (
            lowest := self._lowest_states(
                site, pair, sector.sizes(pair, bond, rightwards), own, rightwards
            )
        ):
            wanted = from_columns(pair, rightwards, lowest)
            wanted = wanted if rightwards else wanted.adjoint()
            basis = basis.widened(wanted, allowed, len(lowest), 1e-6)
        limits.record(cut.discarded, int(basis.kept.sum()))
        return basis.tensor(rightwards)

    def _lowest_states(
        self, site: int, pair: Tensor, sectors: dict[int, int], own: Basis, rightwards: bool
    ) -> dict[int, Array]:
        charges = list(map(unpacked, sectors_of(own.side)[0].tolist()))
        mean = np.average(np.repeat(charges, own.counts, axis=0), 0, own.weights)
        near = {
            key: np.eye(size)
            for key, size in sectors.items()
            if np.abs(unpacked(key) - mean).max() < _PROBE_CHARGES
        }
        if not near:
            return {}
        terms = self.environment.mpo.block_terms(site, rightwards)
        block = self.environment.acted(
            site, from_columns(pair, rightwards, near), terms, rightwards
        )
        return {key: np.linalg.eigh(h)[1][:, :1] for key, h in block.matrices()}
