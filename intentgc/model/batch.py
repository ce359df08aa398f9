"""The inputs of the towers. A batch numbers its distinct nodes, so each is computed once in each layer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from intentgc.model.pooling import pool
from intentgc.node_store.reader import History
from intentgc.utils.ragged import Ragged


class Hop(NamedTuple):
    """The graph of one convolution layer, for n nodes under R relations."""

    nodes: np.ndarray  # (n,): their rows in the previous layer's output
    neighbors: Ragged  # R * n rows, one relation after another, with the weights of the mean
    rarity: np.ndarray  # (n,)
    source: Tensor | None = None  # the vectors that `neighbors` indexes, if not the previous layer's output

    def gather(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a convolution's inputs: x (n, width), x_neighbors (R, n, width) and rarity (n,)."""
        x_neighbors = pool(self.neighbors, vectors if self.source is None else self.source)
        nodes, rarity = (torch.as_tensor(array, device=vectors.device) for array in (self.nodes, self.rarity))
        return vectors.index_select(0, nodes), x_neighbors.view(-1, len(nodes), vectors.shape[1]), rarity


class UserFeatures(NamedTuple):
    tokens: Ragged
    history: History


class HistoryHop(NamedTuple):
    """The graph of the convolution over the items in the users' histories."""

    hop: Hop
    rows: np.ndarray  # for each event of the histories, its item's row among the hop's nodes


@dataclass(frozen=True)
class UserBatch:
    users: UserFeatures
    hops: list[Hop]  # first layer first
    # The graph to compute the history convolution on, or its precomputed messages for all items.
    history_conv: HistoryHop | Tensor | None = None
    neighbors: UserFeatures | None = None  # those that are computed in this batch; their rows follow the users'


@dataclass(frozen=True)
class ItemBatch:
    count: int  # the outputs are this many of the batch's first items
    hops: list[Hop]


@dataclass(frozen=True)
class Batch:
    tokens: np.ndarray  # the distinct tokens; all rows of tokens in the batch index this array
    item_tokens: Ragged  # a row for each distinct item that either tower reads
    users: UserBatch | None
    items: ItemBatch | None
