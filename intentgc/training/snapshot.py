"""The input vectors of all items and of one shard's users as of a recent step, from which steps read neighbours.

These are historical embeddings, as in GNNAutoScale. Most nodes of a batch are there only as neighbours, and reading
their stored vectors keeps the cost of a step from growing with the graph.
"""

import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from intentgc.config import Config, Side
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.model.batch import UserFeatures
from intentgc.model.dual import DualIntentNet
from intentgc.model.pooling import pool
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.training.distributed import DistributedContext

# A snapshot of n nodes lasts n / this many steps, so renewing it costs a fixed share of training.
_NODES_OF_A_STEP = 4096
_FIRST_RENEWAL = 16
_NODES_AT_ONCE = 16_384


class Snapshot:
    """`users`, `items` or `history_items` is None if those neighbours are computed in the batch instead."""

    def __init__(
        self,
        model: DualIntentNet,
        store: NodeStore,
        config: Config,
        vocabulary: Vocabulary,
        context: DistributedContext | None = None,
    ) -> None:
        """No later store may have more users than this one."""
        self._model, self._config, self._is_id = model, config, vocabulary.is_id
        self._context = context or DistributedContext()
        self.store: NodeStore | None = None  # whose users it holds
        self._device, settings = model.table("item").embedding.weight.device, config.train
        # With more layers, or with padding, a user can be their own neighbour, and the snapshot would leak the label.
        usable = config.model.layers == 1 and config.model.aggregate == "weighted"
        usable = usable and sum(store.sizes.values()) * config.model.width * 4 <= settings.snapshot_memory_mb * 2**20
        of_users = usable and config.layers("user") > 0 and not settings.through_users
        below = settings.through_items_below
        of_items = usable and config.layers("item") > 0 and below is not None and store.sizes["item"] >= below

        def matrix(side: Side) -> Tensor:
            return torch.empty(store.sizes[side], config.model.width, device=self._device)

        self._in_history = matrix("item") if of_users or of_items else None
        self.users = matrix("user") if of_users else None
        self.history_items = self._in_history if of_items else None
        self.items = matrix("item") if of_items and config.model.features == "concat" else self.history_items
        nodes = sum(len(array) for array in (self.users, self._in_history) if array is not None)
        self._lifetime = max(1, math.ceil(nodes / _NODES_OF_A_STEP))  # in steps
        self.seconds_a_step = 0.0

    def is_due(self, step: int) -> bool:
        """Whether to take a snapshot at this step. Early ones come at doubling intervals, as weights then move fast."""
        return step % self._lifetime == 0 or (_FIRST_RENEWAL <= step < self._lifetime and step.bit_count() == 1)

    def take(self, store: NodeStore, view: int) -> None:
        """All ranks must call this together, since each computes a part of the items."""
        started = time.monotonic()
        self._take_items(ViewReader(store, view, self._config))
        self.take_users(store, view)
        self.seconds_a_step = (time.monotonic() - started) / self._lifetime

    @torch.no_grad()
    def take_users(self, store: NodeStore, view: int) -> None:
        """Move on to another shard of users."""
        self.store = store
        if self.users is None or self._in_history is None:
            return
        reader, table = ViewReader(store, view, self._config), self._model.table("user").whole()
        for part, nodes in _parts(slice(0, store.sizes["user"])):
            users = UserFeatures(reader.tokens("user", nodes), reader.history(nodes))
            self.users[part], _ = self._model.user_inputs(users, table, self._in_history)

    @torch.no_grad()
    def _take_items(self, reader: ViewReader) -> None:
        matrices: dict[Side, Tensor | None] = {"user": self._in_history}
        matrices["item"] = None if self.items is self._in_history else self.items
        for side, matrix in matrices.items():
            if matrix is not None:
                table = self._model.table(side).whole()
                for part, nodes in _parts(self._context.own(len(matrix))):
                    matrix[part] = pool(reader.item_tokens(nodes, self._is_id), table)
                self._context.fill_in(matrix)


def _parts(rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(rows.start, rows.stop, _NODES_AT_ONCE):
        end = min(rows.stop, start + _NODES_AT_ONCE)
        yield slice(start, end), np.arange(start, end)
