"""Subspace expansion: when a sweep cuts a bond, it also keeps the states that H leads to.

A pair of sites sees a hop that starts outside it only if the outer basis holds the state with
the electron taken away. So for the terms A (x) B that cross a bond, the leading states of
sum A rho A^+ that the basis lacks are added to it (Hubig et al. 2015). They have room of their
own, as in controlled bond expansion (Gleis, Li and von Delft 2023), and leave the state as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._complete import sector_of
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._state import total_charge
from mpsrixs.mps.blocks._tensor import Tensor, unpacked
from mpsrixs.mps.blocks._truncate import Spectra, Truncation, from_columns, leading_states

_RESERVE = 0.15  # of the bond, where a term reaches past the next site
_PROBE_CHARGES = 1.6  # how far from the mean of each charge a probed sector may lie
Columns = dict[int, Array]  # charge -> orthonormal states


def _with_new_states(basis: Columns, wanted: Columns, room: int, floor: float) -> Columns:
    """Add the leading directions of `wanted` that the basis lacks, down to the weight `floor`."""
    found = {}
    for key, block in wanted.items():
        known = basis.get(key, block[:, :0])
        if known.shape[1] < len(block):
            others = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
            outside = others.conj().T @ block
            found[key] = known, others, *np.linalg.eigh(outside @ outside.conj().T)
    ranked = sorted(
        ((-weight, key) for key, (_, _, weights, _) in found.items() for weight in weights.tolist())
    )
    chosen = [key for weight, key in ranked[:room] if -weight > floor]
    return basis | {
        key: np.hstack([known, others @ vectors[:, -count:]])
        for key, (known, others, _, vectors) in found.items()
        if (count := chosen.count(key))
    }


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
        reserve = int(_RESERVE * limits.max_bond + 0.5) if terms else 0
        cut = Truncation(limits.max_bond - reserve, limits.cutoff)
        own = leading_states(pairs, rightwards, cut)
        basis = {key: vectors for key, (_, vectors) in own.items()}
        room = limits.max_bond - cut.largest
        if room > reserve:  # a pair holds a term on neighbours, so those get only spare room
            terms = mpo.crossing_terms(site, rightwards, self.hopping, neighbours=True)
        if terms and room:
            sectors, floor = sector.sizes(pair, bond, rightwards), max(limits.cutoff, 1e-14)
            weight = sum(values.sum() for values, _ in own.values())
            roots = {key: v * np.sqrt(values / weight) for key, (values, v) in own.items()}
            acted = self.environment.acted(
                site, from_columns(pair, rightwards, roots), terms, rightwards
            )
            wanted = {
                key: block if rightwards else block.conj().T
                for key, block in acted.matrices()
                if key in sectors
            }
            basis = _with_new_states(basis, wanted, room, floor)
        if self.probes:
            lowest = self._lowest_states(
                site, pair, sector.sizes(pair, bond, rightwards), own, rightwards
            )
            basis = _with_new_states(basis, lowest, len(lowest), 1e-6)
        limits.record(cut.discarded, sum(block.shape[1] for block in basis.values()))
        return from_columns(pair, rightwards, basis)

    def _lowest_states(
        self, site: int, pair: Tensor, sectors: dict[int, int], own: Spectra, rightwards: bool
    ) -> Columns:
        mean = np.average(list(map(unpacked, own)), 0, [w.sum() for w, _ in own.values()])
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
