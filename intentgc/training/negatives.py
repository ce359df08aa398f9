"""Negative items, drawn as the paper's appendix describes."""

from collections.abc import Sequence

import numpy as np

from intentgc.utils.ragged import Ragged, hash64

# Draws in each round. If all of them were the user's own items, the next wider group is tried.
_TRIES = (1, 8, 96)


class WeightedGroups:
    """Items in groups, such as leaf categories, from which one is drawn in proportion to its weight."""

    def __init__(self, groups: np.ndarray, weights: np.ndarray) -> None:
        """Items without a group have a negative one, and nothing is drawn for them."""
        self._items = np.argsort(groups, kind="stable")
        self._groups = groups
        self._sorted_groups = groups[self._items]
        self._below = np.concatenate([[0.0], np.cumsum(weights[self._items], dtype=np.float64)])

    def draw(self, like: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """An item from the group of each of `like`, or -1 where that group has no weight."""
        groups = self._groups[like]
        low, high = (self._below[np.searchsorted(self._sorted_groups, groups, side)] for side in ("left", "right"))
        points = np.minimum(low + uniform * (high - low), np.nextafter(high, 0))
        positions = np.minimum(np.searchsorted(self._below, points, "right") - 1, len(self._items) - 1)
        return np.where((high > low) & (groups >= 0), self._items[positions], -1)


class NegativeSampler:
    """Draws within the narrowest grouping, and widens when that keeps giving the user's own items."""

    def __init__(self, item_count: int, groupings: Sequence[np.ndarray] = (), weights: np.ndarray | None = None):
        """Without weights, draws are uniform over the catalogue."""
        self._item_count = item_count
        everything = np.zeros(item_count, np.int8)
        self._levels = [] if weights is None else [WeightedGroups(g, weights) for g in (*groupings, everything)]

    def draw(self, positives: np.ndarray, owners: np.ndarray, owned: Ragged, keys: np.ndarray) -> np.ndarray:
        """A negative for each positive: never that item, nor one in `owned[owner]`; -1 if there is none.

        A draw depends only on its key, so it is the same in any batch.
        """
        is_owned = owned.membership()
        negatives = np.full(len(positives), -1, np.int64)
        pending, state = np.arange(len(positives)), hash64(keys)
        for level in (*self._levels, None):
            for tries in _TRIES:
                if not len(pending):
                    return negatives
                state = hash64(state)
                uniform = (hash64(state[:, None] + np.arange(tries, dtype=np.uint64)) >> np.uint64(11)) / 2.0**53
                like = positives[pending, None]
                drawn = level.draw(like, uniform) if level else (uniform * self._item_count).astype(np.int64)
                usable = (drawn >= 0) & (drawn != like) & ~is_owned(owners[pending, None], drawn)
                done = usable.any(axis=1)
                negatives[pending[done]] = drawn[done, usable[done].argmax(axis=1)]
                pending, state = pending[~done], state[~done]
        for row, key in zip(pending, state, strict=True):  # users who have nearly everything
            left = np.setdiff1d(np.arange(self._item_count), np.append(owned[owners[row]], positives[row]))
            negatives[row] = left[int(key) % len(left)] if len(left) else -1
        return negatives
