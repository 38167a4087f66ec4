"""The ground manifold of an infinite lattice: its unit cell, its magnetization and its partners.

H does not say with which period the ground state repeats, or whether it is magnetized. So several
candidates grow side by side, from random starts. The simplest is taken, unless another lies lower
by more than the error of its energy: a longer cell always gains a little from false order.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator
from mpsrixs.model._symmetry import identity
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.uniform import _order
from mpsrixs.mps.uniform._idmrg import grown, random_start
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.uniform._supercell import Supercell, translated
from mpsrixs.mps.uniform._vumps import vumps
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import Ensemble, InitialStates
from mpsrixs.spectra._shortfalls import Cause, Shortfall

SCOUTING_BONDS = 4, 8, 16
_STARTS, _LONGEST_RIVAL = 6, 24  # random starts of a short cell; the tensors of a longer one
_INSERTED_SITES, _FEWEST_STEPS = 24, 4  # of infinite DMRG, at each bond dimension
_MOST_ITERATIONS, _SCOUTING_ITERATIONS, _ATTEMPTS = 60, 15, 3
# The residual of the fixed-point equations, over sqrt(discarded weight): aimed for, and allowed.
_AIM, _ALLOWED = 0.03, 0.5
_SUPERPOSITION = 1e5  # a correlation length this long shows a sum of states that never overlap
_SPONTANEOUS, _IN_A_FIELD = 0.02, 3e-4  # the least spin of a site that counts as a magnetization
_SAME_PHASE = 0.1  # the largest distance between an earlier run's state and our own
_TIE = 1e-8  # of the largest term of H


@record("UniformCandidate")
@dataclass(frozen=True)
class Candidate:
    """A possible ground state with its own unit cell, as found at several bond dimensions."""

    history: list[UniformMps]  # at the last three bond dimensions, the largest first

    @property
    def state(self) -> UniformMps:
        return self.history[0]

    @property
    def error(self) -> float:
        """Estimate the error of the energy per tensor, by its fall at the last bond dimension."""
        fall = max(self.history[1].energy - self.state.energy, 0)
        return fall + _TIE * self.state.cell.chain.scale

    def followed_by(self, state: UniformMps) -> "Candidate":
        return Candidate([state, *self.history[:2]])

    def images(self) -> list["Candidate"]:
        """Return itself, and its degenerate images under the symmetries of spin."""
        return [Candidate(list(map(image, self.history))) for image in _order.images(self.state)]


@record("UniformCheck")
@dataclass(frozen=True)
class GroundCheck:
    """What the error estimate needs to know of the ground state, without its tensors."""

    cell: Supercell
    correlation_length: float  # in cells
    error: float  # the state's relative error, within the reach of a core hole
    lasting: list[bool]  # for each wave number 2 pi k / cells, whether its order is true
    invented: int  # the number of partners, if they differ by false order alone; else 0


@record("UniformGround")
@dataclass(frozen=True)
class UniformGround:
    """The ground manifold at one bond dimension, and the candidates to grow at the next."""

    summary: Ensemble
    members: list[UniformMps]  # each stands for all its translations
    check: GroundCheck
    rivals: list[Candidate]  # the candidates that are still in the running, the simplest first


@record("Precedent")
@dataclass(frozen=True)
class Precedent:
    """States of a nearby Hamiltonian. They are only a start, and so not part of a task's name."""

    states: list[UniformMps] = field(default_factory=list, compare=False)


def _allowed(state: UniformMps, cutoff: float) -> float:
    return _ALLOWED * max(state.discarded, cutoff) ** 0.5


