"""Checks that take too long for the test suite."""

import json
import sys
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from measure import OUTPUT, ROOT, Row, job

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import open_session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.mps._backend import MpsBackend
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._hamiltonian import build_hamiltonian
from mpsrixs.mps.ground._manifold import ground_at
from mpsrixs.mps.resolvent._scattered import solve_intermediate
from mpsrixs.runtime._task import Context, RunResources
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._spectra import share_of_peak
from mpsrixs.spectra.paths._polarization import momentum_over_pi, polarization

sys.path.append(str(ROOT / "tests"))
from free_fermions import infinite

from mpsrixs.spectra._convergence import Setting

CHAIN = "benchmarks/chain32.toml"
# Sites, U, energy, the difference allowed, and the source. All are open and half filled.
CHAIN_ENERGIES = [
    (8, 2, -6.22563414467, 1e-5, "block2's tests"),
    (16, 2, -12.966717, 1e-5, "TeNPy 1.1.1"),
    (32, 8, -10.275379, 1e-5, "block2 0.5.4"),
    (60, 1, -61.7517, 1e-3, "TeNPy 1.1.1, an upper bound"),
]
# The periodic 4x4 with 5 + 5 electrons, from varbench.
CLUSTER_ENERGIES = {4: -19.580937525419, 8: -17.510366694879}


def _compared(name: str, result, expected, limit: float) -> Iterator[Row]:
    error = share_of_peak(result["intensity"].values - expected, np.array(expected))
    note = f"estimate {result.error_estimate:.1e}, bond dimension {result.bond_dimension}"
    yield Row(
        f"{name}, error over the peak", error, high=min(limit, 2 * result.error_estimate), note=note
    )


def mps_references() -> Iterator[Row]:
    for name in ("chain6_extended", "chain8", "chain12", "cuo5", "ladder6_two_photon"):
        expected = json.loads((ROOT / f"tests/reference/{name}.json").read_text())["intensity"]
        yield from _compared(
            name,
            mpsrixs.run(job(f"tests/reference/{name}.toml", {"solver.backend": "mps"})),
            expected,
            1e-2,
        )


def doped14() -> Iterator[Row]:
    changes = {
        "lattice.sites": 14,
        "model.electrons": [6, 6],
        "spectrum.omega_in": [-2.0, 2.0],
        "spectrum.omega.points": 41,
    }
    exact = mpsrixs.run(job(CHAIN, changes | {"solver.backend": "ed", "solver.accuracy": 1e-3}))
    yield from _compared(
        "14 sites, two holes, against ED",
        mpsrixs.run(job(CHAIN, changes)),
        exact["intensity"].values,
        1e-2,
    )


def free_fermions() -> Iterator[Row]:
    omega_in, omega = np.array([-1.0, 0.5, 2.0]), np.linspace(0, 5, 41)
    energies, orbitals = np.linalg.eigh(-np.eye(32, k=1) - np.eye(32, k=-1))
    vertex = (orbitals.T * np.exp(0.5j * np.pi * np.arange(32))) @ orbitals / 32**0.5
    for filled in (16, 14):
        changes = {
            "model.U": 0,
            "model.electrons": [filled] * 2,
            "spectrum.core_potential": 0,
            "spectrum.omega_in": omega_in,
            "spectrum.omega": omega,
        }
        lines = (
            0.25
            / np.pi
            / ((energies[filled:, None] - energies[:filled, None, None] - omega) ** 2 + 0.25**2)
        )
        resonance = 1 / ((energies[filled:] - omega_in[:, None]) ** 2 + 1)
        expected = 2 * np.einsum(
            "hp,zp,hpw->zw", np.abs(vertex[:filled, filled:]) ** 2, resonance, lines
        )
        yield from _compared(
            f"32 sites, U = 0, {2 * filled} electrons",
            mpsrixs.run(job(CHAIN, changes)),
            expected[None, None],
            2e-2,
        )


def infinite_free() -> Iterator[Row]:
    data = job("tests/reference/infinite_free.toml")
    expected = json.loads((ROOT / "tests/reference/infinite_free.json").read_text())["intensity"]
    yield from _compared("the infinite chain, U = 0", mpsrixs.run(data), expected, 2e-2)
    data["model"]["hole_doping"] = 0.125
    data["spectrum"]["omega"] = np.linspace(0, 5, 41)
    expected = [infinite(data, 0.875)[0]]
    yield from _compared("the same with 12.5% of holes", mpsrixs.run(data), expected, 2e-2)


def _ground_energy(data: dict) -> float:
    typed = read_job(data)
    with open_session(None, False, None, None, None) as session:
        problem, memory = Problem(typed), session.memory(typed)
        backend = choose_plan(problem, memory).terms()[0].backend
        return (
            session.runner(typed, memory, None)
            .compute([backend.initial_states(Setting()).part("summary")])[0]
            .energy
        )


