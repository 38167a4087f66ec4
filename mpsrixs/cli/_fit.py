"""The fit command."""

import math
import re
import sys
import time
from pathlib import Path
from typing import Any

import xarray

from mpsrixs._errors import InputError
from mpsrixs._files import check_result_path
from mpsrixs.cli._compute import exit_status, stopping, written_somewhere
from mpsrixs.cli._data_options import Picks, numbers_in, one_for_each, parse_range
from mpsrixs.cli._progress import LINE_SECONDS, compile_notice
from mpsrixs.fitting._fit import fit_job
from mpsrixs.fitting._request import is_list_of_data, listed_files
from mpsrixs.results._dataset import save
from mpsrixs.results._table import members_in_words


def _channel(text: str | None) -> Any:
    """A mix is written as 0.7*pi+0.3*sigma."""
    terms = [
        re.fullmatch(r"\s*([-\d.eE]+)\s*\*\s*(.+?)\s*", term) for term in (text or "").split("+")
    ]
    return (
        {term[2]: numbers_in(term[1], "--channel")[0] for term in terms if term}
        if all(terms)
        else text
    )


def _number_or_word(text: str | None) -> Any:
    try:
        return float(text or "")
    except ValueError:
        return text


def _entries(data: list[Path], picks: Picks, xas: list[Path], reading: dict[str, Any]) -> list[Any]:
    lists, files = (
        [path for path in data if is_list_of_data(path) == wanted] for wanted in (True, False)
    )
    of_losses = picks.momenta or picks.energies
    if lists and not files and (of_losses or (not xas and (reading or picks.channels))):
        raise InputError("A list of data says how to read each file. Move the options into it.")
    momenta: list[Any] = [numbers_in(text, "--q") for text in picks.momenta]
    # One file with several momenta is a map over them.
    momenta = [momenta] if len(files) == 1 and len(momenta) > 1 else momenta
    columns = {
        "channel": one_for_each(list(map(_channel, picks.channels)), len(files + xas), "--channel"),
        "q_over_pi": one_for_each(momenta, len(files), "--q") + [None] * len(xas),
        "omega_in": one_for_each(picks.energies, len(files), "--omega-in") + [None] * len(xas),
    }
    # Beside spectra over the loss, the options for reading are theirs.
    return lists + [
        {"file": path, "read": {} if k >= len(files) > 0 else reading, "xas": k >= len(files)}
        | {key: given[k] for key, given in columns.items()}
        for k, path in enumerate(files + xas)
    ]


def _with_uncertainty(value: float, uncertainty: float) -> str:
    if not 0 < uncertainty < math.inf:
        return f"{value:.4g}, not fixed by the data"
    places = 1 - math.floor(math.log10(uncertainty))
    if -4 <= places <= 8:
        return " +- ".join(f"{round(x, places):.{max(places, 0)}f}" for x in (value, uncertainty))
    digits = places + math.floor(math.log10(max(abs(value), uncertainty)))
    return f"{value:.{min(digits, 11)}e} +- {uncertainty:.1e}"


def _summary(result: xarray.Dataset) -> str:
    labels, attrs = result["parameter"].values.tolist(), result.attrs
    width, bounded = max(map(len, labels), default=0), int((result["upper"] < math.inf).sum())
    lines = [
        f"{label:{width}}  {_with_uncertainty(value, uncertainty)}{', at a bound' * int(at_bound)}"
        + (f"  ({member})" if member else "")
        for label, member, value, uncertainty, at_bound in zip(
            labels,
            members_in_words(result),
            *(result[name].values for name in ("value", "uncertainty", "at_bound")),
            strict=True,
        )
    ]
    if 1 < bounded <= 10:
        lines.append("correlations:")
        for k, row in enumerate(result["correlation"].values[:bounded]):
            lines.append(f"{labels[k]:{width}}  " + " ".join(f"{x:+.3f}" for x in row[: k + 1]))
    lines.append(
        f"chi2_reduced = {attrs['chi2_reduced']:.4g}, for {attrs['degrees_of_freedom']} degrees "
        "of freedom"
    )
    return "\n".join([*lines, *filter(None, [attrs["notes"]])])


def fit(
    job: dict[str, Any],
    source: Path,
    output: Path,
    data: tuple[list[Path], Picks, list[Path], dict[str, Any]],
    vary: list[str],
    options: dict[str, Any],
    machines: tuple[Path | None, int | None, str | None],
) -> int:
    listed = [file for path in data[0] if is_list_of_data(path) for file in listed_files(path)]
    check_result_path(output, source, *data[0], *data[2], *listed)
    pairs = [text.partition("=") for text in vary]
    bounds = {
        key.strip(): parse_range(text, f"--vary {key}", "model.U=4:12") for key, _, text in pairs
    }
    if len(bounds) < len(pairs):
        raise InputError("--vary names a key twice. Keep one pair of bounds.")
    exclude = [parse_range(text, "--exclude", "-0.1:0.1") for text in options.pop("exclude") or []]
    if options["window"]:
        options["window"] = parse_range(options["window"], "--window", "-0.5:4")
    options = {key: _number_or_word(x) if isinstance(x, str) else x for key, x in options.items()}
    started = printed = time.monotonic()

    def report(line: str) -> None:
        nonlocal printed
        print(
            f"[{(printed := time.monotonic()) - started:7.1f} s] {line}",
            file=sys.stderr,
            flush=True,
        )

    def progress(stage: str, *_: Any) -> None:
        if time.monotonic() - printed > LINE_SECONDS:
            report(f"in a run: {stage}")

    with stopping(), compile_notice():
        result = fit_job(
            job,
            _entries(*data),
            bounds,
            options | {"exclude": exclude or None},
            *machines,
            progress,
            report,
        )
    try:
        written_somewhere(lambda path: save(result, path), output)
    finally:
        print(_summary(result))
    print(f"Wrote {output}, after {result.attrs['runs']} run(s).")
    return exit_status(result.attrs)
