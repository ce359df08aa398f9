"""Second-order proximity: from edges to auxiliary nodes to each node's closest neighbours.

An edge is (src, dst, views): a user or item, an auxiliary node whose id belongs to one relation, and a
bit for each view that holds the edge. All relations and views go through one pass, and no pair of
nodes is ever shuffled. Degrees, and so the cap, are those of the full view.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, GroupedData, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.dataset.views import VIEWS
from intentgc.graph.edge_batches import PARCELS, RELATION_BITS, pack_parcels
from intentgc.graph.saving import SAVED, save_lists
from intentgc.graph.tiles import NEIGHBOR_LISTS, PARTIAL_LISTS, Task, merge_tiles, translate_tile
from intentgc.graph.workload import Workload
from intentgc.storage.paths import StoragePath


def auxiliary_id(relation: Column, value: Column) -> Column:
    """A negative id, which no user or item has, with the relation in its lowest bits."""
    hashed = F.xxhash64(value).bitwiseOR(F.lit(-(2**63)))
    return F.shiftleft(F.shiftright(hashed, RELATION_BITS), RELATION_BITS) + relation


def auxiliary_degrees(edges: DataFrame) -> DataFrame:
    """(dst, degree), from distinct edges."""
    ends = F.explode(F.array(F.col("src").cast("long"), F.col("dst"))).alias("id")
    degrees = GraphFrame(edges.select(ends).distinct(), edges).inDegrees
    return degrees.select(F.col("id").alias("dst"), F.col("inDegree").alias("degree"))


def measure(degrees: DataFrame, max_degree: int) -> dict[int, Workload]:
    """The workload of each relation that has an edge."""
    histogram = (
        degrees.groupBy(_relation(), F.least("degree", F.lit(max_degree))).agg(F.count("*"), F.sum("degree")).collect()
    )
    rows, workloads = np.array(sorted(histogram), np.int64).reshape(-1, 4), {}
    for relation in np.unique(rows[:, 0]):
        _, degree, nodes, edges = rows[rows[:, 0] == relation].T
        hub = degree >= max_degree
        workloads[int(relation)] = Workload(degree[~hub], nodes[~hub], int(nodes[hub].sum()), int(edges[hub].sum()))
    return workloads


def save_closest_neighbors(
    edges: DataFrame, degrees: DataFrame, tasks: Mapping[int, Task], settings: Translate, place: StoragePath
) -> Counter[tuple[int, int]]:
    """Write NEIGHBOR_LISTS to a new folder, and count them by relation and view.

    Blocks and strips are ranges of node numbers, which follow a hash.
    """
    whole = {relation: task for relation, task in tasks.items() if task.tiling.blocks == 1}
    tiled = {relation: task for relation, task in tasks.items() if relation not in whole}

    def translate(pieces: pa.Table) -> pa.Table:
        return translate_tile(pieces, tasks[pieces["relation"][0].as_py()], settings.neighbors)

    (place / "_folder").write(b"")  # so that there is a folder even if there are no lists
    saved = []
    if tiled:
        tiles = _by_tile(_pieces_for_tiles(edges, degrees, tiled, settings), tiled)
        lists = _merged(tiles.applyInArrow(translate, PARTIAL_LISTS), tiled, settings.neighbors)
        # Spark writes these, since a file from each group would be too many.
        lists.write.mode("append").partitionBy("relation", "view").parquet(place.for_spark)
        written = edges.sparkSession.read.schema(NEIGHBOR_LISTS).parquet(place.as_spark_pattern)
        saved += written.groupBy("relation", "view").count().collect()
    if whole:
        send = _parcels if settings.similarity == "count" else _pieces_for_tiles
        tiles = _by_tile(send(edges, degrees, whole, settings), whole)
        saved += tiles.applyInArrow(lambda pieces: save_lists(translate(pieces), place), SAVED).collect()
    counts: Counter[tuple[int, int]] = Counter()
    for relation, view, nodes in saved:
        counts[relation, view] += nodes
    return counts


def _merged(partial: DataFrame, tasks: Mapping[int, Task], keep: int) -> DataFrame:
    """A group holds one strip's lists from every block, so a strip is cut into as many."""
    parts = _by_relation(F.col("relation"), tasks, lambda task: task.tiling.count / task.nodes)
    groups = partial.withColumn("part", F.floor(F.col("node") * parts)).groupBy("relation", "view", "part")
    return groups.applyInArrow(lambda lists: merge_tiles(lists, keep), NEIGHBOR_LISTS)


def _relation() -> Column:
    return F.pmod("dst", F.lit(2**RELATION_BITS)).cast("int")


