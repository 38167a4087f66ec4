"""The map of the latest refinement, in a file beside the output while the run goes on."""

import itertools
import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpsrixs.results._dataset import ResultContents, write

_log = logging.getLogger("mpsrixs")


def _replaceable(path: Path) -> bool:
    """Tell whether a name is free, or holds what an interrupted run has left."""
    import h5py

    if not path.exists():
        return not path.is_symlink()
    try:
        with h5py.File(path) as file:
            return "partial" in file.attrs
    except OSError:
        return False


class PartialFile:
    def __init__(self, output: Path) -> None:
        marks = (f".partial{k if k > 1 else ''}" for k in itertools.count(1))
        names = (output.with_name(output.stem[:200] + mark + output.suffix) for mark in marks)
        self._path, self._written = next(filter(_replaceable, names)), False

    def write(self, result: ResultContents) -> None:
        try:
            write(replace(result, attrs=result.attrs | {"partial": 1}), self._path)
            self._written = True
        except OSError as error:  # the run itself may still succeed
            _log.warning("%s", error.strerror or error)

    def hint(self) -> str:
        return f" The last finished refinement is in {self._path}." * self._written

    def remove(self) -> None:
        with suppress(OSError):
            if _replaceable(self._path):  # whether this run wrote it, or an interrupted one
                self._path.unlink(missing_ok=True)
