"""The finite lattices that stand for an infinite chain or ladder."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpsrixs.job._fields import INFINITE, MAX_SITES
from mpsrixs.job._tables import Job, Lattice, energies
from mpsrixs.job._widths import line_shape
from mpsrixs.krylov._space import Array
from mpsrixs.spectra.paths._momentum import gaussian_width

LENGTH_KEYS = ("sites", "rungs", "cells")
DEFAULT_RESOLUTION, DEFAULT_ACCURACY = 0.05, 1e-2
BOND_SHARE = 0.7  # of the accuracy; the length gets what that leaves
_GROWTH, _LEAST_GROWTH, _SHORTEST = 1.45, 1.3, 16
_MISMATCH_SHARE = 0.15  # of the accuracy, since the number of holes is whole
# Fitted to free fermions: the power of the length by which the error falls, and the change of
# the map over that of the doping, apart from the resolution and over its width.
_POWER_SMOOTH, _POWER_METAL = 1.7, 1.0
_SMOOTH_RESPONSE, _RESOLVED_RESPONSE = 1.0, 0.4
# How many electrons the ends move into or out of a Fermi sea: with t', and if that splits the sea.
_MISPLACED, _MISPLACED_IF_SPLIT = 0.4, 1.5
_CRITICAL_LENGTH = 1.25  # times v / eta / sqrt(accuracy); fitted to U = 8 t
# What a further centre costs, and a step away from the middle, beside the waves that are left.
_PRICE_OF_A_CENTRE, _PRICE_OF_A_STEP = 0.15, 0.02


def _most_holes(lattice: Lattice) -> int:
    """Return the doping that empties the lattice."""
    return 3 if lattice.kind == "cuo-chain" else 1


def _largest(value: Any) -> float:
    return (
        0.0
        if value is None
        else float(np.max(list(value.values()) if isinstance(value, dict) else value))
    )


def length_key(lattice: Lattice) -> str | None:
    """Return the key that says "infinite", if one does."""
    return next((key for key in LENGTH_KEYS if getattr(lattice, key) == INFINITE), None)


def _with_length(lattice: Lattice, cells: int, core: list[int] | None) -> Lattice:
    given = {key: cells for key in LENGTH_KEYS if getattr(lattice, key) == INFINITE}
    return lattice.model_copy(update=given | {"core_sites": core, "periodic": None})


def typical(lattice: Lattice) -> Lattice:
    """Return a lattice on which to check a job: itself, or a short piece of an infinite one."""
    return _with_length(lattice, 4, None) if length_key(lattice) else lattice


def faults(job: Any) -> Iterator[str]:
    """Yield what in a job needs a lattice of a known size."""
    lattice, model, spectrum = job.lattice, job.model, job.spectrum
    infinite = f'lattice.{length_key(lattice)} = "{INFINITE}"'
    finite_only = {
        "lattice.periodic": lattice.periodic,
        "lattice.core_sites": lattice.core_sites,
        "model.extra": model.extra,
        "model.terms": model.terms,
        "model.twist_over_pi": model.twist_over_pi,
        "model.twist_grid": model.twist_grid,
    }
    for key, value in finite_only.items():
        if value:
            yield f"{key} does not go with {infinite}. Remove it, or give a length."
    for key in ("U", "onsite"):
        if isinstance(getattr(model, key), list):
            yield f"model.{key} is a list, which does not go with {infinite}. Give one number."
    most = _most_holes(lattice)
    if model.kind == "spin":
        yield (
            f"model.kind = 'spin' does not go with {infinite}. Give a length, or for spin 1/2 use "
            "kind = 't-J' with hole_doping = 0."
        )
    elif model.hole_doping is None or model.electrons is not None:
        yield f"{infinite} needs model.hole_doping, and no model.electrons."
    elif not -1 < model.hole_doping < most:
        yield f"model.hole_doping = {model.hole_doping} must lie between -1 and {most}."
    elif model.kind == "t-J" and model.hole_doping < most - 1:
        yield (
            f"model.hole_doping = {model.hole_doping} must be {most - 1} or more: a site of a t-J "
            "model holds one electron at most."
        )
    if spectrum.kind not in ("rixs", "structure-factor", "photoemission"):
        yield (
            f"{infinite} needs spectrum.kind = 'rixs', 'structure-factor' or 'photoemission'. Else "
            "give a length."
        )
    if spectrum.q_over_pi == "all":
        yield f"spectrum.q_over_pi = 'all' has no end with {infinite}. List the momenta."
    if job.solver.backend == "ed":
        yield f"{infinite} needs the mps backend. For solver.backend = 'ed', give a length."


class Lengths:
    """Which lengths to take, counted in cells, and the finite job at each."""

    def __init__(self, job: Job) -> None:
        resolution = job.spectrum.q_resolution_over_pi or DEFAULT_RESOLUTION
        self.accuracy = job.solver.accuracy or DEFAULT_ACCURACY
        self.job = job.model_copy(
            update={
                "spectrum": job.spectrum.model_copy(update={"q_resolution_over_pi": resolution}),
                "solver": job.solver.model_copy(
                    update={"backend": "mps", "accuracy": self.accuracy, "core_sum": "centre"}
                ),
            }
        )
        self._width, self._doping = gaussian_width(resolution), job.model.hole_doping or 0.0
        self._legs = 1 + (job.lattice.kind == "ladder")
        self._longest = (MAX_SITES - 1) // (1 if job.lattice.kind == "chain" else 2)
        # At half filling most of the weight moves as spinons, with the velocity pi J / 2.
        t, U = abs(job.model.t) or 1.0, _largest(job.model.U)
        self._mott = U / t > math.pi or job.model.kind == "t-J"
        J = abs(job.model.J or 0) or 4 * t**2 / max(U, t)
        self._emits = job.spectrum.kind == "photoemission"  # which leaves a fast holon too
        self._spinons = slow = self._mott and not self._doping and not self._emits
        # With one band and no t', half filling leaves the density flat. Any other metal oscillates.
        self._one_band = job.lattice.kind == "chain" and not job.model.t_prime
        # With charge order, an even length holds a domain wall, which fades as slowly.
        ordered = abs(job.model.V) > max(U, 0) / 3 and job.model.kind == "hubbard"
        self._smooth = not (self._doping or ordered) and (self._mott or self._one_band)
        self._eta = float(line_shape(job.spectrum).frequencies.imag.min())
        self._decay = self._eta / (math.pi * J / 2 if slow else 2 * t)  # per cell
        # A change of the doping moves 2 k_F, and scales the map of a nearly empty or full band.
        carriers = min(1 + self._doping, _most_holes(job.lattice) - self._doping)
        resolved = _RESOLVED_RESPONSE / math.hypot(self._width, self._decay)
        self._sensitivity = _SMOOTH_RESPONSE + resolved + 1 / carriers

    def _holes(self, cells: int) -> int:
        """An even number, so that the ground state can be a singlet."""
        return 2 * round(self._doping * self._legs * cells / 2)

    def excess_doping(self, cells: int) -> float:
        return self._holes(cells) / (self._legs * cells) - self._doping

    def energy_mismatch(self, cells: int) -> float:
        """Return the excess doping times the most that an electron can cost."""
        model = self.job.model
        bonds = abs(model.t) + abs(model.t_prime) + abs(model.t_rung or 0) + 2 * abs(model.V)
        bonds += abs(model.J or 0) + abs(model.J_prime or 0) + abs(model.J_rung or 0)
        on_site = abs(_largest(model.U)) + abs(_largest(model.onsite))
        on_site += model.phonons.coupling**2 / model.phonons.frequency if model.phonons else 0
        return abs(self.excess_doping(cells)) * (on_site + 3 * bonds)

    def _mismatch(self, cells: int) -> float:
        """Estimate the error from a doping that the length cannot hold.

        Within a Mott gap, the charge's weight is in proportion to the doping itself.
        """
        wrong = abs(self.excess_doping(cells))
        return wrong and wrong * (self._sensitivity + 1 / abs(self._doping))

    def _near(self, target: float, least: float, most: float = math.inf) -> int | None:
        """Return the length nearest to a target that holds the doping, or else the best."""
        lengths = range(2 * math.ceil(least / 2), int(min(most, self._longest)) + 1, 2)
        allowed = _MISMATCH_SHARE * self.accuracy
        return min(
            lengths, key=lambda n: (max(self._mismatch(n), allowed), abs(n - target)), default=None
        )

    def _echo(self, cells: int) -> float:
        """Return what is left of an excitation that an end has sent back into the window."""
        x = np.arange(cells // 2 + 1)
        return float(np.exp(-((self._width * x) ** 2) / 2 - self._decay * (cells - x)).max())

    def _sees_neel_peak(self) -> bool:
        """At q = pi and no loss, the spins of an undoped chain feel the ends as 1 / length^2."""
        spectrum, momenta = self.job.spectrum, self.job.spectrum.q_over_pi
        if not (self._spinons and self._legs == 1 and isinstance(momenta, list)):
            return False
        near = any(math.pi * abs(q[0] % 2 - 1) < self._width for q in momenta)
        return near and bool(np.abs(energies(spectrum.omega)).min() < 2 * self._eta)

    def first(self) -> int:
        """Guess a length such that the shorter one, which checks it, is nearly enough."""
        most = int(self._longest / _GROWTH**2)
        enough = next((n for n in range(_SHORTEST, most) if self._echo(n) < self.accuracy), most)
        shifted = self._sensitivity * self._shift() / (self.accuracy / 2)
        critical = self._sees_neel_peak() * _CRITICAL_LENGTH / self._decay / self.accuracy**0.5
        target = max(_GROWTH * enough, min(max(shifted, critical), _GROWTH * most))
        found = self._near(target, target)
        assert found
        return found

    def shorter(self, cells: int) -> int:
        found = self._near(cells / _GROWTH, cells / 2, cells / _LEAST_GROWTH)
        assert found
        return found

    def longer(self, cells: int) -> int | None:
        return self._near(_GROWTH * cells, _LEAST_GROWTH * cells)

    def _left(self, short: int, long: int) -> float:
        """Return the most that is left at the longer length, over the change between the two."""
        return float(1 / ((long / short) ** (_POWER_SMOOTH if self._smooth else _POWER_METAL) - 1))

    def _shift(self) -> float:
        """Return the length times the change that the ends of a metal make to its density."""
        if self._one_band or self._smooth:
            return abs(self._doping)
        split = 4 * abs(self.job.model.t_prime) > abs(self.job.model.t) and self._legs == 1
        return max(abs(self._doping), _MISPLACED_IF_SPLIT if split else _MISPLACED)

    def extrapolation(self, short: int, long: int) -> float:
        """Return the share of the change to add once more. In most metals it oscillates, so none.

        Else what is left lies between nothing, if there is a gap, and the most: take half.
        """
        return self._left(short, long) / 2 if self._smooth else 0.0

    def centre_doping(self, density: Array) -> float:
        """Average the electrons along the line, under a window that leaves out the ends."""
        window = np.sin(np.pi * (np.arange(len(density)) + 0.5) / len(density)) ** 2
        mean = float(np.average(density, weights=window))
        return 3 - 2 * mean if self.job.lattice.kind == "cuo-chain" else 1 - mean

    def ends_bind(self, cells: int, centre_doping: float) -> bool:
        missing = self._doping + self.excess_doping(cells) - centre_doping
        return abs(missing) * self._legs * cells > _MISPLACED_IF_SPLIT

    def error(
        self, change: float, short: int, long: int, centre_doping: float, weakest: float = 1.0
    ) -> float:
        """Return the error after that, from the change between the two lengths.

        In a metal it falls only as 1 / length, because the ends shift the density of the bulk.
        Two lengths may hide that shift behind an oscillation, or share it if their ends bind
        all the holes. So it counts in any case, both as it is expected and as it is measured.

        A momentum whose spectra are held to the share `weakest` of the peak may lie in the Gaussian
        tail of a Fermi edge. Beside its height, that tail is steeper than the edge itself.
        """
        steeper = max(1.0, math.sqrt(2 * math.e * math.log(1 / weakest)))
        left = change * (self._left(short, long) - self.extrapolation(short, long))
        gapped = 1 / abs(self._doping) if self._mott and self._doping else 0
        measured = abs(centre_doping - self._doping) * (self._sensitivity + gapped)
        expected = self._sensitivity * self._shift() / long
        mismatch = steeper * self._mismatch(long)
        return max(max(left, steeper * expected) + mismatch, steeper * measured)

    def offsets(self) -> tuple[float, ...]:
        """Return one or two centres, over which the density's waves at 2 k_F and 4 k_F cancel."""
        waves = np.pi * (1 - self._doping) * np.array([1, 2 * bool(self._doping)])
        places = np.arange(5) + 0.5

        def badness(chosen: tuple[float, ...]) -> float:
            left = np.abs(np.cos(np.outer(waves, chosen)).mean(axis=1)) @ [1, 0.5]
            return float(left + _PRICE_OF_A_CENTRE * len(chosen) + _PRICE_OF_A_STEP * max(chosen))

        options = (itertools.combinations(places.tolist(), count) for count in (1, 2))
        best = min(itertools.chain(*options), key=badness)
        oxygens = self._emits and self.job.lattice.kind == "cuo-chain"
        return best + tuple(offset - 0.5 for offset in best if oxygens)

    def finite(self, cells: int) -> Job:
        job, legs = self.job, self._legs
        # Core holes that the window does not reach need no solve.
        reach = math.sqrt(2 * math.log(100 / self.accuracy)) / self._width + max(self.offsets())
        inside = [x for x in range(cells) if abs(x - (cells - 1) / 2) <= reach]
        if job.lattice.kind == "cuo-chain":
            core, electrons = [2 * x + 1 for x in inside], 3 * cells + 2
            core = list(range(core[0] - 1, core[-1] + 2)) if self._emits else core
        else:
            core, electrons = [legs * x + y for x in inside for y in range(legs)], legs * cells
        filling = {"electrons": electrons - self._holes(cells), "hole_doping": None}
        return job.model_copy(
            update={
                "lattice": _with_length(job.lattice, cells, core),
                "model": job.model.model_copy(update=filling),
                "solver": job.solver.model_copy(update={"accuracy": BOND_SHARE * self.accuracy}),
            }
        )
