"""Train several methods on one split, and score them all on the same pairs."""

import datetime as dt
import logging
import re
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config, load_config
from intentgc.config.loading import is_schema
from intentgc.config.sources import Source
from intentgc.dataset.views import FULL
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.errors import InputError, TrainingDiverged
from intentgc.evaluation.metrics import POPULARITY
from intentgc.experiments.chart import draw_comparison
from intentgc.experiments.methods import Peer, Variant, choose_methods, relations_setting
from intentgc.experiments.trials import Trial, require_library
from intentgc.inference.embedding import Embedder, embed
from intentgc.inference.passes import Vectors
from intentgc.model.folder import FINAL
from intentgc.node_store.arrays import vectors_at
from intentgc.node_store.scratch import free_executor_scratch
from intentgc.node_store.store import NodeStore
from intentgc.pipeline import evaluate
from intentgc.runs.records import Records
from intentgc.sources import Frames, read_events_between, read_ids
from intentgc.spark.compat import cores_of
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import matrix_to_arrow

log = logging.getLogger(__name__)

_TEST_SHARE = 0.1
_KEY_ADVICE = re.compile(r" (?:Set --test\.|Rows that --test\.|If it has no header|If its fields are not split).*")


@dataclass(frozen=True)
class _Fitted:
    scorer: evaluate.Scorer
    seconds: float
    steps: int | None
    settings: str


def default_folder(config: Config) -> StoragePath:
    return (Records(config).root if is_schema(config.output) else StoragePath(config.output)) / "comparison"


def compare(
    config: Config,
    spark: SparkSession,
    date: dt.date | None,
    names: Sequence[str] | None,
    test: str | Path | None,
    folder: StoragePath,
    frames: Frames | None = None,
    reuse: bool = True,
) -> pd.DataFrame:
    """Write comparison.csv and comparison.png to `folder`, and return the table."""
    methods = choose_methods(config, names)
    for library in {method.library for method in methods.values() if isinstance(method, Peer) and method.library}:
        require_library(library)
    folder.require_writable("--to")
    given = None if test is None else _read_test(spark, config, test)
    if date is None and given is None:
        date = _cut_date(spark, config, frames)
    prepared = Trial.prepared(spark, config, date, frames, reuse)
    users = evaluate.users_of(prepared, evaluate.later_events(prepared) if given is None else given)
    scratch = prepared.records.folder(prepared.id) / "scored"
    try:
        users.write.parquet((scratch / "users").for_spark)
        users = spark.read.parquet((scratch / "users").as_spark_pattern)
        if users.isEmpty():
            source = f"{test} has no pair" if test else f"From {prepared.date} on there is no event"
            raise InputError(f"{source} that is new for a user whom the training data has, so nothing can be scored.")
        graph = prepared.translated(relations_setting([name for one in methods.values() for name in one.relations]))
        # Methods are keyed by number, since their names hold attribute names, which may not suit a path or a column.
        keys, fitted = {name: f"m{number}" for number, name in enumerate(methods)}, dict[str, _Fitted]()
        for number, (name, method) in enumerate(methods.items(), start=1):
            log.info("Method %d of %d: %s", number, len(methods), name)
            try:
                fitted[keys[name]] = _fit(graph, method, scratch / keys[name])
            except TrainingDiverged as error:
                if number == len(methods) and not fitted:
                    raise
                log.warning("%s gets no scores. %s", name, error)
        scores = evaluate.score(graph, FULL, users, {key: fit.scorer for key, fit in fitted.items()})
    finally:
        scratch.remove()
        free_executor_scratch(spark)

    table = _table(keys, fitted, scores, config.evaluate.k)
    (folder / "comparison.csv").write(table.to_csv(index=False, float_format="%.6g").encode())
    what = Path(test).name if test else f"events from {prepared.date + dt.timedelta(config.evaluate.gap)}"
    title = f"recipe: {config.recipe}; scored on {what}: {table.users[0]:,} users, {table.pairs[0]:,} pairs"
    (folder / "comparison.png").write(draw_comparison(table, config.evaluate.k, title))
    return table


