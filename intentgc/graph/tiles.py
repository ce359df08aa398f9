"""What an executor does with one tile of a relation's product, from Arrow to Arrow."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from intentgc.dataset.views import EVERY_VIEW, FULL
from intentgc.graph.edge_batches import unpack_parcels
from intentgc.graph.kernel import Neighbors, merged, top_neighbors
from intentgc.graph.posting_lists import whole_lists
from intentgc.graph.workload import Tiling
from intentgc.utils.ragged import Ragged

NEIGHBOR_LISTS = "node int, neighbors array<int>, weights array<float>, relation int, view int"
PARTIAL_LISTS = f"{NEIGHBOR_LISTS}, closeness array<double>"


@dataclass(frozen=True)
class Task:
    """What to compute for one relation."""

    nodes: int  # on its side
    views: tuple[int, ...]
    tiling: Tiling

    def part(self, number: int, parts: int) -> range:
        return range(-(-number * self.nodes // parts), -(-(number + 1) * self.nodes // parts))


def translate_tile(pieces: pa.Table, task: Task, keep: int) -> pa.Table:
    """NEIGHBOR_LISTS, or PARTIAL_LISTS if there are several blocks, from the pieces of lists that a tile was sent."""
    relation, strip, block = (pieces[name][0].as_py() for name in ("relation", "strip", "among"))
    if "parcel" in pieces.column_names:
        pieces = unpack_parcels(pieces)
    blocks = task.tiling.blocks
    rows, among = task.part(strip, blocks * task.tiling.splits), task.part(block, blocks)
    lists = whole_lists(pieces)

    none = np.zeros(0, np.int32)
    parts = [_table(Neighbors(none, Ragged(none, none, none), none, none), relation, 0, blocks > 1)]
    for view in task.views if len(rows) else ():
        postings = lists.in_view(FULL if view == EVERY_VIEW else view)
        parts += [
            _table(found, relation, view, blocks > 1)
            for found in top_neighbors(postings, rows, among, task.nodes, keep)
        ]
    return pa.concat_tables(parts)


def merge_tiles(lists: pa.Table, keep: int) -> pa.Table:
    """NEIGHBOR_LISTS, from the PARTIAL_LISTS of some nodes in one relation and view."""
    neighbors, weights, closeness = (Ragged.from_arrow(lists[name]) for name in ("neighbors", "weights", "closeness"))
    found = merged(Neighbors(lists["node"].to_numpy(), neighbors, weights.values, closeness.values), keep)
    return _table(found, lists["relation"][0].as_py(), lists["view"][0].as_py(), partial=False)


def _table(found: Neighbors, relation: int, view: int, partial: bool) -> pa.Table:
    def beside(values: np.ndarray, kind: type) -> pa.Array:
        return Ragged.from_lengths(found.neighbors.lengths, values.astype(kind, copy=False)).to_arrow()

    columns = {
        "node": found.nodes,
        "neighbors": found.neighbors.to_arrow(),
        "weights": beside(found.weights, np.float32),
        "relation": np.full(len(found.nodes), relation, np.int32),
        "view": np.full(len(found.nodes), view, np.int32),
    }
    if partial:
        columns["closeness"] = beside(found.closeness, np.float64)
    return pa.table(columns).filter(found.neighbors.lengths > 0)
