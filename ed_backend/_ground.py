"""Every degenerate ground state, from a search over all symmetry sectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ed_backend._budget import stored_vectors
from ed_backend._hamiltonian import Hamiltonian
from ed_backend._sector import Sector
from ed_backend._space import ThreadedSpace
from ed_backend._transfer import permutation, transfer
from mpsrixs._errors import InputError
from mpsrixs.krylov._lanczos import lanczos_lowest, ritz_vector
from mpsrixs.krylov._solution import shifted_product
from mpsrixs.krylov._space import Array, combine, gram, norm
from mpsrixs.model._operator import added_charge, is_real, largest, norm_bound
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System, characters, identity, snapped, total_spin
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._backend import Ground, GroundSummary

_DEGENERATE = 1e-9  # of the largest term in H
_RESIDUAL, _SCREENING = 3e-13, 1e-5  # of a bound on |H|
_MIXING = 1e-4  # the largest admixture of a nearby level that goes unreported
# A random guess has the weight 1 / dimension on each level. It has this much less, and so can
# hide the level from the search, about once in a million.
_UNSEEN = 1e-12
_MOST_STATES = 1024


@record("SectorState")
@dataclass(frozen=True)
class SectorState:
    electrons: Charge
    character: Character  # of the sector that the vector is stored in
    vector: Array
    eigenvalues: Character  # under every site permutation that the state is known to respect

    def sector(self) -> Sector:
        return Sector(self.electrons, self.character, self.vector.dtype)


def _classes(system: System) -> list[list[Character]]:
    """Group the sectors that the point group or time reversal gives the same levels."""
    group, table = system.abelian, characters(system.abelian)
    images = [
        table[:, [group.index(p.after(g).after(p.inverse())) for g in group]]
        for p in system.point_group
    ]
    if is_real(system.hamiltonian):
        images += [image.conj() for image in images]
    leader = np.min([np.argmax((image @ table.conj().T).real, axis=1) for image in images], axis=0)
    rows = [dict(zip(group, row.tolist(), strict=True)) for row in table]
    return [[rows[k] for k in np.flatnonzero(leader == first)] for first in np.unique(leader)]


class _Search:
    def __init__(self, context: Context, system: System) -> None:
        self.context, self.system = context, system
        self.space = ThreadedSpace(context.threads)
        self.scale = largest(system.hamiltonian) or 1.0
        self.bound = norm_bound(system.hamiltonian) or 1.0

    def hamiltonian(self, electrons: Charge, character: Character) -> Hamiltonian:
        return Hamiltonian(
            self.system.hamiltonian, Sector(electrons, character), 0, self.context.threads
        )

    def screen(self, electrons: Charge, character: Character, best: float) -> float:
        """Return the rough lowest level of a sector, or infinity if it is surely above `best`."""
        h = self.hamiltonian(electrons, character)
        guess = h.sector.random(0)
        if not guess.any():
            return math.inf
        rough = _SCREENING * self.bound
        with self.context.monitor("lanczos", "ground state: sectors", rough) as monitor:
            return lanczos_lowest(
                self.space,
                h,
                guess,
                atol=_RESIDUAL * self.bound,
                rough=rough,
                capacity=1,
                ceiling=best + _DEGENERATE * self.scale,
                unseen=_UNSEEN / len(guess),
                monitor=monitor,
            )[0]

    def next_level(
        self, h: Hamiltonian, lower: list[Array], ceiling: float
    ) -> tuple[float, Array | None, float]:
        """Return the lowest level orthogonal to `lower`, with its vector and true residual."""
        space, atol = self.space, _RESIDUAL * self.bound

        def lifted(x: Array) -> Array:
            y = h(x)
            for state in lower:
                y = space.axpy(4 * self.scale * space.inner(state, x), state, y)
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
                unseen=_UNSEEN / len(guess),
                monitor=monitor,
            )
            if energy > ceiling:
                return energy, None, 0.0
            vector = ritz_vector(space, lifted, run, monitor)
        return energy, vector, norm(space, shifted_product(space, h, energy, vector))

    def levels(
        self, electrons: Charge, character: Character, best: float, slot: str
    ) -> Iterator[tuple[float, Array, float]]:
        """Yield the levels of a sector that lie at `best` or below, and those too close to call."""
        h = self.hamiltonian(electrons, character)
        margin = max(_DEGENERATE * self.scale, _RESIDUAL * self.bound / _MIXING)
        found: list[Array] = []
        while len(found) <= _MOST_STATES:
            search = partial(self.next_level, h, found, best + margin)
            energy, vector, residual = self.context.remember(f"{slot} level {len(found)}", search)
            if vector is None:
                return
            found.append(vector)
            best = min(best, energy)
            yield energy, vector, residual

    def lowest(self) -> tuple[float, list[tuple[Charge, Character, list[Array]]], list[str]]:
        sectors = self.system.sectors()[: 1 if self.system.spin_rotation else None]
        classes = [(electrons, alike) for electrons in sectors for alike in _classes(self.system)]
        rough: list[float] = []
        for k, (electrons, alike) in enumerate(classes):
            screen = partial(self.screen, electrons, alike[0], min(rough, default=math.inf))
            rough.append(self.context.remember(f"sector {k}", screen))
        best, tie, found = min(rough), _DEGENERATE * self.scale, []
        for k in np.argsort(rough, kind="stable")[: np.isfinite(rough).sum()]:
            electrons, alike = classes[k]
            for m, character in enumerate(alike):
                if not (levels := list(self.levels(electrons, character, best, f"sector {k}.{m}"))):
                    break
                best = min(best, levels[0][0])
                found.append(((k, m), electrons, character, levels))
        manifold, problems = [], []
        for _, electrons, character, levels in sorted(found, key=lambda entry: entry[0]):
            if inside := [level for level in levels if level[0] <= best + tie]:
                manifold.append((electrons, character, [vector for _, vector, _ in inside]))
                residual = max(residual for _, _, residual in inside)
                gap = min(
                    (energy - best for energy, _, _ in levels[len(inside) :]), default=math.inf
                )
                if not residual <= min(100 * _RESIDUAL * self.bound, _MIXING * gap):
                    problems.append(
                        f"The ground state is uncertain: its residual is {residual:.1e}, and the "
                        f"gap {gap:.1e}. Split the levels with a small term in model.extra."
                    )
        return best, manifold, problems

    def multiplet(
        self, electrons: Charge, character: Character, vectors: list[Array], step: str
    ) -> Iterator[tuple[Charge, Character, list[Array]]]:
        """Yield the states that repeated S+ or S- reaches."""
        ladder = total_spin(self.system.sites, step)
        change = added_charge(ladder)
        while True:
            source = Sector(electrons, character, vectors[0].dtype)
            electrons = (electrons[0] + change[0], electrons[1] + change[1])
            if min(electrons) < 0 or max(electrons) > self.system.sites:
                return
            move = transfer(ladder, source, Sector(electrons, character), self.context.threads)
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
        system, sector = self.system, Sector(electrons, character, vector.dtype)
        eigenvalues, abelian = dict(character), dict(character)
        for p in system.point_group:
            keeps_sector = all(
                abs(character[p.after(g).after(p.inverse())] - value) < 1e-9
                for g, value in character.items()
            )
            if p not in eigenvalues and keeps_sector:
                value = self.eigenvalue(
                    vector, permutation(p, sector, self.context.threads)(vector)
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
            value = self.eigenvalue(vector, sector.spins_exchanged(vector))
            flip = identity(system.sites, flip=True)
            abelian |= (
                {}
                if value is None
                else {g.after(flip): chi * value for g, chi in character.items()}
            )
        return SectorState(electrons, character, vector, eigenvalues), abelian


def find_ground(context: Context, system: System) -> Ground:
    search = _Search(context, system)
    energy, manifold, problems = search.lowest()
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
    summary = GroundSummary(
        energy,
        [s.electrons for s in states],
        [c for _, c in members],
        problems,
        {"eigenvalues": [s.eigenvalues for s in states]},
    )
    return Ground(summary, states)
