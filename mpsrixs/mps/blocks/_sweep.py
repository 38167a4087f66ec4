"""The two-site sweep that DMRG, correction vectors, sums of MPS and TDVP all share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.mps.blocks._complete import ChargeSector
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._legs import NO_LEG, negated
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, legs_of
from mpsrixs.mps.blocks._tensor import Bond, Tensor, pair_of, product, reshaped, zeros
from mpsrixs.mps.blocks._truncate import Truncation, isometry

# (c, O, psi) stands for c O |psi>, where None is the identity.
Summand = tuple[complex, Mpo | None, Mps]
_ROUNDING = 1e-13  # a sum counts as zero if |sum| <= this * sum |term|


class Sweep:
    """An MPS that is updated two sites at a time, and the environments that depend on it."""

    def __init__(self, state: Mps, limits: Truncation) -> None:
        self.state, self.limits = list(state), limits
        self.legs = legs_of(state)
        self.expansion: Expansion | None = None
        self._environments: list[Environment] = []

    def against(self, mpo: Mpo | None, ket: Mps | None = None) -> Environment:
        """Return the environments of <state| MPO |ket>, which stay up to date during the sweep.

        With no MPO they are those of the overlap. With no ket, it is the swept state itself.
        """
        environment = Environment(self.state, mpo, ket or self.state)
        self._environments.append(environment)
        return environment

    def put(self, site: int, tensor: Tensor) -> None:
        """Replace one MPS tensor, and invalidate the environments that contain it."""
        self.state[site] = tensor
        for environment in self._environments:
            environment.forget(site)

    def pair(self, site: int) -> Tensor:
        return pair_of(self.state[site], self.state[site + 1])

    def split(self, site: int, pairs: Sequence[Tensor], rightwards: bool) -> list[Tensor]:
        """Split two-site tensors into one shared, truncated isometry and a centre tensor each.

        The isometry and the first centre replace `site` and `site + 1`, with the orthogonality
        centre on the right if `rightwards`. All the centres are returned.
        """
        pairs = [reshaped(pair, self.legs[site], negated(self.legs[site + 1])) for pair in pairs]
        if self.expansion:
            basis = self.expansion.basis(site, pairs, rightwards, self.limits)
        else:
            basis = isometry(pairs, rightwards, self.limits)
        centres = [
            product(basis, pair, 1) if rightwards else product(pair, basis, 2) for pair in pairs
        ]
        self.put(site + (not rightwards), basis)
        self.put(site + rightwards, centres[0])
        return centres


def bonds(sites: int, rightwards: bool) -> range:
    return range(sites - 1) if rightwards else range(sites - 2, -1, -1)


def fit(
    summands: Sequence[Summand],
    limits: Truncation,
    rtol: float,
    passes: int = 7,
    window: tuple[int, int] | None = None,
    sector: ChargeSector | None = None,
) -> Mps | None:
    """Return the MPS that minimizes |psi - sum_k c_k O_k psi_k|, or None if the sum is zero.

    This is two-site variational compression (Schollwoeck, Ann. Phys. 326, 96). It makes an odd
    number of one-way `passes`, and stops early once <psi|psi> changes by less than rtol. The
    orthogonality centre ends on site 0. If truncation may be why the sum is zero,
    `limits.discarded` is positive. Outside a `window` (first site, last site) the first summand's
    tensors are kept, and the centres of the summands and of the result are then on the window's
    first site. The result has the legs and the charge of the first term, or those of a `sector`.
    """
    _, mpo, first = summands[0]
    low, high = window or (0, len(first) - 1)
    start, end = first[low].left, first[high].right
    legs = mpo.on(legs_of(first)).out_legs if mpo else legs_of(first)
    end = Bond(end.keys + (mpo.channels[-1][0] if mpo else 0), end.dims)
    if sector:
        legs, end = sector.legs, Bond.of({sector.total: 1})
    inside = [zeros(start, leg, end, NO_LEG, float) for leg in legs[low : high + 1]]
    seeding = Truncation(limits.max_bond, min(1e-14, limits.cutoff))
    sweep = Sweep([*first[:low], *inside, *first[high + 1 :]], limits)
    weights = [weight if weight.imag else weight.real for weight, _, _ in summands]
    environments = [sweep.against(mpo, state) for _, mpo, state in summands]

    def normalized(tensors: list[Tensor]) -> list[Tensor]:
        sizes = [np.linalg.norm(tensor.data) for tensor in tensors]
        return [
            tensor.with_data(tensor.data * (abs(weight) / size))
            for tensor, weight, size in zip(tensors, weights, sizes, strict=True)
            if size and weight
        ]

    def sweeps() -> bool:
        # Start from bases that span all summands: those of one alone miss any orthogonal to it.
        for site in range(low, high - 1):
            if not (seeds := normalized([each.half(site, True) for each in environments])):
                return False
            sweep.put(site, isometry(seeds, True, seeding))
        before = -1.0
        for turn in range(passes):
            for site in range(low, high)[:: 1 if turn % 2 else -1]:
                parts = [environment.projected(site) for environment in environments]
                total: Any = sum(
                    weight * part.data for weight, part in zip(weights, parts, strict=True)
                )
                pairs = [parts[0].with_data(total)]
                if not np.linalg.norm(total):  # it cancels here, but may not further on
                    pairs += normalized(parts)
                    if len(pairs) == 1:
                        return False
                sweep.split(site, pairs, turn % 2 == 1)
            weight = float(np.linalg.norm(total)) ** 2
            if turn % 2 == 0 and abs(weight - before) <= rtol * weight:
                break
            before = weight
        uncancelled = sum(
            abs(w) * np.linalg.norm(part.data) for w, part in zip(weights, parts, strict=True)
        )
        return bool(weight**0.5 > _ROUNDING * uncancelled)

    if sweeps():
        return sweep.state
    limits.discarded = seeding.discarded if seeding.largest == limits.max_bond else 0.0
    return None
