"""What a step hands to the model. Each distinct node has one row in each layer."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from intentgc.model.pooling import Pooling

T = TypeVar("T")


@dataclass(frozen=True)
class Hop:
    """The inputs of one convolution layer for n nodes under R relations."""

    own: Tensor  # (n,): the nodes' rows in the layer before
    neighbors: Pooling  # R * n rows: the neighbourhoods under one relation after another
    rarity: Tensor  # (n,): 1 for a node with no events, falling towards 0
    snapshot: Tensor | None = None  # where the neighbours are, if not in the layer before

    def gather(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a convolution takes, from the vectors of the layer before."""
        around = self.neighbors(vectors if self.snapshot is None else self.snapshot)
        return vectors.index_select(0, self.own), around.view(-1, len(self.own), vectors.shape[1]), self.rarity


@dataclass(frozen=True)
class History:
    """The latest events of some users."""

    items: Pooling  # a row a user, weighted by the events' own weights
    distances: Tensor  # (events, 2): log(1 + events since), and log(1 + days before the user's latest)


@dataclass(frozen=True)
class UserRows:
    tokens: Pooling
    history: History


@dataclass(frozen=True)
class Reach:
    """The neighbourhoods of the items in the users' histories."""

    hop: Hop
    indices: Tensor  # for each event of the history, its item's row in the hop


@dataclass(frozen=True)
class UserPlan:
    own: UserRows
    neighbors: UserRows | None  # their rows follow the users' own
    hops: list[Hop]  # first layer first
    reach: Reach | None


@dataclass(frozen=True)
class ItemPlan:
    count: int  # the first rows of the batch's items
    hops: list[Hop]


@dataclass(frozen=True)
class Batch:
    tokens: Tensor  # the distinct tokens, which every `tokens` pooling indexes
    item_tokens: Pooling  # a row for each distinct item that either tower reads
    users: UserPlan | None
    items: ItemPlan | None


def to_device(value: T, device: torch.device) -> T:
    moved: Any = value
    if device.type == "cpu":
        return value
    if isinstance(value, Tensor):
        moved = value.to(device)
    elif isinstance(value, list):
        moved = [to_device(inner, device) for inner in value]
    elif dataclasses.is_dataclass(value):
        fields = {field.name: to_device(getattr(moved, field.name), device) for field in dataclasses.fields(moved)}
        moved = dataclasses.replace(moved, **fields)
    return moved
