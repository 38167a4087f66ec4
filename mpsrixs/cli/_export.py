"""The export command."""

import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import xarray

from mpsrixs._errors import InputError
from mpsrixs._files import check_table_path, check_writable
from mpsrixs.results._dataset import load
from mpsrixs.results._export import export_csv, export_job, export_parameters
from mpsrixs.results._table import parameter_names, widened, with_model_spread


def _doubts(other: xarray.Dataset, only: Collection[str], shown: Collection[str]) -> Iterator[str]:
    """Yield what keeps another model from giving a sound second uncertainty."""
    names = np.array(parameter_names(other))
    if lacking := [key for key in only if key not in names]:
        yield f"has no {', '.join(lacking)}, so that gets no second uncertainty."
    if loose := [key for key in shown if key in names[np.isinf(other["uncertainty"].values)]]:
        yield f"does not determine {', '.join(loose)}, so the shift is arbitrary. Leave it out."


def _completed(
    fit: xarray.Dataset, only: Collection[str], widen: bool, versus: list[Path]
) -> xarray.Dataset:
    """Add what a table is to show beside the fit's own parameters."""
    from mpsrixs.fitting._derived import with_derived

    fit = with_derived(fit, only)
    if versus:
        shown = only or dict.fromkeys(parameter_names(fit))
        others = {str(path): with_derived(load(path), shown) for path in versus}
        for path, other in others.items():
            for doubt in _doubts(other, only, shown):
                warnings.warn(f"{path} {doubt}", stacklevel=1)
        fit = with_model_spread(fit, others)
    return widened(fit) if widen else fit


def export(
    source: Path,
    output: Path,
    parameters: bool,
    only: dict[str, str],
    widen: bool,
    caption: str | None,
    versus: list[Path],
) -> None:
    suffix = output.suffix.lower()
    check = check_writable if suffix in (".toml", ".tex") else check_table_path
    check(output, source, *versus)
    if suffix == ".toml" and output.exists():
        raise InputError(f"{output} exists, and may be a job that you wrote. Choose another name.")
    if caption and suffix != ".tex":
        raise InputError(
            "--caption is for a LaTeX table. Give the output a name that ends in .tex."
        )
    result, remark = load(source), ""
    if suffix == ".toml":
        export_job(result, output)
        if "member" in result and (result["member"] >= 0).any():
            remark = " Of a number that each member of a series has for itself, it holds the first."
    elif parameters or only or widen or versus or suffix == ".tex":
        export_parameters(_completed(result, only, widen, versus), output, only, caption)
    else:
        export_csv(result, output)
    print(f"Wrote {output}.{remark}")
