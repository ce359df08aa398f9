"""Score a run against the events after its date, or else against its validation slice."""

import datetime as dt
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config.lists import RECOMMEND
from intentgc.dataset.events import event_seconds
from intentgc.dataset.views import FULL, SHARED_USERS, VALIDATION
from intentgc.evaluation.lists import Lister, given_lists, item_knn, own_most_bought
from intentgc.evaluation.metrics import ITEM_KNN, MODEL, MOST_BOUGHT, POPULARITY, PUBLISHED, TRENDING, all_metrics
from intentgc.evaluation.named_lists import score_lists
from intentgc.evaluation.pairs import held_out_users, unknown_before, with_vectors
from intentgc.evaluation.ranking import Catalogue, rank_items
from intentgc.inference.embedding import Embedder, embed, read_embeddings
from intentgc.inference.list_files import ListFiles
from intentgc.inference.list_tasks import make_lists
from intentgc.inference.passes import Vectors, embeddings_name
from intentgc.lists.kinds import learners_of
from intentgc.model.folder import BEFORE_SLICE
from intentgc.node_store.scratch import executor_scratch
from intentgc.node_store.store import NodeStore
from intentgc.pipeline import list_keys
from intentgc.runs.run import Run
from intentgc.sources import read_events_between
from intentgc.spark.compat import cores_of
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import cached, literal_frame
from intentgc.storage.paths import StoragePath
from intentgc.storage.schema import METRICS, RECOMMENDATIONS
from intentgc.utils.ranks import SharedOrder

log = logging.getLogger(__name__)

_USERS_FOR_NAMED_LISTS = 10_000  # each list is made again for them, and so is each of its baselines


@dataclass(frozen=True)
class Scorer:
    """The user and item vectors of one model."""

    users: DataFrame  # (node, vector)
    items: Callable[[Path], np.ndarray]  # called on an executor, with its scratch folder


def evaluate(run: Run) -> None:
    """Write a run's metrics. Scoring it again replaces the metrics of that split, and keeps those of the other."""
    earlier = run.stages.get("evaluate")
    # If prepare took every row, there are no later ones, and the source need not be read again.
    maybe_later = earlier is not None or run.stages["prepare"].counts["interactions.filtered"] > 0
    with run.stage("evaluate") as record:
        later = later_events(run) if maybe_later else None
        split, view, users = held_out(run, later)
        scores = {} if users is None else _score_run(run, view, users, later)
        kept = {key: value for key, value in earlier.figures.items() if not key.startswith(split)} if earlier else {}
        record.figures = kept | {f"{split}:{model}:{metric}": value for (model, metric), value in scores.items()}
        run.write(METRICS, _metrics_frame(run, record.figures), replace=earlier is not None)
        if not scores:
            log.warning("There are no later events and no validation slice to score this run on")
        elif split == "validation":
            log.info("There are no later events, so the metrics are those of the validation slice")


def held_out(run: Run, later: DataFrame | None) -> tuple[str, int, DataFrame | None]:
    """Choose the split to score on. Returns its name, the view that precedes it, and its users with their items."""
    if later is not None:
        users = users_of(run, later)
        if not users.isEmpty():
            return "test", FULL, users
    # A model of an earlier run may have learned from this run's slice.
    if "train" not in run.stages:
        return "validation", VALIDATION, None
    pairs = _validation_events(run, run.config.recommend.exclude_seen)
    if (late := run.load_if_saved("prepare", "late_items")) is not None:
        pairs = pairs.join(late.select(F.col("node").alias("late")), F.col("item") == F.col("late"), "left")
        pairs = pairs.withColumn("item", F.when(F.col("late").isNull(), F.col("item")))
    pairs = pairs.join(run.load("prepare", "histories").where(F.col("trained") > 0), "node", "left_semi")
    return "validation", VALIDATION, _sample_users(run, pairs, VALIDATION)


def _validation_events(run: Run, exclude_seen: bool) -> DataFrame:
    events = run.load("prepare", "events").where("held_out")
    if since := run.stages["train"].counts.get("warm_since"):
        events = unknown_before(events, since, exclude_seen)
    return events.withColumnRenamed("user", "node")


def _numbered(run: Run, later: DataFrame) -> DataFrame:
    """Add node, item and seconds to the later events whose user and item the run knows."""
    events = later.withColumn("seconds", event_seconds(later)).join(
        run.ids("user", "node", "user_id"), "user_id", "inner"
    )
    return events.join(run.item_nodes("item", "item_id"), "item_id", "inner")


def _sample_users(run: Run, pairs: DataFrame, view: int) -> DataFrame:
    config = run.config
    return held_out_users(pairs, run.seen_items(), view, config.recommend.exclude_seen, config.evaluate.max_users)


