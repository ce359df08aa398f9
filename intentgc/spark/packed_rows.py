"""Many rows in one Spark row, as Arrow bytes. A shuffle pays for each row and each value, but little for each byte."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

PACKED = "part int, packed_rows binary"


def pack_rows(rows: pa.Table, parts: np.ndarray) -> pa.Table:
    """Return a PACKED row for each distinct one of `parts`, which has an entry for each of the rows."""
    numbers, sizes = np.unique(parts, return_counts=True)
    rows = rows.take(np.argsort(parts, kind="stable")).combine_chunks()
    pieces = [to_bytes(rows[start:end]) for start, end in pairwise([0, *np.cumsum(sizes)])]
    return pa.table({"part": numbers.astype(np.int32), "packed_rows": pa.array(pieces, pa.binary())})


def to_bytes(rows: pa.Table | pa.RecordBatch) -> bytes:
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, rows.schema) as writer:
        writer.write(rows)
    return stream.getvalue().to_pybytes()


def unpack_rows(packed: pa.Array | pa.ChunkedArray) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(piece.as_buffer()).read_all() for piece in packed).combine_chunks()
