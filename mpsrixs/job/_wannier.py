"""The matrices of a cluster, from Wannier90's seedname_hr.dat and seedname_wsvec.dat.

A line "R m n Re Im" gives <m, 0|H|n, R> times the degeneracy of R. If the second file lists
shifts T for it, the element belongs in equal parts to each R + T.
"""

import io
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mpsrixs._errors import InputError
from mpsrixs._text import read_text
from mpsrixs.job._fields import MAX_ENERGY
from mpsrixs.job._tables import Wannier
from mpsrixs.krylov._space import ComplexArray

_MOST_BYTES = 2**31 - 1
_PRINTED = 1e-4  # eV: more than what rounding to six decimals leaves between H(R) and H(-R)^+
_SPIN_ORDERS = {"interleaved": "up and down in turn", "blocks": "all up and then all down"}
# One order of the spinors is preferred if it breaks time reversal by less than this share of the
# other's. Wannier functions are not symmetrized, so even the right order breaks it a little.
_RESTORED = 1 / 3
_Element = tuple[int, ...]  # R, m and n
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?")


class _Lines:
    """The numbers of each line after the first, which holds the date."""

    def __init__(self, path: Path) -> None:
        self.path, self.number, self._text = path, 1, ""
        self._file = io.StringIO(read_text(path, "Wannier90 file", _MOST_BYTES))
        self.header = self._file.readline()

    def damaged(self, why: str) -> InputError:
        shown = f"\n    {self._text[:100]}" * bool(self._text)
        return InputError(f"{self.path}, line {self.number}: {why}.{shown}")

    def more(self) -> bool:
        for line in self._file:
            self.number, self._text = self.number + 1, line.strip()
            if self._text:
                return True
        self._text = ""
        return False

    def numbers(self, what: str, whole: int, real: int = 0) -> list:
        """Return this line's whole numbers and then its real ones. -1 is any count."""
        words = self._text.split()
        if len(words) < whole + real:  # in fixed columns, a minus sign may touch its neighbour
            words = re.sub(r"(?<=\d)-", " -", self._text).split()
        whole = len(words) if whole < 0 else whole
        try:
            if len(words) == whole + real and all(map(_NUMBER.fullmatch, words[whole:])):
                reals = [float(word.lower().replace("d", "e")) for word in words[whole:]]
                if all(abs(x) < MAX_ENERGY for x in reals):
                    return [*map(int, words[:whole]), *reals]
        except ValueError:
            pass
        raise self.damaged(f"expected {what}")

    def next(self, what: str, whole: int, real: int = 0) -> list:
        if not self.more():
            raise self.damaged(f"the file ends here, but {what} should follow. Copy it again")
        return self.numbers(what, whole, real)

    def count(self, what: str) -> int:
        if (found := self.next(what, 1)[0]) < 1:
            raise self.damaged(f"{what} must be 1 or more")
        return int(found)


def _elements(path: Path, wanted: set[int]) -> Iterator[tuple[_Element, complex, int]]:
    """Yield each element of H(0) or between wanted functions, over its degeneracy, and its line."""
    lines = _Lines(path)
    functions = lines.count("the number of Wannier functions")
    points, weights = lines.count("the number of lattice vectors"), list[int]()
    while len(weights) < points:
        weights += lines.next(f"{points} degeneracies in all", -1)
        if len(weights) > points or min(weights) < 1:
            raise lines.damaged(f"expected {points} degeneracies in all, each 1 or more")
    if max(wanted) > functions:
        raise InputError(
            f"lattice.wannier.orbitals has {max(wanted)}, but {path} has {functions} Wannier "
            "functions, counted from 1."
        )
    vectors = set[_Element]()
    for weight in weights:
        pairs = set[_Element]()
        for _ in range(functions**2):
            *R, m, n, real, imaginary = lines.next("R1 R2 R3 m n Re Im", 5, 2)
            if not pairs:
                if (own := tuple(R)) in vectors:
                    raise lines.damaged(f"R = {R} has had all its {functions**2} lines")
                vectors.add(own)
            if tuple(R) != own:
                raise lines.damaged(
                    f"R = {list(own)} has only {len(pairs)} of its {functions**2} lines"
                )
            if (m, n) in pairs or not 1 <= min(m, n) <= max(m, n) <= functions:
                raise lines.damaged(f"m and n must be a new pair, from 1 to {functions}")
            pairs.add((m, n))
            if (m in wanted and n in wanted) or not any(R):
                yield (*R, m, n), complex(real, imaginary) / weight, lines.number
    if lines.more():
        raise lines.damaged(f"the file goes on after its {points} lattice vectors")


