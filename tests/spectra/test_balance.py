"""Detailed balance and the quantum Fisher information, against sums over all levels."""

import numpy as np
import pytest
from infinite_oracle import spin_matrices

import mpsrixs
from mpsrixs.job._read import with_changes
from mpsrixs.spectra._balance import imbalance
from mpsrixs.spectra._line_shape import LineShape

JOB = {
    "lattice": {"kind": "chain", "sites": 6},
    "model": {"kind": "spin", "spin": 0.5, "J": 1.0, "temperature": 0.4},
    "spectrum": {
        "kind": "structure-factor",
        "channels": ["zz"],
        "q_over_pi": [[0.4], [1.0]],
        "eta": 0.15,
        "omega": {"start": -2.0, "stop": 3.0, "points": 101},
    },
}


def exact_fisher(temperature, q):
    """Return 2 sum_mn (p_m - p_n)^2 / (p_m + p_n) |<m|O|n>|^2, which is its definition."""
    spin = spin_matrices([0.5] * 6)
    h = sum(a @ b for j in range(5) for a, b in zip(spin[j], spin[j + 1], strict=True))
    energies, states = np.linalg.eigh(h)
    p = np.exp((energies[0] - energies) / temperature)
    p /= p.sum()
    probe = (
        states.conj().T @ sum(np.exp(1j * np.pi * q * j) * spin[j][2] for j in range(6)) @ states
    )
    return 2 * np.sum((p[:, None] - p) ** 2 / (p[:, None] + p) * np.abs(probe) ** 2) / 6


def test_a_wrong_temperature_breaks_the_balance():
    maps = (result := mpsrixs.run(JOB)).intensity.values
    line = LineShape(result.omega.values + 0.15j)
    assert imbalance(maps, line, 0.4).max() == 0
    assert imbalance(maps, line, 0.48).max() > 0.01 * maps.max()


def test_the_fisher_information_of_a_scan():
    temperatures = [0.1, 0.4, 1.5]
    found = mpsrixs.fisher_information(mpsrixs.scan(JOB, {"model.temperature": temperatures}))
    expected = [[[exact_fisher(T, q) for q in (0.4, 1.0)]] for T in temperatures]
    assert found.fisher_information.dims == ("temperature", "channel", "q")
    assert (abs(found.fisher_information - expected) <= found.error).all()
    assert (found.error < 0.05 * np.array(expected)).all()


def test_the_fisher_information_at_no_temperature():
    cold = with_changes(JOB, {"model.temperature": None})
    with pytest.raises(mpsrixs.InputError, match="elastic = false"):
        mpsrixs.fisher_information(mpsrixs.run(cold))
    found = mpsrixs.fisher_information(mpsrixs.run(with_changes(cold, {"spectrum.elastic": False})))
    assert found.fisher_information.values[0, 1] == pytest.approx(exact_fisher(0.02, 1.0), rel=1e-4)


def test_the_fisher_information_needs_the_map_as_it_was_computed():
    result = mpsrixs.run(JOB)
    found = mpsrixs.fisher_information(result.transpose("omega", "q", ...)).fisher_information
    assert found.values[0, 1] == pytest.approx(exact_fisher(0.4, 1.0), rel=0.01)
    with pytest.raises(mpsrixs.InputError, match="whole omega axis"):
        mpsrixs.fisher_information(result.sel(omega=slice(0, 3)))
