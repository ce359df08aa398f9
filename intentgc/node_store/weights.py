"""Gather and reweight rows of tokens or neighbours. Every training step does this, so the loops are compiled."""

from collections.abc import Sequence

import numpy as np

from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import Ragged, offsets_of


def gather_rows(tables: Sequence[Ragged], nodes: np.ndarray) -> Ragged:
    """A row for each node, which joins that node's rows in all the tables."""
    parts = [table.lengths[nodes] for table in tables]
    lengths = sum(parts[1:], parts[0])
    offsets = offsets_of(lengths)
    ids, weights = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32)
    for table, part in zip(tables, parts, strict=True):
        _copy(table.starts[nodes], part, table.values, table.weights, offsets, ids, weights)
        offsets[:-1] += part
    return Ragged.from_lengths(lengths, ids, weights)


def scale_in_place(rows: Ragged, is_scaled: np.ndarray, factors: np.ndarray) -> None:
    """Multiply the weight of each id for which `is_scaled[id]` is true by the factor of its row."""
    _scale(rows.lengths, rows.values, rows.weights, is_scaled, factors)


def drop_out(rows: Ragged, keep_probabilities: np.ndarray, random: np.random.Generator) -> Ragged:
    """Inverted dropout, with a probability for each id."""
    draws = random.random(len(rows.values), np.float32)
    return Ragged.from_lengths(*_drop_out(rows.lengths, rows.values, rows.weights, keep_probabilities, draws))


def mean_by_feature(tokens: Ragged, feature_of_token: np.ndarray) -> Ragged:
    """Give the tokens of one feature in one row equal weights that sum to one. They must be adjacent."""
    features = feature_of_token[tokens.values]
    is_first = (np.diff(tokens.row_ids(), prepend=-1) != 0) | (np.diff(features, prepend=-1) != 0)
    counts = np.diff(np.flatnonzero(is_first), append=len(tokens.values))
    return tokens.with_weights(np.repeat(1 / counts, counts).astype(np.float32))


def weighted_mean(neighbors: Ragged) -> Ragged:
    """Weights in proportion to the square of the similarity, which favours the few close neighbours."""
    return neighbors.with_weights(_squared_shares(neighbors.lengths, neighbors.weights))


def padded_mean(neighbors: Ragged, nodes: np.ndarray, size: int) -> Ragged:
    """The paper's mean. A short list is padded to `size` with its best neighbour, and an empty one with the node."""
    return Ragged.from_lengths(*_padded(neighbors.lengths, neighbors.values, nodes, size))


@compiled
def _copy(
    starts: np.ndarray,
    lengths: np.ndarray,
    ids: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    into_ids: np.ndarray,
    into_weights: np.ndarray,
) -> None:
    for row in range(len(lengths)):
        source, target = np.uint64(starts[row]), np.uint64(offsets[row])  # unsigned indices need no sign check
        for step in range(np.uint64(lengths[row])):
            into_ids[target + step], into_weights[target + step] = ids[source + step], weights[source + step]


@compiled
def _scale(lengths: np.ndarray, ids: np.ndarray, weights: np.ndarray, marked: np.ndarray, factors: np.ndarray) -> None:
    start = 0
    for row in range(len(lengths)):
        for entry in range(start, start + lengths[row]):
            if marked[ids[entry]]:
                weights[entry] *= factors[row]
        start += lengths[row]


@compiled
def _drop_out(
    lengths: np.ndarray, ids: np.ndarray, weights: np.ndarray, probabilities: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_lengths, new_ids, new_weights = np.empty_like(lengths), np.empty_like(ids), np.empty_like(weights)
    start = kept = 0
    for row in range(len(lengths)):
        before = kept
        for entry in range(start, start + lengths[row]):
            probability = probabilities[ids[entry]]
            new_ids[kept], new_weights[kept] = ids[entry], weights[entry] / probability
            kept += draws[entry] < probability  # a branch here would be mispredicted
        new_lengths[row] = kept - before
        start += lengths[row]
    return new_lengths, new_ids[:kept], new_weights[:kept]


@compiled
def _squared_shares(lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares, start = weights * weights, 0
    for length in lengths:
        total = np.float32(0)
        for entry in range(start, start + length):
            total += shares[entry]
        for entry in range(start, start + length):
            shares[entry] /= total
        start += length
    return shares


@compiled
def _padded(
    lengths: np.ndarray, ids: np.ndarray, nodes: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_lengths = np.maximum(lengths, 1)
    new_ids = np.empty(new_lengths.sum(), ids.dtype)
    weights, source, target = np.full(len(new_ids), 1 / size, np.float32), 0, 0
    for row, length in enumerate(lengths):
        new_ids[target], weights[target] = nodes[row], (1 + size - new_lengths[row]) / size
        for step in range(length):
            new_ids[target + step] = ids[source + step]
        source, target = source + length, target + new_lengths[row]
    return new_lengths, new_ids, weights
