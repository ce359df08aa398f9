"""The top neighbours of one block of nodes among another, from the posting lists that touch both."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.graph.products import Lists, Sources, closest_members
from intentgc.ragged import Ragged, mix, offsets_of, places_in_rows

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


def top_neighbors(postings: Postings, rows: range, among: range, node_count: int, keep: int) -> Neighbors:
    """The `keep` closest other nodes in `among`, for each member in `rows`."""
    offsets, members, row_scales = postings.within(rows)
    by_node = csr_matrix((np.ones(len(members), bool), members, offsets), (len(postings.members), len(rows))).tocsc()
    places = np.flatnonzero(np.diff(by_node.indptr))
    nodes, firsts, ends = places + rows.start, by_node.indptr[places], by_node.indptr[places + 1]
    arc_starts = -(-(nodes * ARCS // node_count) * node_count // ARCS)
    # Nodes of one arc with the same auxiliary nodes are computed once.
    signatures = np.add.reduceat(mix(by_node.indices), firsts) + mix(~arc_starts)
    _, distinct, copy_of = np.unique(signatures, return_index=True, return_inverse=True)

    offsets, members, scales = postings.within(among)
    sources = Sources(firsts[distinct], ends[distinct], by_node.indices, arc_starts[distinct] - among.start)
    lists = Lists(offsets, members.view(np.uint32), postings.strength, len(among))
    found, closeness, weights = closest_members(sources, lists, scales, node_count, min(keep + 1, len(among)))
    found = found[copy_of] + among.start
    kept = (found >= among.start) & (found != nodes[:, None])
    kept &= np.cumsum(kept, axis=1, dtype=np.int16) <= keep
    lengths, weights = kept.sum(axis=1), weights[copy_of][kept]
    return Neighbors(
        nodes.astype(np.int32),
        Ragged.from_lengths(lengths, found[kept]),
        (weights if row_scales is None else weights * np.repeat(row_scales[places], lengths)).astype(np.float32),
        closeness[copy_of][kept],
    )


def merged(parts: Neighbors, keep: int) -> Neighbors:
    """One row for each node, from its rows among several blocks."""
    owners = np.repeat(parts.nodes, parts.neighbors.lengths)
    nodes, counts = np.unique(owners, return_counts=True)
    kept = np.lexsort((-parts.closeness, owners))[places_in_rows(counts) < keep]
    neighbors = Ragged.from_lengths(np.minimum(counts, keep), parts.neighbors.values[kept])
    return Neighbors(nodes, neighbors, parts.weights[kept], parts.closeness[kept])
