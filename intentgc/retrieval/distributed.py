"""Build a FAISS index and search it, both on executors."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config.settings import Recommend
from intentgc.node_store.scratch import executor_scratch
from intentgc.retrieval.index import Shard, count_shards, exact_index, index_like, mapped
from intentgc.retrieval.search import Excluding, Sample, search, tuned_shard
from intentgc.spark.frames import apply_in_arrow, collect_arrow
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, matrix_from_arrow, rebatch

RECALL_SAMPLE = 2000
_QUERIES_AT_ONCE, _ENTRIES_AT_ONCE = 50_000, 5_000_000
_ROWS_IN_A_BATCH = 100_000


@dataclass(frozen=True)
class Index:
    shards: tuple[StoragePath, ...]
    recall: float  # measured on a sample; 1 for exact search


def queries_at_once(k: int) -> int:
    """Shards are loaded one at a time, once for so many queries."""
    return min(_QUERIES_AT_ONCE, 1 + _ENTRIES_AT_ONCE // k)


def first_rows(queries: DataFrame) -> pa.Table:
    """The queries that an index is tuned on. Nodes are numbered in hash order, so the lowest are a random sample."""
    return collect_arrow(queries.orderBy("node").limit(RECALL_SAMPLE))


@dataclass(frozen=True)
class IndexPlan:
    """How the shards of an index are built. It is exact without a sample."""

    folder: StoragePath
    shards: int
    sample: Sample | None
    recall: float

    def save_shard(self, number: int, vectors: np.ndarray, nodes: np.ndarray) -> float | None:
        """Write a shard. Returns its recall, unless it copies the cells and the probes of the first."""
        first, measured = self.folder / "shard-0", None
        if self.sample is None:
            shard, measured = Shard(exact_index(vectors), nodes), 1.0
        elif number and first.names():
            shard = Shard(index_like(Shard.load(first), vectors, self.sample.vectors), nodes)
        else:
            shard, measured = tuned_shard(vectors, nodes, self.sample, self.recall, self.shards)
        shard.save(self.folder / f"shard-{number}")
        return measured


def build_in_turn(shards: int, build: Callable[[range], DataFrame]) -> float:
    """Build the first shard, and then all others. `build` gives a `recall` for each, and this returns the index's."""
    rounds = filter(None, [range(1), range(1, shards)])
    recalls = [row.recall for numbers in rounds for row in build(numbers).collect() if row.recall is not None]
    return float(np.mean(recalls)) if recalls else 1.0


def build_index(
    candidates: DataFrame, size: int, width: int, queries: DataFrame, k: int, settings: Recommend, folder: StoragePath
) -> Index:
    """Index `size` rows of (node, vector), to find the neighbours of `queries`, which are such rows too."""
    sample = None
    if size >= settings.exact_below and len(first := first_rows(queries.select("node", "vector"))):
        sample = Sample(matrix_from_arrow(first["vector"]), not_themselves(first), k, queries.count())
    plan = IndexPlan(folder, count_shards(size, width, settings.index_memory_mb), sample, settings.recall)

    def save(rows: pa.Table) -> pa.Table:
        number, rows = rows["shard"][0].as_py(), rows.sort_by("node")
        vectors, nodes = np.ascontiguousarray(matrix_from_arrow(rows["vector"])), rows["node"].to_numpy()
        return pa.table({"recall": pa.array([plan.save_shard(number, vectors, nodes)], pa.float64())})

    def build(numbers: range) -> DataFrame:
        rows = candidates.select("node", "vector", (F.col("node") % plan.shards).alias("shard"))
        rows = rows.where(F.col("shard").between(numbers[0], numbers[-1]))
        return apply_in_arrow(rows, ["shard"], save, "recall double")

    recall = build_in_turn(plan.shards, build)
    return Index(tuple(folder / name for name in folder.names()), recall)


def find_neighbors(queries: DataFrame, index: Index, k: int, fits_a_machine: bool) -> DataFrame:
    """Return (key, rank, found, score) for rows of (key, node, vector).

    An index that may not fit a machine, such as one of all users, is read a shard at a time.
    """

    def search_rows(rows: pa.Table) -> Iterator[pa.RecordBatch]:
        shards = mapped(index.shards, executor_scratch()) if fits_a_machine else map(Shard.load, index.shards)
        nodes, scores = search(shards, matrix_from_arrow(rows["vector"]), not_themselves(rows), k)
        return list_rows(rows["key"], nodes >= 0, lambda at: {"found": nodes[at], "score": scores[at]})

    def search_partition(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return chain.from_iterable(map(search_rows, rebatch(batches, queries_at_once(k))))

    return queries.select("key", "node", "vector").mapInArrow(
        search_partition, "key string, rank int, found int, score float"
    )


def not_themselves(rows: pa.Table) -> Excluding:
    return Excluding(Ragged.from_padded(rows["node"].to_numpy()[:, None]))


def list_rows(
    keys: pa.ChunkedArray, is_real: np.ndarray, columns: Callable[[tuple[np.ndarray, np.ndarray]], dict]
) -> Iterator[pa.RecordBatch]:
    """Yield key, rank and the `columns` at each real position of a matrix of lists.

    It works a batch at a time, since an Arrow array holds only 2 GB of text.
    """
    rows, places = np.nonzero(is_real)
    for start in range(0, len(rows), _ROWS_IN_A_BATCH):
        at = rows[start : start + _ROWS_IN_A_BATCH], places[start : start + _ROWS_IN_A_BATCH]
        yield from pa.table({"key": keys.take(at[0]), "rank": (at[1] + 1).astype(np.int32), **columns(at)}).to_batches()
