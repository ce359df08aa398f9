"""Apply a vocabulary: the rows of the node store."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.features.behaviour import count_values, visitor_values
from intentgc.features.vocabulary import FIELD, ITEM_ID, Vocabulary
from intentgc.graph.events import by_view
from intentgc.storage.files import Place
from intentgc.views import EVERY_VIEW


def history_rows(events: DataFrame) -> DataFrame:
    """Each user's events, oldest first. The first `trained` of them are not held out."""
    # Within a basket the order follows a hash, so that no item is always last.
    event = F.struct("seconds", F.hash("user", "item").alias("tie"), "item", "weight", "is_first", "fold")
    rows = events.groupBy(F.col("user").alias("node")).agg(
        F.sort_array(F.collect_list(event)).alias("events"), F.count_if(~F.col("held_out")).alias("trained")
    )
    return rows.select(
        "node",
        "trained",
        *(F.col(f"events.{name}") for name in ("item", "seconds", "weight", "is_first", "fold")),
    )


def category_rows(attributes: DataFrame, category: str | None) -> DataFrame:
    """Each item's leaf and root category, as non-negative hashes plus one; 0 is none."""
    levels = attributes.where((F.col("side") == "item") & (F.col("field") == F.lit(category)))
    hashed = F.shiftrightunsigned(F.xxhash64("value"), 2) + 1
    return levels.groupBy("node").agg(
        F.max_by(hashed, F.struct("position", "value")).alias("leaf"),
        F.min_by(hashed, F.struct("position", "value")).alias("root"),
    )


def token_rows(
    nodes: DataFrame,
    attributes: DataFrame,
    events: DataFrame,
    counts: DataFrame,
    vocabulary_file: Place,
    config: Config,
) -> DataFrame:
    """(node, tokens, weights, side, view): each node's tokens, weighted so that a feature is the mean of its values.

    Tokens that no view changes are stored once, under EVERY_VIEW.
    """
    vocabulary = Vocabulary.load(vocabulary_file)
    tokens = nodes.sparkSession.read.schema("feature string, value string, token int").parquet(
        vocabulary_file.as_spark_pattern
    )
    values = attributes.withColumns({"feature": F.concat(F.lit(FIELD), "field"), "value": _value_or_bucket(vocabulary)})
    # Of too many values, an attribute keeps its first and a timed link its latest.
    values = values.withColumn("order", F.coalesce(-F.col("seconds"), F.col("position"), F.lit(0.0)))
    columns = ["side", "node", "view", "feature", "value", "order"]
    rows = values.where(F.col("seconds").isNull()).withColumn("view", F.lit(EVERY_VIEW)).select(*columns)
    if any(link.time for link in config.links.values()):
        rows = rows.union(by_view(values.where(F.col("seconds").isNotNull())).select(*columns))
    derived = [
        nodes.where(F.col("side") == "item").select("side", "node", F.lit(EVERY_VIEW), F.lit(ITEM_ID), F.col("node_id"))
    ]
    if config.features.behaviour:
        derived.append(count_values(counts))
        if config.attributes("user"):
            derived.append(visitor_values(events, values, config))
    for frame in derived:
        rows = rows.union(frame.withColumn("order", F.lit(0.0)))

    # An item id has no unknown slot: an item without one stands on its attributes.
    slots = [
        part
        for token, feature in _unknown_slots(vocabulary)
        if feature != ITEM_ID
        for part in (F.lit(feature), F.lit(token))
    ]
    token = F.coalesce("token", F.try_element_at(F.create_map(*slots), F.col("feature"))) if slots else F.col("token")
    known = rows.join(tokens, ["feature", "value"], "left").withColumn("token", token).where(F.col("token").isNotNull())
    first = F.slice(F.sort_array(F.collect_list(F.struct("order", "token"))), 1, config.features.max_values)
    by_feature = (
        known.repartition("side", "node").groupBy("side", "node", "view", "feature").agg(first["token"].alias("tokens"))
    )
    weights = F.array_repeat((1 / F.size("tokens")).cast("float"), F.size("tokens"))
    features = F.sort_array(F.collect_list(F.struct("feature", "tokens", weights.alias("weights"))))
    return (
        by_feature.groupBy("side", "node", "view")
        .agg(features.alias("features"))
        .select(
            "node",
            F.flatten("features.tokens").alias("tokens"),
            F.flatten("features.weights").alias("weights"),
            "side",
            "view",
        )
    )


def _unknown_slots(vocabulary: Vocabulary) -> list[tuple[int, str]]:
    is_slot = vocabulary.table["value"].is_null().to_numpy()
    return [(int(token), vocabulary.table["feature"][token].as_py()) for token in is_slot.nonzero()[0]]


def _value_or_bucket(vocabulary: Vocabulary) -> Column:
    value = F.col("value")
    for name, edges in vocabulary.edges.items():
        below = F.size(F.filter(F.lit(edges).cast("array<double>"), lambda edge: edge < F.col("number")))
        value = F.when((F.col("field") == name) & F.col("number").isNotNull(), below.cast("string")).otherwise(value)
    return value
