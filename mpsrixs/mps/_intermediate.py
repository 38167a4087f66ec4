"""The intermediate states of one excitation, and their images under the emissions."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import Operator, added_charge, support, terms_of
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._complete import complete_bases, middle
from mpsrixs.mps._environment import matrix_in, overlap, overlaps
from mpsrixs.mps._ground import Manifold
from mpsrixs.mps._level import Level
from mpsrixs.mps._mpo import Mpo, build_mpo
from mpsrixs.mps._residual import residual_norms, solution_error
from mpsrixs.mps._resolvent import LocalResolvent, Solved, on_whole_states, round_trip
from mpsrixs.mps._state import Bundle, Mps, apply_on_site, electrons_of, recentred
from mpsrixs.mps._sweep import fit
from mpsrixs.mps._truncate import Truncation
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation, Intermediate, Pole, SolveReport

# Member z is sum_k (members of the bundles)[k] coefficients[k, z].
Image = tuple[list[Bundle], Matrix]
_ZERO = 1e-8  # of the size of an operator: the rounding in a state that it annihilates
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class Outline:
    """What choosing a common basis for the images needs to know of one."""

    members: list[int]  # the ground states in its sector
    coefficients: Matrix  # [k, z]
    elastic: Matrix  # <G| O1 x(z)>, [member, z]
    inelastic: Matrix  # the rest, in an orthonormal basis, [rank, z]
    size: float  # the largest norm
    real: bool


@dataclass(frozen=True)
class Checked:
    solved: Solved
    residuals: Matrix  # |b - (H' - z) x|, [z]
    sizes: Matrix  # |x|, [z]
    error: float  # an estimate of |x - (H' - z)^-1 b|
    details: dict[str, float]


def _typical_size(operator: Operator) -> float:
    return float(np.linalg.norm(list(terms_of(operator).values())))


def _scale(state: Mps, absorb: Operator, emit: Operator) -> float:
    """Return the typical size of emit absorb, or 0 if a band overflows on the way."""
    fillings = electrons_of(state) + np.cumsum([added_charge(absorb), added_charge(emit)], axis=0)
    possible = np.all((fillings >= 0) & (fillings <= len(state)))
    return _typical_size(absorb) * _typical_size(emit) if possible else 0.0


def _absorbed(absorb: Operator, state: Mps, site: int, limits: Truncation) -> Mps | None:
    """Return absorb |state>, with its centre on `site`."""
    if support(absorb) in ([], [site]):
        b = apply_on_site(absorb, Bundle.of(recentred(state, 0, site), site)).members()[0]
    else:
        fitted = fit([(1, build_mpo(absorb, len(state)), state)], limits, limits.cutoff)
        b = recentred(fitted, 0, site) if fitted else []
    alive = b and np.linalg.norm(b[site].data) > _ZERO * _typical_size(absorb)
    return b if alive else None


def _emitted(emit: Operator, solved: Solved, limits: Truncation) -> Image:
    if len(support(emit)) <= 1:
        return [apply_on_site(emit, bundle) for bundle in solved.bundles], solved.coefficients
    mpo = build_mpo(emit, len(solved.bundles[0].tensors))
    states = [
        fit([(1, mpo, recentred(x, bundle.site, 0))], limits, limits.cutoff)
        for bundle in solved.bundles
        for x in bundle.members()
    ]
    alive = [state is not None for state in states]
    return [Bundle.of(state) for state in states if state], solved.coefficients[alive]


def _outline(image: Image, manifold: Manifold, uncancelled: float) -> Outline | None:
    bundles, coefficients = image
    if not bundles:
        return None
    gram = matrix_in(bundles)
    size = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real.max()
    if size <= (_ZERO * uncancelled) ** 2:
        return None
    members = manifold.sharing_a_sector(bundles[0].tensors)
    elastic = np.array([overlaps(bundles, manifold.states[k]) for k in members])
    elastic = elastic.reshape(len(members), len(gram))
    gram = gram - elastic.T @ elastic.conj()
    values, vectors = np.linalg.eigh(gram)
    inelastic = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T @ coefficients
    real = not np.iscomplexobj(gram)
    return Outline(
        members, coefficients, elastic.conj() @ coefficients, inelastic, float(size) ** 0.5, real
    )


@dataclass(frozen=True)
class _Equation:
    """(H' - E_G - z) x = b."""

    context: Context
    chain: Chain
    b: Bundle
    mpo: Mpo
    shifts: Matrix
    level: Level

    def checked(self, solved: Solved, details: dict[str, float]) -> Checked:
        family = solved.bundles, solved.coefficients
        norms = residual_norms(*family, self.b.tensors, self.mpo, self.shifts)
        error = solution_error(*family, self.b, self.mpo, self.shifts, norms, self.level.limits())
        return Checked(solved, *norms, error, details)

    def on_whole_states(self, rtol: float) -> Checked:
        limits = self.level.limits()
        with self.context.monitor("solver", "intermediate state", rtol) as monitor:
            b = recentred(self.b.tensors, self.b.site, 0)
            solved = on_whole_states(b, self.mpo, self.shifts, rtol, limits, monitor)
        return self.checked(solved, limits.details("intermediate"))

    def in_sweeps(self, method: str, rtol: float, touched: list[int], floor: float) -> Checked:
        """Sweep a window, and widen it while the error is more than truncation explains.

        `floor` is the relative error of the ground state, whose bases stay outside the window.
        """
        chain, context, b = self.chain, self.context, self.b
        resolvent = LocalResolvent(b.tensors, self.mpo, self.shifts, method, rtol, chain.hopping)
        note = partial(context.tick, "intermediate state")
        if self.level.complete:
            bases = complete_bases(chain.sites, electrons_of(b.tensors))
            limits, route = self.level.limits(), [(middle(chain.sites), True)]
            solved = resolvent.sweep(bases, route, limits, note, context.state)
            details = limits.details("intermediate") | {"window_sites": chain.sites}
            return self.checked(solved, details)

        def one_round(before: Checked | None, distance: int) -> Checked:
            first, last = chain.window(touched, distance)
            bases = before.solved.bundles[0].tensors if before else b.tensors
            limits, route = self.level.limits(), round_trip(b.site, first, last)
            solved = resolvent.sweep(bases, route, limits, note, context.state)
            solved = replace(
                solved, matvecs=solved.matvecs + (before.solved.matvecs if before else 0)
            )
            return self.checked(
                solved, limits.details("intermediate") | {"window_sites": last - first + 1}
            )

        distance = self.level.window(chain.hopping / self.shifts.imag.min())
        done, found = context.state.get("round", (0, None))
        while True:
            before, found = found, one_round(found, round(distance * 1.5**done))
            done += 1
            context.state["round"] = done, found
            cut = found.details["window_sites"] * found.details["discarded_weight_intermediate"]
            explained = max(rtol, 2 * (cut + floor**2) ** 0.5) * found.sizes.max()
            stalled = before is not None and found.error > 0.8 * before.error
            if found.error <= explained or stalled or done >= _MOST_ROUNDS:
                return found


def _problems(found: Checked, size: float, method: str, allowed: float) -> list[str]:
    if method == "msbicg-whole" and not (residual := found.residuals.max() / size) <= allowed:
        return [
            f"MSBiCG on whole states has the true residual {residual:.2g}, not {allowed:.2g}: "
            "truncation has spoilt its Krylov space. Use solver.method = 'msbicg', or raise "
            "solver.max_bond."
        ]
    if not found.solved.local_residual <= allowed:
        return [
            f"A local solve of the intermediate state failed, with the residual "
            f"{found.solved.local_residual:.1e}. Use solver.method = 'msbicg', or a larger "
            "spectrum.gamma."
        ]
    return []


def solve_intermediate(
    context: Context,
    manifold: Manifold,
    chain: Chain,
    member: int,
    excitation: Excitation,
    shifts: Matrix,
    level: Level,
    method: str,
    tolerance: float | None,
) -> Intermediate:
    """Return O1 (H' - E_G - z)^-1 O2 |G> for each emission O1.

    The report's details hold the images' `outlines`, estimates of their `errors` in norm, and
    the `scales` by which they magnify an error of the ground state.
    """
    absorb, potential = chain.in_line(excitation.absorb), excitation.potential
    emissions = [chain.in_line(emit) for emit in excitation.emissions]
    extra = Operator() if isinstance(potential, Pole) else potential
    near = support(absorb) or support(chain.in_line(extra)) or [0]
    site, applied = near[len(near) // 2], level.limits()
    b = _absorbed(absorb, manifold.states[member], site, applied)
    zero = np.zeros(len(shifts))
    scales = np.array([_scale(manifold.states[member], absorb, emit) for emit in emissions])
    if b is None:
        scales *= np.abs(
            potential.at(shifts) if isinstance(potential, Pole) else 1 / shifts.imag
        ).max()
        details: dict[str, Any] = {
            "outlines": [None] * len(emissions),
            "errors": applied.discarded**0.5 * scales,
            "scales": scales,
        }
        report = SolveReport(np.zeros_like(shifts), zero, 0, [], details, zero)
        return Intermediate(report, [([], np.zeros((0, len(shifts))))] * len(emissions))

    size, source = overlap(b, b).real ** 0.5, Bundle.of(b, site)
    if isinstance(potential, Pole):
        poles = potential.at(shifts)
        found = Checked(Solved([source], poles[None], 0), zero, size * np.abs(poles), 0.0, {})
    else:
        mpo = chain.mpo(extra - manifold.energies[member])
        equation = _Equation(context, chain, source, mpo, shifts, level)
        if method == "msbicg-whole":
            found = equation.on_whole_states(tolerance or level.accuracy / 30 * 0.5**level.number)
        else:
            operators = absorb, chain.in_line(extra), *emissions
            touched = sorted({site, *(s for operator in operators for s in support(operator))})
            rtol = tolerance or level.amplitude_tolerance
            found = equation.in_sweeps(method, rtol, touched, manifold.check.error)
    solved, largest = found.solved, float(found.sizes.max())
    error = found.error + applied.lost**0.5 * largest
    images = []
    details = {"outlines": [], "errors": [], "scales": scales * largest / size, **found.details}
    for emit in emissions:
        limits, scale = level.limits(), _typical_size(emit)
        images.append(_emitted(emit, solved, limits))
        details["outlines"].append(_outline(images[-1], manifold, scale * largest))
        details["errors"].append(scale * (error + limits.discarded**0.5 * largest))
    absorption = overlaps(solved.bundles, b).conj() @ solved.coefficients
    # The exact x has Im <b|x> = Gamma |x|^2, which bounds the XAS by the error of |x|.
    wrong = error + manifold.check.error * found.sizes
    absorption_error = shifts.imag * wrong * (2 * found.sizes + wrong)
    if solved.matvecs:
        absorption_error += np.abs(absorption.imag - shifts.imag * found.sizes**2)
    problems = _problems(found, size, method, max(tolerance or 0, level.accuracy))
    report = SolveReport(
        absorption, found.residuals / size, solved.matvecs, problems, details, absorption_error
    )
    return Intermediate(report, images)
