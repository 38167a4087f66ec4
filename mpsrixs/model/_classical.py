"""The classical limit of the phonons, which bounds the ground energy with no phonon cutoff.

The trial state is a coherent state of the phonons, b_i |alpha> = alpha_i |alpha>, times a Slater
determinant of the electrons. Its energy E(alpha, orbitals) follows from Wick's theorem, and by the
variational principle it lies above the ground energy of the model with no cutoff. Each local
minimum of E is a well, such as a polaron or a bipolaron, which the cutoff may have to hold.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._operator import Operator, Term, largest, terms_of, without_numbers
from mpsrixs.model._sites import BOSON, CREATE, DESTROY

Complex = NDArray[np.complex128]
_MOST_DRAGGED = 8  # sites whose phonon is displaced on its own, to find a well of that site
_MOST_ITERATIONS = 150  # A minimization that is cut short still gives an upper bound.


@dataclass(frozen=True)
class Well:
    energy: float
    displacements: Complex  # alpha, [site]
    orbitals: Complex  # the occupied ones as columns, [2 site + spin, electron]


def _normal_ordered(term: Term) -> tuple[int, list[int], list[int]]:
    """Write the electrons' factors as sign c+_a1 ... c+_ak c_bk ... c_b1, and return sign, a, b."""
    steps = [(step, 2 * site + spin) for spin, site, step in without_numbers(term) if spin != BOSON]
    swaps = sum(first[0] < second[0] for first, second in combinations(steps, 2))
    created, destroyed = ([o for step, o in steps if step == kind] for kind in (CREATE, DESTROY))
    return (-1) ** swaps, created, destroyed[::-1]


class TrialEnergy:
    """E = sum_terms amplitude det <c+_a c_b> prod alpha* prod alpha, and its gradient."""

    def __init__(self, hamiltonian: Operator, sites: int) -> None:
        self.sites = sites
        alike = defaultdict(list)
        for term, amplitude in terms_of(hamiltonian).items():
            sign, created, destroyed = _normal_ordered(term)
            # A phonon factor is an index into the list of all alpha*, and then all alpha.
            phonons = [site + sites * (k == DESTROY) for mode, site, k in term if mode == BOSON]
            alike[len(created), len(phonons)].append(
                (sign * amplitude, created, destroyed, phonons)
            )
        self._groups = [
            (np.array(amplitudes), *(np.array(each, dtype=int) for each in indices))
            for amplitudes, *indices in (zip(*rows, strict=True) for rows in alike.values())
        ]

    def __call__(self, alpha: Complex, orbitals: Complex) -> tuple[float, Complex, Complex]:
        """Return E and its derivatives by alpha* and orbitals*, which need not be orthonormal."""
        duals = np.linalg.solve((orbitals.conj().T @ orbitals).T, orbitals.T).T
        projector = duals @ orbitals.conj().T  # its entry [b, a] is <c+_a c_b>
        values, energy = np.concatenate([alpha.conj(), alpha]), 0.0
        force, fock = np.zeros_like(values), np.zeros_like(projector)
        for amplitudes, created, destroyed, phonons in self._groups:
            blocks = projector[destroyed[:, None, :], created[:, :, None]]
            of_electrons, of_phonons = np.linalg.det(blocks), values[phonons].prod(axis=1)
            energy += float((amplitudes @ (of_electrons * of_phonons)).real)
            for k in range(phonons.shape[1]):
                others = values[np.delete(phonons, k, axis=1)].prod(axis=1)
                np.add.at(force, phonons[:, k], amplitudes * of_electrons * others)
            for a, b in np.ndindex(blocks.shape[1:]):
                minors = np.linalg.det(np.delete(np.delete(blocks, a, axis=1), b, axis=2))
                entries = (-1) ** (a + b) * amplitudes * of_phonons * minors
                np.add.at(fock, (created[:, a], destroyed[:, b]), entries)
        moved = fock @ duals
        return energy, force[: self.sites], moved - projector @ moved


