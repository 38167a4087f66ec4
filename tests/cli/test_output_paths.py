"""Names that promise another format, and loops of symbolic links, are met before work starts."""

import os
import re
import shlex
import warnings
from pathlib import Path

import pytest
import xarray as xr
from helpers import chain

import mpsrixs
from mpsrixs.cli._app import app

COMPUTING = [
    "run job.toml",
    "scan job.toml --over model.U=[4,6]",
    "fit job.toml --data data.txt --omega-in 0.5 --channel spin-flip --q-over-pi 0.6"
    " --vary model.U=4:8",
]
WRITING = {f"{line} -o": "nc" for line in COMPUTING} | {
    "levels ion.toml -o": "csv",
    "crosscheck job.toml -o": "png",
    "plot map.nc -o": "png",
    "export map.nc -o": "csv",
    "init": "toml",
}


def command(line):
    app(shlex.split(line), standalone_mode=False)


@pytest.fixture(scope="module")
def result():
    return mpsrixs.run(chain(4, 4))


@pytest.fixture(autouse=True)
def folder(result, job_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job_file(chain(4, 4))
    job_file({"model": {"kind": "multiplet", "ion": "Ni2+"}}, "ion.toml")
    Path("data.txt").write_text("".join(f"{k} {k % 3}\n" for k in range(8)))
    mpsrixs.save(result, "map.nc")


def refusal(line, capsys):
    """Return the message of a command, which must have computed and written nothing."""
    before = sorted(os.listdir())
    with pytest.raises(mpsrixs.InputError) as error:
        command(line)
    assert sorted(os.listdir()) == before and capsys.readouterr() == ("", "")
    return str(error.value)


@pytest.mark.parametrize("line", COMPUTING)
@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("out.csv", "export out.nc -o out.csv"),
        ("out.TXT", "export out.nc -o out.TXT"),
        ("out.xlsx", "export out.nc -o out.csv"),
        ("out.tex", "export out.nc -o out.csv"),
        ("out.png", "plot out.nc -o out.png"),
        ("out.jpg", "plot out.nc -o out.png"),
    ],
)
def test_a_result_is_refused_a_misleading_name(line, name, way, capsys):
    assert f"'mpsrixs {way}'" in refusal(f"{line} -o {name}", capsys)


def test_the_way_that_a_refusal_names_gives_the_table(result, capsys):
    message = refusal("run job.toml -o out.csv", capsys)
    name, way = re.search(r"Name it (\S+); 'mpsrixs (.*)'", message).groups()
    command(f"run job.toml -o {name}")
    command(way)
    assert len(Path("out.csv").read_text().splitlines()) == 1 + result.intensity.size


@pytest.mark.parametrize("name", ["out.nc", "out.png", "out.xlsx", "out.csv.gz"])
def test_a_table_is_refused_a_misleading_name(name, capsys):
    assert "is a CSV file" in refusal(f"export map.nc -o {name}", capsys)


@pytest.mark.parametrize("name", ["out", "out.h5", "out.dat", "U=6.5"])
def test_a_name_that_promises_nothing_else_is_taken(name, result):
    with warnings.catch_warnings(action="error", category=UserWarning):
        mpsrixs.save(result, name)
    command(f"run job.toml -o {name}")
    command(f"export {name} -o table.txt")
    assert Path("table.txt").read_text().startswith("channel,")


def test_save_keeps_a_result_under_a_misleading_name_and_says_so(result):
    with pytest.warns(UserWarning, match=r"mpsrixs export out\.nc -o out\.csv"):
        mpsrixs.save(result, "out.csv")
    xr.testing.assert_identical(mpsrixs.load("out.csv"), result)


@pytest.mark.parametrize("name", ["self.{}", "pair.{}", "folder/out.{}"])
@pytest.mark.parametrize("line", WRITING)
def test_an_output_in_a_loop_of_links_is_refused(line, name, capsys):
    suffix = WRITING[line]
    os.symlink(f"self.{suffix}", f"self.{suffix}")
    os.symlink("other", f"pair.{suffix}")
    os.symlink(f"pair.{suffix}", "other")
    os.symlink("folder", "folder")
    assert "loop of symbolic links" in refusal(f"{line} {name.format(suffix)}", capsys)


@pytest.mark.parametrize("name", ["loop", "loop/inside"])
@pytest.mark.parametrize(
    "line",
    [
        *(f"{line} -o out.nc --checkpoint {{}}" for line in COMPUTING),
        "run {} -o out.nc",
        "plan {}",
        "plot {} -o out.png",
        "export {} -o out.csv",
        "plot map.nc -o out.png --data {}",
        "fit job.toml -o out.nc --data {}",
        "fit job.toml -o out.nc --xas {}",
    ],
)
def test_any_other_path_in_a_loop_of_links_is_refused(line, name, capsys):
    os.symlink("loop", "loop")
    assert "symbolic links" in refusal(line.format(name), capsys)


def test_save_follows_a_link_and_refuses_a_loop(result):
    os.symlink("target.nc", "link.nc")
    os.symlink("loop.nc", "loop.nc")
    mpsrixs.save(result, "link.nc")
    assert Path("link.nc").is_symlink() and Path("target.nc").is_file()
    with pytest.raises(mpsrixs.InputError, match="loop of symbolic links"):
        mpsrixs.save(result, "loop.nc")


def test_a_caption_needs_a_latex_table(capsys):
    assert ".tex" in refusal("export map.nc -o out.csv --caption A", capsys)
