"""One tensor W of an MPO, and the sparse maps that apply it within a sweep."""

from __future__ import annotations

from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, has_multiplets, joined, keys_of, negated
from mpsrixs.mps.blocks._plans import twice_spin
from mpsrixs.mps.blocks._recoupling import in_path_basis
from mpsrixs.mps.blocks._spectator import on_both, rank_in
from mpsrixs.mps.blocks._tensor import Terms

_FIRST_SPINS = 10  # the tables of factors begin with 2 j below this, and double in length if needed
_TABLE_STEP = 16  # a site's own table is a multiple of this, so that one serves all of its maps


class Entries(NamedTuple):
    """The nonzero entries of W[left channel, right channel, out, in]."""

    left: IndexArray
    right: IndexArray
    out: IndexArray
    into: IndexArray
    values: Array  # [entry, 2 j of the ket's left bond]; one column if they do not depend on j

    def taken(self, chosen: Array) -> Entries:
        return Entries(*(field[chosen] for field in self))

    def after(self, leg: Leg, steps: IndexArray, spins: int) -> Array:
        """Return the values as a function of the spin j before each entry's step on a leg."""
        if self.values.shape[1] == 1:
            return self.values
        reached = twice_spin(np.array(keys_of(leg)))[steps, None] + np.arange(spins)  # type: ignore[arg-type,index]
        return np.take_along_axis(self.values, np.maximum(reached, 0), 1) * (reached >= 0)


def _largest_step(leg: Leg) -> int:
    return max(map(twice_spin, keys_of(leg)))


def _summed(indices: list[IndexArray], values: Array) -> Entries:
    """Add up the entries that have the same four indices, and drop those that cancel."""
    flat = np.ravel_multi_index(indices, [index.max(initial=0) + 1 for index in indices])
    _, first, place = np.unique(flat, return_index=True, return_inverse=True)
    total = np.zeros((len(first), values.shape[1]), values.dtype)
    np.add.at(total, place, values)
    kept = np.flatnonzero(total.any(axis=1))
    left, right, out, into = (index[first[kept]] for index in indices)
    return Entries(left, right, out, into, total[kept])


