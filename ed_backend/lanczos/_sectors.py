"""Split amplitudes into symmetry sectors, each with its own final state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ed_backend._solves import ABSENT, intermediate_character
from ed_backend.engines._engine import Engine, electrons_after
from ed_backend.engines._groups import eigenvalue_after, extended, keeps, rotated
from ed_backend.lanczos._intermediate import Target
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, characters, identity
from mpsrixs.spectra._scattering import Scattering


@dataclass(frozen=True)
class FinalSector:
    """The part of a sum over paths that lies in one sector. The spectra of the sectors add."""

    uses: list[tuple[int, int, float]]  # as in `PathSum`; it is its own bra
    electrons: Charge
    character: Character  # under the site permutations
    flip: complex | None  # the eigenvalue under up <-> down, if that is a symmetry
    weights: dict[int, list[tuple[Target, complex]]]  # for each excitation


def final_sectors(
    engine: Engine, scattering: Scattering, electrons: Charge, eigenvalues: Character | None
) -> list[FinalSector]:
    """Given the ground state's `eigenvalues`, the sectors use the point group too."""
    sectors = _abelian_sectors(engine, scattering, electrons)
    return _with_point_group(sectors, scattering, eigenvalues) if eigenvalues else sectors


def _with_point_group(
    sectors: list[FinalSector], scattering: Scattering, eigenvalues: Character
) -> list[FinalSector]:
    """Use each rotation or mirror p under which all the images of a sum have one eigenvalue.

    If p keeps the momentum, the final state has that eigenvalue too. If not, it leads to
    another momentum with the same spectrum, and only the first of those is computed.
    """

    @cache
    def of_image(e: int, k: int) -> Character:
        excitation = scattering.excitations[e]
        inside = intermediate_character(excitation, eigenvalues)
        found = {p: eigenvalue_after(excitation.emissions[k], p, inside) for p in inside}
        return {p: value for p, value in found.items() if value is not None}

    distinct: dict[str, FinalSector] = {}
    for sector in sectors:
        terms = [(e, k, w) for e, row in sector.weights.items() for (k, _), w in row]
        first, *others = (of_image(e, k) for e, k, _ in terms)
        shared = {
            p: value
            for p, value in first.items()
            if all(abs(other.get(p, 0) - value) < 1e-9 for other in others)
        }
        star = filter(None, (rotated(sector.character, p) for p in shared))
        leader = max(star, key=lambda chi: [(x.real, x.imag) for x in chi.values()])
        rounded = [(e, k, f"{abs(w):.11e}", np.round(w / abs(w), 11) + 0) for e, k, w in terms]
        key = repr((sector.electrons, list(leader.values()), sector.flip, rounded))
        if key not in distinct:
            character = extended(leader, {p: x for p, x in shared.items() if keeps(p, leader)})
            weights = {
                e: [((k, character), w) for (k, _), w in row] for e, row in sector.weights.items()
            }
            distinct[key] = replace(sector, uses=[], character=character, weights=weights)
        distinct[key].uses.extend(sector.uses)
    return list(distinct.values())


def _abelian_sectors(
    engine: Engine, scattering: Scattering, electrons: Charge
) -> list[FinalSector]:
    group, table = scattering.group, characters(scattering.group)
    sites = len(group[0].sites)
    flip = identity(sites, flip=True)
    sectors = []
    for index, amplitude in enumerate(scattering.amplitudes):
        finals = [
            electrons_after(
                engine,
                electrons,
                sites,
                scattering.excitations[e].absorb,
                scattering.excitations[e].emissions[k],
            )
            for e, k in amplitude.images
        ]
        sums = [(1.0, amplitude.weights)]
        if amplitude.bra is not None:
            # 4 s Re <a|b> = |a + s b|^2 - |a - s b|^2, with s chosen to cancel little.
            s = float(np.linalg.norm(amplitude.bra) / np.linalg.norm(amplitude.weights))
            sums = [
                (sign / (4 * s), amplitude.bra + sign * s * amplitude.weights) for sign in (1, -1)
            ]
        for factor, weights in sums:
            for row in table:
                eigenvalues = dict(zip(group, row.tolist(), strict=True))
                character = {g: value for g, value in eigenvalues.items() if not g.flip}
                projected = weights @ row
                alive = [
                    t
                    for t in np.flatnonzero(
                        np.abs(projected) > ABSENT * np.abs(weights).sum(axis=1)
                    )
                    if finals[t]
                ]
                if not alive or not (final := finals[alive[0]]):
                    continue
                # An overall phase changes no spectrum, but would double the rank of a real basis.
                leading = projected[alive[0]] / abs(projected[alive[0]])
                grouped: dict[int, list[tuple[Target, complex]]] = {}
                for t in alive:
                    e, k = amplitude.images[t]
                    weight = complex(projected[t] / leading)
                    weight = (
                        complex(weight.real) if abs(weight.imag) < 1e-13 * abs(weight) else weight
                    )
                    grouped.setdefault(e, []).append(((k, character), weight))
                sectors.append(
                    FinalSector(
                        [(0, index, factor)], final, character, eigenvalues.get(flip), grouped
                    )
                )
    return sectors


def targets_of(excitation: int, sectors: Sequence[FinalSector]) -> list[Target]:
    """Return the images of one excitation that some sectors need, each once."""
    targets: list[Target] = []
    for sector in sectors:
        targets += [
            target for target, _ in sector.weights.get(excitation, []) if target not in targets
        ]
    return targets
