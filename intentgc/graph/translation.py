"""Second-order proximity: from edges to auxiliary nodes to each node's closest neighbours.

Edges are rows of (relation, src, dst): the number of a relation, a user or item, and an auxiliary
node whose id belongs to that relation alone. All relations go through one pass, and no pair of
nodes is ever shuffled.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.graph.kernel import Postings, top_neighbors
from intentgc.graph.workload import Workload
from intentgc.ragged import Ragged

NEIGHBOR_LISTS = "relation int, node int, neighbors array<int>, weights array<float>"
_RELATION_BITS = 12


def auxiliary_id(relation: Column, value: Column) -> Column:
    """A negative id, which no user or item has, with the relation in its lowest bits."""
    hashed = F.xxhash64(value).bitwiseOR(F.lit(-(2**63)))
    return F.shiftleft(F.shiftright(hashed, _RELATION_BITS), _RELATION_BITS) + relation


def auxiliary_degrees(edges: DataFrame) -> DataFrame:
    """(relation, dst, degree), from distinct edges."""
    ends = F.explode(F.array(F.col("src").cast("long"), F.col("dst"))).alias("id")
    graph = GraphFrame(edges.select(ends).distinct(), edges)
    return graph.inDegrees.select(
        F.pmod("id", F.lit(2**_RELATION_BITS)).cast("int").alias("relation"),
        F.col("id").alias("dst"),
        F.col("inDegree").alias("degree"),
    )


def measure(degrees: DataFrame, max_degree: int) -> dict[int, Workload]:
    """The workload of each relation that has an edge."""
    histogram = (
        degrees.groupBy("relation", F.least("degree", F.lit(max_degree)).alias("capped"))
        .agg(F.count("*").alias("nodes"), F.sum("degree").alias("edges"))
        .toArrow()
    )
    relations, capped, nodes, edges = (column.to_numpy().astype(np.int64) for column in histogram.columns)
    workloads = {}
    for relation in np.unique(relations):
        kept, hubs = (
            (relations == relation) & (capped < max_degree),
            (relations == relation) & (capped >= max_degree),
        )
        workloads[int(relation)] = Workload(capped[kept], nodes[kept], int(nodes[hubs].sum()), int(edges[hubs].sum()))
    return workloads


def closest_neighbors(
    edges: DataFrame,
    degrees: DataFrame,
    node_counts: Sequence[int],
    blocks: Mapping[int, int],
    settings: Translate,
) -> DataFrame:
    """NEIGHBOR_LISTS. `node_counts` gives, for each relation, the number of nodes on its side."""
    block_counts = [blocks.get(relation, 1) for relation in range(len(node_counts))]
    nodes, parts = (F.lit(list(values))[F.col("relation")].cast("long") for values in (node_counts, block_counts))
    block_of_member = F.transform("members", lambda member: F.floor(member * parts / nodes).cast("int"))
    sent = _posting_lists(edges, degrees, nodes, settings).withColumn(
        "block", F.explode(F.array_distinct(block_of_member))
    )

    def translate_block(lists: pa.Table) -> pa.Table:
        relation, block = lists["relation"][0].as_py(), lists["block"][0].as_py()
        count, parts = node_counts[relation], block_counts[relation]
        first, end = -(-block * count // parts), -(-(block + 1) * count // parts)
        found = top_neighbors(_postings(lists.sort_by("dst")), first, end, count, settings.neighbors)
        return pa.table(
            {
                "relation": np.full(len(found.nodes), relation, np.int32),
                "node": found.nodes,
                "neighbors": found.neighbors.to_arrow(),
                "weights": Ragged.from_lengths(found.neighbors.lengths, found.weights).to_arrow(),
            }
        )

    # A stated number of tasks, or Spark would merge blocks that are small in bytes but large in work.
    tasks = max(1, min(sum(block_counts), 4 * max(block_counts)))
    grouped = sent.repartition(tasks, "relation", "block").groupBy("relation", "block")
    return grouped.applyInArrow(translate_block, NEIGHBOR_LISTS)


def _posting_lists(edges: DataFrame, degrees: DataFrame, nodes: Column, settings: Translate) -> DataFrame:
    """The members of each auxiliary node that joins at least two and is under the cap."""
    if settings.similarity == "count":
        hubs = degrees.where(F.col("degree") >= settings.max_degree).select("dst")
        lists = edges.join(F.broadcast(hubs), "dst", "left_anti").groupBy("relation", "dst")
        return lists.agg(F.collect_list("src").alias("members")).where(F.size("members") > 1)

    strength = F.log1p(nodes / F.col("degree")) ** 2
    # Decimals add up to the same sum in any order.
    norm = F.sqrt(F.sum(strength.cast("decimal(24,12)")).over(Window.partitionBy("relation", "src")))
    members = (
        edges.join(degrees.where(F.col("degree") < settings.max_degree), ["relation", "dst"], "inner")
        .select("relation", "dst", "degree", F.struct("src", (1 / norm).alias("scale")).alias("member"))
        .where(F.col("degree") > 1)
        .groupBy("relation", "dst", "degree")
        .agg(F.collect_list("member").alias("all"))
    )
    return members.select(
        "relation",
        "dst",
        F.col("all.src").alias("members"),
        F.col("all.scale").alias("scales"),
        strength.alias("strength"),
    )


def _postings(lists: pa.Table) -> Postings:
    members = Ragged.from_arrow(lists["members"])
    if "scales" not in lists.column_names:
        return Postings(members, np.ones(len(members)), None)
    return Postings(members, lists["strength"].to_numpy(), Ragged.from_arrow(lists["scales"]).values)
