"""The user-item edge as a path: how often and how lately a user had an item, against the item's usual interval."""

import numpy as np

from intentgc.paths.events import Events
from intentgc.paths.graph import PathGraph
from intentgc.utils.ragged import Ragged, positions_in_rows

OWN_ITEMS = "user-item"
_HALF_LIVES = (7, 30, 90)  # days


def most_bought(events: Events, popularity: np.ndarray, allowed: np.ndarray, excluded: Ragged, most: int) -> np.ndarray:
    """Return (users, most): each user's own items by their count under the longest half-life, padded with -1.

    The items of one basket often tie, and the more popular one then comes first.
    """
    pairs, of_event = np.unique((events.items.row_ids() << 32) + events.items.values, return_inverse=True)
    counts = np.bincount(of_event, events.items.weights * 0.5 ** (events.days_before_latest / _HALF_LIVES[-1]))
    users, items = pairs >> 32, pairs & 0xFFFFFFFF
    kept = np.flatnonzero(allowed[items] & ~excluded.membership()(users, items))
    kept = kept[np.lexsort((-popularity[items[kept]], -counts[kept], users[kept]))]
    ranks = positions_in_rows(np.bincount(users[kept]))
    found, listed = np.full((len(events.items), most), -1, np.int32), kept[ranks < most]
    found[users[listed], ranks[ranks < most]] = items[listed]
    return found


def repeat_terms(graph: PathGraph, events: Events, candidates: Ragged) -> dict[str, np.ndarray]:
    """Each term is 0 for an item that the user has not had."""
    items, size = candidates.values, len(candidates.values)
    pairs = candidates.find(events.items.row_ids(), events.items.values)
    pairs, days, weights = pairs[pairs >= 0], events.days_ago[pairs >= 0], events.items.weights[pairs >= 0]
    count, days_since = np.bincount(pairs, weights, size), np.full(size, np.inf)
    np.minimum.at(days_since, pairs, days)
    is_own = count > 0
    days_since[~is_own] = 0
    intervals = days_since / graph.interval[items]
    return {
        "own": is_own,
        "count": np.log1p(count),
        **{f"count_{life}": np.log1p(np.bincount(pairs, weights * 0.5 ** (days / life), size)) for life in _HALF_LIVES},
        "days_since": np.log1p(days_since),
        "due": np.minimum(intervals, 1),
        "overdue": np.log(np.maximum(intervals, 1)),
        "return_rate": is_own * np.log(graph.return_rate[items]),
    }
