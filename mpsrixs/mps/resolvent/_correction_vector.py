"""Correction vectors x(z) = (H' - z)^-1 b as MPS, for many complex shifts z at once.

`LocalResolvent` is correction-vector DMRG (Kuehner and White, PRB 60, 335) that targets all shifts
together. `on_whole_states` runs the multi-shift Krylov solver MSBiCG (Sharma et al.,
arXiv:2506.09551) with an MPS for each Krylov vector.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpsrixs.krylov._family import Family, compress
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._methods import solve_family
from mpsrixs.krylov._solution import Monitor
from mpsrixs.krylov._space import Array, ArraySpace
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps
from mpsrixs.mps.blocks._sweep import Sweep
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.on_quimb._convert import family_blocks, mpo_to_quimb, restored, to_quimb
from mpsrixs.mps.on_quimb._space import QuimbSpace
from mpsrixs.runtime._codec import record

_WHOLE_MATVECS = 400
_RIGHT_HAND_SIDE = 0.3  # the norm of b in the density matrix; the solutions together have norm 1


@record("Solved")
@dataclass(frozen=True)
class Solved:
    """Correction vectors x(z) = sum_k coefficients[k, z] |k>, over all states k of `families`."""

    families: list[MultiTargetMps]
    coefficients: Array
    matvecs: int
    local_residual: float = 0.0  # the largest residual of any two-site solve


def _spaced(shifts: Array) -> Array:
    """Return a subset of the shifts, Im z / 2 apart, whose solutions nearly span all the others."""
    ordered, chosen = np.sort_complex(shifts), list[complex]()
    for z in ordered[:-1].tolist():
        if not chosen or abs(z - chosen[-1]) >= abs(z.imag) / 2:
            chosen.append(z)
    return np.array([*chosen, ordered[-1]])


@dataclass(frozen=True)
class LocalResolvent:
    """Correction-vector DMRG: solve (H_eff - z) x = b for all shifts z at each pair of sites.

    Each truncation targets b and a low-rank basis of the solutions, so one MPS holds every x(z).
    """

    b: Mps
    mpo: Mpo
    shifts: Array
    method: str
    rtol: float
    hopping: float

    def _solve(
        self, h: LocalOperator, local: Array, shifts: Array
    ) -> tuple[Family[Array], int, float]:
        arrays = (*self.mpo.tensors, *(tensor.data for tensor in self.b))
        space, real = ArraySpace(), not any(map(np.iscomplexobj, arrays))
        solution = solve_family(
            self.method, space, h, local, shifts, rtol=self.rtol, symmetric=real
        )
        family = solution.family
        if self.method != "msbicg":
            if real:
                parts = np.vstack([family.coefficients, 1j * family.coefficients])
                family = Family([*np.real(family.basis), *np.imag(family.basis)], parts, parts)
            family = compress(space, family, max(self.rtol / 10, 1e-7))
        return family, solution.matvecs, float(solution.residuals.max())

    def sweep(
        self,
        bases: Mps,
        route: list[tuple[int, bool]],
        limits: Truncation,
        note: Callable[[int], None],
        saved: dict[str, Any],
    ) -> Solved:
        """Solve for the correction vectors by a sweep that starts from the bond bases of `bases`.

        `route` lists each update as (first of two sites, rightwards), from the orthogonality centre
        on. Whenever `note(matvecs)` is called, `saved` holds what is needed to resume.
        """
        done, state, matvecs, worst = saved.get("sweep", (0, bases, 0, 0.0))
        sweep = Sweep(state, limits)
        environment, source = sweep.against(self.mpo), sweep.against(None, self.b)
        sweep.expansion = Expansion(environment, self.hopping)
        sample = _spaced(self.shifts)
        for step, (i, rightwards) in enumerate(route[done:], done):
            saved["sweep"] = step, sweep.state, matvecs, worst
            note(matvecs)
            h = LocalOperator(environment, i, 2)
            local = h.flatten(source.projected(i))
            family, count, residual = self._solve(
                h, local, self.shifts if step == len(route) - 1 else sample
            )
            matvecs, worst = matvecs + count, max(worst, residual)
            # Normalize each x(z), so that weakly absorbing shifts count as much as strong ones.
            shares = np.abs(family.coefficients / np.linalg.norm(family.coefficients, axis=0))
            weights = np.maximum(np.sqrt(np.mean(shares**2, axis=1)), 1e-100)
            pairs = [
                *(w * x for w, x in zip(weights, family.basis, strict=True)),
                _RIGHT_HAND_SIDE / np.linalg.norm(local) * local,
            ]
            centres = sweep.split(i, list(map(h.tensor, pairs)), rightwards)
        del saved["sweep"]
        members = np.array([centre.data for centre in centres[:-1]]) / weights[:, None]
        states = MultiTargetMps(sweep.state, i + rightwards, members)
        return Solved([states], family.coefficients, matvecs, worst)


def round_trip(site: int, first: int, last: int) -> list[tuple[int, bool]]:
    """List (left site, rightwards) for a sweep from `site` to `last`, to `first`, and back."""
    return [
        *((i, True) for i in range(site, last)),
        *((i, False) for i in range(last - 1, first - 1, -1)),
        *((i, True) for i in range(first, site)),
    ]


def on_whole_states(
    b: Mps, mpo: Mpo, shifts: Array, rtol: float, limits: Truncation, monitor: Monitor
) -> Solved:
    """Solve (H - z) x = b for all shifts z by multi-shift BiCG, with an MPS for each Krylov vector.

    Each vector is truncated to `limits`, and the solver fails to converge if that discards much
    weight.
    """
    space, start = QuimbSpace(limits.max_bond, limits.cutoff**0.5 / 10), to_quimb(b)
    solution = hermitian_msbicg(
        space,
        partial(space.apply, mpo_to_quimb(mpo)),
        start,
        shifts,
        rtol=rtol,
        max_matvecs=_WHOLE_MATVECS,
        monitor=monitor,
    )
    family = solution.family
    alive = [k for k, x in enumerate(family.basis) if x]
    states: list[Any] = [restored(family.basis[k], start) for k in alive]
    limits.record(0.0, max((state.max_bond() for state in states), default=1))
    return Solved(list(map(family_blocks, states)), family.coefficients[alive], solution.matvecs)
