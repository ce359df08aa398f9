"""Metrics from exact ranks."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from intentgc.utils.ragged import Ragged, offsets_of, spans
from intentgc.utils.ranks import UNRANKED, ndcg

MODEL, POPULARITY, TRENDING = "intentgc", "popularity", "trending"
# These give only a list, so they have no metric that needs the rank or the score of every item.
PUBLISHED, ITEM_KNN, MOST_BOUGHT = LIST_MODELS = ("published", "item_knn", "most_bought")
MODELS = (PUBLISHED, MODEL, ITEM_KNN, MOST_BOUGHT, POPULARITY, TRENDING)  # in the order in which they are shown
RARE_BELOW = 5  # with fewer events, an item is rare and a user is light
TYPE_SEGMENT = "/type_"  # followed by an event type
_MRR_SCALE = 100


def all_metrics(ranked: DataFrame, k: int, catalogue_size: int) -> dict[tuple[str, str], float]:
    """Compute `metrics_of` the rows of `ranking.rank_items`. They are a bounded sample, so one task does."""

    def compute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if parts := list(filter(len, batches)):
            found = metrics_of(pa.Table.from_batches(parts), k, catalogue_size)
            models, names = zip(*found, strict=True)
            yield pa.RecordBatch.from_pydict({"model": models, "metric": names, "value": list(found.values())})

    rows = ranked.repartition(1).mapInArrow(compute, "model string, metric string, value double").collect()
    return {(row.model, row.metric): row.value for row in rows}


def metrics_of(ranked: pa.Table, k: int, catalogue_size: int) -> dict[tuple[str, str], float]:
    """Every metric by (model, metric). One that has nothing to be measured on is left out."""
    models = pc.unique(ranked["model"]).to_pylist()
    rows = {model: ranked.filter(pc.field("model") == model).sort_by("node") for model in models}
    by_user = {model: _scores_of_users(own, k) for model, own in rows.items()}
    found: dict[tuple[str, str], float] = {}
    for model, own in rows.items():
        metrics = _list_metrics(by_user[model], by_user.get(POPULARITY, {}), k) | _coverage(own, k, catalogue_size)
        if model not in LIST_MODELS and not model.startswith(PUBLISHED):
            metrics |= _pair_metrics(own)
        found |= {(model, name): float(value) for name, value in metrics.items() if not np.isnan(value)}
    return found


def _of_pairs(ranked: pa.Table, column: str, filler: float) -> Ragged:
    """Return a value for each held-out pair. An item outside the catalogue has none, and gets the `filler`."""
    known = Ragged.from_arrow(ranked[column])
    lengths = known.lengths + ranked["unknown"].to_numpy()
    values = np.full(lengths.sum(), filler, known.values.dtype)
    values[spans(offsets_of(lengths)[:-1], known.lengths)] = known.values
    return Ragged.from_lengths(lengths, values)


def _segments(ranked: pa.Table) -> dict[str, np.ndarray]:
    """Return a mask of the held-out pairs for each segment, by the suffix of its metrics."""
    events = _of_pairs(ranked, "events", 0)
    activity = np.repeat(ranked["activity"].to_numpy(), events.lengths)
    segments = {
        "": np.ones(len(activity), bool),
        "/new_items": events.values == 0,
        "/rare_items": events.values < RARE_BELOW,
        "/popular_items": events.values >= RARE_BELOW,
        "/light_users": activity < RARE_BELOW,
        "/heavy_users": activity >= RARE_BELOW,
    }
    types = Ragged.from_arrow(pc.list_flatten(ranked["types"]))
    for name in set(types.values):
        segments[TYPE_SEGMENT + name] = types.where(types.values == name).lengths > 0
    return segments


def _scores_of_users(ranked: pa.Table, k: int) -> dict[str, pd.DataFrame]:
    """Return the recall, ndcg and hit_rate of each user in each segment.

    A segment of items or of an event type keeps the full ranking, and counts only the held-out items in the segment.
    """
    ranks, scores = _of_pairs(ranked, "ranks", UNRANKED), {}
    for segment, mask in _segments(ranked).items():
        if mask.any():
            users, owners, wanted = np.unique(ranks.row_ids()[mask], return_inverse=True, return_counts=True)
            hits = np.bincount(owners, ranks.values[mask] <= k)
            columns = {
                "recall": hits / wanted,
                "ndcg": ndcg(ranks.values[mask], owners, wanted, k),
                "hit_rate": hits > 0,
            }
            scores[segment] = pd.DataFrame(columns, ranked["node"].to_numpy()[users])
    return scores


def _list_metrics(scores: Mapping[str, pd.DataFrame], baseline: Mapping[str, pd.DataFrame], k: int) -> dict[str, float]:
    """Average over users, overall and as `metric/segment`. A `lead` is over the baseline, on the same users."""
    found: dict[str, float] = {}
    for segment, users in scores.items():
        metrics = {f"{name}@{k}": users[name].mean() for name in users.columns}
        metrics |= {f"ndcg@{k}_stderr": users.ndcg.sem(), "users": len(users)}
        if segment in baseline:
            lead = users.ndcg - baseline[segment].ndcg
            metrics |= {f"ndcg@{k}_lead": lead.mean(), f"ndcg@{k}_lead_stderr": lead.sem()}
        found |= {name + segment: value for name, value in metrics.items()}
    return found


def _pair_metrics(ranked: pa.Table) -> dict[str, float]:
    """The paper's AUC, and its scaled MRR: the mean of 1 / ceil(rank / 100) over pairs."""
    ranks, scores = (Ragged.from_arrow(ranked[name]).values for name in ("ranks", "scores"))
    pairs = len(ranks) + pc.sum(ranked["unknown"]).as_py()
    aucs = {f"auc_{kind}": auc(scores, Ragged.from_arrow(ranked[kind]).values) for kind in ("uniform", "category")}
    return aucs | {"scaled_mrr": (1 / np.ceil(ranks / _MRR_SCALE)).sum() / pairs, "pairs": pairs}


