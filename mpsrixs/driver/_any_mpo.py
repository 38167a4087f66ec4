"""The two-step spectrum of a Hamiltonian that the user gives as a quimb MPO."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpsrixs._errors import InputError
from mpsrixs.driver._session import open_session
from mpsrixs.job import _widths
from mpsrixs.job._fields import plain
from mpsrixs.job._keys import read_table
from mpsrixs.job._tables import Solver, Spectrum, Widths, energies
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.mps._backend import MpsBackend
from mpsrixs.mps._finite import FiniteBackend
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._regular import mean_square, regular_form
from mpsrixs.mps.chains._mpo_chain import MpoChain, MpoOperator
from mpsrixs.mps.on_quimb._convert import Labels, read_family, read_mpo
from mpsrixs.mps.on_quimb._foreign import checked, common_labels, entries
from mpsrixs.results._dataset import spectrum_contents
from mpsrixs.runtime._local import LocalRunner
from mpsrixs.runtime._resources import available_threads, free_memory
from mpsrixs.runtime._task import RunResources
from mpsrixs.spectra._average import Contribution, ensemble_average
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import Setting, converge
from mpsrixs.spectra._scattering import Amplitude, Excitation, Grids, Scattering
from mpsrixs.spectra.paths._plan import SymmetryReducedPlan

if TYPE_CHECKING:
    import xarray

_ROLES = ("absorb", "potential", "emit")
_Path = tuple[MpoOperator, MpoOperator | None, MpoOperator]


@dataclass(frozen=True)
class _GivenPaths:
    """Paths that no symmetry relates. Those with one absorption and potential share a solve."""

    paths: Sequence[_Path]

    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        solves: dict[tuple[Any, Any], list[MpoOperator]] = {}
        by_charge: dict[int, list[tuple[int, int]]] = {}  # only these interfere
        for absorb, potential, emit in self.paths:
            emissions = solves.setdefault((absorb, potential), [])
            image = list(solves).index((absorb, potential)), len(emissions)
            by_charge.setdefault(absorb.facts.charge + emit.facts.charge, []).append(image)
            emissions.append(emit)
        scattering = Scattering(
            member,
            tuple(character),
            tuple(Excitation(*solve, tuple(emissions)) for solve, emissions in solves.items()),
            tuple(Amplitude(tuple(x), np.ones((len(x), 1), complex)) for x in by_charge.values()),
        )
        used = np.ones((1, len(solves)), dtype=bool)
        return SymmetryReducedPlan(scattering, [(0, 0)] * len(by_charge), 0.0 * used, used)


def _hermitian(name: str, mpo: Mpo) -> MpoOperator:
    if any(mpo.channels[-1]):
        raise InputError(f"{name} changes the charge, so it is not Hermitian.")
    mpo = regular_form(mpo)
    if not abs(mean_square(mpo, adjoint=False) - mean_square(mpo)) <= 1e-12 * mean_square(mpo):
        raise InputError(f"{name} is not Hermitian. Add its Hermitian conjugate.")
    return MpoOperator.of(mpo)


def _networks(hamiltonian: Any, paths: list[Any], ground: Any) -> dict[str, Any]:
    found = {"hamiltonian": checked("hamiltonian", hamiltonian)}
    like = "hamiltonian", hamiltonian
    for k, path in enumerate(paths):
        if not isinstance(path, tuple | list) or len(path) != len(_ROLES):
            raise InputError(f"paths[{k}] must be a tuple (absorb, potential, emit).")
        for role, operator in zip(_ROLES, path, strict=True):
            if operator is not None or role != "potential":
                found[f"the {role} of paths[{k}]"] = checked(
                    f"the {role} of paths[{k}]", operator, like
                )
    if not paths:
        raise InputError("paths is empty. Give a list of tuples (absorb, potential, emit).")
    return found if ground is None else found | {"ground": checked("ground", ground, like, True)}


def _read_paths(paths: list[Any], networks: dict[str, Any], labels: Labels) -> list[_Path]:
    """Read each object once, so that paths can share it. A path with a zero operator is dropped."""
    known: dict[tuple[int, bool], MpoOperator | None] = {}
    found = []
    for k, path in enumerate(paths):
        keys = [(id(x), role == "potential") for role, x in zip(_ROLES, path, strict=True)]
        for role, key in zip(_ROLES, keys, strict=True):
            name = f"the {role} of paths[{k}]"
            if key not in known:
                mpo = read_mpo(networks[name], labels) if name in networks else None
                if mpo is None or not mean_square(mpo) > 0:
                    known[key] = None
                else:
                    known[key] = _hermitian(name, mpo) if key[1] else MpoOperator.of(mpo)
        absorb, potential, emit = map(known.get, keys)
        if absorb and emit:
            found.append((absorb, potential, emit))
    if not found:
        raise InputError("Every path has an absorb or an emit that is zero.")
    return found


def _without_job_keys(message: str) -> str:
    """Turn advice for a job file into advice for this function's arguments."""
    message = re.sub(r"Use solver.backend = 'ed'( if it fits)?", "Give `ground`", message)
    message = message.replace("fix the electrons of each spin", "give `ground`")
    return re.sub(r"\b(solver|spectrum)\.(?=\w)", "", message.replace("model.extra", "H"))