class MpoTensor:
    """W[left channel, right channel, out, in], between states of definite Sz, with its four legs.

    It keeps the sparse maps that were made from it, so MPOs that share a tensor share those.
    """

    def __init__(self, w: Array, left: Leg, right: Leg, out: Leg, into: Leg) -> None:
        self.w, self.left, self.right, self.out, self.into = w, left, right, out, into
        self.feels_spin = has_multiplets(left, right)
        self._known: dict[Any, Any] = {}

    def _cached(self, key: Any, make: Any) -> Any:
        if (found := self._known.get(key)) is None:
            found = self._known[key] = make()
        return found

    def _entries(self, spins: int) -> Entries:
        table = self.w[..., None]
        if self.feels_spin:
            table = in_path_basis(self.w, (self.left, self.right, self.out, self.into), spins)
        left, right, out, into = np.nonzero(table.any(axis=-1))
        return Entries(left, right, out, into, table[left, right, out, into])

    def entries(self, spins: int) -> Entries:
        """Return the nonzero entries, with values for each 2 j below `spins` at least."""
        spins = -(-spins // _TABLE_STEP) * _TABLE_STEP if self.feels_spin else 1
        return self._cached(spins, partial(self._entries, spins))  # type: ignore[no-any-return]

    def _on(self, leg: Leg) -> MpoTensor:
        w = on_both(self.into, self.w, np.eye(rank_in(leg, self.into) + 1))
        return MpoTensor(w, self.left, self.right, leg, leg)

    def on(self, leg: Leg) -> MpoTensor:
        """Return this tensor for a site that holds a spectator too, and so has a longer `leg`."""
        return self._cached(leg, partial(self._on, leg)) if len(leg) > len(self.into) else self  # type: ignore[no-any-return]

    def followed_by(self, other: MpoTensor) -> MpoTensor:
        """Return the tensor of this site and the next one together."""
        return self._cached(other, partial(_Pair, self, other))  # type: ignore[no-any-return]

    def terms(
        self, rightwards: bool, diagonal: bool = False, weights: Array | None = None
    ) -> Terms:
        """Return W as a sparse map that acts on an environment contracted with the ket's tensor.

        The environment is the left one if `rightwards`. With `diagonal`, only the entries that are
        diagonal in the physical index are kept, for a preconditioner. `weights` scale the channels
        on the side away from the environment, and a zero drops one.
        """
        key = rightwards, diagonal, None if weights is None else weights.tobytes()
        if (found := self._known.get(key)) is None:
            found = self._known[key] = self._terms(rightwards, diagonal, weights, _FIRST_SPINS)
        return found  # type: ignore[no-any-return]

    def _terms(self, rightwards: bool, diagonal: bool, weights: Array | None, spins: int) -> Terms:
        found = self.entries(spins + _largest_step(self.left) * self.feels_spin)
        found = found.taken(found.out == found.into) if diagonal else found
        inner, outer = (found.left, found.right) if rightwards else (found.right, found.left)
        leg, used = self.right if rightwards else self.left, np.ones(len(inner), bool)
        # The kernels know the spin of the rows' bond, which from the left is the bra's.
        values = found.after(negated(self.left), found.left, spins) if rightwards else found.values
        if weights is not None:
            values, used = values * weights[outer, None], weights[outer] != 0
            outer, leg = np.cumsum(weights != 0)[outer] - 1, tuple(compress(leg, weights))
        if rightwards:
            indices, legs = [inner, found.into, found.out, outer], (self.out, leg)
        else:
            indices, legs = [found.into, inner, outer, found.out], (leg, negated(self.out))
        longer = partial(self._terms, rightwards, diagonal, weights, 2 * spins)
        table = np.column_stack(indices)[used], values[used, :spins]
        return Terms(*table, *legs, longer if self.feels_spin else None)

    def gate(self) -> Terms | None:
        """Return the map that applies a one-site operator to an MPS tensor, or None if it is 1.

        Each of its two bonds must have a single channel. The map keeps the keys of the MPS bonds,
        so the charge that the operator adds is taken off the physical leg.
        """
        if self.out == self.into and np.array_equal(self.w[0, 0], np.eye(len(self.into))):
            return None
        found, shift = self.entries(1), self.left[0] - self.right[0]
        indices = np.column_stack([found.into, found.left, found.out, found.right])
        return Terms(indices, found.values, tuple(entry + shift for entry in self.out), NO_LEG)


class _Pair(MpoTensor):
    """The tensors of two neighbouring sites, contracted over the channel between them."""

    def __init__(self, first: MpoTensor, second: MpoTensor) -> None:
        legs = joined(first.out, second.out), joined(first.into, second.into)
        super().__init__(np.zeros(0), first.left, second.right, *legs)
        self._first, self._second = first, second
        self.feels_spin = first.feels_spin or second.feels_spin

    def entries(self, spins: int) -> Entries:
        first, second = self._first, self._second
        x, y = first.entries(spins), second.entries(spins + _largest_step(first.into))
        i, j = np.nonzero(x.right[:, None] == y.left)
        x, y = x.taken(i), y.taken(j)
        physical = x.out * len(second.out) + y.out, x.into * len(second.into) + y.into
        values = x.values[:, :spins] * y.after(first.into, x.into, spins)
        return _summed([x.left, y.right, *physical], values)


class SquaredTensor(MpoTensor):
    """A tensor of the square of an MPO, kept sparse: a dense one takes gigabytes on a cylinder.

    Of the two channels in each of its own, that of the factor which acts first is the slower index.
    """

    def __init__(self, root: MpoTensor) -> None:
        channels = joined(root.left, root.left), joined(root.right, root.right)
        super().__init__(np.zeros(0), *channels, root.out, root.into)
        self._root = root

    def _on(self, leg: Leg) -> MpoTensor:
        return SquaredTensor(self._root.on(leg))

    def entries(self, spins: int) -> Entries:
        root = self._root
        both = root.entries(spins + _largest_step(root.left) * root.feels_spin)
        x, y = map(both.taken, np.nonzero(both.out[:, None] == both.into))
        channels = x.left * len(root.left) + y.left, x.right * len(root.right) + y.right
        values = x.values[:, :spins] * y.after(root.left, x.left, spins)
        return _summed([*channels, y.out, x.into], values)
