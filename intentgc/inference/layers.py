"""Layer-wise inference: every node is computed in one layer before any is computed in the next."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from intentgc.config import Side
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.inference.passes import (
    HISTORY_ITEMS,
    HISTORY_MESSAGES,
    embeddings_name,
    history_items_name,
    layer_name,
    layers_read,
    means_name,
    side_of,
)
from intentgc.model.batch import Hop, ItemBatch, UserBatch, UserFeatures
from intentgc.model.dual import DualIntentNet
from intentgc.model.pooling import pool
from intentgc.node_store.reader import ViewReader
from intentgc.utils.ragged import Ragged


class LayerComputer:
    def __init__(
        self, model: DualIntentNet, vocabulary: Vocabulary, reader: ViewReader, stored: Callable[[str], np.ndarray]
    ) -> None:
        """`stored` returns an array by name: one of items from an earlier pass, or the `neighbor_means` of a layer."""
        self.model, self.reader, self._is_id = model, reader, vocabulary.is_id
        self._stored = lambda name: torch.from_numpy(stored(name))

    @torch.no_grad()
    def compute(self, name: str, nodes: np.ndarray) -> np.ndarray:
        """Return some rows of one of the arrays that `plan_passes` names."""
        side = side_of(name)
        if name == HISTORY_ITEMS:
            vectors = self._item_inputs("user", nodes)
        elif name == HISTORY_MESSAGES:
            hop = Hop(nodes, *self.reader.neighborhoods("item", nodes))
            vectors = self.model.history_messages(hop, self._history_items())
        elif name == embeddings_name(side):
            vectors = self.model.with_trend(side, self._tower(side, nodes), self.reader.activity(side)[nodes])
        else:
            vectors = self._layer(side, layers_read(self.reader.config, name), nodes)
        return vectors.numpy()

    def _tower(self, side: Side, nodes: np.ndarray) -> Tensor:
        hops = self._hops(side, self.reader.config.layers(side), nodes)
        if side == "item":
            return self.model.item_tower(ItemBatch(len(nodes), hops), self._item_inputs("item", nodes))
        messages = self._stored(HISTORY_MESSAGES) if self.model.history_conv else None
        users, tokens = self._user_features(nodes)
        return self.model.user_tower(UserBatch(users, hops, messages), tokens, self._history_items())

    def _layer(self, side: Side, depth: int, nodes: np.ndarray) -> Tensor:
        if side == "item":
            x = self._item_inputs("item", nodes)
        else:
            x, _ = self.model.user_inputs(*self._user_features(nodes), self._history_items())
        return self.model.net(side).convolve(x, self._hops(side, depth, nodes))

    def _hops(self, side: Side, depth: int, nodes: np.ndarray) -> list[Hop]:
        """Each layer reads its neighbours from the stored output of the layer before."""
        if depth == 0:
            return []
        rows, (neighbors, rarity) = np.arange(len(nodes)), self.reader.neighborhoods(side, nodes)
        if side == "item":
            return [Hop(rows, neighbors, rarity, self._stored(layer_name(side, layer))) for layer in range(depth)]
        relations, ones = np.arange(len(neighbors) // len(nodes)), np.ones(len(neighbors), np.float32)
        positions = (relations[:, None] * self.reader.store.sizes["user"] + nodes).ravel()
        means = Ragged.from_lengths(ones.astype(int), positions, ones)
        return [Hop(rows, means, rarity, self._stored(means_name(layer))) for layer in range(depth)]

    def _user_features(self, users: np.ndarray) -> tuple[UserFeatures, Tensor]:
        rows, tokens = self._look_up("user", self.reader.tokens("user", users))
        return UserFeatures(rows, self.reader.history(users)), tokens

    def _item_inputs(self, table: Side, items: np.ndarray) -> Tensor:
        return pool(*self._look_up(table, self.reader.item_tokens(items, self._is_id)))

    def _look_up(self, table: Side, rows: Ragged) -> tuple[Ragged, Tensor]:
        """The vectors of just these tokens, and the rows as positions among them."""
        tokens, positions = np.unique(rows.values, return_inverse=True)
        return rows.with_values(positions), self.model.table(table)(torch.from_numpy(tokens))

    def _history_items(self) -> Tensor:
        return self._stored(history_items_name(self.reader.config))
