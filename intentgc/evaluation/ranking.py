"""Exact ranks of held-out items among the whole catalogue, computed on executors."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from intentgc.evaluation.lists import Lister
from intentgc.evaluation.metrics import PUBLISHED
from intentgc.training.negatives import NegativeSampler
from intentgc.utils.ragged import Ragged, matrix_from_arrow
from intentgc.utils.ranks import UNRANKED, SharedOrder, exact_ranks, top_of_rows

RANKED = (
    "model string, node int, activity int, unknown int, types array<array<string>>, ranks array<int>, "
    "events array<int>, scores array<float>, uniform array<float>, category array<float>, top array<int>, "
    "top_events array<int>"
)
# Each matrix product reads all item vectors, so it scores as many users as memory allows.
_USERS_AT_ONCE, _SCORES_AT_ONCE = 128, 32_000_000


@dataclass(frozen=True)
class Catalogue:
    """What an executor needs to know of the items."""

    events: np.ndarray  # of each item, in the data that the models learned from
    categories: list[np.ndarray]  # each item's category, narrowest level first
    vectors: Mapping[str, np.ndarray]  # by model
    shared: Mapping[str, SharedOrder]  # for the models that score every user alike
    absent: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # items that the models could not know of
    listers: Mapping[str, Lister] = field(default_factory=dict)  # for the models that give only a list


def rank_items(users: DataFrame, open_catalogue: Callable[[], Catalogue], k: int, exclude_seen: bool) -> DataFrame:
    """Rank each user's held-out items under every model, and return a RANKED row for each user and model.

    `users` comes from `pairs.with_vectors`. All models are scored on the same pairs and the same negatives.
    """
    return users.mapInArrow(lambda batches: rank_batches(batches, open_catalogue(), k, exclude_seen), RANKED)


def rank_batches(
    batches: Iterable[pa.RecordBatch], catalogue: Catalogue, k: int, exclude_seen: bool
) -> Iterator[pa.RecordBatch]:
    size = len(catalogue.events)
    samplers = {
        "uniform": NegativeSampler(size),
        "category": NegativeSampler(size, catalogue.categories, catalogue.events),
    }
    step = max(1, min(_USERS_AT_ONCE, _SCORES_AT_ONCE // size))
    for batch in batches:
        for start in range(0, len(batch), step):
            yield from _rank_batch(batch.slice(start, step), catalogue, samplers, k, exclude_seen)


def _rank_batch(
    batch: pa.RecordBatch, catalogue: Catalogue, samplers: dict[str, NegativeSampler], k: int, exclude_seen: bool
) -> Iterator[pa.RecordBatch]:
    seen, wanted = Ragged.from_arrow(batch["seen"]), Ragged.from_arrow(batch["wanted"])
    owners = wanted.row_ids()
    by_user = np.argsort(np.concatenate([seen.row_ids(), owners]), kind="stable")
    items = np.concatenate([seen.values, wanted.values])
    positives = Ragged.from_lengths(seen.lengths + wanted.lengths, items[by_user])
    keys = (batch["node"].to_numpy().astype(np.int64)[owners] << 32) + wanted.values
    negatives = {name: sampler.draw(wanted.values, owners, positives, keys) for name, sampler in samplers.items()}
    for drawn in negatives.values():
        drawn[np.isin(drawn, catalogue.absent)] = -1

    def by_pair(values: np.ndarray, dtype: type) -> pa.Array:
        return wanted.with_values(values.astype(dtype)).to_arrow()

    def scores_of(scores: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Look up scores. NaN marks a negative that was not drawn, so a model's own NaN becomes the lowest score."""
        found = scores[owners, items]
        return np.where(items < 0, np.nan, np.where(np.isnan(found), -np.inf, found))

    def result(model: str, ranks: np.ndarray, top: Ragged, scores: np.ndarray) -> pa.RecordBatch:
        return pa.RecordBatch.from_pydict(
            {
                "model": pa.repeat(model, len(batch)),
                **{name: batch[name] for name in ("node", "activity", "unknown", "types")},
                "ranks": by_pair(ranks, np.int32),
                "events": by_pair(catalogue.events[wanted.values], np.int32),
                "scores": by_pair(scores_of(scores, wanted.values), np.float32),
                **{name: by_pair(scores_of(scores, drawn), np.float32) for name, drawn in negatives.items()},
                "top": top.to_arrow(),
                "top_events": top.with_values(catalogue.events[top.values].astype(np.int32)).to_arrow(),
            }
        )

    skipped = seen.where(np.full(len(seen.values), exclude_seen))
    for model, item_vectors in catalogue.vectors.items():
        scores = matrix_from_arrow(batch["vectors"].field(model)) @ item_vectors.T
        scores[skipped.row_ids(), skipped.values] = scores[:, catalogue.absent] = -np.inf
        yield result(model, exact_ranks(scores, owners, wanted.values), top_of_rows(scores, k), scores)
    for model, order in catalogue.shared.items():
        scores = np.broadcast_to(order.scores, (len(batch), len(order.scores)))
        yield result(model, order.ranks(owners, wanted.values, skipped), order.top(k, skipped), scores)
    no_scores = np.broadcast_to(np.float32(0), (len(batch), len(catalogue.events)))
    for model, lister in catalogue.listers.items():
        top = lister(batch, skipped, k)
        positions = top.find(owners, wanted.values)
        ranks = np.where(positions >= 0, positions - top.starts[owners] + 1, UNRANKED)
        lists = result(model, ranks, top, no_scores)
        yield lists.filter(batch["has_list"]) if model == PUBLISHED else lists
