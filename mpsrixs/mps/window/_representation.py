"""Windows in a uniform MPS as a representation: which tasks make up each step of the formula."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import added_charge, support
from mpsrixs.mps._budget import Budget, Lessons, tightened
from mpsrixs.mps.uniform._search import GroundCheck
from mpsrixs.mps.window._final import whole_spectra
from mpsrixs.mps.window._lattice_sum import Waves
from mpsrixs.mps.window._runs import Runs
from mpsrixs.mps.window._scattered import solve_in_window
from mpsrixs.mps.window._spectral_function import Evolution
from mpsrixs.mps.window._vectors import Expanded, final_vectors, stacked
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._formula import Pass
from mpsrixs.spectra._scattering import Amplitude, Excitation, Grids, Pole, Scattering
from mpsrixs.spectra._spectra import PartialSpectrum, SolveReport, largest_of


class _SharedVectors(NamedTuple):
    """The maps that one time evolution gives: some final states, each at all momenta."""

    number: int
    amplitudes: list[list[int]]  # [sum, q]

    @property
    def uses(self) -> list[tuple[int, int, float]]:
        return [(k, amplitude, 1.0) for k, amplitude in enumerate(chain(*self.amplitudes))]


def _weights(sums: list[Amplitude]) -> tuple[list[tuple[int, int]], Array]:
    """Return the images O1 x that some final states use, and the weights of these.

    The weights are [final state, image, scatterer].
    """
    images = sorted({image for each in sums for image in each.images})
    weights = np.zeros((len(sums), len(images), sums[0].weights.shape[1]), complex)
    for row, each in zip(weights, sums, strict=True):
        row[list(map(images.index, each.images))] = each.weights
    return images, weights


def shared_vectors(scattering: Scattering) -> Iterator[list[list[int]]]:
    """Yield the indices of the amplitudes that share a time evolution, as [final state, q].

    Final states evolve together only if that takes fewer vectors, as when many polarizations mix
    the same two spin channels.
    """
    amplitudes, sums = scattering.amplitudes, list[list[int]]()
    for k, each in enumerate(amplitudes):
        if k and each.weights is amplitudes[k - 1].weights:
            sums[-1].append(k)
        else:
            sums.append([k])
    alike: dict[Any, list[list[int]]] = {}
    for own in sums:
        first = amplitudes[own[0]]
        assert first.wave
        waves = b"".join(amplitudes[k].wave.phases.tobytes() for k in own)  # type: ignore[union-attr]
        key = _charge(scattering, first), first.wave.places.tobytes(), waves
        alike.setdefault(key, []).append(own)
    for group in alike.values():
        _, weights = _weights([amplitudes[own[0]] for own in group])
        independent = np.linalg.matrix_rank(weights.reshape(len(group), -1)) == len(group)
        yield from [[own] for own in group] if independent else [group]


def _charge(scattering: Scattering, amplitude: Amplitude) -> tuple[int, ...]:
    e, k = amplitude.images[0]
    path = scattering.excitations[e]
    up, down = np.add(added_charge(path.absorb), added_charge(path.emissions[k])).tolist()
    spin = path.ranks[k] if path.ranks else up - down  # that of a multiplet's top state
    return (up + down + spin) // 2, (up + down - spin) // 2


def _mean_report(reports: list[SolveReport]) -> SolveReport:
    """Average the XAS of one core-hole solve over a supercell, and keep the worst residuals."""
    return SolveReport(
        np.mean([each.absorption for each in reports], axis=0),
        np.max([each.residuals for each in reports], axis=0),
        sum(each.matvecs for each in reports),
        [shortfall for each in reports for shortfall in each.shortfalls],
        largest_of(*(each.details for each in reports)),
        np.mean([each.absorption_error for each in reports], axis=0),  # type: ignore[arg-type]
    )


Maps = tuple[list[PartialSpectrum], dict[str, Any]]


@dataclass
class WindowRepresentation:
    """The formula's `Representation` for one uniform ground state, at one bond dimension."""

    runner: Runner
    grids: Grids
    options: SolverOptions
    budget: Budget
    manifold: Task
    check: GroundCheck
    lessons: Lessons
    details: dict[str, Any] = field(default_factory=dict)  # what the final states have needed

    def passes(self, scattering: Scattering) -> list[Pass[_SharedVectors]]:
        def with_pole(path: Excitation) -> Excitation:
            """If nothing acts, the intermediate state is |G> and the resolvent a number."""
            acts = path.potential or support(path.absorb)
            return path if acts else replace(path, potential=Pole(0.0))

        paths = tuple(map(with_pole, scattering.excitations))
        sums = [_SharedVectors(*each) for each in enumerate(shared_vectors(scattering))]
        return [Pass(replace(scattering, excitations=paths), sums, range(len(paths)), slice(None))]

    def scattered(self, work: Pass[_SharedVectors], excitation: int) -> list[Task]:
        """Return the task that solves a core hole, for each cell of the supercell."""
        stage = "window-intermediate"
        settings = {
            "member": work.scattering.member,
            "path": work.scattering.excitations[excitation],
            "shifts": self.grids.shifts,
            "budget": self.budget,
            "method": self.options.method,
            "tolerance": self.options.tolerance,
        }
        cells = range(self.check.cell.cells)
        return [
            Task(stage, solve_in_window, (self.manifold,), settings | {"cell": c}) for c in cells
        ]

    def _vectors(
        self, images: dict[int, list[Task]], sums: list[Amplitude], member: int, budget: Budget
    ) -> tuple[list[list[Task]], list[list[Expanded]]]:
        """Sum the paths of each scatterer into a few basis states, in each cell of the supercell.

        Return the tasks that hold those states, and their summaries, both as [cell][scatterer].
        """
        used, weights = _weights(sums)

        def task(cell: int, own: Array) -> Task:
            rows = np.flatnonzero(own.any(axis=0)).tolist() or [0]
            inputs = self.manifold, *(images[used[row][0]][cell] for row in rows)
            settings = {"emissions": [used[row][1] for row in rows], "weights": own[:, rows]}
            settings |= {"member": member, "budget": budget}
            return Task("window-vectors", final_vectors, inputs, settings)

        scatterers = np.moveaxis(weights, 2, 0)
        tasks = [[task(cell, own) for own in scatterers] for cell in range(self.check.cell.cells)]
        flat = list(chain(*tasks))
        found = iter(self.runner.compute([each.part("summary") for each in flat], keep=flat))
        return tasks, [[next(found) for _ in row] for row in tasks]

    def _true_means(self, work: Pass[_SharedVectors], sums: list[Amplitude], means: Array) -> Array:
        """Return the part of the elastic amplitudes <G|F> that is not due to false order.

        `means` and the result are [cell, scatterer, final state, z].
        """
        system = self.check.cell.system
        if any(_charge(work.scattering, sums[0])) and not system.spin_rotation:
            return 0 * means  # rotations about z cannot be broken, short of a ferromagnet
        harmonics = np.fft.fft(means, axis=0, norm="forward")
        harmonics[~np.array(self.check.lasting)] = 0
        if self.check.invented:
            harmonics[0] = 0
        for member in range(self.check.invented):
            partner = replace(work, scattering=replace(work.scattering, member=member))
            images = {e: self.scattered(partner, e) for e in work.excitations}
            tasks, expanded = self._vectors(images, sums, member, self.budget)
            harmonics[0] += stacked(expanded, "means").mean(axis=0) / self.check.invented
            if member != work.scattering.member:
                self.runner.release(list(chain(*tasks)))
        return np.fft.ifft(harmonics, axis=0, norm="forward")

    def combined(
        self, work: Pass[_SharedVectors], images: dict[int, list[Task]], paths: _SharedVectors
    ) -> Callable[[], Maps]:
        """Return a function that sums the paths, evolves the final states, and gives the maps."""
        scattering, member, cell = work.scattering, work.scattering.member, self.check.cell
        sums, name = (
            [scattering.amplitudes[own[0]] for own in paths.amplitudes],
            (member, paths.number),
        )
        budget = replace(self.budget, contrast=self.lessons.contrasts.get(name, 1.0))
        each_q = (scattering.amplitudes[k].wave for k in paths.amplitudes[0])
        waves = Waves(list(filter(None, each_q)), cell.cells)
        reach = waves.reach(budget.correlation_tolerance / 3)

        def maps() -> Maps:
            tasks, expanded = self._vectors(images, sums, member, budget)
            true = self._true_means(work, sums, stacked(expanded, "means"))
            runs = Runs(self.runner, budget, self.manifold, member, reach)
            positive = not cell.purified and sum(_charge(scattering, sums[0])) == 0
            passes = self.lessons.passes.setdefault(name, {})
            evolution = Evolution(runs, cell, self.grids, waves, tasks, expanded, positive, passes)
            spectra, contrast = whole_spectra(evolution, true, self.check)
            self.lessons.contrasts[name] = min(budget.contrast, tightened(contrast, 2))
            self.runner.release(list(chain(*tasks)))
            return spectra, evolution.details

        return maps

    def evaluate(
        self, images: list[list[Task]], finals: list[Callable[[], Maps]]
    ) -> tuple[list[SolveReport], list[list[PartialSpectrum]]]:
        solves = list(chain(*images))
        reports = iter(self.runner.compute([task.part("report") for task in solves], keep=solves))
        found = list(self.runner.each(len(finals), lambda k: finals[k]()))
        self.runner.release(solves)
        self.details = largest_of(*(details for _, details in found))
        return [_mean_report([next(reports) for _ in row]) for row in images], [x for x, _ in found]
