"""From correlations in time to a broadened spectrum."""

from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array

_MARGIN = 0.08  # of the period, left empty at each end of the band
# What is neglected is taken to have at least this share of its weight within one line width.
SHARPNESS = 0.1
_UNDONE = 2.0  # undoing a tilt magnifies the errors at the highest loss by exp of this
_WORTH_A_TILT = 1.4  # the least factor by which it must lengthen the step


@dataclass(frozen=True)
class Band:
    """Samples at this step tell energies apart within [low, low + period).

    They are samples of a spectrum that was multiplied by exp(-tilt E).
    """

    low: float
    step: float
    tilt: float = 0.0

    @property
    def period(self) -> float:
        return 2 * np.pi / self.step


def _rounded_up(period: float, refinement: int) -> float:
    """So that the last digits of a rough spectrum do not rename the time series.

    Odd and even levels round to different values, and so cannot share what folds back.
    """
    offset = refinement % 2 / 2
    return float(1.1 ** (np.ceil(np.log(period) / np.log(1.1) - offset) + offset))


def choose_band(
    energies: Array, weights: Array, tolerance: float, longest_step: float, refinement: int
) -> tuple[Band, float]:
    """Cover all but `tolerance` of a rough spectrum. Also return the share that folds back in."""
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
    """Return a band that leaves out the energies far above the frequencies, and its error.

    The tilt takes exp(-tilt period) from all that folds back, and the Lorentzian tails of what is
    left out go missing. `steps` are the one to beat and the longest allowed. No energy is negative.
    """
    eta, shares = float(frequencies.imag.max()), weights / weights.sum()
    top = max(float(frequencies.real.max()), 0.0)
    if frequencies.real.min() > top / 3:  # the tilt would favour the weight below them
        return None
    clear = top + 10 * eta
    period = _rounded_up(max(clear / (1 - 2 * _MARGIN), 2 * np.pi / steps[1]), refinement)
    while period * _WORTH_A_TILT * steps[0] < 2 * np.pi:
        end = (1 - 2 * _MARGIN) * period
        # Undone, the tilt must not lift a Lorentzian's tail above its peak.
        tilt = min(_UNDONE / (top + 2 * eta), 2 * float(np.log((end - top) / eta)) / period)
        above = energies > end
        tails = shares[above] @ (eta / (energies[above] - top)) ** 2
        error = float(shares[above].sum() * np.exp(-tilt * period) + 2 * tails / SHARPNESS)
        if error <= tolerance:
            return Band(-_MARGIN * period, 2 * np.pi / period, tilt), error
        period *= 1.1
    return None


def fourier_weights(band: Band, frequencies: Array, samples: int) -> Array:
    """Return g[frequency, n], with spectrum = sum_n g_n C(n step) + conjugate.

    Inside the band g is exp(i omega t - eta t) step / 2 pi. Taking it as the Fourier series of
    the Lorentzian on the band leaves no copies of the spectrum, wherever omega lies.
    """
    points = int(max(16 * band.period / frequencies.imag.min(), 4 * samples, 512))
    place = np.arange(points) / points
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(place, 1 - place) / _MARGIN, 1)) ** 2
    taper *= np.exp(band.tilt * (band.low + band.period * place))
    rows = []
    for chunk in np.array_split(frequencies, 1 + len(frequencies) * points // 2**22):
        lorentzians = (1 / (band.low + band.period * place - chunk[:, None])).imag / np.pi
        rows.append(np.fft.ifft(lorentzians * taper)[:, :samples].copy())
    weights = np.vstack(rows) * np.exp(1j * band.low * band.step * np.arange(samples))
    weights[:, 0] /= 2
    return weights


def broadened(
    series: Array, earlier: Array | None, weights: Array, ket: Array, bras: list[Array]
) -> Array:
    """Return (1/pi) Re int dt exp(i w t - eta t) <bra| exp(-i (H - E_G) t) |ket>, for each bra.

    `series` is [time, probe, vector], and `earlier` the same at negative times. The result is
    [bra, omega_in, omega]. With no bras, the probes are the vectors, and the ket is its own bra.
    """
    if earlier is None:  # it is the conjugate in a real basis, and the adjoint in the ket's own
        earlier = series.conj() if bras else series.conj().mT
    forward, backward = series @ ket, earlier @ ket
    return np.array(
        [
            (
                weights @ np.einsum("kz,nkz->nz", bra.conj(), forward)
                + weights.conj() @ np.einsum("kz,nkz->nz", bra.conj(), backward)
            ).real.T
            for bra in bras or [ket]
        ]
    )
