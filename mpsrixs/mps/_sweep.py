"""The two-site sweep that DMRG, the resolvent, sums and time evolution all share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.mps._environment import Environment
from mpsrixs.mps._mpo import Mpo, identity_mpo
from mpsrixs.mps._state import Mps
from mpsrixs.mps._tensor import (
    NO_LEG,
    SITE,
    Bond,
    Tensor,
    as_left,
    as_right,
    negated,
    product,
    reshaped,
    zeros,
)
from mpsrixs.mps._truncate import Truncation, isometry

# A multiple of a state, or of an MPO applied to it.
Summand = tuple[complex, Mpo | None, Mps]


class Sweep:
    def __init__(self, state: Mps, limits: Truncation) -> None:
        self.state, self.limits = list(state), limits
        self._environments: list[Environment] = []

    def against(self, mpo: Mpo | None, ket: Mps | None = None) -> Environment:
        """Return an environment that follows this state: <state| MPO |ket>, or its own mean."""
        environment = Environment(
            self.state, mpo or identity_mpo(len(self.state)), ket or self.state
        )
        self._environments.append(environment)
        return environment

    def put(self, site: int, tensor: Tensor) -> None:
        self.state[site] = tensor
        for environment in self._environments:
            environment.forget(site)

    def pair(self, site: int) -> Tensor:
        return as_left(self.state[site]) @ as_right(self.state[site + 1])

    def split(self, site: int, pairs: Sequence[Tensor], rightwards: bool) -> list[Tensor]:
        """Truncate the bond after `site` for all the pairs, and return their new centres."""
        pairs = [reshaped(pair, SITE, negated(SITE)) for pair in pairs]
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
    summands: Sequence[Summand], limits: Truncation, rtol: float, passes: int = 7
) -> Mps | None:
    """Return the best MPS for a sum, with its centre on site 0; or None if the sum is zero.

    It makes an odd number of passes, and fewer if the norm has settled to rtol.
    """
    sites = len(summands[0][2])
    _, mpo, first = summands[0]
    start, end = (
        Bond.of({0: 1}),
        Bond(first[-1].right.keys + (mpo.channels[-1][0] if mpo else 0), first[-1].right.dims),
    )
    sweep = Sweep(
        [zeros(start, SITE, end, NO_LEG, float)] * sites, Truncation(limits.max_bond, 1e-14)
    )
    weights = [weight if weight.imag else weight.real for weight, _, _ in summands]
    environments = [sweep.against(mpo, state) for _, mpo, state in summands]
    try:
        # The first bases hold every summand. From one alone, a fit misses those orthogonal to it.
        for site in range(sites - 2):
            halves = [environment.half_left(site) for environment in environments]
            sizes = [np.linalg.norm(half.data) for half in halves]
            seeds = [
                h.layout.holding(h.data * (abs(w) / n))
                for h, w, n in zip(halves, weights, sizes, strict=True)
                if n
            ]
            sweep.put(site, isometry(seeds or halves, True, sweep.limits))
        sweep.limits, before = limits, -1.0
        for turn in range(passes):
            for site in bonds(sites, rightwards=turn % 2 == 1):
                parts = [environment.projected(site) for environment in environments]
                total: Any = sum(
                    weight * part.data for weight, part in zip(weights, parts, strict=True)
                )
                sweep.split(site, [parts[0].layout.holding(total)], turn % 2 == 1)
            weight = float(np.linalg.norm(total)) ** 2
            if turn % 2 == 0 and abs(weight - before) <= rtol * weight:
                break
            before = weight
    except ZeroDivisionError:
        return None
    uncancelled = sum(
        abs(w) * np.linalg.norm(part.data) for w, part in zip(weights, parts, strict=True)
    )
    return sweep.state if weight**0.5 > 1e-9 * uncancelled else None
