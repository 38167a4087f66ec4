"""One path of the formula, O1 (H' - E_G - z)^-1 O2 |G>, on matrix product states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._environment import matrix_in, overlap, overlaps
from mpsrixs.mps.blocks._state import MultiTargetMps, emitted, recentred, total_charge
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._manifold import Manifold
from mpsrixs.mps.on_quimb._algebra import applied, compressed, gated
from mpsrixs.mps.on_quimb._convert import (
    QuimbMps,
    family_blocks,
    family_to_quimb,
    mpo_to_quimb,
    to_blocks,
    to_quimb,
)
from mpsrixs.mps.resolvent._correction_vector import Solved
from mpsrixs.mps.resolvent._equation import CheckedSolution, Equation
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._formula import ANNIHILATED, scattered
from mpsrixs.spectra._scattering import Excitation, Pole
from mpsrixs.spectra._spectra import SolveReport

_LARGEST_PRODUCT = 600  # the bond of an exact product, above which a fit is far cheaper


@record("EmittedStates")
@dataclass(frozen=True)
class EmittedStates:
    """The image O1 x(z) = sum_k |k> coefficients[k, z], where |k> are the families' states."""

    families: list[QuimbMps]
    coefficients: Array

    @property
    def blocks(self) -> list[MultiTargetMps]:
        return list(map(family_blocks, self.families))


@record("EmittedFamily")
@dataclass(frozen=True)
class EmittedFamily:
    """A summary of the scattered states O1 x(z), which holds no MPS.

    For every incident energy z, it has their overlaps with the ground states, which give the
    elastic line, and the inelastic rest as coefficients.
    """

    members: list[int]  # the ground states in its sector
    coefficients: Array  # [k, z]
    elastic: ComplexArray  # <G| O1 x(z)>, [member, z]
    inelastic: ComplexArray  # (1 - |G><G|) O1 x(z) in an orthonormal basis, [rank, z]
    size: float  # the largest norm
    real: bool


@record("Emission")
@dataclass(frozen=True)
class Emission:
    family: EmittedFamily | None  # None if it is zero
    error: float  # an estimate, in norm
    gain: float  # by which it magnifies an error of the ground state


@record("ExcitationReport")
@dataclass(frozen=True)
class ExcitationReport:
    solve: SolveReport
    emissions: list[Emission]


@record("ScatteredStates")
@dataclass(frozen=True)
class ScatteredStates:
    report: ExcitationReport
    images: list[EmittedStates]  # one for each emission


def _split_elastic(
    image: EmittedStates, manifold: Manifold, uncancelled: float
) -> EmittedFamily | None:
    """Split an image into its parts along the ground states and the rest; None if it is zero."""
    families, coefficients = image.blocks, image.coefficients
    if not families:
        return None
    gram = matrix_in(families)
    size = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real.max()
    if size <= (ANNIHILATED * uncancelled) ** 2:
        return None
    members = manifold.members_with(total_charge(families[0].tensors))
    elastic = np.array([overlaps(families, to_blocks(manifold.states[k])) for k in members])
    elastic = elastic.reshape(len(members), len(gram))
    gram = gram - elastic.T @ elastic.conj()
    values, vectors = np.linalg.eigh(gram)
    inelastic = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T @ coefficients
    real = not np.iscomplexobj(gram)
    return EmittedFamily(
        members, coefficients, elastic.conj() @ coefficients, inelastic, float(size) ** 0.5, real
    )


