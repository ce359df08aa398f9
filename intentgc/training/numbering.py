"""Relabel the distinct ids of one batch as 0, 1, 2, ..."""

import numpy as np

from intentgc.utils.compiled import compiled


class Numbering:
    """Numbers ids as they are added. The cost depends on the batch, not on the size of the graph."""

    def __init__(self, size: int) -> None:
        self._slots = np.zeros(size, np.int32)  # a number plus one; pages that are never touched take no memory
        self.ids = np.empty(0, np.int32)

    def add(self, ids: np.ndarray) -> np.ndarray:
        if len(ids) and not 0 <= ids.min() <= ids.max() < len(self._slots):
            raise IndexError("an id is outside the graph")
        numbers, new = _numbered(self._slots, ids.astype(np.int32, copy=False), len(self.ids))
        self.ids = np.concatenate([self.ids, new])
        return numbers

    def find(self, ids: np.ndarray) -> np.ndarray:
        """-1 for an id that has no number."""
        return self._slots[ids] - 1

    def restart(self) -> None:
        self._slots[self.ids] = 0
        self.ids = self.ids[:0]


@compiled
def _numbered(slots: np.ndarray, ids: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of each id, and the new ids, in the order of their last appearance."""
    new, first = np.empty(len(ids), np.int32), len(ids)
    for one in ids[::-1]:
        if slots[one] == 0:
            first -= 1
            slots[one], new[first] = 1, one
    for position in range(first, len(ids)):
        slots[new[position]] = count + position - first + 1
    numbers = np.empty(len(ids), np.int32)
    for position in range(len(ids)):
        numbers[position] = slots[ids[position]] - 1
    return numbers, new[first:]