def _shifts(path: Path, wanted: set[int]) -> dict[_Element, list[list[int]]] | None:
    """Return the shifts of each element, or None if there are none to apply."""
    beside = path.with_name(path.name.removesuffix("_hr.dat") + "_wsvec.dat")
    if not os.path.lexists(beside):  # a broken link is a fault, and not a missing file
        return None
    lines, shifts = _Lines(beside), {}
    if "write_ndegen_applied=.true." in lines.header:
        return None
    while lines.more():
        element = tuple(lines.numbers("R1 R2 R3 m n", 5))
        found = [
            lines.next("a shift T1 T2 T3", 3) for _ in range(lines.count("a number of shifts"))
        ]
        if wanted.issuperset(element[3:]):
            shifts[element] = found
    return shifts


def _hamiltonian(path: Path, wanted: set[int]) -> tuple[dict[_Element, complex], ComplexArray]:
    """Return the elements between the wanted functions, and H(0) between all the functions."""
    elements = {element: rest for element, *rest in _elements(path, wanted)}
    size = max(wanted | {element[3] for element in elements})
    home = np.zeros((size, size), dtype=complex)
    for (*R, m, n), (value, _) in elements.items():
        if not any(R):
            home[m - 1, n - 1] = value
    listed = {element: rest for element, rest in elements.items() if wanted.issuperset(element[3:])}
    shifts, h = _shifts(path, wanted), dict[_Element, complex]()
    for (*R, m, n), (value, line) in listed.items():
        twin, other = listed.get((*(-r for r in R), n, m), (value.conjugate(), 0))
        if abs(value - twin.conjugate()) > _PRINTED:
            raise InputError(
                f"{path}, lines {line} and {other}: H is not Hermitian. Over their degeneracies, "
                "these two elements must be complex conjugates."
            )
        if not (own := [[0, 0, 0]] if shifts is None else shifts.get((*R, m, n))):
            raise InputError(
                f"{path}, line {line}: the _wsvec.dat file beside it lacks this element, and so "
                "is cut short or from another run. Copy it again, or move it away."
            )
        for T in own:
            element = (*np.add(R, T).tolist(), m, n)
            h[element] = h.get(element, 0) + value / len(own)
    return h, home


def _spin_pairs(size: int, spin_order: str) -> NDArray[np.intp]:
    """Return the places of each orbital's two spinors in a list, as [orbital, spin]."""
    places = np.arange(size)
    return places.reshape(2, -1).T if spin_order == "blocks" else places.reshape(-1, 2)


