"""Files that a release wrote must open in every later one. Never write these files again."""

import shutil
import tomllib
import zipfile

import pytest
from helpers import ROOT, error
from oracle import Oracle

import mpsrixs
from mpsrixs._run import run_job
from mpsrixs.io._jobfile import read_job
from mpsrixs.runtime._store import MISSING, Store

V1 = ROOT / "tests/formats/v1"
LIMITS = {"ed": 1e-5, "mps": 1e-2}


def expected():
    return Oracle(tomllib.loads((V1 / "job.toml").read_text())).rixs()[0]


@pytest.mark.parametrize("backend", LIMITS)
def test_a_result_opens_and_its_job_runs(backend):
    result = mpsrixs.load(V1 / f"{backend}.nc")
    assert (result.format_version, result.backend, result.unit) == (1, backend, "t")
    assert error(result.intensity, expected()) < LIMITS[backend]
    assert error(mpsrixs.run(tomllib.loads(result.job)).intensity, expected()) < LIMITS[backend]


def test_a_scan_opens():
    assert error(mpsrixs.load(V1 / "scan.nc").intensity.sel(U=6), expected()) < 1e-5


@pytest.mark.parametrize("backend", LIMITS)
def test_an_interrupted_checkpoint_opens_whole_and_resumes(backend, tmp_path):
    shutil.unpack_archive(V1 / f"{backend}-checkpoint.zip", tmp_path)
    pieces = list(tmp_path.glob("*.npz"))
    assert any(".state" in path.name for path in pieces)
    for path in pieces:
        assert Store(tmp_path, 0).load(path.stem) is not MISSING
        assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(path).namelist())
    stages = []
    result = run_job(
        read_job(V1 / "job.toml", {"solver.backend": backend}),
        tmp_path,
        progress=lambda stage, *_: stages.append(stage),
    )
    assert stages[0] != "ground state: sectors" and stages[0] != "ground state: bond dimension"
    assert error(result.dataset().intensity, expected()) < LIMITS[backend]


def test_later_versions_are_refused(tmp_path):
    mpsrixs.save(mpsrixs.load(V1 / "ed.nc").assign_attrs(format_version=99), tmp_path / "later.nc")
    (tmp_path / "checkpoint.json").write_text('{"format_version": 99, "job": {}}')
    with pytest.raises(mpsrixs.InputError, match="Upgrade"):
        mpsrixs.load(tmp_path / "later.nc")
    with pytest.raises(mpsrixs.InputError, match="Upgrade"):
        mpsrixs.run(V1 / "job.toml", checkpoint=tmp_path)
