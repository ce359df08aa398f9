"""The model one layer at a time: each node once per layer, from the stored arrays of the layer before."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from intentgc.config import Side
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.inference.passes import HISTORY_ITEMS, REACH, embeddings_name, history_items_name, layer_name, side_of
from intentgc.model.batch import UserRows
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import ViewReader


class LayerComputer:
    def __init__(
        self,
        model: DualIntentNet,
        vocabulary: Vocabulary,
        reader: ViewReader,
        stored: Callable[[str], np.ndarray],
    ) -> None:
        """`stored` gives all nodes' vectors for the name of an earlier pass."""
        self.model, self.reader, self._is_id = model, reader, vocabulary.is_id
        self._stored = lambda name: torch.from_numpy(stored(name))
        self._tokens = cache(lambda side: model.table(side).whole())

    @torch.no_grad()
    def compute(self, name: str, nodes: np.ndarray) -> np.ndarray:
        side = side_of(name)
        if name == HISTORY_ITEMS:
            return self._item_inputs("user", nodes).numpy()
        if name == REACH:
            return self.model.reached(*self._gathered("item", nodes, self.history_items())).numpy()
        if name != embeddings_name(side):
            return self._layer(side, int(name.rpartition("_")[2]), nodes).numpy()
        vectors = self._layer(side, self.reader.config.layers(side), nodes)
        if side == "user" and self.model.reach is not None:
            vectors = vectors + self.model.history(self.reader.events(nodes).history())(self._stored(REACH))
        return self.model.with_trend(side, self.model.net(side).head(vectors), self.reader.signals(side, nodes)).numpy()

    def history_items(self) -> Tensor:
        return self._stored(history_items_name(self.reader.config))

    def _layer(self, side: Side, depth: int, nodes: np.ndarray) -> Tensor:
        if depth > 0:
            before = self._stored(layer_name(side, depth - 1))
            return self.model.net(side).layers[depth - 1](*self._gathered(side, nodes, before))
        if side == "item":
            return self._item_inputs("item", nodes)
        rows = UserRows(self.reader.tokens("user", nodes).pooling(), self.reader.events(nodes).history())
        return self.model.user_inputs(rows, self._tokens("user"), self.history_items())[0]

    def _gathered(self, side: Side, nodes: np.ndarray, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.reader.neighborhoods(side, nodes).hop(nodes).gather(before)

    def _item_inputs(self, table: Side, nodes: np.ndarray) -> Tensor:
        return self.reader.item_tokens(nodes, self._is_id).pooling()(self._tokens(table))
