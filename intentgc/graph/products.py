"""The inner loops of translation: a sparse matrix product that keeps only the top of each row."""

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.utils.compiled import compiled, compiled_helper
from intentgc.utils.ragged import Ragged

# The tie-break scales a similarity by less than this, too little to reorder counts below two million.
_TIE_SCALE = 2.0**-21
# A list that holds this share of a block also gets a dense row of flags, which vector instructions add quickly.
_LONG_LIST = 1 / 16
_MOST_IN_A_BYTE = 255
# With this many pairs for each node of the block, scanning all sums is faster than walking the lists again.
_SCAN_FROM = 1 / 32
_SCAN_CHUNK = 256


def dense_flags(lists: Ragged, size: int, counting: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the long posting lists as a 0/1 matrix [long lists, size], and each list's row in it, or -1.

    Flags can stand for a list only when `counting`, where every strength is 1.
    """
    long = np.flatnonzero((lists.lengths > size * _LONG_LIST) & counting)
    flags, flag_rows = np.zeros((len(long), size), np.uint8), np.full(len(lists), -1)
    for row, auxiliary in enumerate(long):
        flags[row, lists[auxiliary]] = 1
        flag_rows[auxiliary] = row
    return flags, flag_rows


def closest_members(
    sources: csr_matrix,
    lists: Ragged,
    strength: np.ndarray,
    flags: tuple[np.ndarray, np.ndarray],
    scales: np.ndarray | None,
    ring: tuple[int, int],
    keep: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each source's closest members (best first, padded with -1), their closeness and their weights.

    A row of `sources` marks the posting lists that one node is in. Without `scales`, shared lists are counted.
    `ring` holds the member that wins ties, which may lie outside the block, and the number of nodes in all blocks.
    """
    shape = (sources.shape[0], keep)
    best = np.full(shape, -1, np.int32), np.zeros(shape), np.zeros(shape)
    offsets, members = lists.offsets, lists.values.view(np.uint32)  # unsigned spares Numba's test for negative indices
    # Most counts fit in a byte, and the sums of a whole block then stay in the processor's cache.
    small = (np.diff(sources.indptr) <= _MOST_IN_A_BYTE) & (scales is None)
    for chosen, dtype in ((small, np.uint8), (~small, np.uint32 if scales is None else np.float64)):
        if chosen.any():
            arrays = (offsets, members, strength.astype(dtype, copy=False), *flags)
            _multiply(np.flatnonzero(chosen), (sources.indptr, sources.indices), arrays, scales, ring, best)
    return best


@compiled
def _multiply(
    rows: np.ndarray,
    sources: tuple[np.ndarray, np.ndarray],
    lists: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scales: np.ndarray | None,
    ring: tuple[int, int],
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    (source_offsets, auxiliaries), (found, closeness, weights) = sources, results
    offsets, members, strength, flags, flag_rows = lists
    size = flags.shape[1]
    sums, all_members = np.zeros(size, strength.dtype), np.arange(size).astype(np.uint32)
    for row in rows:
        its_lists, pairs = auxiliaries[source_offsets[row] : source_offsets[row + 1]], 0
        for auxiliary in its_lists:
            first, end, added = offsets[auxiliary], offsets[auxiliary + 1], strength[auxiliary]
            pairs += end - first
            if flag_rows[auxiliary] >= 0:
                _add(sums, flags[flag_rows[auxiliary]])
            else:
                for position in range(np.uint64(first), np.uint64(end)):
                    sums[members[position]] += added

        best = (found[row], closeness[row], weights[row])
        if pairs <= size * (_SCAN_FROM if scales is None else 1):
            for auxiliary in its_lists:
                _collect(members[offsets[auxiliary] : offsets[auxiliary + 1]], sums, scales, ring, best)
            continue
        # Scan in the order of the tie-break, so that only a higher count can displace a member already found.
        ring_start = ring[0] if 0 <= ring[0] < size else 0
        for low, high in ((ring_start, size), (0, ring_start)):
            for first in range(low, high, _SCAN_CHUNK):
                end = min(high, first + _SCAN_CHUNK)
                if scales is not None or _largest(sums[first:end]) > weights[row, -1]:
                    _collect(all_members[first:end], sums, scales, ring, best)
        sums[:] = 0


@compiled_helper
def _add(totals: np.ndarray, values: np.ndarray) -> None:
    for position in range(len(totals)):
        totals[position] += values[position]


@compiled_helper
def _largest(counts: np.ndarray) -> int:
    largest = counts[0]
    for position in range(len(counts)):
        largest = max(largest, counts[position])
    return largest


@compiled_helper
def _collect(
    members: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray | None,
    ring: tuple[int, int],
    best: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Insert the given members into the sorted `best` if they are close enough, and clear their sums."""
    (found, closeness, weights), (start, nodes) = best, ring
    least, step = closeness[-1], _TIE_SCALE / nodes
    for position in range(len(members)):
        member = members[position]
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
