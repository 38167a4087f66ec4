"""The few orthonormal states that span the inelastic part of |F(w_in)>, for every w_in."""

from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._family import reduction
from mpsrixs.krylov._space import Array
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.evolution import _evolve, _sum
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task


@dataclass(frozen=True)
class EvolvedBasis:
    initial_states: list[Task]  # orthonormal vectors
    ket: Array  # the coefficients of |F> times `Amplitudes.gains`, [vector, omega_in]
    left_out: Array  # the norm that they miss, [omega_in]
    levels: list[Array]  # a Lanczos estimate of each one's spectrum, [energy or weight, node]

    @property
    def weight(self) -> float:
        return float(np.linalg.norm(self.ket, axis=0).max() ** 2)


def _sums(
    budget: Budget, sources: tuple[Task, ...], amplitudes: Amplitudes
) -> tuple[list[Task], Array, Array]:
    """Expand the final states of all incident energies in a few states |F_k>.

    Return the tasks that form the |F_k>, the coefficients [k, omega_in], and the norm that the
    expansion misses at each omega_in.
    """
    largest = np.abs(amplitudes.ket).max()
    rows = np.flatnonzero(np.abs(amplitudes.ket).max(axis=1) > 1e-12 * largest)
    families, weights = [amplitudes.families[t] for t in rows], amplitudes.ket[rows]
    real = all(family.real for family in families)
    gains = amplitudes.gains
    modes, shares, left_out = _sum.incident_modes(families, weights, gains, budget.incident_rank)
    emissions, sums, coefficients = [amplitudes.emissions[t] for t in rows], [], []
    inputs = (*sources[:2], *(sources[2 + t] for t in rows))
    for factor, part in [(1, weights.real), (1j, weights.imag)] if real else [(1, weights)]:
        if np.abs(part).max() < 1e-10 * largest:
            continue
        for mode, share in zip(modes, shares, strict=True):
            share = min(1, share / budget.cancellation / budget.contrast)
            settings = {
                "paths": _sum.PathSum(
                    emissions, amplitudes.group, part, mode * gains, amplitudes.members, real
                ),
                "limits": budget.limits(min(1, 3 * share)),
                "passes": budget.passes if share > 5 * budget.tolerance else 1,
            }
            sums.append(Task("mps-sum", _sum.summed_state, inputs, settings))
            coefficients.append(factor * mode)
    return sums, np.array(coefficients), left_out


def evolved_basis(
    runner: Runner, budget: Budget, sources: tuple[Task, ...], amplitudes: Amplitudes, floor: float
) -> EvolvedBasis | None:
    """Return a few orthonormal MPS that span the inelastic final states of all incident energies.

    Only these are evolved in time. The result is None if the inelastic norm is below `floor`.
    `sources` are the tasks for H, the ground manifold and the images. The runner keeps the MPS in
    memory until the caller releases them.
    """
    sums, coefficients, left_out = _sums(budget, sources, amplitudes)
    if not sums:
        return None
    task = Task("mps-gram", _sum.gram_matrix, tuple(sums))
    (gram,) = runner.compute([task], keep=sums)
    whole = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real
    if whole.max() <= floor**2:
        runner.release(sums)
        return None
    mixing, ket, _ = reduction(gram, coefficients, coefficients, budget.evolved_rank)
    left_out = np.sqrt(left_out**2 + np.abs(whole - np.linalg.norm(ket, axis=0) ** 2))
    sizes, initial_states = np.linalg.norm(ket, axis=1), []
    lengths = np.sqrt(np.abs(np.diag(gram)))
    for column, size in zip(mixing.T, sizes, strict=True):
        settings = {
            "member": amplitudes.member,
            "mixing": column * (np.abs(column) * lengths * size > budget.unmixed * sizes[0]),
            "passes": budget.passes,
            "limits": budget.limits(min(1, size / sizes[0] / budget.contrast)),
        }
        initial_states.append(
            Task("mps-launch", _evolve.initial_state, (*sources[:2], *sums), settings)
        )
    parts = [task.part("levels") for task in initial_states]
    levels = runner.compute(parts, keep=initial_states)
    runner.release(sums)
    return EvolvedBasis(initial_states, ket, left_out, levels)
