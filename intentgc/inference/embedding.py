"""Embed all users and items on executors. Layers pass between them as files, so no vector is shuffled."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config, Side
from intentgc.inference.passes import Vectors, embeddings_name, plan_passes, side_of
from intentgc.node_store.scratch import executor_scratch
from intentgc.node_store.store import NodeStore, StoreFiles
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import matrix_to_arrow

if TYPE_CHECKING:
    from intentgc.inference.layers import LayerComputer

# `informed` is false for a node with no events and no tokens. A vector that is not `finite` is stored as zeros.
_VECTORS = "node int, vector array<float>, informed boolean, finite boolean"
_NODES_AT_ONCE = 4096
_NODES_IN_A_TASK = 200_000


@dataclass(frozen=True)
class Embedder:
    """A model, and for each view to embed the name of the weights to use."""

    config: Config
    model: StoragePath
    weights: dict[int, str]
    store: StoreFiles
    vectors: Vectors


def embed(spark: SparkSession, embedder: Embedder, cores: int) -> None:
    largest = max(embedder.store.sizes.values())
    tasks = max(min(cores, largest // _NODES_AT_ONCE), -(-largest // _NODES_IN_A_TASK))
    for number, names in enumerate(plan_passes(embedder.config)):

        def compute(batches: Iterable[pa.RecordBatch], names: Sequence[str] = names) -> Iterator[pa.RecordBatch]:
            for task in (task for batch in batches for task in batch["id"].to_pylist()):
                for view in embedder.weights:
                    for name in names:
                        size = embedder.store.sizes[side_of(name)]
                        yield from _vectors(embedder, view, name, task * size // tasks, (task + 1) * size // tasks)

        rows = spark.range(0, tasks, 1, tasks).mapInArrow(compute, f"{_VECTORS}, view int, name string")
        # Vectors neither compress nor repeat.
        writer = rows.write.options(compression="none", **{"parquet.enable.dictionary": "false"})
        writer.partitionBy("view", "name").parquet(embedder.vectors.of_pass(number).for_spark)


def read_embeddings(spark: SparkSession, vectors: Vectors, view: int, side: Side) -> DataFrame:
    return spark.read.schema(_VECTORS).parquet(vectors.path(view, embeddings_name(side)).as_spark_pattern)


def unit_vectors(embeddings: DataFrame, width: int, normalised: bool) -> DataFrame:
    """The towers' part of each embedding, without the trend, at length one."""
    vector = F.slice("vector", 1, width)
    if normalised:
        return embeddings.withColumn("vector", vector)
    length = F.sqrt(F.aggregate(vector, F.lit(1e-24), lambda total, value: total + value * value))
    scaled = F.transform(vector, lambda value: (value / F.col("length")).cast("float"))
    return embeddings.withColumn("length", length).withColumn("vector", scaled)


def _vectors(embedder: Embedder, view: int, name: str, first: int, end: int) -> Iterator[pa.RecordBatch]:
    computer, side = _computer(embedder, view), side_of(name)
    for start in range(first, end, _NODES_AT_ONCE):
        nodes = np.arange(start, min(end, start + _NODES_AT_ONCE), dtype=np.int32)
        vectors = computer.compute(name, nodes)
        finite = np.isfinite(vectors).all(axis=1)
        if name == embeddings_name(side):
            vectors[~finite] = 0
        tokens = sum(table.lengths[nodes] for table in computer.reader.store.tokens(side, view))
        known = computer.reader.activity[side].events[nodes] + tokens
        yield pa.RecordBatch.from_pydict(
            {
                "node": nodes,
                "vector": matrix_to_arrow(vectors),
                "informed": known > 0,
                "finite": finite,
                "view": np.full(len(nodes), view, np.int32),
                "name": pa.repeat(name, len(nodes)),
            }
        )


def _computer(embedder: Embedder, view: int) -> "LayerComputer":
    from intentgc.inference.layers import LayerComputer  # torch loads on executors, and never in the driver
    from intentgc.node_store.reader import ViewReader

    scratch = executor_scratch()
    model, vocabulary = _loaded(embedder.model, embedder.weights[view], embedder.vectors.folder)
    reader = ViewReader(NodeStore(embedder.store, scratch), view, embedder.config)
    stored = lru_cache(lambda name: embedder.vectors.matrix(view, name, scratch))
    return LayerComputer(model, vocabulary, reader, stored)


@lru_cache(maxsize=2)
def _loaded(path: StoragePath, weights: str, output: StoragePath) -> tuple:
    """Read the model once for all passes. Python workers outlive a run, so the run's `output` is part of the key."""
    from intentgc.model.folder import ModelFolder

    folder = ModelFolder(path)
    return folder.load(weights), folder.vocabulary()
