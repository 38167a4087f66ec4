"""Spectral functions of a whole family, from one block Lanczos run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from mpsrixs.krylov._fraction import ContinuedFraction
from mpsrixs.krylov._poles import PoleSum
from mpsrixs.krylov._solution import SILENT, Monitor
from mpsrixs.krylov._space import Array, V, VectorSpace, combine, gram
from mpsrixs.krylov._svd import svd

# Calls work(start, stop) over range(count), perhaps on several threads, and returns the results.
ShareOut = Callable[[int, Callable[[int, int], Any]], list[Any]]
_MOST_STEPS = 20_000
_FREQUENCY_CHUNKS = 4
_DARKEST = 1e-9  # of the terms of a sum over poles: a lower peak is not worth resolving


@dataclass
class BlockLanczos(Generic[V]):
    """A Q_k = Q_(k-1) B_k^+ + Q_k A_k + Q_(k+1) B_(k+1), from the vectors Q_0 B_0."""

    block: Sequence[V]
    before: Sequence[V]
    couplings: list[Array]
    diagonals: list[Array] = field(default_factory=list)
    matvecs: int = 0


def _orthonormalize(
    space: VectorSpace[V],
    vectors: Sequence[V],
    against: Sequence[Sequence[V]],
    floor: float,
    epsilon: float,
) -> tuple[Sequence[V], Array]:
    """Factor vectors = Q B, overwriting them. Directions shorter than `floor` are dropped."""
    values, rotation = np.linalg.eigh(gram(space, vectors, vectors))
    if values[-1] <= floor**2:
        return [], np.zeros((0, len(values)))
    lengths = np.sqrt(np.maximum(values, 100 * epsilon * values[-1]))
    vectors = combine(space, vectors, rotation / lengths, overwrite=True)
    factor = lengths[:, None] * rotation.conj().T
    if values[0] > max(epsilon**0.3 * values[-1], floor**2 / epsilon**0.5):
        return vectors, factor
    # A Gram matrix squares the condition number, so a nearly dependent block needs a second go.
    for other in against:
        vectors = combine(space, other, -gram(space, other, vectors), add_to=vectors)
    values, rotation = np.linalg.eigh(gram(space, vectors, vectors))
    alive = values > 100 * epsilon
    lengths, rotation = np.sqrt(values[alive]), rotation[:, alive]
    left, weights, right = svd(lengths[:, None] * rotation.conj().T @ factor, full=True)
    rank = int(np.sum(weights > floor))
    mixing = rotation / lengths @ left[:, :rank]
    return combine(space, vectors, mixing, overwrite=True), weights[:rank, None] * right[:rank]


def _extend(
    space: VectorSpace[V],
    apply: Callable[[Sequence[V]], Sequence[V]],
    run: BlockLanczos[V],
    epsilon: float,
) -> None:
    w = apply(run.block)
    run.matvecs += len(run.block)
    if len(run.before):
        w = combine(space, run.before, -run.couplings[-1].conj().T, add_to=w)
    diagonal = gram(space, run.block, w)
    w = combine(space, run.block, -diagonal, add_to=w)
    run.diagonals.append((diagonal + diagonal.conj().T) / 2)
    floor = 30 * epsilon**0.85 * max(np.abs(a).max() for a in run.diagonals[-2:])
    block, coupling = _orthonormalize(space, w, [run.before, run.block], floor, epsilon)
    run.block, run.before = block, run.block
    run.couplings.append(coupling)


@dataclass(frozen=True)
class BlockSpectrum:
    density: Array  # [frequency, k, l]: <k|f_w(A)|l>
    change: Array  # [member, frequency]: how far the last steps moved the spectrum
    matvecs: int


def _expectations(matrices: Array, coefficients: Array) -> Array:
    """Return c^+ matrices[w] c as [member, w]."""
    chunks = np.array_split(matrices, 1 + len(matrices) * coefficients.size // 2**20)
    values = [np.einsum("km,wkm->mw", coefficients.conj(), d @ coefficients) for d in chunks]
    return np.hstack(values)


def intensities(density: Array, coefficients: Array) -> Array:
    """Return c^+ density c as [member, frequency]."""
    return _expectations(density, coefficients).real


def block_spectrum(
    space: VectorSpace[V],
    apply: Callable[[Sequence[V]], Sequence[V]],
    basis: Sequence[V],
    coefficients: Array,
    poles: PoleSum,
    *,
    rtol: float,
    epsilon: float = 2.2e-16,
    share_out: ShareOut = lambda count, work: [work(0, count)],
    monitor: Monitor = SILENT,
) -> tuple[BlockSpectrum, BlockLanczos[V]]:
    """Find <F|f_w(A)|F> for all members F and all functions of the `poles`, to rtol of the peak.

    A is Hermitian, and `apply` takes a block. The basis is overwritten. A restored run is
    continued only if it does not suffice.
    """
    run: BlockLanczos[V] = monitor.restore()
    if not run:
        block, factor = _orthonormalize(space, basis, [], 0.0, epsilon)
        run = BlockLanczos(block, [], [factor])
    del basis
    fractions = [
        ContinuedFraction(z)
        for z in np.array_split(poles.nodes, min(len(poles.nodes), _FREQUENCY_CHUNKS))
    ]

    def greens(first: int, last: int) -> Array:
        return np.concatenate(
            [f.green(run.diagonals[:step], run.couplings) for f in fractions[first:last]]
        )

    # Neighbouring members differ little, so a sample of them decides when to stop.
    sample = coefficients[:, :: max(1, coefficients.shape[1] // 32)]
    history: list[Array] = []
    step, check, error = 0, 4, 1.0
    while True:
        if step == len(run.diagonals) and len(run.block):
            _extend(space, apply, run, epsilon)
            monitor.step(run.matvecs, error, run)
        step += 1
        exact = step == len(run.diagonals) and not len(run.block)
        if step < check and not exact:
            continue
        # Gauss quadrature errors oscillate, so two earlier maps are compared, not one.
        check = step + max(3, step // 12)
        history = [*history[-2:], np.concatenate(share_out(len(fractions), greens))]
        changes = [history[-1] - earlier for earlier in history[:-1]]
        green = _expectations(history[-1], sample)
        peak = max(poles.values(green).max(), _DARKEST * poles.change(green).max())
        moved = max((poles.change(_expectations(d, sample)).max() for d in changes), default=peak)
        error = moved / peak if peak > 0 else 0.0
        if exact or step >= _MOST_STEPS or (len(history) == 3 and error <= rtol):
            summed = poles.summed(history[-1])
            change = np.zeros((coefficients.shape[1], len(summed)))
            for difference in [] if exact else changes:
                change = np.maximum(change, poles.change(_expectations(difference, coefficients)))
            density = (summed - summed.conj().mT) / (2j * np.pi)
            return BlockSpectrum(density, change, run.matvecs), run
