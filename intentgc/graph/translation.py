"""Translation: find each node's closest neighbours by the auxiliary nodes that they share (second-order proximity).

An edge is (src, dst, views): a user or item, an auxiliary node whose id belongs to one relation, and a bit for each
view that holds the edge. The similarity matrix is cut into tiles, and each tile gets the edges that it needs, so no
pair of nodes is ever shuffled. One pass computes all relations and views. The cap on degrees counts the full view.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.dataset.views import VIEWS
from intentgc.graph.posting_lists import STRENGTH_UNIT
from intentgc.graph.strips import RELATION_BITS, pack_edges, save_posting_lists, translate_strip
from intentgc.graph.tiles import (
    LIST_COUNTS,
    NEIGHBOR_LISTS,
    TILE_KEY,
    UNMERGED_LISTS,
    Output,
    Task,
    merge_tiles,
    save_lists,
    translate_tile,
)
from intentgc.graph.workload import Workload
from intentgc.spark.compat import cores_of
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import apply_in_arrow
from intentgc.spark.packed_rows import PACKED
from intentgc.spark.session import has_graphframes
from intentgc.storage.node_files import NODES_IN_A_FILE
from intentgc.storage.paths import StoragePath
from intentgc.utils.ranges import Ranges

log = logging.getLogger(__name__)


def auxiliary_id(relation: Column, value: Column) -> Column:
    """Hash a value to a negative id, which no user or item has, with the relation in its lowest bits."""
    hashed = F.xxhash64(value).bitwiseOR(F.lit(-(2**63)))
    return F.shiftleft(F.shiftright(hashed, RELATION_BITS), RELATION_BITS) + relation


def auxiliary_degrees(edges: DataFrame) -> DataFrame:
    """Return (dst, degree) for each auxiliary node. The edges must be distinct."""
    if not has_graphframes(edges.sparkSession):
        log.info("This session offers no GraphFrames jar, so degrees are counted with groupBy")
        return degrees_by_grouping(edges)
    ends = F.explode(F.array(F.col("src").cast("long"), F.col("dst"))).alias("id")
    degrees = GraphFrame(edges.select(ends).distinct(), edges).inDegrees
    return degrees.select(F.col("id").alias("dst"), F.col("inDegree").cast("long").alias("degree"))


def degrees_by_grouping(edges: DataFrame) -> DataFrame:
    return edges.groupBy("dst").agg(F.count("*").alias("degree"))


def measure(degrees: DataFrame, max_degree: int) -> dict[int, Workload]:
    """Return the workload of each relation that has an edge."""
    capped = F.least("degree", F.lit(max_degree))
    histogram = degrees.groupBy(_relation(), capped).agg(F.count("*"), F.sum("degree")).collect()
    rows, workloads = np.array(sorted(histogram), np.int64).reshape(-1, 4), {}
    for relation in np.unique(rows[:, 0]):
        _, degree, nodes, edges = rows[rows[:, 0] == relation].T
        hub = degree >= max_degree
        workloads[int(relation)] = Workload(degree[~hub], nodes[~hub], int(nodes[hub].sum()), int(edges[hub].sum()))
    return workloads


def save_closest_neighbors(
    edges: DataFrame, degrees: DataFrame, outputs: Sequence[Output], scratch: StoragePath
) -> list[Counter[tuple[int, int]]]:
    """Write each output's NEIGHBOR_LISTS, and count them by relation and view. All outputs have one cap on degrees.

    Blocks and strips are ranges of node numbers. Nodes are numbered by a hash, so the ranges get similar work.
    """
    for output in outputs:
        (output.destination.folder / "_folder").write(b"")  # so that there is a folder even if there are no lists
    in_one_block = [output.of_tilings(lambda tiling: tiling.blocks == 1) for output in outputs]
    of_strips, *of_blocks = run_concurrently(
        edges.sparkSession,
        partial(_save_by_strips, edges, degrees, in_one_block, scratch),
        *(partial(_save_by_blocks, edges, degrees, output) for output in outputs),
    )
    counts = [Counter[tuple[int, int]]() for _ in outputs]
    for number, rows in enumerate(of_blocks):
        for row in (*rows, *(row for row in of_strips if row.output == number)):
            counts[number][row.relation, row.view] += row.nodes
    return counts


def _save_by_strips(edges: DataFrame, degrees: DataFrame, outputs: Sequence[Output], scratch: StoragePath) -> list[Row]:
    """A relation is cut into the most strips that any output needs, and one task computes all outputs of a strip."""
    tasks = sorted(
        (pair for output in outputs for pair in output.tasks.items()), key=lambda pair: pair[1].tiling.splits
    )
    finest = dict(tasks)
    if not finest:
        return []
    files = {relation: task.tiling.files for relation, task in finest.items()}
    kept = _without_hubs(edges.where(_relation().isin(list(finest))), degrees, outputs[0].settings)
    packed = kept.select("dst", _member().alias("member")).mapInArrow(lambda rows: pack_edges(rows, files), PACKED)
    apply_in_arrow(packed, ["part"], lambda part: save_posting_lists(part, scratch), "part int").collect()

    strips = [(number, rows) for number, task in finest.items() for rows in Ranges(task.nodes, task.tiling.splits)]

    def translate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in (number for batch in batches for number in batch["id"].to_pylist()):
            relation, rows = strips[number]
            for counts in translate_strip(scratch, relation, rows, outputs):
                yield from counts.to_batches()

    # Small relations, which have one strip, share tasks.
    partitions = min(len(strips), 2 * cores_of(edges.sparkSession) + sum(t.tiling.splits - 1 for t in finest.values()))
    numbers = edges.sparkSession.range(0, len(strips), 1, partitions)
    saved = numbers.mapInArrow(translate, f"{LIST_COUNTS}, output int").collect()
    scratch.remove()
    return saved


def _save_by_blocks(edges: DataFrame, degrees: DataFrame, output: Output) -> list[Row]:
    keep, saved = output.destination.keep, list[Row]()
    merged = output.of_tilings(lambda tiling: tiling.needs_merging).tasks
    within_blocks = output.of_tilings(lambda tiling: tiling.blocks > 1 and tiling.within_blocks).tasks

    def translate(tile: pa.Table) -> pa.Table:
        return translate_tile(tile, output.tasks[tile["relation"][0].as_py()], keep)

    def save(lists: pa.Table) -> pa.Table:
        return save_lists(lists, output.destination)

    if merged:
        sent = _posting_lists(edges, degrees, merged, output.settings)
        lists = _merge_blocks(_map_tiles(sent, merged, translate, UNMERGED_LISTS), merged, keep)
        # Grouped anew, since a file from each group of the merge would be too many.
        lists = lists.withColumn("part", F.call_function("div", "node", F.lit(NODES_IN_A_FILE)))
        saved += apply_in_arrow(lists, ["relation", "view", "part"], save, LIST_COUNTS).collect()
    if within_blocks:
        sent = _posting_lists(edges, degrees, within_blocks, output.settings)
        saved += _map_tiles(sent, within_blocks, lambda tile: save(translate(tile)), LIST_COUNTS).collect()
    return saved


def _merge_blocks(unmerged: DataFrame, tasks: Mapping[int, Task], keep: int) -> DataFrame:
    """Merge each node's lists from all blocks. A strip is cut into one group for each block, to bound their size."""
    parts = _by_relation(F.col("relation"), tasks, lambda task: task.tiling.count / task.nodes)
    rows = unmerged.withColumn("part", F.floor(F.col("node") * parts))
    return apply_in_arrow(rows, ["relation", "view", "part"], lambda lists: merge_tiles(lists, keep), NEIGHBOR_LISTS)


