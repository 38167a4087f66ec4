"""The final state of one scatterer, for all incident energies, in a few orthonormal windows.

    |F(z)> = <G|F(z)> |G> + sum_k coefficients[k, z] |k>

The first part makes the elastic line, and only the |k> are evolved. They are real if they can be,
since the evolution backwards in time is then the complex conjugate of that forwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsrixs.krylov._family import reduction
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.mps._budget import GRAM_RESOLUTION, Budget
from mpsrixs.mps.blocks._environment import Environment, overlaps
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._state import MultiTargetMps
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._tensor import pair_of
from mpsrixs.mps.uniform._search import UniformGround
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.mps.window._scattered import WindowImages
from mpsrixs.mps.window._window import Window, tail_weight
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context

_FORBIDDEN = 1e-4  # up to this share, what the ground state's residual can leave counts as zero


@record("Expanded")
@dataclass(frozen=True)
class Expanded:
    """The expansion of one scatterer's final states in its basis states, without the MPS.

    The axis "sum" counts the final states, of which each is one sum over paths.
    """

    means: Array  # <G|F(z)>, [sum, z]
    coefficients: Array  # [vector, sum, z]
    weights: RealArray  # the squared norm of |F(z)> - <G|F(z)> |G>, [sum, z]
    uncancelled: RealArray  # the norm of |F> if no two paths cancelled, [sum]
    errors: RealArray  # that the intermediate states leave in it, [sum]
    levels: list[Array]  # a Lanczos estimate of each vector's spectrum
    real: bool


def stacked(expanded: Sequence[Sequence[Expanded]], name: str) -> Array:
    """Return one field of the summaries of all scatterers, as [cell, scatterer, ...]."""
    return np.array([[getattr(each, name) for each in row] for row in expanded])


@record("Vectors")
@dataclass(frozen=True)
class Vectors:
    summary: Expanded
    windows: list[Window]


def _levels(ground: UniformMps, window: Window) -> Array:
    site = (len(window.tensors) - 1) // 2
    tensors = window.centred(window.first + site).tensors
    around = Environment(tensors, ground.excess(window.positions, window.charge), tensors)
    return LocalOperator(around, site, 2).levels(pair_of(*tensors[site : site + 2]))


def _narrowed(ground: UniformMps, window: Window, allowed: float) -> Window:
    for end in (-1, 0):
        window, _ = window.centred(window.positions[end]).trimmed(ground, allowed, 0.0)
    return window


def final_vectors(
    context: Context,
    manifold: UniformGround,
    *solves: WindowImages,
    member: int,
    emissions: list[int],
    weights: Array,
    budget: Budget,
) -> Vectors:
    """Sum one scatterer's paths into its final states, and find a small basis for these.

    Final state s is sum_k weights[s, k] O1 x, with the emission `emissions[k]` of `solves[k]`.
    """
    ground, energies = manifold.members[member], len(solves[0].report.absorption)
    positions = range(min(s.positions[0] for s in solves), max(s.positions[1] for s in solves))
    families, rows, charge = list[MultiTargetMps](), list[Array](), 0
    sizes = np.zeros((2, len(weights)))
    for solve, k, weight in zip(solves, emissions, weights.T, strict=True):
        if image := solve.images[k]:
            first, charge = solve.positions[0], image.charge
            for family in image.families:
                window = Window.of(ground, first, family.tensors, charge, first + family.site)
                tensors = window.widened(ground, positions.start, positions.stop).tensors
                families.append(
                    replace(family, tensors=tensors, site=window.centre - positions.start)
                )
            rows.append(image.coefficients[:, None] * weight[:, None])
            sizes += np.outer([image.size, image.error], np.abs(weight))
    means = np.zeros((len(weights), energies), complex)
    if not families:
        return Vectors(
            Expanded(means, means[None][:0], means.real, sizes[0], sizes[1], [], True), []
        )

    members, coefficients = [m for f in families for m in f.members()], np.concatenate(rows)
    gram = np.array([overlaps(families, state) for state in members]).T
    rest = ground.piece(positions, positions[families[0].site])
    along = overlaps(families, rest).conj() if window.meets_ground else np.zeros(len(gram))
    means, gram = np.tensordot(along, coefficients, 1), gram - np.outer(along.conj(), along)
    norms = np.einsum("ksz,ksz->sz", coefficients.conj(), np.tensordot(gram, coefficients, 1)).real
    floor = np.clip(10 * ground.residual, GRAM_RESOLUTION, _FORBIDDEN)
    alive = norms.max(axis=1) > (floor * sizes[0]) ** 2
    # Each sum is held to its own size.
    scales = np.sqrt(np.where(alive, norms.max(axis=1), 1))[:, None]
    columns = (coefficients * alive[:, None] / scales).reshape(len(gram), -1)
    mixing, reduced = np.zeros((len(gram), 0)), columns[:0]
    if alive.any():
        mixing, reduced, _ = reduction(gram, columns, columns, budget.evolved_rank)

    windows, splits = [], np.cumsum([len(family.centres) for family in families])[:-1]
    for count, column in enumerate(mixing.T):
        context.tick("sum over paths", count)
        parts = zip(families, np.split(column, splits), strict=True)
        summands: list[Summand] = [(1, None, f.mixed(part)) for f, part in parts if part.any()]
        if mean := (along @ column).item():
            summands.append((-mean, None, rest))
        fitted = fit(summands, budget.limits(), budget.cutoff, 3)
        assert fitted
        window = Window.of(ground, positions.start, fitted, charge, positions.start)
        windows.append(_narrowed(ground, window, tail_weight(budget.correlation_tolerance)))
    summary = Expanded(
        means,
        reduced.reshape(len(windows), *means.shape) * scales,
        norms * alive[:, None],
        sizes[0],
        sizes[1],
        [_levels(ground, window) for window in windows],
        ground.real and not np.iscomplexobj(gram),
    )
    return Vectors(summary, windows)
