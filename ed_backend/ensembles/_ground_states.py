"""The ground manifold: every degenerate ground state, from Lanczos in all symmetry sectors.

Each level that is found is shifted up out of the way (Hotelling deflation), and the sector is
searched again until no level is left at the lowest energy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ed_backend.engines._engine import UP_DOWN, Engine, electrons_after
from ed_backend.engines._groups import classes, keeps
from ed_backend.engines._memory import ground_bytes, stored_vectors
from ed_backend.engines._space import ThreadedSpace
from ed_backend.ensembles._screening import RESIDUAL, SCREENING_RESIDUAL, UNSEEN, Screen
from mpsrixs._errors import InputError
from mpsrixs.krylov._lanczos import lanczos_lowest, ritz_vector
from mpsrixs.krylov._solution import shifted_product
from mpsrixs.krylov._space import Array, combine, gram, norm
from mpsrixs.model._operator import largest
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System, identity, snapped
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import Ensemble, EnsembleStates, tie_of
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_MIXING = 1e-4  # the largest admixture of a nearby level that goes unreported
_MOST_STATES = 1024
_ONE_BY_ONE = 8  # more states are raised at once, from a copy

_Level = tuple[float, Array, float]  # energy, vector and true residual
_Found = list[tuple[tuple[int, ...], Charge, Character, list[_Level]]]  # with a key to sort by


@record("SectorState")
@dataclass(frozen=True)
class SectorState:
    electrons: Charge
    character: Character  # of the sector that the vector is stored in
    vector: Array
    eigenvalues: Character  # under every site permutation that the state is known to respect

    def sector(self, engine: Engine = UP_DOWN) -> Any:
        return engine.sector(self.electrons, self.character, self.vector.dtype)


class SectorSearch:
    def __init__(self, context: Context, system: System, engine: Engine) -> None:
        self.context, self.system, self.engine = context, system, engine
        self.space = ThreadedSpace(context.threads)
        self.scale = largest(system.hamiltonian) or 1.0
        self.bound = system.norm_bound() or 1.0
        self.tie = tie_of(system.hamiltonian)
        self.margin = max(self.tie, RESIDUAL * self.bound / _MIXING)
        sectors = system.sectors()[: 1 if system.spin_rotation else None]
        self.classes = [(electrons, alike) for electrons in sectors for alike in classes(system)]

    def hamiltonian(self, electrons: Charge, character: Character) -> Any:
        sector = self.engine.sector(electrons, character)
        return self.engine.hamiltonian(self.system.hamiltonian, sector, 0, self.context.threads)

    def next_level(
        self, h: Any, lower: list[Array], ceiling: float, lift: float = 0.0
    ) -> tuple[float, Array | None, float]:
        """Return the lowest level orthogonal to `lower`, with its vector and true residual.

        The states in `lower` are raised past `ceiling`, which lies about `lift` above them. A level
        that is sure to lie above the ceiling is not converged, and has no vector.
        """
        space, atol = ThreadedSpace(self.context.threads, spare=1), RESIDUAL * self.bound

        many = np.array(lower) if len(lower) > _ONE_BY_ONE else None

        def lifted(x: Array) -> Array:
            y = h(x)
            if many is not None:
                return space.axpy(4 * self.scale + lift, (many @ x.conj()).conj() @ many, y)
            for state in lower:
                y = space.axpy((4 * self.scale + lift) * space.inner(state, x), state, y)
            return y

        guess = h.sector.random(len(lower))
        with self.context.monitor("lanczos", "ground state", atol) as monitor:
            capacity = stored_vectors(guess.nbytes, self.context.memory)
            energy, run = lanczos_lowest(
                space,
                lifted,
                guess,
                atol=atol,
                capacity=capacity,
                ceiling=ceiling,
                unseen=UNSEEN / len(guess),
                monitor=monitor,
            )
            if energy > ceiling:
                return energy, None, 0.0
            vector = ritz_vector(space, lifted, run, monitor)
        return energy, vector, norm(space, shifted_product(space, h, energy, vector))

    def levels(
        self, electrons: Charge, character: Character, best: float, slot: str
    ) -> Iterator[_Level]:
        """Yield the levels of a sector that lie at `best` or below, and those too close to call."""
        h = self.hamiltonian(electrons, character)
        needed, limit = (
            ground_bytes(h.sector.size * h.sector.dtype.itemsize, 0),
            self.context.memory,
        )
        if needed > limit:
            raise InputError(
                f"The ground state has less symmetry than planned, and needs {needed / GIB:.3g} "
                f"GiB of memory. {limit / GIB:.3g} GiB is the limit (solver.memory_limit, or what "
                "is free)."
            )
        found: list[Array] = []
        while len(found) <= _MOST_STATES:
            search = partial(self.next_level, h, found, best + self.margin)
            energy, vector, residual = self.context.remember(f"{slot} level {len(found)}", search)
            if vector is None:
                return
            found.append(vector)
            best = min(best, energy)
            yield energy, vector, residual

    def by_momentum(self) -> _Found:
        """Estimate the lowest level of each sector, and converge those that may be the lowest."""
        screen, estimates = (
            Screen(self.context, self.system, self.engine, "float64", self.tie),
            list[float](),
        )

        def level(electrons: Charge, character: Character) -> float:
            return screen.lowest(electrons, character, min(estimates, default=math.inf))[0]

        for k, (electrons, alike) in enumerate(self.classes):
            estimates.append(
                self.context.remember(f"sector {k}", partial(level, electrons, alike[0]))
            )
        best = min(estimates)
        found: _Found = []
        for k in np.argsort(estimates, kind="stable")[: np.isfinite(estimates).sum()]:
            electrons, alike = self.classes[k]
            for m, character in enumerate(alike):
                if not (levels := list(self.levels(electrons, character, best, f"sector {k}.{m}"))):
                    break
                best = min(best, levels[0][0])
                found.append(((k, m), electrons, character, levels))
        return found

    def by_momentum_and_parity(self) -> _Found:
        """Screen the sectors in single precision, and find each level that is kept in double."""
        found: _Found = []

        def lowest(more: _Found) -> float:
            return min((levels[0][0] for *_, levels in found + more), default=math.inf)

        def search(sectors: dict[tuple[int, int], tuple[Charge, Character]], slot: str) -> _Found:
            for precision, again in (("float32", ""), ("float64", " in double")):
                screen = Screen(self.context, self.system, self.engine, precision, self.margin)
                left = screen.survivors(list(sectors.values()), lowest([]), slot + again)
                more: _Found = []
                for j, (estimate, k, part) in enumerate(left):
                    place, (electrons, _) = list(sectors.items())[k]
                    key, ceiling = (
                        (*place, j),
                        min(lowest(more), estimate + SCREENING_RESIDUAL * self.bound),
                    )
                    if levels := list(self.levels(electrons, part, ceiling, f"part {key}{again}")):
                        more.append((key, electrons, part, levels))
                # A level that rounding made up would have dismissed the true ones.
                if not left or lowest(more) <= left[0][0] + screen.rounding:
                    break
            return more

        leaders = {(k, 0): (e, alike[0]) for k, (e, alike) in enumerate(self.classes)}
        found += search(leaders, "leader")
        low = [key[0] for key, _, _, levels in found if levels[0][0] <= lowest([]) + self.margin]
        for k in dict.fromkeys(low):
            electrons, alike = self.classes[k]
            others = {(k, m): (electrons, alike[m]) for m in range(1, len(alike))}
            found += search(others, f"like {k}")
        return found

    def manifold(
        self, found: _Found
    ) -> tuple[float, list[tuple[Charge, Character, list[Array]]], list[Shortfall]]:
        best = min(levels[0][0] for *_, levels in found)
        manifold, shortfalls = [], []
        for _, electrons, character, levels in sorted(found, key=lambda entry: entry[0]):
            if inside := [level for level in levels if level[0] <= best + self.tie]:
                manifold.append((electrons, character, [vector for _, vector, _ in inside]))
                residual = max(residual for _, _, residual in inside)
                gap = min(
                    (energy - best for energy, _, _ in levels[len(inside) :]), default=math.inf
                )
                if not residual <= min(100 * RESIDUAL * self.bound, _MIXING * gap):
                    shortfalls.append(Shortfall(Cause.GROUND_RESIDUAL, residual, gap))
        return best, manifold, shortfalls

    def multiplet(
        self, electrons: Charge, character: Character, vectors: list[Array], step: str
    ) -> Iterator[tuple[Charge, Character, list[Array]]]:
        """Yield the other states of a spin multiplet, by repeated S+ or S-."""
        ladder = self.system.total_spin(step)
        engine, threads = self.engine, self.context.threads
        while following := electrons_after(engine, electrons, self.system.sites, ladder):
            source, electrons = engine.sector(electrons, character, vectors[0].dtype), following
            move = engine.transfer(ladder, source, engine.sector(electrons, character), threads)
            moved = [move(vector) for vector in vectors]
            values, rotation = np.linalg.eigh(gram(self.space, moved, moved))
            alive = values > 0.5  # S(S+1) - m(m+1) is a whole number
            if not alive.any():
                return
            if alive.all():  # the symmetric root has no arbitrary signs
                mixing = rotation / np.sqrt(values) @ rotation.conj().T
            else:
                mixing = rotation[:, alive] / np.sqrt(values[alive])
            vectors = list(combine(self.space, moved, mixing))
            yield electrons, character, vectors

    def eigenvalue(self, vector: Array, moved: Array) -> complex | None:
        value = snapped(self.space.inner(vector, moved), 4 * len(self.system.abelian))
        return value if np.linalg.norm(moved - value * vector) < 1e-7 else None

    def classify(
        self, electrons: Charge, character: Character, vector: Array
    ) -> tuple[SectorState, Character]:
        """Test which further symmetries a state has. A degenerate one may have none."""
        system, sector = self.system, self.engine.sector(electrons, character, vector.dtype)
        eigenvalues, translations = dict(character), {g: character[g] for g in system.abelian}
        abelian = dict(translations)
        for p in system.point_group:
            if p not in eigenvalues and keeps(p, character):
                value = self.eigenvalue(
                    vector, self.engine.permutation(p, sector, self.context.threads)(vector)
                )
                if value is not None:
                    eigenvalues |= {
                        g.after(p): snapped(chi * value, 4 * len(character))
                        for g, chi in character.items()
                    }
        if any(
            g.after(p) not in eigenvalues
            for p in system.point_group
            if p in eigenvalues
            for g in eigenvalues
        ):
            eigenvalues = dict(character)  # a borderline test has left no group
        if system.spin_inversion and electrons[0] == electrons[1]:
            value = self.eigenvalue(vector, *self.engine.spins_exchanged(sector, [vector]))
            flip = identity(system.sites, flip=True)
            abelian |= (
                {}
                if value is None
                else {g.after(flip): chi * value for g, chi in translations.items()}
            )
        return SectorState(electrons, character, vector, eigenvalues), abelian


def find_ground(
    context: Context, system: System, point_group: bool = False, engine: Engine = UP_DOWN
) -> EnsembleStates:
    search = SectorSearch(context, system, engine)
    found = search.by_momentum_and_parity() if point_group else search.by_momentum()
    energy, manifold, shortfalls = search.manifold(found)
    if system.spin_rotation:
        manifold += [
            more for part in manifold for step in "+-" for more in search.multiplet(*part, step)
        ]
    if sum(len(vectors) for _, _, vectors in manifold) > _MOST_STATES:
        raise InputError(
            f"The ground state is more than {_MOST_STATES}-fold degenerate. "
            "Split it with a hopping, or a small term in model.extra."
        )
    members = [
        search.classify(e, character, v) for e, character, vectors in manifold for v in vectors
    ]
    states = [state for state, _ in members]
    numbers = [(state.electrons, abelian, state.eigenvalues) for state, abelian in members]
    return EnsembleStates(Ensemble.of_manifold(energy, numbers, shortfalls), states)
