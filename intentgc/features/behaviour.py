"""Features that come from events. Each is computed by view, so never from an example's own label."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.features.vocabulary import FIELD, ITEM_EVENTS, USER_EVENTS, VISITOR_EVENTS, VISITORS
from intentgc.graph.events import by_view
from intentgc.views import FOLDS, HALF_LIVES, VALIDATION

LEVELS = [str(level) for level in range(32)]
_PROFILE_VALUES = 3


def activity(events: DataFrame, latest_share: float) -> DataFrame:
    """(side, node, view, events, freshness, visitor_events, recent) for each node with an event in a view.

    Only a user's first event with an item counts. `recent` is that count under each half-life of decay.
    """
    pairs = by_view(events.where("is_first")).withColumn(
        "user_events", F.count("*").over(Window.partitionBy("user", "view"))
    )
    # The validation view's present is where the latest events were cut off.
    age = F.when(F.col("view") == VALIDATION, F.greatest(F.col("age") - latest_share, F.lit(0.0))).otherwise(
        F.col("age")
    )
    ends = F.array(*(F.struct(F.lit(side).alias("side"), F.col(side).alias("node")) for side in ("user", "item")))
    return (
        pairs.select(F.inline(ends), "view", "user_events", age.alias("age"))
        .groupBy("side", "node", "view")
        .agg(
            F.count("*").cast("int").alias("events"),
            (1 - F.min("age")).cast("float").alias("freshness"),
            F.avg("user_events").alias("visitor_events"),
            F.array(*(_exact_sum(F.pow(0.5, F.col("age") / life)) for life in HALF_LIVES)).alias("recent"),
        )
    )


def count_values(counts: DataFrame) -> DataFrame:
    """(side, node, view, feature, value), from the rows of `activity`."""
    # A fold's view has only part of the events, and must look like the views that inference reads.
    scale = F.when(F.col("view") < FOLDS, FOLDS / (FOLDS - 1)).otherwise(1.0)

    def level(feature: str, count: str) -> Column:
        value = F.least(F.floor(F.log2(1 + F.col(count) * scale)), F.lit(len(LEVELS) - 1)).cast("string")
        return F.struct(F.lit(feature).alias("feature"), value.alias("value"))

    of_item = F.array(level(ITEM_EVENTS, "events"), level(VISITOR_EVENTS, "visitor_events"))
    values = F.when(F.col("side") == "item", of_item).otherwise(F.array(level(USER_EVENTS, "events")))
    return counts.select("side", "node", "view", F.inline(values))


def visitor_values(events: DataFrame, values: DataFrame, config: Config) -> DataFrame:
    """(side, node, view, feature, value): the commonest values of each user attribute among an item's visitors."""
    wanted = F.col("feature").isin([FIELD + name for name in config.attributes("user")])
    profiles = values.where((F.col("side") == "user") & wanted).select(F.col("node").alias("user"), "feature", "value")
    counted = (
        by_view(events.where("is_first"))
        .join(profiles, "user", "inner")
        .groupBy("item", "view", "feature", "value")
        .count()
    )
    order = Window.partitionBy("item", "view", "feature").orderBy(F.desc("count"), F.xxhash64("item", "value"))
    return (
        counted.withColumn("place", F.row_number().over(order))
        .where(F.col("place") <= _PROFILE_VALUES)
        .select(
            F.lit("item").alias("side"),
            F.col("item").alias("node"),
            "view",
            F.concat(F.lit(VISITORS), F.substr("feature", F.lit(len(FIELD) + 1))).alias("feature"),
            "value",
        )
    )


def _exact_sum(values: Column) -> Column:
    """A sum of numbers in [0, 1] that is the same in any order."""
    return (F.sum((values * 2**24).cast("long")) / 2**24).cast("float")
