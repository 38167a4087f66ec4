"""The spectrum of a final state where the bond dimension holds every state.

The effective Hamiltonian of the middle pair of sites is then H itself, and block Lanczos on it
takes the place of an evolution in time.
"""

from dataclasses import dataclass

import numpy as np
from opt_einsum import contract

from mpsrixs.krylov._block import block_spectrum
from mpsrixs.krylov._family import tails
from mpsrixs.krylov._space import Array, ArraySpace, real_if_possible
from mpsrixs.krylov._svd import svd
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._complete import middle
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.evolution._sum import Probes
from mpsrixs.mps.ground._manifold import Manifold
from mpsrixs.mps.resolvent._scattered import ScatteredStates
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._line_shape import LineShape, Voigt
from mpsrixs.spectra._spectra import PartialSpectrum


@record("UncutSums")
@dataclass(frozen=True)
class ExactSums:
    """The final state and its bras in a run with no truncation, as sums of the states in `probes`.

    The ket comes first. If there is no bra, the spectrum is that of the ket with itself.
    """

    member: int
    probes: Probes
    coefficients: list[Array]  # of each sum, [probe, omega_in]
    floors: list[float]  # a sum whose norm is below its floor is zero


def _common_basis(basis: Array, sums: list[Array], rtol: float) -> tuple[Array, list[Array]]:
    """Return a few orthonormal rows that span the columns of every basis @ sums[k], to `rtol`.

    They are the starting block of block Lanczos. Also return each sum's coefficients in them.
    """
    scaled = np.hstack([part / (np.abs(part).max() or 1) for part in sums])
    flat = scaled if np.iscomplexobj(basis) else np.hstack([scaled.real, scaled.imag])
    directions = svd(flat)[0]
    lost = tails(directions.conj().T @ scaled)
    directions = directions[:, : np.argmax(lost <= rtol * lost[0])]
    return np.ascontiguousarray((basis @ directions).T), [directions.conj().T @ c for c in sums]


def exact_spectra(
    context: Context,
    hamiltonian: Hamiltonian,
    manifold: Manifold,
    *scattered: ScatteredStates,
    sums: ExactSums,
    budget: Budget,
    frequencies: Array,
    voigt: Voigt | None = None,
) -> list[PartialSpectrum] | None:
    """Return Re <bra|L(w)|ket> for each bra, or None if the ket is zero.

    This is for a bond dimension that truncates nothing, where block Lanczos on the whole sector
    replaces the time evolution.
    """
    families = sums.probes.families(hamiltonian, manifold, scattered)
    chain, states = hamiltonian.chain, [x for family in families for x in family.members()]
    bases, site = chain.common_sector(states[0]).complete_bases(), middle(chain.sites)
    excess = hamiltonian.minus(manifold.energies[sums.member])
    h = LocalOperator(Environment(bases, excess, bases), site, 2)

    def flat(state: Mps) -> Array:
        return h.flatten(Environment(bases, None, state).projected(site))

    basis, factor = np.linalg.qr(real_if_possible(np.array(list(map(flat, states)))).T)
    parts = [factor @ part for part in sums.coefficients]
    parts = [
        part * (np.linalg.norm(part, axis=0).max() > floor)
        for part, floor in zip(parts, sums.floors, strict=True)
    ]
    if not parts[0].any():
        return None
    basis, (ket, *bras) = _common_basis(basis, parts, budget.exact_rank)
    with context.monitor("lanczos", "final state", budget.exact_lanczos) as monitor:
        spectrum, context.state["lanczos"] = block_spectrum(
            ArraySpace(),
            lambda block: np.array(list(map(h, block))),  # type: ignore[arg-type,return-value]
            basis,  # type: ignore[arg-type]
            ket,
            LineShape(frequencies, voigt).poles,
            rtol=budget.exact_lanczos,
            monitor=monitor,
        )
        context.save()  # another eta or omega grid goes on from here

    def between(bra: Array) -> Array:
        return np.asarray(contract("kz,wkl,lz->zw", bra.conj(), spectrum.density, ket).real)

    own = between(ket)
    spectra: list[PartialSpectrum] = []
    for bra in bras or [ket]:
        intensity = own if bra is ket else between(bra)
        error = spectrum.change * (np.abs(intensity).max() / np.abs(own).max())
        error = np.maximum(error, 2 * budget.exact_rank * np.abs(intensity))
        weight, matvecs = (bra.conj() * ket).real.sum(axis=0), 0 if spectra else spectrum.matvecs
        spectra.append(PartialSpectrum(intensity, error, matvecs, {}, weight))
    return spectra
