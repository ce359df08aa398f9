"""The directed relations: which items follow an item in users' histories, and which come before it.

A basket is a user's events at one time, and has no order within it. An event leads to the baskets that hold the user's
next five events, with a weight of 1 / the distance in events between the middles of the two baskets.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csr_matrix

from intentgc.config.root import NEXT
from intentgc.dataset.views import FULL, VALIDATION, Relation
from intentgc.graph.tiles import LIST_COUNTS, save_first_neighbors
from intentgc.spark.frames import apply_in_arrow
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, positions_in_rows, spans

_REACH = 5
_LARGEST_BASKET = 20  # a larger one says little about any one item, and its pairs grow with the square of its size
_UNIT = 2**16  # weights are summed as whole numbers, so that the order of the rows does not matter
_EVENTS_AT_ONCE, _ITEMS_AT_ONCE = 200_000, 4096
_COUNTS = "relation int, view int, node int, neighbors array<int>, units array<double>"


def save_directed_neighbors(
    histories: DataFrame,
    relations: Sequence[Relation],
    items: int,
    users_of_items: Callable[[int], np.ndarray],
    folders: Mapping[StoragePath, int],
) -> dict[int, int]:
    """Write each item's strongest neighbours to each of `folders`, which says how many it keeps.

    A pair's sum is divided as a cosine's is, by the root of each item's number of users. `users_of_items` gives those
    for a view, on an executor. Returns how many items have a list, by relation.
    """

    def count(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for view, pairs in _count_pairs(batch, items):
                for relation in relations:
                    yield _as_rows(pairs if relation.via == NEXT else pairs.T.tocsr(), relation.number, view)

    def save(rows: pa.Table) -> pa.Table:
        users = users_of_items(rows["view"][0].as_py())
        return save_first_neighbors(_strongest(rows, users, max(folders.values())), folders)

    counts = histories.select("item", "seconds", "trained").mapInArrow(count, _COUNTS)
    parts = counts.withColumn("part", F.call_function("div", "node", F.lit(_ITEMS_AT_ONCE)))
    saved = apply_in_arrow(parts, ["relation", "view", "part"], save, LIST_COUNTS).collect()
    return {one.number: sum(row.nodes for row in saved if row[:2] == (one.number, FULL)) for one in relations}


def following_events(lengths: np.ndarray, seconds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the positions of events, those of the events that they lead to, and the weights."""
    opens = (positions_in_rows(lengths) == 0) | (np.diff(seconds, prepend=np.nan) != 0)
    basket, starts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    ends, history_ends = np.append(starts[1:], len(seconds)), np.repeat(np.cumsum(lengths), lengths)[starts]
    is_small, middles = ends - starts <= _LARGEST_BASKET, (starts + ends) / 2
    farthest = basket[np.minimum(ends + _REACH, history_ends) - 1]
    # A large basket can only be the farthest, since it holds more events than are reached.
    reached = np.where(is_small[farthest], ends[farthest], starts[farthest]) - ends
    reached = np.maximum(reached, 0) * is_small
    for first in range(0, len(seconds), _EVENTS_AT_ONCE):
        baskets = basket[first : first + _EVENTS_AT_ONCE]
        earlier = first + np.repeat(np.arange(len(baskets)), reached[baskets])
        later = spans(ends[baskets], reached[baskets])
        yield earlier, later, 1 / (middles[basket[later]] - middles[basket[earlier]])


def _count_pairs(histories: pa.RecordBatch, items: int) -> Iterator[tuple[int, csr_matrix]]:
    """Yield parts of each view's matrix of (item, following item)."""
    events, seconds = Ragged.from_arrow(histories["item"]), Ragged.from_arrow(histories["seconds"]).values
    is_trained = positions_in_rows(events.lengths) < np.repeat(histories["trained"].to_numpy(), events.lengths)
    for earlier, later, weights in following_events(events.lengths, seconds) if len(seconds) else ():
        firsts, nexts, units = events.values[earlier], events.values[later], np.round(weights * _UNIT)
        for view, kept in ((FULL, firsts != nexts), (VALIDATION, (firsts != nexts) & is_trained[later])):
            yield view, csr_matrix((units[kept], (firsts[kept], nexts[kept])), (items, items))


def _as_rows(pairs: csr_matrix, relation: int, view: int) -> pa.RecordBatch:
    lengths = np.diff(pairs.indptr)
    nodes = np.flatnonzero(lengths).astype(np.int32)
    lists = Ragged.from_lengths(lengths[nodes], pairs.indices.astype(np.int32))
    keys = {"relation": np.full(len(nodes), relation, np.int32), "view": np.full(len(nodes), view, np.int32)}
    columns = {"node": nodes, "neighbors": lists.to_arrow(), "units": lists.with_values(pairs.data).to_arrow()}
    return pa.RecordBatch.from_pydict(keys | columns)


def _strongest(rows: pa.Table, users: np.ndarray, keep: int) -> pa.Table:
    """Add up the _COUNTS of some items in one relation and view, and keep each one's strongest as NEIGHBOR_LISTS."""
    neighbors, units = Ragged.from_arrow(rows["neighbors"]), Ragged.from_arrow(rows["units"]).values
    nodes, owners = np.unique(rows["node"].to_numpy(), return_inverse=True)
    totals = csr_matrix((units, (np.repeat(owners, neighbors.lengths), neighbors.values)), (len(nodes), len(users)))
    lists = Ragged.from_lengths(np.diff(totals.indptr), totals.indices.astype(np.int32))
    owners = lists.row_ids()
    strengths = totals.data / _UNIT / np.sqrt(users[nodes[owners]].astype(float) * users[lists.values])
    # Ties go to the numbers that follow the item's own, so that no item wins them everywhere.
    order = np.lexsort(((lists.values - nodes[owners]) % len(users), -strengths, owners))
    kept = order[positions_in_rows(lists.lengths) < keep]
    lists = Ragged.from_lengths(np.minimum(lists.lengths, keep), lists.values[kept])
    weights = lists.with_values(strengths[kept].astype(np.float32))
    keys = {name: rows[name][: len(nodes)] for name in ("relation", "view")}
    return pa.table({"node": nodes, "neighbors": lists.to_arrow(), "weights": weights.to_arrow()} | keys)