def later_events(run: Run) -> DataFrame:
    """Read the events of the test period from the sources."""
    settings = run.config.evaluate
    first = run.date + dt.timedelta(settings.gap)
    end = first + dt.timedelta(settings.horizon) if settings.horizon else None
    return read_events_between(run.spark, run.config, first, end, run.frames)


def users_of(run: Run, later: DataFrame) -> DataFrame:
    """The users to score on pairs (user_id, item_id) that come after all of the run's events."""
    pairs = later.join(run.ids("user", "node", "user_id"), "user_id", "inner")
    pairs = pairs.join(run.item_nodes("item", "item_id"), "item_id", "left")
    pairs = pairs.withColumn("item_id", F.when(F.col("item").isNull(), F.col("item_id")))  # variants count as one
    return _sample_users(run, pairs, FULL)


def scorer_of(run: Run, view: int, vectors: Vectors) -> Scorer:
    users = read_embeddings(run.spark, vectors, view, "user")
    return Scorer(users, lambda scratch: vectors.matrix(view, embeddings_name("item"), scratch))


def _score_run(run: Run, view: int, users: DataFrame, later: DataFrame | None) -> dict[tuple[str, str], float]:
    scratch = run.files.of("evaluate") / f"work-{uuid4().hex}"
    with cached(users.repartition(cores_of(run.spark), "node")) as users:
        try:
            vectors = run.files.vectors() if view == FULL else validation_vectors(run, users, scratch / "vectors")
            actions = [partial(_score_recommendations, run, view, users, vectors, scratch / "recommend")]
            if "lists" in run.stages:
                events = _validation_events(run, False) if later is None or view != FULL else _numbered(run, later)
                actions.append(partial(_score_named_lists, run, view, events, vectors, scratch / "lists"))
            return {key: value for scores in run_concurrently(run.spark, *actions) for key, value in scores.items()}
        finally:
            scratch.remove()


def _score_recommendations(
    run: Run, view: int, users: DataFrame, vectors: Vectors, folder: StoragePath
) -> dict[tuple[str, str], float]:
    """Score the lists as they are published, beside the towers' vectors and the baselines."""
    if view == FULL:
        rows = run.read(RECOMMENDATIONS)
    else:
        asked = users.join(run.read(RECOMMENDATIONS), "user_id", "left_semi") if run.config.recommend.users else users
        rows = validation_lists(run, asked, validation_files(run, vectors, folder), run.config.evaluate.k)
    return score(run, view, users, {MODEL: scorer_of(run, view, vectors)}, {PUBLISHED: rows}, with_baselines=True)


def validation_vectors(run: Run, users: DataFrame, folder: StoragePath) -> Vectors:
    """Embed the items and the shards of `users`, with the weights from before the validation slice."""
    vectors, store = replace(run.files.vectors(), folder=folder), run.files.model_store()
    last = users.agg(F.max(store.shards.of(F.col("node")))).collect()[0][0] or 0
    embedder = Embedder(run.files.model().path, BEFORE_SLICE, VALIDATION, store, vectors, rounds=False)
    embed(run.spark, embedder, cores_of(run.spark), shards=last + 1)
    return vectors


def validation_files(run: Run, vectors: Vectors, indexes: StoragePath) -> ListFiles:
    return replace(run.files.lists("infer"), vectors=vectors, view=VALIDATION, indexes=indexes)


def validation_lists(run: Run, users: DataFrame, files: ListFiles, k: int) -> DataFrame:
    """The first k of the lists that the run would have published before the slice, as (user_id, rank, item_id)."""
    keys = list_keys.users_of(run, files).join(users.select("node"), "node", "left_semi")
    keys = list_keys.describe_users(run, "infer", files, [RECOMMEND], keys).repartition(cores_of(run.spark), "node")
    size = run.stages["infer"].counts.get("eligible", run.size("item"))  # earlier formats did not count them
    list_keys.save_indexes(run, files, keys, [RECOMMEND], {RECOMMEND: size})
    rows = make_lists(keys, files, [RECOMMEND], run.now, min(k, run.config.recommend.k))
    return rows.withColumnRenamed("key", "user_id")


