"""ALS, EASE and item kNN, each with its settings chosen on a validation split, for the other benchmarks."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd
from common import ndcg_at_10
from implicit.cpu.als import AlternatingLeastSquares
from implicit.nearest_neighbours import BM25Recommender, CosineRecommender
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

Scores = Callable[[], np.ndarray]  # users by items


def als(seen: csr_matrix) -> Iterator[tuple[str, Scores]]:
    def scores(factors: int, regularization: float, alpha: float) -> np.ndarray:
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(factors, regularization, alpha, random_state=0)
            model.fit(seen, show_progress=False)
        return model.user_factors @ model.item_factors.T

    for setting in product((16, 64, 128), (1, 10, 50), (2, 10, 40)):
        yield f"factors, regularization, alpha = {setting}", lambda setting=setting: scores(*setting)


def ease(seen: csr_matrix) -> Iterator[tuple[str, Scores]]:
    """Steck's closed form, through the Woodbury identity, since these sets have few users."""
    kernel, dense = (seen @ seen.T).toarray(), seen.toarray()

    def scores(penalty: float) -> np.ndarray:
        solved = np.linalg.inv(kernel + penalty * np.eye(len(kernel))).astype(np.float32) @ dense
        return dense - penalty * solved / (1 - (dense * solved).sum(axis=0))

    for penalty in (10, 30, 100, 300, 1000, 3000):
        yield f"penalty = {penalty}", lambda penalty=penalty: scores(penalty)


def item_knn(seen: csr_matrix) -> Iterator[tuple[str, Scores]]:
    def scores(kind: type, neighbors: int) -> np.ndarray:
        model = kind(K=neighbors)
        model.fit(seen.astype(np.float64), show_progress=False)
        return (seen @ model.similarity).toarray()

    for setting in product((CosineRecommender, BM25Recommender), (20, 100, 500)):
        yield f"{setting[0].__name__}, K = {setting[1]}", lambda setting=setting: scores(*setting)


class Split:
    def __init__(self, train: pd.DataFrame, test: pd.DataFrame) -> None:
        pairs = train[["user_id", "item_id"]].drop_duplicates()
        (rows, self.users), (columns, self.items) = pd.factorize(pairs.user_id), pd.factorize(pairs.item_id)
        self.seen, self.test = csr_matrix((np.ones(len(pairs), np.float32), (rows, columns))), test

    def ndcg(self, scores: np.ndarray) -> float:
        scores[self.seen.nonzero()] = -np.inf
        top = np.argpartition(-scores, 10, axis=1)[:, :10]
        top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1), axis=1), 1)
        lists = {
            "user_id": self.users.repeat(10),
            "item_id": self.items[top.ravel()],
            "rank": np.tile(np.arange(1, 11), len(top)),
        }
        return ndcg_at_10(pd.DataFrame(lists), self.test)


def score_peers(validation: Split, test: Split) -> dict[str, dict]:
    results = {}
    for peer in (als, ease, item_knn):
        tried = {name: validation.ndcg(scores()) for name, scores in peer(validation.seen)}
        best = max(tried, key=tried.get)
        results[peer.__name__] = {"ndcg@10": test.ndcg(dict(peer(test.seen))[best]()), "settings": best}
    return results
