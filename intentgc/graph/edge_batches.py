"""Edge batches: many edges of one relation in one Spark row, as Arrow bytes.

A shuffle pays for each row and each value, but little for each byte, so edges move much faster in batches.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from intentgc.utils.ragged import Ragged, rebatch

RELATION_BITS = 10  # the lowest bits of an auxiliary node's id hold its relation
EDGE_BATCHES = "relation int, edge_batch binary"
_EDGES_AT_ONCE = 1_000_000


def pack_edge_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn rows of (dst, member) into EDGE_BATCHES. Each holds partial posting lists, as rows of (dst, members)."""
    for edges in rebatch(batches, _EDGES_AT_ONCE):
        order = np.argsort(edges["dst"].to_numpy())
        auxiliaries = edges["dst"].to_numpy()[order]
        starts = np.flatnonzero(np.diff(auxiliaries, prepend=0))
        members = Ragged.from_lengths(np.diff(starts, append=len(order)), edges["member"].to_numpy()[order])
        posting_lists = pa.table({"dst": auxiliaries[starts], "members": members.to_arrow()})
        relations = auxiliaries[starts] % 2**RELATION_BITS
        for relation in np.unique(relations):
            stream = pa.BufferOutputStream()
            with pa.ipc.new_stream(stream, posting_lists.schema) as writer:
                writer.write_table(posting_lists.filter(relations == relation))
            yield pa.RecordBatch.from_pydict(
                {"relation": [np.int32(relation)], "edge_batch": [stream.getvalue().to_pybytes()]}
            )


def unpack_edge_batches(batches: pa.Table) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(batch.as_buffer()).read_all() for batch in batches["edge_batch"])
