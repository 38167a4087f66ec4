"""How the symmetries of H act on a few states. That proves a degeneracy, or shows a state missing.

Energies at a finite bond dimension cannot tell a true degeneracy from a small gap. But if the
symmetries mix some states irreducibly, as translations and time reversal mix k with -k, Schur's
lemma gives them one energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import Operator, from_products, is_real, same, terms_of
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._state import Mps, electrons_of
from mpsrixs.mps._tensor import as_left

_SAMPLES = 48  # occupations drawn from each state
_MOST_MOVES = 12  # of each group; fewer only make a proof less likely
_Blocks = list[dict[tuple[int, int], tuple[int, Matrix]]]  # [site][left charge, site's state]


class _Move(NamedTuple):
    """c+_m -> signs[m] c+_(modes[m]), with the modes m = 2 place + spin."""

    modes: Matrix
    signs: Matrix
    conjugates: bool = False


def _keeps(move: _Move, hamiltonian: Operator) -> bool:
    moved = from_products(
        (
            (a.conjugate() if move.conjugates else a)
            * np.prod([move.signs[2 * site + spin] for spin, site, kind in term if kind]),
            [
                (*divmod(int(move.modes[2 * site + spin]), 2)[::-1], kind)
                for spin, site, kind in term
            ],
        )
        for term, a in terms_of(hamiltonian).items()
    )
    return same(moved, hamiltonian)


def _moves(chain: Chain) -> list[_Move]:
    system, modes = chain.system, np.arange(2 * chain.sites)
    places, ones = np.argsort(chain.line), np.ones(len(modes))
    moves = [
        _Move(2 * places[np.take(g.sites, chain.line)][modes // 2] + modes % 2, ones)
        for g in (*system.abelian[1:_MOST_MOVES], *system.point_group[1:_MOST_MOVES])
    ]
    if system.spin_inversion:
        moves.append(_Move(modes ^ 1, ones))
    if is_real(system.hamiltonian):
        moves.append(_Move(modes, ones, True))
    # Time reversal. Where H turns spins, the two spins of a site are neighbours on the line.
    hamiltonian = chain.in_line(system.hamiltonian)
    for partner in (1, 2)[: 2 - chain.sites % 2]:
        reversal = _Move(modes ^ partner, np.where(modes & partner, -1.0, 1.0), True)
        if _keeps(reversal, hamiltonian):
            moves.append(reversal)
    return moves


def _blocks(state: Mps) -> _Blocks:
    return [
        {(left, s): (right, block) for left, s, right, block in as_left(tensor).blocks()}
        for tensor in state
    ]


def _drawn(blocks: _Blocks, rng: np.random.Generator) -> list[int]:
    """Draw the occupations of the modes, with the probability that the state gives them."""
    key, row, occupied = 0, np.ones(1), []
    for site in blocks:
        options = {s: row @ site[key, s][1] for s in range(4) if (key, s) in site}
        odds = np.array([np.linalg.norm(option) ** 2 for option in options.values()])
        s = list(options)[rng.choice(len(odds), p=odds / odds.sum())]
        key, row = site[key, s][0], options[s]
        occupied += [s % 2, s // 2]
    return occupied


def _amplitude(blocks: _Blocks, occupied: Matrix) -> complex:
    key, row = 0, np.ones(1)
    for site, s in zip(blocks, (occupied[::2] + 2 * occupied[1::2]).tolist(), strict=True):
        if (key, s) not in site:
            return 0
        key, block = site[key, s]
        row = row @ block
    return complex(row[0])


class SymmetryAction:
    """The matrices <a| g |b>, fitted to sampled amplitudes, so that g may be any permutation."""

    def __init__(self, chain: Chain, states: Sequence[Mps]) -> None:
        blocks, rng = list(map(_blocks, states)), np.random.default_rng(0)
        samples = np.array([_drawn(each, rng) for each in blocks for _ in range(_SAMPLES)])
        values = np.array([[_amplitude(each, s) for each in blocks] for s in samples])
        weights = 1 / np.linalg.norm(values, axis=1, keepdims=True)
        sectors, self._count = set(map(electrons_of, states)), len(states)
        self._matrices: list[tuple[Matrix, bool]] = []
        self.outside = 0.0  # the largest share of an image that the states do not span
        for move in _moves(chain):
            images = samples[:, np.argsort(move.modes)]
            if not {(s[::2].sum(), s[1::2].sum()) for s in images} <= sectors:
                continue  # it leads to a sector that was not searched
            targets = [move.modes[s == 1] for s in samples]
            swaps = np.array([np.triu(t[:, None] > t).sum() for t in targets])
            signs = (-1.0) ** swaps * np.where(samples, move.signs, 1).prod(axis=1)
            wanted = weights * signs[:, None] * (values.conj() if move.conjugates else values)
            found = weights * np.array([[_amplitude(each, s) for each in blocks] for s in images])
            matrix = np.linalg.lstsq(found, wanted)[0]
            misfit = np.linalg.norm(found @ matrix - wanted, axis=0) ** 2 / _SAMPLES
            self.outside = max(self.outside, float(misfit.max()))
            self._matrices.append((matrix, move.conjugates))

    @property
    def irreducible(self) -> bool:
        """Tell whether the identity is the only Hermitian matrix that every symmetry keeps."""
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
        values = np.linalg.svd(np.hstack([changes.real, changes.imag]), compute_uv=False)
        return bool(values[-2] > 0.03 + 10 * self.outside**0.5)
