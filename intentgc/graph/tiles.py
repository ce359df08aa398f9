"""What an executor does with one tile of a relation's similarity matrix. Input and output are Arrow tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from intentgc.config.settings import Translate
from intentgc.dataset.views import EVERY_VIEW, FULL
from intentgc.graph.kernel import TopNeighbors, merge_neighbors, top_neighbors
from intentgc.graph.posting_lists import PostingLists, assemble_posting_lists
from intentgc.graph.workload import Tiling
from intentgc.storage.node_files import rounded, save_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged
from intentgc.utils.ranges import Ranges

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


class Destination(NamedTuple):
    """A folder of neighbour tables."""

    folder: StoragePath
    keep: int  # of each node's neighbours
    bits: int | None = None  # the significant bits of a stored weight, if not all


@dataclass(frozen=True)
class Output:
    """One kind of neighbour tables to compute. Outputs of the same edges differ in similarity, length or views."""

    tasks: Mapping[int, Task]  # by relation
    settings: Translate
    destination: Destination

    def of_tilings(self, is_wanted: Callable[[Tiling], bool]) -> "Output":
        return replace(self, tasks={number: task for number, task in self.tasks.items() if is_wanted(task.tiling)})


def translate_tile(tile: pa.Table, task: Task, keep: int) -> pa.Table:
    """Turn a tile's posting lists into NEIGHBOR_LISTS, or into UNMERGED_LISTS if they need merging."""
    relation, strip, block = (tile[name][0].as_py() for name in TILE_KEY)
    blocks, lists = Ranges(task.nodes, task.tiling.blocks), assemble_posting_lists(tile)
    shape = blocks.split(task.tiling.splits)[strip], blocks[block], task.nodes, keep
    return pa.concat_tables(
        closest_in_view(lists, relation, view, *shape, task.tiling.needs_merging) for view in task.views
    )


def closest_in_view(
    lists: PostingLists,
    relation: int,
    view: int,
    rows: range,
    candidates: range,
    nodes: int,
    keep: int,
    is_partial: bool = False,
) -> pa.Table:
    """Return NEIGHBOR_LISTS, or UNMERGED_LISTS if `is_partial`. The ranges and `nodes` are as for `top_neighbors`."""
    empty, members = np.zeros(0, np.int32), lists.in_view(FULL if view == EVERY_VIEW else view)
    found = top_neighbors(members, lists.strength, rows, candidates, nodes, keep) if len(rows) else ()
    parts = chain([TopNeighbors(empty, Ragged(empty, empty, empty), empty)], found)
    return pa.concat_tables(_to_table(part, relation, view, is_partial) for part in parts)


def merge_tiles(lists: pa.Table, keep: int) -> pa.Table:
    """Merge the UNMERGED_LISTS of some nodes, all in one relation and view, into NEIGHBOR_LISTS."""
    neighbors, weights, closeness = (Ragged.from_arrow(lists[name]) for name in ("neighbors", "weights", "closeness"))
    parts = TopNeighbors(lists["node"].to_numpy(), neighbors.with_weights(weights.values), closeness.values)
    relation, view = lists["relation"][0].as_py(), lists["view"][0].as_py()
    return _to_table(merge_neighbors(parts, keep), relation, view, with_closeness=False)


def save_lists(lists: pa.Table, *destinations: Destination) -> pa.Table:
    """Write NEIGHBOR_LISTS, partitioned as Spark would, and return their LIST_COUNTS."""
    partition = ["relation", "view"]
    saved = lists.group_by(partition, use_threads=False).aggregate([("node", "count")])
    for part in saved.to_pylist():
        rows = lists.filter((pc.field("relation") == part["relation"]) & (pc.field("view") == part["view"]))
        for folder, keep, bits in destinations:
            neighbors, weights = (pc.list_slice(rows[name], 0, keep) for name in ("neighbors", "weights"))
            if bits:
                exact = Ragged.from_arrow(weights)
                weights = exact.with_values(rounded(exact.values, bits)).to_arrow()
            table = pa.table({"node": rows["node"], "neighbors": neighbors, "weights": weights})
            save_node_rows(table, folder / f"relation={part['relation']}" / f"view={part['view']}")
    return saved.select([*partition, "node_count"]).rename_columns([*partition, "nodes"])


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
