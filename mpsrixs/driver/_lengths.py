"""An infinite lattice, as the limit of ever longer open ones."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._infinite import Lengths
from mpsrixs.job._problem import Problem
from mpsrixs.spectra._estimate import share_of_peak
from mpsrixs.spectra._sums import Spectra

_STALLED = 0.9  # a longer lattice must lower the error to this share, within two tries

# Computes a finite problem from a first level on, or at that level alone. The last argument
# sees the result of each level that another follows.
Compute = Callable[[Problem, int, bool, Callable[[Spectra], None]], Spectra]
_Run = tuple[Problem, Spectra]


def change_between(before: Spectra, now: Spectra) -> float:
    return max(
        share_of_peak(now.intensity - before.intensity, now.intensity),
        share_of_peak(now.xas - before.xas, now.xas),
    )


def _with_sites(spectra: Spectra, problem: Problem) -> Spectra:
    """Give the energy of one site. Until two lengths are compared, the error is unknown."""
    energy_error = spectra.details["ground_energy_error"] / problem.cluster.sites
    return replace(
        spectra,
        ground_energy=spectra.ground_energy / problem.cluster.sites,
        error_estimate=np.inf,
        problems=list(spectra.problems),
        details=spectra.details | {"length": problem.cells, "ground_energy_error": energy_error},
    )


def _compared(lengths: Lengths, short: _Run | None, long: _Run) -> Spectra:
    large, now = long
    result = _with_sites(now, large)
    assert now.density is not None
    doping = lengths.centre_doping(now.density)
    result.details |= {"length_error": np.inf, "centre_doping": doping}
    if not short or set(short[1].problems) - {short[1].shortfall}:
        return result
    small, before = short
    change = change_between(before, now)
    further = lengths.extrapolation(small.cells, large.cells)
    result.intensity = now.intensity + further * (now.intensity - before.intensity)
    result.xas = now.xas + further * (now.xas - before.xas)
    error = lengths.error(change, small.cells, large.cells, doping)
    result.error_estimate, result.details["length_error"] = now.error_estimate + error, error
    # The energy of the ends cancels from the difference, which is the bulk's if the added sites
    # hold the same doping.
    sites = large.cluster.sites - small.cluster.sites
    added = (now.ground_energy - before.ground_energy) / sites
    wrong = sum(lengths.energy_mismatch(x.cells) * x.cluster.sites for x in (small, large)) / sites
    result.details["ground_energy_error"] += abs(added - result.ground_energy) + wrong
    if all(abs(lengths.excess_doping(each.cells)) < 1e-9 for each in (small, large)):
        result.ground_energy = added
    return result


def infinite_limit(first: Problem, compute: Compute, interim: Callable[[Spectra], None]) -> Spectra:
    """Reach the accuracy at one length, and compare with a shorter one at the same level.

    The two share most of the bond dimension's error, so their difference is that of the length.
    """
    lengths, errors = first.lengths, []
    assert lengths

    def at(cells: int, level: int, alone: bool = False) -> _Run:
        problem = Problem(lengths.job, cells)
        return problem, compute(problem, level, alone, lambda s: interim(_with_sites(s, problem)))

    long = at(first.cells, 0)
    interim(_with_sites(long[1], long[0]))
    short = None
    with suppress(InputError):  # a longer lattice then takes its place
        short = at(lengths.shorter(first.cells), long[1].level, alone=True)
    while True:
        result, cells = _compared(lengths, short, long), long[0].cells
        errors.append(result.details["length_error"])
        if result.error_estimate <= lengths.accuracy:
            # The bond dimension may have used some of the share that the length did not need.
            result.problems = [p for p in result.problems if p != result.shortfall]
            return result
        stalled = len(errors) > 2 and not errors[-1] < _STALLED * errors[-3]
        why = "A longer lattice no longer lowered it." if stalled else "No longer lattice fits."
        if result.problems:
            why = "No longer lattice was tried, because of the other problems."
        elif not stalled and (longer := lengths.longer(cells)):
            interim(result)
            try:
                short, long = long, at(longer, max(0, long[1].level - 1))
                continue
            except InputError as refusal:
                why = str(refusal)
        result.problems = [
            problem
            if problem != result.shortfall
            else f"{problem} That figure is the share of "
            "the job's accuracy which the bond dimension of an infinite lattice may use."
            for problem in result.problems
        ]
        result.problems.append(
            f"With {errors[-1]:.2g} from the length of {cells} cells, the error estimate is "
            f"{result.error_estimate:.2g} of the peak, above solver.accuracy = "
            f"{lengths.accuracy:g}. {why} A larger spectrum.eta or spectrum.q_resolution_over_pi "
            "needs less length."
        )
        if lengths.ends_bind(cells, doping := result.details["centre_doping"]):
            result.problems.append(
                f"The middle of the lattice has the doping {doping:.3g}, not model.hole_doping: "
                "the ends bind charge, or the system separates into phases."
            )
        return result
