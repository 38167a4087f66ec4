"""The checkpoint folder. docs/formats.md describes its files."""

import json
import logging
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs._files import UNFINISHED, check_writable, replacing, resolved
from mpsrixs.runtime._codec import decode, encode

FORMAT_VERSION = 1
MISSING: Any = object()
_MANIFEST = "checkpoint.json"
_ABANDONED_SECONDS = 600
_log = logging.getLogger("mpsrixs")


@dataclass(frozen=True)
class Store:
    folder: Path
    seconds: float  # between saves inside an iteration

    def save(self, name: str, value: Any) -> None:
        arrays: dict[int, tuple[int, Any]] = {}
        tree = encode(value, arrays)
        # Small arrays share one member for each type: an MPS has thousands of them.
        pools: dict[str, list[Any]] = {}
        places = []
        for number, array in arrays.values():
            member = (
                f"{number}.npy"
                if array.nbytes > 2**20
                else f"{array.dtype.char}-{array.itemsize}.npy"
            )
            pools.setdefault(member, []).append(array.ravel())
            places.append([member, list(array.shape)])
        header = {"format_version": FORMAT_VERSION, "name": name, "arrays": places, "value": tree}
        path = self.folder / f"{name}.npz"
        # A new piece need not wait for the disk: after a power cut it is only computed again.
        with (
            replacing(path, sync=path.exists()) as partial,
            zipfile.ZipFile(partial, "w") as archive,
        ):
            archive.writestr("piece.json", json.dumps(header))
            for member, parts in pools.items():
                with archive.open(member, "w", force_zip64=True) as file:
                    joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
                    np.lib.format.write_array(file, joined, allow_pickle=False)

    def load(self, name: str) -> Any:
        """Return a piece, or MISSING if it is absent or fails its checksums."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return MISSING
        try:
            return _read(path, name)
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as almost any error of zipfile or NumPy
            _log.warning(
                "Checkpoint piece %s is damaged (%s); computing it again.", path.name, error
            )
            return MISSING

    def names(self, stage: str) -> list[str]:
        """Return the pieces of a stage, the finished ones first."""
        found = (path.stem for path in self.folder.glob(f"{stage}-*.npz"))
        own = (name for name in found if name.rpartition("-")[0] == stage)
        return sorted(own, key=lambda name: (name.endswith(".state"), name))

    def remove(self, name: str) -> None:
        (self.folder / f"{name}.npz").unlink(missing_ok=True)


def _read(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("piece.json"))
        if header["name"] != name:
            raise ValueError(f"it holds {header['name']}")
        pools, arrays = {}, []
        for member, shape in header["arrays"]:
            if member not in pools:
                with archive.open(member) as file:
                    pools[member] = np.lib.format.read_array(file, allow_pickle=False)
                    file.read()  # the checksum is compared at the end of the member
            size = int(np.prod(shape))
            arrays.append(pools[member][:size].reshape(shape))
            pools[member] = pools[member][size:]
    return decode(header["value"], arrays)


def open_store(folder: Path, seconds: float, identity: dict[str, Any]) -> Store:
    """Create a checkpoint folder, or check that it belongs to this lattice and model."""
    try:
        resolved(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} for checkpoints: {error.strerror}. Choose another folder."
        ) from error
    manifest = folder / _MANIFEST
    check_writable(manifest)
    try:
        found = json.loads(manifest.read_bytes())
        version, owner = int(found["format_version"]), dict(found["job"])
    except (OSError, ValueError, KeyError, TypeError):
        # Pieces are named by all that went into them, so they stay safe without the manifest.
        version, owner = FORMAT_VERSION, identity
        with replacing(manifest) as partial:
            partial.write_text(json.dumps({"format_version": version, "job": identity}, indent=1))
    if version > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint in {folder} has format version {version}. Upgrade mpsrixs to use it."
        )
    wanted = json.loads(json.dumps(identity))
    differences = [
        f"{key} is {owner.get(key, 'not set')} there and {wanted.get(key, 'not set')} here"
        for key in sorted(owner.keys() | wanted.keys())
        if json.dumps(owner.get(key)) != json.dumps(wanted.get(key))
    ]
    if differences:
        raise InputError(
            f"The checkpoint in {folder} belongs to another job: {'; '.join(differences)}. Use "
            "another folder."
        )
    for leftover in folder.glob(f".*{UNFINISHED}"):
        if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
            leftover.unlink(missing_ok=True)
    return Store(folder.resolve(), seconds)
