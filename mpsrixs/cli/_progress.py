"""Progress on standard error: bars on a terminal, plain lines elsewhere."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpsrixs.runtime._task import Progress

_LINE_SECONDS = 10


def _status(count: int, residual: float, target: float) -> str:
    return (
        f"{count} products, residual {residual:.1e} (target {target:.0e})" if target else str(count)
    )


def _lines() -> Progress:
    started = time.monotonic()
    printed: dict[str, float] = {}

    def report(stage: str, count: int, residual: float, target: float) -> None:
        now = time.monotonic()
        if now - printed.get(stage, -math.inf) > _LINE_SECONDS:
            printed[stage] = now
            print(
                f"[{now - started:7.1f} s] {stage}: {_status(count, residual, target)}",
                file=sys.stderr,
                flush=True,
            )

    return report


@contextmanager
def progress_display() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _lines()
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(16),
        progress.TextColumn("{task.fields[status]}"),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), refresh_per_second=5
    ) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def report(stage: str, count: int, residual: float, target: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1 if target else None, status="")
            # Residuals fall about exponentially, so their logarithm moves evenly.
            done = (
                math.log(max(residual, target)) / math.log(target)
                if 0 < target < 1 and residual < 1
                else 0
            )
            bars.update(tasks[stage], completed=done, status=_status(count, residual, target))

        yield report
        for task in tasks.values():
            bars.update(task, total=1, completed=1)
