"""Dense integer ids for users and items."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

BUCKETS = 4096
_MOST_BROADCAST = 1_000_000


def number_nodes(nodes: DataFrame) -> DataFrame:
    """Add `node`, counting from 0 on each side, to distinct rows of (side, node_id).

    Nodes are ordered by a hash of their id. So the numbers do not depend on partitioning, no
    single task sorts them all, and a range of numbers is a random sample of the nodes.
    """
    bucketed = nodes.withColumn("bucket", bucket_of("node_id"))
    before = F.sum("count").over(Window.partitionBy("side").orderBy("bucket")) - F.col("count")
    starts = bucketed.groupBy("side", "bucket").count().select("side", "bucket", before.alias("start"))
    position = F.row_number().over(Window.partitionBy("side", "bucket").orderBy("node_id")) - 1
    return (
        bucketed.withColumn("position", position)
        .join(F.broadcast(starts), ["side", "bucket"], "inner")
        .select(*nodes.columns, (F.col("start") + F.col("position")).cast("int").alias("node"))
    )


def bucket_of(node_id: str) -> Column:
    """A range of buckets holds a range of node numbers."""
    return F.pmod(F.xxhash64(node_id), F.lit(BUCKETS))


def id_map(nodes: DataFrame, side: str, number: str, name: str, size: int | None = None) -> DataFrame:
    """Select one side's id map, with the dense id as column `number` and the original id as column `name`."""
    ids = nodes.where(F.col("side") == side).select(F.col("node").alias(number), F.col("node_id").alias(name))
    return F.broadcast(ids) if size is not None and size <= _MOST_BROADCAST else ids
