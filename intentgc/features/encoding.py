"""Apply a vocabulary: the rows of the node store."""

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.features.behaviour import count_values, visitor_values
from intentgc.features.vocabulary import FIELD, ITEM_ID, Vocabulary
from intentgc.graph.events import by_view
from intentgc.ragged import Ragged, places_in_rows
from intentgc.storage.files import Place
from intentgc.views import EVERY_VIEW, VIEWS

_TOKEN_ROWS = "node int, tokens array<int>, weights array<float>, side string, view int"
_NODES_AT_ONCE = 8192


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
    """_TOKEN_ROWS: each node's tokens, weighted so that a feature is the mean of its values.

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
    firsts, most = np.flatnonzero(np.diff(vocabulary.feature_of_token, prepend=-1)), config.features.max_values
    part = F.call_function("div", "node", F.lit(_NODES_AT_ONCE)) * 2 + (F.col("side") == "item").cast("int")
    groups = known.select(part.alias("part"), "node", "view", "token", "order").groupBy("part")
    return groups.applyInArrow(lambda group: _packed_tokens(group, firsts, most), _TOKEN_ROWS)


def _packed_tokens(group: pa.Table, firsts: np.ndarray, most: int) -> pa.Table:
    """_TOKEN_ROWS for some nodes of one side. A feature's tokens start at one of `firsts`; a node keeps its `most`."""
    node, view, token, order = (group[name].to_numpy() for name in ("node", "view", "token", "order"))
    row = (node % _NODES_AT_ONCE).astype(np.int64) * (len(VIEWS) + 1) + view - EVERY_VIEW
    key = row * len(firsts) + np.searchsorted(firsts, token, "right") - 1
    counts = np.unique(key, return_counts=True)[1]
    kept = np.lexsort((token, order, key))[places_in_rows(counts) < most]
    counts = np.minimum(counts, most)
    _, starts, lengths = np.unique(row[kept], return_index=True, return_counts=True)
    return pa.table(
        {
            "node": node[kept[starts]],
            "tokens": Ragged.from_lengths(lengths, token[kept]).to_arrow(),
            "weights": Ragged.from_lengths(lengths, np.repeat(1 / counts, counts).astype(np.float32)).to_arrow(),
            "side": pa.repeat("item" if group["part"][0].as_py() % 2 else "user", len(lengths)),
            "view": view[kept[starts]],
        }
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