def _padded(wannier: Wannier) -> NDArray[np.intp]:
    """Return the sites' functions as rows of one length, in which 0 stands for none."""
    longest, parts = max(map(len, wannier.orbitals)), 2 if wannier.spin_order == "blocks" else 1
    rows = (np.reshape(row, (parts, -1)) for row in wannier.orbitals)
    return np.array([np.pad(x, ((0, 0), (0, (longest - x.size) // parts))).ravel() for x in rows])


def _interleaved(h: ComplexArray, spin_order: str) -> ComplexArray:
    """Return matrices on the last two axes with up and down in turn."""
    places = _spin_pairs(h.shape[-1], spin_order).ravel()
    return h[..., places[:, None], places]


def _time_reversal_defect(h: ComplexArray, spin_order: str, magnet: bool) -> float:
    """Return the norm of the part of H that is odd under time reversal, in eV.

    In real orbitals, H = h_0 + h . sigma is even if h_0 is real and the vector h is imaginary.
    A collinear `magnet` may have a real part of h along one axis, which is then not counted.
    """
    h, size = _interleaved(h, spin_order), h.shape[-1] // 2
    (uu, ud), (du, dd) = h.reshape(-1, size, 2, size, 2).transpose(2, 4, 0, 1, 3)
    exchange = np.real([ud + du, 1j * (ud - du), uu - dd]).reshape(3, -1) / 2
    along_axes = np.linalg.svd(exchange, compute_uv=False)  # the largest comes first
    counted = along_axes[1:] if magnet else along_axes
    return float(np.hypot(np.linalg.norm((uu + dd).imag) / 2, np.linalg.norm(counted)))


def _shown_order(h: ComplexArray) -> str | None:
    """Return the order of the spinors in which H is clearly nearer to time-reversal symmetry.

    A magnet is allowed for first, since a wrong order can pair equal spins and hide its field.
    """
    if h.shape[-1] % 2:
        return None
    for magnet in (True, False):
        defects = sorted((_time_reversal_defect(h, x, magnet), x) for x in _SPIN_ORDERS)
        (least, order), (most, _) = defects
        if max(least, h.shape[-1] * _PRINTED) < _RESTORED * most:
            return order
    return None


def _spin_order_remedy(wannier: Wannier, blocks: ComplexArray, home: ComplexArray) -> str | None:
    """Return what to change, if time reversal pairs the spinors otherwise than the job does.

    The other order of each site's list is tried first. If neither fits, the lists themselves may
    be wrong, and they are compared with the order of the whole file.
    """
    if order := _shown_order(blocks):
        if order == wannier.spin_order:
            return None
        return f'Set lattice.wannier.spin_order = "{order}": {_SPIN_ORDERS[order]}.'
    if not (order := _shown_order(home)):
        return None
    partners = (1 + _spin_pairs(len(home), order)).tolist()
    listed = _padded(wannier)[:, _spin_pairs(blocks.shape[-1], wannier.spin_order)]
    for up, down in listed.reshape(-1, 2).tolist():
        if up and sorted([up, down]) not in partners:
            first, second = next(pair for pair in partners if up in pair)
            return (
                f"The whole file has {_SPIN_ORDERS[order]}, so functions {first} and {second} are "
                f"the two spins of one orbital, and not {up} and {down}. Change "
                f'lattice.wannier.orbitals to match, with spin_order = "{order}".'
            )
    return None


def cluster_matrices(wannier: Wannier) -> ComplexArray:
    """Return <i a|H|j b> in eV, as [i, j, a, b]. Spinors come with up and down in turn.

    Beside a larger shell, the matrices of a smaller one end in zeros.
    """
    path, orbitals = Path(wannier.file), wannier.orbitals
    spinors = len(orbitals[0]) % 2 == 0  # every shell has an odd number of orbitals
    if wannier.spin_order == "blocks" and not spinors:
        raise InputError(
            f"lattice.wannier.spin_order is for spinors, but a site has {len(orbitals[0])} Wannier "
            "functions. List both spins in lattice.wannier.orbitals, or remove the key."
        )
    h, home = _hamiltonian(path, {k for row in orbitals for k in row})
    orbitals = _padded(wannier).tolist()
    cells = np.array(wannier.cells or [(0, 0, 0)] * len(orbitals))
    blocks = np.full((len(cells),) * 2 + (len(orbitals[0]),) * 2, np.nan, dtype=complex)
    for i, j, a, b in np.ndindex(blocks.shape):
        element = (*(cells[j] - cells[i]).tolist(), orbitals[i][a], orbitals[j][b])
        blocks[i, j, a, b] = h.get(element, np.nan)
    # A file may list only one of R and -R.
    twins = blocks.transpose(1, 0, 3, 2).conj()
    blocks = np.where(
        np.isnan(blocks), twins, np.where(np.isnan(twins), blocks, (blocks + twins) / 2)
    )
    for i, reached in enumerate(np.isfinite(blocks).sum(axis=(2, 3)) > 0):
        if not reached[i] or (len(cells) > 1 and reached.sum() == 1):
            raise InputError(
                f"{path} has no lattice vector that leads from site {i} to "
                f"{'another' if reached[i] else 'itself'}. Check lattice.wannier.cells."
            )
    blocks = np.nan_to_num(blocks)
    if not spinors:
        return blocks
    if remedy := _spin_order_remedy(wannier, blocks, home):
        warnings.warn(
            f"{path} breaks time reversal as the job pairs its spinors, far more than in another "
            f"order, so the levels are likely to be wrong. {remedy}",
            stacklevel=1,
        )
    return _interleaved(blocks, wannier.spin_order)
