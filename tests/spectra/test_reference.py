"""The cases in reference/, which come from full diagonalization with no symmetry."""

import pytest
from helpers import REFERENCE, error, reference

import mpsrixs

LARGE = ("betts12D", "chain12")
SMALL = sorted(
    path.stem
    for path in REFERENCE.glob("*.toml")
    if path.stem not in LARGE
    and not path.stem.startswith(("infinite", "multiplet", "shell", "speed"))
)


def check(result, expected, limit):
    assert result.converged == 1
    assert result.ground_degeneracy == expected["ground_degeneracy"]
    assert result.ground_energy == pytest.approx(
        expected["ground_energy"], abs=max(1e-8, limit / 50)
    )
    assert ("xas" in result) == ("xas" in expected)
    assert error(result.get("xas", [[0]]), expected.get("xas", [[0]])) < limit
    found = error(result.intensity, expected["intensity"])
    assert found < limit
    return found


@pytest.mark.parametrize("name", [*SMALL, "betts12D"])
def test_default_settings(name):
    job, expected = reference(name)
    result = mpsrixs.run(job)
    assert result.backend == "ed"
    assert check(result, expected, 1e-5) < max(2 * result.error_estimate, 1e-9)  # the files' digits


@pytest.mark.parametrize("name", SMALL)
def test_tight_settings(name):
    job, expected = reference(name, accuracy=1e-9)
    check(mpsrixs.run(job), expected, 1e-8)


@pytest.mark.parametrize(
    "name",
    [
        path.stem
        for kind in ("multiplet", "shell")
        for path in sorted(REFERENCE.glob(f"{kind}_*.toml"))
    ],
)
def test_multiplets(name):
    """These are from EDRIXS, whose constants differ from today's in the seventh digit."""
    job, expected = reference(name)
    result = mpsrixs.run(job)
    assert result.converged == 1 and result.ground_energy == pytest.approx(
        expected["ground_energy"]
    )
    assert (
        error(result.intensity, expected["intensity"]) < 3e-7 > error(result.xas, expected["xas"])
    )


@pytest.mark.parametrize("name", ["ring6_twisted", "betts8A"])
@pytest.mark.parametrize("method", ["msbicg-paper", "bicgstab", "minres"])
def test_other_methods(name, method):
    job, expected = reference(name, method=method)
    check(mpsrixs.run(job), expected, 1e-5)


@pytest.mark.parametrize("name", ["cuo5", "ladder6_two_photon", "chain6_extended", "chain8"])
def test_mps(name):
    job, expected = reference(name, backend="mps")
    if name.startswith(
        "chain"
    ):  # one momentum is enough here; benchmarks/accuracy.py runs them all
        job["spectrum"]["q_over_pi"].pop()
        expected["intensity"] = [channel[:1] for channel in expected["intensity"]]
    result = mpsrixs.run(job)
    assert check(result, expected, 1e-2) < 2 * result.error_estimate


@pytest.mark.parametrize(
    "name", ["tj_chain7", "tj_ring6", "holstein_chain3", "holstein_site", "photoemission_chain6"]
)
def test_other_models_on_mps(name):
    job, expected = reference(name, backend="mps")
    check(mpsrixs.run(job), expected, 1e-3)


def test_single_precision_and_the_lean_solver_keep_the_accuracy(monkeypatch):
    monkeypatch.setattr("ed_backend.lanczos._planning._SINGLE_FROM", 0)
    monkeypatch.setattr("ed_backend.lanczos._intermediate.keeps_images_only", lambda *_: True)
    monkeypatch.setattr("ed_backend.lanczos._intermediate.stored_vectors", lambda *_: 1)
    job, expected = reference("betts8A", accuracy=1e-3)
    assert check(mpsrixs.run(job), expected, 1e-3) > 1e-7
