"""Encode categories and features as the rows of the node store."""

from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config
from intentgc.dataset.attributes import leaf_of
from intentgc.dataset.events import seconds_of, view_bits
from intentgc.dataset.packing import Kind, Packer, TokenFiles
from intentgc.dataset.vectors import coordinate_rows
from intentgc.dataset.vocabulary import FIELD, ITEM_ID, VISITORS, Vocabulary
from intentgc.spark.frames import apply_in_arrow
from intentgc.storage.paths import StoragePath


def rows_before_window(pairs: DataFrame, items: DataFrame) -> DataFrame:
    """Collect each user's items from before the window, as (user_id, item, seconds). The user need not be a node."""
    event = F.struct(seconds_of(F.col("time")).alias("seconds"), "item")
    by_user = pairs.join(items, "item_id", "inner").groupBy("user_id")
    rows = by_user.agg(F.sort_array(F.collect_list(event)).alias("events"))
    return rows.select("user_id", "events.item", "events.seconds")


def category_rows(attributes: DataFrame, category: str | None) -> DataFrame:
    """Hash each item's leaf and root category to a positive number. 0 is reserved for no category."""
    levels = attributes.where((F.col("side") == "item") & (F.col("field") == F.lit(category)))
    hashed = F.shiftrightunsigned(F.xxhash64("value"), 2) + 1
    return levels.groupBy("node").agg(
        leaf_of(hashed).alias("leaf"),
        F.min_by(hashed, F.struct("position", "value")).alias("root"),
    )


def save_tokens(
    nodes: DataFrame,
    attributes: DataFrame,
    events: DataFrame,
    vectors: DataFrame | None,
    vocabulary_file: StoragePath,
    config: Config,
    files: TokenFiles,
) -> None:
    """Look up each node's tokens, and write them by side and view. `dataset.packing` describes the rows."""
    spark, vocabulary = nodes.sparkSession, Vocabulary.load(vocabulary_file)
    tokens = spark.read.schema("feature string, value string, token int").parquet(vocabulary_file.as_spark_pattern)
    slots = [F.lit(part) for entry in _unknown_slots(vocabulary).items() for part in entry]
    token = F.coalesce("token", F.try_element_at(F.create_map(*slots), F.col("feature"))) if slots else F.col("token")

    def with_tokens(rows: DataFrame) -> DataFrame:
        return rows.join(tokens, ["feature", "value"], "left").withColumn("token", token).where("token IS NOT NULL")

    values = attributes.withColumns({"feature": F.concat(F.lit(FIELD), "field"), "value": _value_or_bucket(vocabulary)})
    is_link = (F.col("side") == "user") & ~F.col("field").isin(list(config.attributes("user")))
    kind = F.when(F.col("since").isNull(), Kind.FIXED.value).when(is_link, Kind.LINK.value).otherwise(Kind.TIMED.value)
    # Past features.max_values, an attribute keeps its first values and a timed link its latest.
    order = F.coalesce(-F.col("seconds"), F.col("position"), F.lit(0.0))
    fixed = F.lit(Kind.FIXED.value).alias("kind")
    ids = nodes.where(F.col("side") == "item").withColumns({"feature": F.lit(ITEM_ID), "value": F.col("node_id")})
    parts = [
        with_tokens(values).select("side", "node", "token", kind.alias("kind"), order.alias("order"), "since", "views"),
        with_tokens(ids).select("side", "node", "token", fixed),
    ]
    if config.features.behaviour and config.discrete_attributes("user"):
        is_profile = (F.col("side") == "user") & F.col("field").isin(list(config.attributes("user")))
        profiles = values.where(is_profile).withColumn("feature", F.concat(F.lit(VISITORS), "field"))
        parts.append(_visits(events, with_tokens(profiles)))
    if vectors is not None and (weighted := coordinate_rows(vectors, vocabulary, config)) is not None:
        parts.append(weighted.select("*", fixed))
    for side, ranges in files.ranges.items():  # so that a range with no values still gets the tokens of its counts
        first = F.ceil(F.col("id") * ranges.nodes / ranges.count).cast("int").alias("node")
        parts.append(spark.range(0, ranges.count, 1, 1).select(F.lit(side).alias("side"), first))

    rows = reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), parts)
    of_user, of_item = (files.ranges[side].of(F.col("node")) for side in SIDES)
    rows = rows.withColumn("part", F.when(F.col("side") == "user", of_user).otherwise(-1 - of_item)).drop("side")
    packer = Packer.of(vocabulary, config, files)

    def save(group: pa.Table) -> pa.Table:
        part = group["part"][0].as_py()
        packer.save(group, *(("user", part) if part >= 0 else ("item", -1 - part)))
        return group.select(["part"])[:1]

    (files.tokens / "_folder").write(b"")  # so that there is a folder even if there are no tokens
    apply_in_arrow(rows, ["part"], save, "part int").collect()


def _visits(events: DataFrame, profiles: DataFrame) -> DataFrame:
    """Give each item the attribute values of each of its users, in the views that hold both the event and the value."""
    pairs = events.where("is_first").select("user", "item", view_bits().alias("event_views"))
    return pairs.join(profiles, F.col("user") == F.col("node"), "inner").select(
        F.lit("item").alias("side"),
        F.col("item").alias("node"),
        "token",
        F.lit(Kind.VISIT.value).alias("kind"),
        F.col("views").bitwiseAND(F.col("event_views")).alias("views"),
        F.xxhash64("item", "value").alias("value_hash"),
    )


def _unknown_slots(vocabulary: Vocabulary) -> dict[str, int]:
    """The unknown token of each feature. An item whose id has no token is represented by its attributes alone."""
    tokens = np.flatnonzero(vocabulary.table["value"].is_null().to_numpy() & ~vocabulary.is_id)
    return {vocabulary.table["feature"][token].as_py(): int(token) for token in tokens}


def _value_or_bucket(vocabulary: Vocabulary) -> Column:
    value = F.col("value")
    for name, edges in vocabulary.edges.items():
        below = F.size(F.filter(F.lit(edges).cast("array<double>"), lambda edge: edge < F.col("number")))
        value = F.when((F.col("field") == name) & F.col("number").isNotNull(), below.cast("string")).otherwise(value)
    return value
