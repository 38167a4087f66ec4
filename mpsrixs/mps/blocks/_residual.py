"""Error estimates for ground states and correction vectors, from their residuals r.

The norm |r| overstates the error: truncation puts most of r at high energies, where it hardly
changes the state. The error itself is (H - z)^-1 r, so that is what is estimated here.
"""

from collections.abc import Sequence

import numpy as np
from opt_einsum import contract

from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._space import Array, ArraySpace
from mpsrixs.mps.blocks._environment import matrix_in, overlap, overlaps
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, recentred
from mpsrixs.mps.blocks._sweep import Summand, Sweep, fit
from mpsrixs.mps.blocks._truncate import Truncation

_ROOM = 1.5  # a residual lies outside the state's bases, so its fit needs a larger bond
_ROUNDING = 1e-12  # the rounding error of |r|^2 from <H^2>, relative to its largest terms


def _resolved(
    residual: Sequence[Summand],
    norm: float,
    mpo: Mpo,
    shift: complex,
    site: int,
    limits: Truncation,
    window: tuple[int, int],
) -> float:
    """Estimate the error |(H - shift)^-1 r| of an approximate solution from its residual r.

    The bound |r| / Im(shift) is far too large, since truncation leaves a residual of high energy.
    So r is compressed to an MPS on the sites in `window`, and the equation is solved once in the
    two-site basis at `site`. `norm` is the exact |r|; the result is multiplied by |r| / |compressed
    r|, for the part that compression lost.
    """
    wider = Truncation(round(_ROOM * limits.max_bond) + 8, min(limits.cutoff, 1e-12))
    if not (fitted := fit(residual, wider, 0, 1, window)):
        return norm / shift.imag
    site = min(site, window[1] - 1)
    sweep = Sweep(recentred(fitted, window[0], site, wider), wider)
    h = LocalOperator(sweep.against(mpo), site, 2)
    local = h.flatten(sweep.pair(site))
    family = hermitian_msbicg(ArraySpace(), h, local, [shift], rtol=0.05, max_matvecs=300).family
    size = float(np.linalg.norm(family.coefficients[:, 0] @ np.asarray(family.basis)))
    return size * max(1.0, norm / float(np.linalg.norm(local)))


def ground_error(state: Mps, excess: Mpo, gap: float, limits: Truncation) -> float:
    """Estimate the error of a normalized ground state psi as |(H - E - i gap)^-1 (H - E) psi|.

    `excess` is the MPO of H - E, with E = <psi|H|psi>, and `gap` is the distance to the next level.
    The residual is compressed to a somewhat larger bond dimension than that of `limits`.
    """
    variance = overlap(state, state, excess.squared).real - _ROUNDING * excess.bound**2
    norm, last = max(variance, 0) ** 0.5, len(state) - 1
    return _resolved([(1, excess, state)], norm, excess, 1j * gap, last // 2, limits, (0, last))


def residual_norms(
    families: list[MultiTargetMps], coefficients: Array, b: Mps, mpo: Mpo, shifts: Array
) -> tuple[Array, Array]:
    """Return |b - (H - z) x(z)| and |x(z)| for every shift z, from <H^2> with no truncation.

    Here H is `mpo`, and x(z) = sum_k coefficients[k, z] |k> over all states k of `families`.
    """

    def mean(operator: Mpo | None) -> Array:
        matrix = matrix_in(families, operator)
        return contract("kz,kl,lz->z", coefficients.conj(), matrix, coefficients).real

    weight = mean(None)
    image = mean(mpo.squared) - 2 * shifts.real * mean(mpo) + np.abs(shifts) ** 2 * weight
    cross = overlaps(families, b, mpo).conj() @ coefficients - shifts * (
        overlaps(families, b).conj() @ coefficients
    )
    return np.sqrt(np.abs(overlap(b, b).real + image - 2 * cross.real)), np.sqrt(np.abs(weight))


def solution_error(
    families: list[MultiTargetMps],
    coefficients: Array,
    b: MultiTargetMps,
    mpo: Mpo,
    shifts: Array,
    norms: tuple[Array, Array],
    limits: Truncation,
    window: tuple[int, int],
) -> float:
    """Estimate a correction vector's error |x - (H - z)^-1 b| at the z with the largest residual.

    Here H is `mpo`, and x(z) = sum_k coefficients[k, z] |k> over all states k of `families`.
    `norms` come from `residual_norms`. Outside the `window` (first site, last site), only the
    residual's norm counts.
    """
    residuals, sizes = norms
    worst = int(np.argmax(residuals))
    shift, parts = complex(shifts[worst]), np.split(coefficients[:, worst], len(families))
    exact = Truncation(2**30, min(limits.cutoff, 1e-14))
    residual: list[Summand] = [(1, None, recentred(b.tensors, b.site, window[0], exact))]
    for family, part in zip(families, parts, strict=True):
        if part.any():
            x = recentred(family.mixed(part), family.site, window[0], exact)
            residual += [(-1, mpo, x), (shift, None, x)]
    rounding = _ROUNDING * ((mpo.bound + abs(shift)) * sizes[worst]) ** 2
    norm = max(residuals[worst] ** 2 - rounding, 0) ** 0.5
    return _resolved(residual, norm, mpo, shift, b.site, limits, window)
