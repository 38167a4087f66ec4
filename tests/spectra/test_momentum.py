"""The resolution in q, and the centre-site sum."""

import free_fermions
import numpy as np
import pytest
from helpers import ALL_CHANNELS, chain, error
from oracle import Oracle

import mpsrixs


def gaussian(shifts, resolution):
    weights = 0.5 ** ((2 * shifts / resolution) ** 2)
    return weights / weights.sum()


def convolved(job, momenta, shifts):
    """Return the oracle's map, averaged over q + shift along the chain."""
    oracle, weights = Oracle(job), gaussian(shifts, job["spectrum"]["q_resolution_over_pi"])
    local, cores = oracle.site_amplitudes()
    along = np.eye(len(momenta[0]))[0]
    return [
        [
            sum(
                weight * oracle.intensity(oracle.at_momentum(local[c], q + shift * along, cores))
                for weight, shift in zip(weights, shifts, strict=True)
            )
            for q in momenta
        ]
        for c in job["spectrum"]["channels"]
    ]


@pytest.mark.parametrize(("backend", "limit"), [("ed", 1e-5), ("mps", 1e-2)])
def test_a_resolution_convolves_the_exact_sum(backend, limit):
    momenta = [[0.0], [0.7]]
    job = chain(4, [2, 1], q_over_pi=momenta, q_resolution_over_pi=0.4, solver={"backend": backend})
    expected = convolved(job, momenta, np.linspace(-1, 1, 17))
    assert error(Oracle(job).rixs()[0], expected) > 0.03
    assert error(mpsrixs.run(job).intensity, expected) < limit


def test_on_a_ring_the_resolution_mixes_its_own_momenta():
    job = chain(4, [1, 1], True, q_over_pi=[[0.5]], q_resolution_over_pi=0.8)
    assert error(mpsrixs.run(job).intensity, convolved(job, [[0.5]], np.arange(-6, 7) / 2)) < 1e-5


def test_on_a_ladder_the_resolution_acts_along_the_legs():
    job = chain(4, [2, 2], q_over_pi=[[0.3, 1.0]], q_resolution_over_pi=0.6)
    job["lattice"] = {"kind": "square", "shape": [2, 2]}
    expected = convolved(job, [[0.3, 1.0]], np.linspace(-1.5, 1.5, 17))
    with pytest.raises(mpsrixs.InputError, match="along a chain or ladder"):
        mpsrixs.run(job)
    result = mpsrixs.run(job | {"lattice": {"kind": "ladder", "rungs": 2}})
    assert error(result.intensity, expected) < 1e-5


@pytest.mark.parametrize("backend", ["ed", "mps", "mps in sweeps"])
def test_the_centre_site_with_a_resolution_and_a_complex_hamiltonian(backend, request):
    if backend == "mps in sweeps":
        request.getfixturevalue("sweeping")
    model = {"t_prime": 0.5, "twist_over_pi": [0.0]}
    solver = {"backend": backend.split()[0], "core_sum": "centre"}
    job = chain(4, [2, 1], model=model, solver=solver, q_resolution_over_pi=0.4, eta=0.8)
    hops = (f"cdag({j}, up)*c({j + 2}, up) - cdag({j + 2}, up)*c({j}, up)" for j in (0, 1))
    oracle, hop = Oracle(job), f"0.7j*({' + '.join(hops)})"
    forward = 0.7j * sum(oracle.f.cdag(j, 0) @ oracle.f.c(j + 2, 0) for j in (0, 1))
    oracle = Oracle(job, forward + forward.conj().T)
    local, steps = oracle.site_amplitudes()[0], np.arange(4) - 1
    shifts = np.linspace(-1, 1, 17)
    factors = gaussian(shifts, 0.4) @ np.cos(np.pi * np.outer(0.6 + shifts, steps))
    expected = [
        [oracle.intensity(local[c][1], np.tensordot(factors, local[c], 1))] for c in ALL_CHANNELS
    ]
    result = mpsrixs.run(job | {"model": job["model"] | {"extra": hop}})
    assert result.converged == 1 and (result.attrs.get("rank", 0) > 0) == ("sweeps" in backend)
    assert error(result.intensity, expected) < (1e-5 if backend == "ed" else 1e-2)


@pytest.mark.parametrize(("eta", "resolution"), [(0.4, 0.1), (1.0, 0.3), (2.0, 0.6), (0.1, 2.0)])
def test_the_edge_error_is_the_distance_from_the_infinite_chain(eta, resolution):
    keys = {"channels": ["spin-flip"], "core_potential": 0.0, "q_over_pi": [[0.3], [0.9]]}
    job = chain(8, [4, 4], model={"U": 0.0}, solver={"core_sum": "centre"}, eta=eta, **keys)
    job["spectrum"]["q_resolution_over_pi"] = resolution
    result = mpsrixs.run(job)
    assert error(result.intensity, [free_fermions.from_centre(job, 8, 4, 3)]) < 1e-5
    distance = error([free_fermions.infinite(job, 1.0)[0]], result.intensity)
    assert result.converged == 1 and distance / 2 < result.edge_error < 30 * distance
    assert "edge_error" not in mpsrixs.run(chain(4, [2, 2], **keys)).attrs
