"""Parquet files of rows by node. A file's name gives its range, so a reader of some nodes opens only their files.

Executors write these themselves, since Spark's writer would cost as much as computing the rows.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from intentgc.storage.paths import StoragePath

NODES_IN_A_FILE = 65_536
_REPEATS_FOR_DICTIONARY = 5
_NAME = re.compile(r"nodes-(\d+)-(\d+)\.parquet")


def save_node_rows(rows: pa.Table, folder: StoragePath, key: str = "node") -> None:
    """Write rows whose node is `key`. Names follow from the content, so a second attempt finds its files there."""
    if not len(rows):
        return
    rows = rows.sort_by(key)
    nodes = rows[key].to_numpy()
    for start, end in pairwise([0, *np.flatnonzero(np.diff(nodes // NODES_IN_A_FILE)) + 1, len(nodes)]):
        file, part = folder / f"nodes-{nodes[start]}-{nodes[end - 1]}.parquet", rows[start:end]
        if not file.exists():  # HDFS deletes a file to replace it, and a speculative task may be killed in between
            file.write_table(part, compression="zstd", **_encodings(part, key))


def _encodings(rows: pa.Table, key: str) -> dict[str, object]:
    """Choose among the encodings that every Spark reads. A dictionary, the default, only enlarges varied values."""
    in_dictionary, as_differences = [], []
    for name, values in zip(rows.column_names, rows.columns, strict=True):
        if pa.types.is_list(values.type):
            name, values = f"{name}.list.element", pc.list_flatten(values)
        if name != key and _most_distinct(values) * _REPEATS_FOR_DICTIONARY <= len(values):
            in_dictionary.append(name)
        elif pa.types.is_integer(values.type) or pa.types.is_timestamp(values.type):
            as_differences.append(name)
    return {"use_dictionary": in_dictionary, "column_encoding": dict.fromkeys(as_differences, "DELTA_BINARY_PACKED")}


def _most_distinct(values: pa.ChunkedArray) -> int:
    if not pa.types.is_integer(values.type):
        return pc.count_distinct(values).as_py()
    return (pc.max(values).as_py() or 0) - (pc.min(values).as_py() or 0) + 1  # far quicker than counting


def read_node_rows(
    folder: StoragePath, columns: list[str], nodes: range, key: str = "node"
) -> Iterator[pa.RecordBatch]:
    """Yield `key` and the columns, for the rows of some nodes. A file that Spark wrote may hold any node."""
    system, path = folder.resolve()
    for name in folder.names():
        if (held := _NAME.fullmatch(name)) and (int(held[2]) < nodes.start or int(held[1]) >= nodes.stop):
            continue
        with (folder / name).checked(pa.ArrowInvalid), system.open_input_file(f"{path}/{name}") as file:
            for batch in pq.ParquetFile(file).iter_batches(16_384, columns=[key, *columns], use_threads=False):
                numbers = batch[key].to_numpy()
                is_wanted = (numbers >= nodes.start) & (numbers < nodes.stop)
                if is_wanted.any():
                    yield batch if is_wanted.all() else batch.filter(is_wanted)


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """Round float32 values to so many significant bits; half precision has 11.

    Few distinct values remain, so Parquet's dictionary stores each in under 16 bits. Unlike float16, every Spark reads
    them, and none overflows.
    """
    fractions, exponents = np.frexp(values.astype(np.float32, copy=False))
    return np.ldexp(np.rint(fractions * 2**bits), exponents - bits)
