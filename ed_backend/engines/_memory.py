"""Estimates of the memory of each ED stage, and the choices that keep it within a limit.

All sizes are in bytes: `vector` is that of one state, `images` that of its images under all the
emission operators, and `memory` is the limit.
"""

import math

import numpy as np

from mpsrixs.krylov._hermitian import BATCH, LEAN_BATCH
from mpsrixs.krylov._space import Array
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character
from mpsrixs.runtime._resources import GIB

BASELINE = 0.25 * GIB  # Python, the libraries and the tables
_STORE = GIB / 16  # beyond this, recomputing Krylov vectors is faster than touching new memory


def stored_vectors(vector: float, memory: float) -> int:
    """Return how many Krylov vectors to store. The others are recomputed in a second pass."""
    return max(1, int(min(_STORE, memory / 8) // vector))


def family_rank(shifts: Array, rtol: float) -> int:
    """Estimate the rank of the vectors (H - z)^-1 b over all shifts z, by an empirical fit."""
    widths = min(np.ptp(shifts.real) / shifts.imag.min(), 200)
    return min(2 * len(shifts), math.ceil(-math.log10(rtol) * (1 + 0.4 * widths)))


def rank_guess(shifts: Array, tolerance: float) -> int:
    """Estimate the rank of the intermediate states, allowing for H to magnify their error."""
    return family_rank(shifts, tolerance / 2)


def _holding_the_basis(rank: int, vector: float, images: float) -> float:
    return (rank + BATCH + 8) * vector + rank * images


def _holding_images(rank: int, vector: float, images: float) -> float:
    return (LEAN_BATCH + 7) * vector + (rank + LEAN_BATCH) * images


def keeps_images_only(rank: int, vector: float, images: float, memory: float) -> bool:
    """Tell whether to save memory, at a cost in time, by keeping only the basis's images O1 x."""
    whole = _holding_the_basis(rank, vector, images)
    return whole > min(0.6 * memory, 8 * GIB) and _holding_images(rank, vector, images) < whole


def solve_bytes(
    method: str, rank: int, shifts: int, vector: float, images: float, memory: float
) -> float:
    if method == "msbicg-paper":
        return (2 * shifts + 8) * vector + shifts * images
    if method != "msbicg":
        return 10 * vector + shifts * images
    stored = min(300, stored_vectors(vector, memory)) * vector
    if keeps_images_only(rank, vector, images, memory):
        return max(_holding_images(rank, vector, images), stored + min(stored, rank * vector))
    passing = (rank + BATCH + 8) * vector
    return max(passing, (rank + 4) * vector + rank * images, stored + rank * vector)


def sector_size(sites: int, electrons: Charge, group: Character) -> float:
    """Count the amplitudes that a Hubbard sector stores, with Burnside's lemma for up orbits."""
    fixed = []
    for g in group:
        ways, seen = np.eye(1, sites + 1)[0], set()
        for site in range(sites):
            length = 0
            while site not in seen:
                seen.add(site)
                site, length = g.sites[site], length + 1
            if length:
                ways[length:] = ways[length:] + ways[:-length]
        fixed.append(ways[electrons[0]])
    return float(8 * math.ceil(np.mean(fixed) / 8) * float(math.comb(sites, electrons[1])))


def ground_bytes(vector: float, memory: float) -> float:
    return 7 * vector + min(300, stored_vectors(vector, memory)) * vector