def _by_relation(relation: Column, tasks: Mapping[int, Task], value: Callable[[Task], float]) -> Column:
    return F.create_map(*(F.lit(part) for number, task in tasks.items() for part in (number, value(task))))[relation]


def _by_tile(pieces: DataFrame, tasks: Mapping[int, Task]) -> GroupedData:
    """Each of `pieces` names its relation, and the blocks of the `rows` and of the candidates `among`."""
    splits = _by_relation(F.col("relation"), tasks, lambda task: task.tiling.splits)
    strips = F.sequence(F.col("rows") * splits, (F.col("rows") + 1) * splits - 1)
    sent = pieces.withColumn("strip", F.explode(strips)).drop("rows")
    # A stated number of partitions, or Spark would merge tiles that are small in bytes but large in work.
    counts, tile = [task.tiling.count for task in tasks.values()], ("relation", "strip", "among")
    return sent.repartition(min(2 * sum(counts), 4 * (1 + sum(n for n in counts if n > 1))), *tile).groupBy(*tile)


def _parcels(edges: DataFrame, degrees: DataFrame, tasks: Mapping[int, Task], settings: Translate) -> DataFrame:
    """With one block, a tile needs all its relation's edges, so they go in bulk and are not first grouped by list."""
    kept = _without_hubs(edges.where(_relation().isin(list(tasks))), degrees, settings)
    parcels = kept.select("dst", _member().alias("member")).mapInArrow(pack_parcels, PARCELS)
    return parcels.withColumns({"rows": F.lit(0), "among": F.lit(0)})


def _pieces_for_tiles(
    edges: DataFrame, degrees: DataFrame, tasks: Mapping[int, Task], settings: Translate
) -> DataFrame:
    """A tile is sent its two blocks' pieces of the posting lists that touch both."""
    nodes = _by_relation(_relation(), tasks, lambda task: task.nodes)
    blocks = _by_relation(_relation(), tasks, lambda task: task.tiling.blocks)
    placed = edges.where(_relation().isin(list(tasks)))
    placed = placed.withColumn("block", F.call_function("div", F.col("src").cast("long") * blocks, nodes).cast("int"))
    pieces, block = _pieces(placed, degrees, nodes, settings), F.col("block")
    if all(task.tiling.blocks == 1 for task in tasks.values()):
        sent = pieces.withColumns({"rows": block, "among": block})
    else:
        other = F.col("other")
        ends = [F.struct(one.alias("rows"), two.alias("among")) for one, two in ((block, other), (other, block))]
        sent = (
            pieces.withColumn("others", F.collect_list("block").over(Window.partitionBy("dst")))
            .withColumn("other", F.explode("others"))
            .where((other != block) | (F.size("members") > 1))
            .select(*pieces.columns, F.inline(F.array_distinct(F.array(*ends))))
        )
    return sent.withColumn("relation", _relation()).drop("block")


def _member() -> Column:
    """A node above its view bits."""
    return F.shiftleft(F.col("src").cast("long"), len(VIEWS)) + F.col("views")


def _without_hubs(edges: DataFrame, degrees: DataFrame, settings: Translate) -> DataFrame:
    hubs = degrees.where(F.col("degree") >= settings.max_degree).select("dst")
    return edges.join(F.broadcast(hubs), "dst", "left_anti")


def _pieces(edges: DataFrame, degrees: DataFrame, nodes: Column, settings: Translate) -> DataFrame:
    """The members in each block of the auxiliary nodes under the cap."""
    member = _member()
    if settings.similarity == "count":
        kept = _without_hubs(edges, degrees, settings).select("dst", "block", member.alias("member"))
        return kept.repartition("dst").groupBy("dst", "block").agg(F.collect_list("member").alias("members"))

    weighted = degrees.where(F.col("degree") < settings.max_degree)
    # Whole numbers add up to the same sum in any order.
    units, of_node = (F.col("strength") * 2**30).cast("long"), Window.partitionBy("src", _relation())
    norms = (F.sqrt(F.sum(units * F.getbit("views", F.lit(view))).over(of_node) / 2**30) for view in VIEWS)
    one = F.struct(member.alias("member"), F.array(*norms).alias("norms"))
    lists = (
        edges.join(weighted, "dst", "inner")
        .withColumn("strength", F.log1p(nodes / F.col("degree")) ** 2)
        .select("dst", "block", "degree", "strength", one.alias("one"))
        .where(F.col("degree") > 1)
        .repartition("dst")
        .groupBy("dst", "block", "strength")
        .agg(F.collect_list("one").alias("all"))
    )
    members, norms_of_members = F.col("all.member").alias("members"), F.flatten("all.norms").alias("norms")
    return lists.select("dst", "block", "strength", members, norms_of_members)
