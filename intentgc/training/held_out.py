"""The validation slice: its examples, and the NDCG of any user and item vectors on it."""

from dataclasses import replace

import numpy as np
import torch

from intentgc.config import Config
from intentgc.ranks import exact_ranks
from intentgc.training.examples import Examples, examples_of
from intentgc.training.store import NodeStore
from intentgc.views import VALIDATION

_SCORES_AT_ONCE = 4_000_000
_MOST_USERS = 200_000


class HeldOut:
    def __init__(self, store: NodeStore, config: Config, since: float | None = None) -> None:
        """With `since`, only held-out events from that time on count."""
        self._histories, self._exclude_seen = store.histories, config.recommend.exclude_seen
        self.examples = self._examples(since)
        # Node numbers follow a hash, so the lowest are a random sample.
        self.users = np.unique(self.examples.users)[: config.validation.users]
        self._scored = self.examples[np.flatnonzero(np.isin(self.examples.users, self.users))]
        self.items = np.union1d(np.arange(min(store.sizes["item"], config.validation.items)), self._scored.labels)

    def scores(self, user_vectors: np.ndarray, item_vectors: np.ndarray) -> dict[str, float]:
        """The vectors are those of `self.users` and `self.items`."""
        owners = np.searchsorted(self.users, self._scored.users)
        columns = np.searchsorted(self.items, self._scored.labels)
        ranks, step = np.empty(len(owners)), max(1, _SCORES_AT_ONCE // len(self.items))
        for start in range(0, len(self.users), step):
            users = self.users[start : start + step]
            scores = (torch.from_numpy(user_vectors[start : start + step]) @ torch.from_numpy(item_vectors).T).numpy()
            if self._exclude_seen:
                seen = self._histories.before(users, self._histories.trained[users])
                places = np.minimum(np.searchsorted(self.items, seen.values), len(self.items) - 1)
                ranked = self.items[places] == seen.values
                scores[seen.packed_rows()[ranked], places[ranked]] = -np.inf
            pairs = slice(*np.searchsorted(owners, [start, start + step]))
            ranks[pairs] = exact_ranks(scores, owners[pairs] - start, columns[pairs])
        return {f"ndcg@{k}": _ndcg(ranks, owners, k) for k in (10, 100)}

    def _examples(self, since: float | None) -> Examples:
        """One example for each held-out pair of a user who has earlier events. Each user weighs one in all."""
        histories = self._histories
        users = np.flatnonzero((histories.trained > 0) & (histories.trained < histories.items.lengths))[:_MOST_USERS]
        found = examples_of(histories, users, self._exclude_seen, without_history=True)
        # A label's basket begins at `ends`.
        late = histories.seconds[histories.items.starts[found.users] + found.ends] >= (since or -np.inf)
        found = found[np.flatnonzero(found.held_out & late)]
        found = found[np.unique((found.users.astype(np.int64) << 32) + found.labels, return_index=True)[1]]
        _, owners, counts = np.unique(found.users, return_inverse=True, return_counts=True)
        views = np.full(len(found), VALIDATION)
        return replace(found, ends=histories.trained[found.users], weights=1 / counts[owners], views=views)


def _ndcg(ranks: np.ndarray, owners: np.ndarray, k: int) -> float:
    gains = np.bincount(owners, np.where(ranks <= k, 1 / np.log2(ranks + 1), 0))
    ideal = np.cumsum(1 / np.log2(np.arange(k) + 2))[np.minimum(np.bincount(owners), k) - 1]
    return float(np.mean(gains / ideal))
