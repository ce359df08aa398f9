"""Parquet shards as memory-mapped arrays indexed by node.

Each machine unpacks a set of shards once, a batch at a time, into its own scratch folder. After
that a lookup costs the same whatever the number of shards or nodes.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from intentgc.errors import DamagedFile
from intentgc.node_store.scratch import arrays_folder, delete_arrays, lock_of
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, matrix_from_arrow

_LONGEST_IDLE = 3600  # seconds; older arrays were left by a run that was killed, or whose clean-up missed this machine


@dataclass(frozen=True)
class Layout:
    """The columns to unpack, beside the key column `node`. A node with no row gets zeros and empty lists."""

    rows: int
    scalars: Mapping[str, type]
    lists: Mapping[str, type]
    vectors: Mapping[str, int]  # float32, of this width
    complete: bool = False  # whether every node must have a row


@dataclass(frozen=True)
class Arrays:
    dense: dict[str, np.ndarray]  # scalars and vectors
    lists: dict[str, Ragged]


def open_arrays(shards: StoragePath, layout: Layout, scratch: Path) -> Arrays:
    folder = arrays_folder(scratch) / hashlib.sha256(f"{shards} {layout}".encode()).hexdigest()[:24]
    folder.parent.mkdir(parents=True, exist_ok=True)
    if not folder.exists():
        delete_arrays(scratch, _LONGEST_IDLE)
    with lock_of(folder):
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            _unpack(shards, layout, partial)
            partial.rename(folder)
        os.utime(folder)
        return _mapped(folder, layout)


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


def vectors_at(shards: StoragePath, rows: int, width: int, scratch: Path) -> np.ndarray:
    """The matrix held by shards of (node, vector)."""
    return open_arrays(shards, Layout(rows, {}, {}, {"vector": width}, complete=True), scratch).dense["vector"]


def read_batches(shards: StoragePath, columns: list[str]) -> Iterator[pa.RecordBatch]:
    system, folder = shards.resolve()
    for name in shards.names():
        with (shards / name).checked(pa.ArrowInvalid), system.open_input_file(f"{folder}/{name}") as file:
            yield from pq.ParquetFile(file).iter_batches(16_384, columns=columns, use_threads=False)


def _unpack(shards: StoragePath, layout: Layout, folder: Path) -> None:
    def created(name: str, kind: type, *width: int) -> np.ndarray:
        return np.memmap(folder / name, kind, "w+", shape=(layout.rows, *width))

    scalars = {name: created(name, kind) for name, kind in layout.scalars.items()}
    vectors = {name: created(name, np.float32, width) for name, width in layout.vectors.items()}
    starts = {name: created(f"{name}.starts", np.int64) for name in layout.lists}
    lengths = {name: created(f"{name}.lengths", np.int32) for name in layout.lists}
    found = 0
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / name).open("wb")) for name in layout.lists}
        for batch in read_batches(shards, ["node", *scalars, *vectors, *files]):
            nodes = batch["node"].to_numpy()
            found += len(nodes)
            for name, array in scalars.items():
                array[nodes] = batch[name].fill_null(0).to_numpy()
            for name, array in vectors.items():
                array[nodes] = matrix_from_arrow(batch[name])
            for name, file in files.items():
                lists, kind = Ragged.from_arrow(batch[name]), np.dtype(layout.lists[name])
                starts[name][nodes] = lists.starts + file.tell() // kind.itemsize
                lengths[name][nodes] = lists.lengths
                file.write(lists.values.astype(kind, copy=False).data)
    if layout.complete and found != layout.rows:
        raise DamagedFile(f"{shards} has {found:,} rows, but {layout.rows:,} were written.")
