"""The final state in one symmetry sector: sum the images, then run block Lanczos."""

from functools import partial
from typing import Any

import numpy as np

from ed_backend._engine import UP_DOWN, Engine
from ed_backend._space import ThreadedSpace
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

# The sum so far, and the size that it would have if nothing cancelled.
PartialSum = tuple[Family[Array], float]
# Below this share of that size, a final state is rounding: the channel is forbidden.
_FORBIDDEN = {"float64": FORBIDDEN, "float32": 1e-5}
_USUAL_CANCELLATION = 50  # of that size; past this, the errors of the paths show in their sum
_NO_SUM: Family[Array] = Family([], np.zeros((0, 0)), np.zeros((0, 0)))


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
    before: PartialSum = (_NO_SUM, 0.0),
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
    earlier, size = before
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
        combine(space, removed, -gram(space, removed, block), add_to=block)
    parts += [(earlier, 1)] if len(earlier.basis) else []
    whole = Family(
        [*block, *map(sector.adopt, earlier.basis)],
        np.vstack([weight * family.coefficients for family, weight in parts]),
        np.vstack([weight * family.rough for family, weight in parts]),
    )
    return compress(space, whole, rtol), size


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
    family, size = total
    space, zero = ThreadedSpace(context.threads), np.zeros((energies, len(frequencies)))
    if not len(family.basis):
        return PartialSpectrum(zero, zero, 0)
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
            return PartialSpectrum(zero, zero, 0)
        context.state["coefficients"] = family.coefficients, family.rough
        if flip:
            start = [h.fold(family.basis)]
        elif family.basis[0].dtype == h.sector.dtype:
            start = [family.basis]
        else:
            start = [np.array([h.sector.adopt(v) for v in family.basis])]
    del family
    coefficients, rough = context.state["coefficients"]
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
    error = spectrum.change + np.abs(intensity - intensities(spectrum.density, rough))
    # The rough twin shows nothing if it happens to have the same rank.
    cancelled = size / np.linalg.norm(coefficients, axis=0).max() / _USUAL_CANCELLATION
    unseen = rank_rtol * max(1, cancelled) * intensity
    return PartialSpectrum(intensity, np.maximum(error, unseen), spectrum.matvecs)
