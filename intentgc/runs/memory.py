"""Estimate the memory that Python needs beside the JVM, which YARN and Kubernetes call the memory overhead.

docs/sizing.md explains each term.
"""

import math
from dataclasses import dataclass

from intentgc.config import SIDES, Config
from intentgc.dataset.views import plan_paths

_MB = 2**20
_JVM_MB, _PYTHON_MB = 400, 700  # Java's own overhead; a process with torch, Arrow and FAISS loaded
_BYTES_A_NODE, _BYTES_AN_EVENT = 5000, 100  # the mapped node store; a rank's examples
_BYTES_A_PATH = 8  # a neighbour and its strength, in the one view that a stage reads
_SCORES_MB = 400  # a batch of users, scored against the catalogue
_COPIES_TO_BUILD_INDEX = 3  # Spark's rows, the sorted vectors, and the index
_COPIES_TO_TRAIN = 6  # the weights, Adam's two moments, the gradient, the best so far, and a checkpoint


@dataclass(frozen=True)
class Sizes:
    users: int
    items: int
    events: int


def memory_overhead_mb(config: Config, sizes: Sizes, executor_cores: int) -> dict[str, int]:
    """Return the overhead of the "driver" and of an "executor"."""
    nodes, features, model = sizes.users + sizes.items, config.features, config.model
    values = sum(min(features.max_vocabulary, nodes) for side in SIDES for _ in config.fields(side))
    weights = (min(features.max_item_ids, sizes.items) + values) * model.width * 4 / _MB
    paths = sizes.items * len(plan_paths(config)) * config.paths.neighbors * _BYTES_A_PATH
    store = (nodes * _BYTES_A_NODE + paths) / _MB

    indexed = max(sizes.items, sizes.users if config.recommend.similar_users else 0)
    shard = min(indexed * model.embedding_width * 4 / _MB, config.recommend.index_memory_mb)
    task = _PYTHON_MB + weights + max(config.translate.block_memory_mb, _COPIES_TO_BUILD_INDEX * shard, _SCORES_MB)

    snapshot = min(nodes * model.width * 4 / _MB, config.train.snapshot_memory_mb)
    examples = sizes.events * _BYTES_AN_EVENT / _MB
    rank = 2 * _PYTHON_MB + _COPIES_TO_TRAIN * weights + snapshot + examples  # torchrun is a second process
    ranks = config.train.processes
    on_driver = config.train.place == "driver" or (config.train.place == "auto" and ranks == 1)

    driver = _JVM_MB + _PYTHON_MB + (store + ranks * rank if on_driver else 0)
    executor = _JVM_MB + store + executor_cores * task + (0 if on_driver else min(ranks, executor_cores) * rank)
    return {"driver": _rounded_up(driver), "executor": _rounded_up(executor)}


def _rounded_up(megabytes: float) -> int:
    return 256 * math.ceil(megabytes / 256)
