"""The regular form of a charge-conserving MPO (Parker et al., PRB 102, 035147), and its norms.

At each bond, H = H_L (x) 1 + 1 (x) H_R + sum_k A_k (x) B_k with traceless A and B. Two sweeps of
orthogonalization find these parts, with the inner product tr(A^+ B) / dimension.
"""

from collections.abc import Sequence

import numpy as np
from opt_einsum import contract

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import svd
from mpsrixs.mps.blocks._legs import NO_LEG, Leg
from mpsrixs.mps.blocks._mpo import Mpo

_ROUNDING = 1e-13


def _orthonormal(rows: Array, keys: Sequence[int], floor: float) -> tuple[Array, Array, Leg]:
    """Factor rows = coefficients @ basis, with orthonormal basis rows, by an SVD per charge.

    `keys` gives each row's packed charge, and singular values up to `floor` are dropped. Return the
    coefficients, the basis, and the charge of each basis row.
    """
    coefficients, basis, leg = [np.zeros((len(rows), 0))], [rows[:0]], []
    for key in sorted(set(keys)):
        chosen = np.equal(keys, key)
        u, values, v = svd(rows[chosen])
        kept = values > floor
        coefficients.append(np.zeros((len(rows), kept.sum()), dtype=rows.dtype))
        coefficients[-1][chosen] = (u * values)[:, kept]
        basis.append(v[kept] * rows[chosen].any(axis=0))
        leg += [key] * int(kept.sum())
    return np.hstack(coefficients), np.vstack(basis), tuple(leg)


def _with_waiting_channel(mpo: Mpo) -> Mpo:
    """Return the MPO in left canonical form, with the identity as each bond's first operator."""
    carried, tensors, channels = np.ones((1, 1)), [], [NO_LEG]
    for w, keys in zip(mpo.tensors[:-1], mpo.channels[1:], strict=False):
        root = len(w[0, 0]) ** 0.5
        columns = np.einsum("na,abst->bnst", carried, w) / root
        one = np.zeros(columns.shape[1:])
        one[0] = np.eye(len(w[0, 0])) / root
        rows = columns.reshape(len(columns), -1)
        sizes, traces = np.linalg.norm(rows, axis=1, keepdims=True), rows @ one.ravel()
        rest = (rows - np.outer(traces, one)) / np.where(sizes, sizes, 1)
        coefficients, basis, leg = _orthonormal(rest, keys, _ROUNDING)
        new = np.vstack([one.ravel(), basis]).reshape(-1, *one.shape)
        tensors.append(root * new.swapaxes(0, 1))
        channels.append((0, *leg))
        carried = np.vstack([traces, (sizes * coefficients).T])
    tensors.append(np.einsum("na,abst->nbst", carried, mpo.tensors[-1]))
    return Mpo(mpo.legs, [*channels, NO_LEG], tensors)


def regular_form(mpo: Mpo) -> Mpo:
    """Return the same MPO, with each bond ordered as 1 (x) H_R, all A_k (x) B_k, H_L (x) 1.

    H_L and H_R are the terms wholly left and right of the bond, and the A_k (x) B_k cross it. A
    user's MPO is brought to this form because subspace expansion, the sum of two MPOs and the
    estimate of energy scales must tell those parts apart.
    """
    mpo = _with_waiting_channel(mpo)
    floor = _ROUNDING * float(np.linalg.norm(mpo.tensors[-1])) / len(mpo.legs[-1]) ** 0.5
    carried, channels = np.ones((1, 1)), [NO_LEG]
    tensors: list[Array] = []
    for w, keys in zip(mpo.tensors[:0:-1], mpo.channels[-2:0:-1], strict=True):
        root = len(w[0, 0]) ** 0.5
        w = np.einsum("abst,bn->anst", w, carried)
        one = np.zeros(w.shape[1:])
        one[-1] = np.eye(len(w[0, 0])) / root
        rows = w[1:].reshape(len(w) - 1, one.size) / root
        traces = rows @ one.ravel()
        coefficients, basis, leg = _orthonormal(rows - np.outer(traces, one), keys[1:], floor)
        basis[np.abs(basis) < _ROUNDING] = 0
        w[0][np.abs(w[0]) < floor] = 0
        if tensors:
            w[0, 0] = np.eye(len(w[0, 0]))
        new = np.vstack([w[0].ravel(), root * basis, np.sign(one).ravel()])
        tensors.append(new.reshape(-1, *one.shape))
        channels.append((0, *leg, 0))
        carried = np.zeros((len(w), len(leg) + 2), dtype=w.dtype)
        carried[0, 0], carried[1:, 1:] = 1, np.column_stack([coefficients, traces])
    first = np.einsum("abst,bn->anst", mpo.tensors[0], carried)
    first[np.abs(first) < floor] = 0
    first[0, 0] = np.eye(len(first[0, 0]))
    return Mpo(mpo.legs, [NO_LEG, *channels[::-1]], [first, *tensors[::-1]])


def _transfer(environment: Array, x: Array, y: Array) -> Array:
    return contract("ab,acst,bdst->cd", environment, x, y) / x.shape[2]


def mean_square(mpo: Mpo, adjoint: bool = True) -> float:
    """Return tr(O^+ O) / dimension for an MPO O, or Re tr(O O) / dimension if not `adjoint`."""
    environment = np.ones((1, 1))
    for w in mpo.tensors:
        environment = _transfer(environment, w.conj() if adjoint else w.swapaxes(2, 3), w)
    return float(environment[0, 0].real)


def acted_on(mpo: Mpo) -> list[int]:
    """Return the support of an MPO: the sites on which it differs from the identity."""
    lefts = [np.ones((1, 1))]
    for w in mpo.tensors:
        lefts.append(_transfer(lefts[-1], w.conj(), w))
    right, sites = np.ones((1, 1)), []
    for site, w in reversed(list(enumerate(mpo.tensors))):
        size = w.shape[2]
        rest = w - np.einsum("abss->ab", w)[:, :, None, None] * np.eye(size) / size
        if np.sum(_transfer(lefts[site], rest.conj(), rest) * right).real > 1e-12 * abs(lefts[-1]):
            sites.append(site)
        right = _transfer(right, w.conj().swapaxes(0, 1), w.swapaxes(0, 1))
    return sites[::-1]
