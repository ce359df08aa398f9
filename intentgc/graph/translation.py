"""Second-order proximity: from edges to auxiliary nodes to each node's closest neighbours.

An edge is (src, dst, views): a user or item, an auxiliary node whose id belongs to one relation, and a
bit for each view that holds the edge. All relations and views go through one pass, and no pair of
nodes is ever shuffled. Degrees, and so the cap, are those of the full view.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.graph.kernel import Postings, top_neighbors
from intentgc.graph.workload import Workload
from intentgc.ragged import Ragged
from intentgc.views import EVERY_VIEW, FULL, VIEWS

NEIGHBOR_LISTS = "node int, neighbors array<int>, weights array<float>, relation int, view int"
_RELATION_BITS = 10


@dataclass(frozen=True)
class Task:
    """What to compute for one relation."""

    nodes: int  # on its side
    views: tuple[int, ...]
    blocks: int


def auxiliary_id(relation: Column, value: Column) -> Column:
    """A negative id, which no user or item has, with the relation in its lowest bits."""
    hashed = F.xxhash64(value).bitwiseOR(F.lit(-(2**63)))
    return F.shiftleft(F.shiftright(hashed, _RELATION_BITS), _RELATION_BITS) + relation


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


def closest_neighbors(
    edges: DataFrame, degrees: DataFrame, tasks: Mapping[int, Task], settings: Translate
) -> DataFrame:
    """NEIGHBOR_LISTS. A block is a range of node numbers, which follow a hash."""
    nodes, blocks = (
        F.create_map(*(F.lit(n) for relation, task in tasks.items() for n in (relation, getattr(task, name))))[
            _relation()
        ]
        for name in ("nodes", "blocks")
    )
    lists = _posting_lists(edges, degrees, nodes, settings).withColumns({"nodes": nodes, "blocks": blocks})
    block_of = F.transform(
        "members", lambda member: F.floor(F.shiftright(member, len(VIEWS)) * F.col("blocks") / F.col("nodes"))
    )
    # A long list touches nearly every block, and it is cheaper to send it to all than to look.
    touched = F.when(F.size("members") >= 4 * F.col("blocks"), F.sequence(F.lit(0), F.col("blocks") - 1))
    sent = lists.withColumns(
        {"relation": _relation(), "block": F.explode(touched.otherwise(F.array_distinct(block_of)))}
    )

    def translate_block(lists: pa.Table) -> pa.Table:
        relation = lists["relation"][0].as_py()
        return _translate_block(lists.sort_by("dst"), relation, tasks[relation], settings.neighbors)

    # A stated number of partitions, or Spark would merge blocks that are small in bytes but large in work.
    counts = [task.blocks for task in tasks.values()]
    grouped = sent.drop("nodes", "blocks").repartition(min(sum(counts), 3 * max(counts)), "relation", "block")
    return grouped.groupBy("relation", "block").applyInArrow(translate_block, NEIGHBOR_LISTS)


def _relation() -> Column:
    return F.pmod("dst", F.lit(2**_RELATION_BITS)).cast("int")


def _posting_lists(edges: DataFrame, degrees: DataFrame, nodes: Column, settings: Translate) -> DataFrame:
    """The members, each a node above its view bits, of the auxiliary nodes that join two and are under the cap."""
    member = F.shiftleft(F.col("src").cast("long"), len(VIEWS)) + F.col("views")
    if settings.similarity == "count":
        hubs = degrees.where(F.col("degree") >= settings.max_degree).select("dst")
        kept = edges.join(F.broadcast(hubs), "dst", "left_anti").select("dst", member.alias("member"))
        lists = kept.repartition("dst").groupBy("dst").agg(F.collect_list("member").alias("members"))
        return lists.where(F.size("members") > 1)

    weighted = degrees.where(F.col("degree") < settings.max_degree)
    weighted = weighted.withColumn("strength", F.log1p(nodes / F.col("degree")) ** 2)
    # Whole numbers add up to the same sum in any order.
    units, of_node = (F.col("strength") * 2**30).cast("long"), Window.partitionBy("src", _relation())
    norms = (F.sqrt(F.sum(units * F.getbit("views", F.lit(view))).over(of_node) / 2**30) for view in VIEWS)
    lists = (
        edges.join(weighted, "dst", "inner")
        .select(
            "dst", "degree", "strength", F.struct(member.alias("member"), F.array(*norms).alias("norms")).alias("one")
        )
        .where(F.col("degree") > 1)
        .repartition("dst")
        .groupBy("dst", "strength")
        .agg(F.collect_list("one").alias("all"))
    )
    return lists.select("dst", "strength", F.col("all.member").alias("members"), F.flatten("all.norms").alias("norms"))


def _translate_block(lists: pa.Table, relation: int, task: Task, keep: int) -> pa.Table:
    block, members = lists["block"][0].as_py(), Ragged.from_arrow(lists["members"])
    first, end = (-(-edge * task.nodes // task.blocks) for edge in (block, block + 1))
    cosine = "norms" in lists.column_names
    strength = lists["strength"].to_numpy() if cosine else np.ones(len(members))
    norms = Ragged.from_arrow(lists["norms"]).values.reshape(-1, len(VIEWS)) if cosine else None
    parts = []
    for view in task.views:
        bit = FULL if view == EVERY_VIEW else view
        places = np.flatnonzero(members.values >> bit & 1)
        lengths = np.diff(np.searchsorted(places, members.starts), append=len(places))
        held = Ragged.from_lengths(lengths, (members.values[places] >> len(VIEWS)).astype(np.int32))
        scales = None if norms is None else 1 / norms[places, bit]
        found = top_neighbors(Postings(held, strength, scales), first, end, task.nodes, keep)
        columns = {
            "node": found.nodes,
            "neighbors": found.neighbors.to_arrow(),
            "weights": Ragged.from_lengths(found.neighbors.lengths, found.weights).to_arrow(),
            "relation": np.full(len(found.nodes), relation, np.int32),
            "view": np.full(len(found.nodes), view, np.int32),
        }
        parts.append(pa.table(columns).filter(found.neighbors.lengths > 0))
    return pa.concat_tables(parts)
