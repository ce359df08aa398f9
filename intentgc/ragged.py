"""Rows of different lengths in flat arrays, and the few operations that the pipeline needs on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Ragged:
    """Row i is `values[starts[i] : starts[i] + lengths[i]]`. Rows may lie in any order."""

    starts: np.ndarray
    lengths: np.ndarray
    values: np.ndarray

    @classmethod
    def from_lengths(cls, lengths: np.ndarray, values: np.ndarray) -> "Ragged":
        return cls(offsets_of(lengths)[:-1], lengths, values)

    @classmethod
    def from_arrow(cls, column: pa.Array | pa.ChunkedArray) -> "Ragged":
        """A null list reads as an empty one."""
        lists = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        lengths = lists.value_lengths().fill_null(0).to_numpy().astype(np.int64)
        return cls.from_lengths(lengths, lists.flatten().to_numpy(zero_copy_only=False))

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, row: int) -> np.ndarray:
        return self.values[self.starts[row] : self.starts[row] + self.lengths[row]]

    def take(self, rows: np.ndarray) -> "Ragged":
        """The given rows, packed in that order."""
        lengths = self.lengths[rows]
        return Ragged.from_lengths(lengths, self.values[spans(self.starts[rows], lengths)])

    def where(self, kept: np.ndarray) -> "Ragged":
        """The values that are `kept`, for rows that are packed in order."""
        places = np.flatnonzero(kept)
        return Ragged.from_lengths(np.diff(np.searchsorted(places, offsets_of(self.lengths))), self.values[places])

    def packed_rows(self) -> np.ndarray:
        """The row of each value, for rows that are packed in order."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def membership(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A test of whether each of `values` is in the row beside it, for rows that are packed in order."""
        pairs = np.append(np.sort((self.packed_rows() << 32) + self.values), np.iinfo(np.int64).max)

        def holds(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            keys = (rows.astype(np.int64) << 32) + values
            return pairs[np.searchsorted(pairs, keys)] == keys

        return holds

    def to_arrow(self) -> pa.ListArray:
        """For rows that are packed in order."""
        return pa.ListArray.from_arrays(offsets_of(self.lengths).astype(np.int32), self.values)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges [start, start + length), one after another."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def places_in_rows(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each row."""
    return spans(np.zeros(len(lengths), np.int64), lengths)


def matrix_to_arrow(matrix: np.ndarray) -> pa.ListArray:
    return Ragged.from_lengths(np.full(len(matrix), matrix.shape[1]), matrix.reshape(-1)).to_arrow()


def matrix_from_arrow(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return Ragged.from_arrow(column).values.reshape(len(column), -1)


def regrouped(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Tables of at least that many rows, but for the last."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= rows:
            yield pa.Table.from_batches(held)
            held = []
    if sum(map(len, held)):
        yield pa.Table.from_batches(held)


def mix(keys: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser: well-spread 64-bit hashes of integers."""
    hashed = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    hashed = (hashed ^ (hashed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    hashed = (hashed ^ (hashed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return hashed ^ (hashed >> np.uint64(31))
