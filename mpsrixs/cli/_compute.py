"""The commands that take a job. Each returns the exit status."""

import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpsrixs._errors import InputError, Interrupted
from mpsrixs._files import check_result_path
from mpsrixs.cli._partial import PartialFile
from mpsrixs.cli._progress import compile_notice, progress_display
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._outline import outline
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._run import run_job
from mpsrixs.driver._scan import scan_job
from mpsrixs.driver._session import Session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import job_data, parse_setting, read_job, with_changes
from mpsrixs.job._resolve import scanned_angles
from mpsrixs.results._dataset import ResultContents, write
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._backend import load_backend
from mpsrixs.spectra._spectra import share_of_peak

NOT_CONVERGED = 3


def changed_job(
    path: Path, settings: list[str] | None, backend: str | None = None
) -> dict[str, Any]:
    changes = dict(parse_setting(text, "--set") for text in settings or [])
    return with_changes(job_data(path), changes | ({"solver.backend": backend} if backend else {}))


def parse_axes(over: list[str]) -> dict[str, Any]:
    axes = dict(parse_setting(text, "--over") for text in over)
    if len(axes) < len(over):
        raise InputError("--over names a key twice. List all its values at once.")
    return axes


@contextmanager
def stopping(partial: PartialFile | None = None) -> Iterator[None]:
    try:
        yield
    except Interrupted as stop:
        name, hint = signal.Signals(stop.signal_number).name, partial.hint() if partial else ""
        print(
            f"Stopped by {name}. Progress is saved: the same command resumes.{hint}",
            file=sys.stderr,
        )
        sys.exit(128 + stop.signal_number)
    except KeyboardInterrupt:
        print(f"Stopped.{partial.hint() if partial else ''}", file=sys.stderr)
        raise


@contextmanager
def watched(partial: PartialFile | None = None) -> Iterator[tuple[Progress, Forecast]]:
    with stopping(partial), compile_notice(), progress_display(forecast := Forecast()) as progress:
        yield progress, forecast


def written_somewhere(write: Callable[[Path], None], output: Path) -> None:
    """If the output cannot be written, the work is kept in a temporary folder."""
    try:
        write(output)
    except OSError as error:
        rescue = Path(tempfile.mkdtemp(prefix="mpsrixs-"), output.name)
        try:
            write(rescue)
        except OSError:
            raise error from None
        raise OSError(
            error.errno, f"{error.strerror} The result is in {rescue} instead."
        ) from error


def _finish(result: ResultContents, output: Path) -> int:
    written_somewhere(lambda path: write(result, path), output)
    attrs = result.attrs
    level = "thermal" if "thermal_energy" in attrs else "ground"
    ground = (
        f"backend {attrs['backend']}, {level} energy {attrs[level + '_energy']:.9g}, "
        if "backend" in attrs
        else ""
    )
    print(f"Wrote {output}: {ground}error estimate {attrs['error_estimate']:.1e} of the peak.")
    if "edge_error" in attrs:
        print(f"Reflections from the ends may add about {attrs['edge_error']:.1e} to that error.")
    return exit_status(attrs)


def exit_status(attrs: Mapping[Any, Any]) -> int:
    if attrs["converged"]:
        return 0
    print(f"Not converged; the result is marked so.\n{attrs['problems']}", file=sys.stderr)
    return NOT_CONVERGED


def run(
    data: dict[str, Any],
    source: Path,
    output: Path,
    checkpoint: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> int:
    job = read_job(data)
    check_result_path(output, source)
    partial = PartialFile(output)
    with watched(partial) as (progress, forecast):
        result = run_job(job, checkpoint, workers, scheduler, progress, forecast, partial.write)
    status = _finish(result, output)
    partial.remove()
    return status


def scan(
    data: dict[str, Any],
    source: Path,
    output: Path,
    over: list[str],
    checkpoint: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> int:
    axes = parse_axes(over)
    check_result_path(output, source)
    with watched() as (progress, forecast):
        result = scan_job(data, axes, checkpoint, workers, scheduler, progress, forecast)
    return _finish(result, output)


def plan(data: dict[str, Any], source: Path, drawing: Path | None) -> int:
    job = read_job(data)
    if drawing:
        from mpsrixs.plotting._figures import lattice_figure, save_titled
        from mpsrixs.plotting._journal import check_figure_path

        check_figure_path(drawing, source)
        save_titled(lattice_figure(job), drawing, job.title)
    text, chosen = outline(job)
    print(text + (f"\nWrote {drawing}." if drawing else ""))
    chosen.check()
    return 0


def crosscheck(data: dict[str, Any], source: Path, output: Path | None) -> int:
    from mpsrixs.plotting._figures import crosscheck_figure, save_titled
    from mpsrixs.plotting._journal import check_figure_path

    mps = read_job(data, {"solver.backend": "mps"})
    accuracy = mps.solver.accuracy or load_backend("mps").default_accuracy
    # The reference is ten times finer, so that the difference is the error of the MPS.
    ed = read_job(
        data, {"solver.backend": "ed", "solver.accuracy": accuracy / 10, "solver.method": "msbicg"}
    )
    for key in scanned_angles(mps.spectrum):
        raise InputError(
            f"crosscheck takes one geometry. Add --set spectrum.geometry.{key}=NUMBER."
        )
    output = output or Path(f"{source.stem}-crosscheck.png")
    check_figure_path(output, source)
    for job in (mps, ed):
        choose_plan(Problem(job), Session(None).memory(job)).check()
    with watched() as (progress, forecast):
        other, exact = (
            run_job(job, progress=progress, forecast=forecast).dataset() for job in (mps, ed)
        )
    differences = {
        label: share_of_peak((other[name] - exact[name]).values, exact[name].values)
        for label, name in (("XAS", "xas"), ("map", "intensity"))
        if name in exact
    }
    energies = [result.attrs["ground_energy"] for result in (exact, other)]
    print(
        f"ground energy  ed {energies[0]:.9f}, mps {energies[1]:.9f}, difference "
        f"{energies[1] - energies[0]:.1e}"
    )
    for label, difference in differences.items():
        print(f"{label:14} difference {difference:.1e} of the peak")
    print(
        f"{'mps':14} error estimate {other.attrs['error_estimate']:.1e}, bond dimension "
        f"{other.attrs['bond_dimension']}"
    )
    save_titled(crosscheck_figure(exact, other), output, mps.title)
    problems = [
        result.attrs["problems"] for result in (exact, other) if not result.attrs["converged"]
    ]
    problems += [
        f"The {label} differs by more than the accuracy, {accuracy:g}."
        for label, d in differences.items()
        if not d <= accuracy
    ]
    # At a temperature the map does not depend on which levels count as the lowest.
    warm = "thermal_energy" in other.attrs
    if exact.attrs["ground_degeneracy"] != other.attrs["ground_degeneracy"] and not warm:
        problems.append("The backends find different ground degeneracies.")
    print(f"Wrote {output}. {'FAILED' if problems else f'The backends agree within {accuracy:g}.'}")
    print(*problems, sep="\n", end="\n" * bool(problems), file=sys.stderr)
    return NOT_CONVERGED if problems else 0
