"""Time evolution of a window that grows with the light cone (Phien et al., PRB 86, 245107).

After each TDVP pass, the front of the excitation is sought at the end that the pass has reached.
That end is then moved so far ahead that the front cannot reach it before the next look.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._state import bond_dimension, converted
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp
from mpsrixs.mps.uniform._search import UniformGround
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.window._vectors import Vectors
from mpsrixs.mps.window._window import Window, tail_weight
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context

_FASTER = 1.3  # room for a front that gains speed
_MOST_ADVANCE = 4  # times a free particle's, so that noise cannot drive a front ever faster
_NOISE_FACTOR = 2
_WIDE = 80  # tensors; in a wider window, the local exponentials are held to a tighter tolerance
_CALIBRATED_BONDS = 12


@record("Integrator")
@dataclass(frozen=True)
class Integrator:
    """TDVP steps, with the drift and the noise that their truncation gives the ground state."""

    tdvp: Tdvp  # its drift is that of one bond
    noise: float  # the weight on each tensor that looks like an excitation
    ahead: float  # the weight that may lie ahead of the front

    def backward(self) -> "Integrator":
        return replace(self, tdvp=self.tdvp.backward())


@record("Front")
@dataclass(frozen=True)
class Front:
    """The edge of the light cone on one side. Its position counts outwards, on both sides."""

    place: int
    advance: int  # within the last two passes


@record("Trajectory")
@dataclass(frozen=True)
class Trajectory:
    """A window state through one segment of time steps, and how far its excitation has spread."""

    windows: list[Window]  # at the start of a segment, and after each of its steps
    fronts: tuple[Front, Front] | None  # on the left and on the right
    at_edge: float = 0.0  # the most weight that has reached an end of the window so far

    @property
    def extent(self) -> tuple[int, int, float, float]:
        """Return the last window's width and bond dimension, `at_edge`, and its squared norm."""
        last = self.windows[-1]
        weight = float(np.linalg.norm(last.tensors[last.centre - last.first].data)) ** 2
        return len(last.tensors), bond_dimension(last.tensors), self.at_edge, weight


def _passed(ground: UniformMps, window: Window, tdvp: Tdvp) -> Window:
    """Make one TDVP pass over a window, from the end that has the orthogonality centre."""
    positions, rightwards = window.positions, window.centre == window.first
    # The errors of the local exponentials add up over the light cone, whose area is ~ width^2.
    tolerance = tdvp.tolerance * min(1, _WIDE / len(positions)) ** 2
    own = replace(tdvp, drift=tdvp.drift * (len(positions) - 1), tolerance=tolerance)
    tensors = own.passed(window.tensors, ground.excess(positions, window.charge), rightwards)
    return replace(window, tensors=tensors, centre=positions[-1 if rightwards else 0])


def _prepared(ground: UniformMps, window: Window, tdvp: Tdvp) -> Window:
    window = window.centred(window.first)
    excess = ground.excess(window.positions, window.charge)
    return replace(window, tensors=tdvp.prepared(window.tensors, excess))


def calibrate(context: Context, manifold: UniformGround, member: int, tdvp: Tdvp) -> Integrator:
    """Measure the drift and the noise of some TDVP steps, by evolving the ground state.

    It is no exact eigenstate, so the steps lower its energy and its norm, in proportion to the
    window. Uncorrected, that would shift and damp the whole spectrum.
    """
    ground, ahead = manifold.members[member], tail_weight(tdvp.tolerance)
    bonds = ground.cell.sites * math.ceil(_CALIBRATED_BONDS / ground.cell.sites)
    start = Window.of_ground(ground, range(bonds + 1))
    window, means = _prepared(ground, start, tdvp), list[complex]()
    for _ in range(2):
        context.tick("time steps: ground state", len(means))
        for _ in range(SEGMENT // 2 * tdvp.substeps):
            window = _passed(ground, window, tdvp)
        means.append(overlap(start.tensors, evolved := converted(window.tensors, complex)))
    drift = 1j * cmath.log(means[1] / means[0]) / (SEGMENT // 2 * tdvp.step) / bonds
    kept = abs(means[1]) ** 2 / overlap(evolved, evolved).real
    noise = max(_NOISE_FACTOR * (1 - kept) / bonds, tdvp.limits.cutoff)
    return Integrator(replace(tdvp, drift=drift), noise, ahead)


def launched(context: Context, vectors: Vectors, vector: int) -> Trajectory:
    return Trajectory([vectors.windows[vector]], None)


def evolve(
    context: Context,
    manifold: UniformGround,
    before: Trajectory,
    member: int,
    integrator: Integrator,
    steps: int,
) -> Trajectory:
    """Take more time steps from the last window of a trajectory, and widen it as needed."""
    ground, tdvp, window = manifold.members[member], integrator.tdvp, before.windows[-1]
    chain = ground.cell.chain
    if not before.fronts:
        window = _prepared(ground, window, tdvp)
    # No front is faster than a free particle with the largest hopping and the longest hop.
    fastest = math.ceil(4 * chain.hopping * chain.reach * abs(tdvp.step) / tdvp.substeps)
    places = (-window.first, window.positions[-1])
    fronts = list(before.fronts or (Front(place, 0) for place in places))
    if not before.fronts or not any(front.advance for front in fronts):
        fronts = [Front(front.place, fastest) for front in fronts]
    windows, at_edge = [window], before.at_edge
    for step in range(steps):
        context.tick("time steps", step)
        for _ in range(tdvp.substeps):
            rightwards = window.centre == window.first
            left, right = (f.place + math.ceil(_FASTER * f.advance) + chain.reach for f in fronts)
            window = window.widened(ground, -left, right + 1)
            window = _passed(ground, window.centred(window.positions[rightwards - 1]), tdvp)
            inside, lost = window.trimmed(ground, integrator.ahead, integrator.noise)
            place, old = inside.centre if rightwards else -inside.centre, fronts[rightwards]
            advance = min(max(place - old.place, old.advance - 1, 1), _MOST_ADVANCE * fastest)
            fronts[rightwards] = Front(max(place, old.place), advance)
            at_edge = max(at_edge, lost)
        windows.append(window)
    if not tdvp.step.real:  # the spread in imaginary time says nothing of the speed in real time
        fronts = [Front(front.place, 0) for front in fronts]
    return Trajectory(windows, (fronts[0], fronts[1]), at_edge)
