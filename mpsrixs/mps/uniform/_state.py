"""A uniform MPS in the mixed canonical form ... A_L A_L C A_R A_R ..., with A_L C = C A_R.

See Vanderstraeten, Haegeman and Verstraete, SciPost Phys. Lect. Notes 7. A list here has one entry
for each tensor of the supercell, or for the bond on its left.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from mpsrixs.krylov._svd import svd
from mpsrixs.model._operator import Operator
from mpsrixs.mps.blocks._environment import Environment, overlap
from mpsrixs.mps.blocks._legs import NO_LEG, Leg
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Ends, Mpo
from mpsrixs.mps.blocks._state import Mps, converted
from mpsrixs.mps.blocks._tensor import Tensor, as_left, as_right, product, with_charge
from mpsrixs.mps.uniform._supercell import Supercell, translated
from mpsrixs.mps.uniform._transfer import correlation_length, half_line, plus_energy
from mpsrixs.runtime._codec import record


def polar(tensor: Tensor) -> Tensor:
    """Return the isometry U V^+ that lies nearest to a matrix U S V^+."""
    result = tensor.with_data(tensor.data.copy())
    for _, matrix in result.matrices():
        left, _, right = svd(matrix)
        np.matmul(left, right, out=matrix)
    return result


_operator = lru_cache(512)(Supercell.operator)


@cache
def _on_no_site(channels: Leg) -> Mpo:
    """Return the MPO that only passes its channels on, through a site of a single state."""
    return Mpo([NO_LEG], [channels] * 2, [np.eye(len(channels))[:, :, None, None]])


@record("UniformMps")
@dataclass(frozen=True)
class UniformMps:
    cell: Supercell
    lefts: Mps  # A_L
    rights: Mps  # A_R
    links: list[Tensor]  # C
    # The environments of H - E_G on either side of each bond.
    behind: list[Tensor]
    ahead: list[Tensor]
    energy: float  # for each tensor, and without the constant of H
    discarded: float = 0.0  # the weight that a two-site update loses at this bond dimension
    residual: float = np.inf  # of the fixed-point equations

    @staticmethod
    def solved(
        cell: Supercell,
        lefts: Mps,
        rights: Mps,
        links: list[Tensor],
        atol: float,
        near: "UniformMps | None" = None,
    ) -> "UniformMps":
        """Make a state from A_L, A_R and C, by solving for its environments and its energy.

        The solver starts from the environments of a state that is `near`, if there is one.
        """
        guesses = (near.behind[0], near.ahead[0]) if near else (None, None)
        behind, energy = half_line(cell, lefts, links[0], True, guesses[0], atol)
        ahead, _ = half_line(cell, rights, links[0], False, guesses[1], atol)
        state = UniformMps(cell, lefts, rights, links, behind, ahead, energy)
        h = LocalOperator(state.around_link(0), 0, 1)
        zero = float(np.vdot(links[0].data, h(links[0].data)).real)
        return replace(state, behind=[plus_energy(each, -zero) for each in behind])

    @staticmethod
    def of_centres(
        cell: Supercell,
        centres: Mps,
        links: list[Tensor],
        atol: float,
        near: "UniformMps | None" = None,
    ) -> "UniformMps":
        """Return the state whose isometries best satisfy A_C = A_L C = C A_R."""
        turns = list(map(polar, links))
        following = zip(centres, [*turns[1:], turns[0]], strict=True)
        lefts = [product(polar(as_left(centre)), turn, 2) for centre, turn in following]
        rights = [product(u, polar(as_right(c)), 1) for u, c in zip(turns, centres, strict=True)]
        return UniformMps.solved(cell, lefts, rights, links, atol, near)

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.links[0].data)

    @property
    def bond(self) -> int:
        return max(int(link.left.dims.sum()) for link in self.links)

    @property
    def site_energy(self) -> float:
        """Return the energy for each site of the lattice."""
        return self.energy * self.cell.width / self.cell.period + self.cell.constant

    @cached_property
    def correlation_length(self) -> float:
        return correlation_length(self.cell, self.lefts, self.links[0])

    @cached_property
    def _copies(self) -> dict[Any, Mps]:
        return {}

    def outside(self, positions: range, charge: int | None, dtype: Any = None) -> Mps:
        """Return the tensors A_L at some positions if `charge` is None, and else A_R.

        A_R lies right of a window, so its bond labels are shifted by the charge that this adds.
        """
        if (key := (charge, dtype)) not in self._copies:
            own = self.lefts if charge is None else [with_charge(t, charge) for t in self.rights]
            self._copies[key] = converted(own, dtype) if dtype else own
        return [self._copies[key][position % self.cell.sites] for position in positions]

    def centre(self, position: int) -> Tensor:
        """Return A_C, the tensor at the orthogonality centre."""
        sites = self.cell.sites
        return self.lefts[position % sites] @ self.links[(position + 1) % sites]

    def piece(self, positions: range, centre: int) -> Mps:
        """Return the tensors at some positions, with the orthogonality centre at one of them."""
        before, after = range(positions.start, centre), range(centre + 1, positions.stop)
        return [*self.outside(before, None), self.centre(centre), *self.outside(after, 0)]

    def means(self, operator: Operator) -> list[complex]:
        """Return <operator> as it is moved to each cell of the supercell in turn."""
        cell, found = self.cell, []
        for shift in range(cell.cells):
            cells = cell.extent(moved := translated(operator, shift * cell.period))
            tensors = self.piece(cell.positions(cells), cells.start * cell.width)
            found.append(overlap(tensors, tensors, _operator(cell, moved, cells)))
        return found

    def mean(self, operator: Operator) -> complex:
        """Return <operator>, averaged over its translations by whole cells."""
        return sum(self.means(operator)) / self.cell.cells

    def ends(self, positions: range, charge: int = 0) -> Ends:
        """Return the environments of H - E_G left and right of a window that adds `charge`."""
        behind = self.behind[positions.start % self.cell.sites]
        ahead = self.ahead[positions.stop % self.cell.sites]
        return plus_energy(behind, -self.energy * len(positions)), with_charge(ahead, charge)

    def excess(self, positions: range, charge: int = 0) -> Mpo:
        """Return H - E_G for the states that differ from this one only at some positions."""
        return self.cell.hamiltonian(positions, self.ends(positions, charge))

    def around_centre(self, position: int) -> Environment:
        """Return the environments of the effective Hamiltonian of A_C."""
        centre = [self.centre(position)]
        return Environment(centre, self.excess(range(position, position + 1)), centre)

    def around_link(self, bond: int) -> Environment:
        """Return the environments of the effective Hamiltonian of C."""
        link, ends = [self.links[bond]], (self.behind[bond], self.ahead[bond])
        return Environment(link, _on_no_site(ends[1].row_leg), link, ends=ends)
