"""The levels of ions, with and without the core hole, and their thermal weights."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ed_backend.engines.general._engine import General
from ed_backend.engines.general._matrix import Matrix
from ed_backend.engines.general._states import Orbitals
from mpsrixs.krylov._quadrature import gauss_lines
from mpsrixs.krylov._space import Array, RealArray, times
from mpsrixs.krylov._subspace import lowest_eigenpairs
from mpsrixs.model._operator import Operator, added_charge, largest
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import identity
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._resources import parallel
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import SUMMED, Ensemble, Ground, GroundSummary

_TIE = 1e-9  # of the largest term in H
_NEGLIGIBLE = 1e-18  # of the weight; what such states add is below rounding
_PROBES, _PROBE_STEPS = 4, 150


@record("Space")
@dataclass(frozen=True)
class Space:
    """The states with so many electrons in the valence and in the core."""

    orbitals: Orbitals
    electrons: Charge

    @property
    def size(self) -> int:
        return int(self.orbitals.count(self.electrons))

    @property
    def with_hole(self) -> "Space":
        return Space(self.orbitals, (self.electrons[0] + 1, self.electrons[1] - 1))

    def matrix(self, operator: Operator, dtype: Any = np.float64, threads: int = 1) -> Matrix:
        """Return an operator that acts on these states."""
        engine, trivial = General(self.orbitals), {identity(self.orbitals.sites): 1 + 0j}
        after = tuple(np.add(self.electrons, added_charge(operator)).tolist())
        source, target = (engine.sector(n, trivial, dtype) for n in (self.electrons, after))
        return Matrix(operator, source, target, trivial, threads)


@record("IonLevels")
@dataclass(frozen=True)
class Levels:
    """The lowest eigenstates, or all."""

    energies: RealArray
    vectors: Array  # columns
    residuals: RealArray
    above: RealArray  # some of the next levels, from below; none lies under the first of them
    top: float  # above them all
    tie: float
    matvecs: int = 0

    @property
    def whole(self) -> bool:
        return len(self.energies) == len(self.vectors)


@record("LevelDensity")
@dataclass(frozen=True)
class Density:
    """A rough count of the levels."""

    energies: RealArray
    counts: RealArray

    def within(self, span: float) -> int:
        return round(self.counts[self.energies <= self.energies.min() + span].sum())


def all_levels(context: Context, space: Space, operator: Operator) -> Levels:
    dense = space.matrix(operator).sparse().toarray()
    driver = "evr" if dense.dtype.kind == "c" else "evd"
    energies, vectors = scipy.linalg.eigh(dense, overwrite_a=True, driver=driver)
    tie = _TIE * largest(operator)
    return Levels(
        energies, np.ascontiguousarray(vectors), 0 * energies, energies[:0], energies[-1], tie
    )


def level_density(context: Context, space: Space, operator: Operator) -> Density:
    h = space.matrix(operator, threads=context.threads).sparse()
    probes = np.random.default_rng(0).standard_normal((space.size, _PROBES)).astype(h.dtype)
    energies, weights = gauss_lines(partial(times, h), probes, min(_PROBE_STEPS, space.size))
    return Density(energies, weights / _PROBES)


def low_levels(
    context: Context,
    density: Density,
    space: Space,
    operator: Operator,
    span: float,
    least: int,
    most: int,
    rtol: float,
    label: str,
) -> Levels:
    """Find those within `span` of the lowest. `rtol` is a share of the whole range."""
    h = space.matrix(operator, threads=context.threads).sparse()
    tie, width = _TIE * largest(operator), max(float(np.ptp(density.energies)), largest(operator))
    top = float(density.energies.max() + 0.02 * width)
    with context.monitor("block", label, rtol * width) as monitor:
        found = lowest_eigenpairs(
            partial(times, h),
            space.size,
            h.dtype,
            top=top,
            span=span + 10 * tie,
            least=least,
            most=most,
            guess=density.within(span),
            atol=rtol * width,
            share_out=partial(parallel, context.threads),
            monitor=monitor,
        )
    return Levels(
        found.energies, found.vectors, found.residuals, found.above, top, tie, found.matvecs
    )


def thermal_states(
    context: Context, levels: Levels, temperature: float, negligible: float, accuracy: float
) -> Ground:
    """Weigh the states. Their sum counts as one member, so that no map is kept for each."""

    def boltzmann(energies: RealArray) -> RealArray:
        excess = energies - levels.energies[0]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return np.where(excess > levels.tie, np.exp(-np.abs(excess) / temperature), 1.0)

    weights, above = boltzmann(levels.energies), boltzmann(levels.above)
    unseen = len(levels.vectors) - len(weights) - len(above)
    beyond = above.sum() + unseen * above[-1:].sum()
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0) / weights.sum()
    ends = np.flatnonzero(np.diff(levels.energies, append=np.inf) > levels.tie) + 1
    count = int(ends[np.argmax(tails[ends] <= negligible)])
    left_out = tails[count] + beyond / weights.sum()
    width, residual = levels.top - levels.energies[0], levels.residuals[:count].max()
    problems = [f"An initial state is uncertain: its residual is {residual:.1e}."]
    ensemble = Ensemble(
        energies=[float(levels.energies[0])],
        weights=[1.0],
        batches=[SUMMED],
        tie=levels.tie,
        degeneracy=int(ends[0]),
        summed=count,
        sampled=0,
        accuracy=accuracy,
        target=accuracy,
        left_out=float(left_out) * (left_out > _NEGLIGIBLE),
    )
    summary = GroundSummary(
        float(levels.energies[0]),
        [()],
        [{}],
        problems * bool(residual > 1e-9 * width + levels.tie),
        {
            "weights": (weights[:count] / weights[:count].sum()).tolist(),
            "span": float(levels.energies[count - 1] - levels.energies[0]),
            "width": float(width),
        },
        ensemble=ensemble,
    )
    return Ground(summary, [])


def expectations(
    context: Context,
    levels: Levels,
    space: Space,
    squared: list[list[Operator]],
    plain: list[Operator],
) -> tuple[RealArray, RealArray]:
    """Return each state's <sum O^2> for some lists of Hermitian operators, and <O> for others."""

    def applied(operator: Operator) -> Array:
        return times(space.matrix(operator).sparse(), levels.vectors)

    squares = [sum(np.linalg.norm(applied(o), axis=0) ** 2 for o in each) for each in squared]
    means = [np.einsum("ij,ij->j", levels.vectors.conj(), applied(o)).real for o in plain]
    return np.array(squares), np.array(means)
