"""Symmetry sectors of the translations, and their subdivision by the point group.

A sector is given by its character chi, with g psi = chi[g] psi for each group element g.
"""

import numpy as np

from mpsrixs.model._operator import Operator, is_real, ratio, total
from mpsrixs.model._symmetry import Character, Symmetry, System, characters, snapped


def rotated(character: Character, p: Symmetry) -> Character | None:
    """Return the character g -> chi(p g p^-1), or None if p g p^-1 can leave the group."""
    inverse = p.inverse()
    images = {g: p.after(g).after(inverse) for g in character}
    if all(image in character for image in images.values()):
        return {g: character[image] for g, image in images.items()}
    return None


def keeps(p: Symmetry, character: Character) -> bool:
    other = rotated(character, p)
    return other is not None and all(abs(other[g] - chi) < 1e-9 for g, chi in character.items())


def extended(character: Character, more: Character) -> Character:
    """Return the character of the product of two groups, g p -> character[g] more[p].

    Each p must map the sector to itself. If the two conflict on a shared element, return
    `character`.
    """
    joined = dict(character)
    for p, value in more.items():
        for g, chi in character.items():
            product = snapped(chi * value, len(character) * len(more))
            if abs(joined.setdefault(g.after(p), product) - product) > 1e-9:
                return character
    return joined


def classes(system: System) -> list[list[Character]]:
    """Group the momentum sectors into stars, which the point group or time reversal relates."""
    group, table = system.abelian, characters(system.abelian)
    images = [
        table[:, [group.index(p.after(g).after(p.inverse())) for g in group]]
        for p in system.point_group
    ]
    if is_real(system.hamiltonian):
        images += [image.conj() for image in images]
    representative = np.min(
        [np.argmax((image @ table.conj().T).real, axis=1) for image in images], axis=0
    )
    rows = [dict(zip(group, row.tolist(), strict=True)) for row in table]
    return [
        [rows[k] for k in np.flatnonzero(representative == first)]
        for first in np.unique(representative)
    ]


def _involutions(system: System) -> list[Symmetry]:
    return [p for p in system.point_group if p != p.after(p) == system.abelian[0]]


def parities(system: System, character: Character) -> list[Character]:
    """Split a symmetry sector into even and odd parts, under commuting mirrors that preserve it."""
    parts, used = [character], list[Symmetry]()
    for p in _involutions(system):
        commutes = all(p.after(other) == other.after(p) for other in used)
        if p not in parts[0] and commutes and keeps(p, character):
            used.append(p)
            signs = [{system.abelian[0]: 1 + 0j, p: sign + 0j} for sign in (1, -1)]
            parts = [extended(part, sign) for part in parts for sign in signs]
    return parts


def standing_wave(system: System, character: Character) -> Character:
    """Return a real symmetry sector with the same spectrum and size, or else the sector itself.

    If 4 k is a reciprocal lattice vector, the translations with real eigenvalues select just k and
    -k. An inversion exchanges the two, so its even states (standing waves) hold each level once.
    """
    real = {g: chi for g, chi in character.items() if not chi.imag}
    if 2 * len(real) == len(character):
        for p in _involutions(system):
            if rotated(character, p) == {g: chi.conjugate() for g, chi in character.items()}:
                return extended(real, {system.abelian[0]: 1 + 0j, p: 1 + 0j})
    return character


def eigenvalue_after(operator: Operator, g: Symmetry, before: Character) -> complex | None:
    """Return the eigenvalue of O psi under g, if psi has before[g] and g O g^-1 = const O."""
    factor = ratio(g.moved(operator), operator) if g in before else None
    return None if factor is None else factor * before[g]


def cosets(operator: Operator, source: Character, target: Character) -> list[int]:
    """Return the indices of the group elements needed to project O x on the `target` sector.

    They are coset representatives of the subgroup under which O x already has the right
    eigenvalues.
    """
    known = [
        g
        for g, wanted in target.items()
        if (value := eigenvalue_after(operator, g, source)) is not None
        and abs(value - wanted) < 1e-9
    ]
    members, reached = [], set[Symmetry]()
    for k, g in enumerate(target):
        if g not in reached:
            members.append(k)
            reached |= {h.after(g) for h in known}
    return members


def projected(operator: Operator, source: Character, target: Character) -> Operator:
    """Return the O' with O' psi = P O psi, if psi has the eigenvalues `source` under each g.

    P = sum_g target[g] g^-1 / |group| projects on the `target` sector.
    """
    parts = (chi / source[g] * g.inverse().moved(operator) for g, chi in target.items())
    return total(parts) / len(target)
