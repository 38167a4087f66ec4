"""Sum the images over the core holes into a few vectors, whatever the number of energies."""

from collections.abc import Sequence

import numpy as np

from mpsrixs.krylov._family import principal, tails
from mpsrixs.krylov._space import Matrix
from mpsrixs.model._symmetry import Symmetry, characters
from mpsrixs.mps._environment import overlap, overlaps
from mpsrixs.mps._ground import Manifold
from mpsrixs.mps._intermediate import Outline
from mpsrixs.mps._state import Bundle, Mps, transformed
from mpsrixs.mps._sweep import Summand, fit
from mpsrixs.mps._truncate import Truncation
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Intermediate


def as_real_as_possible(weights: Matrix, group: Sequence[Symmetry]) -> Matrix:
    """Rotate the phase of each symmetry sector, which changes no spectrum.

    With a mirror, exp(i q r) becomes cos + sin: one real state in place of two.
    """
    table = characters(group).real
    sectors = weights @ table.T
    leading = sectors[np.argmax(np.round(np.abs(sectors), 9), axis=0), np.arange(len(table))]
    return np.asarray(sectors * np.exp(-1j * np.angle(leading)) @ table / len(table))


def common_shapes(
    outlines: Sequence[Outline], weights: Matrix, rtol: float
) -> tuple[Matrix, Matrix, Matrix]:
    """Return the few functions of omega_in, as rows, that make up all images.

    Also return their weights, and the norm that they leave out at each omega_in.
    """
    stacked = np.vstack(
        [
            size * outline.inelastic
            for outline, size in zip(outlines, np.linalg.norm(weights, axis=1), strict=True)
        ]
    )
    directions, values = principal(stacked, all(outline.real for outline in outlines))
    shapes = directions.conj().T @ stacked
    lost = tails(shapes)
    # An overlap resolves a difference of states only to the square root of rounding.
    floor = 1e-7 * max(outline.size for outline in outlines) * np.abs(weights).max()
    rank = int(np.argmax(lost <= max(rtol * lost[0], floor)))
    left_out = np.linalg.norm(shapes[rank:], axis=0)
    return shapes[:rank] / values[:rank, None], values[:rank] / (values[0] or 1), left_out


def _inelastic(summands: list[Summand], grounds: list[Mps]) -> list[Summand]:
    amounts = [sum(w * overlap(ground, x) for w, _, x in summands) for ground in grounds]
    return summands + [(-a, None, x) for a, x in zip(amounts, grounds, strict=True) if a]


def summed_state(
    context: Context,
    manifold: Manifold,
    *intermediates: Intermediate,
    emissions: list[int],
    weights: Matrix,
    moves: list[tuple[bool, bool]],
    shape: Matrix,
    members: list[int],
    real: bool,
    limits: Truncation,
    passes: int,
) -> Mps | None:
    """Return sum_(t, g) weights[t, g] g image_t along one shape, less its elastic part."""
    limits, grounds = limits.fresh(), [manifold.states[k] for k in members]
    pieces: list[tuple[int, Mps]] = []
    for t, (intermediate, k) in enumerate(zip(intermediates, emissions, strict=True)):
        bundles, coefficients = intermediate.images[k]
        along = coefficients @ shape.conj()
        along = along.real if real else along
        for bundle, part in zip(bundles, np.split(along, len(bundles)), strict=True):
            pieces.append((t, bundle.mixed(part)))
    # The weights have rank 2 at most, so the long sum is made once or twice, not for each g.
    left, values, right = np.linalg.svd(weights, full_matrices=False)
    summands: list[Summand] = []
    for k in range(int(np.sum(values > 1e-10 * values[0]))):
        context.tick("sum over core holes", len(summands))
        factors = (left[:, k] * values[k]).tolist()
        terms: list[Summand] = [
            (factors[t], None, state) for t, state in pieces if abs(factors[t]) > 1e-12 * values[0]
        ]
        if part_sum := fit(_inelastic(terms, grounds), limits, 0, passes):
            moved = (transformed(Bundle.of(part_sum), *move).members()[0] for move in moves)
            summands += [
                (w, None, state)
                for w, state in zip(right[k].tolist(), moved, strict=True)
                if abs(w) > 1e-12
            ]
    return fit(_inelastic(summands, grounds), limits, 0, passes) if summands else None


def gram_matrix(context: Context, *states: Mps | None) -> Matrix:
    alive = [k for k, state in enumerate(states) if state]
    bundles = [Bundle.of(state) for state in states if state]
    values = np.array([overlaps(bundles, bundle.tensors) for bundle in bundles]).T
    gram = np.zeros((len(states), len(states)), dtype=values.dtype)
    gram[np.ix_(alive, alive)] = values
    return gram
