"""Check a path before work starts, and write a file whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpsrixs._errors import InputError

UNFINISHED = ".unfinished"
# The suffixes that promise a format. Any other, such as .dat, promises nothing.
_NETCDF = {".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf", ".nxs"}
_TEXT = {".csv", ".tsv", ".txt"}
_FIGURES = {".png", ".pdf", ".svg", ".eps", ".ps", ".jpg", ".jpeg", ".gif", ".tif", ".tiff"}
_OTHERS = {".xlsx", ".xls", ".ods", ".json", ".toml", ".yaml", ".yml", ".xml", ".html", ".itx"}
_OTHERS |= {
    ".npy",
    ".npz",
    ".mat",
    ".pkl",
    ".parquet",
    ".zarr",
    ".zip",
    ".gz",
    ".bz2",
    ".xz",
    ".tex",
}


def misleading_result_name(path: Path) -> str | None:
    """Return what to do instead, if a result's suffix promises another format than NetCDF."""
    if (suffix := path.suffix.lower()) not in _TEXT | _FIGURES | _OTHERS:
        return None
    result, table = path.with_suffix(".nc"), path if suffix in _TEXT else path.with_suffix(".csv")
    if suffix in _FIGURES:
        figure = path if suffix in (".png", ".pdf", ".svg") else path.with_suffix(".png")
        way = f"'mpsrixs plot {result} -o {figure}' then draws it"
    else:
        way = f"'mpsrixs export {result} -o {table}' then makes a CSV table of it"
    return f"a result is a NetCDF file, not {suffix}. Name it {result}; {way}."


def check_result_path(path: Path, *inputs: Path | None) -> None:
    """Refuse a path that cannot take a NetCDF result, or whose suffix promises another format."""
    check_writable(path, *inputs)
    if advice := misleading_result_name(path):
        raise InputError(f"Cannot write {path}: {advice}")


def check_table_path(path: Path, *inputs: Path | None) -> None:
    """Refuse a path that cannot take a CSV table, or whose suffix promises another format."""
    check_writable(path, *inputs)
    if (suffix := path.suffix.lower()) in _NETCDF | _FIGURES | _OTHERS:
        raise InputError(
            f"Cannot write {path}: the table is a CSV file, not {suffix}. Name it "
            f"{path.with_suffix('.csv')}."
        )


def resolved(path: Path) -> Path:
    """Return a path with its symbolic links followed, or refuse it if they form a loop."""
    try:
        path.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(
                f"Cannot use {path}: it leads into a loop of symbolic links. Remove the link, or "
                "choose another name."
            ) from error
    return Path(os.path.realpath(path))


def check_writable(path: Path, *inputs: Path | None) -> None:
    """Refuse an output path now, so that no work is lost to it later."""
    path = resolved(path)
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if any(source and resolved(source) == path for source in inputs):
        raise InputError(
            f"Cannot write {path}: it is an input of this command. Choose another name."
        )
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it is read-only or special. Choose another name.")
    try:
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(bytes(4096))
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror} ({path.parent}). "
            "Create the folder, or choose another one."
        ) from error


@contextmanager
def replacing(path: Path, sync: bool = True) -> Iterator[Path]:
    """Yield a name to write to. It replaces `path` only once it is complete."""
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        yield partial
        if sync:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror or error}. Earlier files are untouched.",
        ) from error
    finally:
        partial.unlink(missing_ok=True)
