"""Any quimb MPO against dense algebra, and a job watched on its way through quimb."""

import dataclasses
from functools import reduce

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray
from helpers import chain, error

import mpsrixs
from mpsrixs.mps.blocks._tensor import Tensor
from mpsrixs.runtime import _local, _threads

GRIDS = {"omega_in": [-1.0, 1.5], "omega": np.linspace(-1, 7, 33), "gamma": 1.0, "eta": 0.6}
ROOT2 = 2**0.5
SZ, RAISE = np.diag([1.0, 0, -1]), np.diag([ROOT2, ROOT2], 1)
B = np.diag([1, ROOT2, 3**0.5], 1)


class Line:
    """Builds a sum of products twice: as a dense matrix, and as an MPO with a channel for each."""

    def __init__(self, charges, symmetry=None):
        self.charges, self.symmetry = charges, symmetry

    def _factors(self, term):
        return [term.get(k, np.eye(len(site))) for k, site in enumerate(self.charges)]

    def matrix(self, terms):
        return sum(reduce(np.kron, self._factors(term)) for term in terms)

    def _added(self, factor, site):
        new, old = np.argwhere(factor)[0]
        return self.charges[site][new] - self.charges[site][old]

    def mpo(self, terms):
        rows, arrays = [self._factors(term) for term in terms], []
        carried = np.cumsum([[0] + [self._added(f, k) for k, f in enumerate(r)] for r in rows], 1).T
        for k, site in enumerate(self.charges):
            w = np.einsum("ab,ast->abst", np.eye(len(rows)), [row[k] for row in rows])
            maps, duals = [carried[k], carried[k + 1], site, site], [False, True, False, True]
            end = 0 if k == 0 else 1 if k == len(self.charges) - 1 else None
            if end is not None:
                w = w.sum(axis=end)
                del maps[end], duals[end]
            if self.symmetry:
                label = (lambda q: int(q) % 2) if self.symmetry == "Z2" else int
                maps, charge = [[*map(label, m)] for m in maps], label(carried[-1, 0] * (end == 1))
                w = getattr(symmray, f"{self.symmetry}Array").from_dense(w, maps, duals, charge)
            arrays.append(w)
        return qtn.MatrixProductOperator(arrays)

    def exact(self, hamiltonian, paths, ground=None):
        h = self.matrix(hamiltonian)
        energies, states = np.linalg.eigh(h)
        if ground is None:
            ground = states[:, energies < energies[0] + 1e-9]
        lowest, maps = (ground[:, 0].conj() @ h @ ground[:, 0]).real, []
        lines = (1 / (energies - lowest - GRIDS["omega"][:, None] - 1j * GRIDS["eta"])).imag / np.pi
        for omega_in in GRIDS["omega_in"]:
            shift, final = (lowest + omega_in + 1j * GRIDS["gamma"]) * np.eye(len(h)), 0
            for absorb, potential, emit in paths:
                inside = h + self.matrix(potential or []) - shift
                final += self.matrix(emit) @ np.linalg.solve(inside, self.matrix(absorb) @ ground)
            maps.append(lines @ np.mean(np.abs(states.conj().T @ final) ** 2, axis=1))
        return lowest, ground.shape[1], [[maps]]

    def check(self, hamiltonian, paths, ground=None, exact_ground=None):
        given = [tuple(terms and self.mpo(terms) for terms in path) for path in paths]
        result = mpsrixs.quimb_spectrum(self.mpo(hamiltonian), given, ground=ground, **GRIDS)
        energy, degeneracy, intensity = self.exact(hamiltonian, paths, exact_ground)
        assert result.converged == 1, result.problems
        assert result.ground_energy == pytest.approx(energy, abs=1e-3)
        assert result.ground_degeneracy == degeneracy
        assert error(result.intensity, intensity) < min(1e-2, 2 * result.error_estimate + 1e-9)
        return result