@dataclass(frozen=True)
class _Optimizer:
    """Grows a state's bonds to `limits` by infinite DMRG, and then converges it by VUMPS."""

    context: Context
    limits: Truncation
    scouting: bool = False

    def __call__(self, state: UniformMps) -> UniformMps:
        cell, cutoff = state.cell, self.limits.cutoff
        steps, found = max(_FEWEST_STEPS, _INSERTED_SITES // cell.sites), list[UniformMps]()
        atol, start = cell.chain.hopping * _AIM * cutoff**0.5, state
        for attempt in range(_ATTEMPTS):
            if not (wider := grown(start, self.limits, steps * 4**attempt + attempt, atol)):
                continue
            aim = _AIM * max(wider.discarded, cutoff) ** 0.5
            most = _SCOUTING_ITERATIONS if self.scouting else _MOST_ITERATIONS
            allowed = np.inf if self.scouting else _allowed(wider, cutoff) / 3
            found.append(start := vumps(wider, aim, most, self._note(aim), allowed))
            if self.scouting or start.residual <= _allowed(start, cutoff):
                break
        # A state that could not grow would agree with itself, and so pass for converged.
        return min(found, key=lambda each: each.residual, default=replace(state, residual=1.0))

    def _note(self, aim: float) -> Callable[[float], None]:
        return lambda residual: self.context.tick(
            "ground state", self.limits.max_bond, residual, aim
        )


def _is_single(state: UniformMps) -> bool:
    return state.correlation_length < _SUPERPOSITION


def _is_isotropic_magnet(cell: Supercell) -> bool:
    return cell.system.spin_rotation and not cell.keeps_sz


def _feels_a_field(cell: Supercell) -> bool:
    return cell.system.up is None and not (cell.keeps_sz or cell.system.spin_inversion)


def _follows_a_field(state: UniformMps) -> bool:
    return _feels_a_field(state.cell) and abs(_order.magnetization(state)[2]) > _IN_A_FIELD


def _chosen(candidates: list[Candidate]) -> Candidate:
    """Return the simplest candidate whose energy is the lowest, to within its error.

    The candidates are listed from the simplest on. In a field, one that has taken a magnetization
    comes first, however little that gains.
    """
    candidates = sorted(candidates, key=lambda each: not _follows_a_field(each.state))
    lowest = min(each.state.energy for each in candidates)
    possible = [each for each in candidates if each.state.energy - 2 * each.error <= lowest]
    best = next((each for each in possible if _is_single(each.state)), possible[0])
    alike = (each for each in possible if each.state.cell == best.state.cell)
    lower = (each for each in alike if each.state.energy < best.state.energy - best.error / 2)
    return min([best, *(e for e in lower if _is_single(e.state))], key=lambda e: e.state.energy)


def _differs(first: Candidate, second: Candidate) -> bool:
    """Tell whether two states differ by true order, which does not shrink as the bond grows."""
    return bool(_order.lasts(map(_order.distance, first.history, second.history)))


def _is_degenerate(other: Candidate, best: Candidate) -> bool:
    """Tell whether a candidate has the best one's unit cell and, within its error, its energy."""
    cell, apart = other.state.cell, abs(other.state.energy - best.state.energy)
    alike = cell == best.state.cell and not _is_isotropic_magnet(cell)
    return alike and apart < best.error and _is_single(other.state)


def _ties_with_longer_period(other: Candidate, best: Candidate) -> bool:
    """Tell whether a state of the same energy does not fit into the best one's unit cell.

    Spins that nothing couples give such states, and more of them than could be averaged over.
    """
    cell = other.state.cell
    if abs(other.state.energy - best.state.energy) > 10 * _TIE * cell.chain.scale:
        return False
    beyond = np.arange(cell.cells) * best.state.cell.cells % cell.cells > 0
    return bool(_order.is_visible(_order.harmonics(other.state))[beyond].any())


def _has_no_cell(candidates: list[Candidate]) -> bool:
    best = _chosen(candidates)
    return any(_ties_with_longer_period(each, best) for each in candidates)


def _in_the_running(candidates: list[Candidate]) -> list[Candidate]:
    """Return the candidates worth a larger bond: the chosen, the lower and the degenerate ones."""
    best = _chosen(candidates)
    kept, partners = [best], best.images()
    for other in candidates:
        gain = best.state.energy - other.state.energy
        # A weak field magnetizes only once the bond is too large to invent a gap.
        waits = _feels_a_field(other.state.cell) and not any(
            _feels_a_field(k.state.cell) for k in kept
        )
        if other is not best and (
            waits or gain > best.error / 2 or _ties_with_longer_period(other, best)
        ):
            kept.append(other)
        elif _is_degenerate(other, best) and all(_differs(other, partner) for partner in partners):
            kept.append(other)
            partners += other.images()
    return [each for each in candidates if any(each is one for one in kept)]


@dataclass(frozen=True)
class _Scout:
    """Optimizes possible unit cells from random starts, at small bond dimensions."""

    context: Context

    def tried(self, cell: Supercell, seed: int = 0, complex_: bool = False) -> list[Candidate]:
        candidates = []
        for half in (False, True) if cell.su2 else (False,):
            found = Candidate([random_start(cell, seed, complex_, half)])
            for bond in SCOUTING_BONDS:
                limits = Truncation(bond * 3 // 4 if cell.su2 else bond, 1e-10)
                found = found.followed_by(_Optimizer(self.context, limits, True)(found.state))
            candidates.append(found)
        # Whole and half-integer spins on the bonds are equally simple, so the lower goes first.
        # The wrong kind would imitate the ground state by a superposition of two.
        return sorted(candidates, key=lambda each: each.state.energy)

    def multiples(self, cell: Supercell) -> Iterator[Candidate]:
        for factor in range(2, 5 if cell.cells == 1 else 4):
            if factor * cell.sites <= _LONGEST_RIVAL:
                yield from self.tried(replace(cell, cells=factor * cell.cells))

    def promising(self, smallest: Supercell, free: Candidate | None) -> list[Candidate]:
        """`free` is the smallest cell's state with no fixed Sz, if that is to compete."""
        system, candidates = smallest.system, [*self.tried(smallest), *self.multiples(smallest)]
        if free:
            # With Sz = 0, an isotropic magnet only turns its moment into the plane.
            if (size := _moment(free.state)) and system.spin_rotation:
                imitated = _order.moment_in_plane(candidates[0].state) > size / 2
                candidates = [] if imitated else candidates
            if size or not system.spin_inversion:
                candidates += [free, *(self.multiples(free.state.cell) if size else [])]
        if (best := _chosen(candidates).state).real and not _is_single(best):
            # Real tensors hold an order that breaks time reversal only as a sum with its partner.
            for cell in dict.fromkeys(each.state.cell for each in candidates):
                candidates += self.tried(cell, complex_=True)
        if (cell := (best := _chosen(candidates).state).cell).cells > smallest.cells:
            candidates += self.tried(replace(cell, cells=2 * cell.cells), complex_=not best.real)
        cell = (best := _chosen(candidates).state).cell
        for seed in range(1, min(_STARTS // (1 + cell.su2), 1 + _LONGEST_RIVAL // cell.sites)):
            candidates += self.tried(cell, seed, not best.real)
        return _in_the_running(candidates)


def _moment(free: UniformMps) -> float:
    """Return the magnetization of a state with no fixed Sz, or 0 if it is too small to count."""
    system, moment = free.cell.system, _order.magnetization(free)
    size = float(np.linalg.norm(moment) if system.spin_rotation else abs(moment[2]))
    return size * (size > (_SPONTANEOUS if system.spin_inversion else _IN_A_FIELD))


def scout(context: Context, smallest: Supercell) -> list[Candidate]:
    """Return the states that may be the ground state. A magnet is no singlet, and has no SU(2)."""
    search, abelian = _Scout(context), replace(smallest, su2=False)
    free = search.tried(replace(abelian, keeps_sz=False))[0] if smallest.keeps_sz else None
    if not smallest.su2 or (free and _moment(free.state)):
        found = search.promising(abelian, free)
        singlet = all(each.state.cell.keeps_sz for each in found) and not _has_no_cell(found)
        if not (smallest.su2 and singlet):
            return found
    return search.promising(smallest, None)


def _members(
    best: Candidate, candidates: list[Candidate]
) -> tuple[list[UniformMps], list[float], int]:
    """Return the degenerate ground states, their weights, and how many differ by true order."""
    cell = best.state.cell
    if _is_isotropic_magnet(cell):
        states, weights = zip(*_order.directions(best.state), strict=True)
        return list(states), list(weights), len(states)
    found = list[Candidate]()
    for each in [best, *(other for other in candidates if _is_degenerate(other, best))]:
        for partner in each.images():
            if all(_order.is_visible(_order.distance(partner.state, x.state)) for x in found):
                found.append(partner)
    true = sum(all(_differs(each, x) for x in found[:k]) for k, each in enumerate(found))
    return [each.state for each in found], [1 / len(found)] * len(found), true


def _shortfalls(state: UniformMps, cutoff: float, no_cell: bool) -> Iterator[Shortfall]:
    cell, allowed = state.cell, _allowed(state, cutoff)
    if not state.residual <= allowed:
        yield Shortfall(Cause.NO_FIXED_POINT, state.residual, allowed, state.bond)
    if no_cell or not _is_single(state) or cell.cells > 4 * Supercell.smallest(cell.system).cells:
        yield Shortfall(Cause.NO_UNIT_CELL, size=cell.cells)


def find_ground(
    context: Context, earlier: list[Candidate], budget: Budget, precedent: Precedent
) -> UniformGround:
    """Bring the `earlier` candidates to the budget's bond dimension, and choose among them."""
    optimize = _Optimizer(context, budget.limits())

    def improved(state: UniformMps) -> UniformMps:
        cell = state.cell
        for old in precedent.states if len(earlier) == 1 else []:
            alike = (old.cell.legs, old.real) == (cell.legs, state.real)
            if alike and _order.distance(old, state) < _SAME_PHASE:
                start = UniformMps.solved(
                    cell, old.lefts, old.rights, old.links, _AIM * old.residual
                )
                if (found := optimize(start)).energy <= state.energy:
                    return found
        return optimize(state)

    candidates = _in_the_running(
        [
            each.followed_by(context.remember(f"rival {k}", partial(improved, each.state)))
            for k, each in enumerate(earlier)
        ]
    )
    best = _chosen(candidates)
    state, (partners, weights, distinct) = best.state, _members(best, candidates)
    cell, atol = state.cell, _AIM * state.cell.chain.hopping * max(state.residual, 1e-9)
    members = [
        replace(
            UniformMps.solved(cell, each.lefts, each.rights, each.links, atol, each),
            discarded=each.discarded,
            residual=each.residual,
        )
        for each in partners
    ]
    lasting = [True, *_order.lasts(map(_order.harmonics, best.history))[1:].tolist()]
    translations = cell.cells // np.gcd.reduce([cell.cells, *np.flatnonzero(lasting)])
    character, no_cell = {identity(cell.system.sites): 1 + 0j}, _has_no_cell(candidates)
    details = {
        "ground_energy_error": best.error * cell.width / cell.period,
        "correlation_length": state.correlation_length,
        "unit_cell": cell.cells,
        "bond_dimension_ground": state.bond,
        "discarded_weight_ground": state.discarded,
    }
    summary = Ensemble(
        [
            InitialStates(weight, state.site_energy, (), character, multiplet=cell.su2)
            for weight in weights
        ],
        state.site_energy,
        int(distinct * translations),
        [fault for each in members for fault in _shortfalls(each, budget.cutoff, no_cell)][:2],
        details,
    )
    error = max(3 * each.discarded**0.5 + each.residual for each in members)
    invented = len(members) if distinct == 1 < len(members) else 0
    check = GroundCheck(cell, state.correlation_length, error, lasting, invented)
    return UniformGround(summary, members, check, candidates)


def manifold_means(context: Context, ground: UniformGround, operators: list[Operator]) -> Array:
    """Return the mean of each operator over all partners and translations."""
    weights = [batch.weight for batch in ground.summary.batches]
    cell = ground.check.cell
    at_origin = [translated(each, -cell.extent(each).start * cell.period) for each in operators]
    means = {each: [state.mean(each) for state in ground.members] for each in set(at_origin)}
    return np.asarray(np.array(list(map(means.get, at_origin))) @ weights)
