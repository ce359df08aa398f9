"""Numbers for the distinct ids of one batch."""

import numpy as np

from intentgc.utils.compiled import compiled


class Numbering:
    """Numbers ids as they arrive, in time that follows the ids and not the size of the graph."""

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
    for place in range(first, len(ids)):
        slots[new[place]] = count + place - first + 1
    numbers = np.empty(len(ids), np.int32)
    for place in range(len(ids)):
        numbers[place] = slots[ids[place]] - 1
    return numbers, new[first:]
