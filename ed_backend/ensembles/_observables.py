"""The lowest eigenstates of a lattice model, and the means of operators in them."""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from ed_backend.eigenbasis._levels import Levels
from ed_backend.engines._engine import UP_DOWN, Engine, electrons_after
from ed_backend.engines._groups import classes
from ed_backend.engines.general._engine import General
from ed_backend.ensembles._ground_states import SectorSearch, SectorState
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.model._operator import Operator, by_charge
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import EnsembleStates, boltzmann

_MOST_IN_A_LEVEL = 4096


def _image(
    engine: Engine, operator: Operator, state: SectorState, into: Charge, threads: int
) -> Array:
    """Return the part of operator |state> that has the state's own symmetry."""
    target = engine.sector(into, state.character)
    return np.asarray(
        engine.transfer(operator, state.sector(engine), target, threads)(state.vector)
    )


def _mean(engine: Engine, operator: Operator, state: SectorState, threads: int) -> complex:
    image = _image(engine, operator, state, state.electrons, threads)
    # A complex operator makes the image complex, and a vector's layout depends on its dtype.
    bra = engine.sector(state.electrons, state.character, image.dtype).adopt(state.vector)
    return complex(np.vdot(bra, image))


def manifold_means(
    context: Context,
    ground: EnsembleStates,
    system: System,
    operators: list[Operator],
    engine: Engine = UP_DOWN,
) -> ComplexArray:
    """Return the mean of each operator over a ground manifold. They must keep the charges."""
    known: dict[Operator, complex] = {}
    for operator in operators:
        if operator not in known:
            mean = np.mean([_mean(engine, operator, s, context.threads) for s in ground.states])
            # The whole manifold has every symmetry of H.
            known |= {g.moved(operator): complex(mean) for g in system.abelian}
    return np.array([known[operator] for operator in operators])


def thermal_sums(
    context: Context,
    levels: Levels,
    engine: General,
    sector: tuple[Charge, Character],
    ensemble: tuple[float, float],
    operators: list[Operator],
) -> ComplexArray:
    """Return Tr exp(-(H - E_0) / T) O in one sector, for O = 1 and then for each operator.

    `ensemble` is (E_0, T).
    """
    weights = boltzmann(levels.energies - ensemble[0], ensemble[1], levels.tie)
    density, space = (levels.vectors.conj() * weights) @ levels.vectors.T, engine.sector(*sector)
    matrices = (engine.sparse(each, space, space) for each in operators)
    return np.array([weights.sum(), *(each.multiply(density).sum() for each in matrices)], complex)


def _rising(
    search: SectorSearch, electrons: Charge, character: Character
) -> Iterator[tuple[float, SectorState]]:
    """Yield the eigenstates of one sector from the lowest up."""
    found, ceiling = list[Array](), search.bound + search.margin
    while True:
        h = search.hamiltonian(electrons, character)
        if not h.sector.random(0).any():
            return
        energy, vector, residual = search.next_level(h, found, ceiling, lift=2 * search.bound)
        del h  # every sector waits here, and their matrices would not fit the memory
        if vector is None:
            return
        if not residual <= 1e-6 * search.bound:
            raise InputError(f"The level at {energy:.6g} did not converge. Ask for fewer states.")
        found.append(vector)
        yield energy, SectorState(electrons, character, vector, character)


def low_states(
    context: Context,
    system: System,
    count: int,
    squared: Sequence[Sequence[Operator]],
    plain: Sequence[Operator],
    engine: Engine = UP_DOWN,
) -> tuple[RealArray, RealArray, RealArray, float]:
    """Serve `Diagonalizing.low_states`. The `squared` must have the lattice's symmetry."""
    search, threads = SectorSearch(context, system, engine), context.threads
    characters = [character for star in classes(system) for character in star]
    sectors = (_rising(search, charge, chi) for charge in system.sectors() for chi in characters)

    def square(operator: Operator, state: SectorState) -> float:
        parts = by_charge(operator).values()
        targets = [(p, electrons_after(engine, state.electrons, system.sites, p)) for p in parts]
        images = (_image(engine, part, state, into, threads) for part, into in targets if into)
        return float(sum(np.linalg.norm(image) ** 2 for image in images))

    energies, squares, means = list[float](), [], []
    for energy, state in heapq.merge(*sectors, key=lambda level: level[0]):
        if len(energies) >= count and energy > energies[-1] + search.tie:
            break
        if len(energies) > count + _MOST_IN_A_LEVEL:
            raise InputError(f"A level is over {_MOST_IN_A_LEVEL}-fold degenerate. Split it.")
        context.tick("levels", len(energies))
        energies.append(energy)
        squares.append([sum(square(operator, state) for operator in each) for each in squared])
        means.append([_mean(engine, operator, state, threads).real for operator in plain])
    return np.array(energies), np.array(squares).T, np.array(means).T, search.tie
