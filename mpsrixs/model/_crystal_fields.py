"""One-electron terms of ions in a crystal, as matrices between real orbitals.

The crystal field is H = sum_kq B^k_q C^k_q in Wybourne's form. Stevens's parameters are converted
to that; see Newman and Ng, Crystal Field Handbook, chapter 2.
"""

from collections.abc import Sequence
from math import perm, sqrt

import numpy as np

from mpsrixs.model._shells import Matrix, chopped, gaunt, in_real_orbitals, turned_orbitals
from mpsrixs.model._wigner import clebsch_gordan

# For each k, and q from 0: Stevens's A_k^q <r^k> over Wybourne's |B^k_q|.
_STEVENS_OVER_WYBOURNE = {
    2: (1 / 2, sqrt(6), sqrt(6) / 2),
    4: (1 / 8, sqrt(5) / 2, sqrt(10) / 4, sqrt(35) / 2, sqrt(70) / 8),
    6: (
        *(1 / 16, sqrt(42) / 8, sqrt(105) / 16, sqrt(105) / 8),
        *(3 * sqrt(14) / 16, 3 * sqrt(77) / 8, sqrt(231) / 16),
    ),
}


def tetragonal_field(ten_dq: float, ds: float = 0.0, dt: float = 0.0) -> Matrix:
    """Return the crystal field of a d shell."""
    levels = np.array([[6, -2, -6], [-4, -1, 4], [-4, -1, 4], [6, 2, -1], [-4, 2, -1]])
    return np.diag(levels @ [ten_dq / 10, ds, dt])


def wybourne_field(ell: int, k: int, q: int, B: complex) -> Matrix:
    """Return B C^k_q for q >= 0, with its Hermitian conjugate, which is the term of -q."""
    term = complex(B) * gaunt(k, ell, ell)[k + q]
    return in_real_orbitals(term + term.conj().T if q else term, ell)


def from_stevens(k: int, q: int, cosine: float, sine: float) -> complex:
    """Return Wybourne's B^k_q, from the A_k^q <r^k> of the cosine and of the sine of q phi."""
    return complex((-1) ** q * complex(cosine, -sine) / _STEVENS_OVER_WYBOURNE[k][q])


def stevens_factor(ell: int, electrons: int, k: int) -> float:
    """Return theta_k of Hund's ground state: of its multiplet J in an f shell, else of its term L.

    It is <sum C^k_0> in the state with M = J, over the value (2J)! / (2^k (2J - k)!) that the
    operator equivalent has there.
    """
    filled = (2 * [*range(ell, -ell - 1, -1)])[:electrons]
    L, S = 2 * sum(filled), min(electrons, 4 * ell + 2 - electrons) if ell == 3 else 0  # doubled
    J = L + S if electrons > 2 * ell else abs(L - S)
    if k > min(L, J):
        return 0.0
    at_top = sum(gaunt(k, ell, ell)[k, ell + m, ell + m] for m in filled)
    # By the Wigner-Eckart theorem, each M_L within |J, J> has a share of the value at M_L = L.
    shares = sum(
        clebsch_gordan(L, M, S, J - M, J) ** 2 * clebsch_gordan(L, M, 2 * k, 0, L)
        for M in range(-L, L + 1, 2)
    )
    return float(at_top * shares / clebsch_gordan(L, L, 2 * k, 0, L) * 2**k / perm(J, k))


def slater_koster(
    ells: tuple[int, int], frames: tuple[Matrix, Matrix], step: Matrix, integrals: Sequence[float]
) -> Matrix:
    """Return <a|H|b> between two ions' real orbitals, each in its own axes.

    `step` leads from the first ion to the second. The two-centre `integrals` are sigma, pi, delta
    and phi, with the signs of Slater and Koster, Phys. Rev. 94, 1498: there the lower l comes
    first, and z points from it to the other.
    """
    z = step / np.linalg.norm(step) * (1 if ells[0] <= ells[1] else -1)
    x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
    bond = np.array([x := x / np.linalg.norm(x), np.cross(z, x), z])
    first, second = (
        turned_orbitals(frame, ell).T @ turned_orbitals(bond, ell)
        for ell, frame in zip(ells, frames, strict=True)
    )
    # Orbitals overlap along the bond if they have the same m, and both the cosine or the sine.
    left, right = (
        [1, -1, 0] if ell == 1 else [0, 1, -1, 2, -2, 3, -3][: 2 * ell + 1] for ell in ells
    )
    along = np.array([[integrals[abs(m)] if m == n else 0.0 for n in right] for m in left])
    return chopped(first @ along @ second.T)
