"""Attribute a pair's score to its inputs by ablation: remove each input in turn, and run the model again."""

from dataclasses import dataclass

import numpy as np

from intentgc.config import SIDES, Config, Side
from intentgc.dataset.views import FULL
from intentgc.dataset.vocabulary import FIELD, Vocabulary
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import History, ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.training.batches import BatchBuilder
from intentgc.utils.ragged import Ragged


@dataclass(frozen=True)
class Attribution:
    """Each figure is how far the score falls without that part."""

    score: float
    trend: float
    history: dict[int, float]  # by item
    relations: dict[str, float]
    values: dict[int, float]  # by token: the item's own words, brand and so on


class Explainer:
    def __init__(self, model: DualIntentNet, vocabulary: Vocabulary, store: NodeStore, config: Config) -> None:
        self._model, self._vocabulary, self._store, self._config = model, vocabulary, store, config
        self._builder = BatchBuilder(store, config, vocabulary)
        self._reader = ViewReader(store, FULL, config)

    def explain(self, user: int, item: int) -> Attribution:
        user_vector, item_vector = self._embed("user", user, self._reader), self._embed("item", item, self._reader)
        score, width = float(user_vector @ item_vector), self._config.model.dense[-1]
        history = np.unique(self._reader.history(np.array([user])).items.values).tolist()
        relations = {}
        for name in (name for side in SIDES if self._config.layers(side) for name in self._store.neighbors(side, FULL)):
            reader = ViewReader(self._store, FULL, self._config, without=name)
            relations[name] = score - float(self._embed("user", user, reader) @ self._embed("item", item, reader))
        return Attribution(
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
        history = self._reader.history(np.array([user]))
        kept = history.items.values != item
        return self._embed("user", user, self._reader, History(history.items.where(kept), history.distances[kept]))

    def field_tokens(self, item: int) -> list[int]:
        """The tokens of an item's attributes and links, unknown slots aside."""
        tokens = np.unique(self._reader.tokens("item", np.array([item])).values)
        rows = self._vocabulary.table.take(tokens).to_pylist()
        is_value = np.array([row["feature"].startswith(FIELD) and bool(row["value"]) for row in rows], bool)
        return tokens[is_value].tolist()

    def _embed(self, side: Side, node: int, reader: ViewReader, history: History | None = None) -> np.ndarray:
        return self._builder.embed(self._model, reader, side, np.array([node]), history)[0]


class _WithoutToken(ViewReader):
    def __init__(self, reader: ViewReader, item: int, token: int) -> None:
        super().__init__(reader.store, reader.view, reader.config)
        self._item, self._token = item, token

    def tokens(self, side: Side, nodes: np.ndarray) -> Ragged:
        tokens = super().tokens(side, nodes)
        return tokens.where((nodes[tokens.row_ids()] != self._item) | (tokens.values != self._token) | (side == "user"))