def _score_named_lists(
    run: Run, view: int, events: DataFrame, vectors: Vectors, folder: StoragePath
) -> dict[tuple[str, str], float]:
    """Score them on held-out `events` (node, item, weight, seconds). Their baselines learn what they need here."""
    files = run.files.lists("lists")
    if view == VALIDATION:
        files = replace(files, vectors=vectors, view=view, indexes=folder, learned=())
    files = replace(files, learned=(*files.learned, folder / "learned"))
    list_keys.save_learned(run, files, learners_of(files.lists.values(), files.settings))
    # Nodes are numbered by a hash, so the lowest numbers are a random sample.
    is_sampled = F.col("node") < min(run.config.evaluate.max_users, _USERS_FOR_NAMED_LISTS)
    later = F.array_sort(F.collect_list(F.struct("seconds", "item", F.col("weight").cast("float").alias("weight"))))
    later_events = (
        events.where(is_sampled)
        .groupBy("node")
        .agg(*(later[n].alias(f"later_{n}") for n in ("item", "weight", "seconds")))
    )
    has_audience = any(settings.shape.lists_users for settings in files.lists.values())
    users = (
        list_keys.users_of(run, files).where(is_sampled).join(later_events, "node", "left" if has_audience else "inner")
    )
    users = list_keys.describe_users(run, "lists", files, list(files.lists), users)
    users = users.withColumn(
        "lists", F.lit([name for name, one in files.lists.items() if not one.users]).cast("array<string>")
    )
    if (chosen := run.load_if_saved("lists", "chosen")) is not None:
        users = users.join(chosen.groupBy("key").agg(F.collect_list("list").alias("chosen")), "key", "left")
        users = users.withColumn(
            "lists", F.when(F.col("chosen").isNull(), F.col("lists")).otherwise(F.concat("lists", "chosen"))
        )
    cut = None
    if has_audience and view == VALIDATION:
        cut = run.load("prepare", "events").where(~F.col("held_out")).agg(F.max("seconds")).collect()[0][0]
    return score_lists(
        users.repartition(cores_of(run.spark), "node"), files, run.config.evaluate.k, run.size("user"), cut
    )


def score(
    run: Run,
    view: int,
    users: DataFrame,
    scorers: Mapping[str, Scorer],
    lists: Mapping[str, DataFrame],
    with_baselines: bool = False,
) -> dict[tuple[str, str], float]:
    """Compute the metrics of the given models and of the two popularity baselines, by (model, metric).

    `lists` have (user_id, rank, item_id), under names that start with PUBLISHED. `with_baselines` adds the metrics of
    item kNN, and of the users' own items if those may be listed.
    """
    files, paths, levels = run.files.store(), run.files.paths(), run.config.train.category_levels
    repeats, given = run.config.recommend.allows_repeats, {model: given_lists(model) for model in lists}
    for model, entries in lists.items():
        users = users.join(_as_arrays(run, entries, model), "user_id", "left")
    if PUBLISHED in lists:  # a user who was not asked for is left out, and any other without a list scores nothing
        users = users.withColumn("has_list", F.col(PUBLISHED).isNotNull() | F.lit(not run.config.recommend.users))

    def open_baselines(popularity: np.ndarray) -> dict[str, Lister]:
        listers: dict[str, Lister] = {}
        if (table := paths.table(SHARED_USERS, view, executor_scratch())) is not None:
            listers[ITEM_KNN] = item_knn(table)
        return listers | ({MOST_BOUGHT: own_most_bought(popularity)} if repeats else {})

    item_vectors = {model: scorer.items for model, scorer in scorers.items()}

    def open_catalogue() -> Catalogue:
        store = NodeStore(files, executor_scratch())
        activity = store.activity("item", view)
        vectors = {model: load(executor_scratch()) for model, load in item_vectors.items()}
        shared = {POPULARITY: SharedOrder(activity.events), TRENDING: SharedOrder(activity.demand)}
        absent = store.late_items if view == VALIDATION else np.empty(0, int)
        categories = [store.categories[level] for level in levels]
        listers = given | (open_baselines(activity.events) if with_baselines else {})
        return Catalogue(activity.events, categories, vectors, shared, absent, listers)

    k = run.config.evaluate.k
    rows = with_vectors(users, {model: scorer.users for model, scorer in scorers.items()})
    rows = rows.repartition(cores_of(run.spark), "node")
    return all_metrics(rank_items(rows, open_catalogue, k, run.config.recommend.exclude_seen), k, run.size("item"))


def _as_arrays(run: Run, entries: DataFrame, name: str) -> DataFrame:
    """Return user_id, and as the column `name` the nodes at the top of that user's list."""
    top = entries.where(F.col("rank") <= run.config.evaluate.k)
    top = top.join(run.item_nodes("found", "item_id"), "item_id", "inner")
    return top.groupBy("user_id").agg(F.sort_array(F.collect_list(F.struct("rank", "found")))["found"].alias(name))


def by_key(figures: Mapping[str, float]) -> dict[tuple[str, str, str], float]:
    """Split the "split:model:metric" keys of this stage's figures into tuples."""
    metrics = {}
    for key, value in figures.items():
        split, model, metric = key.split(":", 2)
        metrics[split, model, metric] = value
    return metrics


def _metrics_frame(run: Run, figures: Mapping[str, float]) -> DataFrame:
    rows = [dict(zip(METRICS.columns, (*key, value), strict=True)) for key, value in by_key(figures).items()]
    return literal_frame(run.spark, rows, METRICS.schema)
