"""The final state where the bond holds every state: the middle pair's operator is then H itself."""

from typing import Any

import numpy as np

from mpsrixs.krylov._block import block_spectrum
from mpsrixs.krylov._family import tails
from mpsrixs.krylov._space import ArraySpace, Matrix, real_if_possible
from mpsrixs.mps._amplitudes import FORBIDDEN, Amplitudes
from mpsrixs.mps._chain import Chain
from mpsrixs.mps._complete import complete_bases, middle
from mpsrixs.mps._environment import Environment, LocalOperator
from mpsrixs.mps._evolve import image_probes
from mpsrixs.mps._ground import Manifold
from mpsrixs.mps._mpo import identity_mpo
from mpsrixs.mps._state import Mps, electrons_of
from mpsrixs.runtime._task import Context, Task
from mpsrixs.spectra._backend import Intermediate, Piece

_RANK = 1e-4  # of the accuracy. It is small, as spectrum.omega may miss most of the weight.


def _common_basis(basis: Matrix, sums: list[Matrix], rtol: float) -> tuple[Matrix, list[Matrix]]:
    """Return the few orthonormal rows that span each basis @ sums[k], and the sums in them."""
    scaled = np.hstack([part / (np.abs(part).max() or 1) for part in sums])
    flat = scaled if np.iscomplexobj(basis) else np.hstack([scaled.real, scaled.imag])
    directions = np.linalg.svd(flat, full_matrices=False)[0]
    lost = tails(directions.conj().T @ scaled)
    directions = directions[:, : np.argmax(lost <= rtol * lost[0])]
    return np.ascontiguousarray((basis @ directions).T), [directions.conj().T @ c for c in sums]


def uncut_spectra(
    context: Context,
    manifold: Manifold,
    *intermediates: Intermediate,
    chain: Chain,
    member: int,
    probes: dict[str, Any],
    sums: list[Matrix],
    floors: list[float],
    accuracy: float,
    frequencies: Matrix,
) -> list[Piece]:
    """Return Re <bra|L(omega)|ket> by block Lanczos. The first sum is the ket, and the rest bras.

    With no bra, the ket is its own. A sum whose norm is below its floor is zero.
    """
    states = [
        x for b in image_probes(context, manifold, *intermediates, **probes) for x in b.members()
    ]
    bases = complete_bases(chain.sites, electrons_of(states[0]))
    site = middle(chain.sites)
    h = LocalOperator(Environment(bases, chain.mpo(-manifold.energies[member]), bases), site, 2)

    def flat(state: Mps) -> Matrix:
        return h.flatten(Environment(bases, identity_mpo(chain.sites), state).projected(site))

    vectors = real_if_possible(np.array(list(map(flat, states))))
    basis, factor = np.linalg.qr(vectors.T)
    sums = [factor @ part for part in sums]
    sums = [
        part * (np.linalg.norm(part, axis=0).max() > floor)
        for part, floor in zip(sums, floors, strict=True)
    ]
    zero = np.zeros((sums[0].shape[1], len(frequencies)))
    if not sums[0].any():
        return [Piece(zero, zero, 0)] * max(1, len(sums) - 1)
    basis, (ket, *bras) = _common_basis(basis, sums, _RANK * accuracy)
    with context.monitor("lanczos", "final state", accuracy / 30) as monitor:
        spectrum, context.state["lanczos"] = block_spectrum(
            ArraySpace(),
            lambda block: np.array(list(map(h, block))),  # type: ignore[arg-type,return-value]
            basis,  # type: ignore[arg-type]
            ket,
            frequencies,
            rtol=accuracy / 30,
            monitor=monitor,
        )
        context.save()  # another eta or omega grid goes on from here
    acted = spectrum.density @ ket
    own = np.einsum("kz,wkz->zw", ket.conj(), acted).real
    pieces: list[Piece] = []
    for bra in bras or [ket]:
        intensity = np.einsum("kz,wkz->zw", bra.conj(), acted).real
        error = spectrum.change * np.abs(intensity).max() / own.max()
        error = np.maximum(error, 2 * _RANK * accuracy * np.abs(intensity))
        pieces.append(Piece(intensity, error, 0 if pieces else spectrum.matvecs))
    return pieces


def uncut_task(amplitudes: Amplitudes, manifold: Task, chain: Chain, accuracy: float) -> Task:
    probes, sums = amplitudes.expanded([amplitudes.ket, *amplitudes.bras])
    sizes = [amplitudes.ket_size, *amplitudes.sizes[: len(amplitudes.bras)]]
    settings = {
        "chain": chain,
        "member": amplitudes.member,
        "probes": probes,
        "sums": sums,
        "floors": [FORBIDDEN * size for size in sizes],
        "accuracy": accuracy,
    }
    late = {"frequencies": amplitudes.grids.frequencies}
    return Task("mps-uncut", uncut_spectra, (manifold, *amplitudes.solves), settings, late)
