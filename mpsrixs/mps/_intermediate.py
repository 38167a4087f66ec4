"""The intermediate states of one excitation, and their images under the emissions."""

from functools import partial
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import Operator, support
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._environment import matrix_in, overlaps
from mpsrixs.mps._level import Level
from mpsrixs.mps._mpo import build_mpo
from mpsrixs.mps._resolvent import in_a_sweep, on_whole_states, true_residuals
from mpsrixs.mps._state import Bundle, Mps, apply_on_site, centred, electrons_of
from mpsrixs.mps._sweep import fit
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Excitation, Intermediate, Pole, SolveReport

Manifold = list[tuple[float, Mps]]
# Member z is sum_k (members of the bundles)[k] coefficients[k, z].
Image = tuple[list[Bundle], Matrix]
_ZERO = 1e-20  # a squared norm


def _absorbed(absorb: Operator, state: Mps, site: int, level: Level) -> Mps | None:
    """Return absorb |state>, with its centre on `site`."""
    if support(absorb) in ([], [site]):
        b = apply_on_site(absorb, Bundle.of(centred(state, site), site)).members()[0]
    else:
        fitted = fit([(1, build_mpo(absorb, len(state)), state)], level.limits(), level.cutoff)
        b = centred(fitted, site) if fitted else []
    return b if b and np.linalg.norm(b[site].data) ** 2 > _ZERO else None


def _emitted(emit: Operator, bundles: list[Bundle], coefficients: Matrix, level: Level) -> Image:
    if len(support(emit)) <= 1:
        return [apply_on_site(emit, bundle) for bundle in bundles], coefficients
    mpo = build_mpo(emit, len(bundles[0].tensors))
    states = [
        fit([(1, mpo, x)], level.limits(), level.cutoff)
        for bundle in bundles
        for x in bundle.members()
    ]
    return [Bundle.of(state) for state in states if state], coefficients[
        [state is not None for state in states]
    ]


def _outline(image: Image, manifold: Manifold) -> dict[str, Any] | None:
    """Return what choosing a common basis needs: the elastic part, and the rest's coordinates."""
    bundles, coefficients = image
    if not bundles:
        return None
    gram = matrix_in(bundles)
    size = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real.max()
    if size <= _ZERO * np.max(np.abs(coefficients)) ** 2:
        return None
    member = next(
        (
            k
            for k, (_, state) in enumerate(manifold)
            if electrons_of(state) == electrons_of(bundles[0].tensors)
        ),
        None,
    )
    elastic = np.zeros(len(gram)) if member is None else overlaps(bundles, manifold[member][1])
    values, vectors = np.linalg.eigh(gram - np.outer(elastic, elastic.conj()))
    return {
        "member": member,
        "coefficients": coefficients,
        "elastic": elastic.conj() @ coefficients,
        "inelastic": np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T @ coefficients,
        "size": float(size) ** 0.5,
        "real": not np.iscomplexobj(gram),
    }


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
    energy, state = manifold[member]
    absorb, potential = chain.in_line(excitation.absorb), excitation.potential
    emissions = [chain.in_line(emit) for emit in excitation.emissions]
    extra = Operator() if isinstance(potential, Pole) else potential
    near = support(absorb) or support(chain.in_line(extra)) or [0]
    site = near[len(near) // 2]
    b = _absorbed(absorb, state, site, level)
    if b is None:
        report = SolveReport(
            np.zeros_like(shifts),
            np.zeros(len(shifts)),
            0,
            [],
            {"outlines": [None] * len(emissions)},
        )
        return Intermediate(report, [([], np.zeros((0, len(shifts))))] * len(emissions))

    limits, problems = level.limits(), []
    details: dict[str, Any] = {}
    if isinstance(potential, Pole):
        bundles, coefficients, matvecs, residuals = (
            [Bundle.of(b, site)],
            potential.at(shifts)[None],
            0,
            np.zeros(len(shifts)),
        )
    else:
        mpo, rtol = chain.mpo(extra - energy), tolerance or level.tolerance
        if method == "msbicg-whole":
            with context.monitor("solver", "intermediate state", rtol) as monitor:
                bundles, coefficients, matvecs = on_whole_states(
                    b, mpo, shifts, rtol, limits, monitor
                )
        else:
            touched = [
                s
                for operator in (absorb, chain.in_line(extra), *emissions)
                for s in support(operator)
            ] or [site]
            reach = level.window(chain.hopping / shifts.imag.min()) * chain.reach
            window = max(0, min(touched) - reach), min(chain.sites - 1, max(touched) + reach)
            note = partial(context.tick, "intermediate state")
            bundles, coefficients, matvecs = in_a_sweep(
                b, site, window, mpo, shifts, method, rtol, limits, note, context.state
            )
            details["window_sites"] = window[1] - window[0] + 1
        residuals = true_residuals(bundles, coefficients, b, mpo, shifts)
        if method == "msbicg-whole" and not residuals.max() <= (
            allowed := tolerance or level.accuracy
        ):
            problems.append(
                f"MSBiCG on whole states has the true residual {residuals.max():.2g}, not "
                f"{allowed:.2g}: truncation has spoilt its Krylov space. Use solver.method = "
                "'msbicg', or raise solver.max_bond."
            )
    images = [_emitted(emit, bundles, coefficients, level) for emit in emissions]
    details |= limits.details("intermediate") | {
        "outlines": [_outline(image, manifold) for image in images]
    }
    absorption = overlaps(bundles, b).conj() @ coefficients
    return Intermediate(SolveReport(absorption, residuals, matvecs, problems, details), images)
