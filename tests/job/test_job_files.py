import tomllib

import numpy as np
import pytest
import tomli_w
from helpers import chain
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsrixs
from mpsrixs.job._read import job_text, read_job, with_changes

JOB = chain(6, [3, 3], True) | {"title": "Å at 25 °C"}
TEXT = tomli_w.dumps(JOB)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, ending, tmp_path):
    (tmp_path / "job").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_job(tmp_path / "job") == read_job(JOB)


def test_names_in_any_letter_case():
    shouted = tomllib.loads(TEXT.upper().replace("TRUE", "true"))
    result = mpsrixs.run(shouted)
    np.testing.assert_array_equal(result.intensity, mpsrixs.run(JOB).intensity)
    assert result.channel.values.tolist() == JOB["spectrum"]["channels"]


def test_typed_objects_are_a_job():
    typed = mpsrixs.Job(
        lattice=mpsrixs.Lattice(kind="betts", name="4a"),
        model=mpsrixs.Model(U=8, hole_doping=0.5),
        spectrum=mpsrixs.Spectrum(
            kind="rixs",
            channels=("spin-flip",),
            gamma=1,
            eta=0.2,
            q_over_pi="all",
            omega_in=np.arange(3),
            omega=mpsrixs.Grid(start=0, stop=4, points=5),
        ),
    )
    assert mpsrixs.run(typed).intensity.shape == (1, 4, 3, 5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"spectrum.gamma": -1}, "spectrum.gamma = -1 must be greater than 0"),
        ({"spectrum.eta": float("nan")}, "spectrum.eta = nan must be a finite number"),
        ({"spectrum.omega": [0, float("inf")]}, "has the entry inf"),
        ({"model.U": "8 eV"}, "model.U = '8 eV' must be a number"),
        ({"solver.max_bond": "5"}, "must be a whole number; remove the quotes"),
        ({"lattice.sites": "infinite", "lattice.periodic": []}, "hole_doping"),
        ({"model.t": True}, "model.t = true must be a number"),
        ({"model.U": [1, 2]}, "2 entries for 6 sites"),
        ({"model.electrons": [7, 0]}, "does not fit 6 sites"),
        ({"model.electrons": -1}, "model.electrons = -1"),
        ({"model.hole_doping": 0.1}, "The nearest doping is 0.166667"),
        ({"spectrum.q_over_pi": [[0.3]]}, r"the nearest allowed is \[0.333333333333\]"),
        ({"spectrum.q_over_pi": [[1, 1]]}, "needs 1 number"),
        ({"spectrum.channels": ["spinflip"]}, "Did you mean 'spin-flip'"),
        ({"lattice.kind": "chian"}, "Did you mean 'chain'"),
        ({"solver.max_bonds": 3}, "Did you mean 'max_bond'"),
        ({"model.gamma": 3}, r"belongs in \[spectrum\]"),
        ({"lattice.sites": 5000}, "over the limit of 1024"),
        ({"spectrum.omega": {"start": 0, "stop": 1, "points": 10**9}}, "over the limit"),
        (
            {
                key: {"start": 0, "stop": 1, "points": 50_000}
                for key in ("spectrum.omega", "spectrum.omega_in")
            },
            "over the limit",
        ),
        ({"spectrum.kind": "raman"}, "core_potential = 4.0 has no meaning"),
        (
            {"lattice.sites": 24, "model.electrons": 24, "solver.backend": "ed"},
            r"needs [\d.e+]+ GiB.*sites would fit",
        ),
        (
            {"lattice.sites": 600, "model.electrons": 600, "solver.backend": "ed"},
            r"GiB.*sites would fit",
        ),
        ({"solver.memory_limit": 0.01}, r"needs [\d.]+ GiB"),
    ],
)
def test_faults_are_named(changes, words):
    with pytest.raises(mpsrixs.InputError, match=words):
        mpsrixs.run(with_changes(JOB, changes))


def test_all_faults_come_in_one_report():
    job = chain(6, [9, 3], True, gamma=-1.0, eta=float("nan"), q_over_pi=[[0.3]], elastik=True)
    with pytest.raises(mpsrixs.InputError, match="5 problems"):
        read_job(job)


def test_a_syntax_error_gets_its_line_and_a_huge_file_is_refused(tmp_path):
    (tmp_path / "job").write_text('[lattice]\nkind = "chain"\nsites = 6,5\n')
    with pytest.raises(mpsrixs.InputError, match=r"line 3(.|\n)*sites = 6,5"):
        read_job(tmp_path / "job")
    (tmp_path / "job").write_text("#" * 17 * 2**20)
    with pytest.raises(mpsrixs.InputError, match="larger than 16 MiB"):
        read_job(tmp_path / "job")


TABLES = {
    "lattice": mpsrixs.Lattice,
    "model": mpsrixs.Model,
    "spectrum": mpsrixs.Spectrum,
    "solver": mpsrixs.Solver,
}
KEYS = [
    *mpsrixs.Job.model_fields,
    *(f"{name}.{key}" for name, table in TABLES.items() for key in table.model_fields),
]
values = st.recursive(
    st.booleans()
    | st.integers(-3, 8)
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["all", "custom", "square", "n(0)"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["start", "stop", "points", "x"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=600)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_value_is_refused_by_name_or_survives_a_round_trip(changes):
    try:
        job = read_job(JOB, changes)
    except mpsrixs.InputError as error:
        assert any(word in str(error) for word in (*TABLES, "title", "unit", "parameters"))
    else:
        assert job_text(read_job(tomllib.loads(job_text(job)))) == job_text(job)
