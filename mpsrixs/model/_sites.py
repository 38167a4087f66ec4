"""Modes, and the kinds of site that are made of them. A new kind of site goes here alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property
from itertools import combinations, cycle, islice

import numpy as np
from numpy.typing import NDArray

Charge = tuple[int, ...]  # the conserved numbers of particles
# Each kind's value is the change that it makes to its mode's occupation.
CREATE, NUMBER, DESTROY = 1, 0, -1


@dataclass(frozen=True)
class Mode:
    name: str
    charge: Charge  # of one quantum
    partner: int  # the mode that spin inversion turns it into
    fermionic: bool = True


SPIN_NAMES = ("up", "down")
_D_ORBITALS = ("z2", "zx", "yz", "x2y2", "xy")
ORBITAL_GROUPS = {
    "p": ("px", "py", "pz"),
    "d": _D_ORBITALS,
    "f": ("fz3", "fxz2", "fyz2", "fzx2y2", "fxyz", "fxx2y2", "fyx2y2"),
    "t2g": ("zx", "yz", "xy"),
    "eg": ("z2", "x2y2"),
    "ligands": tuple(f"L_{name}" for name in _D_ORBITALS),
}


def _named_modes(first: int, *groups: str) -> Iterator[Mode]:
    """Yield the modes by which a user names the spin-orbitals of an ion."""
    for k, orbital in enumerate(name for group in groups for name in ORBITAL_GROUPS[group]):
        for s, spin in enumerate(SPIN_NAMES):
            yield Mode(f"{spin}, {orbital}", (1 - s, s), first + 2 * k + 1 - s)


# Checkpoints hold the numbers of the modes, so a new mode goes to the end.
UP, DOWN, BOSON, MIXED_DOWN, VALENCE, CORE, _NAMED = range(7)
SPIN_UP, SPIN_DOWN, MIXED_SPIN_DOWN = range(_NAMED + 20, _NAMED + 23)  # after d and ligands
MIXED = {DOWN: MIXED_DOWN, SPIN_DOWN: MIXED_SPIN_DOWN}
_PHYSICAL = (
    Mode("up", (1, 0), DOWN),
    Mode("down", (0, 1), UP),
    Mode("boson", (0, 0), BOSON, fermionic=False),
    Mode("down", (1, 0), UP),  # where H turns spins, only the total is conserved
    # Each spin-orbital of an ion is a site of its own, with one of these two modes.
    Mode("valence", (1, 0), VALENCE),
    Mode("core", (0, 1), CORE),
    *_named_modes(_NAMED, "d", "ligands"),
    # A spin S is 2 S Schwinger bosons, which carry the charges of electrons but no fermion sign.
    Mode("up", (1, 0), SPIN_DOWN, fermionic=False),
    Mode("down", (0, 1), SPIN_UP, fermionic=False),
    Mode("down", (1, 0), SPIN_UP, fermionic=False),
)
_ON_LATTICES = UP, DOWN, BOSON, MIXED_DOWN, SPIN_UP, SPIN_DOWN, MIXED_SPIN_DOWN
_TAG = 16  # a multiple of 4, so that the charges still give the signs of fermions


class Fixed(IntEnum):
    """The numbers of electrons that are the same in all states of a thermal ensemble."""

    NONE, TOTAL, EACH_SPIN = range(3)


def ancilla_mode(mode: int, fixed: Fixed) -> int:
    """Return the copy of a mode with which a thermal state is purified (`_purification.py`)."""
    return len(_PHYSICAL) + len(_ON_LATTICES) * fixed + _ON_LATTICES.index(mode)


def _ancilla(mode: int, fixed: Fixed) -> Mode:
    """A `fixed` number is conserved on the ancillas alone, and needs a charge of its own.

    One integer holds both that number and the joint one, as its digits would. So an ancilla's
    particle adds a further `_TAG` to the charge of its spin, or half of that to both charges if
    only the total is fixed.
    """
    own = _PHYSICAL[mode]
    more = ((0, 0), (sum(own.charge) / 2,) * 2, own.charge)[fixed]
    charge = tuple(round(x + _TAG * y) for x, y in zip(own.charge, more, strict=True))
    return replace(own, charge=charge, partner=ancilla_mode(own.partner, fixed))


MODES = (*_PHYSICAL, *(_ancilla(mode, fixed) for fixed in Fixed for mode in _ON_LATTICES))
MODES += tuple(_named_modes(len(MODES), "p", "f"))
ORBITAL_OF_MODE = {  # the orbital and the spin of each mode that a user can name
    k: (orbital, SPIN_NAMES.index(spin))
    for k, (spin, _, orbital) in enumerate(mode.name.partition(", ") for mode in MODES)
    if orbital
}
ORBITAL_NAMES = tuple(dict.fromkeys(orbital for orbital, _ in ORBITAL_OF_MODE.values()))


def charge_added(changes: Iterable[tuple[int, int]]) -> Charge:
    """Return the charge of some (mode, number of quanta)."""
    total = [0] * len(MODES[0].charge)
    for mode, count in changes:
        for k, unit in enumerate(MODES[mode].charge):
            total[k] += count * unit
    return tuple(total)


def inverted(charge: Charge) -> Charge:
    """Return what spin inversion makes of a charge."""
    return charge[::-1]


@dataclass(frozen=True)
class LocalSpace:
    """A site's states, as the occupations of its modes. Fermions are created in that order."""

    modes: tuple[int, ...]  # ascending
    states: tuple[tuple[int, ...], ...]

    @cached_property
    def charges(self) -> tuple[Charge, ...]:
        return tuple(charge_added(zip(self.modes, state, strict=True)) for state in self.states)

    @cached_property
    def parity(self) -> NDArray[np.float64]:
        return np.diag([(-1.0) ** count for count in self.fermions])

    @cached_property
    def fermions(self) -> list[int]:
        """Count the fermions in each state."""
        return (np.array(self.states) @ [int(MODES[m].fermionic) for m in self.modes]).tolist()

    def with_spins_mixed(self) -> "LocalSpace":
        return LocalSpace(tuple(MIXED.get(mode, mode) for mode in self.modes), self.states)

    def matrix(self, factors: Iterable[tuple[int, int]]) -> NDArray[np.float64]:
        """Return a product of (mode, kind) as [out, in], projected on the states of the site."""
        return _matrix(self, tuple(factors))

    @cached_property
    def partners(self) -> list[int]:
        """Return the place among the modes to which spin inversion takes each."""
        names = [MODES[mode].name for mode in self.modes]
        return [names.index(MODES[MODES[mode].partner].name) for mode in self.modes]

    def spin_inversion(self) -> NDArray[np.float64]:
        matrix, partners = np.zeros((len(self.states),) * 2), self.partners
        for k, state in enumerate(self.states):
            fermions = [
                partner
                for mode, partner, count in zip(self.modes, partners, state, strict=True)
                if count and MODES[mode].fermionic
            ]
            swaps = sum(a > b for a, b in combinations(fermions, 2))
            matrix[self.states.index(tuple(state[p] for p in partners)), k] = (-1) ** swaps
        return matrix


