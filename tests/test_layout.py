"""Imports go one way, and the public interface is what the docs say."""

import ast
import re
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT

import mpsrixs

BASE = "_errors _files _text _version"
PHYSICS = f"runtime krylov model {BASE}"
# A backend knows no spectroscopy, no path before its reduction, and no average.
SHARED = "backend convergence ensemble estimate formula line_shape scattering shortfalls spectra"
FOR_BACKENDS = " ".join(f"spectra._{name}" for name in SHARED.split())
# Within a package, each folder or module imports only from those after it.
INNER = {
    "mpsrixs/mps": "_backend _warm _finite _infinite _representation _cost _refinement window "
    "thermal uniform evolution resolvent ground chains _budget on_quimb blocks",
    "ed_backend": "_backend routes _refinements ensembles eigenbasis lanczos _solves engines",
    "mpsrixs/spectra": "_average kinds paths _backend _estimate _convergence _formula _ensemble "
    "_spectra _scattering _balance _line_shape _shortfalls",
}
ALLOWED = {
    "mpsrixs/krylov": BASE,
    "mpsrixs/model": BASE,
    "mpsrixs/runtime": f"krylov model {BASE}",
    "mpsrixs/spectra": PHYSICS,
    "mpsrixs/mps": f"{FOR_BACKENDS} {PHYSICS}",
    "ed_backend": f"{FOR_BACKENDS} {PHYSICS}",
    "mpsrixs/job": f"spectra krylov model {BASE}",
    "mpsrixs/results": f"job spectra krylov {BASE}",
    "mpsrixs/measured": f"krylov {BASE}",
    "mpsrixs/driver": f"results job mps spectra {PHYSICS}",
    "mpsrixs/plotting": f"results measured job model krylov {BASE}",
    "mpsrixs/fitting": f"driver results measured job spectra {PHYSICS}",
    "mpsrixs/cli": f"fitting plotting driver results measured job spectra runtime {BASE}",
}


def imports(folder):
    for path in [*(ROOT / folder).rglob("*.py"), *ROOT.glob(f"{folder}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "folder",
    ["ed_backend", *(f"mpsrixs/{p.parent.name}" for p in ROOT.glob("mpsrixs/*/__init__.py"))],
)
def test_imports_go_one_way(folder):
    allowed = (folder.replace("/", "."), *(f"mpsrixs.{name}" for name in ALLOWED[folder].split()))
    ours = {name for name in imports(folder) if name.startswith(("mpsrixs", "ed_backend"))}
    assert ours and {name for name in ours if not name.startswith(allowed)} == set()


@pytest.mark.parametrize("package", INNER)
def test_imports_go_one_way_within_a_package(package):
    order, prefix = INNER[package].split(), package.replace("/", ".") + "."
    present = {path.stem for path in (ROOT / package).iterdir() if path.stem[:2] != "__"}
    assert present - {"py"} == set(order)
    for k, part in enumerate(order):
        inner = (name for name in imports(f"{package}/{part}") if name.startswith(prefix))
        assert {name.removeprefix(prefix).split(".")[0] for name in inner} <= set(order[k:]), part


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {re.split("[<>=]", line)[0].replace("-", "_") for line in project["dependencies"]}
    used = {name.split(".")[0] for folder in ("mpsrixs", "ed_backend") for name in imports(folder)}
    assert used - sys.stdlib_module_names - declared == {"mpsrixs", "ed_backend"}


def test_an_ed_job_does_not_load_quimb():
    job = ROOT / "tests/formats/v1/job.toml"
    code = f"import sys, mpsrixs; print(mpsrixs.run({str(job)!r}).backend, 'quimb' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "ed False"


def test_help_loads_no_heavy_library():
    code = "import sys, mpsrixs.cli._app; print({'numpy', 'numba', 'quimb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("module", [mpsrixs, mpsrixs.operators, mpsrixs.plotting])
def test_every_public_name_exists_and_is_documented(module):
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in module.__all__:
        assert getattr(module, name) is not None and re.search(rf"`{name}\b", manual), name


def test_every_job_key_is_documented():
    manual = "".join(
        (ROOT / "docs" / page).read_text()
        for page in ("job-file.md", "multiplets.md", "clusters.md")
    )
    for table in (
        mpsrixs.Lattice,
        mpsrixs.Model,
        mpsrixs.Spectrum,
        mpsrixs.Solver,
        mpsrixs.Geometry,
        mpsrixs.Path,
        mpsrixs.CrystalField,
        mpsrixs.CoreHole,
        mpsrixs.Ligands,
    ):
        assert [key for key in table.model_fields if f"`{key}`" not in manual] == []
