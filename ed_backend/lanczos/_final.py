"""The final state in one symmetry sector: sum the images, then run block Lanczos."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ed_backend.engines._engine import UP_DOWN, Engine
from ed_backend.engines._space import ThreadedSpace
from mpsrixs.krylov._block import block_spectrum, intensities
from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._space import Array, combine, gram
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._resources import parallel
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Ground, Intermediate, PartialSpectrum
from mpsrixs.spectra._formula import FORBIDDEN

# Below this share of its uncancelled size, a final state is rounding: the channel is forbidden.
_FORBIDDEN = {"float64": FORBIDDEN, "float32": 1e-5}
_USUAL_CONTRAST = 50


class PartialSum(NamedTuple):
    family: Family[Array]
    size: float = 0.0  # that it would have if nothing cancelled
    residual: float = 0.0  # the largest of its solves
    elastic: Array | float = 0.0  # what was removed, [state, omega_in]


_NO_SUM = PartialSum(Family([], np.zeros((0, 0)), np.zeros((0, 0))))


def unseen_error(intensity: Array, size: float, rtol: float, frequencies: Array) -> Array:
    """Return what the low-accuracy twin cannot show, as where it happens to have the same rank.

    A state is wrong by rtol of its whole size. That rules a map which shows little of it, because
    the paths cancel or omega holds only weak lines. In an ordinary map most of it lies elsewhere.
    """
    visible = float(np.pi * frequencies.imag.min() * np.abs(intensity).max()) ** 0.5
    contrast = size / visible if visible else 0.0
    factor = max(1, contrast * min(1, contrast / _USUAL_CONTRAST**2))
    return np.asarray(rtol * factor * np.abs(intensity))


def lost_beside_the_elastic_line(size: float, residual: float, frequencies: Array) -> float:
    """Return how high a map may be, of which a solve has found the elastic line alone."""
    return float(
        (residual > 3 * FORBIDDEN) * (size * residual) ** 2 / np.pi / frequencies.imag.min()
    )


def _projected(context: Context, engine: Engine, states: list[Any], sector: Any) -> list[Array]:
    """Return a manifold's projections on a sector. Their dyads sum to its projector there."""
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
    ground: Ground,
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
    """Add weighted images to a sum: their part with the eigenvalue `flip` under up <-> down."""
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
    size += intermediate.report.details["size"] * sum(abs(weight) for _, weight in parts)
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


def final_spectrum(
    context: Context,
    ground: Ground,
    total: PartialSum,
    system: System,
    electrons: Charge,
    character: Character,
    energies: int,
    rank_rtol: float,
    rtol: float,
    frequencies: Array,
    flip: complex | None = None,
    engine: Engine = UP_DOWN,
    member: int = 0,
) -> PartialSpectrum:
    family, size, residual, lines = total
    space, zero = ThreadedSpace(context.threads), np.zeros((energies, len(frequencies)))
    only_elastic = np.abs(lines).max() > _FORBIDDEN["float32"] * size
    doubt = only_elastic * lost_beside_the_elastic_line(size, residual, frequencies)
    if not len(family.basis):
        return PartialSpectrum(zero, zero + doubt, 0)
    precision = np.finfo(family.basis[0].dtype)
    sector = engine.sector(electrons, character, family.basis[0].dtype)
    energy = ground.summary.energy_of(member)
    h = (
        engine.folded(system.hamiltonian, sector, flip.real, energy, context.threads)
        if flip
        else engine.hamiltonian(system.hamiltonian, sector, energy, context.threads)
    )
    start: list[Any] = []  # handed over by pop, so that nothing here keeps the block alive
    if "lanczos" not in context.state:
        family = compress(space, family, rank_rtol)
        if (
            np.linalg.norm(family.coefficients, axis=0).max(initial=0)
            <= _FORBIDDEN[precision.dtype.name] * size
        ):
            return PartialSpectrum(zero, zero + doubt, 0)
        context.state["coefficients"] = family.coefficients, family.low_accuracy
        if flip:
            start = [h.fold(family.basis)]
        elif family.basis[0].dtype == h.sector.dtype:
            start = [family.basis]
        else:
            start = [np.array([h.sector.adopt(v) for v in family.basis])]
    del family
    coefficients, low_accuracy = context.state["coefficients"]
    with context.monitor("lanczos", "final state", rtol) as monitor:
        spectrum, context.state["lanczos"] = block_spectrum(
            space,
            h.block,
            start.pop() if start else [],
            coefficients,
            frequencies,
            rtol=rtol,
            epsilon=float(precision.eps),
            share_out=partial(parallel, context.threads if len(coefficients) > 12 else 1),
            monitor=monitor,
        )
        context.save()  # another eta or omega grid goes on from here
    intensity = np.maximum(intensities(spectrum.density, coefficients), 0)
    error = spectrum.change + np.abs(intensity - intensities(spectrum.density, low_accuracy))
    unseen = unseen_error(intensity, size, rank_rtol, frequencies)
    return PartialSpectrum(intensity, np.maximum(error, unseen), spectrum.matvecs)
