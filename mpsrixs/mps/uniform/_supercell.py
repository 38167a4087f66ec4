"""The run of lattice cells after which a uniform MPS repeats, and its operators as MPOs.

Positions count the MPS tensors from the start of cell 0, in both directions without end. The last
tensor of a supercell is given minus the supercell's charge. So a bond has the same charge keys as
its images, and moving a state by a supercell changes none of its tensors.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

from mpsrixs.model._operator import Operator, support, terms_of, total
from mpsrixs.model._sites import BOSON, CREATE, DESTROY
from mpsrixs.model._symmetry import System
from mpsrixs.mps.blocks._legs import Leg, key_of, unpacked
from mpsrixs.mps.blocks._mpo import Ends, Mpo
from mpsrixs.mps.blocks._section import Section
from mpsrixs.mps.chains._lattice_chain import LatticeChain, chain_of
from mpsrixs.mps.chains._purified_chain import purified
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.runtime._codec import record

# The two channels of H's MPO that `automaton` lists last: no term has begun, and one has ended.
WAITING, DONE = -2, -1


def translated(operator: Operator, sites: int) -> Operator:
    terms = terms_of(operator).items()
    return Operator({tuple((m, site + sites, k) for m, site, k in term): a for term, a in terms})


@record("Supercell")
@dataclass(frozen=True)
class Supercell:
    system: System
    cells: int
    keeps_sz: bool  # if so, Sz is a charge, and zero. Else the state finds its own magnetization.
    su2: bool = False  # whether the state is a singlet, whose bonds hold multiplets
    purified: bool = False  # whether it is a thermal state, with an ancilla beside each tensor

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Leave the cached MPOs behind, which cannot be pickled."""
        return Supercell, tuple(getattr(self, field.name) for field in fields(self))

    @staticmethod
    def smallest(system: System, su2: bool = False) -> "Supercell":
        """Return the shortest supercell with two tensors or more, and an even number of fermions.

        An odd number would give a sign when one supercell is moved past an operator.
        A thermal state has the symmetry of the lattice, and one cell with its ancillas serves.
        """
        assert system.period
        if system.temperature:  # which is left out, so that the cooling to one serves the next
            return Supercell(replace(system, temperature=0.0), 1, system.up is None, su2, True)
        ring = system.sites // system.period
        cells = 2 * ring // math.gcd(system.electrons, 2 * ring)
        return Supercell(system, max(cells, 1 + (system.period == 1)), system.up is None, su2)

    @property
    def period(self) -> int:
        """Count the lattice sites of one cell."""
        return self.system.period or 0

    @property
    def width(self) -> int:
        """Count the tensors of one cell."""
        return self.period * (2 if self.system.phonons else 1) * (2 if self.purified else 1)

    @property
    def sites(self) -> int:
        return self.cells * self.width

    def moved_to(self, cell: int, operator: Operator) -> Operator:
        """Move an operator of the system from its middle cell to another one."""
        return translated(operator, (cell - self.system.sites // self.period // 2) * self.period)

    @cached_property
    def terms(self) -> Operator:
        """Return the terms of H that begin in cell 0, without the constant."""
        terms = terms_of(self.moved_to(0, self.system.hamiltonian)).items()
        first = {term: min((site for _, site, _ in term), default=-1) for term, _ in terms}
        return Operator({term: a for term, a in terms if 0 <= first[term] < self.period})

    @property
    def constant(self) -> float:
        """Return the constant of H for each lattice site."""
        return terms_of(self.system.hamiltonian).get((), 0j).real / self.system.sites

    @property
    def phonon_period(self) -> float:
        """Return 2 pi / frequency of the slowest phonon, or 0 if there is none."""
        quanta = (((BOSON, site, CREATE), (BOSON, site, DESTROY)) for site in range(self.period))
        frequencies = [abs(terms_of(self.terms).get(term, 0)) for term in quanta]
        return 2 * math.pi / min(filter(None, frequencies), default=math.inf)

    def extent(self, *operators: Operator) -> range:
        """Return the cells from the first to the last that some operators act on."""
        sites = [site for operator in operators for site in support(operator)] or [0]
        return range(min(sites) // self.period, max(sites) // self.period + 1)

    @cached_property
    def margin(self) -> int:
        """Count the cells at each end of an open line in which its MPO differs from the bulk's."""
        return len(self.extent(self.terms))

    def line(self, cells: int) -> LatticeChain | Su2Chain:
        """Return an open piece of the lattice, with the terms that fit into it."""
        return _line(self, cells)

    @cached_property
    def chain(self) -> LatticeChain | Su2Chain:
        """Return an open piece of the lattice, long enough that its middle has all terms of H."""
        return self.line(self.cells + 2 * self.margin + 2)

    def key(self, key: int) -> int:
        """Convert a packed charge (N_up, N_down) to the state's own, which may be N alone."""
        return key if self.keeps_sz else key_of([sum(unpacked(key)), 0])

    @cached_property
    def charge(self) -> int:
        electrons = self.system.electrons * self.cells * self.period // self.system.sites
        if self.purified:  # a site and its ancilla together are always half filled
            electrons = 2 * self.cells * sum(self.system.capacities[: self.period])
        return self.key(key_of([electrons // 2] * 2))

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        *others, last = (tuple(map(self.key, leg)) for leg in self.chain.legs[: self.sites])
        return *others, tuple(key - self.charge for key in last)

    def placed(self, mpo: Mpo, cells: range) -> Mpo:
        """Give the MPO of an open piece of the lattice the keys that it has at some cells."""
        positions = self.positions(cells)
        offsets = [self.charge * ((position + 1) % self.sites == 0) for position in positions]
        legs, out_legs = (
            [
                tuple(self.key(x) - offset for x in leg)
                for leg, offset in zip(own, offsets, strict=True)
            ]
            for own in (mpo.legs, mpo.out_legs)
        )
        channels = [tuple(map(self.key, leg)) for leg in mpo.channels]
        return Mpo(legs, channels, mpo.tensors, out_legs)

    def operator(self, operator: Operator, cells: range) -> Mpo:
        """Return the MPO of an operator on some cells, which must cover it."""
        inside = translated(operator, -cells.start * self.period)
        return self.placed(self.line(len(cells)).mpo_of(inside), cells)

    def _bulk(self, cells: range, potential: Operator) -> Mpo:
        cells = range(cells.start - self.margin, cells.stop + self.margin)
        inside = translated(self.line(len(cells)).generator, cells.start * self.period)
        return self.operator(inside + potential, cells)

    @cached_property
    def _periodic(self) -> Mpo:
        return _periodic(self)

    def _places(self, positions: range) -> list[int]:
        return [self.margin * self.width + position % self.sites for position in positions]

    def hamiltonian(self, positions: range, ends: Ends | None = None) -> Mpo:
        return Section(self._periodic, self._places(positions), ends)

    def repeating(self, terms: Operator, positions: range) -> Mpo:
        """Return the sum of a cell's terms over all cells, at some positions."""
        cells = range(-self.margin, self.cells + self.margin + 1)
        summed = total(translated(terms, k * self.period) for k in cells)
        whole = self.operator(summed, range(cells.start, cells.stop + self.margin))
        return Section(whole, self._places(positions), None)

    def with_potential(self, potential: Operator, cells: range, ends: Ends) -> Mpo:
        """Return H + potential on some cells, which must cover the potential."""
        start = self.margin * self.width
        places = range(start, start + len(cells) * self.width)
        return Section(self._bulk(cells, potential), places, ends)

    def positions(self, cells: range) -> range:
        return range(cells.start * self.width, cells.stop * self.width)


# Equal supercells share these two, also when they come from a checkpoint or another process.
@lru_cache(maxsize=16)
def _periodic(supercell: Supercell) -> Mpo:
    return supercell._bulk(range(supercell.cells + 2), Operator())


@lru_cache(maxsize=32)
def _line(supercell: Supercell, cells: int) -> LatticeChain | Su2Chain:
    system, sites = supercell.system, cells * supercell.period
    terms = {
        term: amplitude
        for start in range(0, sites, supercell.period)
        for term, amplitude in terms_of(translated(supercell.terms, start)).items()
        if all(site < sites for _, site, _ in term)
    }
    electrons = system.electrons * sites / system.sites
    piece = replace(system, sites=sites, hamiltonian=Operator(terms), electrons=round(electrons))
    chain = chain_of(piece, tuple(range(sites)))
    chain = purified(chain) if supercell.purified else chain
    return Su2Chain(chain) if supercell.su2 else chain
