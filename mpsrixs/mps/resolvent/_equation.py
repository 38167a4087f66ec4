"""Solve (H' - E_G - z) x = b for every shift, and check the solution against that equation."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._complete import middle, sector_of
from mpsrixs.mps.blocks._environment import overlaps
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._residual import residual_norms, solution_error
from mpsrixs.mps.blocks._state import MultiTargetMps, legs_of, recentred, total_charge
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.resolvent._correction_vector import (
    LocalResolvent,
    Solved,
    on_whole_states,
    round_trip,
)
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._shortfalls import Cause, Shortfall
from mpsrixs.spectra._spectra import SolveReport

_MOST_ROUNDS = 6
_UNEXPLAINED = 10  # an error so many times what is explained shows bases that have failed to grow
_MARGIN = 2  # hops past the window, where too narrow a one leaves its residual


@record("CheckedSolution")
@dataclass(frozen=True)
class CheckedSolution:
    solved: Solved
    residuals: RealArray  # |b - (H' - z) x|, [z]
    sizes: RealArray  # |x|, [z]
    error: float  # an estimate of |x - (H' - z)^-1 b|
    details: dict[str, float]

    @staticmethod
    def multiple(b: MultiTargetMps, factors: Array) -> "CheckedSolution":
        """Return the exact solution x(z) = factors[z] b, for a resolvent that is a plain number."""
        sizes = np.linalg.norm(b.centres) * np.abs(factors)
        return CheckedSolution(Solved([b], factors[None], 0), 0 * sizes, sizes, 0.0, {})

    def explained(self, floor: float) -> float:
        """Return the relative error that truncation explains, with the ground state's `floor`."""
        names = "window_sites", "discarded_weight_intermediate"
        return float(2 * (math.prod(self.details.get(name, 0) for name in names) + floor**2) ** 0.5)

    def report(
        self, b: MultiTargetMps, shifts: Array, wrong: RealArray, method: str, allowed: float
    ) -> SolveReport:
        """Return <b|x(z)>, whose imaginary part gives the absorption (XAS), with its error.

        `wrong[z]` is the norm of the error of x(z). A solve by `method` that has missed the
        relative residual `allowed` is reported as a shortfall.
        """
        size, solved = float(np.linalg.norm(b.centres)), self.solved
        absorption = overlaps(solved.families, b.tensors).conj() @ solved.coefficients
        # The exact x has Im <b|x> = Gamma |x|^2, which bounds the XAS by the error of |x|.
        error = shifts.imag * wrong * (2 * self.sizes + wrong)
        if solved.matvecs:
            error += np.abs(absorption.imag - shifts.imag * self.sizes**2)
        shortfalls, residuals = self._shortfalls(size, method, allowed), self.residuals / size
        # A wider bond mends only what truncation has caused. Two bonds would share any other error.
        error_share = self.error / self.sizes.max()
        explained = max(allowed, self.explained((wrong.max() - self.error) / self.sizes.max()))
        # A smaller b may be nothing but the ground state's error, which no window holds.
        if (
            "window_sites" in self.details
            and size > allowed
            and error_share > _UNEXPLAINED * explained
        ):
            shortfalls.append(Shortfall(Cause.UNEXPLAINED_RESIDUAL, error_share))
        return SolveReport(absorption, residuals, solved.matvecs, shortfalls, self.details, error)

    def _shortfalls(self, size: float, method: str, allowed: float) -> list[Shortfall]:
        """Report a solver that has missed the relative residual `allowed`. `size` is |b|."""
        if method == "msbicg-whole" and not (residual := self.residuals.max() / size) <= allowed:
            return [Shortfall(Cause.WHOLE_STATE_RESIDUAL, residual, allowed)]
        if not self.solved.local_residual <= allowed:
            return [Shortfall(Cause.LOCAL_RESIDUAL, self.solved.local_residual)]
        return []


@dataclass(frozen=True)
class Equation:
    """The linear system (H' - E_G - z) x = b. `mpo` is H' - E_G."""

    context: Context
    chain: Chain
    b: MultiTargetMps
    mpo: Mpo
    shifts: Array
    budget: Budget

    def checked(
        self, solved: Solved, details: dict[str, float], window: tuple[int, int] | None = None
    ) -> CheckedSolution:
        """Attach the true residuals and an estimate of the error to a solution.

        Outside the `window` (first site, last site), if one is given, only the residual's norm
        enters that estimate.
        """
        family, limits = (solved.families, solved.coefficients), self.budget.limits()
        norms = residual_norms(*family, self.b.tensors, self.mpo, self.shifts)
        window = window or (0, self.chain.sites - 1)
        error = solution_error(*family, self.b, self.mpo, self.shifts, norms, limits, window)
        return CheckedSolution(solved, *norms, error, details)

    def on_whole_states(self, rtol: float) -> CheckedSolution:
        limits = self.budget.limits()
        with self.context.monitor("solver", "intermediate state", rtol) as monitor:
            b = recentred(self.b.tensors, self.b.site, 0)
            solved = on_whole_states(b, self.mpo, self.shifts, rtol, limits, monitor)
        return self.checked(solved, limits.details("intermediate"))

    def in_sweeps(
        self, method: str, rtol: float, touched: list[int], floor: float
    ) -> CheckedSolution:
        """Solve by correction-vector DMRG, sweeping over a window around the positions `touched`.

        Those are where the path's operators act, and outside the window the ground state's bases
        stay. The window is widened while the error is more than `rtol`, truncation and `floor`
        explain, where `floor` is the ground state's relative error.
        """
        chain, context, b = self.chain, self.context, self.b
        resolvent = LocalResolvent(b.tensors, self.mpo, self.shifts, method, rtol, chain.hopping)
        note = partial(context.tick, "intermediate state")
        if self.budget.exact:
            bases = sector_of(legs_of(b.tensors), total_charge(b.tensors)).complete_bases()
            limits, route = self.budget.limits(), [(middle(chain.sites), True)]
            solved = resolvent.sweep(bases, route, limits, note, context.state)
            details = limits.details("intermediate") | {"window_sites": chain.sites}
            return self.checked(solved, details)

        def one_round(before: CheckedSolution | None, distance: int) -> CheckedSolution:
            first, last = chain.window(touched, distance)
            bases = before.solved.families[0].tensors if before else b.tensors
            limits, route = self.budget.limits(), round_trip(b.site, first, last)
            solved = resolvent.sweep(bases, route, limits, note, context.state)
            solved = replace(
                solved, matvecs=solved.matvecs + (before.solved.matvecs if before else 0)
            )
            details = limits.details("intermediate") | {"window_sites": last - first + 1}
            return self.checked(solved, details, chain.window(touched, distance + _MARGIN))

        distance = self.budget.window(chain.hopping / self.shifts.imag.min())
        done, found = context.state.get("round", (0, None))
        while True:
            before, found = found, one_round(found, round(distance * 1.5**done))
            done += 1
            context.state["round"] = done, found
            explained = max(rtol, found.explained(floor)) * found.sizes.max()
            stalled = before is not None and found.error > 0.8 * before.error
            if found.error <= explained or stalled or done >= _MOST_ROUNDS:
                return found