@dataclass
class _MpsStates:
    """The linear algebra of MPS for the intermediate state, as `IntermediateStates` asks for it.

    It serves one absorption operator O2 and core-hole Hamiltonian H', from one ground state.
    """

    context: Context
    h: Hamiltonian
    manifold: Manifold
    member: int
    path: Excitation
    shifts: Array
    budget: Budget
    method: str
    tolerance: float | None

    def __post_init__(self) -> None:
        self.ground, self.facts = self.manifold.states[self.member], self.h.chain.facts
        self._absorbing = self.budget.limits()  # it records what O2 |G> loses

    def _support(self, *operators: Any) -> list[int]:
        acting = (each for each in operators if each and not isinstance(each, Pole))
        return sorted({site for each in acting for site in self.facts(each).support})

    def _gains(self) -> Array:
        """Return the typical size of O1 O2 for each emission, or 0 if its final sector is empty."""
        absorb, sector = self.facts(self.path.absorb), self.h.chain.sector
        inside = total_charge(to_blocks(self.ground)) + absorb.charge
        return np.array(
            [
                0.0
                if sector(inside).empty or sector(inside + o.charge).empty
                else absorb.size * o.size
                for o in map(self.facts, self.path.emissions)
            ]
        )

    def absorb(self, operator: Any) -> MultiTargetMps | None:
        return self._absorbed(operator, self.ground, self._absorbing)

    def _absorbed(
        self, operator: Any, ground: QuimbMps, limits: Truncation
    ) -> MultiTargetMps | None:
        """Return O2 |G>, with its orthogonality centre where O2 or the core hole acts."""
        near = self._support(operator) or self._support(self.path.potential) or [0]
        site, mpo = near[len(near) // 2], self.h.chain.mpo_of(operator)
        width, floor = max(map(len, mpo.channels)), ANNIHILATED * self.facts(operator).size
        if width > 1 and width * ground.max_bond() > _LARGEST_PRODUCT:
            b = fit([(1, mpo, to_blocks(ground))], limits, limits.cutoff)
        elif width == 1 and set(self._support(operator)) <= {site}:
            # An operator of the centre's site alone leaves the ground state's bases as they are.
            b = gated(mpo, ground)
        else:
            product = compressed(applied(mpo_to_quimb(mpo), ground), limits, floor)
            b = product and to_blocks(product)
        if not b or overlap(b, b).real <= floor**2:
            return None
        return MultiTargetMps.of(recentred(b, 0, site), site)

    def multiply(self, b: MultiTargetMps, factors: Array) -> CheckedSolution:
        sizes = np.linalg.norm(b.centres) * np.abs(factors)
        return CheckedSolution(Solved([b], factors[None], 0), 0 * sizes, sizes, 0.0, {})

    def resolve(self, potential: Any, b: MultiTargetMps, shifts: Array) -> CheckedSolution:
        chain, budget = self.h.chain, self.budget
        mpo = self.h.minus(self.manifold.energies[self.member])
        mpo = mpo + chain.mpo_of(potential) if potential else mpo
        equation = Equation(self.context, chain, b, mpo, shifts, budget)
        if self.method == "msbicg-whole":
            return equation.on_whole_states(self.tolerance or budget.whole_state_residual)
        touched = sorted(
            {b.site, *self._support(self.path.absorb, potential, *self.path.emissions)}
        )
        rtol = self.tolerance or budget.amplitude_tolerance
        return equation.in_sweeps(self.method, rtol, touched, self.manifold.check.error)

    def _emitted(self, operator: Any, x: Solved, limits: Truncation) -> EmittedStates:
        mpo = self.h.chain.mpo_of(operator)
        if max(map(len, mpo.channels)) == 1:  # a product keeps the members' common bases
            images = (emitted(*mpo.factors(), family) for family in x.families)
            states = [image and family_to_quimb(image) for image in images]
            alive = np.repeat(list(map(bool, states)), [len(f.centres) for f in x.families])
        else:
            fitted = (
                fit([(1, mpo, recentred(member, family.site, 0))], limits, limits.cutoff)
                for family in x.families
                for member in family.members()
            )
            states = [state and to_quimb(state) for state in fitted]
            alive = np.array(list(map(bool, states)))
        return EmittedStates(list(filter(None, states)), x.coefficients[alive.astype(bool)])

    def emit(self, b: MultiTargetMps, x: CheckedSolution) -> ScatteredStates:
        size, largest, gamma = (
            float(np.linalg.norm(b.centres)),
            float(x.sizes.max()),
            self.shifts.imag,
        )
        error = x.error + self._absorbing.lost**0.5 * largest
        images, emissions = [], []
        for operator, gain in zip(self.path.emissions, self._gains(), strict=True):
            limits, scale = self.budget.limits(), self.facts(operator).size
            images.append(self._emitted(operator, x.solved, limits))
            family = _split_elastic(images[-1], self.manifold, scale * largest)
            lost = scale * (error + limits.discarded**0.5 * largest)
            emissions.append(Emission(family, lost, gain * largest / size))
        absorption = overlaps(x.solved.families, b.tensors).conj() @ x.solved.coefficients
        # The exact x has Im <b|x> = Gamma |x|^2, which bounds the XAS by the error of |x|.
        wrong = error + self.manifold.check.error * x.sizes
        absorption_error = gamma * wrong * (2 * x.sizes + wrong)
        if x.solved.matvecs:
            absorption_error += np.abs(absorption.imag - gamma * x.sizes**2)
        shortfalls = x.shortfalls(size, self.method, max(self.tolerance or 0, self.budget.accuracy))
        report = SolveReport(
            absorption,
            x.residuals / size,
            x.solved.matvecs,
            shortfalls,
            x.details,
            absorption_error,
        )
        image = self.manifold.image
        if image and (other := self._absorbed(self.path.absorb, image, self.budget.limits())):
            cross = overlaps(x.solved.families, other.tensors).conj() @ x.solved.coefficients
            report = replace(report, cross_absorption=cross)
        return ScatteredStates(ExcitationReport(report, emissions), images)

    def nothing(self) -> ScatteredStates:
        shifts, potential, zero = self.shifts, self.path.potential, np.zeros(len(self.shifts))
        resolvent = potential.at(shifts) if isinstance(potential, Pole) else 1 / shifts.imag
        gains, lost = self._gains() * np.abs(resolvent).max(), self._absorbing.discarded**0.5
        report = ExcitationReport(
            SolveReport(np.zeros_like(shifts), zero, 0, [], {}, zero),
            [Emission(None, lost * gain, gain) for gain in gains.tolist()],
        )
        return ScatteredStates(report, [EmittedStates([], np.zeros((0, len(shifts))))] * len(gains))


def solve_intermediate(
    context: Context, h: Hamiltonian, manifold: Manifold, **settings: Any
) -> ScatteredStates:
    """Solve for the correction vectors of one core hole, and apply the emission operators.

    This is the task for O1 (H' - E_G - z)^-1 O2 |G>, at all complex incident energies z at once.
    `h` is the Hamiltonian without a core hole, and `manifold` has the ground state |G>. The
    settings give `path` (O2, H' - H and each O1), `shifts` (the z), and how accurately to solve.
    """
    states = _MpsStates(context, h, manifold, **settings)
    return scattered(states, states.path, states.shifts)
