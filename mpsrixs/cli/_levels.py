"""The levels command."""

from pathlib import Path
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._files import check_writable
from mpsrixs.cli._compute import parse_axes, watched
from mpsrixs.driver._levels import levels_contents
from mpsrixs.results._dataset import ResultContents, write
from mpsrixs.results._export import export_csv


def _table(result: ResultContents) -> str:
    values = {name: variable[1] for name, variable in result.variables.items()}
    occupations = values.get("occupation", np.zeros((len(values["energy"]), 0, 0)))
    unit = f" ({result.attrs['unit']})" if "unit" in result.attrs else ""
    columns = {
        "level": list(map(str, range(len(occupations)))),
        f"energy{unit}": [f"{x:.6f}" for x in values["energy"]],
        "degeneracy": list(map(str, values["degeneracy"])),
        **{
            f"<{x}^2>": [f"{abs(v):.3f}" for v in values[f"{x}2"]]
            for x in "SLJ"
            if f"{x}2" in values
        },
        **({"<Sz>": [f"{round(v, 3) + 0:.3f}" for v in values["Sz"]]} if "Sz" in values else {}),
    }
    for site, k in np.argwhere(np.isfinite(occupations[0])):  # an ion has only its own orbitals
        name = f"{site}:" * (occupations.shape[1] > 1) + result.coordinates["orbital"][1][k]
        columns[name] = [f"{abs(n):.3f}" for n in occupations[:, site, k]]
    cells = [
        [x.rjust(max(map(len, [name, *column]))) for x in (name, *column)]
        for name, column in columns.items()
    ]
    return "\n".join(map("  ".join, zip(*cells, strict=True)))


def levels(
    data: dict[str, Any], source: Path, output: Path | None, over: list[str], states: int | None
) -> None:
    suffix = output.suffix.lower() if output else ""
    if output and suffix not in (".nc", ".csv", ".png", ".pdf", ".svg"):
        raise InputError(
            f"Cannot write {output}: its name must end in .nc, .csv, .png, .pdf or .svg."
        )
    if over and not output:
        raise InputError("--over needs a file to write, as in -o diagram.png or -o levels.nc.")
    if len(over) > 1 and suffix not in (".nc", ".csv"):
        raise InputError("A diagram has one axis. Give one --over, or write a .nc or .csv file.")
    if output:
        check_writable(output, source)
    with watched() as (progress, _):
        result = levels_contents(data, parse_axes(over), states, progress)
    if not over:
        print(_table(result))
    if not output:
        return
    if suffix == ".nc":
        write(result, output)
    elif suffix == ".csv":
        export_csv(result.dataset(), output)
    else:
        from mpsrixs.plotting._figures import View, overview, save_titled

        save_titled(overview(result.dataset(), View()), output, result.attrs.get("title"))
    print(f"Wrote {output}.")
