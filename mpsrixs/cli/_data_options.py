"""The options that plot and fit share: where the data are, and how to read them."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from mpsrixs._errors import InputError

Data = Annotated[
    list[Path] | None,
    Option("--data", metavar="FILE", help="A measured spectrum or map. Repeat for more."),
]


class Picks(NamedTuple):
    """Each is given once, or once for each measured spectrum."""

    channels: list[str]
    momenta: list[str]
    energies: list[float]


def _reading(
    energy_column: Annotated[
        str | None, Option(help="Of the data: a name, a number from 0, or a dataset.")
    ] = None,
    intensity_column: Annotated[str | None, Option(help="Likewise.")] = None,
    error_column: Annotated[str | None, Option(help="Likewise.")] = None,
    incident_column: Annotated[str | None, Option(help="Likewise, for a map.")] = None,
    scan: Annotated[str | None, Option(help="A SPEC scan; or a block of rows, or a sweep.")] = None,
    sheet: Annotated[
        str | None, Option(help="The sheet of a workbook, or a table in HDF5.")
    ] = None,
    layout: Annotated[
        str | None, Option(help="matrix or pairs, if the file leaves it open.")
    ] = None,
    transpose: Annotated[bool | None, Option(help="The spectra run along the rows.")] = None,
    along: Annotated[str | None, Option(help="A map's other axis: omega_in, angle or q.")] = None,
    values: Annotated[
        str | None, Option(help="That axis, if the file lacks it, as 931,931.5.")
    ] = None,
    jitter: Annotated[float | None, Option(help="Incident energies this close are one.")] = None,
    first_line: Annotated[int | None, Option(help="Where the table begins, from 1.")] = None,
    skip_missing: Annotated[
        bool, Option("--skip-missing", help="Leave out rows with gaps.")
    ] = False,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, if the file leaves it open.")
    ] = None,
    emitted: Annotated[
        bool | None, Option(help="The energies are emitted ones, not losses.")
    ] = None,
    negative_loss: Annotated[
        bool, Option("--negative-loss", help="A loss is negative there.")
    ] = False,
    unit: Annotated[str | None, Option(help="Of the data's energies: eV, meV, cm-1, ...")] = None,
    calibration: Annotated[
        str | None, Option(help="For pixels: the energy at 0 and per pixel, as -0.5,0.01.")
    ] = None,
    select: Annotated[
        list[str] | None, Option(help="One slice of the data, as polarization=LH. Repeat for more.")
    ] = None,
    edges: Annotated[
        bool | None, Option(help="An axis with one value too many holds the edges of bins.")
    ] = None,
    mev: Annotated[bool, Option("--mev", help="Short for --unit meV.")] = False,
) -> None:
    """Its arguments are those of `read_measured`."""


def parse_range(text: str, flag: str, example: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(
            f"{flag} needs two numbers with a colon between them, as in {example}."
        ) from None
    return low, high


def numbers_in(text: str, flag: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()] or [
            float("")
        ]
    except ValueError:
        raise InputError(f"{flag} {text} must be numbers, with commas between them.") from None


def _argument(name: str, value: Any) -> Any:
    """Return the text of an option as `read_measured` takes it."""
    if name in ("values", "calibration"):
        return numbers_in(value, f"--{name}")
    if name == "select":
        if wrong := [text for text in value if "=" not in text]:
            raise InputError(f"--select {wrong[0]} must give an axis a value, as in T=20.")
        return dict(re.split(r"\s*=\s*", text.strip(), maxsplit=1) for text in value)
    numbered = name.endswith("_column") or name == "sheet"
    return int(value) if numbered and value.isdecimal() else value


def with_reading(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add those options to a command, which gets the ones that were given as `reading`."""
    added, own = (inspect.signature(f).parameters for f in (_reading, command))

    @functools.wraps(command)
    def wrapped(**given: Any) -> Any:
        reading = {}
        for name, option in added.items():
            if (value := given.pop(name)) is not option.default:
                reading[name.removesuffix("_column")] = _argument(name, value)
        return command(reading=reading, **given)

    parameters = [p for name, p in own.items() if name != "reading"] + [*added.values()]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped


def one_for_each(given: list[Any] | None, count: int, flag: str) -> list[Any]:
    if given and len(given) not in (1, count):
        raise InputError(
            f"{flag} is given {len(given)} times for {count} spectra. Give it once, or for each."
        )
    return [*given] * (count // len(given)) if given else [None] * count
