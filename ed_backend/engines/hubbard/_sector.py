"""Hubbard sectors with given particle numbers and given eigenvalues under site permutations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ed_backend.engines.hubbard._basis import spin_basis
from ed_backend.engines.hubbard._kernels import enforce_stabilizers
from ed_backend.engines.hubbard._simd import LINE_BYTES
from mpsrixs.krylov._space import Array, in_precision_of, real_if_possible
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character
from mpsrixs.runtime._resources import parallel


def lanes_of(dtype: Any) -> int:
    return LINE_BYTES // int(np.dtype(dtype).itemsize)


def padded(rows: Array, width: int) -> Array:
    """Reshape rows[r, ...] to [panel, ..., lane] with r = panel * width + lane, padded with 0."""
    full = len(rows) // width
    panels = np.zeros((-(-len(rows) // width), *rows.shape[1:], width), dtype=rows.dtype)
    view = np.moveaxis(panels, -1, 1)
    view[:full] = rows[: full * width].reshape(full, width, *rows.shape[1:])
    view[full:, : len(rows) - full * width] = rows[full * width :]
    return panels


class HubbardSector:
    """The states with g psi = character[g] psi, stored only for the up orbits' representatives.

        psi[u, d] = phase[u] sign[g, d] phi[row[u], image[g, d]],  with g = element[u]

    for the up and down configurations u and d, with the tables of `SpinBasis`. The stored phi
    includes the square root of each orbit's size, so that inner products need no weights.
    """

    def __init__(self, electrons: Charge, character: Character, dtype: Any = np.float64) -> None:
        self.electrons, self.character = electrons, character
        group = tuple(g.sites for g in character)
        self.sites = len(group[0])
        self.up, self.down = (spin_basis(self.sites, count, group) for count in electrons)
        self.eigenvalues = real_if_possible(np.array(list(character.values()), dtype=complex))
        self.dtype = np.result_type(
            dtype, np.complex64 if np.iscomplexobj(self.eigenvalues) else dtype
        )
        self.width = lanes_of(self.dtype)
        self.rows = len(self.up.representatives)
        self.size = -(-self.rows // self.width) * self.width * len(self.down)

    def typed(self, values: Array) -> Array:
        return np.ascontiguousarray(
            values if self.dtype.kind == "c" else values.real, dtype=self.dtype
        )

    def with_dtype(self, dtype: Any) -> HubbardSector:
        return self if dtype == self.dtype else HubbardSector(self.electrons, self.character, dtype)

    @cached_property
    def phase(self) -> Array:
        up = self.up
        signs = up.sign[up.element, np.arange(len(up))]
        return self.typed(self.eigenvalues[up.element] * signs / np.sqrt(up.orbit[up.row]))

    def pack(self, rows: Array) -> Array:
        """Turn phi[up representative, down] into the flat vector phi[panel, down, lane]."""
        return padded(rows.astype(self.dtype, copy=False), self.width).ravel()

    def unpack(self, vector: Array, dtype: Any = None, threads: int = 1) -> Array:
        panels = vector.reshape(-1, len(self.down), lanes_of(vector.dtype)).transpose(0, 2, 1)
        rows = np.empty(panels.shape, vector.dtype if dtype is None else dtype)
        parallel(threads, len(rows), lambda a, b: np.copyto(rows[a:b], panels[a:b]))
        return rows.reshape(-1, len(self.down))[: self.rows]

    def adopt(self, vector: Array) -> Array:
        """Convert a vector to this sector's dtype, whose size determines the memory layout."""
        return vector if vector.dtype == self.dtype else self.pack(self.unpack(vector))

    def random(self, seed: int) -> Array:
        vector = self.pack(np.random.default_rng(seed).standard_normal((self.rows, len(self.down))))
        self.enforce(vector)
        return vector

    @cached_property
    def _stabilizers(self) -> tuple[Array, ...]:
        up, down = self.up, self.down
        rows = np.flatnonzero(up.orbit < len(up.image))
        states = up.representatives[rows]
        fixing = (up.image[:, states] == states).T
        phases = self.eigenvalues * up.sign[:, states].T
        _, examples, kinds = np.unique(
            np.round(fixing * phases, 6) + 0, axis=0, return_index=True, return_inverse=True
        )
        columns = np.arange(len(down))
        origins, elements = np.zeros((2, len(examples), len(down)), dtype=np.int32)
        signs = np.zeros(origins.shape, dtype=np.float32)
        for kind, example in enumerate(examples):
            members = np.flatnonzero(fixing[example])
            elements[kind] = members[np.argmin(down.image[members], axis=0)]
            origins[kind] = down.image[elements[kind], columns]
            factors = phases[example, members, None] * down.sign[members]
            clashing = (down.image[members] == columns) & (np.abs(factors - 1) > 1e-6)
            signs[kind] = down.sign[elements[kind], columns] * ~clashing.any(axis=0)
        return rows, kinds.ravel(), self.typed(phases), origins, elements, signs

    def enforce(self, vector: Array) -> None:
        """Restore a vector's symmetry in place, after rounding errors. This is exactly idempotent.

        Lanczos would otherwise amplify those errors, and find spurious levels.
        """
        if self.up.orbit[0] < len(self.up.image):
            enforce_stabilizers(vector, *self._stabilizers)

    def spins_exchanged(self, vector: Array) -> Array:
        """Apply spin inversion, (Z psi)[u, d] = (-1)^n psi[d, u], for n up and n down electrons."""
        basis, rows = self.up, self.unpack(vector)
        result = np.empty(rows.shape[::-1], dtype=rows.dtype)
        weight = (-1) ** basis.count * np.sqrt(basis.orbit)
        for g, (image, sign) in enumerate(zip(basis.image, basis.sign, strict=True)):
            states = np.flatnonzero(basis.element == g)
            block = rows[basis.row[states]].take(image[basis.representatives], axis=1)
            block *= in_precision_of(rows, weight * sign[basis.representatives])
            result[states] = block * self.phase[states, None]
        return self.pack(result.T)
