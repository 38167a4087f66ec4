"""Apply any operator between two Hubbard symmetry sectors, without storing its matrix."""

import numpy as np

from ed_backend.engines._groups import cosets
from ed_backend.engines.hubbard._kernels import transfer_rows
from ed_backend.engines.hubbard._sector import HubbardSector
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, charge_of, is_real, terms_of
from mpsrixs.model._sites import DOWN, UP
from mpsrixs.model._symmetry import Symmetry
from mpsrixs.runtime._resources import parallel

_Terms = tuple[Array, Array, Array, Array]


class Transfer:
    """The map x -> P O x, where P projects on the target symmetry sector.

    P sums over the given `members` of the target's group: one from each coset of the subgroup under
    which O x has the target's eigenvalues already.
    """

    def __init__(
        self,
        terms: _Terms,
        source: HubbardSector,
        target: HubbardSector,
        members: list[int],
        threads: int,
    ) -> None:
        self.source, self.target, self.threads = source, target, threads
        up, down = target.up, target.down
        weight = target.eigenvalues[members, None] * up.sign[members][:, up.representatives]
        self._target = (
            np.ascontiguousarray(up.image[members][:, up.representatives]),
            target.typed(weight * np.sqrt(up.orbit) / len(members)),
            down.image[members],
            down.sign[members],
        )
        self._terms = (terms[0], target.typed(terms[1]), terms[2], terms[3])
        self._source = (
            source.up.row,
            source.up.element,
            target.typed(source.phase),
            source.down.image,
            source.down.sign,
        )

    def __call__(self, vector: Array) -> Array:
        threads = self.threads if len(vector) > 2**16 else 1
        x = self.source.unpack(vector, self.target.dtype, threads)
        out = np.zeros((self.target.rows, len(self.target.down)), dtype=self.target.dtype)
        parallel(
            threads,
            len(out),
            lambda first, last: transfer_rows(
                x, out, first, last, self._target, self._terms, self._source
            ),
        )
        return self.target.pack(out)


def transfer(
    operator: Operator,
    source: HubbardSector,
    target: HubbardSector,
    threads: int = 1,
    symmetric: bool = False,
) -> Transfer:
    """Build x -> P O x, with P the projector on `target`, which turns complex if O or x is.

    Set `symmetric` if O x is known to lie in the target sector.
    """
    if source.dtype.kind == "c" or not is_real(operator):
        target = target.with_dtype(np.result_type(target.dtype, np.complex64))
    tables = []
    for term, amplitude in terms_of(operator).items():
        up_source, up_value = target.up.sources([f for f in term if f[0] == UP], source.up)
        down_source, down_value = target.down.sources(
            [f for f in term if f[0] == DOWN], source.down
        )
        # The down operators anticommute past all the up electrons.
        passing = (-1) ** (charge_of(term)[DOWN] * source.electrons[UP] % 2)
        tables.append(
            (up_source, passing * amplitude * up_value.astype(complex), down_source, down_value)
        )
    members = [0] if symmetric else cosets(operator, source.character, target.character)
    a, b, c, d = (np.array(column) for column in zip(*tables, strict=True))
    return Transfer((a, b, c, d), source, target, members, threads)


def permutation(g: Symmetry, sector: HubbardSector, threads: int = 1) -> Transfer:
    """Build the map x -> g x, for a site permutation g that maps the sector to itself."""
    up, up_sign = sector.up.permuted(g.inverse().sites)
    down, down_sign = sector.down.permuted(g.inverse().sites)
    terms = (
        up[None].astype(np.int32),
        up_sign[None],
        down[None].astype(np.int32),
        down_sign[None].astype(np.float32),
    )
    return Transfer(terms, sector, sector, [0], threads)
