"""The Fourier transform from C(t) = <bra| exp(-i (H - E_G) t) |ket> to a broadened spectrum.

Samples at a time step dt distinguish energies only within a Nyquist band of width 2 pi / dt, and
weight outside it is aliased into it. An imaginary-time filter exp(-tilt (H - E_G)) suppresses high
energies, and so allows a longer step. The transform divides that factor out again.
"""

from dataclasses import dataclass

import numpy as np
from opt_einsum import contract

from mpsrixs.krylov._space import Array
from mpsrixs.spectra._line_shape import LineShape

_MARGIN = 0.08  # the share of the Nyquist band, at each end, over which the transform tapers to 0
# Error estimates assume that a spectrum peaks at no less than SHARPNESS * weight / (pi eta).
SHARPNESS = 0.1
_MOST_LOG_GAIN = 2.0  # dividing out the filter magnifies errors by up to exp of this
_LEAST_SPEEDUP = 1.4  # the filter is used only if it lengthens the time step by this factor


@dataclass(frozen=True)
class Band:
    """The Nyquist band [low, low + 2 pi / step) of a correlation function sampled every `step`.

    It is the range of energies E that the samples tell apart. `tilt` is the imaginary time for
    which the states were evolved first, which multiplies the spectrum by exp(-tilt E).
    """

    low: float
    step: float
    tilt: float = 0.0

    @property
    def period(self) -> float:
        return 2 * np.pi / self.step


def _rounded_up(period: float, refinement: int) -> float:
    """Round a bandwidth up to a power of 1.1, so that noise in it renames no checkpointed task.

    Odd refinements use half-integer powers, so that successive ones have different aliasing errors.
    """
    offset = refinement % 2 / 2
    return float(1.1 ** (np.ceil(np.log(period) / np.log(1.1) - offset) + offset))


def choose_band(
    energies: Array, weights: Array, tolerance: float, longest_step: float, refinement: int
) -> tuple[Band, float]:
    """Choose the range of energies that the time step must resolve (the Nyquist band).

    `energies` and `weights` approximate the spectrum of the state to be evolved. The band covers
    all but about `tolerance` of that weight, with a step of at most `longest_step`. The share that
    lies outside, and so is aliased, is returned too.
    """
    order = np.argsort(energies)
    below = np.cumsum(weights[order]) / weights.sum()
    low, high = energies[order][
        np.minimum(np.searchsorted(below, [tolerance / 30, 1 - tolerance]), len(order) - 1)
    ]
    low = min(low, 0.0) if low < high - low else low
    period = _rounded_up(
        max((high - low) / (1 - 2 * _MARGIN), 2 * np.pi / longest_step), refinement
    )
    outside = np.abs(energies - (low + high) / 2) > (0.5 - _MARGIN) * period * (1 + 1e-9)
    band = Band(float(low - (period - (high - low)) / 2), 2 * np.pi / period)
    return band, float(weights[outside].sum() / weights.sum())


def focused_band(
    energies: Array,
    weights: Array,
    frequencies: Array,
    tolerance: float,
    steps: tuple[float, float],
    refinement: int,
) -> tuple[Band, float] | None:
    """Return a narrow Nyquist band, which allows a longer time step, and its relative error.

    `energies` (all >= 0) and `weights` approximate the spectrum of the state to be evolved. The
    band covers the `frequencies` omega + i eta asked for, but not the highest energies. An
    evolution for the imaginary time `tilt` (the filter) first multiplies the spectrum by
    exp(-tilt E). Weight above the band is then aliased into it only with the factor
    exp(-tilt period), where period = 2 pi / step is the band's width. The error is that weight plus
    its lost Lorentzian tails.

    `steps` holds the time step without a filter, and the longest allowed. The result is None if no
    filter gives a step `_LEAST_SPEEDUP` times as long within `tolerance`, or if the frequencies
    start so far above zero that it would amplify the weight below them.
    """
    eta, shares = float(frequencies.imag.max()), weights / weights.sum()
    top = max(float(frequencies.real.max()), 0.0)
    if frequencies.real.min() > top / 3:  # the filter would amplify the weight below them
        return None
    clear = top + 10 * eta
    period = _rounded_up(max(clear / (1 - 2 * _MARGIN), 2 * np.pi / steps[1]), refinement)
    while period * _LEAST_SPEEDUP * steps[0] < 2 * np.pi:
        end = (1 - 2 * _MARGIN) * period
        # The factor exp(tilt E) must not lift a Lorentzian's tail above its peak.
        tilt = min(_MOST_LOG_GAIN / (top + 2 * eta), 2 * float(np.log((end - top) / eta)) / period)
        above = energies > end
        tails = shares[above] @ (eta / (energies[above] - top)) ** 2
        error = float(shares[above].sum() * np.exp(-tilt * period) + 2 * tails / SHARPNESS)
        if error <= tolerance:
            return Band(-_MARGIN * period, 2 * np.pi / period, tilt), error
        period *= 1.1
    return None


def fourier_weights(band: Band, line: LineShape, samples: int) -> Array:
    """Return g[omega, n], such that the broadened spectrum is 2 Re sum_n g[omega, n] C(n step).

    g_n = (1 / period) int dE L(E - omega) exp(tilt E + i E n step) over the Nyquist band, with
    tapered edges, L the line shape, and g_0 halved. Unlike the plain transform
    exp(i omega t - eta t) step / 2 pi, this gives no periodic copies of the spectrum. C is the
    correlation function at `samples` times, period = 2 pi / step is the band's width, and
    exp(tilt E) undoes the imaginary-time filter.
    """
    frequencies = line.frequencies
    points = int(max(16 * band.period / frequencies.imag.min(), 4 * samples, 512))
    fraction = np.arange(points) / points
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(fraction, 1 - fraction) / _MARGIN, 1)) ** 2
    taper *= np.exp(band.tilt * (band.low + band.period * fraction))
    rows = []
    for chunk in np.array_split(
        np.arange(len(frequencies)), 1 + len(frequencies) * points // 2**22
    ):
        lines = line.part(chunk).at(band.low + band.period * fraction).T
        rows.append(np.fft.ifft(lines * taper)[:, :samples].copy())
    weights = np.vstack(rows) * np.exp(1j * band.low * band.step * np.arange(samples))
    weights[:, 0] /= 2
    return weights


def broadened(
    series: Array, earlier: Array | None, weights: Array, ket: Array, bras: list[Array]
) -> Array:
    """Return (1/2pi) int dt exp(i w t - eta |t|) <bra| exp(-i (H - E_G) t) |ket>, real part only.

    `series` is the correlation [time, probe, vector], `earlier` the same at negative times, and
    `weights` come from `fourier_weights`. `ket` is [vector, omega_in], each bra [probe, omega_in],
    and the result [bra, omega_in, omega]. With no bras, the ket is its own bra.
    """
    if earlier is None:  # it is the conjugate in a real basis, and the adjoint in the ket's own
        earlier = series.conj() if bras else series.conj().mT
    forward, backward = series @ ket, earlier @ ket
    spectra = [
        contract("wn,kz,nkz->zw", weights, bra.conj(), forward)
        + contract("wn,kz,nkz->zw", weights.conj(), bra.conj(), backward)
        for bra in bras or [ket]
    ]
    return np.array([spectrum.real for spectrum in spectra])
