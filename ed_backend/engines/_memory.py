"""How much memory each stage takes, and the choices that fit it to a limit."""

import math

import numpy as np

from mpsrixs.krylov._hermitian import BATCH, LEAN_BATCH
from mpsrixs.krylov._space import Array
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character
from mpsrixs.runtime._resources import GIB

BASELINE = 0.25 * GIB  # Python, the libraries and the tables
_STORE = GIB / 16  # fresh memory is so slow to touch that a second pass is cheaper beyond this


def stored_vectors(vector: float, memory: float) -> int:
    """Return how many Krylov vectors to store. Those beyond cost a second pass."""
    return max(1, int(min(_STORE, memory / 8) // vector))


def family_rank(shifts: Array, rtol: float) -> int:
    """Return the usual rank of a family that is cut at rtol, from a fit to measured ones."""
    widths = min(np.ptp(shifts.real) / shifts.imag.min(), 200)
    return min(2 * len(shifts), math.ceil(-math.log10(rtol) * (1 + 0.4 * widths)))


def rank_guess(shifts: Array, tolerance: float) -> int:
    """Return the usual rank of the intermediate states: H magnifies what is cut from them."""
    return family_rank(shifts, tolerance / 2)


def _holding_the_basis(rank: int, vector: float, images: float) -> float:
    return (rank + BATCH + 8) * vector + rank * images


def _holding_images(rank: int, vector: float, images: float) -> float:
    return (LEAN_BATCH + 7) * vector + (rank + LEAN_BATCH) * images


def keeps_images_only(rank: int, vector: float, images: float, memory: float) -> bool:
    """Projecting every Krylov vector is slower than projecting the basis, but may be leaner."""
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
    """Count the stored amplitudes, by Burnside's lemma for the up orbits."""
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
