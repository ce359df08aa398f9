"""Translate a relation that has one block. Its posting lists are written to files once, and are not shuffled again.

The task of each strip reads all those files, and keeps the lists that touch its nodes.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from intentgc.dataset.views import EVERY_VIEW, FULL, VIEWS
from intentgc.graph.posting_lists import STRENGTH_UNIT, PostingLists, assemble_posting_lists, cosine_strengths
from intentgc.graph.tiles import Output, closest_in_view, save_lists
from intentgc.spark.packed_rows import pack_rows, unpack_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, rebatch

RELATION_BITS = 10  # the lowest bits of an auxiliary node's id hold its relation
_EDGES_AT_ONCE = 1_000_000


def pack_edges(batches: Iterable[pa.RecordBatch], files: Mapping[int, int]) -> Iterator[pa.RecordBatch]:
    """Turn rows of (dst, member) into PACKED partial posting lists. `files` says how many each relation gets.

    A `part` is the number of a file, with its relation in the lowest bits.
    """
    counts = np.ones(2**RELATION_BITS, np.int64)
    counts[list(files)] = list(files.values())
    for edges in rebatch(batches, _EDGES_AT_ONCE):
        order = np.argsort(edges["dst"].to_numpy())
        auxiliaries = edges["dst"].to_numpy()[order]
        starts = np.flatnonzero(np.diff(auxiliaries, prepend=0))
        members = Ragged.from_lengths(np.diff(starts, append=len(order)), edges["member"].to_numpy()[order])
        hashes, relations = np.divmod(auxiliaries[starts], 2**RELATION_BITS)
        parts = (hashes % counts[relations] << RELATION_BITS) + relations
        yield from pack_rows(pa.table({"dst": auxiliaries[starts], "members": members.to_arrow()}), parts).to_batches()


def save_posting_lists(packed: pa.Table, folder: StoragePath) -> pa.Table:
    """Join the partial lists of one `part`, and write them as rows of (dst, members)."""
    number, relation = divmod(packed["part"][0].as_py(), 2**RELATION_BITS)
    partial = unpack_rows(packed["packed_rows"]).sort_by("dst")
    auxiliaries, starts = np.unique(partial["dst"].to_numpy(), return_index=True)
    members = Ragged.from_arrow(partial["members"])
    whole = Ragged.from_lengths(np.add.reduceat(members.lengths, starts), members.values)
    if not (file := folder / str(relation) / f"{number}.parquet").exists():  # as in `save_node_rows`
        file.write_table(pa.table({"dst": auxiliaries, "members": whole.to_arrow()}), use_dictionary=False)
    return packed.select(["part"])[:1]


def translate_strip(folder: StoragePath, relation: int, rows: range, outputs: Sequence[Output]) -> Iterator[pa.Table]:
    """Write the neighbours of some nodes to each output that has the relation, and yield numbered LIST_COUNTS."""
    own = {number: one for number, one in enumerate(outputs) if relation in one.tasks}
    nodes = next(iter(own.values())).tasks[relation].nodes
    views = {n: {FULL if view == EVERY_VIEW else view for view in one.tasks[relation].views} for n, one in own.items()}
    squares = {n: np.zeros((len(VIEWS), nodes)) for n, one in own.items() if one.settings.similarity != "count"}
    touching = []
    for name in (folder / str(relation)).names():
        table = (folder / str(relation) / name).read_table()
        packed = Ragged.from_arrow(table["members"])
        members, view_bits = packed.with_values(packed.values >> len(VIEWS)), packed.values.astype(np.uint8)
        for number, sums in squares.items():
            _add_squares(sums, views[number], members, view_bits, own[number].settings.similarity == "walk")
        inside = members.where((members.values >= rows.start) & (members.values < rows.stop))
        touching.append(table.filter((inside.lengths > 0) & (members.lengths > 1)))
    if not sum(map(len, touching)):
        return
    counted = assemble_posting_lists(pa.concat_tables(touching))
    del touching
    for number, output in own.items():
        lists = counted
        if number in squares:
            lists = _weighted(counted, np.sqrt(squares[number].T / STRENGTH_UNIT), output.settings.similarity == "walk")
        for view in output.tasks[relation].views:
            found = closest_in_view(lists, relation, view, rows, range(nodes), nodes, output.destination.keep)
            counts = save_lists(found, output.destination)
            yield counts.append_column("output", pa.array([number] * len(counts), pa.int32()))


def _add_squares(sums: np.ndarray, views: Iterable[int], members: Ragged, view_bits: np.ndarray, is_walk: bool) -> None:
    """Add some lists to the square of each member's norm. In a walk, that is the member's number of lists."""
    strength = cosine_strengths(members.where(view_bits >> FULL & 1 == 1).lengths, sums.shape[1], is_walk)
    units = np.repeat(np.floor((strength > 0 if is_walk else strength) * STRENGTH_UNIT), members.lengths)
    for view in views:
        np.add.at(sums[view], members.values, units * (view_bits >> view & 1))


def _weighted(lists: PostingLists, norms: np.ndarray, is_walk: bool) -> PostingLists:
    degrees = lists.members.where(lists.view_bits >> FULL & 1 == 1).lengths
    is_shared = np.repeat(degrees > 1, lists.members.lengths)
    strength = cosine_strengths(degrees, len(norms), is_walk)
    return PostingLists(
        lists.members.where(is_shared), lists.view_bits[is_shared], strength, norms, has_node_norms=True
    )
