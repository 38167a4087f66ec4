"""The lowest level of a Hermitian operator on arrays, with its diagonal as a preconditioner."""

import numpy as np

from mpsrixs.krylov._space import Apply, Array

_LARGEST_BASIS, _RESTART_WITH = 24, 6


def davidson(
    apply: Apply[Array], diagonal: Array, guess: Array, floor: float, atol: float, steps: int
) -> tuple[float, Array]:
    """Return the lowest Ritz pair, at a residual of atol or after so many steps.

    `floor` is the least energy that the preconditioner divides by. Unlike Lanczos, this takes
    no longer when a few states lie far above the others, as they do at large U.
    """
    first = guess / np.linalg.norm(guess)
    image = apply(first)
    basis, images = np.empty((2, _LARGEST_BASIS, len(guess)), dtype=np.result_type(first, image))
    projected = np.zeros((_LARGEST_BASIS, _LARGEST_BASIS), dtype=basis.dtype)
    basis[0], images[0], size, earlier = first, image, 1, np.ones(1)
    while True:
        projected[size - 1, :size] = basis[:size] @ images[size - 1].conj()
        values, vectors = np.linalg.eigh(projected[:size, :size])
        ritz = vectors[:, 0] @ basis[:size]
        residual = vectors[:, 0] @ images[:size] - values[0] * ritz
        steps -= 1
        if steps < 0 or size == len(guess) or not np.linalg.norm(residual) > atol:
            return float(values[0]), ritz
        if size == _LARGEST_BASIS:
            # With the Ritz vector of the step before, a restart costs next to no progress.
            keep = np.linalg.qr(np.column_stack([vectors[:, :_RESTART_WITH], [*earlier, 0]]))[0]
            size, vectors = keep.shape[1], keep.conj().T @ vectors
            basis[:size], images[:size] = keep.T @ basis, keep.T @ images
            projected[:size, :size] = basis[:size].conj() @ images[:size].T
        earlier = vectors[:, 0]
        for step in (residual / (np.maximum(diagonal - values[0], 0) + floor), residual):
            length = np.linalg.norm(step)
            for _ in range(2):
                step = step - (basis[:size] @ step.conj()).conj() @ basis[:size]
            if (left := np.linalg.norm(step)) > 1e-6 * length:
                break
        else:  # the residual is rounding
            return float(values[0]), ritz
        basis[size] = step / left
        images[size], size = apply(basis[size]), size + 1
