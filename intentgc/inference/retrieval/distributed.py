"""Build a FAISS index and search it, both on executors."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config.settings import Recommend
from intentgc.inference.ranking import RankingStep
from intentgc.inference.retrieval.index import Shard, exact_index
from intentgc.inference.retrieval.search import Sample, tuned_shard
from intentgc.inference.second_stage import ReasonedLists, SecondStage, make_lists
from intentgc.paths.events import EVENT_COLUMNS, Events
from intentgc.spark.frames import apply_in_arrow, collect_arrow
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, matrix_from_arrow, positions_in_rows, rebatch

RECALL_SAMPLE = 400
# Shards are loaded one at a time, once for this many queries, or for fewer if their lists are long.
_QUERIES_AT_ONCE, _ENTRIES_AT_ONCE = 50_000, 5_000_000
_ROWS_IN_A_BATCH = 100_000


@dataclass(frozen=True)
class Index:
    shards: tuple[StoragePath, ...]
    recall: float  # measured on a sample; 1 for exact search


def build_index(
    candidates: DataFrame,
    size: int,
    width: int,
    queries: DataFrame,
    k: int,
    settings: Recommend,
    folder: StoragePath,
    steps: Sequence[RankingStep] = (),
    exact: bool = False,
) -> Index:
    """Index `size` rows of (node, vector, and the steps' columns), tuned on `queries` (node, vector, excluded)."""
    shards = max(1, math.ceil(size * width * 4 / (settings.index_memory_mb * 2**20)))
    sample = None
    if size >= settings.exact_below and not exact:
        # Nodes are numbered in hash order, so the lowest numbers are a random sample.
        first = collect_arrow(queries.select("node", "vector", "excluded").orderBy("node").limit(RECALL_SAMPLE))
        if len(first):
            excluded = Ragged.from_arrow(first["excluded"])
            sample = Sample(matrix_from_arrow(first["vector"]), excluded, k, steps, queries.count())

    def build(rows: pa.Table) -> pa.Table:
        number, rows = rows["shard"][0].as_py(), rows.sort_by("node")
        vectors = np.ascontiguousarray(matrix_from_arrow(rows["vector"]))
        nodes, columns = rows["node"].to_numpy(), {step.column: rows[step.column].to_numpy() for step in steps}
        if sample is None:
            shard, recall = Shard(exact_index(vectors), nodes, columns), 1.0
        else:
            shard, recall = tuned_shard(vectors, nodes, columns, sample, settings.recall)
        shard.save(folder / f"shard-{number}")
        return pa.table({"shard": pa.array([number], pa.int32()), "recall": [recall]})

    step_columns = [step.column for step in steps]
    sharded = candidates.select("node", "vector", *step_columns, (F.col("node") % shards).alias("shard"))
    built = sorted(apply_in_arrow(sharded, ["shard"], build, "shard int, recall double").collect())
    recall = float(np.mean([row.recall for row in built])) if built else 1.0
    return Index(tuple(folder / f"shard-{row.shard}" for row in built), recall)


def search_index(
    queries: DataFrame,
    index: Index,
    k: int,
    steps: Sequence[RankingStep] = (),
    open_stage: Callable[[], SecondStage] | None = None,
) -> DataFrame:
    """Return (key, rank, found, score, group, because), as in `ReasonedLists`, for rows of (key, vector, excluded).

    For a second stage, which `open_stage` opens on an executor, the rows also have the columns of `Events`.
    """

    def search_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in rebatch(batches, min(_QUERIES_AT_ONCE, 1 + _ENTRIES_AT_ONCE // k)):
            vectors, excluded = matrix_from_arrow(rows["vector"]), Ragged.from_arrow(rows["excluded"])
            stage, events = (open_stage(), Events.from_arrow(rows)) if open_stage else (None, None)
            lists = make_lists(map(Shard.load, index.shards), vectors, excluded, k, steps, stage, events)
            yield from list_rows(rows["key"], lists)

    chosen = queries.select("key", "vector", "excluded", *(EVENT_COLUMNS if open_stage else ()))
    return chosen.mapInArrow(search_partition, "key string, rank int, found int, score float, group int, because int")


def list_rows(keys: pa.ChunkedArray, lists: ReasonedLists) -> Iterator[pa.RecordBatch]:
    """Yield a row for each entry. Keys are repeated a batch at a time, since an Arrow array holds only 2 GB of text."""
    real = lists.nodes >= 0
    lengths = real.sum(axis=1)
    found = {
        "key": np.repeat(np.arange(len(keys)), lengths),
        "rank": (positions_in_rows(lengths) + 1).astype(np.int32),
        "found": lists.nodes[real],
        "score": lists.scores[real],
        "group": lists.reasons[real].astype(np.int32),
        "because": lists.sources[real].astype(np.int32),
    }
    for start in range(0, int(lengths.sum()), _ROWS_IN_A_BATCH):
        part = {name: column[start : start + _ROWS_IN_A_BATCH] for name, column in found.items()}
        yield from pa.table(part | {"key": keys.take(part["key"])}).to_batches()
