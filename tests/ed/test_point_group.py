"""Large ED jobs use rotations, mirrors and spin inversion. Here small ones are made to."""

import itertools
import shutil

import numpy as np
import pytest
from helpers import ROOT, chain, error, reference
from oracle import Oracle
from test_identities import CLOSED, OPEN, check
from test_reference import SMALL
from test_reference import check as check_reference

import mpsrixs
from ed_backend.engines._engine import UP_DOWN
from ed_backend.engines._groups import classes, parities, standing_wave
from ed_backend.engines.hubbard._hamiltonian import Hamiltonian
from ed_backend.engines.hubbard._inversion import FoldedHamiltonian
from ed_backend.engines.hubbard._sector import HubbardSector
from ed_backend.ensembles._screening import Screen
from mpsrixs.driver._run import run_job
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.runtime._task import Context, RunResources

EXCHANGE = "+".join(f"S({j}, '{a}') * S({(j + 1) % 6}, '{a}')" for j in range(6) for a in "xy")


@pytest.fixture(autouse=True)
def point_group(monkeypatch):
    monkeypatch.setattr("ed_backend.routes._ground_state._POINT_GROUP_FROM", 0)


def cluster(name, electrons, model=None, **spectrum):
    lattice = {"kind": "betts", "name": name}
    return chain(2, electrons, model=model, **spectrum) | {"lattice": lattice}


@pytest.mark.parametrize("name", [*OPEN, *CLOSED])
def test_edge_cases(name):
    check((OPEN | CLOSED)[name], 1e-5, backend="ed")


@pytest.mark.parametrize("name", SMALL)
def test_references(name):
    job, expected = reference(name, accuracy=1e-9)
    check_reference(mpsrixs.run(job), expected, 1e-8)


@pytest.mark.parametrize(
    "job",
    [
        cluster("8A", [3, 3], {"t_prime": -0.3}, q_over_pi="all", elastic=False),
        cluster("8A", [2, 2], {"t_prime": 0.6, "V": 1.0}, q_over_pi="all"),
        cluster("8A", 3, q_over_pi=[[1.0, 0.0], [0.0, 1.0]], elastic=False, channels=["indirect"]),
        cluster("10B", [2, 2], q_over_pi=[[0.0, 0.0], [1.0, 1.0]], channels=["spin-flip"]),
        cluster("16B", [2, 2], q_over_pi=[[1.0, 1.0], [0.5, 0.0]], channels=["spin-flip"]),
        chain(6, 4, True, model={"U": 8.0, "V": 1.0}),  # its Krylov space closes after 17 steps
        chain(6, [3, 3], True, model={"extra": EXCHANGE}, q_over_pi=[[1.0]]),
        chain(8, [3, 3], True, model={"twist_over_pi": [0.125]}, q_over_pi="all"),
        chain(8, [3, 3], True, model={"twist_over_pi": [0.04]}, q_over_pi=[[1.0], [0.25]]),
    ],
)
def test_the_map_is_that_of_the_translations_alone(job, monkeypatch):
    found = mpsrixs.run(job)
    monkeypatch.setattr("ed_backend.routes._ground_state._POINT_GROUP_FROM", np.inf)
    expected = mpsrixs.run(job)
    assert found.converged and found.ground_degeneracy == expected.ground_degeneracy
    assert found.ground_energy == pytest.approx(expected.ground_energy, abs=1e-10)
    assert error(found.intensity, expected.intensity) < 2e-5


def test_screening_stops_where_its_space_closes_in_single_precision():
    lattice = {"kind": "square", "vectors": [[2, 1], [-1, 2]]}
    job = chain(2, [2, 2], model={"U": 8.0}, q_over_pi=[[0.0, 0.0]]) | {"lattice": lattice}
    context, system = Context(RunResources("", 1, 2**30)), Problem(read_job(job)).system()
    sectors = [((2, 2), alike[0]) for alike in classes(system)]
    single, double = (
        Screen(context, system, UP_DOWN, precision, 0).survivors(sectors, np.inf, precision)[0][0]
        for precision in ("float32", "float64")
    )
    assert single == pytest.approx(double, abs=1e-4)


def test_a_screened_level_that_double_precision_does_not_confirm_dismisses_nothing(monkeypatch):
    honest, calls = Screen.lowest, itertools.count()

    def lowest(self, *arguments):
        level, *rest = honest(self, *arguments)
        return -100.0 if next(calls) == 1 else level, *rest

    monkeypatch.setattr(Screen, "lowest", lowest)
    job = chain(6, [2, 2], True)
    result, oracle = mpsrixs.run(job), Oracle(job)
    assert result.ground_energy == pytest.approx(oracle.energy, abs=1e-10)
    assert result.ground_degeneracy == oracle.ground.shape[1]


def test_momenta_that_a_rotation_joins_are_computed_once():
    star = [[1.0, 0.0], [0.0, 1.0]]
    one, both = (mpsrixs.run(cluster("8A", [4, 4], q_over_pi=star[:count])) for count in (1, 2))
    assert both.matvecs_final == one.matvecs_final


def levels(h, vectors):
    basis, weights, _ = np.linalg.svd(np.array(vectors).T, full_matrices=False)
    basis = np.ascontiguousarray(basis[:, weights > 1e-8].T)
    return np.linalg.eigvalsh(basis.conj() @ h.block(basis).T) if len(basis) else np.zeros(0)


def spanning(sector):
    return [sector.random(k) for k in range(sector.rows * len(sector.down))]


def test_parities_standing_waves_and_folds_hold_every_level_of_their_sector():
    system = Problem(read_job(chain(8, [2, 2], True, model={"t_prime": -0.3, "V": 0.5}))).system()
    operator, made_real = system.hamiltonian, 0
    for character, *_ in classes(system):
        whole = HubbardSector((2, 2), character)
        expected = levels(Hamiltonian(operator, whole), spanning(whole))
        parts = [
            HubbardSector((2, 2), standing_wave(system, part))
            for part in parities(system, character)
        ]
        made_real += whole.dtype != parts[0].dtype
        split = [levels(Hamiltonian(operator, part), spanning(part)) for part in parts]
        halves = [FoldedHamiltonian(operator, whole, flip, 0, 1) for flip in (1, -1)]
        folded = [levels(h, h.fold(spanning(whole))) for h in halves]
        for found in (split, folded):
            np.testing.assert_allclose(np.sort(np.concatenate(found)), expected, atol=1e-10)
    assert made_real == 1


def test_a_checkpoint_without_the_point_group_goes_on_where_it_stopped(tmp_path):
    folder, stages = ROOT / "tests/formats/v1", []
    shutil.unpack_archive(folder / "ed-checkpoint.zip", tmp_path)
    job = read_job(folder / "job.toml", {"solver.backend": "ed"})
    result = run_job(job, tmp_path, progress=lambda stage, *_: stages.append(stage)).dataset()
    assert stages and not any(stage.startswith("ground") for stage in stages)
    assert error(result.intensity, mpsrixs.load(folder / "ed.nc").intensity) < 1e-8