@cache
def _matrix(space: LocalSpace, factors: tuple[tuple[int, int], ...]) -> NDArray[np.float64]:
    matrix = np.zeros((len(space.states),) * 2)
    fermionic = np.array([MODES[mode].fermionic for mode in space.modes])
    places = {state: k for k, state in enumerate(space.states)}
    for k, state in enumerate(space.states):
        counts, amplitude = list(state), 1.0
        for mode, kind in reversed(factors):
            at = space.modes.index(mode)
            before, counts[at] = counts[at], counts[at] + kind
            amplitude *= math.sqrt(max(before, counts[at], 0)) if kind else before
            if fermionic[at] and kind:
                amplitude *= (counts[at] in (0, 1)) * (-1) ** int(fermionic[:at] @ counts[:at])
        if tuple(counts) in places:
            matrix[places[tuple(counts)], k] = amplitude
    return matrix


HUBBARD = LocalSpace((UP, DOWN), ((0, 0), (1, 0), (0, 1), (1, 1)))
T_J = LocalSpace((UP, DOWN), ((0, 0), (1, 0), (0, 1)))
VALENCE_ORBITAL, CORE_ORBITAL = (LocalSpace((mode,), ((0,), (1,))) for mode in (VALENCE, CORE))
# The same space on every site; or one for each, as for spins of different sizes.
Spaces = LocalSpace | tuple[LocalSpace, ...]


@cache
def spin_space(twice_spin: int) -> LocalSpace:
    """Return the states of a spin S, from Sz = S down to -S."""
    states = tuple((twice_spin - down, down) for down in range(twice_spin + 1))
    return LocalSpace((SPIN_UP, SPIN_DOWN), states)


def each_site(space: Spaces, sites: int) -> tuple[LocalSpace, ...]:
    return tuple(islice(cycle(space), sites)) if isinstance(space, tuple) else (space,) * sites


@dataclass(frozen=True, order=True)
class PhononCutoff:
    """The most quanta on each site; or, with far fewer states, on all sites together."""

    quanta: int
    in_total: bool = False

    @property
    def space(self) -> LocalSpace:
        return LocalSpace((BOSON,), tuple((count,) for count in range(self.quanta + 1)))
