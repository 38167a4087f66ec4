"""The amplitudes that share one final state: their images, weights, elastic line and errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import Operator, added_charge, commutes, is_real, largest, total
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._intermediate import Outline
from mpsrixs.mps._sum import as_real_as_possible
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Amplitude, Grids, GroundSummary, Pole, Scattering, SolveReport

FORBIDDEN = 3e-8  # below this share of the images, a sum is rounding; as on ED
_TRUSTED_ZERO = 1e-5  # a sum that vanishes is believed if the images are right to this share


def _conserved(chain: Chain, scattering: Scattering, images: Any, weights: Matrix) -> bool:
    """Tell whether sum_(t, g) weights[t, g] g O1 R O2 g^-1 commutes with H, as Sz(q = 0) does.

    It then leaves the ground manifold to itself, at any bond dimension.
    """
    by_pole: dict[Pole, list[Operator]] = {}
    for (e, k), row in zip(images, weights, strict=True):
        excitation = scattering.excitations[e]
        if not isinstance(excitation.potential, Pole):
            return False
        path = excitation.emissions[k] * excitation.absorb
        if any(added_charge(path)):
            return False
        moved = (w * g.moved(path) for g, w in zip(scattering.group, row.tolist(), strict=True))
        by_pole.setdefault(excitation.potential, []).extend(moved)
    return all(
        largest(operator := total(parts)) <= 1e-12 * max(map(largest, parts))
        or commutes(chain.system.hamiltonian, operator)
        for parts in by_pole.values()
    )


class Amplitudes:
    """One exact sum; or, for the centre site, one ket with a bra for each q.

    Each is sum_(t, g) weights[t, g] g image_t, over the images t that are not zero.
    """

    def __init__(
        self,
        chain: Chain,
        grids: Grids,
        summary: GroundSummary,
        scattering: Scattering,
        solves: Sequence[Task],
        reports: Sequence[SolveReport],
        amplitudes: Sequence[Amplitude],
    ) -> None:
        self.grids, self.member, self.group = grids, scattering.member, scattering.group
        first = amplitudes[0]
        outlines = [reports[e].details["outlines"][k] for e, k in first.images]
        alive = [t for t, outline in enumerate(outlines) if outline]
        self.outlines: list[Outline] = [outlines[t] for t in alive]
        self.solves = [solves[first.images[t][0]] for t in alive]
        self.emissions = [first.images[t][1] for t in alive]
        self.moves = [chain.symmetries()[g] for g in self.group]
        self.count, self.centre = len(amplitudes), first.bra is not None
        self.ket = first.weights[alive]
        self.bras = [amplitude.bra[alive] for amplitude in amplitudes if amplitude.bra is not None]
        if alive and not self.centre:
            self.ket = as_real_as_possible(self.ket, self.group)
        self.real = is_real(chain.system.hamiltonian) and all(o.real for o in self.outlines)
        self.members = self.outlines[0].members if alive else []  # in the final sector
        self._eigenvalues = np.array(
            [[summary.characters[m][g] for g in self.group] for m in self.members]
        ).reshape(-1, len(self.group))

        own = np.array([summary.characters[self.member][g] for g in self.group])
        spread = [a.weights if a.bra is None else a.bra for a in amplitudes]
        self.only_elastic = [_conserved(chain, scattering, first.images, w * own) for w in spread]
        # The errors of the images are local to their core holes, and so add as squares.
        shares = np.linalg.norm(spread, axis=2)
        errors, scales = (
            [reports[e].details[name][k] for e, k in first.images] for name in ("errors", "scales")
        )
        sizes = [outline.size if outline else 0.0 for outline in outlines]
        self.errors, self.scales, self.sizes = (
            np.linalg.norm(shares * x, axis=1) for x in (errors, scales, sizes)
        )
        # The weight of a spectrum, over that of the ket.
        self.weight_ratios = np.sum(shares**2, axis=1) / (np.linalg.norm(first.weights) ** 2 or 1)
        self.ket_size = float(np.linalg.norm(np.linalg.norm(first.weights, axis=1) * sizes))

    def elastic_lines(self) -> Matrix:
        """Return sum_m |<m|F>|^2 times a Lorentzian, as [amplitude, omega_in, omega]."""
        weights = np.zeros((self.count, len(self.grids.shifts)))
        if self.members and self.grids.elastic:
            images = np.array([outline.elastic for outline in self.outlines])
            ket, *bras = (
                np.einsum("tg,mg,tmz->mz", w, self._eigenvalues, images)
                for w in (self.ket, *self.bras)
            )
            for k, bra in enumerate(bras or [ket]):
                if (
                    min(
                        np.abs(bra).max() / (self.sizes[k] or 1),
                        np.abs(ket).max() / (self.ket_size or 1),
                    )
                    > FORBIDDEN
                ):
                    weights[k] = (bra.conj() * ket).real.sum(axis=0)
        return weights[:, :, None] * (-1 / self.grids.frequencies).imag / np.pi

    def bounds(self, k: int, peak: float, ground_error: float) -> dict[str, float]:
        """Bound what the errors of the first two stages do to the map of one amplitude.

        If F is wrong by d, then <F|L|F> is wrong by 2 d sqrt(<F|L|F> |L|) + d^2 |L| at most.
        """
        line = 1 / (np.pi * float(self.grids.frequencies.imag.min()))
        errors = {
            "ground state": ground_error * self.scales[k],
            "intermediate state": self.errors[k],
        }
        if not peak and (
            self.only_elastic[k] or max(errors.values()) <= _TRUSTED_ZERO * self.scales[k]
        ):
            return {}
        return {
            name: float(2 * d * (peak * line) ** 0.5 + d**2 * line) for name, d in errors.items()
        }

    def expanded(self, weights: Sequence[Matrix]) -> tuple[dict[str, Any], list[Matrix]]:
        """Return the settings of `image_probes`, and each sum's coefficients [probe, omega_in]."""
        stack = np.array(weights)
        wanted = [
            np.flatnonzero(np.abs(stack[:, t]).max(axis=0)) for t in range(len(self.outlines))
        ]
        # The images' elastic parts add up over all sites at q = 0, and would magnify the
        # least trace of the ground state in the ket. So they are taken out of the probes.
        used = np.flatnonzero(np.abs(stack).max(axis=(0, 1))).tolist()
        elastic = np.array([outline.elastic for outline in self.outlines])
        coefficients = [
            np.vstack(
                [w[t, g] * self.outlines[t].coefficients for t, gs in enumerate(wanted) for g in gs]
                + [-np.tensordot(w[:, g], elastic, 1) for g in used]
            )
            for w in stack
        ]
        settings = {
            "emissions": self.emissions,
            "moves": [[self.moves[g] for g in gs] for gs in wanted],
            "members": self.members,
            "ground_moves": [self.moves[g] for g in used],
        }
        return settings, coefficients

    def reduced_bras(self) -> Matrix:
        """Return the bras, less their flipped parts if the ket is even or odd under up <-> down."""
        group, bras = self.group, np.array(self.bras)
        flipped = [k for k, g in enumerate(group) if g.flip]
        plain = [group.index(group[k]._replace(flip=False)) for k in flipped]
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
