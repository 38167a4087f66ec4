"""The one-electron terms of a multiplet job: each ion's axes and fields, and the hoppings.

Each function raises an InputError that names the key.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import as_array
from mpsrixs.job._tables import CrystalField, SlaterKoster
from mpsrixs.job.ions._composition import Composition
from mpsrixs.model._crystal_fields import (
    from_stevens,
    slater_koster,
    stevens_factor,
    tetragonal_field,
    wybourne_field,
)
from mpsrixs.model._shells import Matrix, Shell, with_spin

Bond = tuple[int, int, Matrix]
_ROUNDED = 2e-3  # a frame that is written with three decimals is a rotation within this
_NEAREST = 1.01  # pairs within this multiple of the least distance count as the nearest
_TWO_CENTRE = ("sigma", "pi", "delta", "phi")
_PARAMETERS = {
    "wybourne": (re.compile(r"(B)([246])(\d)(I?)"), "B20, B44 or, for an imaginary part, B44i"),
    "stevens": (re.compile(r"([AB])([246])(\d)(S?)"), "B20, A44 or, for a sine, B44s"),
}


def checked_rotation(key: str, rows: Any) -> Matrix:
    """Return the rotation that a frame stands for, without the rounding of its digits."""
    frame = np.array(rows, dtype=float)
    if np.abs(frame @ frame.T - np.eye(3)).max() > _ROUNDED:
        raise InputError(
            f"{key} is not a rotation: its rows must be unit vectors at right angles. Write "
            '"1/sqrt(2)" in quotes, or give three decimals or more.'
        )
    if np.linalg.det(frame) < 0:
        raise InputError(f"{key} is not a rotation: its axes are left-handed. Reverse one row.")
    if np.array_equal(frame, frame.round()):
        return frame
    left, _, right = np.linalg.svd(frame)
    return np.asarray(left @ right)


def _of_arrays(ions: Composition, key: str, depth: int) -> list[Any]:
    """Return each ion's value of a key that is itself a list: a vector, or of depth 2 a matrix."""
    value = getattr(ions.job.model, key)
    if isinstance(value, list) and np.ndim(value) == depth:
        return [value] * len(ions.all)
    return ions.each(key, value)


def frames(ions: Composition) -> list[Matrix]:
    several = np.ndim(ions.job.model.frames or ()) == 3
    return [
        checked_rotation("model.frames" + f"[{j}]" * several, rows) if rows else np.eye(3)
        for j, rows in enumerate(_of_arrays(ions, "frames", 2))
    ]


def exchange_fields(ions: Composition) -> list[Matrix]:
    return [np.array(field or [0.0] * 3) for field in _of_arrays(ions, "exchange_field", 1)]


def check_size(key: str, size: int, shell: Shell) -> None:
    if size not in (count := len(shell.orbitals), 2 * count):
        raise InputError(
            f"{key} has {size} orbitals, but the {shell.name} shell has {count}: "
            f"{', '.join(shell.orbitals)}; or {2 * count}, with up and down in turn."
        )


def added(first: Matrix, second: Matrix) -> Matrix:
    """Add matrices, of which one may have spin where the other has none."""
    small, large = sorted((first, second), key=lambda matrix: matrix.shape[-1])
    return large + (small if small.shape[-1] == large.shape[-1] else with_spin(small))


def own_matrices(ions: Composition) -> list[Matrix]:
    key, table = "model.crystal_field.matrix", ions.job.model.crystal_field
    assert table and table.matrix
    given = table.matrix
    several = isinstance(given[0][0], list)
    if several and len(given) != len(ions.all):
        raise InputError(
            f"{key} has {len(given)} matrices for {len(ions.all)} site(s). Give 1, or 1 each."
        )
    if not several and len(set(ions.shells)) > 1:
        raise InputError(f"{key} must be a list with one for each ion, since their shells differ.")
    matrices = list(map(as_array, given if several else [given] * len(ions.all)))
    for matrix, shell in zip(matrices, ions.shells, strict=True):
        check_size(key, len(matrix), shell)
        if (gaps := np.abs(matrix - matrix.conj().T)).max() > 1e-6 * np.abs(matrix).max():
            a, b = np.unravel_index(gaps.argmax(), gaps.shape)
            raise InputError(
                f"{key} is not Hermitian: compare its entries [{a}][{b}] and [{b}][{a}]."
            )
    return matrices


def _without_factor(ions: Composition, key: str, j: int, k: int, B: float) -> float:
    """Return A_k^q <r^k> = B_k^q / theta_k."""
    if (filling := ions.fillings[j]) is None:
        raise InputError(f"model.{key} needs each ion's filling. Give model.electrons as a list.")
    if abs(theta := stevens_factor(ions.shells[j].ell, filling, k)) < 1e-12:
        raise InputError(
            f"model.{key} cannot be converted: the Stevens factor of rank {k} is zero for "
            f"{ions.shells[j].letter}{filling}. Give A in place of B, which is A_k^q <r^k>."
        )
    return B / theta


