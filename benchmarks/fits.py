"""Whether fits find the truth, state the right uncertainty, and do so cheaply."""

import itertools
import sys
import time
from collections.abc import Iterator

import numpy as np
from measure import ROOT, Row, best_time, job

import mpsrixs

sys.path.append(str(ROOT / "tests"))
from fit_cases import COPPER, case, copper, noisy, off_by, pulls
from helpers import chain

CASES = ("ring", "holstein", "nickel")
_CORNERS = list(itertools.product((-1, 1), repeat=3))


def coverage() -> Iterator[Row]:
    """Every fit starts 30% off in each parameter, in another direction than the last."""
    for name in CASES:
        data, truth, exact = case(name)
        found, runs = [], []
        for seed in range(50):
            start, bounds = off_by(data, truth, _CORNERS[seed % 8])
            fit = mpsrixs.fit(start, noisy(exact, seed), bounds)
            found.append(pulls(fit, truth) if fit.converged else [np.inf] * 3)
            runs.append(fit.runs)
        note = f"{np.median(runs):.0f} runs as a rule, and {max(runs)} at most"
        yield Row(
            f"{name}: the largest of 150 errors, in uncertainties",
            np.abs(found).max(),
            high=4.5,
            note=note,
        )
        for key, column in zip(truth, np.transpose(found), strict=True):
            yield Row(
                f"{key}: share of 50 within one uncertainty", np.mean(np.abs(column) < 1), 0.55, 0.8
            )


def copper_fits() -> Iterator[Row]:
    """One Cu2+ ion at a dozen angles, with a further line and self-absorption in the data."""
    found, seconds = [], []
    for seed in range(50):
        arguments = copper(seed, np.random.default_rng(seed).choice((-1, 1), len(COPPER)))
        started = time.perf_counter()
        fit = mpsrixs.fit(**arguments)
        seconds.append(time.perf_counter() - started)
        found.append(pulls(fit, COPPER) if fit.converged else [np.inf] * len(COPPER))
    note = f"the longest took {max(seconds):.1f} s"
    yield Row("a fit of Cu2+ to a dozen angles, seconds as a rule", np.median(seconds), note=note)
    yield Row("the largest of 350 errors, in uncertainties", np.abs(found).max(), high=4.5)
    for key, column in zip(COPPER, np.transpose(found), strict=True):
        yield Row(
            f"{key}: share of 50 within one uncertainty", np.mean(np.abs(column) < 1), 0.55, 0.8
        )


def fit12() -> Iterator[Row]:
    """In the second window, the first start lies in the basin of a false minimum."""
    for low, high in ((-6.0, 6.0), (-8.0, 4.0)):
        yield from _fit12(low, high)


def _fit12(low: float, high: float) -> Iterator[Row]:
    grids = {"spectrum.omega_in": {"start": low, "stop": high, "points": 20}}
    data = job("tests/reference/betts12D.toml", grids | {"spectrum.channels": ["spin-flip"]})
    truth = {"model.U": 8.0, "model.t_prime": -0.3, "spectrum.core_potential": 4.0}
    data["spectrum"]["q_over_pi"] = data["spectrum"]["q_over_pi"][:1]
    exact = mpsrixs.run(data).intensity[0, 0]
    one = best_time(lambda: mpsrixs.run(data), 2)
    for signs in ((1, -1, -1), (-1, -1, 1)):
        start, bounds = off_by(data, truth, signs)
        started = time.perf_counter()
        fit = mpsrixs.fit(
            start, noisy(exact, 0), {key: sorted(pair) for key, pair in bounds.items()}
        )
        seconds = time.perf_counter() - started
        note = f"{seconds:.0f} s and {fit.runs} runs; one takes {one:.1f} s"
        yield Row(
            f"a fit of 12 sites, {low:g} to {high:g}, from {signs} times 30% off, over one run",
            seconds / one,
            high=40,
            note=note,
        )
        yield Row("its largest error, in uncertainties", np.abs(pulls(fit, truth)).max(), high=4)


def fit_on_mps() -> Iterator[Row]:
    """The data are ED's. The bond is too small to hold the states, so the MPS has a real error."""
    keys = {"channels": ["spin-flip"], "omega": np.linspace(-1, 4, 51).tolist()}
    data, truth = chain(12, [6, 6], **keys), {"model.U": 6.0, "spectrum.core_potential": 4.0}
    exact = mpsrixs.run(data | {"solver": {"backend": "ed"}}).intensity[0, 0]
    start, bounds = off_by(data | {"solver": {"backend": "mps"}}, truth, (1, -1))
    started = time.perf_counter()
    fit = mpsrixs.fit(start, noisy(exact, 0), bounds)
    seconds, deviations = time.perf_counter() - started, fit.uncertainty.values[:2].round(3)
    note = f"{fit.runs} runs in {seconds:.0f} s; uncertainties {deviations}"
    yield Row(
        "a fit of 12 sites on MPS: its largest error, in uncertainties",
        np.abs(pulls(fit, truth)).max(),
        high=4,
        note=note,
    )
    yield Row("it converged", int(fit.converged), low=1)
