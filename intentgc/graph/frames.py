"""The graph before and after translation, as GraphFrames to explore.

A vertex has id, kind (user, item, or the name of an attribute or link), key (the id or value in the
input data) and title. An edge has src, dst, relation and weight.
"""

from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F


def heterogeneous_graph(nodes: DataFrame, events: DataFrame, attributes: DataFrame) -> GraphFrame:
    values = attributes.where(F.col("value").isNotNull()).join(nodes, ["side", "node"], "inner")
    distinct = values.select("field", "value").distinct()
    auxiliary = distinct.select(_id("field", "value"), "field", "value", F.lit(None).cast("string"))
    links = values.groupBy(_id("side", "node_id").alias("src"), _id("field", "value").alias("dst"), "field").count()
    return GraphFrame(_vertices(nodes).union(auxiliary), _preferences(events).union(links))


def translated_graph(nodes: DataFrame, events: DataFrame, neighbors: DataFrame) -> GraphFrame:
    side = F.substring_index("relation", "-", 1)
    closest = neighbors.select(_id(side, "node_id"), _id(side, "neighbor_id"), "relation", "weight")
    return GraphFrame(_vertices(nodes), _preferences(events).union(closest))


def _vertices(nodes: DataFrame) -> DataFrame:
    return nodes.select(
        _id("side", "node_id").alias("id"), F.col("side").alias("kind"), F.col("node_id").alias("key"), "title"
    )


def _preferences(events: DataFrame) -> DataFrame:
    ends = _id(F.lit("user"), "user_id").alias("src"), _id(F.lit("item"), "item_id").alias("dst")
    return events.groupBy(*ends, F.lit("user-item").alias("relation")).agg(F.sum("weight").alias("weight"))


def _id(kind: str | Column, key: str) -> Column:
    return F.concat_ws(":", kind, key)
