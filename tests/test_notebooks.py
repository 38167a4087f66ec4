"""The notebooks run, and their fits find what their data were made with."""

import re

import nbclient
import nbformat
import numpy as np
import pandas
import pytest
from helpers import ROOT

import mpsrixs

FOLDER = ROOT / "examples/notebooks"


def execute(name, folder):
    """Run a notebook in `folder`, and return where it has put its files."""
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(folder), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert "image/png" in notebook.cells[-1].outputs[-1].data
    return folder / "out" / name


def inches_wide(pdf):
    return float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf.read_bytes())[1]) / 72


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert "The data are simulated." in notebook.cells[0].source


@pytest.mark.slow
def test_the_ion(tmp_path):
    files = execute("ion", tmp_path)
    fit = mpsrixs.load(files / "fit.nc")
    assert fit.converged and fit.sizes["spectrum"] == 12 and 0.9 < fit.chi2_reduced < 1.15
    truth = {
        "model.crystal_field.ten_dq": 1.5,
        "model.crystal_field.ds": 0.35,
        "model.crystal_field.dt": 0.15,
        "magnon.centre": 0.3,
        "magnon.width": 0.16,
    }
    table = pandas.read_csv(files / "table.csv", index_col="parameter").loc[list(truth)]
    assert (abs(table.value - list(truth.values())) < 4 * table.uncertainty).all()
    assert (table.uncertainty < 0.01).all()
    assert inches_wide(files / "figure.pdf") == pytest.approx(3.375)


@pytest.mark.slow
def test_the_infinite_chain(tmp_path):
    files = execute("infinite_chain", tmp_path)
    result, fit = (mpsrixs.load(files / name) for name in ("chain.nc", "fit.nc"))
    assert result.converged and fit.converged and 0.9 < fit.chi2_reduced < 1.15
    assert fit.value.sel(parameter="scale") == pytest.approx(300, rel=0.03)
    assert fit.value.sel(parameter="background") == pytest.approx(19, abs=1)
    # Each peak lies just above the spinons' lower edge, as far as eta = 0.04 moves it.
    peaks = result.intensity.squeeze().idxmax("omega").values
    above = peaks - np.pi / 2 * 0.25 * np.sin(np.pi * result.qx_over_pi.values)
    assert above.min() > -0.01 and above.max() < 0.04
    assert inches_wide(files / "figure.pdf") == pytest.approx(7)
