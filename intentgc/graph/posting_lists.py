"""Posting lists, put together from the pieces that a tile was sent, with little memory beside them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from intentgc.dataset.views import VIEWS
from intentgc.graph.kernel import Postings
from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import Ragged, offsets_of, spans

_PIECES_AT_ONCE = 2048


@dataclass(frozen=True)
class ViewLists:
    """Posting lists in the order of their auxiliary nodes, so that sums run in the same order in any tile."""

    members: Ragged  # packed
    bits: np.ndarray  # of the views that hold each member
    strength: np.ndarray  # of each list
    norms: np.ndarray | None  # of each member in each view; None for counts

    def in_view(self, view: int) -> Postings:
        held = self.bits >> view & 1 == 1
        scales = None if self.norms is None else 1 / self.norms[held, view]
        return Postings(self.members if held.all() else self.members.where(held), self.strength, scales)


def whole_lists(pieces: pa.Table) -> ViewLists:
    """From rows of (dst, members), which for cosines also have `strength` and `norms`."""
    auxiliaries, lengths = _shared_lists(pieces)
    size, cosine = lengths.sum(), "norms" in pieces.column_names
    members, bits = Ragged.from_lengths(lengths, np.empty(size, np.int32)), np.empty(size, np.uint8)
    strength, norms = np.ones(len(lengths)), np.empty((size, len(VIEWS))) if cosine else None
    ends, bounded = offsets_of(lengths), np.append(auxiliaries, 0)  # ids are negative
    for batch in pieces.to_batches(_PIECES_AT_ONCE):
        lists = np.searchsorted(auxiliaries, batch["dst"])
        shared = bounded[lists] == batch["dst"].to_numpy()
        kept, lists = batch.filter(shared), lists[shared]
        packed = Ragged.from_arrow(kept["members"])
        places = spans(_claim(ends, lists, packed.lengths), packed.lengths)
        members.values[places], bits[places] = packed.values >> len(VIEWS), packed.values.astype(np.uint8)
        if norms is not None:
            strength[lists] = kept["strength"].to_numpy()
            norms[places] = Ragged.from_arrow(kept["norms"]).values.reshape(-1, len(VIEWS))
    return ViewLists(members, bits, strength, norms)


def _shared_lists(pieces: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """The auxiliary nodes with more than one member, ascending, and how many they have."""
    auxiliaries = np.sort(pieces["dst"].to_numpy())
    auxiliaries = auxiliaries[np.append(auxiliaries[:-1] != auxiliaries[1:], True)]
    lengths = np.zeros(len(auxiliaries), np.int64)
    for batch in pieces.to_batches(_PIECES_AT_ONCE):
        _claim(lengths, np.searchsorted(auxiliaries, batch["dst"]), Ragged.from_arrow(batch["members"]).lengths)
    return auxiliaries[lengths > 1], lengths[lengths > 1]


@compiled
def _claim(ends: np.ndarray, lists: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Move each list's end past its pieces, and return where the pieces start."""
    starts = np.empty_like(lengths)
    for piece in range(len(lists)):
        starts[piece] = ends[lists[piece]]
        ends[lists[piece]] += lengths[piece]
    return starts
