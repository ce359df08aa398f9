"""The shop's rules for lists, as operations on frames."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from intentgc.dataset.views import FULL, TRENDING_HALF_LIFE
from intentgc.inference.ranking.seen import SeenItems

_TRENDING_POOL = 10_000


def value_groups(attributes: DataFrame, attribute: str | None) -> DataFrame:
    """(node, group): a non-negative hash of each item's value of an attribute, or of its leaf."""
    values = attributes.where((F.col("side") == "item") & (F.col("field") == F.lit(attribute)))
    leaf = F.max_by("value", F.struct("position", "value"))
    return values.groupBy("node").agg(F.shiftrightunsigned(F.xxhash64(leaf), 1).alias("group"))


def eligible_items(
    items: DataFrame, required: list[DataFrame], denied: DataFrame | None, groups: DataFrame | None
) -> DataFrame:
    """(node, group) for the rows of (node, item_id) that are in every `required` frame and not in `denied`."""
    for ids in required:
        items = items.join(ids, "item_id", "left_semi")
    if denied is not None:
        items = items.join(denied, "item_id", "left_anti")
    if groups is None:
        return items.select("node", F.lit(-1).cast("long").alias("group"))
    return items.join(groups, "node", "left").select("node", F.coalesce("group", F.lit(-1)).alias("group"))


def with_exclusions(users: DataFrame, seen: SeenItems | None, denied: DataFrame | None) -> DataFrame:
    """Add `excluded` to rows of (key, node), from what they have seen and from denied pairs (key, item)."""
    nothing = F.lit([]).cast("array<int>")
    if seen is None:
        users = users.withColumn("excluded", nothing)
    else:
        users = seen.added_to(users, "key", FULL).withColumnRenamed("seen", "excluded").drop("activity")
    if denied is not None:
        users = users.join(denied.groupBy("key").agg(F.collect_list("item").alias("denied")), "key", "left")
        users = users.withColumn("excluded", F.concat("excluded", F.coalesce("denied", nothing))).drop("denied")
    return users


def trending_candidates(eligible: DataFrame, activity: DataFrame, k: int, cap: int | None) -> DataFrame:
    """(node, group, vector): the items most in demand lately, with that demand as a vector of width 1."""
    recent = activity.where((F.col("side") == "item") & (F.col("view") == FULL)).select("node", "recent")
    scored = eligible.join(recent, "node", "left").withColumn(
        "demand", F.coalesce(F.get("recent", TRENDING_HALF_LIFE), F.lit(0.0))
    )
    spare = F.lit(False)
    if cap is not None:  # items past their group's cap come last, or a few brands could fill the pool
        place = F.row_number().over(Window.partitionBy("group").orderBy(F.desc("demand"), "node"))
        spare = (F.col("group") >= 0) & (place > cap)
    pool = scored.withColumn("spare", spare).orderBy("spare", F.desc("demand"), "node").limit(k + _TRENDING_POOL)
    return pool.select("node", "group", F.array(F.col("demand").cast("float")).alias("vector"))


def unit_vectors(embeddings: DataFrame, width: int, normalised: bool) -> DataFrame:
    """The towers' part of each embedding, without the trend, at length one."""
    vector = F.slice("vector", 1, width)
    if normalised:
        return embeddings.withColumn("vector", vector)
    length = F.sqrt(F.aggregate(vector, F.lit(1e-24), lambda total, value: total + value * value))
    return embeddings.withColumn("length", length).withColumn(
        "vector", F.transform(vector, lambda value: (value / F.col("length")).cast("float"))
    )