def auc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """All users are pooled, and a tie counts half. Each positive has a negative, or else NaN and is left out."""
    is_drawn = ~np.isnan(negatives)
    if not is_drawn.any():
        return np.nan
    ordered = np.sort(negatives[is_drawn])
    beaten, reached = (np.searchsorted(ordered, positives[is_drawn], side) for side in ("left", "right"))
    return float((beaten + reached).mean() / 2 / len(ordered))


def _coverage(ranked: pa.Table, k: int, catalogue_size: int) -> dict[str, float]:
    """The share of the catalogue in anyone's top k, and how many events a listed item has on average."""
    items, events = (Ragged.from_arrow(ranked[name]).values for name in ("top", "top_events"))
    if not len(items):
        return {}
    return {f"coverage@{k}": len(np.unique(items)) / catalogue_size, f"item_events@{k}": events.mean()}


def ranks_of_pairs() -> Column:
    """Gather a user's `rank`s as `ranks`. A pair that has none is a miss."""
    return F.collect_list(F.coalesce("rank", F.lit(UNRANKED))).alias("ranks")


def user_metrics(users: DataFrame, k: int) -> DataFrame:
    """Replace the column `ranks`, which has an entry for each held-out item, by recall, hit_rate and ndcg at k."""
    hits = F.size(F.filter("ranks", lambda rank: rank <= k))
    users = users.withColumns({"recall": hits / F.size("ranks"), "hit_rate": (hits > 0).cast("double")})

    def with_ndcg(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in batches:
            own = Ragged.from_arrow(rows["ranks"])
            kept = {name: rows[name] for name in rows.schema.names if name != "ranks"}
            yield pa.RecordBatch.from_pydict(kept | {"ndcg": ndcg(own.values, own.row_ids(), own.lengths, k)})

    fields = [StructField(one.name, one.dataType) for one in users.schema.fields if one.name != "ranks"]
    return users.mapInArrow(with_ndcg, StructType([*fields, StructField("ndcg", DoubleType())]))
