"""The inner loops of translation: a sparse product that keeps only the top of each row."""

from typing import NamedTuple

import numpy as np

from intentgc.compiled import compiled

# The tie-break scales a similarity by less than this, too little to reorder counts below two million.
_TIE_SCALE = 2.0**-21
# A list with this share of a block is also held as a byte for each node, which the processor adds many at a time.
_LONG_LIST = 1 / 16
_MOST_IN_A_BYTE = 255
_STRETCH = 256


class Sources(NamedTuple):
    """The nodes to find neighbours for. Node i is in the lists `auxiliaries[firsts[i] : ends[i]]`."""

    firsts: np.ndarray
    ends: np.ndarray
    auxiliaries: np.ndarray
    ring_starts: np.ndarray  # the member from which ties are taken; it may lie outside the block


class Lists(NamedTuple):
    """Posting lists over a block of `size` nodes."""

    offsets: np.ndarray
    members: np.ndarray  # unsigned, which spares a test for negative indices
    strength: np.ndarray
    size: int


def closest_members(
    sources: Sources, lists: Lists, scales: np.ndarray | None, ring: int, keep: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each source's closest members, best first and padded with -1, with their closeness and their weight.

    Without `scales`, all strengths are one. `ring` is the number of nodes in all blocks.
    """
    long = np.flatnonzero((np.diff(lists.offsets) > lists.size * _LONG_LIST) & (scales is None))
    flags, flags_of = np.zeros((len(long), lists.size), np.uint8), np.full(len(lists.strength), -1)
    for row, auxiliary in enumerate(long):
        flags[row, lists.members[lists.offsets[auxiliary] : lists.offsets[auxiliary + 1]]] = 1
        flags_of[auxiliary] = row
    shape = (len(sources.firsts), keep)
    best = np.full(shape, -1, np.int32), np.zeros(shape), np.zeros(shape)
    _multiply(sources, lists, scales, flags, flags_of, ring, *best)
    return best


@compiled
def _multiply(
    sources: Sources,
    lists: Lists,
    scales: np.ndarray | None,
    flags: np.ndarray,
    flags_of: np.ndarray,
    ring: int,
    found: np.ndarray,
    closeness: np.ndarray,
    weights: np.ndarray,
) -> None:
    offsets, members, strength, size = lists
    sums, counts = np.zeros(size, strength.dtype), np.zeros(size, np.uint8)
    everyone = np.arange(size).astype(np.uint32)
    for row in range(len(found)):
        own, pairs, counted = sources.auxiliaries[sources.firsts[row] : sources.ends[row]], 0, 0
        for auxiliary in own:
            pairs += offsets[auxiliary + 1] - offsets[auxiliary]
        # Where most nodes get a sum, one sweep over all of them is shorter than a second walk over the lists.
        sweep = 2 * pairs > size

        for auxiliary in own:
            if sweep and flags_of[auxiliary] >= 0 and counted < _MOST_IN_A_BYTE:
                _add(counts, flags[flags_of[auxiliary]])
                counted += 1
            else:
                added = strength[auxiliary]
                for place in range(np.uint64(offsets[auxiliary]), np.uint64(offsets[auxiliary + 1])):
                    sums[members[place]] += added
        if counted:
            _add(sums, counts)
            counts[:] = 0

        best, start = (found[row], closeness[row], weights[row]), sources.ring_starts[row]
        if sweep:
            for first in range(0, size, _STRETCH):
                if scales is not None or _reaches(sums[first : first + _STRETCH], weights[row, -1]):
                    _collect(everyone[first : first + _STRETCH], sums, scales, start, ring, best)
            sums[:] = 0
        else:
            for auxiliary in own:
                _collect(members[offsets[auxiliary] : offsets[auxiliary + 1]], sums, scales, start, ring, best)


@compiled
def _add(totals: np.ndarray, values: np.ndarray) -> None:
    for place in range(len(totals)):
        totals[place] += values[place]


@compiled
def _reaches(counts: np.ndarray, least: float) -> bool:
    reached, bar = False, np.float32(least)
    for place in range(len(counts)):
        reached |= counts[place] >= bar
    return reached


@compiled
def _collect(
    members: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray | None,
    start: int,
    ring: int,
    best: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Insert the members that belong among the best, and clear their sums."""
    found, closeness, weights = best
    least, step = closeness[-1], _TIE_SCALE / ring
    for place in range(len(members)):
        member = members[place]
        weight = sums[member] if scales is None else sums[member] * scales[member]
        sums[member] = 0
        ahead = np.int64(member) - start
        value = weight * (1 + (ring * (ahead >= 0) - ahead) * step)
        if value > least:
            slot = len(found) - 1
            while slot and closeness[slot - 1] < value:
                found[slot], closeness[slot], weights[slot] = found[slot - 1], closeness[slot - 1], weights[slot - 1]
                slot -= 1
            found[slot], closeness[slot], weights[slot] = member, value, weight
            least = closeness[-1]
