"""Features computed from events. Each is computed for each view, so that no example sees its own label."""

import math

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config
from intentgc.dataset.events import by_view, has_view, in_view
from intentgc.dataset.views import FULL, HALF_LIVES, VALIDATION, VIEWS, count_scale
from intentgc.dataset.vocabulary import FIELD, ITEM_EVENTS, USER_EVENTS, VISITOR_EVENTS, VISITORS

LEVELS = [str(level) for level in range(32)]
_PROFILE_VALUES = 3
_UNIT = 2**24


def activity(events: DataFrame, latest_share: float, weighted: bool) -> DataFrame:
    """Count each node's events in each view, as (side, node, view, events, freshness, visitor_events, recent).

    A user-item pair counts once. `recent` is that count under each half-life of decay. If events are `weighted`, a
    pair adds the weight of its heaviest event to `recent`.
    """
    trained = F.count_if(F.col("is_first") & ~F.col("held_out")).over(Window.partitionBy("user"))
    ends = F.array(*(F.struct(F.lit(side).alias("side"), F.col(side).alias("node")) for side in SIDES))
    counted = _with_gain(events) if weighted else events.where("is_first").withColumn("gain", F.lit(1.0))
    pairs = counted.withColumn("trained", F.when(F.col("is_first"), trained)).select("*", F.inline(ends))
    # The validation view measures age from where the held-out events start ("then"), and the others from "now".
    ages = {"now": F.col("age"), "then": F.greatest(F.col("age") - latest_share, F.lit(0.0))}
    # Summed as integers, because a sum of floats would depend on the order of the rows.
    decayed = {
        f"{clock}_{position}": F.sum((F.exp(age * (math.log(0.5) / life)) * F.col("gain") * _UNIT).cast("long"))
        for clock, age in ages.items()
        for position, life in enumerate(HALF_LIVES)
    }
    # Summing each fold first leaves only a few rows to repeat for every view.
    by_fold = pairs.groupBy("side", "node", "held_out", "fold").agg(
        F.count_if("is_first").alias("events"),
        F.sum("trained").alias("trained"),
        *(F.min(age).alias(clock) for clock, age in ages.items()),
        *(total.alias(name) for name, total in decayed.items()),
    )

    def at_view_time(suffix: str) -> Column:
        return F.when(F.col("view") == VALIDATION, F.col(f"then{suffix}")).otherwise(F.col(f"now{suffix}"))

    recent = (F.sum(at_view_time(f"_{position}")) / _UNIT for position in range(len(HALF_LIVES)))
    return (
        by_view(by_fold.repartition("side", "node"))
        .groupBy("side", "node", "view")
        .agg(
            F.sum("events").cast("int").alias("events"),
            (1 - F.min(at_view_time(""))).cast("float").alias("freshness"),
            (F.sum("trained") / F.sum("events")).alias("visitor_events"),
            F.array(*recent).cast("array<float>").alias("recent"),
        )
    )


def _with_gain(events: DataFrame) -> DataFrame:
    """Keep the events that raise their pair's highest weight, with the rise as `gain`.

    Gains are scaled so that a pair's add up to 1 on average.
    """
    of_pair = Window.partitionBy("user", "item").orderBy("seconds", "weight", F.desc("is_first"))
    before = F.max("weight").over(of_pair.rowsBetween(Window.unboundedPreceding, -1))
    rises = events.withColumn("gain", F.col("weight") - F.coalesce(before, F.lit(0.0))).where("gain > 0")
    # Summed as decimals, because a sum of floats would depend on the order of the rows.
    total = F.sum(F.col("gain").cast("decimal(38,18)")).cast("double")
    mean = rises.agg((total / F.count_if("is_first")).alias("mean"))
    return rises.crossJoin(F.broadcast(mean)).withColumn("gain", F.col("gain") / F.col("mean"))


def count_values(counts: DataFrame) -> DataFrame:
    """Bucket the counts of `activity` on a log scale, as (side, node, view, feature, value)."""
    events = F.col("events") * F.lit([count_scale(view) for view in VIEWS])[F.col("view")]

    def level(feature: str, count: Column) -> Column:
        value = F.least(F.floor(F.log2(1 + count)), F.lit(len(LEVELS) - 1)).cast("string")
        return F.struct(F.lit(feature).alias("feature"), value.alias("value"))

    of_item = F.array(level(ITEM_EVENTS, events), level(VISITOR_EVENTS, F.col("visitor_events")))
    values = F.when(F.col("side") == "item", of_item).otherwise(F.array(level(USER_EVENTS, events)))
    return counts.select("side", "node", "view", F.inline(values))


def visitor_values(events: DataFrame, values: DataFrame, config: Config) -> DataFrame:
    """Find the commonest values of each user attribute among an item's users: (side, node, view, feature, value)."""
    wanted = F.col("feature").isin([FIELD + name for name in config.attributes("user")])
    profiles = values.where((F.col("side") == "user") & wanted).withColumnRenamed("node", "user")
    profiles = profiles.select("user", "feature", "value", "views")
    # Counting all views side by side leaves only the totals to repeat for each.
    counts = F.array(*(F.count_if(in_view(F.lit(view)) & has_view(F.col("views"), view)) for view in VIEWS))
    counted = (
        events.where("is_first")
        .join(profiles, "user", "inner")
        .repartition("item")
        .groupBy("item", "feature", "value")
        .agg(counts.alias("counts"))
        .select("item", "feature", "value", F.posexplode("counts").alias("view", "count"))
        .where(F.col("count") > 0)
    )
    order = Window.partitionBy("item", "view", "feature").orderBy(F.desc("count"), F.xxhash64("item", "value"))
    return (
        counted.withColumn("rank", F.row_number().over(order))
        .where(F.col("rank") <= _PROFILE_VALUES)
        .select(
            F.lit("item").alias("side"),
            F.col("item").alias("node"),
            "view",
            F.concat(F.lit(VISITORS), F.substr("feature", F.lit(len(FIELD) + 1))).alias("feature"),
            "value",
        )
    )


def repeat_rows(events: DataFrame) -> DataFrame:
    """Count how each item's users come back to it, as view, node and `paths.graph.REPEATS`."""
    views = F.when(F.col("held_out"), F.lit([FULL])).otherwise(F.lit([VALIDATION, FULL]))
    times = events.select("user", "item", "seconds", F.explode(views).alias("view")).repartition("item")
    # In whole seconds, because a sum of floats would depend on the order of the rows.
    span = F.ceil(F.max("seconds") - F.min("seconds")).alias("span")
    pairs = times.groupBy("view", "item", "user").agg((F.count_distinct("seconds") - 1).alias("gaps"), span)
    totals = F.count("*").alias("returning"), F.sum("gaps").alias("gaps"), (F.sum("span") / 86_400).alias("days")
    return pairs.where("gaps > 0").groupBy("view", F.col("item").alias("node")).agg(*totals)
