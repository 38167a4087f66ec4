"""Subspace expansion: when a sweep cuts a bond, it also keeps the states that H leads to.

A pair of sites sees a hop that starts outside it only if the outer basis holds the state with
the electron taken away. So a term A (x) B that crosses the bond adds A rho A^+, with a small
weight, to the density matrix rho (White 2005; Hubig et al. 2015). The state itself is unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.mps._complete import complete_isometry, sectors_of
from mpsrixs.mps._environment import Environment
from mpsrixs.mps._state import electrons_of
from mpsrixs.mps._tensor import Tensor, charge_of, product
from mpsrixs.mps._truncate import Spectra, Truncation, from_columns, isometry, leading_states

_PROBE = 0.03  # the amplitude of a block's lowest state, beside the state's own
_PROBE_CHARGES = 1.6  # how far from the mean number of each spin a probed sector may lie


@dataclass(frozen=True)
class Expansion:
    environment: Environment  # of H, in the state that is being swept
    strength: float  # the amplitude of the added states, for a term as large as the hopping
    hopping: float
    # Also keep the block's lowest state at each nearby filling. Electrons can then move to a
    # well that no hop reaches.
    probes: bool = False

    def basis(
        self, site: int, pairs: Sequence[Tensor], rightwards: bool, limits: Truncation
    ) -> Tensor:
        """Return the new tensor of the site that the sweep leaves."""
        state, first = self.environment.ket, pairs[0]
        if whole := complete_isometry(
            first, site + 1, len(state), electrons_of(state), rightwards, limits
        ):
            return whole
        cut = limits.fresh()
        own = leading_states(pairs, rightwards, cut)
        basis = from_columns(first, rightwards, {key: v for key, (_, v) in own.items()})
        site += not rightwards
        # A pair holds a term on neighbours, so those get only the room that is to spare.
        terms = self.environment.mpo.crossing_terms(
            site, rightwards, self.hopping, neighbours=cut.largest < limits.max_bond
        )
        probes = self._lowest_states(site, first, own, rightwards) if self.probes else {}
        if not (terms or probes):
            limits.record(cut.discarded, cut.largest)
            return basis

        weight = sum(values.sum() for values, _ in own.values())
        roots = {key: v * np.sqrt(values / weight) for key, (values, v) in own.items()}
        wanted = [from_columns(first, rightwards, roots)]
        if terms:
            added = self.environment.acted(site, wanted[0], terms, rightwards)
            wanted.append(added.layout.holding(self.strength * added.data))
        if probes:
            wanted.append(from_columns(first, rightwards, probes))
        wider = Truncation(limits.max_bond + len(probes), limits.cutoff * self.strength**2)
        basis = isometry(wanted, rightwards, wider)
        kept = product(basis, wanted[0], 1) if rightwards else product(wanted[0], basis, 2)
        displaced = 1 - np.linalg.norm(kept.data) ** 2 - 30 * np.finfo(kept.data.dtype).eps
        limits.record(cut.discarded + max(float(displaced), 0.0), wider.largest)
        return basis

    def _lowest_states(
        self, site: int, pair: Tensor, own: Spectra, rightwards: bool
    ) -> dict[int, np.ndarray]:
        state, terms = self.environment.ket, self.environment.mpo.block_terms(site, rightwards)
        mean = np.average(list(map(charge_of, own)), 0, [w.sum() for w, _ in own.values()])
        sectors = sectors_of(pair, site + rightwards, len(state), electrons_of(state), rightwards)
        near = {
            key: np.eye(size)
            for key, size in sectors.items()
            if np.abs(charge_of(key) - mean).max() < _PROBE_CHARGES
        }
        if not near:
            return {}
        block = self.environment.acted(site, from_columns(pair, rightwards, near), terms, rightwards)
        return {key: _PROBE * np.linalg.eigh(h)[1][:, :1] for key, h in block.matrices()}
