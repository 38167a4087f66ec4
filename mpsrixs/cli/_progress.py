"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from mpsrixs.driver._forecast import Forecast, Outlook, duration
from mpsrixs.runtime._compiling import on_compiling
from mpsrixs.runtime._task import Progress

LINE_SECONDS = 10
_COMPILING = "Compiling kernels, which can take a minute. They are kept for later runs."


def compile_notice() -> AbstractContextManager[object]:
    """Within this context, say once that kernels are being compiled, if any are."""
    return on_compiling(lambda: print(_COMPILING, file=sys.stderr, flush=True))


def _time_left(outlook: Outlook) -> str:
    """Give one time for the whole run only if its last refinement is known."""
    own, least = duration(outlook.refinement_seconds), duration(outlook.least_seconds)
    if outlook.least_seconds == outlook.most_seconds:
        return f"about {least} left"
    if outlook.most_seconds == math.inf:
        return f"about {own} left in this refinement ({least} or more in all)"
    return (
        f"about {own} left in this refinement ({least} to {duration(outlook.most_seconds)} in all)"
    )


def _summary(outlook: Outlook) -> str:
    error = f", error estimate {outlook.error:.1e}" if outlook.error < math.inf else ""
    done = f"refinement {outlook.refinement}, {outlook.share:.0%} done"
    return f"{done}, {_time_left(outlook)}{error}"


def _activity(stage: str, residual: float, target: float) -> str:
    return f"{stage}, residual {residual:.1e} (target {target:.0e})" if target else stage


def _lines(forecast: Forecast) -> Progress:
    started = time.monotonic()
    printed: dict[tuple[int, str], float] = {}

    def report(stage: str, count: int, residual: float, target: float) -> None:
        forecast.step(stage)
        now, outlook = time.monotonic(), forecast.outlook()
        key = outlook.refinement, stage.partition(":")[0]
        if key not in printed or now - max(printed.values()) > LINE_SECONDS:
            printed[key] = now
            line = f"{_summary(outlook)}: {_activity(stage, residual, target)}"
            print(f"[{now - started:7.1f} s] {line}", file=sys.stderr, flush=True)

    return report


@contextmanager
def progress_display(forecast: Forecast) -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _lines(forecast)
        return
    from rich import console, live, progress_bar, table, text

    activity = ""

    def report(stage: str, count: int, residual: float, target: float) -> None:
        nonlocal activity
        forecast.step(stage)
        activity = _activity(stage, residual, target)

    def picture() -> console.RenderableType:
        outlook, row = forecast.outlook(), table.Table.grid(padding=(0, 1))
        row.add_row(progress_bar.ProgressBar(1, outlook.share, width=16), _summary(outlook))
        return console.Group(row, text.Text(activity))

    terminal = console.Console(stderr=True)
    with live.Live(console=terminal, get_renderable=picture, refresh_per_second=5, transient=True):
        yield report
