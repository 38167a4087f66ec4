"""Time correlation functions of several vectors, of which the weaker are evolved for less time."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.runtime._task import Task


class Correlations:
    """The time series <a| exp(-i H t) |b> of the evolved states, collected round by round.

    A round advances each state by one segment of time steps. Stopping a state of relative norm s at
    the time t leaves an error of s times the line shape's envelope at t. So a weak state starts
    `delay(ln(1 / s))` rounds later, and all stop in the same round. If `doubled`, both a and b are
    evolved, and only one of (a, b) and (b, a) is supplied.
    """

    def __init__(
        self,
        vectors: Sequence[Task],
        sizes: RealArray,
        delay: Callable[[float], float],
        doubled: bool,
    ) -> None:
        self.heads = list(vectors)  # the task that gives each vector's latest state
        sizes = np.maximum.accumulate(sizes[::-1])[::-1]  # the vectors start in their order
        sizes = np.minimum(sizes / min(1, sizes[0]), 1)  # and the first starts at once
        self._delays, self._rounds = np.array([int(delay(-x)) for x in np.log(sizes)]), 0
        self._doubled = doubled
        # By (bra, ket). A bra of None stands for all of them, which then share one length.
        self._parts: defaultdict[tuple[int | None, int], list[Array]] = defaultdict(list)

    @property
    def moving(self) -> int:
        """Count the states whose time evolution has started. They come first in the list."""
        return int(np.sum(self._delays < self._rounds))

    def begin_round(self) -> int:
        self._rounds += 1
        return self.moving

    def segments(self, vector: int) -> int:
        """Count the segments of time steps through which one vector has been evolved."""
        return max(0, self._rounds - int(self._delays[vector]))

    def extend(self, vector: int, block: Array) -> None:
        """Append block[time, bra] to the time series whose ket is the state number `vector`."""
        if not self._doubled:
            self._parts[None, vector].append(block)
        for other, values in enumerate(block.T if self._doubled else []):
            self._parts[other, vector].append(values)

    def padded(self, stretch: Callable[[int], int]) -> tuple[Array, Array]:
        """Return the correlations C[time, bra, ket], padded with zeros to one length.

        A second array keeps only the last `stretch(length)` times of each series. Its Fourier
        transform shows how much the spectrum still changes as the evolution goes on.
        """
        joined = {index: np.concatenate(parts) for index, parts in self._parts.items()}
        longest, kets = max(joined.values(), key=len), len(self.heads)
        shape = len(longest), kets if self._doubled else longest.shape[1], kets
        whole, last = np.zeros((2, *shape), dtype=complex)
        for (bra, ket), values in joined.items():
            start, end = max(0, len(values) - stretch(len(values))), len(values)
            for index in [(slice(None), ket)] if bra is None else [(bra, ket), (ket, bra)]:
                whole[:end, *index], last[start:end, *index] = values, values[start:]
        return whole, last

    def by_length(self) -> dict[int, Array]:
        """Return a mask [bra, ket] of the series that have each length."""
        lengths = np.zeros((len(self.heads),) * 2, int)
        for (bra, ket), parts in self._parts.items():
            for index in [(slice(None), ket)] if bra is None else [(bra, ket), (ket, bra)]:
                lengths[index] = sum(map(len, parts))
        return {n: lengths == n for n in np.unique(lengths[lengths > 0]).tolist()}
