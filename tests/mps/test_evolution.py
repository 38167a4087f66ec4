"""Steps in time that spend their effort on the losses asked for."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import chain, error
from oracle import Oracle

import mpsrixs
from mpsrixs.mps.evolution import _stepping
from mpsrixs.mps.evolution._fourier import focused_band, fourier_weights
from mpsrixs.operators import c, cdag
from mpsrixs.spectra._line_shape import LineShape

CURRENT = sum(0.3j * cdag(j, "up") * c(j + 2, "up") for j in (0, 1))
FREQUENCIES = np.linspace(0, 1, 21) + 0.04j
NO_ERROR = _stepping._checks.StepCheck(0.0, 0.0)


def test_a_tilted_band_gives_the_lorentzians_within_its_stated_error():
    energies, weights = np.array([0.0, 0.3, 0.95, 5.0, 9.1]), np.array([2, 3, 1, 2, 2]) / 10
    band, missed = focused_band(energies, weights, FREQUENCIES, 5e-3, (0.5, 3.0), 0)
    assert band.step > 1 and 0 < missed <= 5e-3
    times = band.step * np.arange(400)
    series = np.exp(-np.outer(band.tilt + 1j * times, energies)) @ weights
    found = 2 * (fourier_weights(band, LineShape(FREQUENCIES), len(times)) @ series).real
    exact = (1 / (energies - FREQUENCIES[:, None])).imag @ weights / np.pi
    assert np.abs(found - exact).max() < missed / (np.pi * 0.04)


def test_no_tilt_favours_the_weight_below_the_losses():
    rough = np.array([0.1, 9.0]), np.array([0.9, 0.1])
    assert focused_band(*rough, FREQUENCIES + 1, 5e-3, (0.5, 3.0), 0) is None


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize(
    ("core_sum", "extra"),
    [
        ("exact", None),
        ("centre", None),
        ("centre", str(CURRENT + CURRENT.dagger())),
    ],
    ids=["exact sum", "centre site", "complex H"],
)
def test_high_energies_are_taken_out_and_the_map_stays(core_sum, extra):
    job = chain(
        4,
        [2, 2],
        model={"U": 8.0} | ({"extra": extra} if extra else {}),
        channels=["spin-flip"],
        omega_in=[1.0],
        omega=np.linspace(0, 1.5, 31),
        eta=0.06,
    )
    found, exact = (
        mpsrixs.run(job | {"solver": {"backend": name, "core_sum": core_sum}})
        for name in ("mps", "ed")
    )
    assert found.converged == 1 and found.time_step > 0.6
    assert error(found.intensity, exact.intensity) < min(1e-2, 2 * found.error_estimate)


@pytest.mark.usefixtures("sweeping")
def test_a_drift_of_the_ground_state_is_undone(monkeypatch):
    job = chain(4, [2, 2], channels=["spin-flip"], omega_in=[0.5], solver={"backend": "mps"})
    evolve, exact = _stepping._evolve.evolve, Oracle(job).rixs()[0]

    def too_low(context, h, manifold, before, **settings):
        energies = [energy + 0.05 for energy in manifold.energies]
        return evolve(context, h, replace(manifold, energies=energies), before, **settings)

    monkeypatch.setattr(_stepping._evolve, "evolve", too_low)
    monkeypatch.setattr(_stepping._checks, "step_error", lambda *_, **__: NO_ERROR)
    assert error(mpsrixs.run(job).intensity, exact) < 1e-2
    monkeypatch.setattr(_stepping._evolve, "drift", lambda *_, **__: 0j)
    assert error(mpsrixs.run(job).intensity, exact) > 3e-2
