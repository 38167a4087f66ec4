"""Split amplitudes into symmetry sectors, each with its own final state."""

from dataclasses import dataclass

import numpy as np

from ed_backend._intermediate import Target, electrons_after
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, characters, identity
from mpsrixs.spectra._backend import Scattering


@dataclass(frozen=True)
class FinalSector:
    """H joins no two sectors, so their spectra add, each times its `factor`."""

    amplitude: int
    factor: float
    electrons: Charge
    character: Character  # under the site permutations
    flip: complex | None  # the eigenvalue under up <-> down, if that is a symmetry
    weights: dict[int, list[tuple[Target, complex]]]  # for each excitation


def final_sectors(scattering: Scattering, electrons: Charge) -> list[FinalSector]:
    group, table = scattering.group, characters(scattering.group)
    sites = len(group[0].sites)
    flip = identity(sites, flip=True)
    sectors = []
    for index, amplitude in enumerate(scattering.amplitudes):
        finals = [
            electrons_after(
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
                    for t in np.flatnonzero(np.abs(projected) > 1e-7 * np.abs(weights).sum(axis=1))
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
                    FinalSector(index, factor, final, character, eigenvalues.get(flip), grouped)
                )
    return sectors


def targets_of(excitation: int, sectors: list[FinalSector]) -> list[Target]:
    targets: list[Target] = []
    for sector in sectors:
        targets += [
            target for target, _ in sector.weights.get(excitation, []) if target not in targets
        ]
    return targets
