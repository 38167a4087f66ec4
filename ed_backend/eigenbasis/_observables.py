"""What ions offer beside their maps: the lines of their XAS, and the means in their levels."""

import math
from functools import partial
from typing import Any

import numpy as np

from ed_backend.eigenbasis._levels import Levels, Space
from mpsrixs.krylov._quadrature import gauss_lines
from mpsrixs.krylov._space import Array, RealArray, times
from mpsrixs.model._operator import Operator
from mpsrixs.runtime._task import Context

_MOST_LINES = 2500


def absorption_lines(
    context: Context,
    levels: Levels,
    *core: Levels,
    space: Space,
    operator: Operator,
    spectra: list[tuple[list[Operator], float]],
    weights: list[float],
) -> list[RealArray]:
    """Return the energies and strengths of one ion's XAS, for some operators and half widths.

    `operator` is H', and `core` are its levels if they are known.
    """
    h: Any = None if core else space.with_hole.matrix(operator, context.threads)

    def lines(b: Array, width: float) -> tuple[RealArray, RealArray]:
        if core:
            strengths = np.abs(core[0].amplitudes(b)) ** 2
            return core[0].energies, strengths.sum(axis=1)
        b, product = b.astype(np.result_type(b, h.dtype)), partial(times, h)
        reach = np.ptp(gauss_lines(product, b, min(20, len(b)))[0])
        steps = min(math.ceil(1.5 * reach / width) + 20, _MOST_LINES, 2 * len(b))
        return gauss_lines(product, b, steps)

    found = []
    for absorbers, width in spectra:
        matrices, parts = [space.matrix(o, to=space.with_hole) for o in absorbers], []
        for g, weight in enumerate(weights):
            context.tick("ground state: placing the edge", g)
            b = np.column_stack([matrix @ levels.vectors[:, g] for matrix in matrices])
            energies, strengths = lines(b, width)
            parts.append([energies - levels.energies[g], weight * strengths])
        found.append(np.hstack(parts))
    return found


def expectations(
    context: Context,
    levels: Levels,
    space: Space,
    squared: list[list[Operator]],
    plain: list[Operator],
) -> tuple[RealArray, RealArray]:
    """Return each state's <sum O^2> for some lists of Hermitian operators, and <O> for others."""

    def applied(operator: Operator) -> Array:
        return times(space.matrix(operator), levels.vectors)

    squares = [sum(np.linalg.norm(applied(o), axis=0) ** 2 for o in each) for each in squared]
    means = [np.einsum("ij,ij->j", levels.vectors.conj(), applied(o)).real for o in plain]
    count = len(levels.energies)
    return np.reshape(squares, (-1, count)), np.reshape(means, (-1, count))