def _read_test(spark: SparkSession, config: Config, test: str | Path) -> DataFrame:
    columns = {"user_id": config.interactions.user, "item_id": config.interactions.item}
    try:
        return read_ids(spark, config, Source(path=str(StoragePath.given(test))), columns, "--test")
    except InputError as error:
        # The reader's advice names a source's config keys, and a flag has none.
        text = _KEY_ADVICE.sub("", str(error).replace("--test.path", "--test"))
        raise InputError(f"{text}\n--test takes Parquet, or UTF-8 CSV or JSON lines, with named columns.") from None


def _cut_date(spark: SparkSession, config: Config, frames: Frames | None) -> dt.date:
    """Choose the run date that holds out about a tenth of the events, in whole days.

    The validation slice cannot be the test set: it would favour the methods that stop early on it and then fit on it.
    """
    events = read_events_between(spark, config, None, None, frames)
    # Count by quarters of an hour, since every time zone's midnight falls on one.
    counts: Counter[dt.date] = Counter()
    for quarter, count in events.groupBy(F.floor(F.unix_seconds("time") / 900)).count().collect():
        counts[dt.datetime.fromtimestamp(quarter * 900, ZoneInfo(config.timezone)).date()] += count
    days = sorted(counts)
    if len(counts) < 2:
        raise InputError("The events span less than two days, so no later ones can be held out. Give --test.")
    from_each_day = np.cumsum([counts[day] for day in days][::-1])[::-1]
    cut = 1 + int(np.argmin(np.abs(from_each_day[1:] / from_each_day[0] - _TEST_SHARE)))
    log.info("Holding out the %s events from %s on", f"{from_each_day[cut]:,}", days[cut])
    return days[cut] - dt.timedelta(config.evaluate.gap)


def _fit(graph: Trial, method: Variant | Peer, path: StoragePath) -> _Fitted:
    if isinstance(method, Peer):
        return _fit_peer(graph, method, path)
    trial = graph.trained(*method.settings)
    model = trial.files.model()
    vectors, training = Vectors(path, trial.config, trial.files.sizes), model.description()["training"]
    embedder = Embedder(model.path, FINAL, FULL, trial.files.model_store(), vectors)
    embed(trial.spark, embedder, cores_of(trial.spark))
    return _Fitted(evaluate.scorer_of(trial, FULL, vectors), training["seconds"], training["step"], "")


def _fit_peer(graph: Trial, peer: Peer, path: StoragePath) -> _Fitted:
    from intentgc.experiments.baselines.selection import TrainingData, fit_best

    baseline, vocabulary = peer.load(), Vocabulary.load(graph.files.of("prepare") / "vocabulary.parquet")
    files = graph.files.store().with_relations_of(load_config(graph.config, [relations_setting(peer.relations)]))
    with tempfile.TemporaryDirectory() as scratch:
        store, started = NodeStore(files, Path(scratch)), time.monotonic()
        data_of_view = partial(TrainingData, graph.spark, store, vocabulary, graph.config, path / "work")
        embeddings = fit_best(baseline, data_of_view)
        seconds = time.monotonic() - started
    for side, vectors in (("user", embeddings.users), ("item", embeddings.items)):
        rows = {"node": np.arange(len(vectors), dtype=np.int32), "vector": matrix_to_arrow(vectors.astype(np.float32))}
        (path / side / "vectors.parquet").write_table(pa.table(rows))
    users, shape = graph.spark.read.parquet((path / "user").as_spark_pattern), embeddings.items.shape
    scorer = evaluate.Scorer(users, lambda scratch: vectors_at(path / "item", shape[0], shape[1], scratch))
    return _Fitted(scorer, seconds, None, embeddings.name)


def _table(
    keys: dict[str, str], fitted: dict[str, _Fitted], scores: dict[tuple[str, str], float], k: int
) -> pd.DataFrame:
    metrics = ["auc_uniform", "auc_category", "scaled_mrr", f"ndcg@{k}", f"ndcg@{k}_stderr", f"recall@{k}"]
    metrics += [f"ndcg@{k}/rare_items", "users", "pairs"]
    rows = []
    for name, key in {POPULARITY: POPULARITY, **keys}.items():
        fit = fitted.get(key)
        training = {"seconds": fit.seconds, "steps": fit.steps, "settings": fit.settings} if fit else {"settings": ""}
        rows.append({"method": name} | {metric: scores.get((key, metric), np.nan) for metric in metrics} | training)
    table = pd.DataFrame(rows, columns=["method", *metrics, "seconds", "steps", "settings"])
    return table.astype({"users": int, "pairs": int, "steps": "Int64"})
