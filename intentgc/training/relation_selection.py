"""Measure what each user relation adds on the validation slice, before it is translated for all users.

Some users' neighbours are found within the first shard, and vote for the items that they have. A relation's gain is how
much those votes raise the probability of the held-out items, beyond demand and the paths between items.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.config import Config, Side
from intentgc.config.settings import Recommend
from intentgc.dataset.views import VALIDATION, Relation, through_items
from intentgc.dataset.vocabulary import FIELD, Vocabulary
from intentgc.graph.kernel import top_neighbors
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.node_store.weights import weighted_mean
from intentgc.paths.events import Events
from intentgc.paths.fitting import reachable_labels, saved_losses
from intentgc.paths.graph import PathFiles
from intentgc.paths.scoring import with_reached
from intentgc.paths.terms import DEMAND, group_terms
from intentgc.paths.walks import path_sums, strongest_reached
from intentgc.training.examples import held_out_pairs
from intentgc.utils.ragged import NO_WEIGHTS, Ragged

USERS_TO_JUDGE = 2500  # with fewer in the slice, gains are too noisy to drop a relation by
_CANDIDATES = 20  # from each relation, and from demand
_LATEST_EVENTS = 64  # of a neighbour, which vote


def relation_gains(
    relations: Sequence[Relation], files: PathFiles, vocabulary: Vocabulary, config: Config, scratch: Path
) -> dict[str, float]:
    """Return each relation's gain as a share, by name. It is empty if the slice is too small to tell."""
    store = NodeStore(files.store, scratch).shard(0)
    histories = store.histories
    pairs = held_out_pairs(histories, config.model_copy(update={"recommend": Recommend()}), None)
    users, counts = (part[:USERS_TO_JUDGE] for part in np.unique(pairs.users, return_counts=True))
    if len(users) < USERS_TO_JUDGE:
        return {}
    labels = Ragged.from_lengths(counts, pairs.labels[: counts.sum()], pairs.weights[: counts.sum()])
    graph, events = files.open(VALIDATION, scratch), Events.before_slice(histories, users)
    allowed = np.ones(store.sizes["item"], bool)
    allowed[store.late_items] = False

    everyone = np.arange(store.sizes["user"])
    had = _matrix(histories.before(everyone, histories.trained), store.sizes["item"])
    votes = _rows(_matrix(histories.before(everyone, histories.trained, _LATEST_EVENTS), store.sizes["item"]))
    reader = ViewReader(store, VALIDATION, config)
    neighbors = [_neighbors(_edges(one, had, reader, vocabulary), users, store, config) for one in relations]

    trending = np.argsort(-graph.recent[:, 0], kind="stable")[:_CANDIDATES]
    is_seen = events.items.membership()(np.arange(len(users))[:, None], trending)
    found = [np.where(is_seen, -1, trending)]
    found += [strongest_reached(rows, votes, allowed, events.items, _CANDIDATES) for rows in neighbors]
    groups = [DEMAND, *graph.tables]
    candidates = Ragged.from_padded(
        with_reached(np.hstack(found), groups, graph, events, allowed, events.items, _CANDIDATES)
    )
    reached, gains = reachable_labels(candidates, labels)
    if not len(reached):
        return {}
    candidates, events = candidates.take(reached), events.take(reached)
    known = [column for group in groups for column in group_terms(group, graph, events, candidates).values.values()]
    extras = []
    for rows in (rows.take(reached) for rows in neighbors):
        shares = path_sums(rows, rows.weights[:, None], votes, candidates, len(allowed))[0][:, 0]
        extras.append(np.log1p(config.translate.neighbors * shares))
    return {
        one.name: float(np.expm1(saved))
        for one, saved in zip(relations, saved_losses(known, extras, gains), strict=True)
    }


def _edges(relation: Relation, had: csr_matrix, reader: ViewReader, vocabulary: Vocabulary) -> csr_matrix:
    """The users' auxiliary nodes. Tokens stand in for the values of attributes."""
    if relation.via == "item":
        return had

    def values(side: Side) -> csr_matrix:
        tokens = reader.tokens(side, np.arange(reader.store.sizes[side]))
        return _matrix(tokens, len(vocabulary))[:, vocabulary.tokens_of(FIELD + relation.via)]

    parts = [had @ values("item")] if through_items(reader.config, "user", relation.via) else []
    parts += [values("user")] if relation.via in reader.config.relation_fields("user") else []
    return sum(parts[1:], parts[0])


def _neighbors(edges: csr_matrix, users: np.ndarray, store: NodeStore, config: Config) -> Ragged:
    """A row for each of the ascending `users`, with the weights of the mean."""
    size, lists = store.sizes["user"], _rows(edges.T.tocsr())
    is_hub = lists.lengths * store.files.shards.count >= config.translate.max_degree
    lists = lists.take(np.flatnonzero(~is_hub & (lists.lengths > 1))).with_weights(NO_WEIGHTS)
    rows, keep = range(users[-1] + 1), config.translate.neighbors
    found = list(top_neighbors(lists, np.ones(len(lists)), rows, range(size), size, keep)) if len(lists) else []
    none = Ragged.from_row(np.empty(0, np.int32))
    positions = np.full(len(rows), -1)  # the last row is the empty one
    nodes = np.concatenate([none.values, *(part.nodes for part in found)])
    positions[nodes] = np.arange(len(nodes))
    return weighted_mean(Ragged.concatenate([*(part.neighbors for part in found), none]).take(positions[users]))


def _matrix(rows: Ragged, columns: int) -> csr_matrix:
    return csr_matrix((np.ones(len(rows.values), bool), (rows.row_ids(), rows.values)), (len(rows), columns))


def _rows(matrix: csr_matrix) -> Ragged:
    lengths = np.diff(matrix.indptr).astype(np.int32)
    return Ragged.from_lengths(lengths, matrix.indices.astype(np.int32), np.ones(matrix.nnz, np.float32))
