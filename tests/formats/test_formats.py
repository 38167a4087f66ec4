"""Files that a release wrote must open in every later one. Never write these files again."""

import datetime
import shutil
import subprocess
import sys
import tomllib
import zipfile
from dataclasses import make_dataclass, replace

import numpy as np
import pytest
import xarray
from helpers import ROOT, chain, error, reference
from oracle import Oracle

import mpsrixs
from mpsrixs import plotting
from mpsrixs.driver._run import run_job
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.model._sites import T_J
from mpsrixs.mps.ground._starts import Starts
from mpsrixs.runtime._store import MISSING, Store
from mpsrixs.runtime._task import Task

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


def test_levels_open_and_their_job_runs():
    stored = mpsrixs.load(V1 / "levels.nc")
    assert stored.degeneracy[0] == 3 and stored.degeneracy.sum() == 45
    np.testing.assert_allclose(mpsrixs.levels(tomllib.loads(stored.job)).energy, stored.energy)


def test_a_fit_and_its_checkpoint_open(tmp_path):
    stored = mpsrixs.load(V1 / "fit.nc")
    assert plotting.plot_fit(stored).axes and stored.value[0] == pytest.approx(0.4, abs=2e-3)
    shutil.unpack_archive(V1 / "fit-checkpoint.zip", tmp_path)
    pieces = [Store(tmp_path, 0).load(path.stem) for path in tmp_path.glob("*.npz")]
    assert len(pieces) == stored.runs and all(piece is not MISSING for piece in pieces)
    data = xarray.DataArray(stored.measured.values, {"omega": stored.energy.values})
    job = with_changes(tomllib.loads(stored.job), {"model.t": 0.39})
    again = mpsrixs.fit(job, data, {"model.t": (0.2, 0.6)}, checkpoint=tmp_path)
    assert again.runs < stored.runs and abs(again.value[0] - stored.value[0]) < 1e-4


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
    assert stages[0] != "ground state: sectors"
    assert error(result.dataset().intensity, expected()) < LIMITS[backend]


@pytest.mark.parametrize("name", ["ion", "large-ion", "thermal", "large-thermal", "phonon"])
def test_every_route_resumes_a_checkpoint_of_the_release(name, tmp_path, request, monkeypatch):
    if name.startswith("large"):
        request.getfixturevalue("as_if_large")
        monkeypatch.setattr("ed_backend._backend.is_small", lambda *_: False)
    shutil.unpack_archive(V1 / f"{name}-checkpoint.zip", tmp_path)
    stored = {path.stem for path in tmp_path.glob("*.npz")}
    assert all(Store(tmp_path, 0).load(piece) is not MISSING for piece in stored)
    released, steps = mpsrixs.load(V1 / f"{name}.nc"), {None: [], tmp_path: []}
    job = read_job(tomllib.loads(released.job), {"solver.checkpoint_seconds": 1e6})
    if name == "ion":  # the result holds the edge that was placed
        job = read_job(tomllib.loads(released.job), {"spectrum.L3_peak": 0.0})
    for folder, seen in steps.items():
        result = run_job(job, folder, progress=lambda *step, seen=seen: seen.append(step)).dataset()
        assert result.converged == 1
        # The release stopped the Lanczos steps of a large ion elsewhere, within its own error.
        allowed = released.error_estimate if name == "large-ion" else result.error_estimate / 10
        assert error(result.intensity, released.intensity) < max(1e-9, allowed)
    assert len(steps[tmp_path]) < 0.75 * len(steps[None])


@pytest.mark.parametrize("name", ["su2", "uniform", "purified", "purified-uniform"])
def test_every_kind_of_mps_resumes_a_stored_checkpoint(name, tmp_path):
    shutil.unpack_archive(V1 / f"{name}-checkpoint.zip", tmp_path)
    assert all(Store(tmp_path, 0).load(p.stem) is not MISSING for p in tmp_path.glob("*.npz"))
    stored, steps = mpsrixs.load(V1 / f"{name}.nc"), {None: [], tmp_path: []}
    job = read_job(tomllib.loads(stored.job), {"solver.checkpoint_seconds": 1e6})
    for folder, seen in steps.items():
        result = run_job(job, folder, progress=lambda *step, seen=seen: seen.append(step)).dataset()
        assert error(result.intensity, stored.intensity) < stored.error_estimate
    assert len(steps[tmp_path]) < 0.75 * len(steps[None])


