"""Walk one step along a relation, from the items of users' histories.

A history has a row of nodes for each user, usually items. A table has a row of weighted items for each of those nodes.
Its weights are floats, or to save memory the upper halves of floats, as uint16.
"""

import numpy as np

from intentgc.utils.compiled import compiled, compiled_helper, compiled_in_any_order
from intentgc.utils.ragged import Ragged


def strongest_reached(history: Ragged, table: Ragged, allowed: np.ndarray, excluded: Ragged, most: int) -> np.ndarray:
    """Return (users, most): the items with the largest sum of event weight times strength, best first, padded with -1.

    `allowed` has a flag for each item, and `excluded` a row of items for each user.
    """
    found = np.full((len(history), most), -1, np.int32)
    weights = history.weights.astype(np.float32, copy=False)
    scratch = np.zeros(len(allowed), np.float32), np.empty(len(allowed), np.int32)  # NumPy pays only for pages in use
    _reach(_rows(history), weights, _lookup(table), allowed, _rows(excluded), scratch, found)
    return found


def path_sums(
    history: Ragged, event_weights: np.ndarray, table: Ragged, candidates: Ragged, items: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the paths to each user's distinct candidates, under each column of `event_weights` (events, columns).

    Returns the sums (pairs, columns), and each pair's source, or -1. That is the history's item whose path is the
    strongest under the history's own weights.
    """
    sums = np.zeros((len(candidates.values), event_weights.shape[1]), np.float32)
    sources = np.full(len(sums), -1, np.int32)
    weights, pair_after = np.ascontiguousarray(event_weights, np.float32), np.zeros(items, np.int64)
    ranked = (*_rows(history), history.weights.astype(np.float32))
    _sum(ranked, weights, _lookup(table), _rows(candidates), pair_after, (sums, sources))
    return sums, sources


def inner_products(users: np.ndarray, items: np.ndarray, candidates: Ragged) -> np.ndarray:
    """The towers' score of each pair, without a copy of the item's vector for each."""
    return _products(np.array(users, np.float32), items, _rows(candidates))


def as_floats(strengths: np.ndarray) -> np.ndarray:
    return (strengths.astype(np.uint32) << 16).view(np.float32) if strengths.dtype == np.uint16 else strengths


@compiled_helper
def _strength(strengths: np.ndarray, edge: int) -> np.float32:
    """`as_floats` for one edge."""
    if strengths.itemsize == 2:
        return np.uint32(np.uint32(strengths[edge]) << 16).view(np.float32)
    return np.float32(strengths[edge])


def _rows(rows: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Copy to fixed types, since each new set of types is compiled again."""
    return rows.offsets.astype(np.int64), rows.values.astype(np.int32)


def _lookup(table: Ragged) -> tuple[np.ndarray, ...]:
    return table.starts, table.lengths, table.values, table.weights


@compiled
def _reach(
    history: tuple,
    weights: np.ndarray,
    table: tuple,
    allowed: np.ndarray,
    excluded: tuple,
    scratch: tuple,
    found: np.ndarray,
) -> None:
    (offsets, items), (starts, lengths, neighbors, strengths) = history, table
    sums, reached = scratch
    for user in range(len(found)):
        count = 0
        for event in range(offsets[user], offsets[user + 1]):
            for edge in range(starts[items[event]], starts[items[event]] + lengths[items[event]]):
                item, added = neighbors[edge], weights[event] * _strength(strengths, edge)
                if added > 0 and allowed[item]:
                    if sums[item] == 0:
                        reached[count] = item
                        count += 1
                    sums[item] += added
        for item in excluded[1][excluded[0][user] : excluded[0][user + 1]]:
            sums[item] = 0
        best, best_sums = found[user], np.zeros(found.shape[1], np.float32)
        for item in reached[:count]:
            slot = len(best)
            while slot and (best_sums[slot - 1], -best[slot - 1]) < (sums[item], -item):
                if slot < len(best):
                    best[slot], best_sums[slot] = best[slot - 1], best_sums[slot - 1]
                slot -= 1
            if slot < len(best):
                best[slot], best_sums[slot] = item, sums[item]
            sums[item] = 0


@compiled
def _sum(
    history: tuple, weights: np.ndarray, table: tuple, candidates: tuple, pair_after: np.ndarray, results: tuple
) -> None:
    (offsets, items, claims), (starts, lengths, neighbors, strengths), (firsts, listed) = history, table, candidates
    sums, sources = results
    largest = np.zeros(len(sums), np.float32)
    for user in range(len(offsets) - 1):
        for pair in range(firsts[user], firsts[user + 1]):
            pair_after[listed[pair]] = pair + 1
        for event in range(offsets[user], offsets[user + 1]):
            for edge in range(starts[items[event]], starts[items[event]] + lengths[items[event]]):
                pair = pair_after[neighbors[edge]] - 1
                if pair >= firsts[user]:  # a lower number is left from an earlier user
                    strength = _strength(strengths, edge)
                    for column in range(weights.shape[1]):
                        sums[pair, column] += weights[event, column] * strength
                    if claims[event] * strength > largest[pair]:
                        largest[pair], sources[pair] = claims[event] * strength, items[event]


@compiled_in_any_order
def _products(users: np.ndarray, items: np.ndarray, candidates: tuple) -> np.ndarray:
    firsts, listed = candidates
    products = np.empty(len(listed), np.float32)
    for user in range(len(users)):
        for pair in range(firsts[user], firsts[user + 1]):
            total, item = np.float32(0), items[listed[pair]]
            for position in range(len(item)):
                total += users[user, position] * item[position]
            products[pair] = total
    return products
