"""What an executor does with one tile of a relation's similarity matrix. Input and output are Arrow tables."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from intentgc.dataset.views import EVERY_VIEW, FULL
from intentgc.graph.edge_batches import unpack_edge_batches
from intentgc.graph.kernel import TopNeighbors, merge_neighbors, top_neighbors
from intentgc.graph.posting_lists import assemble_posting_lists
from intentgc.graph.workload import Tiling
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged

TILE_KEY = ("relation", "strip", "candidate_block")
NEIGHBOR_LISTS = "node int, neighbors array<int>, weights array<float>, relation int, view int"
UNMERGED_LISTS = f"{NEIGHBOR_LISTS}, closeness array<double>"
LIST_COUNTS = "relation int, view int, nodes long"


@dataclass(frozen=True)
class Task:
    """What to compute for one relation."""

    nodes: int  # the number of users or of items
    views: tuple[int, ...]
    tiling: Tiling

    def node_range(self, number: int, parts: int) -> range:
        return range(-(-number * self.nodes // parts), -(-(number + 1) * self.nodes // parts))


def translate_tile(tile: pa.Table, task: Task, keep: int) -> pa.Table:
    """Turn a tile's posting lists or edge batches into NEIGHBOR_LISTS; with several blocks, into UNMERGED_LISTS."""
    relation, strip, block = (tile[name][0].as_py() for name in TILE_KEY)
    blocks = task.tiling.blocks
    rows, candidates = task.node_range(strip, blocks * task.tiling.splits), task.node_range(block, blocks)
    lists = assemble_posting_lists(unpack_edge_batches(tile) if "edge_batch" in tile.column_names else tile)

    empty = np.zeros(0, np.int32)
    parts = [_to_table(TopNeighbors(empty, Ragged(empty, empty, empty), empty), relation, 0, blocks > 1)]
    for view in task.views if len(rows) else ():
        members = lists.in_view(FULL if view == EVERY_VIEW else view)
        for found in top_neighbors(members, lists.strength, rows, candidates, task.nodes, keep):
            parts.append(_to_table(found, relation, view, blocks > 1))
    return pa.concat_tables(parts)


def merge_tiles(lists: pa.Table, keep: int) -> pa.Table:
    """Merge the UNMERGED_LISTS of some nodes, all in one relation and view, into NEIGHBOR_LISTS."""
    neighbors, weights, closeness = (Ragged.from_arrow(lists[name]) for name in ("neighbors", "weights", "closeness"))
    parts = TopNeighbors(lists["node"].to_numpy(), neighbors.with_weights(weights.values), closeness.values)
    relation, view = lists["relation"][0].as_py(), lists["view"][0].as_py()
    return _to_table(merge_neighbors(parts, keep), relation, view, with_closeness=False)


def save_lists(lists: pa.Table, path: StoragePath) -> pa.Table:
    """Write NEIGHBOR_LISTS as Parquet, partitioned as Spark would, and return their LIST_COUNTS.

    The executor writes them itself, because Spark's writer would cost as much as computing them.
    """
    partition = ["relation", "view"]
    saved = lists.group_by(partition, use_threads=False).aggregate([("node", "count"), ("node", "min")])
    for part in saved.to_pylist():
        rows = lists.filter((pc.field("relation") == part["relation"]) & (pc.field("view") == part["view"]))
        # The name comes from the content, so a task that runs twice leaves one file.
        file = path / f"relation={part['relation']}" / f"view={part['view']}" / f"from-{part['node_min']}.parquet"
        file.write_table(rows.drop_columns(partition), use_dictionary=False)
    return saved.select([*partition, "node_count"]).rename_columns([*partition, "nodes"])


def save_first_neighbors(lists: pa.Table, folders: Mapping[StoragePath, int]) -> pa.Table:
    """Do `save_lists` for each folder, with as many of each node's neighbours as that folder keeps."""
    for path, keep in folders.items():
        first = {name: pc.list_slice(lists[name], 0, keep) for name in ("neighbors", "weights")}
        counts = save_lists(pa.table({name: first.get(name, lists[name]) for name in lists.column_names}), path)
    return counts


def _to_table(found: TopNeighbors, relation: int, view: int, with_closeness: bool) -> pa.Table:
    nodes, neighbors, closeness = found
    columns = {
        "node": nodes,
        "neighbors": neighbors.to_arrow(),
        "weights": neighbors.with_values(neighbors.weights).to_arrow(),
        "relation": np.full(len(nodes), relation, np.int32),
        "view": np.full(len(nodes), view, np.int32),
    }
    if with_closeness:
        columns["closeness"] = neighbors.with_values(closeness.astype(np.float64, copy=False)).to_arrow()
    return pa.table(columns).filter(neighbors.lengths > 0)
