"""The top neighbours of one block of nodes, from the posting lists that the block touches."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from sparse_dot_topn import sp_matmul_topn

from intentgc.ragged import Ragged, mix, offsets_of, places_in_rows

# Node ids form a ring of this many arcs. Among equally close nodes, a node takes those that follow
# the start of its own arc. So ties do not depend on the blocks, and a big brand's members share out
# the part of neighbour instead of all pointing at the same ten.
ARCS = 32
# The tie-break scales a similarity by less than this, too little to reorder counts below two million.
_TIE_SCALE = 2.0**-21


@dataclass(frozen=True)
class Postings:
    """The members of some auxiliary nodes. The similarity of nodes i and j is

    scale(i) * scale(j) * the sum of `strength` over the auxiliary nodes that they share.
    """

    members: Ragged  # packed, in an order of the auxiliary nodes that does not depend on the block
    strength: np.ndarray  # of each auxiliary node
    scales: np.ndarray | None  # of each member; None for ones


@dataclass(frozen=True)
class Neighbors:
    nodes: np.ndarray
    neighbors: Ragged  # closest first
    weights: np.ndarray  # beside neighbors.values


def top_neighbors(postings: Postings, first: int, end: int, node_count: int, keep: int) -> Neighbors:
    """The `keep` closest other nodes of each node in [first, end) that is a member."""
    # Local numbers make the kernel's scratch space follow the block, not the graph.
    nodes = np.unique(postings.members.values)
    members = np.searchsorted(nodes, postings.members.values).astype(np.int32)
    scales = np.ones(len(nodes))
    if postings.scales is not None:
        scales[members] = postings.scales
    offsets = offsets_of(postings.members.lengths).astype(np.int32)
    shape = (len(postings.members), len(nodes))
    by_auxiliary = csr_matrix((np.repeat(postings.strength, postings.members.lengths), members, offsets), shape)

    low, high = np.searchsorted(nodes, [first, end])
    by_node = by_auxiliary[:, low:high].T.tocsr()
    arcs = nodes[low:high].astype(np.int64) * ARCS // node_count
    lengths, neighbors, weights = [np.zeros(0, np.int64)], [nodes[:0]], [np.zeros(0)]
    for arc in np.unique(arcs):
        rows = np.flatnonzero(arcs == arc)
        distance = (nodes - arc * node_count // ARCS) % node_count
        bonus = 1 + _TIE_SCALE * (1 - distance / node_count)
        np.take(scales * bonus, members, out=by_auxiliary.data, mode="clip")
        closest = _closest(by_node[rows[0] : rows[-1] + 1], by_auxiliary, keep + 1)

        owners = np.repeat(rows + low, np.diff(closest.indptr))
        others = closest.indices != owners
        counts = np.bincount(owners[others] - low - rows[0], minlength=len(rows))
        kept = np.flatnonzero(others)[places_in_rows(counts) < keep]
        lengths.append(np.minimum(counts, keep))
        neighbors.append(nodes[closest.indices[kept]])
        weights.append(closest.data[kept] / bonus[closest.indices[kept]] * scales[owners[kept]])
    found = Ragged.from_lengths(np.concatenate(lengths), np.concatenate(neighbors))
    return Neighbors(nodes[low:high], found, np.concatenate(weights).astype(np.float32))


def _closest(rows: csr_matrix, by_auxiliary: csr_matrix, keep: int) -> csr_matrix:
    """The largest entries of each row of the product, computed once for rows with the same auxiliary nodes."""
    signatures = np.add.reduceat(mix(rows.indices), rows.indptr[:-1])
    _, distinct, copy_of = np.unique(signatures, return_index=True, return_inverse=True)
    return sp_matmul_topn(rows[distinct], by_auxiliary, top_n=keep, threshold=0.0, sort=True)[copy_of]
