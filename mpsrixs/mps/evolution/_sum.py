"""The sum of the images over the core holes, as a few states for all incident energies.

Every image is a smooth function of omega_in. So a few functions f_k span them all, and |F(w_in)> =
sum_k f_k(w_in) |F_k>. Each |F_k> is a variational fit to its sum of images.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._family import principal, tails
from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import svd
from mpsrixs.model._symmetry import Symmetry, characters
from mpsrixs.mps.blocks._environment import overlap, overlaps
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._manifold import Manifold
from mpsrixs.mps.on_quimb._convert import QuimbMps, family_blocks, to_quimb
from mpsrixs.mps.resolvent._scattered import EmittedFamily, ScatteredStates
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context


def as_real_as_possible(weights: Array, group: Sequence[Symmetry]) -> Array:
    """Rephase the weights[image, symmetry] of a final state, to make them real where possible.

    The part in each symmetry sector of `group` gets its own phase. The sectors do not interfere, so
    no spectrum changes. With a mirror, exp(i q r) becomes cos + sin, and one real state is evolved
    in place of two.
    """
    table = characters(group).real
    sectors = weights @ table.T
    leading = sectors[np.argmax(np.round(np.abs(sectors), 9), axis=0), np.arange(len(table))]
    return np.asarray(sectors * np.exp(-1j * np.angle(leading)) @ table / len(table))


def incident_modes(
    families: Sequence[EmittedFamily], weights: Array, gains: Array, rtol: float
) -> tuple[Array, Array, Array]:
    """Return a few functions f_k(omega_in) that span how all images depend on the incident energy.

    They are rows, from an SVD of the images' inelastic coefficients that is truncated at the
    relative error `rtol`. Each image is first scaled by the norm of its row of `weights` and by
    gains[omega_in]. Also return the relative singular values, and the norm left out at each
    omega_in.
    """
    stacked = np.vstack(
        [
            size * family.inelastic * gains
            for family, size in zip(families, np.linalg.norm(weights, axis=1), strict=True)
        ]
    )
    directions, values = principal(stacked, all(family.real for family in families))
    shapes = directions.conj().T @ stacked
    lost = tails(shapes)
    # An overlap resolves a difference of states only to the square root of rounding.
    floor = 1e-7 * max(family.size for family in families) * np.abs(weights).max()
    rank = int(np.argmax(lost <= max(rtol * lost[0], floor)))
    left_out = np.linalg.norm(shapes[rank:], axis=0)
    return shapes[:rank] / values[:rank, None], values[:rank] / (values[0] or 1), left_out


def _inelastic(summands: list[Summand], grounds: list[Mps]) -> list[Summand]:
    """Append to a sum of states the terms that cancel its overlaps with the ground states."""
    amounts = [sum(w * overlap(ground, x) for w, _, x in summands) for ground in grounds]
    return summands + [(-a, None, x) for a, x in zip(amounts, grounds, strict=True) if a]


@record("PathSum")
@dataclass(frozen=True)
class PathSum:
    """One basis state |F_k> of the final states of all incident energies, as a recipe.

    |F_k> = sum_z conj(incident_mode[z]) sum_(p, s) weights[p, s] group[s] O1_p x_p(z), where p
    counts the paths that were solved, x_p(z) is the correction vector at the incident energy z, and
    the symmetries in `group` move a path to the other core-hole sites.
    """

    emissions: list[int]  # for each path, the place of its O1 among those of its excitation
    group: Sequence[Symmetry]
    weights: Array
    incident_mode: Array  # [omega_in]
    members: list[int]  # the ground states in its sector
    real: bool


def summed_state(
    context: Context,
    h: Hamiltonian,
    manifold: Manifold,
    *scattered: ScatteredStates,
    paths: PathSum,
    limits: Truncation,
    passes: int,
) -> QuimbMps | None:
    """Return the inelastic part (1 - |G><G|) |F_k>, or None if it is zero.

    |F_k> is the sum over core holes that `paths` describes, fitted to one MPS within `limits` by
    `passes` one-way sweeps.
    """
    limits, weights = limits.fresh(), paths.weights
    projected: list[tuple[int, Mps]] = []
    for t, (states, k) in enumerate(zip(scattered, paths.emissions, strict=True)):
        families, along = (
            states.images[k].blocks,
            states.images[k].coefficients @ paths.incident_mode.conj(),
        )
        along = along.real if paths.real else along
        for family, part in zip(families, np.split(along, len(families)), strict=True):
            projected.append((t, family.mixed(part)))
    sector = h.chain.common_sector(projected[0][1])
    grounds = list(manifold.beside(h.chain, projected[0][1]).values())
    # The weights have rank 2 at most, so the long sum is made once or twice, not for each g.
    left, values, right = svd(weights)
    summands: list[Summand] = []
    for k in range(int(np.sum(values > 1e-10 * values[0]))):
        context.tick("sum over core holes", len(summands))
        factors = (left[:, k] * values[k]).tolist()
        terms: list[Summand] = [
            (factors[t], None, state)
            for t, state in projected
            if abs(factors[t]) > 1e-12 * values[0]
        ]
        if part_sum := fit(_inelastic(terms, grounds), limits, 0, passes, sector=sector):
            moved = (h.chain.image(g, part_sum) for g in paths.group)
            summands += [
                (w, None, state)
                for w, state in zip(right[k].tolist(), moved, strict=True)
                if abs(w) > 1e-12
            ]
    total = (
        fit(_inelastic(summands, grounds), limits, 0, passes, sector=sector) if summands else None
    )
    return total and to_quimb(total)


def gram_matrix(context: Context, *states: QuimbMps | None) -> Array:
    """Return the overlaps <a|b> of some states, of which None is the zero state."""
    alive = [k for k, state in enumerate(states) if state]
    families = [family_blocks(state) for state in states if state]
    values = np.array([overlaps(families, family.tensors) for family in families]).T
    gram = np.zeros((len(states), len(states)), dtype=values.dtype)
    gram[np.ix_(alive, alive)] = values
    return gram


@record("Probes")
@dataclass(frozen=True)
class Probes:
    """The fixed states in which a centre-site sum's bras, or untruncated sums, are expanded.

    They are the scattered states O1 x(z), followed by the ground states, each moved by symmetries.
    """

    emissions: list[int]
    moves: list[list[Symmetry]]
    members: list[int]
    ground_moves: list[Symmetry]

    def families(
        self, h: Hamiltonian, manifold: Manifold, scattered: Sequence[ScatteredStates]
    ) -> list[MultiTargetMps]:
        images = [
            h.chain.moved(g, family)
            for states, k, wanted in zip(scattered, self.emissions, self.moves, strict=True)
            for g in wanted
            for family in states.images[k].blocks
        ]
        ground = list(map(MultiTargetMps.of, manifold.beside(h.chain, images[0].tensors).values()))
        return images + [h.chain.moved(g, state) for g in self.ground_moves for state in ground]
