"""The top neighbours of one block of nodes among another, from the posting lists that touch both."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.graph.products import Lists, closest_members
from intentgc.utils.ragged import Ragged, hash64, offsets_of, positions_in_rows

# Node ids form a ring of this many arcs. Among equally close nodes, a node takes those that follow
# the start of its own arc. So ties do not depend on the blocks, and a big brand's members share out
# the part of neighbour instead of all pointing at the same ten.
ARCS = 32


@dataclass(frozen=True)
class Postings:
    """The members of some auxiliary nodes. The similarity of nodes i and j is

    scale(i) * scale(j) * the sum of `strength` over the auxiliary nodes that they share.
    """

    members: Ragged  # packed, in an order of the auxiliary nodes that does not depend on the block
    strength: np.ndarray  # of each auxiliary node
    scales: np.ndarray | None  # of each member; None for ones

    def within(self, block: range) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The lists' offsets and members, by the block's own numbers, and its nodes' scales."""
        inside = (self.members.values >= block.start) & (self.members.values < block.stop)
        part = self.members if inside.all() else self.members.where(inside)
        members, scales = (part.values - block.start).astype(np.int32, copy=False), None
        if self.scales is not None:
            scales = np.zeros(len(block))
            scales[members] = self.scales[inside]
        return offsets_of(part.lengths), members, scales


@dataclass(frozen=True)
class Neighbors:
    nodes: np.ndarray
    neighbors: Ragged  # closest first; packed
    weights: np.ndarray  # beside neighbors.values
    closeness: np.ndarray  # the same; it orders a node's neighbours, ties broken, across blocks


def top_neighbors(postings: Postings, rows: range, among: range, node_count: int, keep: int) -> Iterator[Neighbors]:
    """The `keep` closest other nodes in `among`, for each member in `rows`; one arc at a time."""
    offsets, members, row_scales = postings.within(rows)
    by_node = csr_matrix((np.ones(len(members), bool), members, offsets), (len(postings.members), len(rows))).T.tocsr()
    offsets, members, scales = postings.within(among)
    lists = Lists.of(offsets, members, postings.strength, len(among), counting=scales is None)
    for arc in range(rows.start * ARCS // node_count, (rows.stop - 1) * ARCS // node_count + 1):
        start, end = (-(-edge * node_count // ARCS) for edge in (arc, arc + 1))
        first, end = max(start, rows.start) - rows.start, min(end, rows.stop) - rows.start
        places = first + np.flatnonzero(np.diff(by_node.indptr[first : end + 1]))
        if not len(places):
            continue
        # Nodes with the same auxiliary nodes are computed once.
        own, nodes = by_node[places], (places + rows.start).astype(np.int32)
        signatures = np.add.reduceat(hash64(own.indices), own.indptr[:-1])
        _, distinct, copy_of = np.unique(signatures, return_index=True, return_inverse=True)
        best = closest_members(own[distinct], lists, scales, (start - among.start, node_count), keep + 1)

        found, closeness, weights = (column[copy_of] for column in best)
        kept = (found >= 0) & (found + among.start != nodes[:, None])
        kept &= np.cumsum(kept, axis=1) <= keep
        if row_scales is not None:
            weights *= row_scales[places, None]
        neighbors = Ragged.from_lengths(kept.sum(axis=1), found[kept] + among.start)
        yield Neighbors(nodes, neighbors, weights[kept].astype(np.float32), closeness[kept])


def merged(parts: Neighbors, keep: int) -> Neighbors:
    """One row for each node, from its rows among several blocks."""
    owners = np.repeat(parts.nodes, parts.neighbors.lengths)
    nodes, counts = np.unique(owners, return_counts=True)
    kept = np.lexsort((-parts.closeness, owners))[positions_in_rows(counts) < keep]
    neighbors = Ragged.from_lengths(np.minimum(counts, keep), parts.neighbors.values[kept])
    return Neighbors(nodes, neighbors, parts.weights[kept], parts.closeness[kept])
