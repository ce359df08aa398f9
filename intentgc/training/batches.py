"""Build the model's batch for some users and items, by following their neighbours layer by layer."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from intentgc.config import SIDES, Config, Side
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.model.batch import Batch, HistoryHop, Hop, ItemBatch, UserBatch, UserFeatures
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import History, Neighborhoods, ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.node_store.weights import drop_out
from intentgc.training.numbering import Numbering
from intentgc.training.snapshot import Snapshot
from intentgc.utils.ragged import Ragged

_EVENTS_TO_HALVE_DROPOUT = 50
_NODES_AT_ONCE = 8192


class BatchBuilder:
    def __init__(self, store: NodeStore, config: Config, vocabulary: Vocabulary) -> None:
        self.config = config
        self.items = Numbering(store.sizes["item"])
        self._history_items = Numbering(store.sizes["item"])
        self._users = Numbering(store.sizes["user"])
        self._tokens = Numbering(len(vocabulary))
        self._features = vocabulary.feature_of_token
        self._is_id, keep = vocabulary.is_id, 1 - config.model.dropout
        # Ids are dropped about twice as often, so that attributes and neighbours learn to stand in for them.
        self._keep_probabilities = np.where(self._is_id, np.float32(keep**2), np.float32(keep))

    def build(
        self,
        reader: ViewReader,
        users: np.ndarray | None = None,
        history: History | None = None,
        items: np.ndarray | None = None,
        item_events: np.ndarray | None = None,
        random: np.random.Generator | None = None,
        snapshot: Snapshot | None = None,
    ) -> Batch:
        """The model's outputs will follow `users`, and the distinct `items` as `self.items` numbers them.

        `history` is the users', by default the latest in the view. `item_events` is as for `ViewReader.item_tokens`.
        With `random`, tokens are dropped out. With a `snapshot`, the outermost neighbours are read from it.
        """
        for numbering in (self.items, self._history_items, self._users, self._tokens):
            numbering.restart()
        item_batch = None if items is None else self._item_batch(reader, items, snapshot)
        user_batch = None
        if users is not None:
            user_batch = self._user_batch(reader, users, history or reader.history(users), random, snapshot)
        item_tokens = reader.item_tokens(self.items.ids, self._is_id, item_events)
        if random is not None and item_events is not None:
            self._spare_common_ids(item_tokens, item_events[self.items.ids])
        item_tokens = self._number_tokens(item_tokens, random)
        return Batch(self._tokens.ids.astype(np.int64), item_tokens, user_batch, item_batch)

    @torch.no_grad()
    def embed(
        self,
        model: DualIntentNet,
        reader: ViewReader,
        side: Side,
        nodes: np.ndarray,
        history: History | None = None,
        item_events: np.ndarray | None = None,
        snapshot: Snapshot | None = None,
    ) -> np.ndarray:
        """The embeddings of some distinct nodes, with the trend. The other arguments are as for `build`."""
        users, items = (nodes, None) if side == "user" else (None, nodes)
        outputs = model(self.build(reader, users, history, items, item_events, snapshot=snapshot))
        return model.with_trend(side, outputs[SIDES.index(side)], reader.activity(side)[nodes]).cpu().numpy()

    def embed_into(
        self,
        vectors: np.ndarray,
        model: DualIntentNet,
        reader: ViewReader,
        side: Side,
        nodes: np.ndarray,
        snapshot: Snapshot,
        item_events: np.ndarray | None = None,
    ) -> None:
        """Write the embeddings of many nodes, a part at a time, so that no second array of their size is needed."""
        for start in range(0, len(nodes), _NODES_AT_ONCE):
            part = slice(start, start + _NODES_AT_ONCE)
            vectors[part] = self.embed(model, reader, side, nodes[part], None, item_events, snapshot)

    def _item_batch(self, reader: ViewReader, items: np.ndarray, snapshot: Snapshot | None) -> ItemBatch:
        self.items.add(items)
        count, hops = len(self.items.ids), list[Hop]()
        for layer in reversed(range(self.config.layers("item"))):
            nodes, stored = self.items.ids, snapshot.items if snapshot and layer == 0 else None
            hops.insert(0, _hop(np.arange(len(nodes)), reader.neighborhoods("item", nodes), stored, self.items))
        return ItemBatch(count, hops)

    def _user_batch(
        self,
        reader: ViewReader,
        users: np.ndarray,
        history: History,
        random: np.random.Generator | None,
        snapshot: Snapshot | None,
    ) -> UserBatch:
        # An example's history ends before its label, so a user who is also a neighbour gets a second row for that.
        hops: list[Hop] = []
        for layer in reversed(range(self.config.layers("user"))):
            nodes = np.concatenate([users, self._users.ids])
            stored = snapshot.users if snapshot and layer == 0 else None
            neighborhoods = reader.neighborhoods("user", nodes)
            hops.insert(0, _hop(np.arange(len(nodes)), neighborhoods, stored, self._users, first_row=len(users)))

        def features(nodes: np.ndarray, history: History) -> UserFeatures:
            tokens = self._number_tokens(reader.user_tokens(nodes, history.ends, self._features), random)
            items = history.items.with_values(self.items.add(history.items.values))
            return UserFeatures(tokens, replace(history, items=items))

        history_hop = None
        if self.config.has_history_conv and len(history.items.values):
            history_hop = self._history_hop(reader, history, snapshot.history_items if snapshot else None)
        neighbors = features(self._users.ids, reader.history(self._users.ids)) if len(self._users.ids) else None
        return UserBatch(features(users, history), hops, history_hop, neighbors)

    def _history_hop(self, reader: ViewReader, history: History, stored: Tensor | None) -> HistoryHop:
        rows, items = self._history_items.add(history.items.values), self._history_items.ids
        return HistoryHop(_hop(self.items.add(items), reader.neighborhoods("item", items), stored, self.items), rows)

    def _spare_common_ids(self, tokens: Ragged, events: np.ndarray) -> None:
        """An item with many events needs no stand-in for its id, and dropping that would only blur it."""
        ids = np.flatnonzero(self._is_id[tokens.values])
        rarity = _EVENTS_TO_HALVE_DROPOUT / (_EVENTS_TO_HALVE_DROPOUT + events[tokens.row_ids()[ids]])
        self._keep_probabilities[tokens.values[ids]] = 1 - (1 - (1 - self.config.model.dropout) ** 2) * rarity

    def _number_tokens(self, tokens: Ragged, random: np.random.Generator | None) -> Ragged:
        if random is not None and self.config.model.dropout:
            tokens = drop_out(tokens, self._keep_probabilities, random)
        return tokens.with_values(self._tokens.add(tokens.values))


def _hop(
    rows: np.ndarray, neighborhoods: Neighborhoods, stored: Tensor | None, numbering: Numbering, first_row: int = 0
) -> Hop:
    """Read the neighbours from the `stored` vectors of all nodes if there are any, or else add them to the batch."""
    neighbors, rarity = neighborhoods
    if stored is None:
        neighbors = neighbors.with_values(first_row + numbering.add(neighbors.values))
    return Hop(rows, neighbors, rarity, stored)
