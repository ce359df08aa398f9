"""What a baseline learns from, and how its settings are chosen on the validation slice."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from pyspark.sql import SparkSession
from scipy.sparse import csr_matrix

from intentgc.config import Config, Side
from intentgc.config.root import relation_name
from intentgc.dataset.views import FULL, VALIDATION
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.errors import TrainingDiverged
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.storage.paths import StoragePath
from intentgc.training.held_out import HeldOut
from intentgc.utils.machine import usable_cores
from intentgc.utils.ragged import Ragged, spans, unit_rows

log = logging.getLogger(__name__)

_HISTORY_DECAYS = (0.0, 0.7, 1.5)


@dataclass(frozen=True)
class TrainingData:
    """One view of the graph that IntentGC trains on."""

    spark: SparkSession
    store: NodeStore
    vocabulary: Vocabulary
    config: Config
    scratch: StoragePath  # which executors can reach
    view: int

    @property
    def width(self) -> int:
        return self.config.model.dense[-1]

    @property
    def threads(self) -> int:
        return self.config.train.threads or usable_cores()

    @cached_property
    def reader(self) -> ViewReader:
        return ViewReader(self.store, self.view, self.config)

    @cached_property
    def histories(self) -> Ragged:
        """Each user's items, oldest first."""
        users = np.arange(self.store.sizes["user"])
        return self.store.histories.before(users, self.reader.ends(users))

    @cached_property
    def counts(self) -> csr_matrix:
        """Events by user and item, each with the weight of its type."""
        pairs = (self.histories.row_ids(), self.histories.values)
        shape = (self.store.sizes["user"], self.store.sizes["item"])
        positions = spans(self.store.histories.items.starts, self.histories.lengths)
        return csr_matrix((self.store.histories.weight[positions], pairs), shape)

    def neighbors(self, side: Side, only_by_events: bool = False) -> csr_matrix:
        """The translated graph on one side. Under each relation, a node's weights sum to one."""
        size, by_events = self.store.sizes[side], relation_name(side, "item" if side == "user" else "user")
        graph = csr_matrix((size, size), dtype=np.float32)
        for name, table in self.store.neighbors(side, self.view).items():
            if name == by_events or not only_by_events:
                rows = table.take(np.arange(size))
                shares = rows.weights / np.bincount(rows.row_ids(), rows.weights, size)[rows.row_ids()]
                graph += csr_matrix((shares, rows.values, rows.offsets), (size, size))
        return graph


class Embeddings(NamedTuple):
    """One way to score with a fitted model: a user's score for an item is the inner product."""

    name: str
    users: np.ndarray
    items: np.ndarray

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.users).all() and np.isfinite(self.items).all())


@dataclass(frozen=True)
class Baseline:
    fit: Callable[..., Iterator[Embeddings]]  # of the data and one of `settings`
    settings: Sequence[Mapping[str, Any]]


def fit_best(baseline: Baseline, data: Callable[[int], TrainingData]) -> Embeddings:
    """Choose settings and embeddings by validation NDCG@100, as IntentGC does. Then fit on all events."""
    before, callers_threads = data(VALIDATION), torch.get_num_threads()
    torch.set_num_threads(before.threads)
    try:
        setting, name = _choose(baseline, before)
        for embeddings in baseline.fit(data(FULL), **setting):  # with nothing to choose on, the last is taken
            if embeddings.name == name:
                break
    finally:
        torch.set_num_threads(callers_threads)
    if not embeddings.is_finite():
        raise TrainingDiverged("The embeddings are not finite.")
    described = [f"{key} {value}" for key, value in setting.items()] + [embeddings.name]
    return embeddings._replace(name=", ".join(filter(None, described)))


def _choose(baseline: Baseline, before: TrainingData) -> tuple[Mapping[str, Any], str | None]:
    held_out, tried = HeldOut(before.store, before.config), []
    for setting in baseline.settings if len(held_out.users) else ():
        for embeddings in filter(Embeddings.is_finite, baseline.fit(before, **setting)):
            vectors = (embeddings.users[held_out.users], embeddings.items[held_out.items])
            score = held_out.scores(*(part.astype(np.float32) for part in vectors))["ndcg@100"]
            log.debug("%s, %s: validation NDCG@100 %.4f", setting, embeddings.name, score)
            tried.append((score, setting, embeddings.name))
    return max(tried, key=lambda one: one[0], default=(0.0, baseline.settings[0], None))[1:]


def pool_histories(data: TrainingData, items: np.ndarray, name: str = "") -> Iterator[Embeddings]:
    """Item to item: an item scores its mean cosine with the user's items, the latest weighing most."""
    items, events = unit_rows(items), data.reader.history(np.arange(data.store.sizes["user"]))
    history, shape = events.items, (data.store.sizes["user"], len(items))
    for decay in _HISTORY_DECAYS:
        weights = history.weights * np.exp(-decay * events.distances[:, 0])
        weights /= np.bincount(history.row_ids(), weights, shape[0])[history.row_ids()]
        pooled = csr_matrix((weights, history.values, history.offsets), shape) @ items
        yield Embeddings(f"{name}history decay {decay}", pooled, items)
