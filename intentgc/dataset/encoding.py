"""Encode histories, categories and features as the rows of the node store."""

import math

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.dataset.attributes import leaf_of
from intentgc.dataset.behaviour import count_values, visitor_values
from intentgc.dataset.events import has_view, seconds_of
from intentgc.dataset.vectors import coordinate_rows
from intentgc.dataset.views import EVERY_VIEW, VIEWS, whole_of
from intentgc.dataset.vocabulary import FIELD, ITEM_ID, Vocabulary
from intentgc.spark.frames import apply_in_arrow
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, positions_in_rows

_TOKEN_ROWS = "node int, tokens array<int>, weights array<float>, since array<double>, side string, view int"
_NODES_AT_ONCE = 8192


def history_rows(events: DataFrame) -> DataFrame:
    """Collect each user's events, oldest first. The first `trained` of them are not held out."""
    # Within a basket the order follows a hash, so that no item is always last.
    event = F.struct("seconds", F.hash("user", "item").alias("tie"), "item", "weight", "is_first", "fold")
    rows = events.groupBy(F.col("user").alias("node")).agg(
        F.sort_array(F.collect_list(event)).alias("events"), F.count_if(~F.col("held_out")).alias("trained")
    )
    columns = [f"events.{name}" for name in ("item", "seconds", "weight", "is_first", "fold")]
    return rows.select("node", "trained", *columns)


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


def token_rows(
    nodes: DataFrame,
    attributes: DataFrame,
    events: DataFrame,
    counts: DataFrame,
    vocabulary_file: StoragePath,
    config: Config,
    timed: bool,
    vectors: DataFrame | None = None,
) -> DataFrame:
    """Look up each node's tokens, weighted so that a feature is the mean of its values. The schema is _TOKEN_ROWS.

    Tokens that are the same in all views are stored once, under EVERY_VIEW. `since` is as in `dataset.attributes`, and
    `timed` says whether any attribute has one. The tokens of `vectors` are weighted by their coordinates instead.
    """
    vocabulary = Vocabulary.load(vocabulary_file)
    reader = nodes.sparkSession.read.schema("feature string, value string, token int")
    tokens = reader.parquet(vocabulary_file.as_spark_pattern)
    values = attributes.withColumns({"feature": F.concat(F.lit(FIELD), "field"), "value": _value_or_bucket(vocabulary)})
    # Past features.max_values, an attribute keeps its first values and a timed link its latest.
    values = values.withColumn("order", F.coalesce(-F.col("seconds"), F.col("position"), F.lit(0.0)))
    columns = ["side", "node", "view", "feature", "value", "order", "since", "held"]
    always = {"since": F.lit(-math.inf), "held": F.lit(True)}
    rows = values.where(F.col("since").isNull()).withColumns({"view": F.lit(EVERY_VIEW), **always}).select(*columns)
    if timed:
        rows = rows.union(_by_view(values.where(F.col("since").isNotNull()), config).select(*columns))
    items = nodes.where(F.col("side") == "item")
    derived = [items.select("side", "node", F.lit(EVERY_VIEW), F.lit(ITEM_ID), "node_id")]
    if config.features.behaviour:
        derived.append(count_values(counts))
        if config.discrete_attributes("user"):
            derived.append(visitor_values(events, values, config))
    for frame in derived:
        rows = rows.union(frame.withColumns({"order": F.lit(0.0), **always}))

    slots = [F.lit(part) for entry in _unknown_slots(vocabulary).items() for part in entry]
    token = F.coalesce("token", F.try_element_at(F.create_map(*slots), F.col("feature"))) if slots else F.col("token")
    known = rows.join(tokens, ["feature", "value"], "left").withColumn("token", token).where(F.col("token").isNotNull())
    known = known.withColumn("weight", F.lit(math.nan).cast("float"))
    if vectors is not None and (weighted := coordinate_rows(vectors, vocabulary, config)) is not None:
        weighted = weighted.withColumns({"view": F.lit(EVERY_VIEW), "order": F.lit(0.0), **always})
        known = known.select(*weighted.columns).union(weighted)
    firsts, most = np.flatnonzero(np.diff(vocabulary.feature_of_token, prepend=-1)), config.features.max_values
    part = F.call_function("div", "node", F.lit(_NODES_AT_ONCE)) * 2 + (F.col("side") == "item").cast("int")
    parts = known.select(part.alias("part"), "node", "view", "token", "order", "since", "held", "weight")
    return apply_in_arrow(parts, ["part"], lambda group: _pack_tokens(group, firsts, most), _TOKEN_ROWS)


def _by_view(values: DataFrame, config: Config) -> DataFrame:
    """Repeat each timed value for each view that stores it, with `held` set if that view also holds it.

    A view stores a user's links of its left-out fold too, with weight 0, and an example reads those that came before
    its label. Without them, links would hardly be trained on a log whose baskets are large enough to span the folds.
    """
    view, views = F.col("view"), F.col("views")
    is_link = (F.col("side") == "user") & ~F.col("field").isin(list(config.attributes("user")))
    whole = F.lit([whole_of(number) for number in VIEWS])[view]
    rows = values.withColumn("view", F.explode(F.lit(list(VIEWS)))).withColumn("held", has_view(views, view))
    return rows.where(F.col("held") | (is_link & has_view(views, whole)))


def _pack_tokens(group: pa.Table, firsts: np.ndarray, most: int) -> pa.Table:
    """Pack the tokens of a group of nodes of one side into _TOKEN_ROWS.

    `firsts` has each feature's first token. A node keeps at most `most` tokens of a feature.
    """
    node, view, token, order, since, held = (
        group[name].to_numpy() for name in ("node", "view", "token", "order", "since", "held")
    )
    row = (node % _NODES_AT_ONCE).astype(np.int64) * (len(VIEWS) + 1) + view - EVERY_VIEW
    key = row * len(firsts) + np.searchsorted(firsts, token, "right") - 1
    counts = np.unique(key, return_counts=True)[1]
    kept = np.lexsort((held, since, token, order, key))[positions_in_rows(counts) < most]
    counts = np.minimum(counts, most)
    features = np.repeat(np.arange(len(counts)), counts)
    weights = held[kept] / np.maximum(np.bincount(features, held[kept]), 1)[features]
    given = group["weight"].to_numpy()[kept]
    weights = np.where(np.isnan(given), weights, given)
    _, starts, lengths = np.unique(row[kept], return_index=True, return_counts=True)
    return pa.table(
        {
            "node": node[kept[starts]],
            "tokens": Ragged.from_lengths(lengths, token[kept]).to_arrow(),
            "weights": Ragged.from_lengths(lengths, weights.astype(np.float32)).to_arrow(),
            "since": Ragged.from_lengths(lengths, since[kept]).to_arrow(),
            "side": pa.repeat("item" if group["part"][0].as_py() % 2 else "user", len(lengths)),
            "view": view[kept[starts]],
        }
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