def quimb_spectrum(
    hamiltonian: Any,
    paths: Iterable[tuple[Any, Any, Any]],
    *,
    omega_in: ArrayLike,
    omega: ArrayLike,
    gamma: float,
    eta: float | Widths | Mapping[str, Any],
    omega_resolution: float | None = None,
    ground: Any = None,
    accuracy: float = 1e-2,
    max_bond: int | None = None,
) -> xarray.Dataset:
    """Return the two-step spectrum of any Hermitian quimb MPO, with one channel and one q.

        |F> = sum_paths emit (H + potential - E_G - omega_in - i gamma)^-1 absorb |G>
        intensity = (1/pi) Im <F| (H - E_G - omega - i eta)^-1 |F>

    Each path is a tuple (absorb, potential, emit) of MPOs, and `potential` may be None. All have
    open ends, on NumPy arrays or abelian symmray ones. Without `ground`, DMRG searches every
    sector, and a degenerate ground state is averaged. A given `ground` is used alone, after
    normalizing and refining it. `eta` and `omega_resolution` set the line shape as in a job.
    Check `attrs["converged"]`, as for `run`.
    """
    problems: list[str] = []
    keys = {"kind": "custom", "omega_in": omega_in, "omega": omega, "gamma": gamma, "eta": eta}
    resolution = {"omega_resolution": omega_resolution}
    spectrum = read_table(Spectrum, plain(keys | resolution), "", problems)
    solver = read_table(Solver, plain({"accuracy": accuracy, "max_bond": max_bond}), "", problems)
    problems += [f"{key} is missing. Add it." for key, value in keys.items() if value is None]
    if isinstance(omega_in, str):
        problems.append("omega_in must be a list of energies.")
    if problems := problems or list(map(_without_job_keys, _widths.faults(spectrum))):
        raise InputError("\n".join(problems))
    paths = list(paths)
    networks = _networks(hamiltonian, paths, ground)
    labels = common_labels(networks)
    mpo = read_mpo(networks["hamiltonian"], labels)
    if mpo is None or not mean_square(mpo) > 0:
        raise InputError("hamiltonian is zero.")
    chain, given = MpoChain(_hermitian("hamiltonian", mpo)), None
    if ground is not None:
        family = read_family(networks["ground"], labels)
        if not (family and entries(networks["ground"]).any() and networks["ground"].norm()):
            raise InputError("ground is the zero state.")
        given = family.tensors
    axes = energies(spectrum.omega_in), energies(spectrum.omega)
    line = _widths.line_shape(spectrum)
    grids = Grids(axes[0] + 1j * spectrum.gamma, line.frequencies, True, line.voigt)
    options = SolverOptions(
        solver.accuracy or MpsBackend.default_accuracy, max_bond=solver.max_bond
    )
    backend = FiniteBackend(chain, grids, options, given)
    terms = [Contribution(backend, _GivenPaths(_read_paths(paths, networks, labels)))]
    with open_session(None, False, None, None, None) as session:
        runner = LocalRunner(RunResources(session.run, available_threads(), free_memory()))
        compute = partial(ensemble_average, runner, terms, (1, 1, *map(len, axes)))
        try:
            result = converge(compute, backend.refinements(), Setting(), options.accuracy)
        except InputError as error:
            raise InputError(_without_job_keys(str(error))) from None
    contents = spectrum_contents(spectrum, "mps", ["custom"], np.zeros((1, 1, 1)), result)
    if "problems" in contents.attrs:
        contents.attrs["problems"] = _without_job_keys(contents.attrs["problems"])
    table = isinstance(spectrum.eta, Widths)
    widths = {"eta": _widths.eta_at(spectrum, axes[1]) if table else spectrum.eta}
    widths |= {"omega_resolution": spectrum.omega_resolution} if spectrum.omega_resolution else {}
    return contents.dataset().assign_attrs(gamma=spectrum.gamma, **widths)
