"""Matrix product states behind the Backend protocol."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpsrixs.model._operator import is_real
from mpsrixs.model._symmetry import System
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._final import FinalState
from mpsrixs.mps._ground import find_ground, ground_at
from mpsrixs.mps._intermediate import solve_intermediate
from mpsrixs.mps._level import LARGEST_BOND, Level, bond_ladder
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, Grids, Outcome, Piece, Pole, Scattering, Settings

_BASELINE = 0.3 * GIB
_WHOLE_BOND = 128  # MSBiCG on whole states gets no further than this unless asked to


class MpsBackend:
    name = "mps"
    default_accuracy = 1e-2
    compares_levels = True

    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.chain, self.grids, self.settings = Chain(system), grids, settings
        self._bonds = bond_ladder(
            system.sites,
            settings.max_bond or (_WHOLE_BOND if settings.method == "msbicg-whole" else None),
        )
        self._memory = math.inf

    def refusal(self, memory: int) -> str | None:
        if not self.chain.system.line:
            return (
                "The mps backend needs an open lattice. Set lattice.periodic = false, or "
                "solver.backend = 'ed'."
            )
        if self.chain.sites < 2:
            return "The mps backend needs two sites at least. Use solver.backend = 'ed'."
        return None

    def _bytes(self, bond: int) -> float:
        # A state keeps about a tenth of its 4 bond^2 entries on each site. Some hundred are alive.
        sites = self.chain.sites
        return _BASELINE + 0.4 * min(bond, 4 ** (sites // 2)) ** 2 * sites * 8 * (200 + 3 * sites)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        operators = [self.chain.system.hamiltonian]
        for excitation in scattering.excitations:
            operators += [
                excitation.absorb,
                *excitation.emissions,
                *([] if isinstance(excitation.potential, Pole) else [excitation.potential]),
            ]
        centre = any(amplitude.bra is not None for amplitude in scattering.amplitudes)
        bond = min(
            self._bonds[-1], round(100 * self.chain.reach * (1e-2 / self.settings.accuracy) ** 0.3)
        )
        refusal = None
        if centre and not all(map(is_real, operators)):
            refusal = (
                "solver.core_sum = 'centre' on the mps backend needs real operators. Use 'exact'."
            )
        elif self._bytes(self._bonds[1]) > memory:
            refusal = (
                f"The mps backend needs {self._bytes(self._bonds[1]) / GIB:.3g} GiB of memory at "
                f"least, and {memory / GIB:.3g} GiB is the limit. Raise solver.memory_limit; a "
                "shorter chain would fit."
            )
        kets = len({a.weights.tobytes() for a in scattering.amplitudes})
        rank = min(2 * len(self.grids.shifts), 10)
        steps = 10 * self.chain.hopping / self.grids.frequencies.imag.min()
        seconds = 1e-2 * kets * rank * steps * self.chain.sites * (bond / 100) ** 2
        sizes = {"bond dimension": f"about {bond}; at most {self._bonds[-1]}"}
        return Estimate(min(self._bytes(bond), memory), seconds, sizes, refusal)

    def levels(self) -> int:
        return len(self._bonds)

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        following = self._bonds[min(len(errors), len(self._bonds) - 1)]
        stalled = len(errors) > 4 and not min(errors[-2:]) < 0.9 * min(errors[:-2])
        # A wider bond cannot mend a doubtful ground state, once the map itself has settled.
        settled = errors[-1] <= self.settings.accuracy and self.settings.method != "msbicg-whole"
        return stalled or settled or self._bytes(following) > self._memory

    def advice(self, level: int) -> str:
        bond = self._bonds[level]
        if level + 1 == len(self._bonds):
            return (
                f"The bond dimension stopped at its cap of {bond}. Raise solver.max_bond, to "
                f"{2 * bond} or so."
            )
        if self._bytes(self._bonds[level + 1]) > self._memory:
            return f"Memory stopped the bond dimension at {bond}. Raise solver.memory_limit."
        return (
            f"The error had stopped falling at bond dimension {bond}. The map may be zero by "
            "symmetry, or spectrum.omega may miss its weight."
        )

    def ground(self, level: int) -> Task:
        settled = max(10 * self.settings.accuracy**2, 1e-10) * self.chain.hopping
        settings = {
            "chain": self.chain,
            "settled": settled,
            "max_bond": self.settings.max_bond or LARGEST_BOND,
        }
        return Task("mps-ground", find_ground, settings=settings)

    def as_quimb(self, runner: Runner) -> tuple[list[Any], Any]:
        from mpsrixs.mps._quimb import quimb_mpo, quimb_mps

        (ground,) = runner.compute([self.ground(0)])
        return [quimb_mps(state) for state in ground.states], quimb_mpo(self.chain.mpo())

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        self._memory = runner.environment.memory
        now = Level(level, self._bonds[level], self.settings.accuracy)
        manifold = Task(
            "mps-manifold",
            ground_at,
            (ground,),
            {"chain": self.chain, "bond": now.bond, "cutoff": now.cutoff / 10},
        )
        (summary,) = runner.compute([ground.part("summary")])
        outcomes = [
            self._scatter(runner, now, summary, manifold, scattering) for scattering in scatterings
        ]
        runner.release([manifold])
        return outcomes

    def _scatter(
        self, runner: Runner, level: Level, summary: Any, manifold: Task, scattering: Scattering
    ) -> Outcome:
        shared = {
            "chain": self.chain,
            "member": scattering.member,
            "shifts": self.grids.shifts,
            "level": level,
            "method": self.settings.method,
            "tolerance": self.settings.tolerance,
        }
        solves = [
            Task("mps-intermediate", solve_intermediate, (manifold,), shared | {"excitation": e})
            for e in scattering.excitations
        ]
        reports = runner.compute([task.part("report") for task in solves], keep=[manifold, *solves])
        # With the centre site, all momenta of a channel share one ket.
        groups: dict[Any, list[int]] = {}
        for k, amplitude in enumerate(scattering.amplitudes):
            groups.setdefault(
                (amplitude.images, amplitude.weights.tobytes(), amplitude.bra is None and k), []
            ).append(k)
        finals = [
            FinalState(
                runner,
                self.chain,
                level,
                self.grids,
                summary,
                manifold,
                scattering,
                solves,
                reports,
                [scattering.amplitudes[k] for k in group],
            )
            for group in groups.values()
        ]
        pieces: dict[int, Piece] = {}
        for group, found in zip(
            groups.values(), runner.each(len(finals), lambda k: finals[k].pieces()), strict=True
        ):
            pieces |= dict(zip(group, found, strict=True))
        runner.release(solves)
        details = {"bond_dimension": level.bond, **summary.details}
        for found_details in (
            *(report.details for report in reports),
            *(final.details for final in finals),
        ):
            details |= {
                name: max(value, details.get(name, 0))
                for name, value in found_details.items()
                if name != "outlines"
            }
        return Outcome(
            [pieces[k] for k in sorted(pieces)],
            [replace(report, details={}) for report in reports],
            details,
        )
