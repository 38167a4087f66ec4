"""A kind of site is data: the MPS code runs one that it has never seen."""

from functools import reduce

import numpy as np
import pytest
from oracle import fock

from mpsrixs.model._operator import from_products, total
from mpsrixs.model._sites import BOSON, CREATE, DESTROY, DOWN, UP, LocalSpace
from mpsrixs.model._symmetry import System, identity
from mpsrixs.mps._backend import MpsBackend
from mpsrixs.operators import S, c, cdag, n
from mpsrixs.runtime._local import LocalRunner
from mpsrixs.runtime._task import RunResources
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import Setting
from mpsrixs.spectra._scattering import Grids

SITES, QUANTA = 3, 3
NO_DOUBLONS_WITH_A_PHONON = LocalSpace(
    (UP, DOWN, BOSON), tuple((*e, m) for e in ((0, 0), (1, 0), (0, 1)) for m in range(QUANTA))
)


def b(site):
    return from_products([(1, [(BOSON, site, DESTROY)])])


def test_bosons_commute_as_they_should():
    up = from_products([(1, [(BOSON, 0, CREATE)])])
    assert b(0) * up - up * b(0) == 1 + 0 * up and b(1) * up == up * b(1)
    assert b(0) * b(0) * up * up == up * up * b(0) * b(0) + 4 * up * b(0) + 2
    assert c(1, "up") * up * c(0, "up") == -c(0, "up") * c(1, "up") * up
    assert (up * up * b(0)).dagger() == up * b(0) * b(0)


def test_the_ground_energy_of_a_t_j_chain_with_phonons():
    f, ours, theirs = fock(SITES), [], 0
    lower, one = np.diag(np.sqrt(np.arange(1, QUANTA)), 1), np.eye(QUANTA**SITES)
    for j in range(SITES):
        mode = reduce(np.kron, [lower if k == j else np.eye(QUANTA) for k in range(SITES)])
        ours += [0.7 * b(j).dagger() * b(j), (0.4 + 0.1 * j) * n(j) * (b(j) + b(j).dagger())]
        theirs += 0.7 * np.kron(f.one.toarray(), mode.T @ mode)
        theirs += (0.4 + 0.1 * j) * np.kron(f.n(j).toarray(), mode + mode.T)
    for i, j in ((0, 1), (1, 2), (0, 2)):
        hop = total(cdag(i, s) * c(j, s) for s in ("up", "down"))
        ours += [hop, hop.dagger(), *(0.5 * S(i, a) * S(j, a) for a in "xyz")]
        hop = sum(f.cdag(i, s) @ f.c(j, s) for s in (0, 1))
        bond = hop + hop.T + 0.5 * sum(f.spin(i, a) @ f.spin(j, a) for a in "xyz")
        theirs = theirs + np.kron(bond.toarray().real, one)
    doublons = sum(f.n(j, 0) @ f.n(j, 1) for j in range(SITES)).diagonal()
    allowed = np.repeat((f.up == 1) & (f.down == 1) & (doublons == 0), len(one))
    line, group = tuple(range(SITES)), (identity(SITES),)
    system = System(
        SITES, total(ours), 2, 1, group, group, True, False, line, line, NO_DOUBLONS_WITH_A_PHONON
    )
    backend = MpsBackend.of(
        system, Grids(np.array([1j]), np.array([1j]), True), SolverOptions(1e-4)
    )
    (ground,) = LocalRunner(RunResources("", 1, 2**32)).compute([backend.initial_states(Setting())])
    energies = np.linalg.eigvalsh(theirs[np.ix_(allowed, allowed)])
    assert ground.summary.energy == pytest.approx(energies[0], abs=1e-7)
    assert len(ground.states) == 1 and len(ground.summary.batches[0].character) == 2
