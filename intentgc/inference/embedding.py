"""Embed users and items on executors, one layer at a time.

Every executor maps the items' vectors. A task holds one range of users, and a join brings it their neighbours' vectors.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config, Side
from intentgc.inference.neighbor_means import NeighborMeans
from intentgc.inference.passes import (
    Vectors,
    embeddings_name,
    layer_name,
    layers_read,
    means_name,
    plan_passes,
    side_of,
)
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.scratch import executor_scratch
from intentgc.node_store.store import NodeStore, StoreFiles
from intentgc.spark.compat import cores_of
from intentgc.spark.frames import stream_groups, union_all
from intentgc.storage.node_files import rounded
from intentgc.storage.paths import StoragePath
from intentgc.utils.machine import return_freed_memory
from intentgc.utils.ragged import matrix_from_arrow, matrix_to_arrow
from intentgc.utils.ranges import Ranges

# `informed` is false for a node with no events and no tokens. A vector that is not `finite` is stored as zeros.
_VECTORS = "node int, vector array<float>, informed boolean, finite boolean"
_NODES_AT_ONCE = 4096
_NODES_IN_A_TASK = 50_000
_HALF_PRECISION = 11


@dataclass(frozen=True)
class Embedder:
    """One model on one view of a graph."""

    model: StoragePath
    weights: str
    view: int
    store: StoreFiles
    vectors: Vectors
    rounds: bool = True  # whether embeddings are rounded to half precision

    @property
    def config(self) -> Config:
        return self.vectors.config


def embed(spark: SparkSession, embedder: Embedder, cores: int, shards: int | None = None) -> None:
    """Write the arrays of all items, and of the users of the first `shards`, by default all."""
    store, shards = embedder.store, shards or embedder.store.shards.count
    items, users = _tasks(Ranges(store.sizes["item"]), cores), _tasks(store.shards, -(-cores // shards))
    for number, names in enumerate(plan_passes(embedder.config)):
        parts = [
            _user_vectors(spark, embedder, name, users, shards * users.count // store.shards.count)
            for name in names
            if side_of(name) == "user"
        ]
        if of_items := [name for name in names if side_of(name) == "item"]:
            parts.append(_item_vectors(spark, embedder, of_items, items))
        writer = union_all(parts).withColumn("view", F.lit(embedder.view)).write.option("compression", "none")
        writer.partitionBy("view", "name").parquet(embedder.vectors.of_pass(number).for_spark)


def prepare_workers(spark: SparkSession) -> None:
    """Have Spark's Python workers give back what translation left, and import torch ahead of `embed`.

    Training needs that memory. The import takes seconds, and the workers keep it.
    """

    def prepare(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return_freed_memory()
        pa.default_memory_pool().release_unused()
        import_module("intentgc.inference.layers")
        yield from batches

    cores = cores_of(spark)
    spark.range(0, cores, 1, cores).mapInArrow(prepare, "id long").collect()


def remove_item_layers(embedder: Embedder) -> None:
    """Remove the items' arrays that only later passes read. Serving computes them again, which is quick."""
    for name in (name for names in plan_passes(embedder.config) for name in names):
        if side_of(name) == "item" and name != embeddings_name("item"):
            embedder.vectors.path(embedder.view, name).remove()


def read_embeddings(spark: SparkSession, vectors: Vectors, view: int, side: Side) -> DataFrame:
    return _read(spark, vectors.path(view, embeddings_name(side)))


def unit_vectors(embeddings: DataFrame, width: int, normalised: bool) -> DataFrame:
    """The towers' part of each embedding, without the trend, at length one."""
    vector = F.slice("vector", 1, width)
    if normalised:
        return embeddings.withColumn("vector", vector)
    length = F.sqrt(F.aggregate(vector, F.lit(1e-24), lambda total, value: total + value * value))
    scaled = F.transform(vector, lambda value: (value / F.col("length")).cast("float"))
    return embeddings.withColumn("length", length).withColumn("vector", scaled)


