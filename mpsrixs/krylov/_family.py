"""Many vectors held as a few basis vectors and scalar coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from mpsrixs.krylov._space import Array, V, VectorSpace, combine, gram
from mpsrixs.krylov._svd import svd

# A low-accuracy twin of each member is computed with tolerances this many times looser.
# What it changes in a spectrum is the error estimate.
LOOSER = 3.0
_GRAM_RESOLVES = 2e-8  # overlaps give the norm of a sum to the square root of rounding


@dataclass(frozen=True)
class Family(Generic[V]):
    """Member j is sum_k basis[k] coefficients[k, j]."""

    basis: Sequence[V]
    coefficients: Array
    low_accuracy: Array  # the coefficients of the low-accuracy twins


def principal(columns: Array, real: bool) -> tuple[Array, Array]:
    """Return the left singular vectors and the values; real vectors if asked."""
    flat = np.hstack([columns.real, columns.imag]) if real else columns
    if flat.shape[1] > flat.shape[0]:
        flat = np.conj(np.linalg.qr(flat.conj().T, mode="r")).T
    vectors, values, _ = svd(flat)
    return vectors, values


def tails(coefficients: Array) -> Array:
    """Return, for each rank, the largest norm that cutting the rows there takes from a column."""
    lost = np.cumsum(np.abs(coefficients[::-1]) ** 2, axis=0)[::-1]
    return np.append(np.sqrt(lost.max(axis=1, initial=0)), 0.0)


def reduction(
    overlaps: Array, coefficients: Array, low_accuracy: Array, rtol: float
) -> tuple[Array, Array, Array]:
    """Return the mixing [old, new] to a smaller basis, and both sets of coefficients in it.

    No member changes by more than rtol of the largest. The new basis is
    orthonormal, real if the overlaps are, and ordered by weight.
    """
    lengths = np.sqrt(np.abs(np.diag(overlaps)))
    uncancelled = np.linalg.norm(lengths[:, None] * coefficients, axis=0).max()
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(overlaps / np.outer(lengths, lengths))
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T * lengths
    real = not np.iscomplexobj(overlaps)
    directions, weights = principal(root @ coefficients, real)
    project = directions.conj().T @ root
    reduced, reduced_twins = project @ coefficients, project @ low_accuracy
    lost = tails(reduced)
    rank, twin_rank = (int(np.argmax(lost <= f * rtol * lost[0])) for f in (1, LOOSER))
    if lost[0] < _GRAM_RESOLVES * uncancelled:  # the members are zero, but for rounding
        rank = 0
    reduced_twins[twin_rank:] = 0
    # Built from the members themselves, so that null vectors of the old basis do no harm.
    mixing = coefficients @ reduced[:rank].conj().T / weights[:rank] ** 2
    if rank:
        # Small singular vectors overlap large ones by rounding, which the division blows up.
        mixing = mixing.real if real else mixing
        mixing = mixing @ np.linalg.inv(project[:rank] @ mixing)
    return mixing, reduced[:rank], reduced_twins[:rank]


def compress(space: VectorSpace[V], family: Family[V], rtol: float) -> Family[V]:
    if not len(family.basis):
        return family
    overlaps = gram(space, family.basis, family.basis)
    mixing, coefficients, low_accuracy = reduction(
        overlaps, family.coefficients, family.low_accuracy, rtol
    )
    return Family(combine(space, family.basis, mixing), coefficients, low_accuracy)
