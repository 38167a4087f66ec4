"""The command line's options. The work is imported late, so that --help is quick."""

import atexit
import gc
import logging
import sys
import warnings
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mpsrixs._errors import InputError, suggest
from mpsrixs._files import check_writable, replacing, resolved
from mpsrixs._version import __version__
from mpsrixs.cli._data_options import Data, Picks, numbers_in, parse_range, with_reading

BAD_INPUT = 2
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _without_loop(path: Path | None) -> Path | None:
    """Refuse a loop of symbolic links. The path stays as it was typed, for later messages."""
    if path:
        resolved(path)
    return path


JobFile = Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")]
Widen = Annotated[
    bool, Option("--widen", help="Raise a fit's uncertainties for its correlated residuals.")
]
ResultFile = Annotated[
    Path,
    Argument(
        metavar="RESULT.nc", callback=_without_loop, help="What run, scan, levels or fit wrote."
    ),
]
Output = Annotated[Path, Option("-o", "--output", help="The file to write.")]
ResultOutput = Annotated[
    Path, Option("-o", "--output", help="The NetCDF file to write, which plot and export take.")
]
Backend = Annotated[str | None, Option(help="ed or mps, in place of the job's.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in solver.max_bond=256."),
]
Checkpoint = Annotated[
    Path | None,
    Option(
        metavar="DIR", callback=_without_loop, help="Save progress here; the same command resumes."
    ),
]
Workers = Annotated[int | None, Option(help="Start this many Dask workers on this machine.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask scheduler.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"mpsrixs {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """RIXS and other resonant spectra of correlated electrons.

    Exit status: 0 done; 2 bad input, too large or no cluster; 3 not converged, but written.
    """


@app.command()
def init(
    path: Annotated[Path, Argument(metavar="JOB.toml", help="The file to create.")] = Path(
        "job.toml"
    ),
    model: Annotated[
        str, Option(help="hubbard, t-J, heisenberg, holstein, spin, cell or multiplet.")
    ] = "hubbard",
) -> None:
    """Write a commented job to start from."""
    folder = resources.files("mpsrixs.cli").joinpath("templates")
    templates = {file.name.removesuffix(".toml"): file for file in folder.iterdir()}
    if (name := model.lower().replace("tj", "t-j")) not in templates:
        raise InputError(f"--model {model} is unknown. {suggest(name, sorted(templates))}")
    if path.exists():
        raise InputError(f"{path} exists already. Give another name.")
    check_writable(path)
    with replacing(path) as partial:
        partial.write_bytes(templates[name].read_bytes())
    print(f"Wrote {path}. Next: mpsrixs run {path} -o map.nc")


@app.command()
def plan(
    job: JobFile,
    backend: Backend = None,
    settings: Settings = None,
    draw: Annotated[
        Path | None, Option(metavar="FIGURE.png", help="Draw the sites, bonds and core sites.")
    ] = None,
) -> None:
    """Show sizes, allowed momenta and memory. Computes nothing."""
    from mpsrixs.cli import _compute

    raise typer.Exit(_compute.plan(_compute.changed_job(job, settings, backend), job, draw))


@app.command()
def run(
    job: JobFile,
    output: ResultOutput,
    backend: Backend = None,
    settings: Settings = None,
    checkpoint: Checkpoint = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Compute a job, and write the result as NetCDF."""
    from mpsrixs.cli import _compute

    raise typer.Exit(
        _compute.run(
            _compute.changed_job(job, settings, backend),
            job,
            output,
            checkpoint,
            workers,
            scheduler,
        )
    )


@app.command()
def scan(
    job: JobFile,
    output: ResultOutput,
    over: Annotated[
        list[str],
        Option(metavar="KEY=LIST", help="Scan a key, as in 'model.U=[4, 8]'. Repeat for a grid."),
    ],
    backend: Backend = None,
    settings: Settings = None,
    checkpoint: Checkpoint = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a job over a grid of parameters, into one result."""
    from mpsrixs.cli import _compute

    raise typer.Exit(
        _compute.scan(
            _compute.changed_job(job, settings, backend),
            job,
            output,
            over,
            checkpoint,
            workers,
            scheduler,
        )
    )


@app.command()
def levels(
    job: JobFile,
    output: Annotated[
        Path | None, Option("-o", "--output", help="A figure, a .csv table or a .nc result.")
    ] = None,
    over: Annotated[
        list[str] | None,
        Option(metavar="KEY=LIST", help="Scan a key: a list, or {start=0, stop=4, points=81}."),
    ] = None,
    states: Annotated[
        int | None,
        Option(help="At least so many; by default all of one ion, 60 of several, 20 of a lattice."),
    ] = None,
    settings: Settings = None,
) -> None:
    """List the low levels of ions or a lattice, or draw them along a scan."""
    from mpsrixs.cli import _compute, _levels

    _levels.levels(_compute.changed_job(job, settings), job, output, over or [], states)


@app.command()
def crosscheck(
    job: JobFile,
    output: Annotated[
        Path | None, Option("-o", "--output", help="The figure; by default JOB-crosscheck.png.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Run both backends, and fail if they differ by more than the accuracy."""
    from mpsrixs.cli import _compute

    raise typer.Exit(_compute.crosscheck(_compute.changed_job(job, settings), job, output))


@app.command()
@with_reading
def fit(
    job: JobFile,
    output: ResultOutput,
    reading: dict[str, Any],
    data: Data = None,
    xas: Annotated[list[Path] | None, Option(metavar="FILE", help="A measured XAS.")] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=LOW:HIGH", help="Fit a number, as in model.U=4:12.")
    ] = None,
    channel: Annotated[
        list[str] | None,
        Option(help="Of the data, or a mix as 0.7*pi+0.3*sigma; once, or for each."),
    ] = None,
    q: Annotated[
        list[str] | None,
        Option("--q", "--q-over-pi", help="Their momentum over pi, as 0.5; likewise."),
    ] = None,
    omega_in: Annotated[list[float] | None, Option(help="Their incident energy; likewise.")] = None,
    resolution: Annotated[
        float | None, Option(help="The instrument's Gaussian full width.")
    ] = None,
    scale: Annotated[
        str | None, Option(help="shared (default), series, file, each, or a number.")
    ] = None,
    background: Annotated[str | None, Option(help="Likewise, or none.")] = None,
    slope: Annotated[str | None, Option(help="Of the background; none by default.")] = None,
    elastic_peak: Annotated[str | None, Option(help="Likewise.")] = None,
    omega_offset: Annotated[str | None, Option(help="Of the loss; likewise.")] = None,
    omega_in_offset: Annotated[str | None, Option(help="Of the incident energy; likewise.")] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="FROM:TO", help="Leave out a range of losses.")
    ] = None,
    window: Annotated[str | None, Option(metavar="FROM:TO", help="Keep only these losses.")] = None,
    starts: Annotated[int | None, Option(help="Try so many starts.")] = None,
    backend: Backend = None,
    settings: Settings = None,
    checkpoint: Checkpoint = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit numbers of a job to measured data. --data also takes a .toml file that lists them."""
    from mpsrixs.cli import _compute, _fit

    options = {"resolution": resolution, "scale": scale, "background": background, "slope": slope}
    options |= {"omega_offset": omega_offset, "omega_in_offset": omega_in_offset}
    more = {"elastic_peak": elastic_peak, "exclude": exclude, "starts": starts, "window": window}
    measured = data or [], Picks(channel or [], q or [], omega_in or []), xas or [], reading
    tables = _compute.changed_job(job, settings, backend)
    machines = (checkpoint, workers, scheduler)
    raise typer.Exit(_fit.fit(tables, job, output, measured, vary or [], options | more, machines))


@app.command()
@with_reading
def plot(
    result: ResultFile,
    output: Output,
    reading: dict[str, Any],
    kind: Annotated[str | None, Option(help="map, dispersion, cut, stack or xas.")] = None,
    channel: Annotated[
        list[str] | None, Option(help="Draw only this channel; with --data, once or for each.")
    ] = None,
    q_over_pi: Annotated[
        list[str] | None, Option(help="Likewise a momentum over pi, as 1 or 1,0.5.")
    ] = None,
    q: Annotated[
        list[str] | None,
        Option("--q", help="The same, but a whole number is an index: 1 is the second momentum."),
    ] = None,
    omega_in: Annotated[
        list[float] | None, Option(help="Likewise the incident energy; by default the XAS peak.")
    ] = None,
    omega: Annotated[
        float | None, Option(help="Cut along the incident energy, at this loss.")
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="The point of a scan, as U=8; or a fit's spectra."),
    ] = None,
    resolution: Annotated[float, Option(help="The instrument's Gaussian full width.")] = 0.0,
    vmax: Annotated[
        float | None,
        Option(min=0, help="Saturate the colours here; or the top of a level diagram."),
    ] = None,
    title: Annotated[
        str | None, Option(help="In place of the job's title; '' removes a fit's too.")
    ] = None,
    columns: Annotated[
        int | None,
        Option(min=1, max=2, help="For a journal: so many columns wide, with panel letters."),
    ] = None,
    residuals: Annotated[bool, Option(help="Draw them beside a fit.")] = True,
    window: Annotated[
        str | None, Option(metavar="FROM:TO", help="Of a fit, draw only these energies.")
    ] = None,
    parameter: Annotated[
        list[str] | None,
        Option(metavar="KEY[=NAME]", help="Of a fit to a series, draw this along the series."),
    ] = None,
    widen: Widen = False,
    mark: Annotated[
        list[str] | None, Option(metavar="ENERGY=NAME", help="Name a line in a fit's figure.")
    ] = None,
    spacing: Annotated[
        float | None, Option(help="The intensity between the spectra of a fit's stack.")
    ] = None,
    data: Data = None,
    elastic: Annotated[
        float | None, Option(help="Fit the scale without |loss| below this.")
    ] = None,
) -> None:
    """Draw a result or a fit as PNG, PDF or SVG, alone or beside measured data."""
    from mpsrixs.cli import _show

    view = _show.View(
        kind,
        omega=omega,
        vmax=vmax,
        columns=columns,
        residuals=residuals,
        window=parse_range(window, "--window", "0:0.6") if window else None,
        parameters=_names(parameter),
        widen=widen,
        spacing=spacing,
        marks={numbers_in(energy, "--mark")[0]: name for energy, name in _names(mark).items()},
    )
    picks = Picks(channel or [], _show.momentum_texts(q or [], q_over_pi or []), omega_in or [])
    _show.plot(
        result, output, view, picks, at or [], resolution, title, data or [], reading, elastic
    )


def _names(texts: list[str] | None) -> dict[str, str]:
    return {key.strip(): name for key, _, name in (text.partition("=") for text in texts or [])}


@app.command()
def export(
    result: ResultFile,
    output: Output,
    parameters: Annotated[
        bool,
        Option(
            "--parameters",
            help="Of a fit, write these and not its points. A .tex file always does.",
        ),
    ] = False,
    only: Annotated[
        list[str] | None,
        Option(metavar="KEY[=NAME]", help="A parameter or a level[N] to keep, and its LaTeX name."),
    ] = None,
    widen: Widen = False,
    caption: Annotated[str | None, Option(help="LaTeX, in place of the job's title.")] = None,
    versus: Annotated[
        list[Path] | None,
        Option(metavar="FIT", help="Another model of the same data, for a second uncertainty."),
    ] = None,
) -> None:
    """Write a result, levels or a fit as tidy CSV; a fit's parameters as .tex; the job as .toml."""
    from mpsrixs.cli import _export

    _export.export(result, output, parameters, _names(only), widen, caption, versus or [])


def main() -> None:
    gc.set_threshold(50_000)  # sweeps make many small objects, and next to no cycles
    atexit.register(gc.freeze)  # else Python spends half a second on its libraries' objects at exit
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    logging.getLogger("mpsrixs").addHandler(handler)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except (InputError, OSError, MemoryError) as error:
        cause = (
            error.strerror
            if isinstance(error, OSError) and error.strerror and not error.filename
            else error
        )
        remedy = " Memory ran out: set solver.memory_limit to what is really free." * isinstance(
            error, MemoryError
        )
        print(f"Error: {cause}{remedy}", file=sys.stderr)
        sys.exit(BAD_INPUT)