def _tasks(ranges: Ranges, cores: int) -> Ranges:
    """Cut each range for some cores, into pieces that are neither tiny nor large."""
    size = len(ranges[0])
    return ranges.split(max(min(cores, size // _NODES_AT_ONCE), -(-size // _NODES_IN_A_TASK)))


def _item_vectors(spark: SparkSession, embedder: Embedder, names: Sequence[str], tasks: Ranges) -> DataFrame:
    def compute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        reader = ViewReader(NodeStore(embedder.store, executor_scratch()), embedder.view, embedder.config)
        for task in (task for batch in batches for task in batch["id"].to_pylist()):
            for name in names:
                yield from _vectors(embedder, reader, name, tasks[task])

    return spark.range(0, tasks.count, 1, tasks.count).mapInArrow(compute, f"{_VECTORS}, name string")


def _user_vectors(spark: SparkSession, embedder: Embedder, name: str, tasks: Ranges, count: int) -> DataFrame:
    """Compute the first `count` of the ranges."""
    layers = layers_read(embedder.config, name)

    def compute(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        first = next(batches)
        users = tasks[first["task"][0].as_py()]
        reader = ViewReader(NodeStore(embedder.store, executor_scratch(), users), embedder.view, embedder.config)
        means = {}
        if layers:
            neighbors = reader.neighborhoods("user", np.arange(len(users), dtype=np.int32)).neighbors
            sums = NeighborMeans(neighbors, layers, embedder.config.model.width)
            for rows in chain([first], batches):
                nodes = rows["node"].to_numpy() - users.start
                sums.add(nodes, rows["layer"].to_numpy(), matrix_from_arrow(rows["vector"]))
            means = {means_name(layer): sums.of_layer(layer) for layer in range(layers)}
        yield from _vectors(embedder, reader, name, users, means)

    if layers:
        rows = _neighbor_vectors(spark, embedder, layers, tasks).where(F.col("task") < count)
    else:
        rows = spark.range(0, count, 1, 1).select(F.col("id").alias("task"), F.lit(0).alias("node"))
    # Sorted, so that sums do not depend on partitioning. Spare partitions keep two tasks from sharing one.
    return stream_groups(rows, ["task"], compute, f"{_VECTORS}, name string", 3 * count, ["node"])


def _neighbor_vectors(spark: SparkSession, embedder: Embedder, layers: int, tasks: Ranges) -> DataFrame:
    """Return (task, node, layer, vector), once for each task whose users have that node as a neighbour, or are it."""
    store, view = embedder.store, embedder.view
    folders = [store.neighbor_folder(relation, view) for relation in store.relations if relation.side == "user"]
    wanted = spark.range(tasks.nodes).select(tasks.of(F.col("id")).alias("task"), F.col("id").cast("int").alias("node"))
    if listed := [folder.as_spark_pattern for folder in folders if folder.exists()]:
        lists = spark.read.schema("node int, neighbors array<int>").option("recursiveFileLookup", True).parquet(*listed)
        wanted = wanted.union(lists.select(tasks.of(F.col("node")), F.explode("neighbors")))
    vectors = union_all(
        _read(spark, embedder.vectors.path(view, layer_name("user", layer))).withColumn("layer", F.lit(layer))
        for layer in range(layers)
    )
    return wanted.distinct().join(vectors, "node", "inner").select("task", "node", "layer", "vector")


def _read(spark: SparkSession, path: StoragePath) -> DataFrame:
    return spark.read.schema(_VECTORS).parquet(path.as_spark_pattern)


def _vectors(
    embedder: Embedder, reader: ViewReader, name: str, nodes: range, means: Mapping[str, np.ndarray] = {}
) -> Iterator[pa.RecordBatch]:
    from intentgc.inference.layers import LayerComputer  # torch loads on executors, and never in the driver

    @cache
    def stored(name: str) -> np.ndarray:
        return means[name] if name in means else embedder.vectors.matrix(embedder.view, name, executor_scratch())

    model, vocabulary = _loaded(embedder.model, embedder.weights, embedder.vectors.folder)
    computer, side = LayerComputer(model, vocabulary, reader, stored), side_of(name)
    for start in range(nodes.start, nodes.stop, _NODES_AT_ONCE):
        numbers = np.arange(start, min(nodes.stop, start + _NODES_AT_ONCE), dtype=np.int32)
        rows = numbers - nodes.start if side == "user" else numbers
        vectors = computer.compute(name, rows)
        finite = np.isfinite(vectors).all(axis=1)
        if name == embeddings_name(side):
            vectors[~finite] = 0
            vectors = rounded(vectors, _HALF_PRECISION) if embedder.rounds else vectors
        tokens = sum(table.lengths[rows] for table in reader.store.tokens(side, embedder.view))
        yield pa.RecordBatch.from_pydict(
            {
                "node": numbers,
                "vector": matrix_to_arrow(vectors),
                "informed": reader.activity(side).events[rows] + tokens > 0,
                "finite": finite,
                "name": pa.repeat(name, len(rows)),
            }
        )


@lru_cache(maxsize=1)
def _loaded(path: StoragePath, weights: str, output: StoragePath) -> tuple:
    """Read the model once for all passes. Python workers outlive a run, so the run's `output` is part of the key."""
    from intentgc.model.folder import ModelFolder

    folder = ModelFolder(path)
    return folder.load(weights), folder.vocabulary()