def ground_energies() -> Iterator[Row]:
    for sites, U, energy, limit, source in CHAIN_ENERGIES:
        changes = {
            "lattice.sites": sites,
            "model.U": U,
            "model.electrons": [sites // 2] * 2,
            "solver.accuracy": 1e-3,
            "solver.max_bond": 400,
        }
        found = _ground_energy(job(CHAIN, changes))
        yield Row(
            f"chain of {sites}, U = {U}, energy difference",
            abs(found - energy),
            high=limit,
            note=f"{found:.7f}; {energy} from {source}",
        )


def cluster_energies() -> Iterator[Row]:
    for U, energy in CLUSTER_ENERGIES.items():
        found = _ground_energy(
            job(
                "examples/paper/fig3a.toml",
                {"model.t_prime": 0, "model.U": U, "model.electrons": [5, 5]},
            )
        )
        yield Row(
            f"4x4, U = {U}, energy difference", abs(found - energy), high=1e-9, note=f"{found:.12f}"
        )


def bond_dimension() -> Iterator[Row]:
    """Draw the error of one core hole's intermediate states, for both forms of MSBiCG."""
    changes = {
        "lattice.sites": 10,
        "lattice.core_sites": [4],
        "model.electrons": [4, 4],
        "spectrum.omega_in.points": 13,
        "spectrum.eta": 50.0,
    }
    data, bonds = job(CHAIN, changes), [8, 16, 32, 64, 128]
    exact = mpsrixs.run(data | {"solver": {"backend": "ed", "accuracy": 1e-8}})["xas"].values[0]
    problem = Problem(read_job(data))
    backend, environment = (
        MpsBackend.of(
            problem.system(), problem.grids(), SolverOptions(1e-4, abelian="quimb needs it")
        ),
        RunResources("", 1, 2**32),
    )
    h, task = (
        build_hamiltonian(Context(environment), backend.chain),
        backend.initial_states(Setting()),
    )
    ground = task.function(Context(environment), h, **task.settings)
    excitation = (
        problem.model.paths()
        .reduced(0, ground.summary.batches[0].character)
        .scattering.excitations[0]
    )
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for method, label in (("msbicg", "inside a sweep"), ("msbicg-whole", "on whole states")):
        errors, residuals = [], []
        for bond in bonds:
            budget = Budget(0, bond, 1e-3)
            manifold = ground_at(Context(environment), h, ground, budget)
            report = solve_intermediate(
                Context(environment),
                h,
                manifold,
                member=0,
                path=excitation,
                shifts=problem.grids().shifts,
                budget=budget,
                method=method,
                tolerance=None,
            ).report.solve
            errors.append(np.abs(2 / np.pi * report.absorption.imag - exact).max() / exact.max())
            residuals.append(report.residuals.max())
        left.loglog(bonds, errors, "o-", label=label)
        right.loglog(bonds, residuals, "o-")
        yield Row(
            f"10 sites, MSBiCG {label}, XAS error at bond dimension 64",
            errors[3],
            note=f"true residual {residuals[3]:.1e}",
        )
    for ax, label in (
        (left, "XAS error against ED, share of the peak"),
        (right, "largest true residual"),
    ):
        ax.set(xlabel="bond dimension", ylabel=label, xticks=bonds, xticklabels=bonds)
        ax.set_xticks([], minor=True)
    left.legend(frameon=False)
    figure.suptitle("One core hole on a 10-site chain with two holes")
    figure.savefig(OUTPUT / "bond_dimension.png", dpi=110)


def edrixs_geometry() -> Iterator[Row]:
    import edrixs

    kinds = {
        "pi": ("linear", 0),
        "sigma": ("linear", np.pi / 2),
        "left": ("left", 0),
        "right": ("right", 0),
    }
    vectors = momenta = 0.0
    for incidence, exit_angle, azimuth in np.random.default_rng(0).uniform(5, 85, (20, 3)):
        geometry = mpsrixs.Geometry(
            photon_energy=931,
            lattice_constant=3.9,
            incidence=incidence,
            two_theta=incidence + exit_angle,
            azimuth=azimuth,
        )
        angles = np.radians([incidence, exit_angle, azimuth])
        k_in, k_out = edrixs.get_wavevector_rixs(*angles, 931, 931)
        momenta = max(
            momenta, np.abs((k_in - k_out)[:2] * 3.9 / np.pi - momentum_over_pi(geometry)).max()
        )
        for light, (kind, turn) in kinds.items():
            theirs = edrixs.dipole_polvec_rixs(*angles, turn, turn, pol_type=(kind, kind))
            ours = [polarization(geometry, light, outgoing) for outgoing in (False, True)]
            vectors = max(vectors, np.abs(np.subtract(ours, theirs)).max())
    yield Row("polarization vectors, difference from EDRIXS", vectors, high=1e-12)
    yield Row("q / pi, difference from EDRIXS", momenta, high=1e-5)
