"""Parquet files of rows by node, as memory-mapped arrays.

Each machine unpacks the files, a batch at a time, into its own scratch folder. After that a lookup costs the same
whatever the number of files or nodes.
"""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from intentgc.errors import DamagedFile
from intentgc.node_store.scratch import shared_folder
from intentgc.storage.node_files import read_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, matrix_from_arrow


@dataclass(frozen=True)
class Layout:
    """The columns to unpack, beside the key column `node`. A node with no row gets zeros and empty lists."""

    nodes: range  # the first of them is row 0
    scalars: Mapping[str, type]
    lists: Mapping[str, type]
    vectors: Mapping[str, int]  # float32, of this width
    complete: bool = False  # whether every node must have a row
    lists_of_nodes: tuple[str, ...] = ()  # the lists whose values are renumbered as the rows are
    upper_halves: tuple[str, ...] = ()  # the lists of float32 of which only the upper 16 bits are kept, as uint16


@dataclass(frozen=True)
class Arrays:
    dense: dict[str, np.ndarray]  # scalars and vectors
    lists: dict[str, Ragged]


def open_arrays(files: StoragePath, layout: Layout, scratch: Path) -> Arrays:
    """Map arrays that stay unpacked, for the other tasks of this machine."""
    with shared_folder(scratch, f"{files} {layout}", partial(_unpack, files, layout)) as folder:
        return _mapped(folder, layout)


def open_own_arrays(files: StoragePath, layout: Layout, scratch: Path) -> Arrays:
    """Map arrays whose disk space is freed as soon as they are no longer used."""
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
        _unpack(files, layout, Path(folder))
        return _mapped(Path(folder), layout)


def _mapped(folder: Path, layout: Layout) -> Arrays:
    def mapped(name: str, kind: type) -> np.ndarray:
        # Copy-on-write, because torch wants arrays that it could write to.
        return np.asarray(np.memmap(folder / name, kind, "c")) if (folder / name).stat().st_size else np.empty(0, kind)

    dense = {name: mapped(name, kind) for name, kind in layout.scalars.items()}
    dense |= {name: mapped(name, np.float32).reshape(-1, width) for name, width in layout.vectors.items()}
    lists = {
        name: Ragged(mapped(f"{name}.starts", np.int64), mapped(f"{name}.lengths", np.int32), mapped(name, kind))
        for name, kind in layout.lists.items()
    }
    return Arrays(dense, lists)


def vectors_at(files: StoragePath, rows: int, width: int, scratch: Path) -> np.ndarray:
    """The matrix held by rows of (node, vector)."""
    return open_arrays(files, Layout(range(rows), {}, {}, {"vector": width}, complete=True), scratch).dense["vector"]


def _unpack(source: StoragePath, layout: Layout, folder: Path) -> None:
    first, rows = layout.nodes.start, len(layout.nodes)

    def created(name: str, kind: type, *width: int) -> np.ndarray:
        return np.memmap(folder / name, kind, "w+", shape=(rows, *width))

    scalars = {name: created(name, kind) for name, kind in layout.scalars.items()}
    vectors = {name: created(name, np.float32, width) for name, width in layout.vectors.items()}
    starts = {name: created(f"{name}.starts", np.int64) for name in layout.lists}
    lengths = {name: created(f"{name}.lengths", np.int32) for name in layout.lists}
    found = 0
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / name).open("wb")) for name in layout.lists}
        for batch in read_node_rows(source, [*scalars, *vectors, *files], layout.nodes):
            nodes = batch["node"].to_numpy() - first
            found += len(nodes)
            for name, array in scalars.items():
                array[nodes] = batch[name].fill_null(0).to_numpy()
            for name, array in vectors.items():
                array[nodes] = matrix_from_arrow(batch[name])
            for name, file in files.items():
                lists, kind = Ragged.from_arrow(batch[name]), np.dtype(layout.lists[name])
                starts[name][nodes] = lists.starts + file.tell() // kind.itemsize
                lengths[name][nodes] = lists.lengths
                values = lists.values - first if name in layout.lists_of_nodes else lists.values
                values = values.view(np.uint32) >> 16 if name in layout.upper_halves else values
                file.write(values.astype(kind, copy=False).data)
    if layout.complete and found != rows:
        raise DamagedFile(f"{source} has {found:,} rows, but {rows:,} were written.")
