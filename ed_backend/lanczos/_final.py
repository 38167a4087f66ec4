"""The final state in one symmetry sector: the sum of its images, and its spectrum.

|F(w_in)> spans few dimensions, however many incident energies there are. Block Lanczos on a basis
of that space gives <F|L(w)|F> for all of them, as one matrix continued fraction (Golub and
Meurant, Matrices, Moments and Quadrature with Applications).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ed_backend._solves import unseen_error
from ed_backend.engines._engine import UP_DOWN, Engine
from ed_backend.engines._space import ThreadedSpace
from ed_backend.lanczos._intermediate import Intermediate
from mpsrixs.krylov._block import block_spectrum, intensities
from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._space import Array, combine, gram
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._resources import parallel
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import EnsembleStates
from mpsrixs.spectra._formula import FORBIDDEN, Split, final_spectra
from mpsrixs.spectra._line_shape import LineShape, Voigt
from mpsrixs.spectra._spectra import PartialSpectrum

_RESOLUTION = {"float64": FORBIDDEN, "float32": 1e-5}


class PartialSum(NamedTuple):
    family: Family[Array]
    size: float = 0.0  # the norm that it would have if nothing cancelled
    residual: float = 0.0  # the largest of its solves
    elastic: Array | float = 0.0  # <m|F> of the states that were projected out, [m, omega_in]


_NO_SUM = PartialSum(Family([], np.zeros((0, 0)), np.zeros((0, 0))))


def _projected(context: Context, engine: Engine, states: list[Any], sector: Any) -> list[Array]:
    """Project degenerate states on a sector. The sum of |p><p| is their projector within it."""
    return [
        engine.transfer(IDENTITY, state.sector(engine), sector, context.threads)(state.vector)
        for state in states
        if state.electrons == sector.electrons
        and all(
            abs(state.character.get(g, value) - value) < 1e-9
            for g, value in sector.character.items()
        )
    ]


def add_images(
    context: Context,
    ground: EnsembleStates,
    intermediate: Intermediate,
    before: PartialSum = _NO_SUM,
    *,
    electrons: Charge,
    character: Character,
    flip: complex | None,
    weights: list[tuple[int, complex]],
    elastic: bool,
    rtol: float,
    engine: Engine = UP_DOWN,
    member: int = 0,
) -> PartialSum:
    """Add the weighted images of one excitation to a sum, and compress that again.

    Only their part with the eigenvalue `flip` under up <-> down is kept. Unless the `elastic` line
    is wanted, the states that are degenerate with the initial one are projected out.
    """
    space = ThreadedSpace(context.threads)
    parts = [
        (intermediate.images[k], weight)
        for k, weight in weights
        if len(intermediate.images[k].basis)
    ]
    if not parts:
        return before
    earlier, size, residual, lines = before
    residual = max(residual, float(intermediate.report.residuals.max()))
    size += intermediate.report.size * sum(abs(weight) for _, weight in parts)
    sector = engine.sector(electrons, character, np.finfo(parts[0][0].basis[0].dtype).dtype)
    manifold = [] if elastic else [ground.states[k] for k in ground.summary.level_of(member)]
    removed = _projected(context, engine, manifold, sector)
    images = [vector for family, _ in parts for vector in family.basis]
    sector = sector.with_dtype(
        np.result_type(*{v.dtype for v in (*images, *removed, *earlier.basis)})
    )

    block: Any = np.empty((len(images), sector.size), dtype=sector.dtype)
    for row, image in zip(block, images, strict=True):
        row[:] = sector.adopt(image)
    if flip is not None:
        for row, exchanged in zip(block, engine.spins_exchanged(sector, block), strict=True):
            row += flip.real * exchanged
            row /= 2
    if removed := [sector.adopt(state) for state in removed]:
        overlaps = gram(space, removed, block)
        combine(space, removed, -overlaps, add_to=block)
        lines = lines + overlaps @ np.vstack([weight * x.coefficients for x, weight in parts])
    parts += [(earlier, 1)] if len(earlier.basis) else []
    whole = Family(
        [*block, *map(sector.adopt, earlier.basis)],
        np.vstack([weight * family.coefficients for family, weight in parts]),
        np.vstack([weight * family.low_accuracy for family, weight in parts]),
    )
    return PartialSum(compress(space, whole, rtol), size, residual, lines)


@dataclass
class _FinalState:
    """A `FinalState`, as a family of vectors. A cross term is the difference of two of these."""

    context: Context
    ground: EnsembleStates
    total: PartialSum
    system: System
    electrons: Charge
    character: Character
    energies: int  # how many incident ones there are
    rank_rtol: float
    rtol: float
    frequencies: Array
    flip: complex | None = None
    engine: Engine = UP_DOWN
    member: int = 0
    voigt: Voigt | None = None
    by_spectrum: bool = False

    def __post_init__(self) -> None:
        self.line = LineShape(self.frequencies, self.voigt)
        family, size, self.residual, elastic = self.total
        self.sums = [Split(elastic * np.ones((1, self.energies), complex), size)]
        self._dtype: Any = family.basis[0].dtype if len(family.basis) else np.dtype(float)
        self.resolution = _RESOLUTION[np.finfo(self._dtype).dtype.name]

    def _hamiltonian(self) -> Any:
        """Return H - E_g. With a `flip`, it acts on the even or odd half of the sector."""
        engine, h, threads = self.engine, self.system.hamiltonian, self.context.threads
        sector = engine.sector(self.electrons, self.character, self._dtype)
        energy = self.ground.summary.batches[self.member].energy
        if self.flip:
            return engine.folded(h, sector, self.flip.real, energy, threads)
        return engine.hamiltonian(h, sector, energy, threads)

    def spectral_function(
        self, floors: list[float], elastic_lines: Array
    ) -> list[PartialSpectrum] | None:
        context, family, space = (
            self.context,
            self.total.family,
            ThreadedSpace(self.context.threads),
        )
        if not len(family.basis):
            return None
        h = self._hamiltonian()
        start: list[Any] = []  # handed over by pop, so that nothing here keeps the block alive
        if "lanczos" not in context.state:
            family = compress(space, family, self.rank_rtol)
            if np.linalg.norm(family.coefficients, axis=0).max(initial=0) <= floors[0]:
                return None
            context.state["coefficients"] = family.coefficients, family.low_accuracy
            if self.flip:
                start = [h.fold(family.basis)]
            elif self._dtype == h.sector.dtype:
                start = [family.basis]
            else:
                start = [np.array([h.sector.adopt(v) for v in family.basis])]
        del family
        coefficients, twins = context.state["coefficients"]
        with context.monitor("lanczos", "final state", self.rtol) as monitor:
            spectrum, context.state["lanczos"] = block_spectrum(
                space,
                h.block,
                start.pop() if start else [],
                coefficients,
                self.line.poles,
                rtol=self.rtol,
                epsilon=float(np.finfo(self._dtype).eps),
                share_out=partial(parallel, context.threads if len(coefficients) > 12 else 1),
                monitor=monitor,
            )
            context.save()  # another eta or omega grid goes on from here
        intensity = intensities(spectrum.density, coefficients)
        error = spectrum.change + np.abs(intensity - intensities(spectrum.density, twins))
        unseen = unseen_error(
            intensity, self.total.size, self.rank_rtol, self.frequencies, self.by_spectrum
        )
        weight = np.linalg.norm(coefficients, axis=0) ** 2  # the basis is orthonormal
        return [PartialSpectrum(intensity, np.maximum(error, unseen), spectrum.matvecs, {}, weight)]


def final_spectrum(
    context: Context, ground: EnsembleStates, total: PartialSum, **settings: Any
) -> PartialSpectrum:
    """Return <F|L(w)|F>. The settings are the other fields of `_FinalState`."""
    final = _FinalState(context, ground, total, **settings)
    # An elastic line that is wanted was never projected out, so there is none to add.
    return final_spectra(final, final.line, elastic=False)[0]
