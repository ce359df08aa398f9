"""Turn some users and items into a batch in which each distinct node is computed once per layer."""

import numpy as np
import torch

from intentgc.config import Config
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.model.batch import Batch, Hop, ItemPlan, Reach, UserPlan, UserRows
from intentgc.model.pooling import Pooling
from intentgc.node_store.reader import Events, ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.node_store.weights import Rows
from intentgc.training.numbering import Numbering
from intentgc.training.snapshot import Snapshot


class BatchBuilder:
    def __init__(self, store: NodeStore, config: Config, vocabulary: Vocabulary) -> None:
        self.config = config
        self.items = Numbering(store.sizes["item"])
        self._reached = Numbering(store.sizes["item"])
        self._users = Numbering(store.sizes["user"])
        self._tokens = Numbering(len(vocabulary))
        self._features = vocabulary.feature_of_token
        self._is_id, stays = vocabulary.is_id, 1 - config.model.dropout
        # Ids go twice as often, so that attributes and neighbours learn to stand in for them.
        self._chances = np.where(self._is_id, np.float32(stays**2), np.float32(stays))

    def plan(
        self,
        reader: ViewReader,
        users: np.ndarray | None = None,
        events: Events | None = None,
        items: np.ndarray | None = None,
        item_events: np.ndarray | None = None,
        random: np.random.Generator | None = None,
        snapshot: Snapshot | None = None,
    ) -> Batch:
        """The outputs follow `users`, and the distinct `items` as `self.items` numbers them.

        `events` are the users' own, by default all in the view. `item_events` is as for
        `ViewReader.item_tokens`. With `random`, tokens are dropped out. With a `snapshot`, the
        outermost neighbours are read from it.
        """
        for numbering in (self.items, self._reached, self._users, self._tokens):
            numbering.restart()
        item_plan = None if items is None else self._plan_items(reader, items, snapshot)
        user_plan = None
        if users is not None:
            user_plan = self._plan_users(reader, users, events or reader.events(users), random, snapshot)
        item_tokens = self._pooled_tokens(reader.item_tokens(self.items.ids, self._is_id, item_events), random)
        return Batch(torch.from_numpy(self._tokens.ids.astype(np.int64)), item_tokens, user_plan, item_plan)

    def _plan_items(self, reader: ViewReader, items: np.ndarray, snapshot: Snapshot | None) -> ItemPlan:
        self.items.add(items)
        count = len(self.items.ids)
        hops: list[Hop] = []
        for layer in reversed(range(self.config.layers("item"))):
            own = np.arange(len(self.items.ids))
            around = reader.neighborhoods("item", self.items.ids)
            if layer == 0 and snapshot and snapshot.items is not None:
                hops.insert(0, around.hop(own, snapshot=snapshot.items))
            else:
                hops.insert(0, around.hop(own, self.items.add(around.neighbors.ids)))
        return ItemPlan(count, hops)

    def _plan_users(
        self,
        reader: ViewReader,
        users: np.ndarray,
        events: Events,
        random: np.random.Generator | None,
        snapshot: Snapshot | None,
    ) -> UserPlan:
        # A user's own row holds the history before a label, so it is not the row that others see as a neighbour.
        hops: list[Hop] = []
        for layer in reversed(range(self.config.layers("user"))):
            nodes = np.concatenate([users, self._users.ids])
            own, around = np.arange(len(nodes)), reader.neighborhoods("user", nodes)
            if layer == 0 and snapshot and snapshot.users is not None:
                hops.insert(0, around.hop(own, snapshot=snapshot.users))
            else:
                hops.insert(0, around.hop(own, len(users) + self._users.add(around.neighbors.ids)))

        def rows(nodes: np.ndarray, history: Events) -> UserRows:
            tokens = self._pooled_tokens(reader.user_tokens(nodes, history.ends, self._features), random)
            return UserRows(tokens, history.history(self.items.add(history.items.ids)))

        reach = (
            self._plan_reach(reader, events, snapshot)
            if self.config.has_history_conv and len(events.items.ids)
            else None
        )
        neighbors = rows(self._users.ids, reader.events(self._users.ids)) if len(self._users.ids) else None
        return UserPlan(rows(users, events), neighbors, hops, reach)

    def _plan_reach(self, reader: ViewReader, events: Events, snapshot: Snapshot | None) -> Reach:
        indices = torch.from_numpy(self._reached.add(events.items.ids))
        own, around = self.items.add(self._reached.ids), reader.neighborhoods("item", self._reached.ids)
        if snapshot and snapshot.history_items is not None:
            return Reach(around.hop(own, snapshot=snapshot.history_items), indices)
        return Reach(around.hop(own, self.items.add(around.neighbors.ids)), indices)

    def _pooled_tokens(self, tokens: Rows, random: np.random.Generator | None) -> Pooling:
        if random is not None and self.config.model.dropout:
            tokens = tokens.thinned(self._chances, random)
        return tokens.pooling(self._tokens.add(tokens.ids))
