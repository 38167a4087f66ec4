"""Which total spins to search for the ground state, when each is a sector of its own.

Without SU(2), the sector of the least Sz holds every total spin S. Here E(S) is sampled by short
DMRG runs: at every S if there are few, and else at doubling distances from the lowest, and at the
highest. A sample says little by itself, since a ferromagnet's is exact and a singlet's far too
high. So a spin is dropped only if its sample lies above the ground state by more than its error.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

_FEW = 10  # up to so many spins are all sampled


class Sample(NamedTuple):
    energy: float
    error: float  # how far below it the sector's lowest level may lie


class SpinScreen:
    def __init__(self, sectors: Sequence[int], sample: Callable[[int], Sample]) -> None:
        """`sectors` go from the lowest spin up, and `sample` makes a short run in one."""
        self._sectors, self._sample, self._known = list(sectors), sample, dict[int, Sample]()
        doubling = (sectors[2**k] for k in range((len(sectors) - 1).bit_length()))
        self._sampled(sectors if len(sectors) <= _FEW else [sectors[0], *doubling, sectors[-1]])

    def _sampled(self, sectors: Iterable[int]) -> bool:
        """Sample those of the sectors that are new, and tell whether there were any."""
        new = {s: self._sample(s) for s in dict.fromkeys(sectors) if s not in self._known}
        self._known |= new
        return bool(new)

    def _spanning(self, sectors: Iterable[int]) -> list[int]:
        """Return all from the lowest of these spins to the highest, and one more on each side."""
        places = list(map(self._sectors.index, sectors))
        return self._sectors[max(min(places) - 1, 0) : max(places) + 2]

    def likely(self) -> list[int]:
        """Return the sectors to search first: the lowest spin, and where the samples lead down."""
        while True:
            near = self._spanning([min(self._known, key=self._known.__getitem__)])
            if not self._sampled(near):
                return list(dict.fromkeys([self._sectors[0], *near]))

    def possible(self, lowest: Sequence[int], found: Mapping[int, float]) -> list[int]:
        """Return all sectors that must be searched.

        `found` has the energies of those searched so far, and `lowest` are the best among them.
        Twice the most by which any sample has proved too high counts as an error of all.
        """
        self._sampled(found)
        missed = 2 * max(self._known[sector].energy - energy for sector, energy in found.items())
        while True:
            floors = {s: x.energy - max(x.error, missed) for s, x in self._known.items()}
            rivals = [s for s, floor in floors.items() if floor <= min(found.values())]
            if not self._sampled(self._spanning([*lowest, *rivals])):
                return sorted({*self._spanning(lowest), *rivals}, key=self._sectors.index)
