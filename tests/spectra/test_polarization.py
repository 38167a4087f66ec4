"""Geometry at the Cu L3 edge, against a model that has the 2p levels."""

import numpy as np
import pytest
from helpers import chain, error
from oracle import Oracle

import mpsrixs

GEOMETRY = {
    "photon_energy": 931.0,
    "lattice_constant": 3.9,
    "incidence": 25.0,
    "two_theta": 140.0,
    "azimuth": 20.0,
}


def vectors():
    """Return k and {polarization: e} for both beams, as EDRIXS defines them."""
    turn, beams = np.radians(20), []
    along, sigma, z = (
        np.array([np.cos(turn), np.sin(turn), 0]),
        np.array([-np.sin(turn), np.cos(turn), 0]),
        np.eye(3)[2],
    )
    for angle, sign in ((np.radians(25), -1), (np.radians(115), 1)):
        pi = sign * np.sin(angle) * along + np.cos(angle) * z
        k = (-np.cos(angle) * along + sign * np.sin(angle) * z) * 2 * np.pi * 931 / 12398.41984
        beams.append(
            (
                k,
                {
                    "pi": pi,
                    "sigma": sigma,
                    "left": (pi + 1j * sigma) / 2**0.5,
                    "right": (pi - 1j * sigma) / 2**0.5,
                },
            )
        )
    return beams


def with_core_levels(oracle, e_in, e_out, site, splitting=1e7):
    """Solve H' on (valence) x (one hole in six spin-orbit coupled 2p levels)."""
    f, orbital = oracle.f, -1j * np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1)
    spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    electron = splitting * sum(np.kron(ell, s) for ell, s in zip(orbital, spin, strict=True))
    # A hole's matrix is minus the transpose. Its lowest level, j = 3/2, is put at the edge.
    hole = -electron.T + splitting / 2 * np.eye(6)
    dipole = np.array([1, -1, 0])  # <d(x2-y2)| r_a |p_a>
    inside = np.flatnonzero(f.up + f.down == 4)
    valence = (oracle.h - 4 * f.n(site) - oracle.energy * f.one).toarray()[np.ix_(inside, inside)]
    h = np.kron(hole, np.eye(len(inside))) + np.kron(np.eye(6), valence)
    absorb, emit = (
        np.vstack(
            [e[a] * dipole[a] * f.cdag(site, s).toarray()[inside] for a in range(3) for s in (0, 1)]
        )
        for e in (e_in, e_out)
    )
    return np.stack(
        [
            emit.conj().T @ np.linalg.solve(h - z * np.eye(len(h)), absorb @ oracle.ground)
            for z in oracle.shifts
        ],
        axis=-1,
    )


@pytest.mark.parametrize(("backend", "limit"), [("ed", 1e-5), ("mps", 1e-2)])
def test_amplitudes_match_a_model_with_core_spin_orbit_coupling(backend, limit):
    channels = ["pi-sigma", "sigma-sigma", "left-pi", "right-left", "left", "right"]
    job = chain(
        3, [2, 1], channels=channels, geometry=GEOMETRY, q_over_pi=None, solver={"backend": backend}
    )
    oracle, result = Oracle(job), mpsrixs.run(job)
    (k_in, incoming), (k_out, outgoing) = vectors()
    q = (k_in - k_out)[:1] * 3.9 / np.pi
    np.testing.assert_allclose(result.qx_over_pi, q, rtol=1e-8)
    expected, xas = [], []
    for first, *second in (name.split("-") for name in channels):
        local = [
            np.array(
                [with_core_levels(oracle, incoming[first], outgoing[out], j) for j in range(3)]
            )
            for out in second or ("pi", "sigma")
        ]
        expected.append([sum(oracle.intensity(oracle.at_momentum(a, q)) for a in local)])
        forward = sum(
            with_core_levels(oracle, incoming[first], incoming[first], j) for j in range(3)
        )
        xas.append((oracle.ground[:, 0].conj() @ forward[:, 0]).imag / np.pi / 3)
    assert error(expected[-2], expected[-1]) > 0.1  # the channels interfere, so the hand matters
    assert error(result.intensity, expected) < limit
    assert error(result.xas, xas) < limit


def test_a_periodic_cluster_names_the_nearest_momentum():
    job = chain(6, [3, 3], True, channels=["pi-sigma"], geometry=GEOMETRY, q_over_pi=None)
    with pytest.raises(
        mpsrixs.InputError, match=r"gives q / pi = \[-0.7314\].*\[\[-0.666666666667\]\]"
    ):
        mpsrixs.run(job)
    job["spectrum"]["q_over_pi"] = [[-0.666666666667]]
    assert mpsrixs.run(job).converged
