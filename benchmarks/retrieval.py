"""The index and the search that executors run, as the catalogue grows, on generated clustered vectors."""

import argparse
import tempfile
from pathlib import Path

import faiss
import numpy as np
from common import report, timed

from intentgc.config.settings import Recommend
from intentgc.retrieval.distributed import RECALL_SAMPLE, IndexPlan
from intentgc.retrieval.index import Shard, count_shards, exact_index, mapped
from intentgc.retrieval.search import Excluding, Sample, search
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged

WIDTH, K, SEEN = 128, 100, 10
SEARCHES, CHECKED = 1_000_000, 1000  # the users that the index is built for, and those whose recall is measured


def clustered(centres: np.ndarray, count: int, spread: float, random: np.random.Generator) -> np.ndarray:
    vectors = random.standard_normal((count, WIDTH), np.float32)
    vectors *= spread
    vectors += centres[random.integers(len(centres), size=count)]
    faiss.normalize_L2(vectors)
    return vectors.astype(np.float16).astype(np.float32)  # as published embeddings are rounded


def measure(users: np.ndarray, items: np.ndarray, seen: Ragged, memory_mb: int, folder: Path) -> dict:
    """The recall and the time of exact search are measured on users whom the index was not tuned on."""
    nodes, shards = np.arange(len(items), dtype=np.int32), count_shards(len(items), WIDTH, memory_mb)
    sample = Sample(users[:RECALL_SAMPLE], Excluding(seen), K, SEARCHES)
    plan = IndexPlan(StoragePath(str(folder / "index")), shards, sample, Recommend().recall)

    def build() -> list[Shard]:
        for number in range(shards):
            plan.save_shard(number, items[number::shards].copy(), nodes[number::shards])
        return mapped([plan.folder / name for name in plan.folder.names()], folder)

    building, [index] = timed(build)
    searching, found = timed(lambda: search([index], users, Excluding(seen), K).nodes)
    last = np.arange(len(users))[-CHECKED:]
    flat = Shard(exact_index(items), nodes)
    exactly, truth = timed(lambda: search([flat], users[last], Excluding(seen.take(last)), K).nodes)
    return {
        "shards": shards,
        "cells": index.cells,
        "probes": index.probes,
        "recall": Ragged.from_padded(truth).membership()(np.arange(len(last))[:, None], found[last]).mean(),
        "build_seconds": building,
        "milliseconds_a_user": 1000 * searching / len(users),
        "exact_milliseconds_a_user": 1000 * exactly / len(last),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=20_000)
    parser.add_argument("--items", type=int, nargs="+", default=[200_000, 2_000_000])
    parser.add_argument("--cluster-size", type=int, default=200, help="items around one centre")
    parser.add_argument("--spread", type=float, default=1.0, help="deviation within a cluster, against that between")
    parser.add_argument("--index-memory-mb", type=int, default=Recommend().index_memory_mb)
    arguments, random, sizes = parser.parse_args(), np.random.default_rng(0), {}
    for size in arguments.items:
        centres = random.standard_normal((size // arguments.cluster_size, WIDTH), np.float32)
        users, items = (clustered(centres, count, arguments.spread, random) for count in (arguments.users, size))
        seen = Ragged.from_lengths(np.full(len(users), SEEN), random.integers(size, size=len(users) * SEEN))
        with tempfile.TemporaryDirectory() as folder:
            sizes[size] = measure(users, items, seen, arguments.index_memory_mb, Path(folder))
    times = [one["milliseconds_a_user"] for one in sizes.values()]
    report(vars(arguments) | {"sizes": sizes, "ratio": times[-1] / times[0]})


if __name__ == "__main__":
    main()
