"""The inner loops of translation: a sparse product that keeps only the top of each row."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.utils.compiled import compiled

# The tie-break scales a similarity by less than this, too little to reorder counts below two million.
_TIE_SCALE = 2.0**-21
# A list with this share of a block is also held as a byte for each node, which the processor adds many at a time.
_LONG_LIST = 1 / 16
_MOST_IN_A_BYTE = 255
# From this many pairs for each node of the block, a sweep over all sums beats a second walk over the lists.
_SWEEP_FROM = 1 / 32
_STRETCH = 256


class Lists(NamedTuple):
    """Posting lists over a block of nodes."""

    offsets: np.ndarray
    members: np.ndarray  # unsigned, which spares a test for negative indices
    strength: np.ndarray
    flags: np.ndarray  # a row for each long list, and a column for each node of the block
    flags_of: np.ndarray  # each list's row there, or -1

    @classmethod
    def of(cls, offsets: np.ndarray, members: np.ndarray, strength: np.ndarray, size: int, counting: bool) -> "Lists":
        """When `counting`, all strengths are one."""
        long = np.flatnonzero((np.diff(offsets) > size * _LONG_LIST) & counting)
        flags, flags_of = np.zeros((len(long), size), np.uint8), np.full(len(strength), -1)
        for row, auxiliary in enumerate(long):
            flags[row, members[offsets[auxiliary] : offsets[auxiliary + 1]]] = 1
            flags_of[auxiliary] = row
        return cls(offsets, members.view(np.uint32), strength, flags, flags_of)


def closest_members(
    sources: csr_matrix, lists: Lists, scales: np.ndarray | None, ring: tuple[int, int], keep: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each source's closest members, best first and padded with -1, with their closeness and their weight.

    A source's row has the lists that it is in. Without `scales`, shared lists are counted. `ring` is the member
    from which ties are taken, which may lie outside the block, and the number of nodes in all blocks.
    """
    shape = (sources.shape[0], keep)
    best = np.full(shape, -1, np.int32), np.zeros(shape), np.zeros(shape)
    # Most counts fit in a byte, and the sums of a whole block then stay in the processor's cache.
    small = (np.diff(sources.indptr) <= _MOST_IN_A_BYTE) & (scales is None)
    for chosen, kind in ((small, np.uint8), (~small, np.uint32 if scales is None else np.float64)):
        if chosen.any():
            typed = lists._replace(strength=lists.strength.astype(kind, copy=False))
            _multiply(np.flatnonzero(chosen), (sources.indptr, sources.indices), typed, scales, ring, best)
    return best


@compiled
def _multiply(
    rows: np.ndarray,
    sources: tuple[np.ndarray, np.ndarray],
    lists: Lists,
    scales: np.ndarray | None,
    ring: tuple[int, int],
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    (firsts, auxiliaries), (found, closeness, weights) = sources, results
    offsets, members, strength, flags, flags_of = lists
    size = flags.shape[1]
    sums, everyone = np.zeros(size, strength.dtype), np.arange(size).astype(np.uint32)
    for row in rows:
        own, pairs = auxiliaries[firsts[row] : firsts[row + 1]], 0
        for auxiliary in own:
            first, end, added = offsets[auxiliary], offsets[auxiliary + 1], strength[auxiliary]
            pairs += end - first
            if flags_of[auxiliary] >= 0:
                _add(sums, flags[flags_of[auxiliary]])
            else:
                for place in range(np.uint64(first), np.uint64(end)):
                    sums[members[place]] += added

        best = (found[row], closeness[row], weights[row])
        if pairs <= size * (_SWEEP_FROM if scales is None else 1):
            for auxiliary in own:
                _collect(members[offsets[auxiliary] : offsets[auxiliary + 1]], sums, scales, ring, best)
            continue
        # From the ring's start, since after that only a higher count can be closer.
        turn = ring[0] if 0 <= ring[0] < size else 0
        for low, high in ((turn, size), (0, turn)):
            for first in range(low, high, _STRETCH):
                end = min(high, first + _STRETCH)
                if scales is not None or _largest(sums[first:end]) > weights[row, -1]:
                    _collect(everyone[first:end], sums, scales, ring, best)
        sums[:] = 0


@compiled
def _add(totals: np.ndarray, values: np.ndarray) -> None:
    for place in range(len(totals)):
        totals[place] += values[place]


@compiled
def _largest(counts: np.ndarray) -> int:
    largest = counts[0]
    for place in range(len(counts)):
        largest = max(largest, counts[place])
    return largest


@compiled
def _collect(
    members: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray | None,
    ring: tuple[int, int],
    best: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Insert the members that belong among the best, and clear their sums."""
    (found, closeness, weights), (start, nodes) = best, ring
    least, step = closeness[-1], _TIE_SCALE / nodes
    for place in range(len(members)):
        member = members[place]
        weight = sums[member] if scales is None else sums[member] * scales[member]
        sums[member] = 0
        ahead = np.int64(member) - start
        value = weight * (1 + (nodes * (ahead >= 0) - ahead) * step)
        if value > least:
            slot = len(found) - 1
            while slot and closeness[slot - 1] < value:
                found[slot], closeness[slot], weights[slot] = found[slot - 1], closeness[slot - 1], weights[slot - 1]
                slot -= 1
            found[slot], closeness[slot], weights[slot] = member, value, weight
            least = closeness[-1]
