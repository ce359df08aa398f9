"""The model one layer at a time: each node once per layer, from the stored arrays of the layer before."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from intentgc.config import Side
from intentgc.features.vocabulary import Vocabulary
from intentgc.inference.passes import HISTORY_ITEMS, REACH, embeddings_name, history_items_name, layer_name, side_of
from intentgc.model.batch import UserRows
from intentgc.model.dual import DualIntentNet
from intentgc.training.gathering import Rows, ViewReader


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

    @torch.no_grad()
    def compute(self, name: str, nodes: np.ndarray) -> np.ndarray:
        side = side_of(name)
        if name == HISTORY_ITEMS:
            return self._pooled("user", self.reader.item_tokens(nodes, self._is_id)).numpy()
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
            return self._pooled("item", self.reader.item_tokens(nodes, self._is_id))
        tokens = self.reader.tokens("user", nodes)
        distinct, indices = np.unique(tokens.ids, return_inverse=True)
        rows = UserRows(tokens.pooling(indices), self.reader.events(nodes).history())
        return self.model.user_inputs(rows, self._looked_up("user", distinct), self.history_items())[0]

    def _gathered(self, side: Side, nodes: np.ndarray, before: Tensor) -> tuple[Tensor, Tensor]:
        around = self.reader.neighborhoods(side, nodes)
        hop = around.hop(nodes, around.neighbors.ids)
        return hop.gather(before), hop.rarity

    def _pooled(self, table: Side, tokens: Rows) -> Tensor:
        distinct, indices = np.unique(tokens.ids, return_inverse=True)
        return tokens.pooling(indices)(self._looked_up(table, distinct))

    def _looked_up(self, table: Side, tokens: np.ndarray) -> Tensor:
        return self.model.table(table)(torch.from_numpy(tokens.astype(np.int64)))
