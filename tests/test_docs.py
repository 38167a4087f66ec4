"""The code in the manual and in examples/ runs."""

import json
import os
import re
import runpy
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from helpers import ROOT, chain, error
from oracle import Oracle

import mpsrixs
from mpsrixs.job._read import job_data, with_changes
from mpsrixs.plotting._figures import View, overview

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for block in blocks(page, "python"):
        exec(block, {})


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    subprocess.run(
        ["sh", "-ec", "".join(blocks(ROOT / "docs/tutorial.md", "sh"))],
        cwd=tmp_path,
        env=os.environ | path,
        check=True,
    )
    assert {"map.png", "fit.png", "doped.csv", "job-crosscheck.png"} <= set(os.listdir(tmp_path))
    fit = mpsrixs.load(tmp_path / "fit.nc")
    assert (abs(fit.value[:3] - [0.44, 3.0, 1.4]) < 3 * fit.uncertainty[:3]).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_equations_are_set_apart_as_github_needs(page):
    text = page.read_text(encoding="utf-8") + "\n"
    apart = re.findall(r"(?<=\n\n) *\$\$\n(?:[^$\n]+\n)+ *\$\$\n(?=\n)", text)
    assert 2 * len(apart) == text.count("$$")


def test_the_new_spectroscopy_is_short_shown_in_full_and_right(tmp_path, monkeypatch):
    script = ROOT / "examples/new_spectroscopy.py"
    assert len(script.read_text().splitlines()) < 40 and script.read_text() in blocks(
        ROOT / "docs/python.md", "python"
    )
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(script))["result"]
    grids = {axis: result[axis].values for axis in ("omega_in", "omega")}
    oracle = Oracle(chain(6, [3, 3], True, model={"U": 8.0}, eta=0.2, **grids))
    f = oracle.f
    local = np.array(
        [oracle.step(f.cdag(j, 0), -4 * f.n(j), f.c(j, 1) @ f.c(j, 0)) for j in range(6)]
    )
    assert error(result.intensity, [[oracle.intensity(oracle.at_momentum(local, [1 / 3]))]]) < 1e-5


SMALL = {
    "iridate_dimer": {"spectrum.omega.points": 21},
    "neodymium": {"model.ion": "Ce3+"},
    "cu2o11": {"spectrum.omega": [0.2, 1.8], "spectrum.omega_in": [931.0, 931.5]},
    "two_spinon": {"lattice.sites": 4},
    "haldane": {"lattice.sites": 4},
    "spin_charge": {"lattice.sites": 4},
    "spinon_holon": {"lattice.sites": 4},
    "ladder": {"lattice.rungs": 2, "model.hole_doping": 0.5},
    "paramagnon": {"lattice.name": "8A", "model.electrons": [3, 3]},
    "two_magnon": {"lattice.name": "8A"},
    "polarization": {"lattice.cells": 2},
    "four_spinon": {"lattice.sites": 8, "spectrum.q_over_pi.points": 9},
    "spin_orbital": {"lattice.shape": [4], "spectrum.q_over_pi.points": 5},
}


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted((ROOT / "examples/gallery").glob("*.toml"))]
)
@pytest.mark.slow
def test_the_gallery_at_a_small_size(name):
    result = mpsrixs.run(
        with_changes(job_data(ROOT / f"examples/gallery/{name}.toml"), SMALL[name])
    )
    assert result.converged == 1 and result.intensity.max() > 1e-4
    assert overview(result, View()).axes[0].collections


def test_the_spinon_edges_are_the_heisenberg_chains_at_large_U(tmp_path, monkeypatch):
    job = job_data(ROOT / "examples/gallery/two_spinon.toml")
    small = mpsrixs.run(with_changes(job, {"lattice.sites": 2, "model.U": 10.0}))
    mpsrixs.save(small, tmp_path / "map.nc")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "map.nc"), str(tmp_path / "map.png")])
    found = runpy.run_path(str(ROOT / "examples/gallery/spinon_edges.py"))
    heisenberg = np.pi / 2 * 0.1 * np.sin(np.pi * found["momentum"])
    assert found["energy"] == pytest.approx(heisenberg, abs=3e-3)


@pytest.mark.parametrize(("name", "size"), [("lifetime", "8A"), ("phonon_detuning", "2")])
@pytest.mark.slow
def test_the_gallerys_scripts_at_a_small_size(name, size, tmp_path):
    script = ROOT / f"examples/gallery/{name}.py"
    subprocess.run([sys.executable, script, tmp_path / "small.png", size], check=True)
    assert (tmp_path / "small.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_gallerys_cluster_at_two_edges(tmp_path):
    script = ROOT / "examples/gallery/cu2o11.py"
    subprocess.run([sys.executable, script, tmp_path / "both.png"], check=True)
    assert (tmp_path / "both.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_gallerys_warm_chains_at_a_small_size(tmp_path):
    figures = [tmp_path / "haldane.png", tmp_path / "fisher.png"]
    script = ROOT / "examples/gallery/warm_chains.py"
    subprocess.run([sys.executable, script, *figures, "4"], check=True)
    assert min(figure.stat().st_size for figure in figures) > 10_000


@pytest.mark.parametrize("flags", [[], ["--small"]], ids=["stored", "small"])
@pytest.mark.slow
def test_the_papers_figures(flags, tmp_path):
    subprocess.run(
        [sys.executable, ROOT / "examples/paper/reproduce.py", "--output", tmp_path, *flags],
        check=True,
    )
    assert len(list(tmp_path.glob("*.png"))) == 4
    folder = tmp_path if flags else ROOT / "examples/paper/results"
    cuts, resonances, reseeding = (
        json.loads((folder / f"{name}.json").read_text())
        for name in ("cuts", "resonances", "reseeding")
    )
    assert (
        error(
            [cuts[panel]["msbicg"] for panel in "abc"], [cuts[panel]["bicgstab"] for panel in "abc"]
        )
        < 1e-4
    )
    assert error([reseeding["fixed seed at 0, complex128"]["cut"]], [cuts["c"]["bicgstab"]]) < 1e-4
    assert max(resonances["error"]) < 1e-4
