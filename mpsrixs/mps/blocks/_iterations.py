"""The Lanczos exponential and Davidson's method for a sweep's effective Hamiltonian, compiled."""

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._simd import add_block
from mpsrixs.mps.blocks._team import Factors, Plans, apply
from mpsrixs.runtime._jit import inner, kernel

_EXHAUSTED = 1e-14
_LARGEST_BASIS, _RESTART_WITH, _MOST_STEPS = 24, 6, 100


@inner
def _krylov_weights(
    alphas: list[float], betas: list[float], time: complex
) -> tuple[Array, float, float]:
    """Return c(time), |c_last(time)|, and the mean of |c_last(t)| over 0 < t <= time.

    Here c(t) = exp(-i T t) e_1, and T is the Lanczos tridiagonal matrix of `alphas` and `betas`.
    The last entry of c measures the error of the exponential.
    """
    steps = len(alphas)
    matrix = np.zeros((steps, steps))
    for k in range(steps):
        matrix[k, k] = alphas[k]
        if k:
            matrix[k, k - 1] = matrix[k - 1, k] = betas[k - 1]
    values, vectors = np.linalg.eigh(matrix)
    weights, mean = np.zeros(steps, np.complex128), 0.0
    for j in range(steps):
        phase = np.exp(-1j * time * values[j]) * vectors[0, j]
        for k in range(steps):
            weights[k] += phase * vectors[k, j]
    for tenths in range(1, 11):
        last = 0j
        for j in range(steps):
            last += np.exp(-0.1j * tenths * time * values[j]) * vectors[0, j] * vectors[-1, j]
        mean += abs(last) / 10
    return weights, abs(weights[-1]), mean


@inner
def _axpy(a: complex, x: Array, y: Array) -> Array:
    add_block(y.dtype.type(a), x, y, (0, 0), (0, 0), (1, len(x)))
    return y


@inner
def _norm(x: Array) -> float:
    return np.sqrt(np.vdot(x, x).real)


@kernel
def exponential(plans: Plans, factors: Factors, x: Array, time: complex, rtol: float) -> Array:
    """Return exp(-i H time) x = |x| V exp(-i T time) e_1, with Lanczos vectors V and T = V^+ H V.

    The relative error is about rtol (Hochbruck and Lubich, SIAM J. Numer. Anal. 34, 1911). `plans`
    and `factors` are the index tables and the tensors of the effective Hamiltonian H.
    """
    size = _norm(x)
    vectors, alphas, betas = [_axpy(1 / size + 0j, x, np.zeros_like(x))], [0.0][:0], [0.0][:0]
    taylor, check = 1.0, 16
    while True:
        w, before = apply(plans, factors, vectors[-1]), betas[-1] if betas else 0.0
        if before:
            _axpy(-before + 0j, vectors[-2], w)
        alphas.append(np.vdot(vectors[-1], w).real)
        _axpy(-alphas[-1] + 0j, vectors[-1], w)
        betas.append(_norm(w))
        steps, reach = len(alphas), abs(time) * betas[-1]
        exhausted = not betas[-1] > _EXHAUSTED * max(abs(alphas[-1]), before)
        # The first omitted term of the Taylor series is a cheap overestimate of the error.
        taylor = min(taylor * reach / steps, 1e100)
        if taylor < 10 * rtol or exhausted or steps >= check:
            weights, last, mean = _krylov_weights(alphas, betas, time)
            # Narrow bands far apart, as at large U, converge long before that series does.
            if (last / steps if taylor < 10 * rtol else mean) * reach < rtol or exhausted:
                total = np.zeros_like(x)
                for k in range(steps):
                    _axpy(size * weights[k], vectors[k], total)
                return total
            check = steps + steps // 4
        vectors.append(_axpy(1 / betas[-1] + 0j, w, np.zeros_like(w)))


@inner
def _mixed(weights: Array, rows: Array) -> Array:
    """Return sum_k weights[k] rows[k], over as many rows as there are weights."""
    total = np.zeros(rows.shape[1], rows.dtype)
    for k in range(len(weights)):
        _axpy(weights[k], rows[k], total)
    return total