def spin_one(sites):
    """Heisenberg, with a twisted bond, a second neighbour and an anisotropy."""
    bonds = [(j, j + 1, 1.0, np.exp(0.3j * j)) for j in range(sites - 1)] + [(0, 2, 0.4, 1j)]
    terms = [{j: 0.3 * SZ @ SZ + 0.05 * SZ} for j in range(sites)]
    for i, j, size, phase in bonds:
        terms += [{i: size * SZ, j: SZ}, {i: size / 2 * phase * RAISE, j: RAISE.T}]
        terms += [{i: size / 2 * np.conj(phase) * RAISE.T, j: RAISE}]
    paths = [
        ([{j: RAISE}], [{j: -1.5 * SZ @ SZ}], [{j: np.exp(0.7j * j) * RAISE.T @ SZ}])
        for j in (1, 2)
    ]
    return terms, [*paths, ([{0: SZ}, {3: 1j * SZ}], None, [{1: RAISE}, {2: -RAISE}])]


@pytest.mark.parametrize("by_sweeps", [False, True])
@pytest.mark.parametrize("symmetry", [None, "U1", "Z2"])
def test_a_spin_one_chain(symmetry, by_sweeps, request):
    if by_sweeps:
        request.getfixturevalue("sweeping")
    result = Line([[1, 0, -1]] * 5, symmetry).check(*spin_one(5))
    assert (result.attrs["rank"] > 0) == by_sweeps


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("symmetry", [None, "U1"])
def test_bosons_with_a_complex_hopping(symmetry):
    count = B.T @ B
    terms = [{j: count @ count - (2.3 + 0.1 * j) * count} for j in range(4)]
    for j in range(3):
        terms += [{j: (0.3 + 0.4j) * B, j + 1: B.T}, {j: (0.3 - 0.4j) * B.T, j + 1: B}]
    paths = [([{j: B.T}], [{j: -count}], [{j: 1j**j * B}]) for j in range(4)]
    Line([[0, 1, 2, 3]] * 4, symmetry).check(terms, paths)


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("eta", [0.05, 0.6])
def test_a_band_that_is_narrow_beside_eta(eta, monkeypatch):
    monkeypatch.setitem(GRIDS, "eta", eta)
    z, x = np.diag([0.5, -0.5]), np.array([[0, 0.5], [0.5, 0]])
    terms = [{j: x} for j in range(6)] + [{j: 0.05 * z, j + 1: z} for j in range(5)]
    Line([[0, 0]] * 6).check(terms, [([{2: z}], None, [{0: np.eye(2)}])])


def mixed_spins():
    half, up = np.diag([0.5, -0.5]), np.diag([1.0], 1)
    sites = [(half, up), (SZ, RAISE), (SZ, RAISE), (SZ, RAISE)]
    terms = []
    for j in range(3):
        (z, a), (other_z, b) = sites[j : j + 2]
        terms += [{j: z, j + 1: other_z}, {j: a / 2, j + 1: b.T}, {j: a.T / 2, j + 1: b}]
    return terms, [([{1: RAISE}], None, [{0: half}])], [[1, -1], *[[2, 0, -2]] * 3]


@pytest.mark.parametrize("symmetry", [None, "U1"])
def test_sites_of_different_sizes_and_a_doublet(symmetry):
    terms, paths, charges = mixed_spins()
    assert Line(charges, symmetry).check(terms, paths).ground_degeneracy == 2


def test_a_given_ground_state_is_used_alone():
    terms, paths, charges = mixed_spins()
    line = Line(charges)
    member = np.linalg.eigh(
        line.matrix([*terms, *({j: 1e-7 * np.diag(q)} for j, q in enumerate(charges))])
    )[1][:, :1]
    given = 3j * qtn.MatrixProductState.from_dense(member, dims=list(map(len, charges)))
    line.check(terms, paths, given, member)


@pytest.mark.parametrize("spins", ["010101", "000000"], ids=["no eigenstate", "an excited one"])
def test_a_given_state_that_is_no_ground_state_is_marked(spins):
    operator = qtn.MPO_product_operator([np.diag([1.0, -1]), *[np.eye(2)] * 5])
    result = mpsrixs.quimb_spectrum(
        qtn.MPO_ham_heis(6),
        [(operator, None, operator)],
        ground=qtn.MPS_computational_state(spins),
        **GRIDS,
    )
    assert result.converged == 0 and "ground state" in result.problems


