"""The validation slice: its examples, and the NDCG of any user and item vectors on it."""

from dataclasses import replace

import numpy as np
import torch

from intentgc.config import Config
from intentgc.node_store.store import NodeStore
from intentgc.training.distributed import DistributedContext
from intentgc.training.examples import held_out_pairs
from intentgc.utils.ragged import Ragged
from intentgc.utils.ranks import UNRANKED, exact_ranks, ndcg

_SCORES_AT_ONCE = 8_000_000


class HeldOut:
    """The held-out pairs of a sample of users. An item that first appears in the slice counts as a miss."""

    def __init__(self, store: NodeStore, config: Config, since: float | None = None, by_next: bool = False) -> None:
        """With `since`, only held-out events from that time on count. `by_next` keeps NDCG@100 to the next baskets."""
        pairs = held_out_pairs(store.histories, config, since)
        # Nodes are numbered in hash order, so the lowest numbers are a random sample.
        self.users = np.unique(pairs.users)[: config.validation.users]
        self._scored = pairs[np.flatnonzero(np.isin(pairs.users, self.users))]
        self._chooses = np.ones(len(self._scored), bool)
        if by_next and len(following := held_out_pairs(store.histories, config, since, only_next=True)):
            is_next = Ragged.from_pairs(following.users, following.labels, store.sizes["user"]).membership()
            found = is_next(self._scored.users, self._scored.labels)
            self._chooses = found if found.any() else self._chooses
        sample = np.arange(min(store.sizes["item"], config.validation.items))
        self.items = np.setdiff1d(np.union1d(sample, self._scored.labels), store.late_items)
        self._column_of = np.full(store.sizes["item"], -1)
        self._column_of[self.items] = np.arange(len(self.items))
        seen = store.histories.seen_before_slice(self.users, config.recommend.seen_seconds)
        seen = seen.with_values(self._column_of[seen.values])
        self._seen = seen.where(seen.values >= 0)
        # Divide by the user's number of pairs, so that heavy users do not dominate calibration.
        shared = replace(pairs, weights=pairs.weights / np.bincount(pairs.users)[pairs.users])
        self.examples = shared[np.flatnonzero(~np.isin(pairs.labels, store.late_items))]

    def scores(
        self, user_vectors: np.ndarray, item_vectors: np.ndarray, context: DistributedContext | None = None
    ) -> dict[str, float]:
        """The vectors are those of `self.users` and `self.items`. The ranks of a `context` share the work.

        NDCG@100 chooses among models, so a hit counts there by the weight of its event. NDCG@10 is as in the metrics.
        """
        owners, columns = np.searchsorted(self.users, self._scored.users), self._column_of[self._scored.labels]
        ranks, step = np.zeros(len(owners)), max(1, _SCORES_AT_ONCE // len(self.items))
        context = context or DistributedContext()
        for start in range(0, len(self.users), step)[context.rank :: context.size]:
            scores = (torch.from_numpy(user_vectors[start : start + step]) @ torch.from_numpy(item_vectors).T).numpy()
            seen = self._seen.take(start + np.arange(len(scores)))
            scores[seen.row_ids(), seen.values] = -np.inf
            pairs = slice(*np.searchsorted(owners, [start, start + step]))
            ranks[pairs] = exact_ranks(scores, owners[pairs] - start, np.maximum(columns[pairs], 0))
        context.add_up(torch.from_numpy(ranks))
        ranks[columns < 0] = UNRANKED
        _, choosers, wanted = np.unique(owners[self._chooses], return_inverse=True, return_counts=True)
        choosing = ndcg(ranks[self._chooses], choosers, wanted, 100, self._scored.weights[self._chooses])
        return {
            "ndcg@10": float(ndcg(ranks, owners, np.bincount(owners), 10).mean()),
            "ndcg@100": float(choosing.mean()),
        }
