"""Assemble whole posting lists from the partial ones that a tile was sent, with little extra memory."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from intentgc.dataset.views import VIEWS
from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import Ragged, spans

STRENGTH_UNIT = 2**30  # norms are summed in fixed point, so that they do not depend on the order of the rows
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class PostingLists:
    """The posting lists of all views, sorted by auxiliary node so that every tile sums in the same order."""

    members: Ragged
    view_bits: np.ndarray  # for each member, the views that hold it
    strength: np.ndarray  # for each list
    norms: np.ndarray | None  # [members, views] for cosines; None for counts
    has_node_norms: bool = False  # whether `norms` has a row for each node instead

    def in_view(self, view: int) -> Ragged:
        """Return the members that the view holds. For cosines, each is weighted by 1 / its norm."""
        held = self.view_bits >> view & 1 == 1
        members = self.members if held.all() else self.members.where(held)
        if self.norms is None:
            return members
        return members.with_weights(1 / self.norms[members.values if self.has_node_norms else held, view])


def assemble_posting_lists(partial_lists: pa.Table) -> PostingLists:
    """Join rows of (dst, members) by `dst`. For cosines the rows also have `strength` and `norms`."""
    auxiliaries, lengths = _shared_auxiliaries(partial_lists)
    size, cosine = lengths.sum(), "norms" in partial_lists.column_names
    members, view_bits = Ragged.from_lengths(lengths, np.empty(size, np.int32)), np.empty(size, np.uint8)
    strength, norms = np.ones(len(lengths)), np.empty((size, len(VIEWS))) if cosine else None
    ends, padded = members.offsets, np.append(auxiliaries, 0)  # ids are negative, so the padding matches none
    for batch in partial_lists.to_batches(_ROWS_AT_ONCE):
        lists = np.searchsorted(auxiliaries, batch["dst"])
        shared = padded[lists] == batch["dst"].to_numpy()
        kept, lists = batch.filter(shared), lists[shared]
        packed = Ragged.from_arrow(kept["members"])
        positions = spans(_reserve(ends, lists, packed.lengths), packed.lengths)
        members.values[positions], view_bits[positions] = packed.values >> len(VIEWS), packed.values.astype(np.uint8)
        if norms is not None:
            strength[lists] = kept["strength"].to_numpy()
            norms[positions] = Ragged.from_arrow(kept["norms"]).values.reshape(-1, len(VIEWS))
    return PostingLists(members, view_bits, strength, norms)


def cosine_strengths(degrees: np.ndarray, nodes: int, is_walk: bool) -> np.ndarray:
    """The strength of lists of these degrees: the square of their IDF, or in a walk 1 / their degree."""
    divisors = np.maximum(degrees, 1)
    return (1 / divisors if is_walk else np.log1p(nodes / divisors) ** 2) * (degrees > 0)


def _shared_auxiliaries(partial_lists: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the auxiliary nodes with several members, ascending, and how many members they have."""
    auxiliaries = np.sort(partial_lists["dst"].to_numpy())
    auxiliaries = auxiliaries[np.append(auxiliaries[:-1] != auxiliaries[1:], True)]
    lengths = np.zeros(len(auxiliaries), np.int64)
    for batch in partial_lists.to_batches(_ROWS_AT_ONCE):
        _reserve(lengths, np.searchsorted(auxiliaries, batch["dst"]), Ragged.from_arrow(batch["members"]).lengths)
    return auxiliaries[lengths > 1], lengths[lengths > 1]


@compiled
def _reserve(ends: np.ndarray, lists: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Reserve `lengths[i]` slots at the end of list `lists[i]`, advancing `ends`. Return where each range starts."""
    starts = np.empty_like(lengths)
    for row in range(len(lists)):
        starts[row] = ends[lists[row]]
        ends[lists[row]] += lengths[row]
    return starts
