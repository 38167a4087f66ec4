"""Left and right environments: the contractions of <bra| MPO |ket> on either side of a site."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks import _kernels
from mpsrixs.mps.blocks._legs import NO_LEG, negated
from mpsrixs.mps.blocks._mpo import Ends, Mpo, identity_mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, legs_of
from mpsrixs.mps.blocks._tensor import Tensor, Terms, common_type, eye, reshaped


class Environment:
    """The left and right environments of <bra| MPO |ket>, computed on demand and cached.

    A caller that replaces a tensor in the list `bra` or `ket` must call `forget` with its site.
    Instances with the same ket and MPO may share a `memo`, to reuse work where their bras agree.
    The environments beyond the two `ends` are by default the MPO's own, or else identities.
    With no MPO, they are those of the overlap.
    """

    def __init__(
        self,
        bra: Mps,
        mpo: Mpo | None,
        ket: Mps,
        memo: dict[Any, Tensor] | None = None,
        ends: Ends | None = None,
    ) -> None:
        legs = legs_of(ket)
        mpo = mpo.on(legs) if mpo else identity_mpo(legs, legs_of(bra))
        self.bra, self.mpo, self.ket, self._memo = bra, mpo, ket, memo
        left, right = (
            ends
            or mpo.ends
            or (
                eye(bra[0].left, negated(mpo.channels[0]), ket[0].left),
                eye(ket[-1].right, mpo.channels[-1], bra[-1].right),
            )
        )
        self._lefts, self._rights = [left], [right]
        self._halves: dict[tuple[int, bool], Tensor] = {}

    def forget(self, site: int) -> None:
        """Drop the cached environments that depend on the MPS tensor at `site`."""
        del self._lefts[site + 1 :], self._rights[len(self.bra) - site :]
        # The result of `half` depends on the ket tensor of its site, but not on the bra tensor.
        for key in list(self._halves):
            if key[0] != site or self.bra is self.ket:
                del self._halves[key]

    def _grown(self, behind: Tensor, site: int, rightwards: bool) -> Tensor:
        bra, terms = self.bra[site], self.mpo.terms(site, 1, rightwards)
        if half := self._halves.pop((site, rightwards), None):
            kind = common_type(half.data.dtype, bra.data.dtype)
            packed = _kernels.closed(half.packed(kind), bra.packed(kind), rightwards)
        else:
            ket = self.ket[site]
            kind = terms.promoted(behind.data.dtype, ket.data.dtype, bra.data.dtype)
            factors = terms.packed(kind, (behind if rightwards else ket).top_spin)
            operands = behind.packed(kind), ket.packed(kind), factors, bra.packed(kind)
            packed = _kernels.grown(*operands, rightwards)
        return Tensor(packed, negated(terms.column_leg) if rightwards else terms.row_leg, NO_LEG)

    def _grow(self, known: list[Tensor], site: int, rightwards: bool) -> None:
        if self._memo is None:
            known.append(self._grown(known[-1], site, rightwards))
            return
        behind = id(known[-1]) if len(known) > 1 else 0
        key = behind, rightwards, self.bra[site].digest, self.mpo.sites[site]
        if key not in self._memo:
            self._memo[key] = self._grown(known[-1], site, rightwards)
        known.append(self._memo[key])

    def left(self, site: int) -> Tensor:
        """Return the environment of all sites left of `site`, as [(bra, MPO channel), ket]."""
        while len(self._lefts) <= site:
            self._grow(self._lefts, len(self._lefts) - 1, True)
        return self._lefts[site]

    def right(self, site: int) -> Tensor:
        """Return the environment of all sites right of `site`, as [(ket, MPO channel), bra]."""
        while len(self._rights) < len(self.bra) - site:
            self._grow(self._rights, len(self.bra) - len(self._rights), False)
        return self._rights[len(self.bra) - 1 - site]

    def acted(self, site: int, ket: Tensor, terms: Terms, rightwards: bool) -> Tensor:
        """Contract the left (if `rightwards`) or right environment with `ket` and MPO `terms`.

        `ket` is a tensor for `site`, and `terms` is that site's MPO tensor, or a part of it, as a
        sparse map. The bra's indices stay open.
        """
        behind = self.left(site) if rightwards else self.right(site)
        kind = terms.promoted(behind.data.dtype, ket.data.dtype)
        factors = terms.packed(kind, (behind if rightwards else ket).top_spin)
        operands = behind.packed(kind), ket.packed(kind), factors
        return Tensor(_kernels.acted(*operands, rightwards), terms.row_leg, terms.column_leg)

    def half(self, site: int, rightwards: bool) -> Tensor:
        """Contract a site's ket and MPO with its left (if `rightwards`) or right environment.

        The result is cached, since both the next environment and `projected` are made from it.
        """
        if (site, rightwards) not in self._halves:
            terms = self.mpo.terms(site, 1, rightwards)
            self._halves[site, rightwards] = self.acted(site, self.ket[site], terms, rightwards)
        return self._halves[site, rightwards]

    def applied(self, site: int, ket: Tensor) -> Tensor:
        """Apply the one-site effective operator (both environments and the MPO) to `ket`."""
        image = self.acted(site, ket, self.mpo.terms(site), True) @ self.right(site)
        return reshaped(image, ket.row_leg, ket.column_leg)

    def with_inserted(self, first: int, mpo: Mpo) -> complex:
        """Return <bra| O |ket> from the environments of <bra|ket>.

        O keeps the charges, and is `mpo` on the sites from `first` on.
        """
        sites, last = slice(first, first + len(mpo.legs)), len(mpo.legs) - 1
        ends = self.left(first), self.right(first + last)
        window = Environment(self.bra[sites], mpo, self.ket[sites], ends=ends)
        return complex(np.vdot(window.bra[last].data, window.applied(last, window.ket[last]).data))

    def projected(self, site: int) -> Tensor:
        """Return MPO |ket> projected on the bra's bases, as a tensor of `site` and `site + 1`.

        It is the two-site tensor with which the bra best approximates MPO |ket>, as a variational
        fit needs.
        """
        return self.half(site, True) @ self.half(site + 1, False)


def overlaps(bras: Sequence[MultiTargetMps], ket: Mps, mpo: Mpo | None = None) -> Array:
    """Return <k| MPO |ket> for every state k of every multi-target MPS in `bras`, in order.

    With no `mpo`, these are the plain overlaps <k|ket>.
    """
    memo: dict[Any, Tensor] | None = {} if len(bras) > 1 else None
    values = []
    for family in bras:
        around = Environment(family.tensors, mpo, ket, memo)
        centre = family.tensors[family.site]
        local = reshaped(
            around.half(family.site, True) @ around.right(family.site),
            centre.row_leg,
            centre.column_leg,
        )
        values.append(family.centres.conj() @ local.data)
    return np.concatenate(values)


def overlap(bra: Mps, ket: Mps, mpo: Mpo | None = None) -> complex:
    return overlaps([MultiTargetMps.of(bra, len(bra) - 1)], ket, mpo)[0].item()


def matrix_in(families: Sequence[MultiTargetMps], mpo: Mpo | None = None) -> Array:
    """Return the matrix <k| MPO |l> between all states of these multi-target MPS."""
    if len(families) > 1:
        return np.array(
            [overlaps(families, member, mpo) for family in families for member in family.members()]
        ).T
    (family,) = families
    around = Environment(family.tensors, mpo, family.tensors)
    site, centre = family.site, family.tensors[family.site]
    images = [around.applied(site, centre.with_data(data)).data for data in family.centres]
    return np.asarray(family.centres.conj() @ np.array(images).T)
