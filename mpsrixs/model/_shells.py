"""Atomic shells as data: their matrices, and the angular parts of Coulomb and of the light.

An orbital |m> is a Condon-Shortley harmonic, and a spin-orbital has the place 2 (m + l) + spin.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import factorial, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._remembered import remembered
from mpsrixs.model._sites import ORBITAL_GROUPS
from mpsrixs.model._wigner import clebsch_gordan

Matrix = NDArray[Any]
SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
LETTERS = "spdf"
_NAME = re.compile(r"(\d?)([spdf])(\d/2)?")


@dataclass(frozen=True)
class Shell:
    """All the spin-orbitals of one l; or only its t2g orbitals, or its states of one j."""

    ell: int
    t2g: bool = False
    twice_j: int | None = None
    principal: int | None = None  # n, which only chooses a table of integrals

    @staticmethod
    def named(name: str) -> "Shell":
        """Read "f", "t2g", "p3/2" or "3d". Raise ValueError if there is no such shell."""
        if name == "t2g":
            return Shell(2, t2g=True)
        if not (found := _NAME.fullmatch(name)):
            raise ValueError(name)
        principal, ell = int(found[1]) if found[1] else None, LETTERS.index(found[2])
        twice_j = int(found[3][0]) if found[3] else None
        if twice_j not in (None, 2 * ell - 1, 2 * ell + 1) or principal in range(ell + 1):
            raise ValueError(name)
        return Shell(ell, False, twice_j if ell else None, principal)

    @property
    def letter(self) -> str:
        return LETTERS[self.ell]

    @property
    def name(self) -> str:
        part = f"{self.twice_j}/2" if self.twice_j else ""
        return "t2g" if self.t2g else f"{self.principal or ''}{self.letter}{part}"

    @property
    def orbitals(self) -> tuple[str, ...]:
        """Return the names of a valence shell's real orbitals, in the order of its matrices."""
        return ORBITAL_GROUPS["t2g" if self.t2g else self.letter]

    @property
    def kept(self) -> list[int]:
        """Return the places of those among all the real orbitals of this l."""
        return list(map(ORBITAL_GROUPS[self.letter].index, self.orbitals))

    @property
    def size(self) -> int:
        return self.twice_j + 1 if self.twice_j else 6 if self.t2g else 4 * self.ell + 2

    @property
    def basis(self) -> Matrix:
        """Return the spin-orbitals as real columns. In them, cubic fields and l.s are both real."""
        if self.t2g:
            return with_spin(np.column_stack([*np.eye(5)[[1, 3]], real_harmonics(2)[:, 4].imag]))
        if not (j := self.twice_j):
            return np.eye(self.size)
        states = [(2 * m, s) for m in range(-self.ell, self.ell + 1) for s in (1, -1)]
        return np.array(
            [
                [
                    clebsch_gordan(2 * self.ell, m, 1, s, j) * (m + s == mj)
                    for mj in range(-j, j + 1, 2)
                ]
                for m, s in states
            ]
        )

    @property
    def orbital_basis(self) -> Matrix:
        """Return a basis in which each real orbital is a state.

        The sine orbitals lose their factor i, which keeps the basis and l.s real.
        """
        orbitals = real_harmonics(self.ell)[:, self.kept]
        return with_spin(orbitals.real + orbitals.imag)


@cache
def real_harmonics(ell: int) -> Matrix:
    """Return the real orbitals as columns over m = -l ... l. Each is a positive polynomial.

    They are m = 0, and then the cosine and the sine of each m; but p has the order x, y, z.
    """
    unit = np.eye(2 * ell + 1, dtype=complex)
    columns = [unit[ell]]
    for m in range(1, ell + 1):
        minus, plus = unit[ell - m] / sqrt(2), (-1) ** m * unit[ell + m] / sqrt(2)
        columns += [minus + plus, 1j * (minus - plus)]
    return np.roll(np.column_stack(columns), -1 if ell == 1 else 0, axis=1)


def chopped(array: Matrix) -> Matrix:
    """Drop what rounding has left of zeros, which would make H complex and its matrix denser."""
    limit = 1e-14 * np.abs(array).max(initial=0)
    real, imaginary = (np.where(np.abs(part) > limit, part, 0) for part in (array.real, array.imag))
    return real + 1j * imaginary


def with_spin(matrix: Matrix) -> Matrix:
    return np.kron(matrix, np.eye(2))


