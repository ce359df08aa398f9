"""Edges packed many to a Spark row, since a shuffle costs by the row and by the value, but little by the byte."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from intentgc.utils.ragged import Ragged, rebatch

RELATION_BITS = 10  # the lowest of an auxiliary node's id
PARCELS = "relation int, parcel binary"
_EDGES_AT_ONCE = 1_000_000


def pack_parcels(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """PARCELS from rows of (dst, member). A parcel holds pieces of one relation's lists, as (dst, members)."""
    for edges in rebatch(batches, _EDGES_AT_ONCE):
        order = np.argsort(edges["dst"].to_numpy())
        auxiliaries = edges["dst"].to_numpy()[order]
        firsts = np.flatnonzero(np.diff(auxiliaries, prepend=0))
        members = Ragged.from_lengths(np.diff(firsts, append=len(order)), edges["member"].to_numpy()[order])
        pieces = pa.table({"dst": auxiliaries[firsts], "members": members.to_arrow()})
        relations = auxiliaries[firsts] % 2**RELATION_BITS
        for relation in np.unique(relations):
            parcel = pa.BufferOutputStream()
            with pa.ipc.new_stream(parcel, pieces.schema) as writer:
                writer.write_table(pieces.filter(relations == relation))
            yield pa.record_batch({"relation": [np.int32(relation)], "parcel": [parcel.getvalue().to_pybytes()]})


def unpack_parcels(parcels: pa.Table) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(parcel.as_buffer()).read_all() for parcel in parcels["parcel"])
