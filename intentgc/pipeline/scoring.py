"""Score given pairs as a published run's lists score them."""

import datetime as dt

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.dataset.views import FULL
from intentgc.inference.pairs import path_parts, scored_pairs
from intentgc.runs import publishing, reading
from intentgc.storage.schema import ITEM_EMBEDDINGS, RUNS, USER_EMBEDDINGS
from intentgc.storage.tables import Tables, sql_text


def score_published(pairs: DataFrame, spark: SparkSession, config: Config, date: dt.date | None) -> DataFrame:
    """The towers' score needs only the tables. A run that has a second stage needs its files too."""
    tables = Tables(spark, config.output)
    publication = publishing.published(tables, date)
    scored = scored_pairs(pairs, *reading.read_pinned(tables, [USER_EMBEDDINGS, ITEM_EMBEDDINGS], publication))
    inferred = tables.collect(RUNS, f"stage = 'infer' AND run_id = {sql_text(publication.run_id)}", "counts")
    if not any(row.counts.get("paths") for row in inferred):
        return scored
    run = publishing.open_published(spark, config, publication.date)
    if run.id != publication.run_id:  # a rerun has just replaced it
        return score_published(pairs, spark, config, date)
    run.files.require_whole()
    weights = run.files.path_weights(run.config)
    assert weights is not None

    user_id, item_id = (F.col(name).cast("string") for name in ("user_id", "item_id"))
    users, items = run.ids("user", "node", "__user"), run.ids("item", "found", "__item")
    known = pairs.select(user_id.alias("__user"), item_id.alias("__item")).join(users, "__user").join(items, "__item")
    wanted = run.seen_items().with_events(known.groupBy("node").agg(F.collect_set("found").alias("wanted")), FULL)
    added = path_parts(wanted, weights, run.files.paths()).join(users, "node").join(items, "found")
    added = added.select("__user", "__item", F.col("paths").alias("__paths"))
    joined = scored.join(added, (user_id == F.col("__user")) & (item_id == F.col("__item")), "left")
    return joined.withColumn("score", F.col("score") + F.col("__paths")).drop("__user", "__item", "__paths")
