"""The held-out pairs that every model is scored on."""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.views import FULL


def held_out_users(pairs: DataFrame, histories: DataFrame, view: int, exclude_seen: bool, most: int) -> DataFrame:
    """(node, activity, seen, wanted, unknown) for rows of (node, item_id, item), where `item` is null if unknown.

    A repeated pair counts once, and a pair that could not be listed because it is seen does not count.
    """
    nothing = F.lit([]).cast("array<int>")
    wanted = pairs.groupBy("node").agg(
        F.array_sort(F.collect_set("item")).alias("wanted"),
        F.size(F.collect_set(F.when(F.col("item").isNull(), F.col("item_id")))).alias("unknown"),
    )
    seen = F.col("item") if view == FULL else F.slice("item", 1, F.col("trained").cast("int"))
    users = wanted.join(histories.select("node", F.array_distinct(seen).alias("seen")), "node", "left")
    users = users.withColumn("seen", F.coalesce("seen", nothing)).withColumn("activity", F.size("seen"))
    if exclude_seen:
        users = users.withColumn("wanted", F.array_except("wanted", "seen"))
    # Node numbers follow a hash, so the lowest are a random sample.
    return users.where(F.size("wanted") + F.col("unknown") > 0).orderBy("node").limit(most)


def with_vectors(users: DataFrame, vectors: Mapping[str, DataFrame]) -> DataFrame:
    """Add `vectors`, a struct with each model's (node, vector)."""
    for number, frame in enumerate(vectors.values()):
        users = users.join(frame.select("node", F.col("vector").alias(f"vector_{number}")), "node", "inner")
    parts = (F.col(f"vector_{number}").alias(model) for number, model in enumerate(vectors))
    return users.select("node", "activity", "seen", "wanted", "unknown", F.struct(*parts).alias("vectors"))
