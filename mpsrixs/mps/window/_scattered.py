"""One path O1 (H' - E_G - z)^-1 O2 |G>, in a window around its core hole."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, odd, terms_of
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._legs import unpacked
from mpsrixs.mps.blocks._state import MultiTargetMps, emitted, recentred
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._tensor import as_right, eye
from mpsrixs.mps.resolvent._equation import CheckedSolution, Equation
from mpsrixs.mps.uniform._search import UniformGround
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.uniform._supercell import translated
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._formula import ANNIHILATED, scattered
from mpsrixs.spectra._scattering import Excitation, Pole
from mpsrixs.spectra._spectra import SolveReport

_ROOM = 1.5  # by which the solver may widen the part of the window that it sweeps


@record("WindowImage")
@dataclass(frozen=True)
class WindowImage:
    """The image O1 x(z) = sum_k |k> coefficients[k, z], where |k> are the families' states."""

    families: list[MultiTargetMps]
    coefficients: Array
    charge: int
    size: float  # the norm that it would have if O1 removed nothing
    error: float  # an estimate, in norm


@record("WindowImages")
@dataclass(frozen=True)
class WindowImages:
    report: SolveReport
    positions: tuple[int, int]  # the first of the window, and the first beyond it
    images: list[WindowImage | None]  # one for each emission; None if it is zero


def _with_string(family: MultiTargetMps) -> MultiTargetMps:
    """Apply the Jordan-Wigner string of the half line on the left, whose parity is its bond's."""
    signs = eye(family.tensors[0].left)
    for key, block in signs.matrices():
        block *= (-1) ** (sum(unpacked(key)) % 2)
    assert family.site
    return replace(family, tensors=[signs @ as_right(family.tensors[0]), *family.tensors[1:]])


@dataclass
class _WindowStates:
    """The linear algebra of windows for the intermediate state, as `IntermediateStates` asks.

    The operators of `path` are already moved to the cell of the core hole.
    """

    context: Context
    ground: UniformMps
    ground_error: float
    path: Excitation
    shifts: Array
    budget: Budget
    method: str
    tolerance: float | None

    def __post_init__(self) -> None:
        cell, path = self.ground.cell, self.path
        self._operators = [path.absorb, *path.emissions]
        around = 1
        if not isinstance(path.potential, Pole):
            self._operators.append(path.potential)
            hops = self.budget.window(cell.chain.hopping / self.shifts.imag.min())
            around += math.ceil(_ROOM * hops) * max(1, cell.margin - 1)
        touched = cell.extent(*self._operators)
        self.cells = range(touched.start - around, touched.stop + around)
        self.positions, self._chain = cell.positions(self.cells), cell.line(len(self.cells))
        self._charge, self._lost = 0, 0.0

    def _inside(self, operator: Operator) -> Operator:
        return translated(operator, -self.cells.start * self.ground.cell.period)

    def _support(self, *operators: Operator) -> list[int]:
        supports = (self._chain.facts(self._inside(each)).support for each in operators)
        return sorted({site for support in supports for site in support})

    def _applied(
        self, operator: Operator, family: MultiTargetMps, rank: int | None = None
    ) -> tuple[list, float, int]:
        """Apply an operator to each state of a family, as `Chain.acting` describes.

        Return a list of families, with None for a state that is annihilated; the discarded weight;
        and the charge that was added.
        """
        mpo = self._chain.acting(self._inside(operator), family.tensors, family.site, rank)
        mpo, limits = self.ground.cell.placed(mpo, self.cells), self.budget.limits()
        (added,) = mpo.channels[-1]
        if odd(next(iter(terms_of(operator)))):
            family = _with_string(family)
        if mpo.is_product:  # a product keeps the members' common bases
            return [emitted(mpo, family)], 0.0, added
        members = (recentred(member, family.site, 0) for member in family.members())
        fitted = (fit([(1, mpo, member)], limits, limits.cutoff) for member in members)
        return [state and MultiTargetMps.of(state) for state in fitted], limits.discarded, added

    def _size(self, operator: Operator) -> float:
        return self._chain.facts(self._inside(operator)).size

    def absorb(self, operator: Operator) -> MultiTargetMps | None:
        near = self._support(operator) or self._support(*self._operators)
        site = near[len(near) // 2] if near else len(self.positions) // 2
        piece = self.ground.piece(self.positions, self.positions[site])
        (found,), self._lost, self._charge = self._applied(operator, MultiTargetMps.of(piece, site))
        size = self._size(operator)
        if not found or overlap(found.tensors, found.tensors).real <= (ANNIHILATED * size) ** 2:
            return None
        b = found.tensors
        if found.site != site or set(self._support(operator)) - {site}:
            b = recentred(recentred(b, 0, len(b) - 1), len(b) - 1, site)
        return MultiTargetMps.of(b, site)

    def multiply(self, b: MultiTargetMps, factors: Array) -> CheckedSolution:
        return CheckedSolution.multiple(b, factors)

    def resolve(self, potential: Operator, b: MultiTargetMps, shifts: Array) -> CheckedSolution:
        ends = self.ground.ends(self.positions, self._charge)
        mpo = self.ground.cell.with_potential(potential, self.cells, ends)
        equation = Equation(self.context, self._chain, b, mpo, shifts, self.budget)
        touched = sorted({b.site, *self._support(*self._operators)})
        rtol = self.tolerance or self.budget.amplitude_tolerance
        return equation.in_sweeps(self.method, rtol, touched, self.ground_error)

    def _image(
        self, operator: Operator, rank: int | None, x: CheckedSolution, error: float
    ) -> WindowImage | None:
        (family,), size = x.solved.families, self._size(operator)
        (found, lost, charge), largest = self._applied(operator, family, rank), float(x.sizes.max())
        alive = np.repeat(list(map(bool, found)), len(family.centres) // len(found))
        if not alive.any():
            return None
        families, coefficients = list(filter(None, found)), x.solved.coefficients[alive]
        error = size * (error + lost**0.5 * largest)
        return WindowImage(families, coefficients, self._charge + charge, size * largest, error)

    def emit(self, b: MultiTargetMps, x: CheckedSolution) -> WindowImages:
        error = x.error + self._lost**0.5 * float(x.sizes.max())
        wrong = error + self.ground_error * x.sizes
        allowed = max(self.tolerance or 0, self.budget.accuracy)
        return WindowImages(
            x.report(b, self.shifts, wrong, self.method, allowed),
            (self.positions.start, self.positions.stop),
            [self._image(*decay, x, error) for decay in self.path.decays],
        )

    def nothing(self) -> WindowImages:
        zero, ends = np.zeros(len(self.shifts)), (self.positions.start, self.positions.stop)
        report = SolveReport(np.zeros_like(self.shifts), zero, 0, [], {}, zero)
        return WindowImages(report, ends, [None] * len(self.path.emissions))


def solve_in_window(
    context: Context,
    manifold: UniformGround,
    member: int,
    cell: int,
    path: Excitation,
    shifts: Array,
    budget: Budget,
    method: str,
    tolerance: float | None,
) -> WindowImages:
    """Solve for the correction vectors of a core hole in one cell, and apply the emissions."""
    ground = manifold.members[member]
    absorb, potential, *emissions = (
        each if isinstance(each, Pole) else ground.cell.moved_to(cell, each)
        for each in (path.absorb, path.potential, *path.emissions)
    )
    path = Excitation(absorb, potential, tuple(emissions), path.ranks)
    states = _WindowStates(
        context, ground, manifold.check.error, path, shifts, budget, method, tolerance
    )
    return scattered(states, path, shifts)
