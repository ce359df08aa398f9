"""Turn an index's nearest neighbours into full lists: k allowed items for each query, or all that there are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from intentgc.inference.ranking import RankingStep
from intentgc.inference.retrieval.index import Shard, approximate_index, exact_index, matrix_products
from intentgc.utils.ragged import Ragged

_CANDIDATES_AT_ONCE = 2_000_000
_DEEPENING = 4

# Matrices of (queries, candidates): "nodes", "products" from FAISS, "scores" after re-ranking, and the steps' columns.
Candidates = dict[str, np.ndarray]


class Lists(NamedTuple):
    """One row a query, best first, padded with node -1 and score -inf."""

    nodes: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Sample:
    """Some of the queries that an index will serve, to tune it on."""

    vectors: np.ndarray
    excluded: Ragged
    k: int
    steps: Sequence[RankingStep]
    searches: int  # the number of all queries


def search(
    shards: Iterable[Shard], queries: np.ndarray, excluded: Ragged, k: int, steps: Sequence[RankingStep] = ()
) -> Lists:
    """Return each query's best k nodes, without its `excluded` ones, and after the re-ranking `steps`."""
    if not np.isfinite(queries).all():
        raise ValueError("a query vector is not finite")
    best: Candidates = {}
    for shard in shards:
        found = _search_shard(shard, queries, excluded, k, steps)
        del shard  # or it would stay in memory while the next one loads
        best = rerank({name: np.hstack([best[name], found[name]]) for name in found}, k, steps) if best else found
    if not best:
        return Lists(np.empty((len(queries), 0), np.int32), np.empty((len(queries), 0), np.float32))
    return Lists(best["nodes"], best["scores"])


def tuned_shard(
    vectors: np.ndarray, nodes: np.ndarray, columns: dict[str, np.ndarray], sample: Sample, recall: float
) -> tuple[Shard, float]:
    """Return a shard for approximate search, and its recall of the sample's exact lists.

    Recall is measured after exclusions. A user's closest items are often their own, and are the easiest to find.
    """
    with matrix_products():
        exact = search(
            [Shard(exact_index(vectors), nodes, columns)], sample.vectors, sample.excluded, sample.k, sample.steps
        )
    truth = np.where(exact.nodes >= 0, np.searchsorted(nodes, exact.nodes), -1)
    index, measured = approximate_index(vectors, sample.vectors, truth, recall, sample.searches)
    return Shard(index, nodes, columns), measured


def _search_shard(
    shard: Shard, queries: np.ndarray, excluded: Ragged, k: int, steps: Sequence[RankingStep]
) -> Candidates:
    """Retrieve a few more than k, then search deeper for just the queries whose list came out short."""
    size = len(shard.nodes)
    k = min(k, size)
    longest = min([k, *(step.longest_list(shard.columns[step.column]) for step in steps)])
    depth, probes = k + max(8, k // 4), shard.probes  # independent of the batch, so that the lists are too
    lists: Candidates = {}
    pending = np.arange(len(queries))
    while len(pending):
        depth, probes = min(depth, size), min(probes, shard.cells)
        parts = len(pending) * max(depth, probes) // _CANDIDATES_AT_ONCE + 1
        for rows in np.array_split(pending, min(len(pending), parts)):
            products, positions = shard.search(queries[rows], depth, probes)
            found = {step.column: shard.columns[step.column][positions] for step in steps}
            found |= {"nodes": shard.nodes[positions], "products": products}
            is_excluded = excluded.take(rows).membership()(np.arange(len(rows))[:, None], found["nodes"])
            _drop(found, (positions < 0) | is_excluded)
            for name, matrix in rerank(found, k, steps).items():
                lists.setdefault(name, np.empty((len(queries), k), matrix.dtype))[rows] = matrix
        if depth == size and probes == shard.cells:
            break
        pending = pending[lists["nodes"][pending, longest - 1] < 0]
        depth, probes = depth * _DEEPENING, probes * 2 if depth < size else shard.cells
    return lists


def rerank(candidates: Candidates, k: int, steps: Sequence[RankingStep]) -> Candidates:
    """Apply the steps, and keep the best k. It starts from the products, so merged shards can go through it again."""
    candidates = candidates | {"scores": candidates["products"]}
    for step in steps:
        candidates = _sort(candidates)
        candidates["scores"] = step.rerank(candidates["scores"], candidates[step.column]).astype(np.float32)
        candidates["scores"][candidates["nodes"] < 0] = -np.inf
        _drop(candidates, candidates["scores"] == -np.inf)
    return _sort(candidates, k)


def _drop(candidates: Candidates, mask: np.ndarray) -> None:
    candidates["nodes"][mask], candidates["products"][mask] = -1, -np.inf


def _sort(candidates: Candidates, k: int | None = None) -> Candidates:
    """Order each row by score and then by node. Sorting one integer key is several times faster than sorting two."""
    bits = (0.0 - candidates["scores"]).view(np.int32)
    keys = (np.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(np.int64) << 32) + candidates["nodes"]
    order = np.argsort(keys, axis=1)[:, :k]
    return {name: np.take_along_axis(matrix, order, axis=1) for name, matrix in candidates.items()}