def _relation() -> Column:
    return F.pmod("dst", F.lit(2**RELATION_BITS)).cast("int")


def _by_relation(relation: Column, tasks: Mapping[int, Task], value: Callable[[Task], float]) -> Column:
    return F.create_map(*(F.lit(part) for number, task in tasks.items() for part in (number, value(task))))[relation]


def _map_tiles(
    rows: DataFrame, tasks: Mapping[int, Task], function: Callable[[pa.Table], pa.Table], schema: str
) -> DataFrame:
    """Apply a function to each tile. A row of (relation, row_block, candidate_block) goes to its block's strips."""
    splits = _by_relation(F.col("relation"), tasks, lambda task: task.tiling.splits)
    strips = F.sequence(F.col("row_block") * splits, (F.col("row_block") + 1) * splits - 1)
    sent = rows.withColumn("strip", F.explode(strips)).drop("row_block")
    # Fix the number of partitions, or Spark would coalesce tiles that are small in bytes but large in work.
    counts = [task.tiling.count for task in tasks.values()]
    partitions = min(2 * sum(counts), 4 * (1 + sum(n for n in counts if n > 1)))
    return apply_in_arrow(sent, TILE_KEY, function, schema, partitions)


def _posting_lists(edges: DataFrame, degrees: DataFrame, tasks: Mapping[int, Task], settings: Translate) -> DataFrame:
    """Address each block's part of a posting list to the tiles that pair the block with any block in the list."""
    nodes = _by_relation(_relation(), tasks, lambda task: task.nodes)
    blocks = _by_relation(_relation(), tasks, lambda task: task.tiling.blocks)
    in_blocks = edges.where(_relation().isin(list(tasks)))
    in_blocks = in_blocks.withColumn(
        "block", F.call_function("div", F.col("src").cast("long") * blocks, nodes).cast("int")
    )
    lists, block = _posting_lists_by_block(in_blocks, degrees, nodes, settings), F.col("block")
    if all(task.tiling.within_blocks for task in tasks.values()):
        sent = lists.withColumns({"row_block": block, "candidate_block": block})
    else:
        other = F.col("other")
        ends = [
            F.struct(one.alias("row_block"), two.alias("candidate_block"))
            for one, two in ((block, other), (other, block))
        ]
        sent = (
            lists.withColumn("others", F.collect_list("block").over(Window.partitionBy("dst")))
            .withColumn("other", F.explode("others"))
            .where((other != block) | (F.size("members") > 1))
            .select(*lists.columns, F.inline(F.array_distinct(F.array(*ends))))
        )
    return sent.withColumn("relation", _relation()).drop("block")


