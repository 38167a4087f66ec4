"""How HDF5 stores things: attributes, links, compressed and unwritten chunks, virtual datasets.

HDF5 returns a fill value, usually zero, for all that was never written or cannot be found.
This module tells those values from measured ones.
"""

import importlib
import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array

# HDF5 says this of a file in single-writer multiple-reader (SWMR) mode, or of a copy of one.
BEING_WRITTEN = "already open for write"


class BrokenLink(InputError):
    """A soft or external link whose target is missing."""


def texts(node: Any, key: str) -> list[str]:
    """Return the entries of an attribute as text, however they are stored."""
    value = node.attrs.get(key, [])
    values = [] if isinstance(value, h5py.Empty) else np.ravel(value).tolist()
    return [
        (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values
    ]


def text(node: Any, key: str) -> str:
    return "".join(texts(node, key)[:1])


def _open_beside(file: Any, path: Path) -> Any:
    """Open another file in the mode of one that refers to it."""
    swmr = bool(file.id.get_intent() & h5py.h5f.ACC_SWMR_READ)
    return h5py.File(path, "r", locking=False, swmr=swmr)


def _raise_if_being_written(file: Any, name: str) -> None:
    """Open the target of an external link, since HDF5 1.14 does not say why the link failed."""
    try:
        _open_beside(file, Path(file.filename).parent / name).close()
    except OSError as error:
        if BEING_WRITTEN in str(error):
            raise


def member(node: Any, path: str, depth: int = 16) -> Any:
    """Return what lies at a path below a group, or None. A broken link on the way is an error."""
    for name in (name for name in path.split("/") if name not in ("", ".")):
        if not isinstance(node, h5py.Group) or (link := node.get(name, getlink=True)) is None:
            return None
        try:
            node = node[name]
        except (KeyError, OSError, RuntimeError) as error:
            if isinstance(link, h5py.HardLink):
                raise
            if isinstance(link, h5py.ExternalLink):
                _raise_if_being_written(node.file, link.filename)
            if isinstance(link, h5py.SoftLink) and depth:  # It may lead to an external link.
                member(node.file if link.path.startswith("/") else node, link.path, depth - 1)
            where = f" in the file {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
            raise BrokenLink(
                f"{node.file.filename}: {posixpath.join(node.name, name)} is a link to "
                f"{link.path}{where}, which is missing or cannot be read. Restore that."
            ) from error
    return node


def children(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield the members of a group with their names, without the broken links."""
    for name in (name for name in group if isinstance(name, str)):
        with suppress(BrokenLink):
            yield name, member(group, name)


def walk(group: Any, path: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """Yield all below a group with its path. Links are followed, but each group comes once."""
    seen = seen or {group.id}
    for name, node in children(group):
        if not isinstance(node, h5py.Group):
            yield f"{path}/{name}", node
        elif node.id not in seen:
            seen.add(node.id)
            yield f"{path}/{name}", node
            yield from walk(node, f"{path}/{name}", seen)


def _load_filters(dataset: Any, chunks: list[Any]) -> None:
    """Load hdf5plugin if a chunk is compressed with a filter that HDF5 lacks."""
    properties = dataset.id.get_create_plist()
    for k in range(properties.get_nfilters()):
        code, *_, name = properties.get_filter(k)
        if h5py.h5z.filter_avail(code) or all(chunk.filter_mask >> k & 1 for chunk in chunks):
            continue
        remedy = "hdf5plugin lacks it too, so set HDF5_PLUGIN_PATH to the folder of that plugin."
        try:
            importlib.import_module("hdf5plugin")  # The import registers its filters.
        except ImportError:
            remedy = "Install it with 'pip install hdf5plugin', or with the extra 'compression'."
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.file.filename}: {dataset.name} needs the compression filter {code} "
                f"({name.decode(errors='replace').split(';')[0] or 'unnamed'}). {remedy}"
            )


def _source(dataset: Any, mapping: Any, files: ExitStack) -> Any:
    """Return the source of one part of a virtual dataset, or None. It is sought as HDF5 does."""
    file, name = dataset.file, Path(mapping.file_name.replace("%%", "%"))
    if mapping.file_name != ".":
        own = Path(file.filename)
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
        folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), own.parent]
        folders += [Path(), own.resolve().parent]
        places = [folder / (name.name if name.is_absolute() else name) for folder in folders]
        if not (found := [p for p in [name] * name.is_absolute() + places if p.is_file()]):
            return None
        file = files.enter_context(_open_beside(file, found[0]))
    source = member(file, mapping.dset_name.replace("%%", "%"))
    return source if isinstance(source, h5py.Dataset) else None


def _indices(space: Any, shape: tuple[int, ...]) -> list[Array]:
    """Return the indices of a selection along each dimension. An unlimited one ends with shape."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [np.arange(size) for size in shape]
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().astype(int).transpose(2, 0, 1)
        return [
            np.unique(np.concatenate([np.arange(a, b + 1) for a, b in ends])) for ends in blocks
        ]
    found = []
    for start, stride, *sizes, extent in zip(*space.get_regular_hyperslab(), shape, strict=True):
        count, block = (extent if size == h5py.h5s.UNLIMITED else size for size in sizes)
        indices = (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
        found.append(indices[indices < extent] if h5py.h5s.UNLIMITED in sizes else indices)
    return found


def _mapped(dataset: Any, skip_missing: bool) -> Array:
    """Return where a virtual dataset has a source that was written."""
    mask = np.zeros(dataset.shape, dtype=bool)
    for mapping in dataset.virtual_sources():
        if "%b" in mapping.file_name + mapping.dset_name:
            return np.array(True)  # HDF5 ends such a numbered series at its first gap.
        with ExitStack() as files:
            if (source := _source(dataset, mapping, files)) is None:
                if skip_missing:
                    continue
                raise InputError(
                    f"{dataset.file.filename}: {dataset.name} takes values from "
                    f"{mapping.dset_name} in the file {mapping.file_name}, which is missing. "
                    "Restore that, or leave them out (--skip-missing, or skip_missing=True)."
                )
            own = np.broadcast_to(written(source, skip_missing), source.shape)
        # A source that was stopped early is shorter than its selection.
        taken = _indices(mapping.src_space, own.shape)
        inside = [indices[indices < size] for indices, size in zip(taken, own.shape, strict=True)]
        part = np.zeros([*map(len, taken)], dtype=bool)
        part[tuple(map(slice, map(len, inside)))] = own[np.ix_(*inside)]
        # The two selections hold the same values in the same order, in shapes that may differ.
        target = np.ravel_multi_index(np.ix_(*_indices(mapping.vspace, mask.shape)), mask.shape)
        mask.flat[np.ravel(target)[: part.size]] = part.ravel()
    return mask


def written(dataset: Any, skip_missing: bool) -> Array:
    """Return a mask of the values that were written, which broadcasts to the dataset's shape.

    A missing source of a virtual dataset is an error, unless `skip_missing` is set.
    """
    if dataset.is_virtual:
        return _mapped(dataset, skip_missing)
    if dataset.chunks is None:
        return np.array(bool(dataset.external or dataset.id.get_storage_size()))
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    _load_filters(dataset, chunks)
    if len(chunks) == np.prod(np.ceil(np.divide(dataset.shape, dataset.chunks))):
        return np.array(True)
    mask = np.zeros(dataset.shape, dtype=bool)
    for start in (chunk.chunk_offset for chunk in chunks):
        mask[tuple(map(slice, start, np.add(start, dataset.chunks)))] = True
    return mask
