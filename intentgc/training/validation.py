"""Score the model on the validation slice, and fit its few shared weights there."""

from dataclasses import replace

import numpy as np
import torch

from intentgc.config import SIDES, Side
from intentgc.model.batch import to_device
from intentgc.ranks import exact_ranks
from intentgc.training.examples import Examples, ExampleStream, examples_of
from intentgc.training.gathering import ViewReader
from intentgc.training.objectives import Objective
from intentgc.views import VALIDATION

_NODES_AT_ONCE = 8192
_SCORES_AT_ONCE = 4_000_000
_FIT_STEPS, _FIT_BATCH, _FIT_RATE = 80, 512, 0.06
_FIT_USERS = 200_000


class Validator:
    """Predicts each user's held-out items from the events before them, as a run predicts tomorrow's."""

    def __init__(self, objective: Objective, since: float | None = None) -> None:
        """With `since`, only held-out events from that time on count."""
        self._objective = objective
        self._model, self._store, self._config = objective.model, objective.store, objective.config
        self.examples = self._held_out(since)
        self.users = np.unique(self.examples.users)[: self._config.validation.users]
        self._scored = self.examples[np.flatnonzero(np.isin(self.examples.users, self.users))]
        # Node numbers follow a hash, so the lowest are a random sample.
        self._items = np.union1d(
            np.arange(min(self._store.sizes["item"], self._config.validation.items)), self._scored.labels
        )

    def scores(self) -> dict[str, float]:
        return self._scores({side: self._embed(side) for side in SIDES})

    def relation_importance(self) -> dict[str, float]:
        """The share of NDCG@100 that is lost when a relation is switched off, by `tower/relation`."""
        vectors = {side: self._embed(side) for side in SIDES}
        whole = self._scores(vectors)["ndcg@100"]
        readers: dict[Side, list[Side]] = {
            "user": ["user"],
            "item": ["item", "user"] if self._model.reach else ["item"],
        }
        return {
            f"{tower}/{name}": 1 - self._scores(vectors | {tower: self._embed(tower, name)})["ndcg@100"] / whole
            for side in SIDES
            if whole > 0 and len(self._model.net(side).layers)
            for name in self._store.neighbors(side, VALIDATION)
            for tower in readers[side]
        }

    def fit_few_weights(self, seed: int) -> None:
        """Training predicts the next event from half a graph, but these must suit the future and the whole graph."""
        model, trend = self._model, self._model.trend
        assert trend is not None
        reader = ViewReader(self._store, VALIDATION, self._config)
        trend.centre.copy_(reader.signals("item", self._items).mean(dim=0))
        trained = {name: weight.requires_grad for name, weight in model.named_parameters()}
        fitted = [weight for name, weight in model.few_weights().items() if trained[name] or name.startswith("trend.")]
        model.requires_grad_(False).eval()
        for weight in fitted:
            weight.requires_grad_(True)

        optimizer = torch.optim.Adam(fitted, betas=(0.8, 0.99))
        stream = ExampleStream(self.examples, self._store.sizes["item"], _FIT_BATCH, [seed])
        catalogue = np.arange(self._store.sizes["item"])
        for step in range(_FIT_STEPS):
            optimizer.param_groups[0]["lr"] = _FIT_RATE * min(1, 2 * (1 - step / _FIT_STEPS))
            random = np.random.default_rng([seed, step])
            self._objective.softmax(*stream.draw(step), catalogue, random, fitting=True).backward()
            optimizer.step()
            optimizer.zero_grad()
        for name, weight in model.named_parameters():
            weight.requires_grad_(trained[name])

    def _held_out(self, since: float | None) -> Examples:
        """One example for each held-out pair of a user who has earlier events. Each user weighs one in all."""
        histories = self._store.histories
        users = np.flatnonzero((histories.trained > 0) & (histories.trained < histories.items.lengths))[:_FIT_USERS]
        found = examples_of(histories, users, self._config.recommend.exclude_seen, without_history=True)
        # A label's basket begins at `ends`.
        late = histories.seconds[histories.items.starts[found.users] + found.ends] >= (since or -np.inf)
        found = found[np.flatnonzero(found.held_out & late)]
        found = found[np.unique((found.users.astype(np.int64) << 32) + found.labels, return_index=True)[1]]
        _, owners, counts = np.unique(found.users, return_inverse=True, return_counts=True)
        views = np.full(len(found), VALIDATION)
        return replace(found, ends=histories.trained[found.users], weights=1 / counts[owners], views=views)

    @torch.no_grad()
    def _embed(self, side: Side, without: str | None = None) -> np.ndarray:
        reader, objective = ViewReader(self._store, VALIDATION, self._config, without), self._objective
        nodes, parts = self.users if side == "user" else self._items, []
        self._model.eval()
        for part in np.array_split(nodes, -(-len(nodes) // _NODES_AT_ONCE)):
            users, items = (part, None) if side == "user" else (None, part)
            batch = objective.planner.plan(reader, users, None, items, objective.item_events)
            vectors = self._model(to_device(batch, objective.device))[SIDES.index(side)]
            parts.append(self._model.with_trend(side, vectors, reader.signals(side, part).to(objective.device)))
        return torch.cat(parts).cpu().numpy()

    def _scores(self, vectors: dict[Side, np.ndarray]) -> dict[str, float]:
        owners, columns = (
            np.searchsorted(self.users, self._scored.users),
            np.searchsorted(self._items, self._scored.labels),
        )
        ranks, step = np.empty(len(owners)), max(1, _SCORES_AT_ONCE // len(self._items))
        for start in range(0, len(self.users), step):
            users = self.users[start : start + step]
            scores = (
                torch.from_numpy(vectors["user"][start : start + step]) @ torch.from_numpy(vectors["item"]).T
            ).numpy()
            if self._config.recommend.exclude_seen:
                seen = self._store.histories.before(users, self._store.histories.trained[users])
                places = np.minimum(np.searchsorted(self._items, seen.values), len(self._items) - 1)
                ranked = self._items[places] == seen.values
                scores[seen.packed_rows()[ranked], places[ranked]] = -np.inf
            pairs = slice(*np.searchsorted(owners, [start, start + step]))
            ranks[pairs] = exact_ranks(scores, owners[pairs] - start, columns[pairs])
        return {f"ndcg@{k}": _ndcg(ranks, owners, k) for k in (10, 100)}


def _ndcg(ranks: np.ndarray, owners: np.ndarray, k: int) -> float:
    gains = np.bincount(owners, np.where(ranks <= k, 1 / np.log2(ranks + 1), 0))
    ideal = np.cumsum(1 / np.log2(np.arange(k) + 2))[np.minimum(np.bincount(owners), k) - 1]
    return float(np.mean(gains / ideal))
