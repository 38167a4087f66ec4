"""Where the two edges of a core lie, from the lines of the isotropic absorption.

The lower edge is that of j = l + 1/2, as L3 and M5 are. `splitting` is that of the core's two j.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpsrixs.krylov._space import RealArray

_ONSET, _END = 0.003, 0.985  # the shares of an edge's weight that its window reaches
_WINGS, _STEP, _MOST_POINTS = 5, 0.4, 400  # the first two in units of Gamma
BLUR = 1 / 15  # of the splitting: the half width at which the two edges are told apart
_VALLEY = 0.1  # of the splitting: how far the divide may move to find the least absorption


def _absorption(lines: RealArray, grid: RealArray, gamma: float) -> RealArray:
    energies, strengths = lines[:, lines[1] > 1e-9 * lines[1].max()]
    chunks = np.array_split(grid, 1 + len(grid) * len(energies) // 2**22)
    shapes = (1 / ((chunk[:, None] - energies) ** 2 + gamma**2) for chunk in chunks)
    return np.concatenate([each @ strengths for each in shapes])


def _divide(whole: RealArray, lower: RealArray, upper: RealArray, splitting: float) -> float:
    """Leave the least of each j's weight on the other's side, and then settle in a valley."""
    grid = np.average(lower[0], weights=lower[1]) + splitting * np.linspace(-1 / 3, 4 / 3, 251)
    if upper[1].sum() < 1e-6 * lower[1].sum():  # dark, as in an ideal iridate
        return float(grid[len(grid) // 2])
    excess = _absorption(lower, grid, BLUR * splitting) / lower[1].sum()
    excess -= _absorption(upper, grid, BLUR * splitting) / upper[1].sum()
    grid = grid[np.argmax(np.cumsum(excess))] + _VALLEY * splitting * np.linspace(-1, 1, 31)
    return float(grid[np.argmin(_absorption(whole, grid, BLUR * splitting))])


class Edges:
    def __init__(
        self, lines: RealArray, by_j: Sequence[RealArray], splitting: float, merged: bool
    ) -> None:
        """Lines are energies and strengths. `by_j` has those of each edge's j, if the core splits.

        If the two edges are `merged`, the lower one stands for both.
        """
        self._lines, self._splitting = lines[:, np.argsort(lines[0])], splitting
        self._energies, self._strengths = self._lines
        self.divide = _divide(lines, by_j[0], by_j[1], splitting) if by_j else math.inf
        self._lower_end = math.inf if merged else self.divide

    def _quantile(self, upper: bool, share: float) -> float:
        inside = self._energies >= self.divide if upper else self._energies < self._lower_end
        if not self._strengths[inside].sum() > 1e-9 * self._strengths.sum():  # a dark edge
            return self._quantile(not upper, share) + (1 if upper else -1) * self._splitting
        sums = np.cumsum(self._strengths[inside])
        return float(self._energies[inside][np.searchsorted(sums, share * sums[-1])])

    def window(self, upper: bool, gamma: float) -> tuple[float, float]:
        wing = _WINGS * gamma
        return self._quantile(upper, _ONSET) - wing, self._quantile(upper, _END) + wing

    def peak(self, gamma: float) -> float:
        """Return the energy of the most absorption at the lower edge."""
        low, high = self.window(False, gamma)
        grid = np.linspace(
            low, min(high, self._lower_end), min(math.ceil(8 * (high - low) / gamma), 10**5)
        )
        for _ in range(3):
            best, step = grid[np.argmax(_absorption(self._lines, grid, gamma))], grid[1] - grid[0]
            grid = np.linspace(best - step, best + step, 41)
        # Newton's steps make it smooth in the parameters, as a fit's derivatives need.
        for _ in range(2):
            offsets = best - self._energies
            shapes = 1 / (offsets**2 + gamma**2)
            slope = self._strengths @ (offsets * shapes**2)
            bend = self._strengths @ ((gamma**2 - 3 * offsets**2) * shapes**3)
            best -= slope / bend if abs(slope) < step * bend else 0.0
        return float(best)


def grids_over(windows: list[tuple[float, float]], gamma: float) -> list[tuple[float, float, int]]:
    """Return (start, stop, points) in round numbers. Windows that nearly meet are joined."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(windows):
        if joined and (
            low <= joined[-1][1] or high - joined[-1][0] < 200 * gamma + 3 * (high - low)
        ):
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    wanted = max(_STEP * gamma, 2 * sum(high - low for low, high in joined) / _MOST_POINTS)
    unit = 10.0 ** math.floor(math.log10(wanted))
    step = unit * max(k for k in (1, 2, 2.5, 4, 5, 8) if k * unit <= wanted * (1 + 1e-9))
    counts = [(math.floor(low / step), math.ceil(high / step)) for low, high in joined]
    return [(float(f"{a * step:.12g}"), float(f"{b * step:.12g}"), b - a + 1) for a, b in counts]
