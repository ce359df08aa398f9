"""Estimate the memory and the disk that a run needs. docs/sizing.md explains each term."""

import math
from dataclasses import dataclass

from intentgc.config import SIDES, Config
from intentgc.dataset.shards import count_shards
from intentgc.dataset.views import factor_rank, plan_paths, walks_kept
from intentgc.retrieval.index import COPIES_TO_BUILD

MB = 2**20
_JVM_MB, _PYTHON_MB = 400, 700  # Java's own overhead; a process with torch, Arrow and FAISS loaded
_UNPACKED_BYTES_AN_ITEM = 4000  # of the node store, the vectors and the indexes, over a whole run
_MAPPED_BYTES_AN_ITEM = 1500  # the part of those that is in use at once
_BYTES_A_USER, _BYTES_AN_EVENT = 2000, 150  # of a shard: its store, and a rank's examples
_BYTES_A_PATH = 6  # a neighbour and its strength, in the one view that a stage reads
_SCORES_MB = 400  # a batch of users, scored against the catalogue
_COPIES_TO_TRAIN = 4  # the weights, any momentum, the best so far, and the copies that are saved or resumed from
_SHUFFLED_BYTES_AN_EVENT = 800
_STORED_BYTES = {"user": 650, "item": 4400, "event": 40, "listed": 9}


@dataclass(frozen=True)
class Sizes:
    users: int
    items: int
    events: int


def memory_overhead_mb(config: Config, sizes: Sizes, executor_cores: int, is_local: bool = False) -> dict[str, int]:
    """The memory beside the JVM's heap, which YARN and Kubernetes call overhead: of the "driver" and an "executor"."""
    nodes, features, model = sizes.users + sizes.items, config.features, config.model
    values = sum(min(features.max_vocabulary, nodes) for side in SIDES for _ in config.fields(side))
    weights = (min(features.max_item_ids, sizes.items) + values) * model.width * 4 / MB
    catalogue, shard = _catalogue_mb(config, sizes, _MAPPED_BYTES_AN_ITEM), _shard_mb(config, sizes)
    largest = max(config.translate.block_memory_mb, COPIES_TO_BUILD * index_mb(config, sizes), _SCORES_MB)
    task = _PYTHON_MB + weights + max(largest, shard)
    held = sizes.items + sizes.users / count_shards(sizes.users, sizes.events, features.shard_users)
    snapshot = min(held * model.width * 4 / MB, config.train.snapshot_memory_mb)
    scored = sizes.items * model.embedding_width * 4 / MB if config.paths.enabled else 0  # to fit the paths' weights
    rank = 2 * _PYTHON_MB + _COPIES_TO_TRAIN * weights + snapshot + scored + shard  # torchrun is a second process
    ranks = config.train.processes
    on_driver = config.train.place == "driver" or (config.train.place == "auto" and (is_local or ranks == 1))
    driver = _JVM_MB + _PYTHON_MB + (catalogue + ranks * rank if on_driver else 0)
    executor = _JVM_MB + catalogue + executor_cores * task + (0 if on_driver else min(ranks, executor_cores) * rank)
    return {"driver": _rounded_up(driver), "executor": _rounded_up(executor)}


def disk_mb(config: Config, sizes: Sizes, with_lists: bool = True) -> dict[str, int]:
    """The "scratch" folder of each machine, Spark's "shuffle" over all executors, and the "output" of one run."""
    keys = {"user": sizes.users, "item": sizes.items, "value": 1}
    # A named list is stored twice: in `lists`, and in `current_lists`.
    named = sum(
        2 * keys[one.shape.key] * min(one.k, sizes.items)
        for one in config.named_lists().values()
        if not one.shape.lists_users
    )
    listed = sizes.users * min(config.recommend.k, sizes.items) + named if with_lists else 0
    units = {"user": sizes.users, "item": sizes.items, "event": sizes.events, "listed": listed}
    return {
        "scratch": math.ceil(_catalogue_mb(config, sizes, _UNPACKED_BYTES_AN_ITEM) + _shard_mb(config, sizes)),
        "shuffle": math.ceil(sizes.events * _SHUFFLED_BYTES_AN_EVENT / MB),
        "output": math.ceil(sum(count * _STORED_BYTES[unit] for unit, count in units.items()) / MB),
    }


def index_mb(config: Config, sizes: Sizes) -> float:
    """The largest shard of a search index."""
    indexed = max(sizes.items, sizes.users if config.recommend.similar_users else 0)
    return min(indexed * config.model.embedding_width * 4 / MB, config.recommend.index_memory_mb)


def _catalogue_mb(config: Config, sizes: Sizes, bytes_an_item: int) -> float:
    paths = len(plan_paths(config)) * config.paths.neighbors + walks_kept(config)
    return sizes.items * (bytes_an_item + paths * _BYTES_A_PATH + factor_rank(config) * 4) / MB


def _shard_mb(config: Config, sizes: Sizes) -> float:
    shards = count_shards(sizes.users, sizes.events, config.features.shard_users)
    return (sizes.users * _BYTES_A_USER + sizes.events * _BYTES_AN_EVENT) / shards / MB


def _rounded_up(megabytes: float) -> int:
    return 256 * math.ceil(megabytes / 256)
