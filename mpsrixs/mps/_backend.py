"""Matrix product states behind the Backend protocol."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs.model._operator import added_charge, commutes, is_real
from mpsrixs.model._symmetry import System
from mpsrixs.mps._amplitudes import Amplitudes
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._complete import complete_bond
from mpsrixs.mps._final import Evolution
from mpsrixs.mps._ground import GroundCheck, find_ground, ground_at
from mpsrixs.mps._intermediate import solve_intermediate
from mpsrixs.mps._level import LARGEST_BOND, Level, bond_ladder
from mpsrixs.mps._uncut import uncut_task
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Estimate,
    Excitation,
    Grids,
    GroundSummary,
    Outcome,
    Piece,
    Pole,
    Scattering,
    Settings,
)

# Every other piece is named after the ground state's. So a new number here renames them all.
GROUND_STAGE, _EARLIER_STAGE = "mps-ground-2", "mps-ground"
_EVOLUTION_DETAILS = ("time_step", "time_reached", "discarded_weight_final")
_CHEAP_COMPLETE_BOND = 300  # up to here, one uncut level is faster than two cut ones
# Steps in time multiply as the largest term over eta, and Lanczos steps far more slowly.
_WIDE_BAND, _WIDE_BAND_COMPLETE_BOND = 200, 1024
_BASELINE = 0.3 * GIB
_WHOLE_BOND = 128  # MSBiCG on whole states gets no further than this unless asked to


def _tightened(ratio: float, base: int) -> float:
    """Round down to a power, at most 1, so that a small change of the job renames no piece."""
    return float(base ** min(0, math.floor(math.log(max(ratio, 1e-4), base))))


class MpsBackend:
    name = "mps"
    default_accuracy = 1e-2

    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.chain, self.grids, self.settings = Chain.of(system), grids, settings
        self._bonds = bond_ladder(
            system.sites,
            settings.max_bond or (_WHOLE_BOND if settings.method == "msbicg-whole" else None),
        )
        self._memory = math.inf
        # What the levels so far have learnt.
        self._now = Level(0, self._bonds[0], settings.accuracy)
        self._cancellation = 1.0
        self._contrasts: dict[tuple[int, int], float] = {}

    def refusal(self, memory: int) -> str | None:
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
        whole_states = self.settings.method == "msbicg-whole"
        if self._now.complete and not whole_states:
            return True
        following = self._bonds[min(len(errors), len(self._bonds) - 1)]
        stalled = len(errors) > 4 and not min(errors[-2:]) < 0.9 * min(errors[:-2])
        # A wider bond cannot mend a doubtful ground state, once the map itself has settled.
        settled = errors[-1] <= self.settings.accuracy and not whole_states
        return stalled or settled or self._bytes(following) > self._memory

    def advice(self, level: int, source: str) -> str:
        bond, tolerance = self._now.bond, self.settings.tolerance
        cause = f"Most of it comes from the {source}. " if source else ""
        if tolerance and source == "intermediate state":
            return f"{cause}Lower solver.tolerance = {tolerance:g}, or leave it out."
        if self._now.complete:
            return (
                f"{cause}Nothing was truncated, so rounding sets the limit: the map is a tiny "
                "difference of large terms. Ask for less with solver.accuracy."
            )
        return cause + self._bond_advice(level, bond)

    def _bond_advice(self, level: int, bond: int) -> str:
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

    def outdated(self, store: Store) -> str | None:
        if not store.names(_EARLIER_STAGE) or store.names(GROUND_STAGE):
            return None
        return (
            f"The checkpoint in {store.folder} was made by an earlier MPS method, which could be "
            "wrong without saying so. Its ground state serves as a start, and the rest is "
            "computed again. Nothing is deleted."
        )

    def ground(self, level: int) -> Task:
        settings = {
            "chain": self.chain,
            "accuracy": self.settings.accuracy,
            "max_bond": self.settings.max_bond or LARGEST_BOND,
            "start_from": _EARLIER_STAGE,
        }
        return Task(GROUND_STAGE, find_ground, settings=settings)

    def as_quimb(self, runner: Runner) -> tuple[list[Any], Any]:
        from mpsrixs.mps._quimb import quimb_mpo, quimb_mps

        (ground,) = runner.compute([self.ground(0)])
        return [quimb_mps(state) for state in ground.states], quimb_mpo(self.chain.mpo())

    def _level(
        self, number: int, summary: GroundSummary, scatterings: Sequence[Scattering]
    ) -> Level:
        """Return a level's settings. If a bond within reach holds every state, go there at once."""
        sectors = set(summary.electrons)
        for scattering in scatterings:
            for excitation in scattering.excitations:
                inside = np.add(
                    summary.electrons[scattering.member], added_charge(excitation.absorb)
                )
                changes = [(0, 0), *map(added_charge, excitation.emissions)]
                sectors |= {tuple((inside + change).tolist()) for change in changes}
        whole = max(complete_bond(self.chain.sites, sector) for sector in sectors)
        bond, *later = self._bonds[number:]
        wide = self.chain.scale > _WIDE_BAND * self.grids.frequencies.imag.min()
        cheap = _WIDE_BAND_COMPLETE_BOND if wide else _CHEAP_COMPLETE_BOND
        within_reach = min(max(bond, *later[:1], cheap), self._bonds[-1])
        if whole <= within_reach and self._bytes(whole) <= self._memory:
            return Level(number, max(bond, whole), self.settings.accuracy, complete=True)
        return Level(number, bond, self.settings.accuracy, cancellation=self._cancellation)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        self._memory = runner.environment.memory
        (summary,) = runner.compute([ground.part("summary")])
        self._now = now = self._level(level, summary, scatterings)
        settings = {"chain": self.chain, "level": now}
        manifold = Task("mps-manifold", ground_at, (ground,), settings)
        (check,) = runner.compute([manifold.part("check")], keep=[manifold])
        outcomes = [
            self._scatter(runner, summary, manifold, check, scattering)
            for scattering in scatterings
        ]
        runner.release([manifold])
        return outcomes

    def _with_poles(self, excitation: Excitation) -> Excitation:
        """If O2 commutes with H' = H, then O2 |G> is an eigenstate, and the resolvent a number."""
        potential = excitation.potential
        if isinstance(potential, Pole) or potential:
            return excitation
        conserved = commutes(self.chain.system.hamiltonian, excitation.absorb)
        return replace(excitation, potential=Pole(0.0)) if conserved else excitation

    def _scatter(
        self,
        runner: Runner,
        summary: GroundSummary,
        manifold: Task,
        check: GroundCheck,
        scattering: Scattering,
    ) -> Outcome:
        level = self._now
        excitations = tuple(map(self._with_poles, scattering.excitations))
        scattering = replace(scattering, excitations=excitations)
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
            for e in excitations
        ]
        reports = runner.compute([task.part("report") for task in solves], keep=solves)
        # With the centre site, all momenta of a channel share one ket.
        by_ket: dict[Any, list[int]] = {}
        for k, amplitude in enumerate(scattering.amplitudes):
            by_ket.setdefault(
                (amplitude.images, amplitude.weights.tobytes(), amplitude.bra is None and k), []
            ).append(k)
        groups = list(by_ket.values())

        def final(number: int) -> tuple[list[Piece], dict[str, Any]]:
            chosen = [scattering.amplitudes[k] for k in groups[number]]
            amplitudes = Amplitudes(
                self.chain, self.grids, summary, scattering, solves, reports, chosen
            )
            return self._final(runner, manifold, amplitudes, check, (scattering.member, number))

        finals = list(runner.each(len(groups), final))
        runner.release(solves)
        pieces = {
            k: piece
            for ks, (found, _) in zip(groups, finals, strict=True)
            for k, piece in zip(ks, found, strict=True)
        }
        details = {"bond_dimension": level.bond, **summary.details}
        for more in (*(report.details for report in reports), *(found for _, found in finals)):
            details |= {
                name: max(value, details.get(name, 0))
                for name, value in more.items()
                if name not in ("outlines", "errors", "scales")
            }
        return Outcome(
            [pieces[k] for k in sorted(pieces)],
            [replace(report, details={}) for report in reports],
            details,
            check.problems,
            truncated=not level.complete,
            ground_energy=check.energy,
        )

    def _final(
        self,
        runner: Runner,
        manifold: Task,
        amplitudes: Amplitudes,
        check: GroundCheck,
        name: tuple[int, int],
    ) -> tuple[list[Piece], dict[str, Any]]:
        """Return each amplitude's whole spectrum, and note what the next level must tighten."""
        level, elastic = self._now, amplitudes.elastic_lines()
        zero = np.zeros_like(elastic[0])
        details = dict.fromkeys(_EVOLUTION_DETAILS, 0.0) | {"bond_dimension_final": 0, "rank": 0}
        if all(amplitudes.only_elastic) or not amplitudes.ket.any():
            inelastic = [Piece(zero, zero, 0)] * amplitudes.count
        elif level.complete:
            task = uncut_task(amplitudes, manifold, self.chain, level.accuracy)
            (inelastic,) = runner.compute([task])
            details["bond_dimension_final"] = level.bond
        else:
            contrast = self._contrasts.get(name, 1.0)
            evolution = Evolution(runner, self.chain, level, manifold, amplitudes, contrast)
            inelastic = evolution.pieces(elastic)
            details |= evolution.details
            self._contrasts[name] = min(contrast, _tightened(evolution.found_contrast / 0.2, 2))
        pieces = []
        for k, (piece, line) in enumerate(zip(inelastic, elastic, strict=True)):
            if amplitudes.only_elastic[k]:
                piece = Piece(zero, zero, piece.matvecs)
            total = piece.intensity + line
            total = total if amplitudes.centre else np.maximum(total, 0)
            bounds = piece.bounds | amplitudes.bounds(k, float(np.abs(total).max()), check.error)
            pieces.append(Piece(total, piece.error, piece.matvecs, bounds))
        if amplitudes.sizes.any() and any(piece.bounds for piece in pieces):
            peak = max(np.abs(piece.intensity).max() for piece in pieces)
            visible = (
                np.pi * self.grids.frequencies.imag.min() * peak
            ) ** 0.5 / amplitudes.sizes.max()
            self._cancellation = min(self._cancellation, _tightened(visible / 0.03, 10))
        return pieces, details
