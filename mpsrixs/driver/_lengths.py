"""An infinite lattice, as the limit of ever longer open ones."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._infinite import Lengths
from mpsrixs.job._problem import Problem
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result
from mpsrixs.spectra._estimate import change_between
from mpsrixs.spectra._shortfalls import Cause, Shortfall
from mpsrixs.spectra._spectra import weakest_share

_STALLED = 0.9  # a longer lattice must lower the error to this share, within two tries

# Computes a finite problem from a first refinement on, or at that one alone. The last argument
# sees each result that another follows.
Compute = Callable[[Problem, int, bool, Callable[[Result], None]], Result]
_Run = tuple[Problem, Result]


def _per_site(result: Result, problem: Problem) -> Result:
    """Give the energy of one site. Until two lengths are compared, the error is unknown."""
    assert problem.lengths
    spectra, sites = result.spectra, problem.cluster.sites
    details = {
        "length": problem.cells,
        "ground_energy_error": spectra.details["ground_energy_error"] / sites,
    }
    return replace(
        result,
        spectra=replace(spectra, details=spectra.details | details),
        ground_energy=result.ground_energy / sites,
        errors=result.errors | {ErrorSource.LENGTH: ErrorTerm(np.inf)},
        accuracy=problem.lengths.accuracy,
        stops=list(result.stops),
    )


def _compared(lengths: Lengths, short: _Run | None, long: _Run) -> Result:
    large, now = long
    result = _per_site(now, large)
    assert now.density is not None
    spectra, doping = result.spectra, lengths.centre_doping(now.density)
    spectra.details |= {"length_error": np.inf, "centre_doping": doping}
    if not short or short[1].spectra.shortfalls:
        return result
    small, before = short
    further = lengths.extrapolation(small.cells, large.cells)
    spectra.intensity = (1 + further) * spectra.intensity - further * before.spectra.intensity
    spectra.absorption = (1 + further) * spectra.absorption - further * before.spectra.absorption
    spectra.total_weight = (
        1 + further
    ) * spectra.total_weight - further * before.spectra.total_weight
    weakest = min(
        weakest_share(maps.max(axis=1), now.by_spectrum) for maps in now.spectra.intensity
    )
    error = lengths.error(change_between(before, now), small.cells, large.cells, doping, weakest)
    result.errors[ErrorSource.LENGTH], spectra.details["length_error"] = ErrorTerm(error), error
    # The energy of the ends cancels from the difference, which is the bulk's if the added sites
    # hold the same doping.
    sites = large.cluster.sites - small.cluster.sites
    added = (now.ground_energy - before.ground_energy) / sites
    wrong = sum(lengths.energy_mismatch(x.cells) * x.cluster.sites for x in (small, large)) / sites
    spectra.details["ground_energy_error"] += abs(added - result.ground_energy) + wrong
    if all(abs(lengths.excess_doping(each.cells)) < 1e-9 for each in (small, large)):
        result.ground_energy = added
    return result


def infinite_limit(first: Problem, compute: Compute, interim: Callable[[Result], None]) -> Result:
    """Reach the accuracy at one length, and compare with a shorter one at the same bond.

    The two share most of the bond dimension's error, so their difference is that of the length.
    """
    lengths, errors = first.lengths, []
    assert lengths

    def at(cells: int, refinement: int, alone: bool = False) -> _Run:
        problem = Problem(lengths.job, cells)
        return problem, compute(
            problem, refinement, alone, lambda r: interim(_per_site(r, problem))
        )

    long = at(first.cells, 0)
    interim(_per_site(long[1], long[0]))
    short = None
    with suppress(InputError):  # a longer lattice then takes its place
        short = at(lengths.shorter(first.cells), long[1].setting.refinement, alone=True)
    while True:
        result, cells = _compared(lengths, short, long), long[0].cells
        errors.append(result.errors[ErrorSource.LENGTH].value)
        if result.error_estimate <= lengths.accuracy:
            return result
        stalled = len(errors) > 2 and not errors[-1] < _STALLED * errors[-3]
        cause, refusals = Cause.LENGTH_STALLED if stalled else Cause.LENGTH_AT_CAP, []
        if not long[1].converged:
            cause = Cause.LENGTH_NOT_TRIED
        elif not stalled and (longer := lengths.longer(cells)):
            interim(result)
            try:
                short, long = long, at(longer, max(0, long[1].setting.refinement - 1))
                continue
            except InputError as refusal:
                refusals = [Shortfall(Cause.REFUSED, detail=str(refusal))]
        result.stops += [Shortfall(cause, errors[-1], size=cells), *refusals]
        if lengths.ends_bind(cells, doping := result.spectra.details["centre_doping"]):
            result.stops.append(Shortfall(Cause.ENDS_BIND_CHARGE, doping))
        return result