def angular_momentum(ell: int) -> Matrix:
    m = np.arange(-ell, ell + 1)
    raising = np.diag(np.sqrt(ell * (ell + 1) - m[:-1] * m[1:]), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


@cache
def spin_orbit(ell: int) -> Matrix:
    """Return l.s."""
    return np.sum(list(map(np.kron, angular_momentum(ell), SPIN)), axis=0)


def in_real_orbitals(matrix: Matrix, ell: int) -> Matrix:
    """Rewrite matrices between the |m>, without spin."""
    return chopped(real_harmonics(ell).conj().T @ matrix @ real_harmonics(ell))


@remembered
def rotation(frame: Matrix, generators: Matrix) -> Matrix:
    """Return Wigner's D = exp(-i angle axis.J), which turns states to the rows of `frame`."""
    if np.array_equal(frame, np.eye(3)):
        return np.eye(generators.shape[-1])
    from scipy.spatial.transform import Rotation  # most jobs start faster without it

    vector = Rotation.from_matrix(frame.T).as_rotvec()
    angles, states = np.linalg.eigh(np.tensordot(vector, generators, 1))
    return chopped(states * np.exp(-1j * angles) @ states.conj().T)


@remembered
def turned_orbitals(frame: Matrix, ell: int) -> Matrix:
    """Return the real orbitals of the axes `frame` as columns, in those of the global axes."""
    return rotation(frame, in_real_orbitals(angular_momentum(ell), ell)).real


def _three_j(j: tuple[int, int, int], m: tuple[int, int, int]) -> float:
    """Racah's formula, for whole numbers.

    `clebsch_gordan` gives the same but for the last bits, which enter the names of stored pieces.
    """
    (a, b, c), f = j, factorial
    if any(abs(mu) > ell for ell, mu in zip(j, m, strict=True)) or not abs(a - b) <= c <= a + b:
        return 0.0
    square = f(a + b - c) * f(a - b + c) * f(b + c - a) / f(a + b + c + 1)
    square *= np.prod([float(f(ell + mu) * f(ell - mu)) for ell, mu in zip(j, m, strict=True)])
    series = 0.0
    for t in range(a + b - c + 1):
        counts = t, c - b + t + m[0], c - a + t - m[1], a + b - c - t, a - t - m[0], b - t + m[1]
        series += (-1) ** t / np.prod([float(f(k)) for k in counts]) if min(counts) >= 0 else 0
    return float((-1) ** ((a - b - m[2]) % 2) * sqrt(square) * series)


@cache
def gaunt(k: int, left: int, right: int) -> Matrix:
    """Return <left m| C^k_q |right m'> as [k + q, m, m'], with C^k = sqrt(4 pi / (2k + 1)) Y^k."""
    j, table = (left, k, right), np.zeros((2 * k + 1, 2 * left + 1, 2 * right + 1))
    reduced = sqrt((2 * left + 1) * (2 * right + 1)) * _three_j(j, (0, 0, 0))
    for a, c in np.ndindex(table.shape[1:]):
        if abs(q := (m := a - left) - (c - right)) <= k:
            table[q + k, a, c] = (-1) ** (m % 2) * reduced * _three_j(j, (-m, q, m - q))
    return table


def direct_ranks(first: int, second: int) -> range:
    """Return the k > 0 of the Slater integrals F^k between two l."""
    return range(2, 2 * min(first, second) + 1, 2)


def exchange_ranks(first: int, second: int) -> range:
    """Return the k of the G^k."""
    return range(abs(first - second), first + second + 1, 2)


@cache
def _mean_exchange(k: int, first: int, second: int) -> float:
    """Return what G^k takes from the repulsion of two electrons, on average over two shells."""
    return float(Fraction(_three_j((first, k, second), (0, 0, 0)) ** 2 / 2).limit_denominator())


def monopole_within(ell: int, mean: float, F: Mapping[int, float]) -> float:
    """Return the F^0 with which a pair of one shell has this mean repulsion."""
    pairs = (4 * ell + 2) / (4 * ell + 1)
    return mean + pairs * sum(_mean_exchange(k, ell, ell) * radial for k, radial in F.items())


def monopole_between(first: int, second: int, mean: float, G: Mapping[int, float]) -> float:
    """Return the F^0 with which two electrons of different shells have this mean repulsion."""
    return sum((_mean_exchange(k, first, second) * radial for k, radial in G.items()), mean)


@remembered
def _unit_coulomb(k: int, shells: Sequence[tuple[int, Matrix]]) -> Matrix:
    def between(left: tuple[int, Matrix], right: tuple[int, Matrix]) -> Matrix:
        return left[1].T @ with_spin(gaunt(k, left[0], right[0])) @ right[1]

    a, b, c, d = shells
    return np.asarray(np.einsum("qac,qdb->abcd", between(a, c), between(d, b)))


def coulomb(shells: Sequence[tuple[int, Matrix]], integrals: Mapping[int, float]) -> Matrix:
    """Return <ab|cd> = sum_k R^k c^k(a, c) c^k(d, b), given l and a real basis for each index."""
    return np.sum([R * _unit_coulomb(k, shells) for k, R in integrals.items()], axis=0)


def multipole(core: Shell, valence: Shell) -> int | None:
    """Return the rank of the transition: 1 for the dipole, 2 for the quadrupole, or None."""
    return next((k for k in (1, 2) if k in exchange_ranks(core.ell, valence.ell)), None)


@cache
def transition(core: int, valence: int, k: int) -> Matrix:
    """Return the real components of T^k_q = <core m; k q|valence m'>, as [a, valence, core].

    They transform as the real orbitals of l = k do, so a dipole's are x, y and z.
    """
    table = np.zeros((2 * k + 1, 2 * valence + 1, 2 * core + 1))
    for q, m in np.ndindex(2 * k + 1, 2 * core + 1):
        if abs(after := m - core + q - k) <= valence:
            spins = 2 * core, 2 * (m - core), 2 * k, 2 * (q - k), 2 * valence
            table[q, valence + after, m] = clebsch_gordan(*spins)
    return with_spin(np.tensordot(real_harmonics(k).T, table, 1))