def test_a_jobs_own_quimb_objects_give_its_spectrum(tmp_path):
    job = chain(4, [2, 1], channels=["indirect"], core_potential=0.0, q_over_pi=[[0]], **GRIDS)
    state, hamiltonian = mpsrixs.quimb_ground_state(job)
    one = mpsrixs.quimb_site_operators(job)["1"]
    ends = [one.expand_dims(0, dual=True), one.expand_dims(0, dual=False)]
    unit = qtn.MatrixProductOperator([ends[0], *[ends[0].expand_dims(0, dual=False)] * 2, ends[1]])
    result = mpsrixs.quimb_spectrum(hamiltonian, [(unit, None, 2 * unit)], ground=state, **GRIDS)
    mpsrixs.save(result, tmp_path / "map.nc")
    assert error(mpsrixs.load(tmp_path / "map.nc").intensity, mpsrixs.run(job).intensity) < 1e-4


ONE = qtn.MPO_identity(4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": 1j * qtn.MPO_ham_heis(4)}, "hamiltonian is not Hermitian"),
        ({"hamiltonian": np.eye(16)}, "must be a quimb MatrixProductOperator"),
        ({"paths": [(ONE, 1j * ONE, ONE)]}, r"potential of paths\[0\] is not Hermitian"),
        ({"paths": [(ONE, ONE)]}, r"must be a tuple \(absorb, potential, emit\)"),
        ({"paths": [(qtn.MPO_identity(5), None, ONE)]}, "has 4 sites and the absorb of"),
        ({"paths": []}, "paths is empty"),
        ({"ground": qtn.MPS_rand_state(4, 2, phys_dim=3)}, "2 states in hamiltonian and 3 in"),
        ({"eta": 0}, "eta"),
        ({"accuracy": 2}, "accuracy"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"hamiltonian": qtn.MPO_ham_heis(4), "paths": [(ONE, None, ONE)], **GRIDS}
    with pytest.raises(mpsrixs.InputError, match=message):
        mpsrixs.quimb_spectrum(**arguments | changes)


def held(value):
    """Yield the types of all the states and operators within a value."""
    if isinstance(value, qtn.TensorNetwork):
        assert value.backend == "symmray"
        yield next(kind for kind in type(value).__mro__ if kind.__module__.startswith("quimb"))
    elif isinstance(value, Tensor):
        yield Tensor
    elif dataclasses.is_dataclass(value):
        yield from held([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from held(item)


@pytest.mark.usefixtures("sweeping")
@pytest.mark.parametrize("symmetry", ["auto", "abelian"])
def test_all_that_crosses_between_the_stages_of_a_job_is_quimbs(symmetry, monkeypatch):
    taken, given, execute = {}, {}, _local.execute

    def watched(environment, task, key, state_key, *inputs):
        value = execute(environment, task, key, state_key, *inputs)
        taken.setdefault(task.stage, set()).update(held([inputs, task.settings]))
        given.setdefault(task.stage, set()).update(held(value))
        return value

    for runner in (_local, _threads):
        monkeypatch.setattr(runner, "execute", watched)
    solver = {"backend": "mps", "core_sum": "centre", "symmetry": symmetry}
    assert mpsrixs.run(chain(4, [2, 2], channels=["spin-flip"], solver=solver)).converged == 1
    state = qtn.MatrixProductState
    kinds = {state, qtn.MatrixProductOperator} if symmetry == "abelian" else {state}
    assert set().union(*taken.values(), *given.values()) == kinds
    for stage in ("manifold", "intermediate", "sum", "launch", "evolve", "probes"):
        assert taken[f"mps-{stage}"] == kinds and given[f"mps-{stage}"] == {state}


@pytest.mark.parametrize("seed", [0, 1])
def test_all_sixteen_ground_states_of_a_mixed_cluster_chain(monkeypatch, seed):
    generator = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda given: generator(given + 1000 * seed))
    z = [np.diag([0.5, -0.5]), SZ] * 3
    x = [np.array([[0, 0.5], [0.5, 0]]), (RAISE + RAISE.T) / 2] * 3
    line = Line([[0] * len(each) for each in z])
    terms = [{j: z[j], j + 1: x[j + 1], j + 2: z[j + 2]} for j in range(4)]
    hamiltonian = line.mpo(terms)
    hamiltonian.compress()
    paths = [(line.mpo([{2: z[2]}]), None, line.mpo([{3: x[3]}]))]
    result = mpsrixs.quimb_spectrum(4 * hamiltonian, paths, **GRIDS)
    assert result.converged == 1 and result.ground_degeneracy == 16
