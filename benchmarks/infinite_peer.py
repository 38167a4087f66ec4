"""S(q, w) of the Heisenberg chain by TeNPy, at its quickest settings that reach our true error.

It gets a segment of its own infinite ground state with Sz conserved, one spin in the middle, and
TEBD on both the bra and the ket, which cancels the errors of the ends and of the energy. An open
chain of the same length is far worse. It also gets our linear prediction and Fourier transform,
which are not timed. Its time is that of DMRG, evolution and overlaps alone, and ours is that of the
whole process, with its error estimate.
"""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
from measure import Row, job, process

from mpsrixs.mps.evolution._prediction import predicted
from mpsrixs.runtime._resources import single_threaded_blas
from mpsrixs.spectra.paths._momentum import gaussian_width

_ETA, _RESOLUTION, _SAMPLE, _LONGEST = 0.05, 0.05, 0.8, 64.0
_TEMPERATURE = 0.25
_FEWEST = 10  # samples for a prediction
_PATIENCE = 4  # a setting is left once it has taken this multiple of our time
_SPECTRUM = {"model.spin": 0.5, "spectrum.eta": _ETA, "spectrum.q_resolution_over_pi": _RESOLUTION}
# Sites, bond dimension, and TEBD's order and steps for each sample.
_SETTINGS = list(itertools.product((128, 96), (32, 48, 64), ((2, 2), (4, 1))))
_WARM_SETTINGS = list(itertools.product((40, 56), (24, 32, 48), ((2, 2), (4, 1))))


def _correlations(sites: int, bond: int, order: int, steps: int) -> Iterator[tuple]:
    """After each sample, yield <Sz_j(t) Sz_centre> so far as [time, j], and the seconds spent."""
    from tenpy.algorithms import dmrg, tebd
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPS, MPSEnvironment

    started = time.perf_counter()
    model = SpinChain({"L": 2, "S": 0.5, "conserve": "Sz", "bc_MPS": "infinite"})
    ground = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    limits = {"chi_max": bond, "svd_min": 1e-6}
    options = {"trunc_params": limits, "max_E_err": 1e-7, "max_S_err": 1e-3, "mixer": False}
    dmrg.TwoSiteDMRGEngine(ground, model, options).run()
    bra, model = ground.extract_segment(0, sites - 1), model.extract_segment(0, sites - 1)
    ket, model.H_bond[0] = bra.copy(), None  # that bond leads out of the segment
    ket.apply_local_op(sites // 2, "Sz", unitary=False)
    options = {"order": order, "dt": _SAMPLE / steps, "N_steps": steps, "trunc_params": limits}
    engines = [
        tebd.TEBDEngine(each, model, options | {"max_trunc_err": 1.0}) for each in (bra, ket)
    ]
    rows, seconds = [], 0.0
    for _ in range(round(_LONGEST / _SAMPLE) + 1):
        rows.append(MPSEnvironment(bra, ket).expectation_value("Sz"))
        seconds += time.perf_counter() - started
        yield np.array(rows), seconds
        started = time.perf_counter()
        for engine in engines:
            engine.run()


def _warm_correlations(sites: int, bond: int, order: int, steps: int) -> Iterator[tuple]:
    """The same by purification of an open chain, whose ancillas go back in time.

    The bra then stays as it is. At a temperature the ends reach only a few sites inwards.
    """
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPSEnvironment
    from tenpy.networks.purification_mps import PurificationMPS

    started = time.perf_counter()
    model = SpinChain({"L": sites, "S": 0.5, "conserve": "Sz"})
    bra = PurificationMPS.from_infiniteT(model.lat.mps_sites())
    limits = {"trunc_params": {"chi_max": bond, "svd_min": 1e-4}}
    PurificationTEBD(bra, model, limits | {"dt": 0.25}).run_imaginary(0.5 / _TEMPERATURE)
    ket = bra.copy()
    ket.apply_local_op(sites // 2, 2 * ket.sites[0].Sz, unitary=True)
    options = {"order": order, "dt": _SAMPLE / steps, "N_steps": steps, "disentangle": "backwards"}
    options |= limits | {"max_trunc_err": 1.0}
    engine, rows, seconds = PurificationTEBD(ket, model, options), [], 0.0
    for _ in range(round(_LONGEST / _SAMPLE) + 1):
        rows.append(MPSEnvironment(bra, ket).expectation_value("Sz") / 2)
        seconds += time.perf_counter() - started
        yield np.array(rows), seconds
        started = time.perf_counter()
        engine.run()


def _spectrum(rows: np.ndarray, momenta: np.ndarray, omega: np.ndarray, eta: float) -> np.ndarray:
    x = np.arange(rows.shape[1]) - rows.shape[1] // 2
    waves = np.cos(np.pi * np.outer(momenta, x)) * np.exp(
        -((gaussian_width(_RESOLUTION) * x) ** 2) / 2
    )
    length = round(10 / eta / _SAMPLE)
    series = np.vstack([predicted(row[None], length) for row in waves @ rows.T])
    series[:, 0] /= 2
    phases = np.exp(1j * np.outer(_SAMPLE * np.arange(length), omega + 1j * eta))
    return (series @ phases).real * _SAMPLE / np.pi


def _race(
    name: str, data: dict, accuracies: tuple[float, float], correlations: Callable, settings: list
) -> Iterator[Row]:
    """The first accuracy is that of the reference, and the second that of our timed run."""
    exact = process(data | {"solver": {"accuracy": accuracies[0]}})[0].intensity.values[0, :, 0]
    result, ours, _ = process(data | {"solver": {"accuracy": accuracies[1]}}, threads=1)
    allowed = np.abs(result.intensity.values[0, :, 0] - exact).max() / exact.max()
    best, axes = _PATIENCE * ours, (result.qx_over_pi.values, result.omega.values)
    note = f"had not reached it after {best:.0f} s, so the ratio is higher"
    for sites, bond, (order, steps) in settings:
        with single_threaded_blas:
            for rows, seconds in correlations(sites, bond, order, steps):
                if seconds > best:
                    break
                if len(rows) < _FEWEST or len(rows) % 2:
                    continue
                found = _spectrum(rows, *axes, data["spectrum"]["eta"])
                if np.abs(found - exact).max() <= allowed * exact.max():
                    best = seconds
                    note = f"{best:.1f} s on {sites} sites, at bond {bond} and order {order}"
    note = f"error {allowed:.1e}; ours {ours:.1f} s; TeNPy {note}"
    yield Row(f"speed-up over TeNPy, {name}", best / ours, low=1, note=note)


def infinite_tenpy() -> Iterator[Row]:
    data = job("examples/gallery/haldane.toml", _SPECTRUM)
    name = "S(q, w) of the Heisenberg chain"
    yield from _race(name, data, (1.2e-2, 5e-2), _correlations, _SETTINGS)


def warm_tenpy() -> Iterator[Row]:
    data, name = job("benchmarks/warm_chain.toml"), "the Heisenberg chain at T = J / 4"
    yield from _race(name, data, (5e-3, 2e-2), _warm_correlations, _WARM_SETTINGS)
