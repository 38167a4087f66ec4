"""The eigenstates of a sector: all of them by a dense eigensolver, or the lowest by a block one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ed_backend.eigenbasis._blocks import Block
from ed_backend.engines.general._engine import General
from ed_backend.engines.general._states import Orbitals
from mpsrixs.krylov._quadrature import gauss_lines
from mpsrixs.krylov._space import Array, RealArray, times
from mpsrixs.krylov._subspace import lowest_eigenpairs
from mpsrixs.model._operator import Operator, largest
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry, identity
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._resources import parallel
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import tie_of

_LEAN_EIGENSOLVER_FROM = 2000  # states of a complex matrix; from here, MRRR is faster and leaner
_PROBES, _PROBE_STEPS = 4, 150


@record("Space")
@dataclass(frozen=True)
class Space:
    """The states of some ions, with so many electrons in the valence shells and in the core."""

    orbitals: Orbitals
    electrons: Charge

    @property
    def size(self) -> int:
        return int(self.orbitals.count(self.electrons))

    @property
    def with_hole(self) -> "Space":
        return Space(self.orbitals, (self.electrons[0] + 1, self.electrons[1] - 1))

    @property
    def engine(self) -> General:
        return General(self.orbitals)

    def block(self, operator: Operator) -> Block:
        return Block(operator, self.electrons, {identity(self.orbitals.sites): 1 + 0j})

    def matrix(self, operator: Operator, threads: int = 1, to: "Space | None" = None) -> Any:
        """Return an operator as a sparse matrix, from these states `to` others or to themselves."""
        engine, trivial = self.engine, self.block(operator).character
        source, target = (engine.sector(each.electrons, trivial) for each in (self, to or self))
        return engine.sparse(operator, source, target, threads, symmetric=True)


@record("IonLevels")
@dataclass(frozen=True)
class Levels:
    """All the eigenstates of a sector, or the lowest."""

    energies: RealArray
    vectors: Array  # columns
    residuals: RealArray
    above: RealArray  # some of the next levels, from below; none lies under the first of them
    top: float  # above them all
    tie: float
    matvecs: int = 0

    @property
    def whole(self) -> bool:
        """Tell whether these are all. A sector's basis may hold states that symmetry forbids."""
        exact = not (len(self.above) or self.residuals.any())
        return exact or len(self.energies) == len(self.vectors)

    def amplitudes(self, columns: Array) -> Array:
        """Return <level|column>, with no conjugated copy of the eigenvectors."""
        return times(self.vectors.T, columns.conj()).conj()


@record("LevelDensity")
@dataclass(frozen=True)
class Density:
    """The density of states, estimated by Gauss quadrature on a few random vectors."""

    energies: RealArray
    counts: RealArray

    def within(self, span: float) -> int:
        return round(self.counts[self.energies <= self.energies.min() + span].sum())


def _dense(
    engine: General, operator: Operator, electrons: Charge, character: Character
) -> tuple[Array, Array]:
    """Return an operator's matrix, and which basis states of the sector its symmetry allows."""
    h = engine.hamiltonian(operator, engine.sector(electrons, character))
    allowed, matrix = h.sector.allowed(), h.sparse()
    return (matrix if allowed.all() else matrix[allowed][:, allowed]).toarray(), allowed


def all_energies(
    context: Context, engine: General, operator: Operator, electrons: Charge, character: Character
) -> RealArray:
    context.tick("ground state: sectors", 0)
    return np.linalg.eigvalsh(_dense(engine, operator, electrons, character)[0])


def eigenbasis(
    context: Context, engine: General, operator: Operator, electrons: Charge, character: Character
) -> Levels:
    matrix, allowed = _dense(engine, operator, electrons, character)
    if np.iscomplexobj(matrix) and len(matrix) > _LEAN_EIGENSOLVER_FROM:
        energies, found = scipy.linalg.eigh(matrix, overwrite_a=True, driver="evr")
    else:
        energies, found = np.linalg.eigh(matrix)
    del matrix
    vectors = np.zeros((len(allowed), len(energies)), dtype=found.dtype)
    vectors[allowed] = found
    top, tie = energies.max(initial=-np.inf), tie_of(operator)
    return Levels(energies, vectors, 0 * energies, energies[:0], top, tie)


def moved_eigenbasis(
    context: Context,
    basis: Levels,
    engine: General,
    source: tuple[Charge, Character],
    target: tuple[Charge, Character],
    g: Symmetry,
    conjugate: bool,
) -> Levels:
    """Return the eigenbasis of the sector to which the symmetry g leads, after any conjugation."""
    move = engine.permutation(g, engine.sector(*source), target=engine.sector(*target)).sparse()
    return replace(basis, vectors=move @ (basis.vectors.conj() if conjugate else basis.vectors))


def all_levels(context: Context, space: Space, operator: Operator) -> Levels:
    return eigenbasis(context, space.engine, *space.block(operator))


def level_density(context: Context, space: Space, operator: Operator) -> Density:
    h = space.matrix(operator, context.threads)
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
    """Find the levels within `span` of the lowest. `rtol` is a share of the range of H."""
    h = space.matrix(operator, context.threads)
    tie, width = tie_of(operator), max(float(np.ptp(density.energies)), largest(operator))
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