def test_a_new_process_opens_a_piece_before_it_has_run_its_stage(tmp_path):
    shutil.unpack_archive(V1 / "purified-uniform-checkpoint.zip", tmp_path)
    program = (
        "import pathlib; from mpsrixs.runtime._store import MISSING, Store; here = pathlib.Path()\n"
        "assert all(Store(here, 0).load(p.stem) is not MISSING for p in here.glob('*.npz'))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_an_infinite_lattice_of_the_release_opens_whole_and_runs_again(tmp_path, caplog):
    shutil.unpack_archive(V1 / "infinite-checkpoint.zip", tmp_path)
    stored = {path.stem for path in tmp_path.glob("*.npz")}
    assert all(Store(tmp_path, 0).load(piece) is not MISSING for piece in stored)
    released = mpsrixs.load(V1 / "infinite.nc")
    result = mpsrixs.run(tomllib.loads(released.job), checkpoint=tmp_path)
    assert "the run begins anew" in caplog.text and result.converged == 1
    assert stored < {path.stem for path in tmp_path.glob("*.npz")}
    assert {"length", "length_error", "centre_doping"} < set(result.attrs)
    assert error(result.intensity, released.intensity) < released.error_estimate


def test_a_class_with_no_pinned_name_cannot_name_a_piece():
    with pytest.raises(TypeError, match="@record"):
        Task("stage", id, settings={"new": make_dataclass("New", [])()}).key  # noqa: B018


def test_a_new_stage_hashes_the_whole_system():
    cold = Problem(read_job(chain(4, 4))).system()
    for other in (replace(cold, temperature=1.0), replace(cold, space=T_J)):
        assert len({Task("new", id, settings={"system": s}).key for s in (cold, other)}) == 2


def test_pieces_of_the_earlier_mps_method_only_give_dmrg_its_start(tmp_path, caplog, monkeypatch):
    shutil.unpack_archive(V1 / "ladder-checkpoint.zip", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    given, start = [], Starts.__call__

    def watched(starts, *arguments):
        state = start(starts, *arguments)
        given.append(any(state is x for x in starts.given))
        return state

    monkeypatch.setattr(Starts, "__call__", watched)
    job, answer = reference("hard/ladder_one_electron", backend="mps")
    result = mpsrixs.run(job, checkpoint=tmp_path)
    assert result.converged == 1 and error(result.intensity, answer["intensity"]) < 1e-4
    assert given[0] and {path: path.read_bytes() for path in before} == before
    mpsrixs.run(job, checkpoint=tmp_path)
    assert caplog.text.count("earlier MPS method") == 1


def test_a_piece_that_keeps_its_name_keeps_its_value(tmp_path):
    """If this fails, the method has changed: rename GROUND_STAGE, or the stage that differs."""
    shutil.unpack_archive(V1 / "cut-checkpoint.zip", tmp_path / "old")
    mpsrixs.run(V1 / "cut-job.toml", checkpoint=tmp_path / "new")
    old, new = (Store(tmp_path / name, 0) for name in ("old", "new"))
    values = {
        "summary": lambda summary: summary.energy,
        "check": lambda check: [check.energy, check.error],
        "report": lambda report: report.solve.absorption,
        "mps-doubled": abs,
    }
    assert set(old.names("summary")) == set(new.names("summary")), "write the sample again"
    for stage, value in values.items():
        for name in set(old.names(stage)) & set(new.names(stage)):
            assert value(new.load(name)) == pytest.approx(value(old.load(name)), abs=1e-4), name


def test_later_versions_are_refused(tmp_path):
    mpsrixs.save(mpsrixs.load(V1 / "ed.nc").assign_attrs(format_version=99), tmp_path / "later.nc")
    (tmp_path / "checkpoint.json").write_text('{"format_version": 99, "job": {}}')
    with pytest.raises(mpsrixs.InputError, match="Upgrade"):
        mpsrixs.load(tmp_path / "later.nc")
    with pytest.raises(mpsrixs.InputError, match="Upgrade"):
        mpsrixs.run(V1 / "job.toml", checkpoint=tmp_path)


def test_save_takes_days_and_times_with_a_zone(tmp_path):
    day, zone = datetime.date(2026, 3, 1), datetime.timezone(datetime.timedelta(hours=2))
    result = mpsrixs.run(chain(4, 4)).assign(day=day).assign_attrs(days=[day, day])
    starts = [datetime.datetime(2026, 3, 1, hour, tzinfo=zone) for hour in (1, 2, 3)]
    mpsrixs.save(result.assign_coords(start=("omega_in", starts)), tmp_path / "map.nc")
    found = mpsrixs.load(tmp_path / "map.nc")
    assert found.day == np.datetime64("2026-03-01") and list(found.days) == ["2026-03-01"] * 2
    assert found.coords["start"][0] == np.datetime64("2026-02-28T23:00")


def test_save_keeps_what_the_user_added(tmp_path):
    result = mpsrixs.run(chain(4, 4))
    result["bright"] = result.intensity > result.intensity.mean()
    result["amplitude"] = 1j * result.xas
    result["taken"] = np.datetime64("2026-03-01T12:30:00", "ns")
    result["exposure"] = "omega_in", np.array([1, 90, 3600], "m8[s]").astype("m8[ns]")
    result = result.assign_coords(sample=("omega_in", ["a", "", "Sr₂CuO₃"]))
    result.attrs |= {"checked": True, "on": datetime.date(2026, 3, 1)}
    mpsrixs.save(result, tmp_path / "map.nc")
    found = mpsrixs.load(tmp_path / "map.nc")
    assert found.equals(result) and found.bright.dtype == bool
    assert (found.checked, found.on) == (1, "2026-03-01") and result.checked is True
    with pytest.raises(mpsrixs.InputError, match="notes"):
        mpsrixs.save(result.assign_attrs(notes={"a": 1}), tmp_path / "map.nc")
    assert mpsrixs.load(tmp_path / "map.nc").identical(found)
