"""Write a file whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpsrixs._errors import InputError

UNFINISHED = ".unfinished"


def check_writable(path: Path, *inputs: Path | None) -> None:
    """Refuse an output path now, so that no work is lost to it later."""
    path = path.resolve()
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if any(source and source.resolve() == path for source in inputs):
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
    path = path.resolve()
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
