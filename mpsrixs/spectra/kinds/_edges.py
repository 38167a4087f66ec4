"""Where the L3 and L2 edges lie, from the lines of the isotropic absorption."""

import math
from collections.abc import Sequence

import numpy as np

from mpsrixs.krylov._space import RealArray

_ONSET, _END = 0.003, 0.985  # the shares of an edge's weight that its window reaches
_WINGS, _STEP, _MOST_POINTS = 5, 0.4, 400  # the first two in units of Gamma
BLUR = 0.1  # times zeta: the half width at which the two edges are told apart
_VALLEY = 0.15  # times zeta: how far the divide may move to find the least absorption


def _absorption(lines: RealArray, grid: RealArray, gamma: float) -> RealArray:
    energies, strengths = lines[:, lines[1] > 1e-9 * lines[1].max()]
    chunks = np.array_split(grid, 1 + len(grid) * len(energies) // 2**22)
    shapes = (1 / ((chunk[:, None] - energies) ** 2 + gamma**2) for chunk in chunks)
    return np.concatenate([each @ strengths for each in shapes])


def _divide(whole: RealArray, L3: RealArray, L2: RealArray, zeta: float) -> float:
    """Leave the least of each j's weight on the other's side, and then settle in a valley."""
    grid = np.average(L3[0], weights=L3[1]) + zeta * np.linspace(-0.5, 2, 251)
    if L2[1].sum() < 1e-6 * L3[1].sum():  # dark, as in an ideal iridate
        return float(grid[len(grid) // 2])
    excess = _absorption(L3, grid, BLUR * zeta) / L3[1].sum()
    excess -= _absorption(L2, grid, BLUR * zeta) / L2[1].sum()
    grid = grid[np.argmax(np.cumsum(excess))] + _VALLEY * zeta * np.linspace(-1, 1, 31)
    return float(grid[np.argmin(_absorption(whole, grid, BLUR * zeta))])


class Edges:
    def __init__(self, lines: RealArray, by_j: Sequence[RealArray], zeta: float) -> None:
        """Lines are energies and strengths. `by_j` has those of j = 3/2 and 1/2, if they split."""
        self._lines, self._zeta = lines[:, np.argsort(lines[0])], zeta
        self._energies, self._strengths = self._lines
        self.divide = _divide(lines, by_j[0], by_j[1], zeta) if by_j else math.inf

    def _quantile(self, edge: str, share: float) -> float:
        inside = (self._energies < self.divide) == (edge != "L2")
        if not self._strengths[inside].sum() > 1e-9 * self._strengths.sum():  # a dark edge
            other, step = ("L3", 1.5) if edge == "L2" else ("L2", -1.5)
            return self._quantile(other, share) + step * self._zeta
        sums = np.cumsum(self._strengths[inside])
        return float(self._energies[inside][np.searchsorted(sums, share * sums[-1])])

    def window(self, edge: str, gamma: float) -> tuple[float, float]:
        wing = _WINGS * gamma
        return self._quantile(edge, _ONSET) - wing, self._quantile(edge, _END) + wing

    def peak(self, gamma: float) -> float:
        """Return the energy of the most absorption at L3."""
        low, high = self.window("L3", gamma)
        grid = np.linspace(
            low, min(high, self.divide), min(math.ceil(8 * (high - low) / gamma), 10**5)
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
