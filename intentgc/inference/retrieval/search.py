"""Full lists from an index: exactly k allowed items for each query, or all that there are."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from intentgc.inference.retrieval.index import Shard, approximate_index, exact_index, matrix_products
from intentgc.utils.ragged import Ragged

_CANDIDATES_AT_ONCE = 2_000_000
_DEEPENING = 4


@dataclass(frozen=True)
class Lists:
    """One row a query, best first, padded with node -1 and score -inf."""

    nodes: np.ndarray
    scores: np.ndarray
    groups: np.ndarray

    @classmethod
    def empty(cls, queries: int, k: int) -> "Lists":
        return cls(
            np.full((queries, k), -1, np.int32),
            np.full((queries, k), -np.inf, np.float32),
            np.full((queries, k), -1, np.int64),
        )


@dataclass(frozen=True)
class Sample:
    """Some of the `searches` that an index will serve."""

    vectors: np.ndarray
    excluded: Ragged
    k: int
    cap: int | None
    searches: int


def search(shards: Iterable[Shard], queries: np.ndarray, excluded: Ragged, k: int, cap: int | None = None) -> Lists:
    """The best k nodes that a query has not `excluded`, with at most `cap` from one group."""
    if not np.isfinite(queries).all():
        raise ValueError("a query vector is not finite")
    best = None
    for shard in shards:
        found = _search_shard(shard, queries, excluded, k, cap)
        if best is not None:
            both = (np.hstack([getattr(best, n), getattr(found, n)]) for n in ("nodes", "scores", "groups"))
            found = _best(Lists(*both), k, cap)
        best = found
    return best or Lists.empty(len(queries), 0)


def tuned_shard(
    vectors: np.ndarray, nodes: np.ndarray, groups: np.ndarray, sample: Sample, recall: float
) -> tuple[Shard, float]:
    """A shard for approximate search, and its recall of the lists that exact search would give to the sample.

    A user's closest items are often their own, and are also the easiest to find. So they must not count.
    """
    with matrix_products():
        exact = search(
            [Shard(exact_index(vectors), nodes, groups)], sample.vectors, sample.excluded, sample.k, sample.cap
        )
    truth = np.where(exact.nodes >= 0, np.searchsorted(nodes, exact.nodes), -1)
    index, measured = approximate_index(vectors, sample.vectors, truth, recall, sample.searches)
    return Shard(index, nodes, groups), measured


def _search_shard(shard: Shard, queries: np.ndarray, excluded: Ragged, k: int, cap: int | None) -> Lists:
    """Search a little past k, then deeper for only those queries whose list came out short."""
    size = len(shard.nodes)
    k = min(k, size)
    lists = Lists.empty(len(queries), k)
    reachable = min(k, size if cap is None else _longest_capped_list(shard.groups, cap))
    depth, probes = k + max(8, k // 4), shard.probes  # the same in any batch, so that the lists are
    pending = np.arange(len(queries))
    while len(pending):
        depth, probes = min(depth, size), min(probes, shard.cells)
        parts = len(pending) * max(depth, probes) // _CANDIDATES_AT_ONCE + 1
        for rows in np.array_split(pending, min(len(pending), parts)):
            scores, places = shard.search(queries[rows], depth, probes)
            nodes = shard.nodes[places]
            dropped = (places < 0) | excluded.take(rows).membership()(np.arange(len(rows))[:, None], nodes)
            nodes[dropped], scores[dropped] = -1, -np.inf
            found = _best(Lists(nodes, scores, shard.groups[places]), k, cap)
            for name in ("nodes", "scores", "groups"):
                getattr(lists, name)[rows, : found.nodes.shape[1]] = getattr(found, name)
        if depth == size and probes == shard.cells:
            break
        pending = pending[lists.nodes[pending, reachable - 1] < 0]
        depth, probes = depth * _DEEPENING, probes * 2 if depth < size else shard.cells
    return lists


def _longest_capped_list(groups: np.ndarray, cap: int) -> int:
    sizes = np.unique(groups[groups >= 0], return_counts=True)[1]
    return int((groups < 0).sum() + np.minimum(sizes, cap).sum())


def _best(candidates: Lists, k: int, cap: int | None) -> Lists:
    """Order by score and then node, apply the cap, and cut to k."""
    order = np.argsort(_sort_keys(candidates), axis=1)
    if cap is not None:
        groups = np.take_along_axis(candidates.groups, order, axis=1)
        over = (groups >= 0) & (_earlier_in_group(groups) >= cap)
        rows, places = np.nonzero(over)
        candidates.nodes[rows, order[rows, places]] = -1
        candidates.scores[rows, order[rows, places]] = -np.inf
        order = np.take_along_axis(order, np.argsort(over, axis=1, kind="stable"), axis=1)
    kept = (
        np.take_along_axis(a, order[:, :k], axis=1) for a in (candidates.nodes, candidates.scores, candidates.groups)
    )
    return Lists(*kept)


def _sort_keys(lists: Lists) -> np.ndarray:
    """Integers that ascend with (-score, node); sorting one key is several times faster than sorting two."""
    bits = (0.0 - lists.scores).view(np.int32)
    ordered = np.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(np.int64)
    return (ordered << 32) + lists.nodes


def _earlier_in_group(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many before it in its row have the same group."""
    order = np.argsort(groups, axis=1, kind="stable")
    ordered, places = np.take_along_axis(groups, order, axis=1), np.arange(groups.shape[1])
    is_first = np.diff(ordered, axis=1, prepend=ordered[:, :1] - 1) != 0
    earlier = np.empty_like(order)
    np.put_along_axis(earlier, order, places - np.maximum.accumulate(places * is_first, axis=1), axis=1)
    return earlier
