"""Spin-flip RIXS of a chain at U = 0 and with no core potential, in closed form."""

import numpy as np


def _axes(job):
    spectrum = job["spectrum"]
    width = np.pi * spectrum.get("q_resolution_over_pi", 0) / np.sqrt(8 * np.log(2))
    shifts = np.array(spectrum["omega_in"]) + 1j * spectrum["gamma"]
    return np.pi * np.array(spectrum["q_over_pi"])[:, 0], shifts, width


def _lines(job, losses):
    eta = job["spectrum"]["eta"]
    return eta / np.pi / ((losses[..., None] - np.array(job["spectrum"]["omega"])) ** 2 + eta**2)


def from_centre(job, sites, filled, centre):
    """Return the centre-site sum on an open chain, as [q, omega_in, omega]."""
    momenta, shifts, width = _axes(job)
    energies, orbitals = np.linalg.eigh(-np.eye(sites, k=1) - np.eye(sites, k=-1))
    steps, pairs = (
        np.arange(sites) - centre,
        orbitals[:, :filled, None] * orbitals[:, None, filled:],
    )
    bras = np.tensordot(
        np.cos(np.outer(momenta, steps)) * np.exp(-((width * steps) ** 2) / 2), pairs, 1
    )
    resonance = np.abs(energies[filled:, None] - shifts) ** -2
    lines = _lines(job, energies[filled:] - energies[:filled, None])
    return 2 * np.einsum("qhp,pz,hpw->qzw", bras * pairs[centre], resonance, lines, optimize=True)


def infinite(job, density, points=240):
    """Return the map and the XAS of the infinite chain, by quadrature. It needs a resolution."""
    momenta, shifts, width = _axes(job)
    fermi, (nodes, weights) = np.pi * density / 2, np.polynomial.legendre.leggauss(points)
    hole, particle = fermi * nodes, np.pi + (np.pi - fermi) * nodes
    holes, particles = weights * fermi / (2 * np.pi), weights * (np.pi - fermi) / (2 * np.pi)
    away = (particle - hole[:, None] - momenta[:, None, None] + np.pi) % (2 * np.pi) - np.pi
    gaussian = sum(np.exp(-(((away + 2 * np.pi * k) / width) ** 2) / 2) for k in (-1, 0, 1))
    gaussian *= np.sqrt(2 * np.pi) / width * holes[:, None]
    resonance = particles[:, None] * np.abs(-2 * np.cos(particle)[:, None] - shifts) ** -2
    lines = _lines(job, 2 * np.cos(hole)[:, None] - 2 * np.cos(particle))
    intensity = 2 * np.einsum("qhp,pz,hpw->qzw", gaussian, resonance, lines, optimize=True)
    return intensity, 2 * shifts.imag / np.pi * resonance.sum(axis=0)
