"""Infinite lattices, as whole processes on two threads."""

import json
import sys
import time
from collections.abc import Iterator

import infinite_jobs
import numpy as np
from measure import ROOT, Row, job, planned, process
from release import installed_release

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.spectra._spectra import share_of_peak

sys.path.append(str(ROOT / "tests"))
import free_fermions
from fit_cases import noisy, off_by, pulls

TWO_SPINON = "tests/reference/infinite_two_spinon.toml"
_RANDOM_JOBS = {"free_fermions": 30, "uncoupled_clusters": 14, "long_chain": 6}
_RANDOM_WARM_JOBS = {"warm_fermions": 10, "warm_clusters": 6}


def _compile() -> None:
    process(job(TWO_SPINON, {"solver.max_bond": 24, "spectrum.eta": 0.05}))


def _timed(name: str, data: dict, most: float | None = None) -> Iterator[Row]:
    """Yield the rows of one job, and return its result and its seconds."""
    result, seconds, memory = process(data, threads=2)
    note = f"bond dimension {result.bond_dimension}, error estimate {result.error_estimate:.1e}"
    yield Row(f"{name}, converged", int(result.converged), low=1, note=note)
    yield Row(f"{name} (s)", seconds, high=most, note=f"{memory:.2f} GiB")
    yield planned(name, data, 2, seconds)
    return result, seconds


def _two_spinon_reference() -> np.ndarray:
    return np.array(json.loads((ROOT / TWO_SPINON).with_suffix(".json").read_text())["intensity"])


def infinite_chain() -> Iterator[Row]:
    _compile()
    result, _ = yield from _timed("the two-spinon continuum", job(TWO_SPINON))
    expected = _two_spinon_reference()
    worst = share_of_peak(result.intensity.values - expected, expected, by_spectrum=True)
    yield Row("its worst spectrum, error over its own peak", worst, high=0.03)
    yield from _timed("spin and charge", job("examples/gallery/spin_charge.toml"))


def infinite_release() -> Iterator[Row]:
    """The release takes most of an hour for these."""
    _compile()
    for path, least in ((TWO_SPINON, 20), ("examples/gallery/spin_charge.toml", 4)):
        before, now = (
            process(job(path), threads=2, code=c)[1] for c in (installed_release(), None)
        )
        note = f"{before:.0f} s, {now:.0f} s"
        yield Row(f"{path}, the release's time over ours", before / now, low=least, note=note)


def infinite_energies() -> Iterator[Row]:
    _compile()
    few, many = (
        process(job(TWO_SPINON, {"spectrum.omega_in": {"start": -1, "stop": 1, "points": n}}))[1]
        for n in (20, 200)
    )
    note = f"{few:.0f} s, {many:.0f} s"
    yield Row(
        "the two-spinon continuum, time, 200 over 20 energies", many / few, high=1.3, note=note
    )


def infinite_gaps() -> Iterator[Row]:
    """The gaps are from White and Huse, PRB 48, 3844, and White et al., PRL 73, 886."""
    ladder = {"kind": "ladder", "rungs": "infinite"}
    cases = {
        "the spin-1 chain": ({}, 0.4105),
        "the spin-1/2 ladder": (
            {"lattice": ladder, "model.spin": 0.5, "solver.accuracy": 0.02}
            | {"spectrum.q_over_pi": {"start": [0, 1], "stop": [1, 1], "points": 41}},
            0.50,
        ),
    }
    for name, (changes, gap) in cases.items():
        result, _ = yield from _timed(name, job("examples/gallery/haldane.toml", changes), 60)
        line, omega = result.intensity.values[0, -1, 0], result.omega.values
        top = slice(line.argmax() - 1, line.argmax() + 2)
        bend, slope, _ = np.polyfit(omega[top], 1 / line[top], 2)
        yield Row("its peak at q = pi, over the gap", -slope / (2 * bend) / gap, 0.98, 1.02)


def infinite_holes() -> Iterator[Row]:
    data = job("tests/reference/infinite_free.toml", {"model.hole_doping": 0.25})
    result, _ = yield from _timed("U = 0 with 25% holes", data, 600)
    data["spectrum"]["omega"] = result.omega.values
    expected = np.array([free_fermions.infinite(data, 0.75)[0]])
    error = share_of_peak(result.intensity.values - expected, expected)
    yield Row("its error over the peak", error, high=0.02)


def infinite_fit() -> Iterator[Row]:
    """The data are a more accurate run's, with 2% of noise. Both starts are 30% off.

    One incident energy would fix only t^2 / U. The resonance fixes U.
    """
    truth = {"model.t": 0.5, "model.U": 4.0}
    data = job(TWO_SPINON, {"spectrum.omega_in": [-0.5, 0.0, 0.5], "solver.accuracy": 0.04})
    exact = mpsrixs.run(with_changes(data, {"solver.accuracy": 0.02})).intensity[0]
    start, bounds = off_by(data, truth, (1, -1))
    started = time.perf_counter()
    fit = mpsrixs.fit(start, noisy(exact, 0), bounds)
    minutes = (time.perf_counter() - started) / 60
    note = (
        f"{fit.runs} runs; {fit.value.values[:2].round(4)} +- {fit.uncertainty.values[:2].round(4)}"
    )
    yield Row("a fit of t and U to the infinite chain (minutes)", minutes, high=20, note=note)
    yield Row("its largest error, in uncertainties", np.abs(pulls(fit, truth)).max(), high=2)
    share = (fit.uncertainty / fit.value).values[:2].max()
    yield Row("its largest uncertainty, over the value", share, high=0.1)
    yield Row("it converged", int(fit.converged), low=1)


def warm_infinite() -> Iterator[Row]:
    _compile()
    yield from _timed("the Heisenberg chain at T = J / 4", job("benchmarks/warm_chain.toml"), 600)
    changes = {"model.temperature": 0.125, "spectrum.eta": 0.04, "solver.accuracy": 0.05}
    changes["spectrum.omega.start"] = -0.45
    yield from _timed("the two-spinon continuum at T = J / 2", job(TWO_SPINON, changes), 3600)


def random_infinite_warm() -> Iterator[Row]:
    yield from random_infinite(_RANDOM_WARM_JOBS)


def random_infinite(families: dict[str, int] = _RANDOM_JOBS) -> Iterator[Row]:
    for family, count in families.items():
        errors = []
        for case in (infinite_jobs.case(family, seed) for seed in range(count)):
            if (result := mpsrixs.run(case.job)).converged:
                expected = case.expected()[None]
                error = share_of_peak(result.intensity.values - expected, expected)
                errors.append(error / case.job["solver"]["accuracy"])
        yield Row(
            f"infinite {family}, the share of {count} that converge", len(errors) / count, low=0.9
        )
        yield Row("their largest error, over the accuracy", max(errors), high=2)
