"""The correlations in time of some vectors, each evolved only as long as its weight deserves."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.runtime._task import Task


class Correlations:
    """<a| exp(-i H t) |b>, collected in rounds of one segment.

    To stop a vector of size s at the time t leaves an error of s exp(-eta t). So a weak one sets
    out later by ln(1 / s) / eta, and all stop together. `damping` is eta times a segment. If the
    series are `doubled`, both a and b advance, and each pair is given only once.
    """

    def __init__(
        self, vectors: Sequence[Task], sizes: RealArray, damping: float, doubled: bool
    ) -> None:
        self.heads = list(vectors)  # each one's latest state
        sizes = np.maximum.accumulate(sizes[::-1])[::-1]  # none sets out before one ahead of it
        sizes = np.minimum(sizes / min(1, sizes[0]), 1)  # and the first sets out at once
        self._delays, self._rounds = (-np.log(sizes) / damping).astype(int), 0
        self._doubled = doubled
        # By (bra, ket). A bra of None stands for all of them, which then share one length.
        self._parts: defaultdict[tuple[int | None, int], list[Array]] = defaultdict(list)

    @property
    def moving(self) -> int:
        """Count the vectors that have set out. They are the first."""
        return int(np.sum(self._delays < self._rounds))

    def begin_round(self) -> int:
        self._rounds += 1
        return self.moving

    def segments(self, vector: int) -> int:
        return max(0, self._rounds - int(self._delays[vector]))

    def extend(self, vector: int, block: Array) -> None:
        """Add a vector's next values, as [time, bra]."""
        if not self._doubled:
            self._parts[None, vector].append(block)
        for other, values in enumerate(block.T if self._doubled else []):
            self._parts[other, vector].append(values)

    def padded(self, stretch: int) -> tuple[Array, Array]:
        """Return all as [time, bra, ket], zero past its end; and only the last samples of each."""
        joined = {place: np.concatenate(parts) for place, parts in self._parts.items()}
        longest, kets = max(joined.values(), key=len), len(self.heads)
        shape = len(longest), kets if self._doubled else longest.shape[1], kets
        whole, last = np.zeros((2, *shape), dtype=complex)
        for (bra, ket), values in joined.items():
            start, end = max(0, len(values) - stretch), len(values)
            for place in [(slice(None), ket)] if bra is None else [(bra, ket), (ket, bra)]:
                whole[:end, *place], last[start:end, *place] = values, values[start:]
        return whole, last
