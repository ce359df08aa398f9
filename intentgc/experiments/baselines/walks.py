"""DeepWalk and metapath2vec++: random walks, embedded by gensim."""

import logging
from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np
from gensim.models import Doc2Vec, Word2Vec
from gensim.models.doc2vec import TaggedDocument
from scipy.sparse import block_diag, bmat, csr_matrix

from intentgc.experiments.baselines.selection import Baseline, Embeddings, TrainingData, pool_histories
from intentgc.utils.ragged import unit_rows

_DEEPWALK_LENGTH, _DEEPWALK_ROUNDS = 20, 20
_METAPATH_LENGTH, _METAPATH_ROUNDS = 8, 24
_FIRST_RATE = 0.05
_LONGEST_DOCUMENT = 1000  # gensim cuts longer ones short


class RandomStep:
    """Random steps along weighted edges. A node without edges stays where it is."""

    def __init__(self, edges: csr_matrix) -> None:
        self._edges = edges
        self._below = np.concatenate([[0.0], np.cumsum(edges.data, dtype=np.float64)])

    def __call__(self, nodes: np.ndarray, random: np.random.Generator) -> np.ndarray:
        first, end = self._edges.indptr[nodes], self._edges.indptr[nodes + 1]
        points = self._below[first] + random.random(len(nodes)) * (self._below[end] - self._below[first])
        positions = np.minimum(np.searchsorted(self._below, points, "right"), end) - 1
        moved = nodes.copy()
        moved[end > first] = self._edges.indices[positions[end > first]]
        return moved


def walk(starts: np.ndarray, steps: Sequence[RandomStep], length: int, random: np.random.Generator) -> np.ndarray:
    """Return one random walk from each start, as a row of nodes. The `steps` are applied in rotation."""
    columns = [starts]
    for step in islice(cycle(steps), length - 1):
        columns.append(step(columns[-1], random))
    return np.stack(columns, axis=1)


def deepwalk(data: TrainingData, window: int) -> Iterator[Embeddings]:
    """Train DeepWalk on the graph of items that follow each other in a history, as in Wang et al. (KDD 2018)."""
    items, owners, size = data.histories.values, data.histories.row_ids(), data.store.sizes["item"]
    follows = np.flatnonzero(owners[1:] == owners[:-1])
    edges = csr_matrix((np.ones(len(follows), np.int64), (items[follows], items[follows + 1])), (size, size))
    edges = (edges + edges.T).tocsr()
    random, vectors = np.random.default_rng(data.config.seed), np.zeros((size, data.width), np.float32)
    starts = np.flatnonzero(np.diff(edges.indptr))
    if len(starts):
        step, model = RandomStep(edges), Word2Vec(sg=1, window=window, **_gensim_settings(data))
        model.build_vocab_from_freq(dict(zip(starts.tolist(), edges[starts].sum(axis=1).A1.tolist(), strict=True)))
        for rate in np.linspace(_FIRST_RATE, 0, _DEEPWALK_ROUNDS, endpoint=False):
            walks = walk(random.permutation(starts), [step], _DEEPWALK_LENGTH, random).tolist()
            model.train(walks, total_examples=len(walks), epochs=1, start_alpha=rate, end_alpha=rate)
        vectors[model.wv.index_to_key] = model.wv.vectors
    return pool_histories(data, vectors)


def metapath2vec(data: TrainingData, window: int) -> Iterator[Embeddings]:
    """Train metapath2vec++ on user-user-item-item walks of the translated graph. Items are numbered after the users.

    The ++ is that a context's negatives are of its own type. Word2Vec draws all from one table, so
    this uses Doc2Vec's skip-gram, which can be given the user contexts and the item contexts in turn.
    """
    users, size = data.store.sizes["user"], sum(data.store.sizes.values())
    within = RandomStep(block_diag([data.neighbors("user"), data.neighbors("item")], "csr"))
    across = RandomStep(bmat([[None, data.counts], [data.counts.T, None]], "csr"))
    random = np.random.default_rng(data.config.seed)

    def walks() -> np.ndarray:
        return walk(np.arange(size), [within, across], _METAPATH_LENGTH, random)

    model = Doc2Vec(dm=0, **_gensim_settings(data))
    model.build_vocab([TaggedDocument([node], [node]) for node in range(size)])
    nodes = np.array(model.wv.index_to_key)
    noise = np.bincount(walks().ravel(), minlength=size)[nodes] ** 0.75
    for rate in np.linspace(_FIRST_RATE, 0, _METAPATH_ROUNDS, endpoint=False):
        centres, contexts = context_pairs(walks(), window)
        for of_users in (True, False):
            totals = np.cumsum(noise * ((nodes < users) == of_users))
            model.cum_table = (totals / totals[-1] * (2**31 - 1)).astype(np.uint32)
            chosen = (contexts < users) == of_users
            documents = _documents(centres[chosen], contexts[chosen], random)
            model.train(documents, total_examples=len(documents), epochs=1, start_alpha=rate, end_alpha=rate)
    as_centre, as_context = model.dv.vectors, model.syn1neg[np.argsort(nodes)]
    yield Embeddings("cosine", unit_rows(as_centre[:users]), unit_rows(as_centre[users:]))
    yield Embeddings("item as context", as_centre[:users], as_context[users:])


def context_pairs(walks: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node with those up to `window` steps before and after it."""
    early = np.concatenate([walks[:, :-gap].ravel() for gap in range(1, window + 1)])
    late = np.concatenate([walks[:, gap:].ravel() for gap in range(1, window + 1)])
    early, late = early[early != late], late[early != late]
    return np.concatenate([early, late]), np.concatenate([late, early])


def _documents(centres: np.ndarray, contexts: np.ndarray, random: np.random.Generator) -> list[TaggedDocument]:
    order = np.argsort(centres)
    centres, words = centres[order], contexts[order].tolist()
    opens = (np.diff(centres, prepend=-1) != 0) | (np.arange(len(centres)) % _LONGEST_DOCUMENT == 0)
    bounds = [*np.flatnonzero(opens).tolist(), len(centres)]
    return [
        TaggedDocument(words[bounds[n] : bounds[n + 1]], [int(centres[bounds[n]])])
        for n in random.permutation(len(bounds) - 1)
    ]


def _gensim_settings(data: TrainingData) -> dict:
    logging.getLogger("gensim").setLevel(logging.ERROR)  # it warns at each further round of training
    sizes = {"vector_size": data.width, "negative": 5, "min_count": 1, "sample": 0}
    return sizes | {"alpha": _FIRST_RATE, "seed": data.config.seed, "workers": data.threads}


DEEPWALK = Baseline(deepwalk, [{"window": 2}, {"window": 5}])
METAPATH2VEC = Baseline(metapath2vec, [{"window": 2}])
