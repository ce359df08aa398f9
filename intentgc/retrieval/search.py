"""Turn an index's nearest neighbours into full lists: k allowed items for each query, or all that there are."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from intentgc.retrieval.index import Shard, approximate_index, exact_index, matrix_products
from intentgc.utils.ragged import Ragged

_CANDIDATES_AT_ONCE = 2_000_000
_DEEPENING = 4


class Found(NamedTuple):
    """One row a query, best first, padded with node -1 and score -inf."""

    nodes: np.ndarray
    scores: np.ndarray


class Filter(Protocol):
    """Decides which of the retrieved nodes may be in each query's list."""

    def keeps(self, queries: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """`nodes` has a row for each of these query numbers, best first, padded with -1."""

    def longest(self, nodes: np.ndarray) -> int:
        """The most of these nodes that any list can hold. Search stops going deeper there."""


@dataclass(frozen=True)
class Excluding:
    """The filter that leaves out some nodes for each query."""

    excluded: Ragged

    def keeps(self, queries: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return ~self.excluded.take(queries).membership()(np.arange(len(queries))[:, None], nodes)

    def longest(self, nodes: np.ndarray) -> int:
        return len(nodes)


class Sample(NamedTuple):
    """Some of the queries that an index will serve, to tune it on."""

    vectors: np.ndarray
    filter: Filter
    k: int
    searches: int  # the number of all queries


def search(shards: Iterable[Shard], queries: np.ndarray, filter_: Filter, k: int) -> Found:
    """Return each query's best k nodes among those that the filter keeps."""
    if not np.isfinite(queries).all():
        raise ValueError("a query vector is not finite")
    best = Found(np.empty((len(queries), 0), np.int32), np.empty((len(queries), 0), np.float32))
    for shard in shards:
        found = _search_shard(shard, queries, filter_, k)
        del shard  # or it would stay in memory while the next one loads
        if best.nodes.size:
            found = _best(Found(*map(np.hstack, zip(best, found, strict=True))), np.arange(len(queries)), filter_, k)
        best = found
    return best


def search_among(
    candidates: Callable[[np.ndarray], Ragged], sizes: np.ndarray, queries: np.ndarray, filter_: Filter, k: int
) -> np.ndarray:
    """Return (queries, k) as `search` does, without an index, for query numbers that have few candidates each.

    `candidates` gives at most `sizes` distinct nodes for each query, weighted by their scores.
    """
    best = np.full((len(queries), k), -1, np.int32)
    parts = len(queries) * int(sizes.max(initial=0)) // _CANDIDATES_AT_ONCE + 1
    for rows in np.array_split(np.arange(len(queries)), min(parts, max(len(queries), 1))):
        pairs = candidates(queries[rows])
        found = Found(pairs.padded(pairs.values.astype(np.int32), -1), pairs.padded(pairs.weights, -np.inf))
        nodes = _best(found, queries[rows], filter_, k).nodes
        best[rows, : nodes.shape[1]] = nodes
    return best


def tuned_shard(
    vectors: np.ndarray, nodes: np.ndarray, sample: Sample, recall: float, shards: int = 1
) -> tuple[Shard, float]:
    """Return a shard for approximate search, and its recall of the sample's exact lists. `nodes` ascend.

    As one of several `shards`, it is a random sample of the nodes, and is judged on its share of each list.
    Recall is measured after the filter. A user's closest items are often their own, and are the easiest to find.
    """
    if not len(sample.vectors):
        return Shard(exact_index(vectors), nodes), 1.0
    with matrix_products():
        exact = search([Shard(exact_index(vectors), nodes)], sample.vectors, sample.filter, -(-sample.k // shards))
    truth = np.where(exact.nodes >= 0, np.searchsorted(nodes, exact.nodes), -1)
    index, measured = approximate_index(vectors, sample.vectors, truth, recall, sample.searches, shards)
    return Shard(index, nodes), measured


def best_first(nodes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Order each row by score and then by node. Sorting one integer key is several times faster than sorting two."""
    bits = (0.0 - scores.astype(np.float32, copy=False)).view(np.int32)
    return np.argsort((np.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(np.int64) << 32) + nodes, axis=1)


def _search_shard(shard: Shard, queries: np.ndarray, filter_: Filter, k: int) -> Found:
    """Retrieve a few more than k, then search deeper for just the queries whose list came out short."""
    size = len(shard.nodes)
    k, longest = min(k, size), None
    depth, probes = k + max(8, k // 4), shard.probes  # independent of the batch, so that the lists are too
    lists = Found(np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32))
    pending = np.arange(len(queries))
    while len(pending):
        depth, probes = min(depth, size), min(probes, shard.cells)
        parts = len(pending) * max(depth, probes) // _CANDIDATES_AT_ONCE + 1
        for rows in np.array_split(pending, min(len(pending), parts)):
            scores, positions = shard.search(queries[rows], depth, probes)
            found = _kept(Found(shard.nodes[positions], scores), positions >= 0)
            lists.nodes[rows], lists.scores[rows] = _best(found, rows, filter_, k)
        if (depth == size and probes == shard.cells) or (lists.nodes[pending, -1] >= 0).all():
            break
        longest = longest or min(k, filter_.longest(shard.nodes))
        pending = pending[lists.nodes[pending, longest - 1] < 0]
        depth, probes = depth * _DEEPENING, probes * 2 if depth < size else shard.cells
    return lists


def _best(found: Found, queries: np.ndarray, filter_: Filter, k: int) -> Found:
    found = _in_order(found, best_first(*found))
    found = _kept(found, filter_.keeps(queries, found.nodes))
    return _in_order(found, np.argsort(found.nodes < 0, axis=1, kind="stable")[:, :k])


def _kept(found: Found, mask: np.ndarray) -> Found:
    return Found(np.where(mask, found.nodes, -1), np.where(mask, found.scores, np.float32(-np.inf)))


def _in_order(found: Found, order: np.ndarray) -> Found:
    return Found(*(np.take_along_axis(matrix, order, axis=1) for matrix in found))
