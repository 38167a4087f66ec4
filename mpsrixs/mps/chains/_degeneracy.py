"""The representation of H's symmetries on a few MPS, to prove a degeneracy or find one incomplete.

Energies at a finite bond dimension cannot tell a true degeneracy from a small gap. But if the
symmetries mix some states irreducibly, as translations and time reversal mix k with -k, Schur's
lemma gives them one energy.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import least_squares, singular_values
from mpsrixs.model._lattice import Permutation
from mpsrixs.model._operator import Operator, from_products, is_real, same, terms_of
from mpsrixs.model._sites import MODES, LocalSpace, charge_added
from mpsrixs.model._symmetry import System
from mpsrixs.mps.blocks._legs import key_of
from mpsrixs.mps.blocks._state import Mps, total_charge
from mpsrixs.mps.blocks._tensor import as_left

_SAMPLES = 48  # configurations drawn from each state
_MOST_MOVES = 12  # elements used of each group; omitting some cannot give a false proof
_Name = tuple[int, int]  # a mode, and its site on the lattice
_Blocks = list[dict[tuple[int, int], tuple[int, Array]]]  # [site][left charge, site's state]


class _Move(NamedTuple):
    """The symmetry c+_m -> signs[m] c+_(modes[m]), with the modes m numbered along the MPS."""

    modes: Array
    signs: Array
    conjugates: bool = False  # whether it is antiunitary


def _keeps(move: _Move, hamiltonian: Operator, names: list[_Name]) -> bool:
    numbers, products = {name: m for m, name in enumerate(names)}, []
    for term, a in terms_of(hamiltonian).items():
        a, factors = a.conjugate() if move.conjugates else a, []
        for mode, site, kind in term:
            a *= move.signs[numbers[mode, site]] if kind else 1
            factors.append((*names[int(move.modes[numbers[mode, site]])], kind))
        products.append((a, factors))
    return same(from_products(products), hamiltonian)


def _moves(system: System, names: list[_Name], partners: dict[int, int]) -> list[_Move]:
    """List the symmetries of H to try: spatial ones, spin inversion and time reversal.

    `names` lists each mode as (mode, lattice site) along the MPS, and `partners` maps a mode to
    that of opposite spin.
    """
    numbers, modes = {name: m for m, name in enumerate(names)}, np.arange(len(names))
    ones = np.ones(len(names))

    def images(named: Iterable[_Name]) -> Array:
        return np.array([numbers[name] for name in named])

    moves = [
        _Move(images((mode, g.sites[site]) for mode, site in names), ones)
        for g in (*system.abelian[1:_MOST_MOVES], *system.point_group[1:_MOST_MOVES])
    ]
    inversion = images((partners[mode], site) for mode, site in names)
    if system.spin_inversion:
        moves.append(_Move(inversion, ones))
    if is_real(system.hamiltonian):
        moves.append(_Move(modes, ones, True))
    if system.one_species:  # the two spins of a site are then sites themselves
        inversion = images((mode, site ^ 1) for mode, site in names)
    time_reversal = _Move(inversion, np.where(inversion < modes, -1.0, 1.0), True)
    if _keeps(time_reversal, system.hamiltonian, names):
        moves.append(time_reversal)
    return moves


def _blocks(state: Mps) -> _Blocks:
    return [
        {(left, s): (right, block) for left, s, right, block in as_left(tensor).blocks()}
        for tensor in state
    ]


def _drawn(blocks: _Blocks, spaces: Sequence[LocalSpace], rng: np.random.Generator) -> list[int]:
    """Draw mode occupations n from a right-canonical MPS, with probability |<n|psi>|^2."""
    key, row = 0, np.ones(1)
    occupied: list[int] = []
    for site, space in zip(blocks, spaces, strict=True):
        options = {s: row @ site[key, s][1] for s in range(len(space.states)) if (key, s) in site}
        odds = np.array([np.linalg.norm(option) ** 2 for option in options.values()])
        s = list(options)[rng.choice(len(odds), p=odds / odds.sum())]
        key, row = site[key, s][0], options[s]
        occupied += space.states[s]
    return occupied


def _amplitude(blocks: _Blocks, spaces: Sequence[LocalSpace], occupied: Array) -> complex:
    key, row, counts = 0, np.ones(1), iter(occupied.tolist())
    for site, space in zip(blocks, spaces, strict=True):
        s = space.states.index(tuple(next(counts) for _ in space.modes))
        if (key, s) not in site:
            return 0
        key, block = site[key, s]
        row = row @ block
    return complex(row[0])


class SymmetryAction:
    """The matrices D(g) in g |b> = sum_a |a> D(g)[a, b], for some MPS and each symmetry g.

    D is a least-squares fit to amplitudes of configurations drawn by perfect sampling (Ferris and
    Vidal, PRB 85, 165146). So g may be any permutation of the sites, and needs no MPO. The matrices
    show whether symmetry makes the states degenerate, and whether one is missing from their
    multiplet.
    """

    def __init__(
        self,
        system: System,
        owners: Permutation,
        spaces: Sequence[LocalSpace],
        states: Sequence[Mps],
    ) -> None:
        blocks, rng = list(map(_blocks, states)), np.random.default_rng(0)
        samples = np.array([_drawn(each, spaces, rng) for each in blocks for _ in range(_SAMPLES)])
        values = np.array([[_amplitude(each, spaces, s) for each in blocks] for s in samples])
        weights = 1 / np.linalg.norm(values, axis=1, keepdims=True)
        sectors, self._count = set(map(total_charge, states)), len(states)
        self._matrices: list[tuple[Array, bool]] = []
        positions = zip(spaces, owners, strict=True)
        names = [(mode, site) for space, site in positions for mode in space.modes]
        kinds = [mode for mode, _ in names]
        partners = {
            m: s.modes[k] for s in set(spaces) for m, k in zip(s.modes, s.partners, strict=True)
        }
        fermionic = np.array([MODES[mode].fermionic for mode in kinds])
        self.outside = 0.0  # the largest weight of any g |b> outside the span of the states
        for move in _moves(system, names, partners):
            images = samples[:, np.argsort(move.modes)]
            charges = (charge_added(zip(kinds, image, strict=True)) for image in images.tolist())
            if not set(map(key_of, charges)) <= sectors:
                continue  # it leads to a sector that was not searched
            targets = [move.modes[fermionic & (s == 1)] for s in samples]
            swaps = np.array([np.triu(t[:, None] > t).sum() for t in targets])
            signs = (-1.0) ** swaps * (move.signs**samples).prod(axis=1)
            wanted = weights * signs[:, None] * (values.conj() if move.conjugates else values)
            found = weights * np.array(
                [[_amplitude(each, spaces, s) for each in blocks] for s in images]
            )
            matrix = least_squares(found, wanted)
            misfit = np.linalg.norm(found @ matrix - wanted, axis=0) ** 2 / _SAMPLES
            self.outside = max(self.outside, float(misfit.max()))
            self._matrices.append((matrix, move.conjugates))

    @property
    def irreducible(self) -> bool:
        """Tell whether the states form an irreducible representation, and so are degenerate.

        By Schur's lemma, they do if the only Hermitian matrices that every symmetry leaves
        unchanged are multiples of the identity.
        """
        if not self._matrices or self.outside > 1e-2:
            return False
        units = np.eye(self._count**2).reshape(-1, self._count, self._count)
        hermitian = ((1 + 1j) * units + (1 - 1j) * units.mT) / 2
        changes = np.hstack(
            [
                (m @ (hermitian.conj() if conjugates else hermitian) @ m.conj().T - hermitian)
                for m, conjugates in self._matrices
            ]
        ).reshape(len(units), -1)
        values = singular_values(np.hstack([changes.real, changes.imag]))
        return bool(values[-2] > 0.03 + 10 * self.outside**0.5)
