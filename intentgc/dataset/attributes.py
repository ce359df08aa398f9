"""Mark which views hold each value of an attribute or link, so that no value leaks the event that it came from.

The rows have side, node, field, position, value and number, and

seconds  the time by which a field's latest values are chosen; null to choose by position
since    the time of the first basket that the value could leak; null if every view holds it at all times
views    a bit for each view that holds the value
"""

import math

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.dataset.events import has_view, seconds_of, view_bits
from intentgc.dataset.views import VALIDATION, VIEWS
from intentgc.sources.attributes import kind_is, unpack_values

_COLUMNS = ["side", "node", "field", "position", "value", "number", "seconds"]
_ALL_VIEWS = sum(1 << view for view in VIEWS)
_VIEWS_WITH_SLICE = sum(1 << view for view in VIEWS if view > VALIDATION)


def number_attributes(attributes: DataFrame, nodes: DataFrame, events: DataFrame, timed_links: bool) -> DataFrame:
    """Add node numbers and views to the values that come from catalogues and links.

    A search often leads straight to a click, and would leak it. So a user's timed link is only in the views that hold
    the whole of the user's next basket.
    """
    numbered = attributes.join(nodes.select("side", "node_id", "node"), ["side", "node_id"], "inner")
    numbered = numbered.withColumn("seconds", seconds_of(F.col("time"))).select(*_COLUMNS)
    timeless = numbered.select("*", F.lit(None).cast("double").alias("since"), F.lit(_ALL_VIEWS).alias("views"))
    if not timed_links:
        return timeless

    baskets = events.groupBy(F.lit("user").alias("side"), F.col("user").alias("node"), "seconds").agg(
        F.struct("seconds", F.bit_and(view_bits()).alias("views")).alias("basket")
    )
    both = numbered.where(F.col("seconds").isNotNull()).unionByName(baskets, allowMissingColumns=True)
    backwards = Window.partitionBy("side", "node").orderBy(F.desc("seconds"), F.desc("basket"))
    following = F.last("basket", ignorenulls=True).over(backwards.rowsBetween(Window.unboundedPreceding, 0))
    user_has_slice = F.max(~has_view(F.col("basket.views"), VALIDATION)).over(Window.partitionBy("side", "node"))
    training_end = events.agg(F.max(F.when(~F.col("held_out"), F.col("seconds"))).alias("training_end"))
    in_slice = (F.col("next").isNull() & F.col("user_has_slice")) | (F.col("seconds") > F.col("training_end"))
    allowed = F.when(in_slice, _VIEWS_WITH_SLICE).otherwise(_ALL_VIEWS)
    views = F.coalesce("next.views", F.lit(_ALL_VIEWS)).bitwiseAND(allowed)
    timed = (
        both.withColumns({"next": following, "user_has_slice": user_has_slice})
        .where(F.col("basket").isNull())
        .crossJoin(F.broadcast(training_end))
        .select(*_COLUMNS, F.coalesce("next.seconds", F.lit(math.inf)).alias("since"), views.alias("views"))
    )
    return timeless.where(F.col("seconds").isNull()).union(timed)


def number_carried_attributes(entries: DataFrame, events: DataFrame) -> DataFrame:
    """Add node numbers and views to the attributes on event rows. A view gets values from its own events only.

    Rows are merged as in a catalogue: a kind that unites rows keeps every value, and any other kind the commonest,
    with ties going to the first in alphabetical order.
    """
    event_key, field_key = ["user_id", "item_id", "time"], ["side", "node", "field", "kind"]
    marks = events.select(*event_key, "user", "item", "seconds", view_bits().alias("views")).distinct()
    counted = (
        entries.join(marks, event_key, "inner")
        .withColumn("node", F.when(F.col("side") == "user", F.col("user")).otherwise(F.col("item")))
        .groupBy(*field_key, "packed")
        .agg(
            F.array(*(F.count_if(has_view(F.col("views"), v)) for v in VIEWS)).alias("counts"),
            F.min("seconds").alias("since"),
        )
    )
    is_list = kind_is(lambda kind: kind.unites_rows)

    def bit(view: int) -> Column:
        count = F.col("counts")[view]
        commonest = F.min(F.struct(-count, "packed")).over(Window.partitionBy(*field_key))["packed"]
        return F.when((count > 0) & (is_list | (commonest == F.col("packed"))), 1 << view).otherwise(0)

    kept = counted.withColumn("views", sum(map(bit, VIEWS), F.lit(0))).where("views > 0")
    return (
        unpack_values(kept, "node", "kind", "since", "views")
        .groupBy(*field_key, "value", "number")
        .agg(F.min("position").alias("position"), F.min("since").alias("since"), F.bit_or("views").alias("views"))
        .withColumn("seconds", F.when(is_list, F.col("since")))
        .select(*_COLUMNS, "since", "views")
    )


def late_items(nodes: DataFrame, events: DataFrame, attributes: DataFrame, catalogue: DataFrame | None) -> DataFrame:
    """Select the `node` of each item that is known only from held-out events.

    That such an item exists at all would leak a validation label.
    """
    items = nodes.where(F.col("side") == "item")
    if catalogue is not None:
        items = items.join(catalogue, F.col("node_id") == F.col("item_id"), "left_anti")
    described = attributes.where((F.col("side") == "item") & has_view(F.col("views"), VALIDATION)).select("node")
    known = events.where(~F.col("held_out")).select(F.col("item").alias("node")).union(described).distinct()
    return items.join(known, "node", "left_anti").select("node")


def leaf_of(column: Column) -> Column:
    """Aggregate `column` at the last level of an item's first path. A later path's values lie beyond their depth."""
    is_on_first_path = F.regexp_count("value", F.lit(" > ")) >= F.col("position")
    return F.max_by(column, F.struct(is_on_first_path, "position", "value"))