@inner
def _orthonormalized(x: Array, rows: Array, out: Array) -> bool:
    """Orthonormalize x against `rows` into `out`. Return False if only rounding error is left."""
    length = _norm(x)
    left = length
    for _ in range(2):
        before = left
        for k in range(len(rows)):
            _axpy(-np.vdot(rows[k], x), rows[k], x)
        left = _norm(x)
        if left > 0.5 * before:
            break
    out.fill(0)
    _axpy(1 / left, x, out)
    return left > 1e-6 * length


@inner
def _restart(basis: Array, images: Array, ritz: Array, earlier: Array) -> int:
    """Shrink Davidson's `basis`, and H times it (`images`), in place; return the new size.

    It keeps the lowest Ritz vectors, whose coefficients are the columns of `ritz`, and the lowest
    one of the step before, whose coefficients are `earlier`.
    """
    keep = np.empty((_RESTART_WITH + 1, len(basis)), basis.dtype)
    for k in range(len(basis)):
        for j in range(_RESTART_WITH):
            keep[j, k] = ritz[k, j]
    size = _RESTART_WITH + _orthonormalized(earlier, keep[:_RESTART_WITH], keep[_RESTART_WITH])
    for rows in (basis, images):
        new = [_mixed(keep[j], rows) for j in range(size)]
        for j in range(size):
            for k in range(rows.shape[1]):
                rows[j, k] = new[j][k]
    return size


@kernel
def davidson(
    plans: Plans, factors: Factors, x: Array, avoid: Array, diagonal: Array, limits: Array
) -> tuple[float, Array]:
    """Return the lowest eigenvalue and eigenvector of H + sum_k |avoid_k><avoid_k|, from guess x.

    Davidson's method (J. Comput. Phys. 17, 87) extends its basis by
    r / (max(diagonal - E, 0) + floor) until the residual has |r| <= atol, where limits is
    (floor, atol). Unlike Lanczos, it does not slow down when a few states lie far above the rest,
    as at large U.

    `plans` and `factors` are the index tables and the tensors of H, and `diagonal` is its diagonal.
    """
    floor, atol = limits[0], limits[1]
    basis = np.empty((_LARGEST_BASIS, len(x)), x.dtype)
    images = np.empty((_LARGEST_BASIS, len(x)), x.dtype)
    projected = np.zeros((_LARGEST_BASIS, _LARGEST_BASIS), x.dtype)
    earlier, size, known = np.zeros(_LARGEST_BASIS, x.dtype), 0, 0
    _orthonormalized(x, basis[:0], basis[0])
    for steps in range(_MOST_STEPS + 1):
        images[size].fill(0)
        _axpy(1.0, apply(plans, factors, basis[size]), images[size])
        for k in range(len(avoid)):
            _axpy(np.vdot(avoid[k], basis[size]), avoid[k], images[size])
        size += 1
        for i in range(known, size):
            for j in range(i + 1):
                projected[i, j] = np.vdot(images[i], basis[j])
        values, vectors = np.linalg.eigh(projected[:size, :size])
        lowest, known = np.ascontiguousarray(vectors[:, 0]), size
        x = _mixed(lowest, basis)
        residual = _axpy(-values[0], x, _mixed(lowest, images))
        if steps == _MOST_STEPS or size == len(x) or not _norm(residual) > atol:
            break
        if size == _LARGEST_BASIS:
            size, known = _restart(basis, images, vectors, earlier), 0
            lowest = np.ones(1, x.dtype)
        for k in range(_LARGEST_BASIS):
            earlier[k] = lowest[k] if k < len(lowest) else 0
        step = np.empty(len(x), x.dtype)
        for k in range(len(x)):
            step[k] = residual[k] * (1 / (max(diagonal[k] - values[0], 0) + floor))
        if not (
            _orthonormalized(step, basis[:size], basis[size])
            or _orthonormalized(residual, basis[:size], basis[size])
        ):
            break
    return values[0], x
