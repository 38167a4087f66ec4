"""Two levels too close to order, which a symmetry g tells apart: a + g a, and a - g a.

A pair of holes bound to either end of a ladder is such a case. The state a needs half the bond.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mpsrixs.model._symmetry import Symmetry
from mpsrixs.mps.blocks._environment import matrix_in, overlap
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, scaled, total_charge
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian

_SPANNED = 0.95  # g must have eigenvalues this near to 1 and -1 within the pair
_BROKEN = 0.01  # a state with less overlap than this with its image is taken as it is


def broken_state(
    h: Hamiltonian, pair: Sequence[Mps], bond: int
) -> tuple[Mps, Symmetry, float] | None:
    """Return a, g and the splitting, if the pair is of that kind."""
    chain, families = h.chain, [MultiTargetMps.of(state) for state in pair]
    # Spin inversion comes first, since it leaves each core hole in its place.
    for g in sorted(chain.symmetries()[1:]):
        images = [chain.moved(g, family).members()[0] for family in families]
        if len(set(map(total_charge, [*pair, *images]))) > 1:
            continue
        action = np.array([[overlap(state, image) for image in images] for state in pair])
        parities, sums = scipy.linalg.eigh(action, matrix_in(families))
        if parities[0] > -_SPANNED or parities[1] < _SPANNED:
            continue
        odd, even = np.diag(sums.conj().T @ matrix_in(families, h.blocks) @ sums).real
        state: Mps | None = pair[0]
        if abs(action[0, 0]) > _BROKEN:
            weights = sums.sum(axis=1).tolist()
            parts: list[Summand] = [(w, None, x) for w, x in zip(weights, pair, strict=True)]
            state = fit(parts, Truncation(bond, 1e-14), 1e-12)
        assert state
        return scaled(state, 1 / float(np.linalg.norm(state[0].data))), g, float(abs(odd - even))
    return None
