"""The paper's first panel on 18 sites, where no other code can check it and sum rules must."""

import tempfile
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from measure import OUTPUT, ROOT, Row, job, planned, process
from scipy.optimize import nnls

import mpsrixs
from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from ed_backend.engines.hubbard._transfer import transfer
from ed_backend.lanczos import _representation
from ed_backend.lanczos._final import final_spectrum
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.model._operator import IDENTITY
from mpsrixs.plotting import plot_map

_REACH, _STEP = 150.0, 0.1  # of the losses that the first moment sums
_SAMPLE = slice(25, 200, 25)  # its incident energies


def absorbed_weight(xas: xr.DataArray, gamma: float) -> float:
    """Integrate the XAS over all energies, with the tails of the lines that fit it.

    Lines far above the window are missed. On 16 sites they hold 1% of the weight.
    """
    energies = xas["omega_in"].values
    poles = np.arange(energies[0], energies[-1] + 6 * gamma, gamma / 8)
    lines = gamma / np.pi / ((energies[:, None] - poles) ** 2 + gamma**2)
    return float(nnls(lines, xas.values, maxiter=10**5)[0].sum())


def first_moments(data: dict, checkpoint: str) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """Extend a finished run's map to all losses. Return it, its first moment, and <F|H - E|F>.

    The last is taken in double precision, with no point group, spin inversion or Lanczos.
    """
    found = []

    def watched(context, ground, total, **settings):
        family, system = total[0], settings["system"]
        electrons, character = settings["electrons"], settings["character"]
        small = HubbardSector(electrons, character)
        whole = HubbardSector(electrons, {g: character[g] for g in system.abelian})
        unfold = transfer(IDENTITY, small, whole, context.threads, symmetric=True)
        h = Hamiltonian(system.hamiltonian, whole, ground.summary.energy, context.threads)

        def energy(weights: np.ndarray) -> float:
            state = unfold(small.adopt((weights @ family.basis).astype(np.float32)))
            return float(state @ h(state))

        found.append([energy(c.real) + energy(c.imag) for c in family.coefficients.T[_SAMPLE]])
        return final_spectrum(context, ground, total, **settings)

    losses = np.arange(-_REACH + _STEP / 2, _REACH, _STEP)
    with patch.object(_representation, "final_spectrum", watched):
        wide = mpsrixs.run(with_changes(data, {"spectrum.omega": losses}), checkpoint=checkpoint)
    intensity = wide["intensity"][0, 0]
    inside = 1 - 4 * data["spectrum"]["eta"] / (np.pi * _REACH)  # of a Lorentzian's moment
    moment = _STEP * intensity.values[_SAMPLE] @ losses / inside
    return intensity, moment, np.sum(found, axis=0) / wide.ground_degeneracy


def _plot(large: xr.Dataset) -> None:
    results = {"16B, 7 + 7": mpsrixs.load(ROOT / "examples/paper/results/fig3a.nc")}
    results["18A, 8 + 8"] = large
    figure = Figure((13, 4), layout="constrained")
    *axes, cuts = figure.subplots(1, 3)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        plot_map(result, ax).set_title(name)
        intensity = result["intensity"][0, 0]
        cut = intensity[int(intensity.max("omega").values.argmax())]
        cuts.plot(cut["omega"], cut, label=f"{name}, at {float(cut['omega_in']):.2f} t")
    cuts.set(xlabel="energy loss (t)", ylabel="intensity", title="cuts through the maxima")
    cuts.legend(frameon=False)
    figure.savefig(OUTPUT / "sites18.png", dpi=110)


def sites18(name: str = "18A", electrons: int = 8) -> Iterator[Row]:
    changes = {"lattice.name": name, "model.electrons": [electrons] * 2}
    data = job("examples/paper/fig3a.toml", changes | {"solver.checkpoint_seconds": 1e6})
    problem = Problem(read_job(data))
    with tempfile.TemporaryDirectory() as checkpoint:
        result, seconds, memory = process(data, "--checkpoint", checkpoint, patience=6 * 3600)
        mpsrixs.save(result, OUTPUT / "sites18.nc")
        yield Row(f"{name}, error estimate", result.error_estimate, high=1e-2)
        expected = choose_plan(problem, 22 * 2**30).estimate.memory / 2**30
        yield Row("its memory (GiB)", memory, high=24, note=f"{expected:.1f} planned")
        yield planned(name, data, 2, seconds)
        weight = absorbed_weight(result["xas"][0], data["spectrum"]["gamma"])
        holes = 2 - 2 * electrons / problem.cluster.sites
        yield Row("XAS weight over the holes on a site, less 1", abs(weight / holes - 1), high=2e-2)
        wide, moment, direct = first_moments(data, checkpoint)
    error = np.abs(moment - direct).max() / direct.max()
    yield Row("first moment against <F|H - E|F>, over its largest", error, high=1e-3)
    shared = result["intensity"][0, 0, :, 1::2]
    difference = abs(wide.sel(omega=shared["omega"], method="nearest").values - shared).max()
    yield Row(
        "that map against the first, over the peak", float(difference / shared.max()), high=1e-3
    )
    _plot(result)