def _allowed_orbitals(
    sites: int, electrons: int, up: int | None, double_occupancy: bool
) -> Iterator[NDArray[np.bool_]]:
    """Yield which entries [2 site + spin, electron] of the orbitals may differ from zero."""
    if double_occupancy and up is None:
        yield np.ones((2 * sites, electrons), dtype=bool)
        return
    up = (electrons + 1) // 2 if up is None else up
    same_spin = np.arange(2 * sites)[:, None] % 2 == (np.arange(electrons) >= up)
    if double_occupancy:
        yield same_spin
        return
    # If each site admits one spin only, none is doubly occupied. In two domains the electrons can
    # hop, and in the Neel pattern they gain exchange energy.
    up_sites = up + (sites - electrons) * up // max(electrons, 1)
    for order in (np.arange(sites), np.r_[0:sites:2, 1:sites:2]):
        admitted = np.argsort(order) >= up_sites
        yield same_spin & (np.tile([0, 1], sites) == np.repeat(admitted, 2))[:, None]


def _relaxed(
    energy: TrialEnergy, start: Well, allowed: NDArray[np.bool_], held: list[int], reach: float
) -> Well:
    """Descend to a local minimum by L-BFGS, while the displacements of some sites are held."""
    import scipy.optimize

    sites = energy.sites

    def unpacked(x: NDArray[np.float64]) -> tuple[Complex, Complex]:
        numbers, orbitals = np.array(x).view(complex), np.zeros(allowed.shape, complex)
        orbitals[allowed] = numbers[sites:]
        return numbers[:sites], orbitals

    def with_gradient(x: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        value, by_alpha, by_orbitals = energy(*unpacked(x))
        by_alpha[held] = 0
        return value, 2 * np.concatenate([by_alpha, by_orbitals[allowed]]).view(float)

    x = np.concatenate([start.displacements, start.orbitals[allowed]]).view(float)
    limits = np.where(np.arange(len(x)) < 2 * sites, reach, np.inf)
    found = scipy.optimize.minimize(
        with_gradient,
        x,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-limits, limits),
        options={"maxiter": _MOST_ITERATIONS},
    )
    return Well(found.fun, *unpacked(found.x))


def classical_wells(
    hamiltonian: Operator,
    sites: int,
    electrons: int,
    up: int | None,
    double_occupancy: bool,
    reach: float,
) -> list[Well]:
    """Return the wells that were found with Re alpha and Im alpha within `reach`, lowest first.

    Each search drags some phonons far out, lets the rest follow, and releases them. It so ends in
    the outermost well of that direction, which is the one that a low cutoff misses.
    """
    unit = largest(hamiltonian)
    energy, rng = TrialEnergy(hamiltonian / unit, sites), np.random.default_rng(0)
    singles = np.eye(sites)[np.argsort(-_coupling(hamiltonian, sites))[:_MOST_DRAGGED]]
    patterns = [*singles, np.ones(sites), (-1.0) ** np.arange(sites)]
    drags = [np.zeros(sites), *(sign * pattern for pattern in patterns for sign in (1, -1))]
    wells: list[Well] = []
    for allowed in _allowed_orbitals(sites, electrons, up, double_occupancy):
        lowest = Well(np.inf, np.zeros(sites, complex), np.zeros(allowed.shape, complex))
        for drag in drags:
            # The phase displaces both position and momentum. The noise leaves saddle points.
            alpha = np.where(drag, (0.7 + 0.3j) * reach * drag, lowest.displacements)
            noise = allowed * rng.normal(size=allowed.shape) / (10 * sites**0.5)
            well = Well(np.inf, alpha, lowest.orbitals + noise)
            for held in (np.flatnonzero(drag).tolist(), []):
                orthonormal = allowed * np.linalg.qr(well.orbitals)[0]
                start = Well(np.inf, well.displacements, orthonormal)
                well = _relaxed(energy, start, allowed, held, reach)
            lowest = min(lowest, well, key=lambda each: each.energy)
            wells.append(Well(unit * well.energy, well.displacements, well.orbitals))
    return sorted(wells, key=lambda well: well.energy)


def _coupling(hamiltonian: Operator, sites: int) -> NDArray[np.float64]:
    """Return the size of all that acts on each site's phonon, b+ b aside."""
    sizes = np.zeros(sites)
    for term, amplitude in terms_of(hamiltonian).items():
        for mode, site, _ in term:
            own = term == ((BOSON, site, CREATE), (BOSON, site, DESTROY))
            sizes[site] += abs(amplitude) * (mode == BOSON and not own)
    return sizes
