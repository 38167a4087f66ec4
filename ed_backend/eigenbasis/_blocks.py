"""Which sectors the initial states of one sector lead to, and which of them to diagonalize."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ed_backend._solves import ABSENT, intermediate_character
from ed_backend.engines._engine import electrons_after
from ed_backend.engines.general._engine import General
from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System, characters
from mpsrixs.runtime._codec import record
from mpsrixs.spectra._scattering import Pole, Scattering

_DENSE_RESOLVENT = 5e7  # size^2 times shifts; past this, MSBiCG is faster than the eigenbasis


class Block(NamedTuple):
    """An operator in a sector, to be diagonalized."""

    operator: Operator
    electrons: Charge
    character: Character


Weights = dict[tuple[int, int], complex]  # of the images (excitation, emission)


class SectorSum(NamedTuple):
    """The part of one amplitude's sum over paths that lies in one final sector."""

    amplitude: int
    block: int
    ket: Weights
    bra: Weights | None

    @property
    def uses(self) -> list[tuple[int, int, float]]:
        return [(0, self.amplitude, 1.0)]


@record("DensePlan")
@dataclass(frozen=True)
class DensePlan:
    blocks: list[Block]  # the initial sector is the first
    resolvents: list[int | None]  # for each excitation, the block of H' if that is diagonalized
    parts: list[SectorSum]


def dense_plan(
    system: System,
    engine: General,
    initial: Block,
    scattering: Scattering,
    dense_shifts: float,
) -> DensePlan:
    blocks, sites = [initial], system.sites

    def place(block: Block) -> int:
        if block not in blocks:
            blocks.append(block)
        return blocks.index(block)

    resolvents: list[int | None] = []
    for path in scattering.excitations:
        inside = electrons_after(engine, initial.electrons, sites, path.absorb)
        character = intermediate_character(path, initial.character)
        size = engine.sector_size(sites, inside, character) if inside else np.inf
        small = size**2 * dense_shifts <= _DENSE_RESOLVENT and not isinstance(path.potential, Pole)
        resolvents.append(
            place(Block(system.hamiltonian + path.potential, inside, character))
            if small and inside
            else None
        )
    parts = []
    for row in characters(system.abelian):
        character = dict(zip(system.abelian, row.tolist(), strict=True))
        eigenvalues = np.array([character[g] for g in scattering.group])
        for index, amplitude in enumerate(scattering.amplitudes):
            paths = [(scattering.excitations[e], k) for e, k in amplitude.images]
            finals = [
                electrons_after(engine, initial.electrons, sites, path.absorb, path.emissions[k])
                for path, k in paths
            ]
            ket, *bra = (
                {
                    image: complex(row @ eigenvalues)
                    for image, row, final in zip(amplitude.images, weights, finals, strict=True)
                    if final and abs(row @ eigenvalues) > ABSENT * np.abs(row).sum()
                }
                for weights in (amplitude.weights, amplitude.bra)
                if weights is not None
            )
            if ket and all(bra):
                final = next(filter(None, finals))
                block = place(Block(system.hamiltonian, final, character))
                parts.append(SectorSum(index, block, ket, bra[0] if bra else None))
    return DensePlan(blocks, resolvents, parts)