def _harmonics(ions: Composition, convention: str) -> Iterator[tuple[int, int, int, complex]]:
    """Yield the ion, k, q and Wybourne's B^k_q for each parameter of one convention."""
    pattern, examples = _PARAMETERS[convention]
    given = getattr(ions.job.model.crystal_field, convention, None) or {}
    if len({name.upper() for name in given}) < len(given):
        raise InputError(
            f"model.crystal_field.{convention} has one key in two spellings. Keep one."
        )
    for name, value in given.items():
        key, found = f"crystal_field.{convention}.{name}", pattern.fullmatch(name.upper())
        if not found or int(found[3]) > int(found[2]) or (found[3] == "0" and found[4]):
            raise InputError(
                f"model.{key} is not a known key. Write k = 2, 4 or 6 and then q from 0 to k, as "
                f"in {examples}."
            )
        k, q = int(found[2]), int(found[3])
        for j, x in ions.numbers(key, value, lambda shell, k=k: k <= 2 * shell.ell).items():  # type: ignore[misc]
            if x and convention == "wybourne":
                yield j, k, q, x * (1j if found[4] else 1)
            elif x:
                A = x if found[1] == "A" else _without_factor(ions, key, j, k, x)
                yield j, k, q, from_stevens(k, q, *((0, A) if found[4] else (A, 0)))


def crystal_fields(ions: Composition) -> list[Matrix]:
    """Return each ion's field between its real orbitals. The parts of the table add."""
    table = ions.job.model.crystal_field or CrystalField()
    fields = [np.zeros((2 * shell.ell + 1,) * 2) for shell in ions.shells]
    of_d = [
        ions.numbers(f"crystal_field.{key}", getattr(table, key), lambda shell: shell.ell == 2)
        for key in ("ten_dq", "ds", "dt")
    ]
    for j in of_d[0]:
        fields[j] = tetragonal_field(*(values[j] or 0 for values in of_d))
    for j, k, q, B in itertools.chain(*(_harmonics(ions, each) for each in _PARAMETERS)):
        fields[j] = fields[j] + wybourne_field(ions.shells[j].ell, k, q, B)
    fields = [f[np.ix_(s.kept, s.kept)] for f, s in zip(fields, ions.shells, strict=True)]
    if table.matrix:
        fields = list(map(added, fields, own_matrices(ions)))
    return [(field + field.conj().T) / 2 for field in fields]


def _two_centre_pairs(ions: Composition, k: int) -> dict[tuple[int, int], float]:
    """Return the pairs that an entry of slater_koster joins, and each one's (r0 / r)^power."""
    key, entry = f"lattice.slater_koster[{k}]", (ions.job.lattice.slater_koster or [])[k]
    first, second = (ions.ions_named(f"{key}.between", name) for name in entry.between)
    positions = ions.cluster.positions
    pairs = sorted({(min(i, j), max(i, j)) for i in first for j in second if i != j})
    distances = {(i, j): float(np.linalg.norm(positions[j] - positions[i])) for i, j in pairs}
    if not (least := min(distances.values(), default=0)):
        raise InputError(f"{key}.between needs two such ions, and each at its own position.")
    if (reach := entry.reach or _NEAREST * least) < least * (1 - 1e-9):
        raise InputError(f"{key}.reach = {reach} joins no pair: the nearest are {least:.6g} apart.")
    return {
        pair: (least / r) ** entry.power for pair, r in distances.items() if r <= reach * (1 + 1e-9)
    }


def _two_centre_bonds(ions: Composition, k: int, entry: SlaterKoster) -> Iterator[Bond]:
    integrals, axes = np.array([getattr(entry, name) for name in _TWO_CENTRE]), frames(ions)
    for (i, j), factor in _two_centre_pairs(ions, k).items():
        left, right = ions.shells[i], ions.shells[j]
        for name in _TWO_CENTRE[1 + min(left.ell, right.ell) :]:
            if getattr(entry, name):
                raise InputError(
                    f"lattice.slater_koster[{k}].{name} has no meaning between a {left.name} and "
                    f"a {right.name} shell. Remove it."
                )
        step = ions.cluster.positions[j] - ions.cluster.positions[i]
        step = np.pad(step, (0, 3 - len(step)))
        matrix = slater_koster((left.ell, right.ell), (axes[i], axes[j]), step, factor * integrals)
        yield i, j, matrix[np.ix_(left.kept, right.kept)]


def _listed_bond(ions: Composition, i: int, j: int, t: Any) -> Bond:
    key, left, right = f"lattice.bonds, between sites {i} and {j},", ions.shells[i], ions.shells[j]
    if not isinstance(t, list):
        if left != right:
            raise InputError(f"{key} needs a matrix, since their shells differ.")
        return i, j, -t * np.eye(len(left.orbitals))
    check_size(key, len(t), left)
    if len(t) * right.size != len(t[0]) * left.size:
        raise InputError(
            f"{key} has {len(t)} rows, and so needs {len(t) * right.size // left.size} columns "
            f"for the {right.name} shell of site {j}."
        )
    return i, j, -as_array(t)


def bonds(ions: Composition) -> list[Bond]:
    """Return each <i a|H|j b>, between real orbitals in the two ions' own axes."""
    found = [_listed_bond(ions, *bond) for bond in ions.job.lattice.bonds or []]
    for k, entry in enumerate(ions.job.lattice.slater_koster or []):
        found += _two_centre_bonds(ions, k, entry)
    return found
