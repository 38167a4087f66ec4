"""The amplitudes that share one final state: their images, weights, elastic parts and errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from opt_einsum import contract

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._operator import IDENTITY, added_charge
from mpsrixs.model._tensor_operators import coupled
from mpsrixs.mps._budget import map_bound
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution._sum import Probes, as_real_as_possible
from mpsrixs.mps.resolvent._scattered import EmittedFamily, ExcitationReport
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._formula import Split
from mpsrixs.spectra._scattering import Grids, Pole, Scattering
from mpsrixs.spectra._spectra import PartialSpectrum, reference_peaks

_TRUSTED_ZERO = 1e-5  # a sum that vanishes is believed if the images are right to this share


def _conserved(chain: Chain, scattering: Scattering, images: Any, weights: Array) -> bool:
    """Tell whether sum_(t, g) weights[t, g] g O1 R O2 g^-1 commutes with H, as Sz(q = 0) does.

    Here t counts the paths in `images`, g the symmetries, and R is the resolvent, which must be a
    plain number (a `Pole`). Such an operator keeps a ground state within the ground manifold, so it
    has no inelastic spectrum.
    """
    by_pole: dict[Pole, list[Any]] = {}
    for (e, k), row in zip(images, weights, strict=True):
        path = scattering.excitations[e]
        if not isinstance(path.potential, Pole):
            return False
        emit, absorb = path.emissions[k], path.absorb
        if path.ranks:  # if one component commutes with H, all do
            emit, absorb = IDENTITY, coupled(emit, absorb, path.ranks[k], path.ranks[k] % 2)
        by_pole.setdefault(path.potential, []).extend(
            (weight, g, emit, absorb)
            for g, weight in zip(scattering.group, row.tolist(), strict=True)
        )
    return all(map(chain.conserves, by_pole.values()))


class Amplitudes:
    """The weights and errors of the maps that share one final state |F>, and so one evolution.

    There is one ket and, in a centre-site sum, a bra for each momentum. Each is
    sum_(t, g) weights[t, g] g image_t, over the nonzero images O1 x(z) and the symmetries g.
    """

    def __init__(
        self,
        chain: Chain,
        grids: Grids,
        ensemble: Ensemble,
        scattering: Scattering,
        reports: Sequence[ExcitationReport],
        chosen: Sequence[int],
    ) -> None:
        self.grids, self.member, self.group = grids, scattering.member, scattering.group
        amplitudes = [scattering.amplitudes[k] for k in chosen]
        first = amplitudes[0]
        emissions = [reports[e].emissions[k] for e, k in first.images]
        families = [emission.family for emission in emissions]
        alive = [t for t, family in enumerate(families) if family]
        self.families: list[EmittedFamily] = list(filter(None, families))
        self.excitations = [first.images[t][0] for t in alive]
        self.emissions = [first.images[t][1] for t in alive]
        self.centre = first.bra is not None
        self.ket = first.weights[alive]
        self.bras = [amplitude.bra[alive] for amplitude in amplitudes if amplitude.bra is not None]
        if alive and not self.centre:
            self.ket = as_real_as_possible(self.ket, self.group)
        self.real = chain.real and all(o.real for o in self.families)
        self.members = self.families[0].members if alive else []  # in the final sector
        # Whether no final state lies below the ground state. SU(2) has searched every total spin.
        path, k = scattering.excitations[first.images[0][0]], first.images[0][1]
        neutral = path.ranks and not sum(
            added_charge(path.absorb) + added_charge(path.emissions[k])
        )
        self.positive = bool(self.members or neutral) and not ensemble.batches[0].purified
        self._eigenvalues = np.array(
            [[ensemble.batches[m].character.get(g, 0) for g in self.group] for m in self.members]
        ).reshape(-1, len(self.group))

        # What a doublet breaks follows in the same order, and acts on the other state.
        character = ensemble.batches[self.member].character
        self._kept = [character[g] for g in self.group if g in character]
        own = np.resize(self._kept, len(self.group))
        spread = [a.weights if a.bra is None else a.bra for a in amplitudes]
        self.conserved = [_conserved(chain, scattering, first.images, w * own) for w in spread]
        # The errors of the images are local to their core holes, and so add as squares.
        shares = np.linalg.norm(spread, axis=2)
        errors, scales = [e.error for e in emissions], [e.gain for e in emissions]
        sizes = [family.size if family else 0.0 for family in families]
        self.errors, self.scales, self.sizes = (
            np.linalg.norm(shares * x, axis=1) for x in (errors, scales, sizes)
        )
        # The weight of a spectrum, over that of the ket.
        self.weight_ratios = np.sum(shares**2, axis=1) / (np.linalg.norm(first.weights) ** 2 or 1)
        self.ket_size = float(np.linalg.norm(np.linalg.norm(first.weights, axis=1) * sizes))

    @cached_property
    def sums(self) -> list[Split]:
        """Return the overlaps of the ket, and of each bra, with the ground states.

        They give the elastic line. Each comes with the norm that its state would have if no paths
        cancelled.
        """
        images = np.array([family.elastic for family in self.families])
        found = [
            contract("tg,mg,tmz->mz", weights, self._eigenvalues, images)
            if self.members
            else np.zeros((0, len(self.grids.shifts)), dtype=complex)
            for weights in (self.ket, *self.bras)
        ]
        return list(map(Split, found, [self.ket_size, *self.sizes]))

    @cached_property
    def gains(self) -> RealArray:
        """Return the factor by which the final state is scaled while it evolves, [omega_in].

        Tolerances are relative to the largest state. If the accuracy refers to each spectrum's own
        peak, the weak states are scaled up to that size, and so are computed as accurately as the
        strong ones. Otherwise all factors are 1.
        """
        weights = np.zeros(len(self.grids.shifts))
        for family, row in zip(self.families, self.ket, strict=True):
            weights += np.sum(np.abs(row) ** 2) * np.sum(np.abs(family.inelastic) ** 2, axis=0)
        peaks = reference_peaks(weights[:, None], self.grids.by_spectrum)
        return np.sqrt(peaks.max() / peaks) if peaks.all() else np.ones(len(peaks))

    def _bounds(self, k: int, peak: RealArray, ground_error: float) -> dict[str, RealArray]:
        """Bound the errors that the ground and intermediate states cause in the map number k.

        `peak` is the height of its spectra, [omega_in], and `ground_error` is the norm of the
        ground state's error. The result is empty if the map is known to be zero.
        """
        eta = float(self.grids.frequencies.imag.min())
        errors = {
            "ground state": ground_error * self.scales[k],
            "intermediate state": self.errors[k],
        }
        if not peak.any() and (
            self.conserved[k] or max(errors.values()) <= _TRUSTED_ZERO * self.scales[k]
        ):
            return {}
        return {name: map_bound(d, peak, eta) for name, d in errors.items()}

    def with_bounds(
        self, spectra: Sequence[PartialSpectrum], ground_error: float
    ) -> list[PartialSpectrum]:
        """Add to each map the bounds for the errors of the ground and intermediate states.

        `ground_error` is the norm of the error of the normalized ground state.
        """
        peaks = (reference_peaks(each.intensity, self.grids.by_spectrum) for each in spectra)
        return [
            replace(each, bounds=each.bounds | self._bounds(k, peak, ground_error))
            for k, (each, peak) in enumerate(zip(spectra, peaks, strict=True))
        ]

    def visible_share(self, spectra: Sequence[PartialSpectrum]) -> float | None:
        """Return sqrt(pi eta peak) of the maps, over the norm of |F> if no paths cancelled.

        It is small where the paths cancel, or where the accuracy refers to a weak spectrum's own
        peak, and the next refinement then tightens its tolerances. None means that the maps are
        exact.
        """
        if not (self.sizes.any() and any(each.bounds for each in spectra)):
            return None
        maps = np.array([each.intensity for each in spectra])
        peak = reference_peaks(maps, self.grids.by_spectrum).min()
        return float((np.pi * self.grids.frequencies.imag.min() * peak) ** 0.5 / self.sizes.max())

    def expanded(self, weights: Sequence[Array]) -> tuple[Probes, list[Array]]:
        """Write some sums over paths, each given by weights[image, symmetry], in a set of probes.

        The probes are the images O1 x(z) and the ground states, moved by the symmetries. Return
        them, and each sum's inelastic part as coefficients [probe, omega_in].
        """
        stack = np.array(weights)
        wanted = [
            np.flatnonzero(np.abs(stack[:, t]).max(axis=0)) for t in range(len(self.families))
        ]
        # The images' elastic parts add up over all sites at q = 0, and would magnify the
        # least trace of the ground state in the ket. So they are taken out of the probes.
        used = np.flatnonzero(np.abs(stack).max(axis=(0, 1))[: len(self._kept)]).tolist()
        elastic = np.array([family.elastic for family in self.families])
        coefficients = [
            np.vstack(
                [w[t, g] * self.families[t].coefficients for t, gs in enumerate(wanted) for g in gs]
                + [-np.tensordot(w[:, g], elastic, 1) for g in used]
            )
            for w in stack
        ]
        moves = [[self.group[g] for g in gs] for gs in wanted]
        return Probes(
            self.emissions, moves, self.members, [self.group[g] for g in used]
        ), coefficients

    def reduced_bras(self) -> Array:
        """Return the weights [bra, image, symmetry], with spin-flipped terms merged if possible.

        If the ket is even or odd under the flip of all spins, then <flip a|L|ket> = +-<a|L|ket>, so
        half of the overlaps are not needed.
        """
        group, bras = self.group, np.array(self.bras)
        flipped = [k for k, g in enumerate(group) if g.flip]
        unflipped = [group[k]._replace(flip=False) for k in flipped]
        if not set(unflipped) <= set(group):  # a Neel state keeps the flip only with a mirror
            return bras
        plain = list(map(group.index, unflipped))
        for sign in (1, -1):
            if flipped and np.allclose(
                self.ket[:, flipped],
                sign * self.ket[:, plain],
                rtol=0,
                atol=1e-12 * np.abs(self.ket).max(),
            ):
                bras[:, :, plain] += sign * bras[:, :, flipped]
                bras[:, :, flipped] = 0
        return bras
