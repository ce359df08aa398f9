"""Weighted ids for each of some rows, and the passes that every step makes over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from intentgc.model.pooling import Pooling
from intentgc.node_store.store import Weighted
from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import offsets_of


@dataclass
class Rows:
    """Packed, one row after another."""

    lengths: np.ndarray
    ids: np.ndarray
    weights: np.ndarray

    @classmethod
    def take(cls, tables: Sequence[Weighted], nodes: np.ndarray) -> "Rows":
        """A row for each node, with its entries in one table after another."""
        parts = [table.ids.lengths[nodes] for table in tables]
        lengths = sum(parts[1:], parts[0])
        offsets = offsets_of(lengths)
        rows = cls(lengths, np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32))
        for table, part in zip(tables, parts, strict=True):
            _copy(table.ids.starts[nodes], part, table.ids.values, table.weights, offsets, rows.ids, rows.weights)
            offsets[:-1] += part
        return rows

    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def where(self, kept: np.ndarray) -> "Rows":
        places = np.flatnonzero(kept)
        return Rows(np.diff(np.searchsorted(places, offsets_of(self.lengths))), self.ids[places], self.weights[places])

    def scale(self, marked: np.ndarray, factors: np.ndarray) -> None:
        """Multiply the weight of each id that is `marked` by its row's factor."""
        _scale(self.lengths, self.ids, self.weights, marked, factors)

    def thinned(self, chances: np.ndarray, random: np.random.Generator) -> "Rows":
        """Dropout: each entry stays with its id's chance, and then weighs that much more."""
        return Rows(*_thinned(self.lengths, self.ids, self.weights, chances, random.random(len(self.ids), np.float32)))

    def mean_by_group(self, groups: np.ndarray) -> "Rows":
        """Weights that sum to one in each run of a row's ids that have the same entry in `groups`."""
        opens_run = (np.diff(self.owners(), prepend=-1) != 0) | (np.diff(groups[self.ids], prepend=-1) != 0)
        counts = np.diff(np.flatnonzero(opens_run), append=len(self.ids))
        return Rows(self.lengths, self.ids, np.repeat(1 / counts, counts).astype(np.float32))

    def weighted_mean(self) -> "Rows":
        """By the square of the similarity, which favours the few close neighbours."""
        return Rows(self.lengths, self.ids, _squared_shares(self.lengths, self.weights))

    def padded_mean(self, nodes: np.ndarray, size: int) -> "Rows":
        """The mean of a list filled up to `size` with the best neighbour, or with the node itself."""
        return Rows(*_padded(self.lengths, self.ids, nodes, size))

    def pooling(self, indices: np.ndarray | None = None) -> Pooling:
        """With the ids as indices, or their numbers in a batch."""
        indices = self.ids if indices is None else indices
        parts = (offsets_of(self.lengths).astype(np.int32), indices.astype(np.int32, copy=False), self.weights)
        return Pooling(*map(torch.from_numpy, parts))


@compiled
def _copy(
    starts: np.ndarray,
    lengths: np.ndarray,
    ids: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    into_ids: np.ndarray,
    into_weights: np.ndarray,
) -> None:
    for row in range(len(lengths)):
        source, target = np.uint64(starts[row]), np.uint64(places[row])  # or each index is tested for its sign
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
def _thinned(
    lengths: np.ndarray, ids: np.ndarray, weights: np.ndarray, chances: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_lengths, new_ids, new_weights = np.empty_like(lengths), np.empty_like(ids), np.empty_like(weights)
    start = kept = 0
    for row in range(len(lengths)):
        before = kept
        for entry in range(start, start + lengths[row]):
            chance = chances[ids[entry]]
            new_ids[kept], new_weights[kept] = ids[entry], weights[entry] / chance
            kept += draws[entry] < chance  # with no branch, which the processor could not predict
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
