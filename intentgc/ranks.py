"""Exact ranks and top lists from a matrix of scores."""

import numpy as np

from intentgc.ragged import Ragged


def exact_ranks(scores: np.ndarray, rows: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Each item's rank in its row, from 1. Ties go to the lower item, as in the lists."""
    ranks = np.empty(len(rows), np.int64)
    for pair, (row, item) in enumerate(zip(rows.tolist(), items.tolist(), strict=True)):
        line = scores[row]
        ranks[pair] = 1 + np.count_nonzero(line[:item] >= line[item]) + np.count_nonzero(line[item:] > line[item])
    return ranks


def top_of_rows(scores: np.ndarray, k: int) -> Ragged:
    """The k best items of each row that have a finite score, best first."""
    # The k-th largest of some chunks' maxima bounds the k-th largest score from below, and is far cheaper.
    size = scores.shape[1]
    maxima = np.maximum.reduceat(scores, np.arange(0, size, max(1, size // (8 * k))), axis=1)
    floor = np.sort(maxima, axis=1)[:, -min(k, maxima.shape[1])]
    rows, items = np.nonzero(scores >= np.maximum(floor, np.finfo(np.float32).min)[:, None])
    order = np.lexsort((-scores[rows, items], rows))
    counts = np.bincount(rows, minlength=len(scores))
    found = Ragged.from_lengths(counts, items[order].astype(np.int32))
    return Ragged(found.starts, np.minimum(counts, k), found.values).take(np.arange(len(scores)))
