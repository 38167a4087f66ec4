"""Nearly degenerate doublets |a> +- g |a>, where g is a mirror or spin inversion.

An example is a pair of holes that is bound to either end. The symmetry-broken state |a> needs
half the bond dimension of either eigenstate.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mpsrixs.model._symmetry import Symmetry
from mpsrixs.mps.blocks._environment import matrix_in, overlap
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, normalized, total_charge
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian

_SPANNED = 0.95  # within the two states, g must have eigenvalues beyond +- this
_BROKEN = 0.01  # a state with |<psi|g|psi>| below this is already symmetry-broken


def broken_state(
    h: Hamiltonian, pair: Sequence[Mps], bond: int
) -> tuple[Mps, Symmetry, float] | None:
    """Test whether two nearly degenerate states are the doublet |a> +- g |a> of a symmetry g of H.

    If so, return the symmetry-broken state a, g, and the energy splitting; else None. The state a
    needs about half the bond dimension of either eigenstate, and is held to `bond`.
    """
    chain, families = h.chain, [MultiTargetMps.of(state) for state in pair]
    # Spin inversion comes first, since it leaves each core hole on its site.
    for g in sorted(chain.symmetries(list(map(total_charge, pair)))[1:]):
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
        return normalized(state), g, float(abs(odd - even))
    return None
