"""Edge batches: many edges of one relation in one Spark row."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from intentgc.spark.packed_rows import pack_rows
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
        packed = pack_rows(posting_lists, auxiliaries[starts] % 2**RELATION_BITS)
        yield from packed.rename_columns(["relation", "edge_batch"]).to_batches()
