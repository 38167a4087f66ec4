"""Imports go one way, and the public interface is what the docs say."""

import re
import subprocess
import sys

import pytest
from helpers import ROOT

import mpsrixs

BASE = "_errors _files _version"
ALLOWED = {
    "mpsrixs/krylov": f"krylov {BASE}",
    "mpsrixs/model": f"model {BASE}",
    "mpsrixs/runtime": f"runtime krylov model {BASE}",
    "mpsrixs/spectra": f"spectra runtime krylov model _job {BASE}",
    "mpsrixs/mps": f"mps spectra._backend runtime krylov model {BASE}",
    "ed_backend": f"spectra._backend runtime krylov model {BASE}",
}


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_go_one_way(folder):
    source = "\n".join(path.read_text() for path in (ROOT / folder).glob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) mpsrixs\.([\w.]+)", source, re.MULTILINE))
    assert (
        imported
        and {name for name in imported if not name.startswith(tuple(ALLOWED[folder].split()))}
        == set()
    )
    assert folder == "ed_backend" or not re.search(r"(from|import) ed_backend", source)


def test_help_loads_no_heavy_library():
    code = "import sys, mpsrixs.cli._app; print({'numpy', 'numba', 'quimb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("module", [mpsrixs, mpsrixs.operators, mpsrixs.plotting])
def test_every_public_name_exists_and_is_documented(module):
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in module.__all__:
        assert getattr(module, name) is not None and re.search(rf"`{name}\b", manual), name


def test_every_job_key_is_documented():
    manual = (ROOT / "docs" / "job-file.md").read_text()
    for table in (
        mpsrixs.Lattice,
        mpsrixs.Model,
        mpsrixs.Spectrum,
        mpsrixs.Solver,
        mpsrixs.Geometry,
        mpsrixs.Path,
    ):
        assert [key for key in table.model_fields if f"`{key}`" not in manual] == []
