"""From the towers' candidates to final lists: add what paths reach, score all of it, and apply the ranking steps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from intentgc.inference.ranking import RankingStep
from intentgc.inference.retrieval.index import Shard
from intentgc.inference.retrieval.search import rerank, search
from intentgc.paths.events import Events
from intentgc.paths.graph import PathGraph
from intentgc.paths.scoring import FROM_TOWERS, path_scores, with_reached
from intentgc.paths.walks import inner_products
from intentgc.paths.weights import PathWeights
from intentgc.utils.ragged import Ragged

_USERS_AT_ONCE = 512


class ReasonedLists(NamedTuple):
    """One row a user, best first, padded with node -1."""

    nodes: np.ndarray
    scores: np.ndarray
    reasons: np.ndarray  # the position, among the weights' groups, of the path that adds most; -1 for none
    sources: np.ndarray  # the item of the history that this path starts from


@dataclass(frozen=True)
class SecondStage:
    weights: PathWeights
    graph: PathGraph
    item_vectors: np.ndarray
    candidates: int  # from each relation
    depth: int  # the length of a published list; a shorter one needs as many candidates from the towers
    allowed: np.ndarray  # whether each item is in the index
    columns: dict[str, np.ndarray]  # what the ranking steps read, for each item

    @classmethod
    def for_index(
        cls,
        weights: PathWeights,
        graph: PathGraph,
        item_vectors: np.ndarray,
        candidates: int,
        depth: int,
        shards: Iterable[tuple[np.ndarray, dict[str, np.ndarray]]],
    ) -> "SecondStage":
        """`shards` gives the nodes and the columns of each shard, so that paths obey the same rules as the index."""
        allowed, columns = np.zeros(len(item_vectors), bool), dict[str, np.ndarray]()
        for nodes, values in shards:
            allowed[nodes] = True
            for name, column in values.items():
                columns.setdefault(name, np.zeros(len(allowed), column.dtype))[nodes] = column
        return cls(weights, graph, item_vectors, candidates, depth, allowed, columns)

    def rescore(
        self,
        found: np.ndarray,
        vectors: np.ndarray,
        events: Events,
        excluded: Ragged,
        k: int,
        steps: Sequence[RankingStep],
    ) -> ReasonedLists:
        nodes = with_reached(
            found, list(self.weights.groups), self.graph, events, self.allowed, excluded, self.candidates
        )
        nodes = np.pad(nodes, ((0, 0), (0, max(0, k - nodes.shape[1]))), constant_values=-1)
        pairs = Ragged.from_padded(nodes)
        scores = path_scores(self.weights, self.graph, events, pairs)

        def padded(values: np.ndarray, filler: float) -> np.ndarray:
            matrix = np.full(nodes.shape, filler, values.dtype)
            matrix[nodes >= 0] = values
            return matrix

        reasons, sources = scores.reasons(self.weights)
        candidates = {
            "nodes": nodes,
            "products": padded(inner_products(vectors, self.item_vectors, pairs) + scores.total, -np.inf),
            "reasons": padded(reasons, -1),
            "sources": padded(sources, -1),
            **{step.column: self.columns[step.column][nodes] for step in steps},
        }
        best = rerank(candidates, k, steps)
        return ReasonedLists(*(best[name] for name in ReasonedLists._fields))


def make_lists(
    shards: Iterable[Shard],
    vectors: np.ndarray,
    excluded: Ragged,
    k: int,
    steps: Sequence[RankingStep],
    stage: SecondStage | None = None,
    events: Events | None = None,
) -> ReasonedLists:
    """Each user's best k items. The daily job, the metrics, `intentgc recommend` and `Recommender` all call this."""
    if stage is None or events is None:
        nodes, scores = search(shards, vectors, excluded, k, steps)
        return ReasonedLists(nodes, scores, np.full_like(nodes, -1), np.full_like(nodes, -1))
    k = min(k, len(stage.allowed))
    found, parts = search(shards, vectors, excluded, max(k, stage.depth, FROM_TOWERS), steps).nodes, []
    for start in range(0, len(found), _USERS_AT_ONCE):
        rows = np.arange(start, min(len(found), start + _USERS_AT_ONCE))
        parts.append(stage.rescore(found[rows], vectors[rows], events.take(rows), excluded.take(rows), k, steps))
    return ReasonedLists(*map(np.vstack, zip(*parts, strict=True)))
