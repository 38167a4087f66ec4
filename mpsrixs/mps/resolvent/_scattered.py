"""One path of the formula, O1 (H' - E_G - z)^-1 O2 |G>, on matrix product states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._environment import matrix_in, overlap, overlaps
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import MultiTargetMps, emitted, recentred, total_charge
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import Chain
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
    image: EmittedStates, chain: Chain, manifold: Manifold, uncancelled: float
) -> EmittedFamily | None:
    """Split an image O1 x(z) into its overlaps with the ground states and its inelastic rest.

    The result is None if its norm is only rounding error beside `uncancelled`, the norm expected
    from the sizes of O1 and x.
    """
    families, coefficients = image.blocks, image.coefficients
    if not families:
        return None
    gram = matrix_in(families)
    size = np.einsum("kz,kz->z", coefficients.conj(), gram @ coefficients).real.max()
    if size <= (ANNIHILATED * uncancelled) ** 2:
        return None
    members = manifold.beside(chain, families[0].tensors)
    elastic = np.array([overlaps(families, ground) for ground in members.values()])
    elastic = elastic.reshape(len(members), len(gram))
    gram = gram - elastic.T @ elastic.conj()
    values, vectors = np.linalg.eigh(gram)
    inelastic = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T @ coefficients
    real = not np.iscomplexobj(gram)
    return EmittedFamily(
        [*members], coefficients, elastic.conj() @ coefficients, inelastic, float(size) ** 0.5, real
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
        """Return the typical size of O1 O2 for each emission operator O1.

        It tells how much a path magnifies an error of the ground state, and is 0 if the
        intermediate or the final charge sector has no states.
        """
        absorb, reached = self.path.absorb, self.h.chain.reached
        total = total_charge(to_blocks(self.ground))
        return np.array(
            [
                0.0
                if reached(total, [absorb]).empty or reached(total, [absorb, emit], rank).empty
                else self.facts(absorb).size * self.facts(emit).size
                for emit, rank in self.path.decays
            ]
        )

    def absorb(self, operator: Any) -> MultiTargetMps | None:
        return self._absorbed(operator, self.ground, self._absorbing)

    def _absorbed(
        self, operator: Any, ground: QuimbMps, limits: Truncation
    ) -> MultiTargetMps | None:
        """Return O2 |G>, with its orthogonality centre where O2 or the core hole acts.

        O2 is `operator`, and the result is None if it annihilates the state.
        """
        near = self._support(operator) or self._support(self.path.potential) or [0]
        site, blocks = near[len(near) // 2], to_blocks(ground)
        mpo = self.h.chain.acting(operator, blocks, site)
        width, floor = max(map(len, mpo.channels)), ANNIHILATED * self.facts(operator).size
        if width == 1 and set(self._support(operator)) <= {site}:
            # An operator of the centre's site alone leaves the ground state's bases as they are.
            if self.path.ranks is None:
                b = gated(mpo, ground)
            else:
                b = family.tensors if (family := emitted(mpo, MultiTargetMps.of(blocks))) else None
        elif self.path.ranks is not None or (
            width > 1 and width * ground.max_bond() > _LARGEST_PRODUCT
        ):
            b = fit([(1, mpo, blocks)], limits, limits.cutoff)
        else:
            product = compressed(applied(mpo_to_quimb(mpo), ground), limits, floor)
            b = product and to_blocks(product)
        if not b or overlap(b, b).real <= floor**2:
            return None
        return MultiTargetMps.of(recentred(b, 0, site), site)

    def multiply(self, b: MultiTargetMps, factors: Array) -> CheckedSolution:
        return CheckedSolution.multiple(b, factors)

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

    def _emitted(self, mpo: Mpo, x: Solved, limits: Truncation) -> EmittedStates:
        if mpo.is_product:  # a product keeps the members' common bases
            images = (emitted(mpo, family) for family in x.families)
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
        size, largest = float(np.linalg.norm(b.centres)), float(x.sizes.max())
        error = x.error + self._absorbing.lost**0.5 * largest
        images, emissions = [], []
        for (operator, rank), gain in zip(self.path.decays, self._gains(), strict=True):
            limits, scale = self.budget.limits(), self.facts(operator).size
            mpo = self.h.chain.acting(operator, b.tensors, b.site, rank)
            images.append(self._emitted(mpo, x.solved, limits))
            family = _split_elastic(images[-1], self.h.chain, self.manifold, scale * largest)
            # With no final states to reach, the image is zero whatever the error of x.
            lost = scale * (error + limits.discarded**0.5 * largest) if gain else 0.0
            emissions.append(Emission(family, lost, gain * largest / size))
        wrong = error + self.manifold.check.error * x.sizes
        allowed = max(self.tolerance or 0, self.budget.accuracy)
        report = x.report(b, self.shifts, wrong, self.method, allowed)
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
