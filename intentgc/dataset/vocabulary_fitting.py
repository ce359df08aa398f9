"""Fit a vocabulary. Its size is capped, so it may pass through the driver."""

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config import KINDS, SIDES, Config
from intentgc.dataset.vectors import fit_projections
from intentgc.dataset.vocabulary import (
    FIELD,
    ITEM_EVENTS,
    ITEM_ID,
    LEVELS,
    USER_EVENTS,
    VISITOR_EVENTS,
    VISITORS,
    Vocabulary,
    all_features,
)
from intentgc.spark.frames import collect_arrow

_NONE = pa.array([], pa.string())
_BUCKETS = 16
_QUANTILE_SAMPLE = 100_000


def fit_vocabulary(
    attributes: DataFrame, events: DataFrame, config: Config, vectors: DataFrame | None = None
) -> Vocabulary:
    edges = _bucket_edges(attributes, config)
    values = {ITEM_EVENTS: LEVELS, USER_EVENTS: LEVELS, VISITOR_EVENTS: LEVELS}
    values |= {FIELD + name: [str(bucket) for bucket in range(len(cuts) + 1)] for name, cuts in edges.items()}
    projections = {} if vectors is None else fit_projections(vectors, config)
    values |= {feature: [f"{axis:05}" for axis in range(matrix.shape[1])] for feature, matrix in projections.items()}
    of_feature = {feature: pa.array(sorted(listed), pa.string()) for feature, listed in values.items()}
    # Values stay in Arrow: as Python strings, a full vocabulary would take several times the memory.
    frequent = _frequent_values(attributes, events, config)
    for feature in frequent["feature"].unique().to_pylist():
        found = frequent.filter(pc.field("feature") == feature)["value"].chunks
        of_feature[feature] = pa.chunked_array([*found, of_feature.get(feature, _NONE)], pa.string()).unique().sort()

    parts = []
    for feature in all_features(config):
        source = FIELD + feature.removeprefix(VISITORS) if feature.startswith(VISITORS) else feature
        tokens = pa.concat_arrays([pa.nulls(1, pa.string()), of_feature.get(source, _NONE)])
        parts.append(pa.table({"feature": pa.repeat(feature, len(tokens)), "value": tokens}))
    return Vocabulary(pa.concat_tables(parts), edges, projections)


def _frequent_values(attributes: DataFrame, events: DataFrame, config: Config) -> pa.Table:
    settings = config.features
    # Only links and attributes on event rows can give a node the same value twice.
    may_repeat = F.col("field").isin([*config.links, *(name for side in SIDES for name in config.timed_fields(side))])
    values = attributes.where(F.col("value").isNotNull()).select("field", "value", "side", "node")
    of_fields = (
        values.where(~may_repeat)
        .union(values.where(may_repeat).distinct())
        .groupBy(F.concat(F.lit(FIELD), "field").alias("feature"), "value")
        .count()
        .where(F.col("count") >= settings.min_count)
    )
    of_ids = events.groupBy(F.lit(ITEM_ID).alias("feature"), F.col("item_id").alias("value")).count()
    rank = F.row_number().over(Window.partitionBy("feature").orderBy(F.desc("count"), "value"))
    cap = F.when(F.col("feature") == ITEM_ID, settings.max_item_ids).otherwise(settings.max_vocabulary)
    kept = of_fields.union(of_ids).withColumn("rank", rank).where(F.col("rank") <= cap)
    return collect_arrow(kept.select("feature", "value"))


def _bucket_edges(attributes: DataFrame, config: Config) -> dict[str, list[float]]:
    """Find the bucket edges of each numeric attribute, as exact quantiles of a sample.

    Node numbers follow a hash, so the nodes with the lowest numbers are a random sample.
    """
    names = {name for side in SIDES for name, kind in config.fields(side).items() if KINDS[kind].is_numeric}
    if not names:
        return {}
    sample = attributes.where(F.col("number").isNotNull() & (F.col("node") < _QUANTILE_SAMPLE))
    shares = F.lit([bucket / _BUCKETS for bucket in range(_BUCKETS)])
    quantiles = {row[0]: row[1] for row in sample.groupBy("field").agg(F.percentile("number", shares)).collect()}
    return {name: sorted(set(quantiles.get(name, []))) for name in sorted(names)}
