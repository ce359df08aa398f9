"""The top neighbours of one block of nodes among another, from the posting lists that touch both."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, hstack, vstack
from sparse_dot_topn import sp_matmul_topn

from intentgc.ragged import Ragged, mix, offsets_of, places_in_rows

# Node ids form a ring of this many arcs. Among equally close nodes, a node takes those that follow
# the start of its own arc. So ties do not depend on the blocks, and a big brand's members share out
# the part of neighbour instead of all pointing at the same ten.
ARCS = 32
# The tie-break scales a similarity by less than this, too little to reorder counts below two million.
_TIE_SCALE = 2.0**-21
_DENSE_FROM = 2  # pairs for each entry of the product


@dataclass(frozen=True)
class Postings:
    """The members of some auxiliary nodes. The similarity of nodes i and j is

    scale(i) * scale(j) * the sum of `strength` over the auxiliary nodes that they share.
    """

    members: Ragged  # packed, in an order of the auxiliary nodes that does not depend on the block
    strength: np.ndarray  # of each auxiliary node
    scales: np.ndarray | None  # of each member; None for ones

    def where(self, kept: np.ndarray) -> "Postings":
        if kept.all():
            return self
        return Postings(self.members.where(kept), self.strength, None if self.scales is None else self.scales[kept])

    def within(self, block: range) -> tuple[csr_matrix, np.ndarray]:
        """Strengths by auxiliary node and by the block's own numbers, and its nodes' scales."""
        part = self.where((self.members.values >= block.start) & (self.members.values < block.stop))
        members, scales = (part.members.values - block.start).astype(np.int32, copy=False), np.ones(len(block))
        if part.scales is not None:
            scales[members] = part.scales
        entries = (np.repeat(part.strength, part.members.lengths), members, offsets_of(part.members.lengths))
        return csr_matrix(entries, (len(part.members), len(block))), scales


@dataclass(frozen=True)
class Neighbors:
    nodes: np.ndarray
    neighbors: Ragged  # closest first; packed
    weights: np.ndarray  # beside neighbors.values
    closeness: np.ndarray  # the same; it orders a node's neighbours, ties broken, across blocks


def top_neighbors(postings: Postings, rows: range, among: range, node_count: int, keep: int) -> Iterator[Neighbors]:
    """The `keep` closest other nodes in `among`, for each member in `rows`; one arc at a time."""
    by_node, row_scales = postings.within(rows)
    by_node = by_node.T.tocsr()
    by_auxiliary, scales = postings.within(among)
    candidates = np.arange(among.start, among.stop)
    for arc in range(rows.start * ARCS // node_count, (rows.stop - 1) * ARCS // node_count + 1):
        start, end = (-(-edge * node_count // ARCS) for edge in (arc, arc + 1))
        first, end = max(start, rows.start) - rows.start, min(end, rows.stop) - rows.start
        members = first + np.flatnonzero(np.diff(by_node.indptr[first : end + 1]))
        if not len(members):
            continue
        bonus = (start + node_count - candidates) * (_TIE_SCALE / node_count)
        bonus[: max(0, start - among.start)] -= _TIE_SCALE  # these come last on the ring
        bonus += 1
        np.take(scales * bonus, by_auxiliary.indices, out=by_auxiliary.data, mode="clip")
        closest = _closest(by_node[members], by_auxiliary, keep + 1)

        owners = np.repeat(np.arange(len(members)), np.diff(closest.indptr))
        others = closest.indices + among.start != (members + rows.start)[owners]
        counts = np.bincount(owners[others], minlength=len(members))
        kept = np.flatnonzero(others)[places_in_rows(counts) < keep]
        found, closeness = closest.indices[kept], closest.data[kept]
        yield Neighbors(
            (members + rows.start).astype(np.int32),
            Ragged.from_lengths(np.minimum(counts, keep), (found + among.start).astype(np.int32)),
            (closeness / bonus[found] * row_scales[members][owners[kept]]).astype(np.float32),
            closeness,
        )


def merged(parts: Neighbors, keep: int) -> Neighbors:
    """One row for each node, from its rows among several blocks."""
    owners = np.repeat(parts.nodes, parts.neighbors.lengths)
    nodes, counts = np.unique(owners, return_counts=True)
    kept = np.lexsort((-parts.closeness, owners))[places_in_rows(counts) < keep]
    neighbors = Ragged.from_lengths(np.minimum(counts, keep), parts.neighbors.values[kept])
    return Neighbors(nodes, neighbors, parts.weights[kept], parts.closeness[kept])


def _closest(rows: csr_matrix, by_auxiliary: csr_matrix, keep: int) -> csr_matrix:
    """The largest entries of each row of the product, computed once for rows with the same auxiliary nodes."""
    signatures = np.add.reduceat(mix(rows.indices), rows.indptr[:-1])
    _, distinct, copy_of = np.unique(signatures, return_index=True, return_inverse=True)
    rows, size = rows[distinct], by_auxiliary.shape[1]
    if np.diff(by_auxiliary.indptr)[rows.indices].sum() > _DENSE_FROM * rows.shape[0] * size:
        # The library lists candidates as it first meets them. A list of all nodes that adds nothing has it meet
        # them in order, which spares it mispredicted branches and a walk at random through memory.
        everyone = csr_matrix((np.zeros(size), np.arange(size)[::-1], [0, size]), (1, size))
        rows = hstack([csr_matrix(np.ones((rows.shape[0], 1))), rows], "csr")
        by_auxiliary = vstack([everyone, by_auxiliary], "csr")
    return sp_matmul_topn(rows, by_auxiliary, top_n=keep, threshold=0.0, sort=True)[copy_of]
