"""The transfer matrix T of a supercell: the environments of a half line, and how correlations fall.

The environment of H on the left of a bond has one matrix for each channel of the MPO. Those of
terms that cross the bond are exact after a few sites. The sum x of all finished terms obeys

    x = T x + y - e 1,

where y is what one supercell adds, and e is its energy. This is solved as a linear system
(Zauner-Stauber et al., PRB 97, 045145), since iterating it would take many correlation lengths.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, keys_of, multiplet, negated, unpacked
from mpsrixs.mps.blocks._mpo import Ends, Mpo, identity_mpo, passing_on
from mpsrixs.mps.blocks._plans import twice_spin
from mpsrixs.mps.blocks._state import Mps, legs_of
from mpsrixs.mps.blocks._tensor import Bond, Tensor, eye, product, zeros
from mpsrixs.mps.uniform._supercell import DONE, WAITING, Supercell

_RESTART, _MOST_RESTARTS = 80, 4
_ARNOLDI_STEPS = 30


def _channel(environment: Tensor, channel: int) -> IndexArray:
    """Return where the entries of one channel lie in an environment's data."""
    table = environment.table()
    blocks = table[table[:, 1] == channel % len(environment.row_leg), 3:].tolist()
    return np.concatenate([np.arange(at, at + height * width) for at, height, width in blocks])


def plus_energy(environment: Tensor, energy: float, left: bool = True) -> Tensor:
    """Return the environment of H + energy, from the left or right one of H."""
    data = environment.data.copy()
    data[_channel(environment, DONE if left else WAITING)] += energy * eye(environment.left).data
    return environment.with_data(data)


def _across(tensors: Mps, mpo: Mpo, start: Tensor, left: bool) -> Tensor:
    around = Environment(tensors, mpo, tensors, ends=(start, start))
    return around.left(len(tensors)) if left else around.right(-1)


def _density(link: Tensor, left: bool) -> Array:
    return product(link, link, 2 if left else 1).data


def _closed(bond: Bond, channels: Leg, left: bool, kind: Any = float) -> Tensor:
    """Return the environment of a half line on which no term of H acts."""
    edge = zeros(bond, negated(channels) if left else channels, bond, NO_LEG, kind)
    edge.data[_channel(edge, WAITING if left else DONE)] = eye(bond).data
    return edge


def open_ends(mpo: Mpo, bond: Bond) -> Ends:
    """Return the environments that leave only those terms of an MPO which lie within it."""
    return _closed(bond, mpo.channels[0], True), _closed(bond, mpo.channels[-1], False)


def half_line(
    cell: Supercell, tensors: Mps, link: Tensor, left: bool, guess: Tensor | None, atol: float
) -> tuple[list[Tensor], float]:
    """Return the left or right environments of H - e on each bond, and e for each tensor.

    `tensors` are the supercell's left or right isometries, and `link` is C on its first bond.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    mpo, bond = cell.hamiltonian(range(cell.sites)), link.left
    kind, one = np.result_type(link.data, *mpo.tensors), eye(bond)
    edge = _closed(bond, mpo.channels[0], left, kind)
    summed = _channel(edge, DONE if left else WAITING)
    for _ in range(math.ceil(cell.margin / cell.cells)):
        edge = _across(tensors, mpo, edge, left)
        edge.data[summed] = 0
    y = _across(tensors, mpo, edge, left).data[summed]
    identity, density = identity_mpo(mpo.legs), _density(link, left)

    # The last term makes 1 - T regular, and <density|x> is then e even if the density is not exact.
    def regular(x: Array) -> Array:
        moved = _across(tensors, identity, one.with_data(x), left).data
        return np.asarray(x - moved + np.vdot(density, x) * one.data)

    start = np.vdot(density, y) * one.data
    if guess and len(guess.data) == len(edge.data):
        start = start + guess.data[summed] - np.vdot(density, guess.data[summed]) * one.data
    operator = LinearOperator((len(y), len(y)), regular, dtype=kind)
    x, _ = gmres(
        operator, y, start, rtol=1e-14, atol=atol, restart=_RESTART, maxiter=_MOST_RESTARTS
    )
    energy, edge.data[summed] = float(np.vdot(density, x).real) / cell.sites, x
    around = Environment(tensors, mpo, tensors, ends=(edge, edge))
    passed = range(cell.sites) if left else [0, *range(cell.sites - 1, 0, -1)]
    found = [around.left(k) if left else around.right(cell.sites - 1 - k) for k in passed]
    return [
        plus_energy(each, -k * energy, left) for k, each in zip(passed, found, strict=True)
    ], energy


def _spectral_radius(apply: Callable[[Array], Array], size: int) -> float:
    """Return the largest magnitude of an eigenvalue, by Arnoldi's method from a filtered start."""
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(_ARNOLDI_STEPS):
        vector = apply(vector / (np.linalg.norm(vector) or 1))
    if not np.linalg.norm(vector):
        return 0.0
    basis, images = [vector / np.linalg.norm(vector)], list[Array]()
    while True:
        images.append(rest := apply(basis[-1]))
        for _ in range(2):
            rest = rest - (np.conj(basis) @ rest) @ np.array(basis)
        if len(basis) == _ARNOLDI_STEPS or np.linalg.norm(rest) < 1e-9:
            return float(np.abs(np.linalg.eigvals(np.conj(basis) @ np.transpose(images))).max())
        basis.append(rest / np.linalg.norm(rest))


def correlation_length(
    cell: Supercell, lefts: Mps, link: Tensor, of_scalars: bool = False
) -> float:
    """Return -1 / ln|lambda_2| in cells, from T's second eigenvalue for any one-site operator.

    With `of_scalars`, only the operators that keep every quantum number count.
    """
    legs, bond = legs_of(lefts), link.left
    density, one = _density(link, True), eye(bond).data

    def radius(channel: Leg) -> float:
        mpo = Mpo.of([passing_on(channel, leg) for leg in legs])
        start = zeros(bond, negated(channel), bond, NO_LEG, float)

        def apply(x: Array) -> Array:
            moved = _across(lefts, mpo, start.with_data(x), True).data
            return moved - np.vdot(density, x) * one if channel == NO_LEG else moved

        return _spectral_radius(apply, len(start.data)) if len(start.data) else 0.0

    channels: set[Leg] = {(abs(a - b),) for leg in map(keys_of, legs) for a in leg for b in leg}
    if cell.su2:
        channels = {multiplet(abs(sum(unpacked(key))), abs(twice_spin(key))) for (key,) in channels}
    second = max(map(radius, [NO_LEG] if of_scalars else channels))
    return math.inf if second >= 1 else -cell.cells / math.log(second) if second > 1e-12 else 0.0
