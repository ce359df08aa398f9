"""Node numbers, cut into equal ranges. Nodes are numbered by a hash, so each range is a random sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pyspark.sql import Column

_NODES_AT_ONCE, _EVENTS_AT_ONCE = 32_768, 400_000


@dataclass(frozen=True)
class Ranges:
    nodes: int
    count: int = 1

    @classmethod
    def for_tasks(cls, nodes: int, events: int) -> "Ranges":
        """Ranges that are small enough for a task to hold one, with its share of the events."""
        return cls(nodes, min(nodes, math.ceil(max(nodes / _NODES_AT_ONCE, events / _EVENTS_AT_ONCE))))

    def __getitem__(self, number: int) -> range:
        return range(-(-number * self.nodes // self.count), -(-(number + 1) * self.nodes // self.count))

    def __iter__(self) -> Iterator[range]:
        return (self[number] for number in range(self.count))

    def split(self, pieces: int) -> "Ranges":
        """Cut each range into that many."""
        return Ranges(self.nodes, self.count * pieces)

    def of(self, node: "Column") -> "Column":
        """The number of the range that holds each node."""
        return (node.cast("long") * self.count / self.nodes).cast("int")

    def of_numbers(self, nodes: np.ndarray) -> np.ndarray:
        return nodes.astype(np.int64) * self.count // self.nodes
