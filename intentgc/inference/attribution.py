"""Why a user and an item score as they do: each part is taken away in turn, and the model is run again."""

from dataclasses import dataclass

import numpy as np
import torch

from intentgc.config import SIDES, Config, Side
from intentgc.dataset.views import FULL
from intentgc.dataset.vocabulary import FIELD, Vocabulary
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import Events, ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.node_store.weights import Rows
from intentgc.training.batches import BatchBuilder


@dataclass(frozen=True)
class Reasons:
    """Each figure is how far the score falls without that part."""

    score: float
    trend: float
    history: dict[int, float]  # by item
    relations: dict[str, float]
    values: dict[int, float]  # by token: the item's own words, brand and so on


class Explainer:
    def __init__(self, model: DualIntentNet, vocabulary: Vocabulary, store: NodeStore, config: Config) -> None:
        self._model, self._vocabulary, self._store, self._config = model, vocabulary, store, config
        self._planner = BatchBuilder(store, config, vocabulary)
        self._reader = ViewReader(store, FULL, config)

    def explain(self, user: int, item: int) -> Reasons:
        user_vector, item_vector = self._embed("user", user, self._reader), self._embed("item", item, self._reader)
        score, width = float(user_vector @ item_vector), self._config.model.dense[-1]
        history = np.unique(self._reader.events(np.array([user])).items.ids).tolist()
        relations = {}
        for name in (name for side in SIDES if self._config.layers(side) for name in self._store.neighbors(side, FULL)):
            reader = ViewReader(self._store, FULL, self._config, without=name)
            relations[name] = score - float(self._embed("user", user, reader) @ self._embed("item", item, reader))
        return Reasons(
            score=score,
            trend=float(user_vector[width:] @ item_vector[width:]),
            history={gone: score - float(self.user_without(user, gone) @ item_vector) for gone in history},
            relations=relations,
            values={
                token: score - float(user_vector @ self._embed("item", item, _WithoutToken(self._reader, item, token)))
                for token in self.field_tokens(item)
            },
        )

    def user_without(self, user: int, item: int) -> np.ndarray:
        """The user's embedding if the history lacked an item. The other events stay as far back as they were."""
        events = self._reader.events(np.array([user]))
        kept = events.items.ids != item
        return self._embed("user", user, self._reader, Events(events.items.where(kept), events.distances[kept]))

    def field_tokens(self, item: int) -> list[int]:
        """The tokens of an item's attributes and links, unknown slots aside."""
        tokens = np.unique(self._reader.tokens("item", np.array([item])).ids)
        rows = self._vocabulary.table.take(tokens).to_pylist()
        return [
            int(t) for t, row in zip(tokens, rows, strict=True) if row["feature"].startswith(FIELD) and row["value"]
        ]

    @torch.no_grad()
    def _embed(self, side: Side, node: int, reader: ViewReader, events: Events | None = None) -> np.ndarray:
        nodes = np.array([node])
        batch = self._planner.plan(reader, nodes, events) if side == "user" else self._planner.plan(reader, items=nodes)
        return self._model.with_trend(side, self._model(batch)[SIDES.index(side)], reader.signals(side, nodes))[
            0
        ].numpy()


class _WithoutToken(ViewReader):
    def __init__(self, reader: ViewReader, item: int, token: int) -> None:
        super().__init__(reader.store, reader.view, reader.config)
        self._item, self._token = item, token

    def tokens(self, side: Side, nodes: np.ndarray) -> Rows:
        tokens = super().tokens(side, nodes)
        return tokens.where((nodes[tokens.owners()] != self._item) | (tokens.ids != self._token) | (side == "user"))
