"""ALS, EASE, item kNN and recent best sellers on a data set, each with its settings chosen on a validation split.

The folder holds train.csv.gz (user_id, item_id, timestamp) and test.csv.gz (user_id, item_id).
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import ndcg_at_10, read_pairs, report
from implicit.cpu.als import AlternatingLeastSquares
from implicit.nearest_neighbours import BM25Recommender, CosineRecommender
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

PAIR = ["user_id", "item_id"]
Scores = Callable[[np.ndarray], np.ndarray]  # from some users' rows to their scores of all items
Settings = Iterator[tuple[str, Callable[[], Scores]]]
VALIDATION_USERS, USERS_AT_ONCE = 5000, 500
MOST_USERS_FOR_EASE = 5000
MOST_NODES_FOR_FULL_GRID = 30_000


class Split:
    def __init__(self, train: pd.DataFrame, test: pd.DataFrame) -> None:
        pairs = train.sort_values("timestamp", kind="stable").drop_duplicates(PAIR, keep="last")
        (rows, self.users), (columns, self.items) = pd.factorize(pairs.user_id), pd.factorize(pairs.item_id)
        later = pairs.groupby("user_id").timestamp.rank(ascending=False).to_numpy(np.float32)
        self.seen, self.recent = (csr_matrix((values, (rows, columns))) for values in (np.ones_like(later), 1 / later))
        self.columns, self.ages, self.test = columns, 1 - pairs.timestamp.rank(pct=True).to_numpy(), test

    def ndcg(self, scores_of: Scores) -> float:
        users, tops = np.flatnonzero(self.users.isin(self.test.user_id)), []
        for rows in np.array_split(users, -(-len(users) // USERS_AT_ONCE)):
            scores = scores_of(rows)
            scores[self.seen[rows].nonzero()] = -np.inf
            top = np.argpartition(-scores, 10, axis=1)[:, :10]
            tops.append(np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1), axis=1), 1))
        lists = {
            "user_id": self.users[users].repeat(10),
            "item_id": self.items[np.vstack(tops).ravel()],
            "rank": np.tile(np.arange(1, 11), len(users)),
        }
        return ndcg_at_10(pd.DataFrame(lists), self.test)


def als(data: Split) -> Settings:
    def fit(factors: int, regularization: float, alpha: float) -> Scores:
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(factors, regularization, alpha, random_state=0)
            model.fit(data.seen, show_progress=False)
        return lambda rows: model.user_factors[rows] @ model.item_factors.T

    is_small = sum(data.seen.shape) <= MOST_NODES_FOR_FULL_GRID
    grid = product((16, 64, 128), (1, 10, 50), (2, 10, 40)) if is_small else product((32, 128), (10, 100), (5, 40))
    for setting in grid:
        yield f"factors, regularization, alpha = {setting}", partial(fit, *setting)


def ease(data: Split) -> Settings:
    """Steck's closed form, through the Woodbury identity, which needs few users."""
    if len(data.users) > MOST_USERS_FOR_EASE:
        return
    kernel = (data.seen @ data.seen.T).toarray()

    def fit(penalty: float) -> Scores:
        solved = np.linalg.inv(kernel + np.float32(penalty) * np.eye(len(kernel), dtype=np.float32)) @ data.seen
        diagonal = 1 - np.asarray(data.seen.multiply(solved).sum(axis=0)).ravel()
        return lambda rows: data.seen[rows].toarray() - penalty * solved[rows] / diagonal

    for penalty in (10, 30, 100, 300, 1000, 3000):
        yield f"penalty = {penalty}", partial(fit, penalty)


def item_knn(data: Split) -> Settings:
    """Summed over the whole history, or with each item weighted by 1 / its place from the end."""

    def fit(kind: type, neighbors: int, history: str) -> Scores:
        if (kind, neighbors) not in fitted:
            fitted[kind, neighbors] = kind(K=neighbors)
            fitted[kind, neighbors].fit(data.seen.astype(np.float64), show_progress=False)
        return lambda rows: (getattr(data, history)[rows] @ fitted[kind, neighbors].similarity).toarray()

    fitted = {}
    for setting in product((CosineRecommender, BM25Recommender), (20, 100, 500), ("seen", "recent")):
        yield f"{setting[0].__name__}, K = {setting[1]}, {setting[2]}", partial(fit, *setting)


def best_sellers(data: Split) -> Settings:
    def fit(half_life: float) -> Scores:
        counts = np.bincount(data.columns, 0.5 ** (data.ages / half_life))
        return lambda rows: np.tile(counts, (len(rows), 1))

    for half_life in (0.01, 0.04, 0.16, np.inf):
        yield f"half-life = {half_life} of the events", partial(fit, half_life)


def score_peers(validation: Split, test: Split) -> dict[str, dict]:
    results = {}
    for peer in (als, ease, item_knn, best_sellers):
        tried = {name: validation.ndcg(fit()) for name, fit in peer(validation)}
        if best := max(tried, key=tried.get, default=None):
            results[peer.__name__] = {"ndcg@10": test.ndcg(dict(peer(test))[best]()), "settings": best}
    return results


def split(events: pd.DataFrame, is_late: Callable[[pd.DataFrame], pd.Series]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The earlier events, and the later pairs that are new for a user who has earlier ones."""
    late = is_late(events)
    train, test = events[~late], events.loc[late, PAIR].drop_duplicates()
    repeated = pd.MultiIndex.from_frame(test).isin(pd.MultiIndex.from_frame(train[PAIR]))
    return train, test[~repeated & test.user_id.isin(train.user_id)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--split", choices=["time", "user"], default="time", help="as the test file was made")
    arguments = parser.parse_args()
    events = read_pairs(arguments.folder / "train.csv.gz").astype({"timestamp": float}).sort_values("timestamp")
    sampled = events.user_id.drop_duplicates().sample(frac=1, random_state=0)

    def is_late(rows: pd.DataFrame) -> pd.Series:
        if arguments.split == "time":
            return rows.timestamp > rows.timestamp.quantile(0.9)
        return ~rows.user_id.duplicated(keep="last") & rows.user_id.isin(sampled[:VALIDATION_USERS])

    earlier, later = split(events, is_late)
    later = later[later.user_id.isin(sampled[sampled.isin(later.user_id)][:VALIDATION_USERS])]
    test = read_pairs(arguments.folder / "test.csv.gz")
    report({"set": arguments.folder.name, **score_peers(Split(earlier, later), Split(events, test))})


if __name__ == "__main__":
    main()