def _member() -> Column:
    """Pack a node and its view bits into one number, with the bits lowest."""
    return F.shiftleft(F.col("src").cast("long"), len(VIEWS)) + F.col("views")


def _without_hubs(edges: DataFrame, degrees: DataFrame, settings: Translate) -> DataFrame:
    hubs = degrees.where(F.col("degree") >= settings.max_degree).select("dst")
    return edges.join(F.broadcast(hubs), "dst", "left_anti")


def _posting_lists_by_block(edges: DataFrame, degrees: DataFrame, nodes: Column, settings: Translate) -> DataFrame:
    """Return (dst, block, members) for the auxiliary nodes under the cap; for cosines, with strength and norms."""
    member = _member()
    if settings.similarity == "count":
        kept = _without_hubs(edges, degrees, settings).select("dst", "block", member.alias("member"))
        return kept.repartition("dst").groupBy("dst", "block").agg(F.collect_list("member").alias("members"))

    weighted = degrees.where(F.col("degree") < settings.max_degree)
    strength, in_norm = F.log1p(nodes / F.col("degree")) ** 2, F.col("strength")
    if settings.similarity == "walk":
        strength, in_norm = 1 / F.col("degree"), F.lit(1.0)
    units, of_node = (in_norm * STRENGTH_UNIT).cast("long"), Window.partitionBy("src", _relation())
    norms = (F.sqrt(F.sum(units * F.getbit("views", F.lit(view))).over(of_node) / STRENGTH_UNIT) for view in VIEWS)
    one = F.struct(member.alias("member"), F.array(*norms).alias("norms"))
    lists = (
        edges.join(weighted, "dst", "inner")
        .withColumn("strength", strength)
        .select("dst", "block", "degree", "strength", one.alias("one"))
        .where(F.col("degree") > 1)
        .repartition("dst")
        .groupBy("dst", "block", "strength")
        .agg(F.collect_list("one").alias("all"))
    )
    members, norms_of_members = F.col("all.member").alias("members"), F.flatten("all.norms").alias("norms")
    return lists.select("dst", "block", "strength", members, norms_of_members)
