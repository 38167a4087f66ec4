"""Where the L3 and L2 edges lie, from the lines of the isotropic absorption."""

import math

import numpy as np

from mpsrixs.krylov._space import RealArray

_ONSET, _END = 0.003, 0.985  # the shares of an edge's weight that its window reaches
_WINGS, _STEP, _MOST_POINTS = 5, 0.4, 400  # the first two in units of Gamma
# L2 repeats L3 1.5 zeta higher. The least absorption between them is sought here, from the onset.
_VALLEY = 0.75, 1.35


class Edges:
    def __init__(self, energies: RealArray, strengths: RealArray, zeta: float) -> None:
        """`zeta` is the core's spin-orbit coupling, or 0 if there is a single edge."""
        bright = np.flatnonzero(strengths > 1e-9 * strengths.max())
        order = bright[np.argsort(energies[bright])]
        self._energies, self._strengths, self._zeta = energies[order], strengths[order], zeta
        self.divide = math.inf
        if zeta:
            grid = self._quantile("both", _ONSET) + zeta * np.linspace(*_VALLEY, 121)
            self.divide = float(grid[np.argmin(self._absorption(grid, zeta / 15))])

    def _absorption(self, grid: RealArray, gamma: float) -> RealArray:
        chunks = np.array_split(grid, 1 + len(grid) * len(self._energies) // 2**22)
        lines = (1 / ((chunk[:, None] - self._energies) ** 2 + gamma**2) for chunk in chunks)
        return np.concatenate([each @ self._strengths for each in lines])

    def _quantile(self, edge: str, share: float) -> float:
        inside = (self._energies < self.divide) == (edge != "L2")
        if not inside.any():  # a dark L2 edge
            return self._quantile("L3", share) + 1.5 * self._zeta
        sums = np.cumsum(self._strengths[inside])
        return float(self._energies[inside][np.searchsorted(sums, share * sums[-1])])

    def window(self, edge: str, gamma: float) -> tuple[float, float]:
        return self._quantile(edge, _ONSET) - _WINGS * gamma, self._quantile(
            edge, _END
        ) + _WINGS * gamma

    def peak(self, gamma: float) -> float:
        """Return the energy of the most absorption at L3."""
        low, high = self.window("L3", gamma)
        grid = np.linspace(
            low, min(high, self.divide), min(math.ceil(8 * (high - low) / gamma), 10**5)
        )
        for _ in range(4):
            best, step = grid[np.argmax(self._absorption(grid, gamma))], grid[1] - grid[0]
            grid = np.linspace(best - step, best + step, 41)
        return float(best)


def grids_over(windows: list[tuple[float, float]], gamma: float) -> list[tuple[float, float, int]]:
    """Return (start, stop, points) in round numbers. Windows that nearly meet are joined."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(windows):
        if joined and low - joined[-1][1] < 2 * (high - low + joined[-1][1] - joined[-1][0]):
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    wanted = max(_STEP * gamma, 2 * sum(high - low for low, high in joined) / _MOST_POINTS)
    unit = 10.0 ** math.floor(math.log10(wanted))
    step = unit * max(k for k in (1, 2, 2.5, 4, 5, 8) if k * unit <= wanted * (1 + 1e-9))
    counts = [(math.floor(low / step), math.ceil(high / step)) for low, high in joined]
    return [(float(f"{a * step:.12g}"), float(f"{b * step:.12g}"), b - a + 1) for a, b in counts]
