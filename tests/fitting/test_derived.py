"""The numbers that follow from a fit, and their spread over several models."""

import csv
import re
import tomllib

import numpy as np
import pytest
from dimer_spectra import dimer, measured, triplet, values
from helpers import ROOT, cli

import mpsrixs
from mpsrixs.cli._app import app
from mpsrixs.fitting._derived import with_derived
from mpsrixs.job._read import with_changes
from mpsrixs.results._latex import latex_table
from mpsrixs.results._table import with_model_spread

J_VARIES = {"model.J": (0.2, 0.5)}


def test_a_table_takes_given_and_derived_numbers(tmp_path):
    job = dimer() | {"parameters": {"J": 0.33, "twice": "2*J"}}
    job["model"]["J"] = "J"
    fit = mpsrixs.fit(job, measured(triplet(0.3), error=0.5), {"parameters.J": (0.2, 0.5)})
    mpsrixs.save(fit, tmp_path / "fit.nc")
    only = "--only", "parameters.twice", "--only", "spectrum.eta"
    for name in ("t.csv", "t.tex"):
        assert not cli("export", tmp_path / "fit.nc", *only, "-o", tmp_path / name).returncode
    rows = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    found = [[float(row["value"]), float(row["uncertainty"])] for row in rows]
    np.testing.assert_allclose(found, [[0.6, 2 * fit.uncertainty[0]], [0.02, 0]], rtol=1e-3)
    assert "$0.02$ (given)" in (tmp_path / "t.tex").read_text()


@pytest.fixture(scope="module")
def two_dimers():
    """Their fit with one J for each, and that with a shared one."""
    data = [measured(triplet(J), error=0.5) for J in (0.30, 0.31)]
    return [mpsrixs.fit(dimer(), data, J_VARIES, sharing=x) for x in ({"model.J": "each"}, None)]


def test_each_member_has_its_own_levels(two_dimers):
    fit = with_derived(two_dimers[0], ["level[1]", "spectrum.eta"])
    table = mpsrixs.fit_table(fit).set_index("parameter")
    np.testing.assert_allclose(table.loc["level[1]", "value"], [0.30, 0.31], atol=1e-5)
    errors = (table.loc[key, "uncertainty"] for key in ("level[1]", "model.J"))
    np.testing.assert_allclose(*errors, rtol=1e-6)
    assert values(fit, "spectrum.eta") == 0.02


def test_a_level_follows_what_an_entry_sets():
    job = dimer() | {"parameters": {"J": 0.33, "strain": 1.0}}
    job["model"]["J"] = "J * strain"
    data = [
        {"data": measured(triplet(0.3 * x)), "set": {"parameters.strain": x}} for x in (1.0, 1.2)
    ]
    fit = with_derived(mpsrixs.fit(job, data, {"parameters.J": (0.2, 0.5)}), ["level[1]"])
    np.testing.assert_allclose(values(fit, "level[1][0]", "level[1][1]"), [0.3, 0.36], atol=1e-5)


def test_a_number_with_an_index_is_no_member_of_a_series():
    job = with_changes(dimer(), {"model.J": None, "lattice": {"kind": "custom"}})
    job["lattice"] |= {"positions": [[0.0], [1.0]], "bonds": [[0, 1, 0.33]]}
    fit = mpsrixs.fit(job, measured(triplet(0.3)), {"lattice.bonds[0][2]": (0.2, 0.5)})
    fit = with_derived(fit, ["level[1]"])
    assert fit.uncertainty.sel(parameter="level[1]") == pytest.approx(fit.uncertainty[0].item())


def test_the_dd_levels_of_the_manual_have_their_closed_form():
    text = (ROOT / "docs/fitting.md").read_text(encoding="utf-8")
    job = tomllib.loads(re.search(r"cuprate\n\n```toml\n(.*?)```", text, re.DOTALL)[1])
    grid = {"start": 1, "stop": 3, "points": 101}
    job = with_changes(job, {"spectrum.geometry.incidence": 30, "spectrum.omega": grid})
    data = mpsrixs.run(with_changes(job, {"model.zeta": 0.1, "model.core_hole.zeta": 0.1}))
    fit = mpsrixs.fit(tomllib.loads(data.job), data.intensity.squeeze(drop=True))
    xy, z2, upper = values(with_derived(fit, keys := ["level[xy]", "level[z2]", "level[4]"]), *keys)
    # Spin-orbit coupling mixes z2 with one doublet of xz and yz; and the other with x2-y2 and xy.
    assert upper - z2 == pytest.approx(np.hypot(2.1 + 0.05 - 1.7, 6**0.5 * 0.1))
    a = 0.1 / 2**0.5
    others = np.linalg.eigvalsh([[0, -0.1, -a], [-0.1, 1.8, a], [-a, a, 2.1 - 0.05]])
    assert xy == pytest.approx(others[1] - others[0])
    refused = {"x2y2": "No excited level", "xz": "3, 4 share", "xz2": "no orbital", "5": "1 to 4"}
    for name, words in refused.items():
        with pytest.raises(mpsrixs.InputError, match=words):
            with_derived(fit, [f"level[{name}]"])


def test_another_model_gives_a_second_uncertainty(two_dimers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, fit in zip(("each.nc", "shared.nc"), two_dimers, strict=True):
        mpsrixs.save(fit, name)
    for name in ("t.csv", "t.tex"):
        line = f"export each.nc --versus shared.nc --only level[1] --only scale -o {name}"
        app(line.split(), standalone_mode=False)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [float(row["model_spread"]) for row in rows[:2]] == pytest.approx([0.005] * 2, rel=0.01)
    text = (tmp_path / "t.tex").read_text()
    assert re.search(r"\$0\.3100\(\d+\)\(50\)\$ & \(shared\)", text) and "another model" in text


def test_another_model_that_fixes_nothing_is_told(two_dimers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpsrixs.save(fit := two_dimers[1], "fit.nc")
    mpsrixs.save(fit.assign(uncertainty=fit.uncertainty * np.inf), "flat.nc")
    with pytest.warns(UserWarning, match=r"flat.nc does not determine level\[1\]"):
        line = "export fit.nc --versus flat.nc --only level[1] -o t.csv"
        app(line.split(), standalone_mode=False)


def test_models_of_other_data_are_not_compared(two_dimers):
    with pytest.raises(mpsrixs.InputError, match="no fit of the same spectra"):
        with_model_spread(two_dimers[0], {"x.nc": two_dimers[1].isel(spectrum=[0])})


@pytest.mark.parametrize(
    ("value", "uncertainty", "spread", "text"),
    [
        (1.8635, 0.0012, 0.121, "1.86(1)(12)"),
        (1.8635, 0.0052, 0.0007, "1.8635(52)(7)"),
        (131.14, 8.04, 2.0, "131.1(8.0)(2.0)"),
        (4210, 30, 260, r"4.21(3)(26) \times 10^{3}"),
        (1.8635, 0.0052, np.nan, "1.8635(52)"),
    ],
)
def test_the_larger_uncertainty_has_two_digits(two_dimers, value, uncertainty, spread, text):
    fit = two_dimers[1].isel(parameter=[0])
    numbers = {"value": value, "uncertainty": uncertainty, "model_spread": spread}
    fit = fit.assign({name: ("parameter", [x]) for name, x in numbers.items()})
    assert f"& ${text}$" in latex_table(fit, {}, None, "fit")
