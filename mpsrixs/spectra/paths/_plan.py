"""What one initial state needs once symmetry is used, and how that adds into the channels."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.spectra._scattering import Scattering
from mpsrixs.spectra._spectra import Spectra

_CANCELLED = 1e-13


@dataclass(frozen=True)
class SymmetryReducedPlan:
    scattering: Scattering
    places: list[tuple[int, int]]  # the channel and q of each amplitude
    absorption: Array  # the weight of each <b|x> in each channel's XAS, [channel, absorption]
    used: Array  # whether the channel depends on that solve, [channel, absorption]
    edges: frozenset[int] = frozenset()  # the amplitudes that only measure an edge error
    crosses: frozenset[int] = frozenset()  # those between the two states of a doublet
    # If only some maps are computed: the factor of each amplitude in all, [channel, q, amplitude].
    mixing: RealArray | None = None

    @property
    def _shown(self) -> list[int]:
        return [k for k in range(len(self.places)) if k not in self.edges and k not in self.crosses]

    def placed(self, values: Array, amplitudes: Iterable[int], shape: tuple[int, ...]) -> Array:
        """Add the values of some amplitudes, each at its channel and q."""
        total = np.zeros(shape[: values.ndim + 1])
        for k in amplitudes:
            total[self.places[k]] += values[k]
        return total

    def _maps(self, own: Spectra, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """Return the intensity, its error and the total weight of each channel and q."""
        if self.mixing is None:
            intensity, error, weight = (
                self.placed(values, self._shown, shape)
                for values in (own.intensity, own.error, own.total_weight)
            )
            return intensity, error, weight
        sizes = np.abs(self.mixing)
        weight = np.tensordot(self.mixing, own.total_weight, 1)
        # Where a selection rule forbids a map, its terms cancel but for rounding.
        allowed = ~(weight.max(axis=-1) < _CANCELLED * sizes @ own.total_weight.max(axis=-1))
        intensity = np.tensordot(self.mixing * allowed[..., None], own.intensity, 1)
        error = np.tensordot(sizes * allowed[..., None], own.error, 1)
        return np.maximum(intensity, 0, out=intensity), error, weight * allowed[..., None]

    def by_channel(self, own: Spectra, shape: tuple[int, ...]) -> Spectra:
        """Turn the spectra of the amplitudes into those of the channels and momenta."""
        shown, (intensity, error, weight) = self._shown, self._maps(own, shape)
        return replace(
            own,
            intensity=intensity,
            error=error,
            total_weight=weight,
            bounds={stage: self.placed(bound, shown, shape) for stage, bound in own.bounds.items()},
            absorption=self.absorption @ own.absorption,
            absorption_error=np.abs(self.absorption) @ own.absorption_error,
            residual=(self.used[:, :, None] * own.residual).max(axis=1, initial=0),
            size=(self.used * own.size).max(axis=1, initial=0),
        )

    def doublet_doubt(self, own: Spectra, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return how far the map and the XAS of a + g a or of a - g a may lie from their mean.

        With s = <a|g|a>, these two states give (mean +- cross term) / (1 +- s).
        """
        assert own.doublet
        s, absorbed = own.doublet
        cross = self.placed(own.intensity, self.crosses, shape)
        cross -= s * self.placed(own.intensity, self._shown, shape)
        xas = self.absorption @ (absorbed - s * own.absorption).imag / np.pi
        return np.abs(cross) / (1 - abs(s)), np.abs(xas) / (1 - abs(s))

    def largest_weights(self, sizes: RealArray, channels: int) -> RealArray:
        """Estimate the largest <F|F> of each channel, from the norm of each excitation's x."""
        weights = np.zeros(channels)
        for (channel, _), amplitude in zip(self.places, self.scattering.amplitudes, strict=True):
            terms = sizes[[e for e, _ in amplitude.images], None] * amplitude.weights
            weights[channel] = max(weights[channel], np.sum(np.abs(terms) ** 2))
        return weights


class PathSource(Protocol):
    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        """Return what to compute from an initial state with these eigenvalues.

        `broken` is the symmetry that joins the two states of a doublet.
        """
