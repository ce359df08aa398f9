"""The directed relations: which items follow an item in users' histories, and which come before it.

A basket is a user's events at one time, and has no order within it. An event leads to the baskets that hold the user's
next five events, with a weight of 1 / the distance in events between the middles of the two baskets.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from scipy.sparse import csr_matrix

from intentgc.config.root import NEXT
from intentgc.dataset.views import FULL, VALIDATION, Relation
from intentgc.graph.tiles import LIST_COUNTS, Destination, save_lists
from intentgc.spark.frames import apply_in_arrow
from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import Ragged, positions_in_rows, spans
from intentgc.utils.ranges import Ranges

_REACH = 5
_LARGEST_BASKET = 20  # a larger one says little about any one item, and its pairs grow with the square of its size
_UNIT = 2**16  # weights are summed as whole numbers, so that the order of the rows does not matter
_EVENTS_AT_ONCE = 200_000
# Pairs are shuffled as bytes, many in a row, since Spark pays for each value but little for each byte.
_PAIR = np.dtype([("node", np.int32), ("neighbor", np.int32), ("units", np.int32), ("is_trained", np.bool_)])
_PAIR_BATCHES = "relation int, part int, pairs binary"


def save_directed_neighbors(
    histories: DataFrame,
    relations: Sequence[Relation],
    items: Ranges,
    users_of_items: Callable[[int], np.ndarray],
    destinations: Sequence[Destination],
) -> dict[int, int]:
    """Write each item's strongest neighbours. Returns how many items have a list, by relation.

    A pair's sum is divided as a cosine's is, by the root of each item's number of users. `users_of_items` gives those
    for a view, on an executor.
    """
    keep = max(destination.keep for destination in destinations)

    def send(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for pairs in (pairs for batch in batches for pairs in _pairs(batch)):
            for relation in relations:
                yield _by_range(pairs if relation.via == NEXT else _reversed(pairs), relation.number, items)

    def save(rows: pa.Table) -> pa.Table:
        pairs = np.concatenate([np.frombuffer(batch.as_buffer(), _PAIR) for batch in rows["pairs"]])
        nodes, counts = items[rows["part"][0].as_py()], []
        for view, held in ((FULL, pairs), (VALIDATION, pairs[pairs["is_trained"]])):
            lists = _strongest(held, nodes, users_of_items(view), keep)
            for name, value in (("relation", rows["relation"][0].as_py()), ("view", view)):
                lists = lists.append_column(name, pa.array(np.full(len(lists), value, np.int32)))
            counts.append(save_lists(lists, *destinations))
        return pa.concat_tables(counts)

    sent = histories.select("item", "seconds", "trained").mapInArrow(send, _PAIR_BATCHES)
    saved = apply_in_arrow(sent, ["relation", "part"], save, LIST_COUNTS).collect()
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


def _pairs(histories: pa.RecordBatch) -> Iterator[np.ndarray]:
    """Yield each item with the other items that follow it."""
    events, seconds = Ragged.from_arrow(histories["item"]), Ragged.from_arrow(histories["seconds"]).values
    is_trained = positions_in_rows(events.lengths) < np.repeat(histories["trained"].to_numpy(), events.lengths)
    for earlier, later, weights in following_events(events.lengths, seconds) if len(seconds) else ():
        pairs = np.empty(len(later), _PAIR)
        pairs["node"], pairs["neighbor"] = events.values[earlier], events.values[later]
        pairs["units"], pairs["is_trained"] = np.round(weights * _UNIT), is_trained[later]
        yield pairs.compress(pairs["node"] != pairs["neighbor"])


def _reversed(pairs: np.ndarray) -> np.ndarray:
    flipped = pairs.copy()
    flipped["node"], flipped["neighbor"] = pairs["neighbor"], pairs["node"]
    return flipped


def _by_range(pairs: np.ndarray, relation: int, items: Ranges) -> pa.RecordBatch:
    parts = pairs["node"].astype(np.int64) * items.count // items.nodes
    numbers, sizes = np.unique(parts, return_counts=True)
    pieces = np.split(pairs.take(np.argsort(parts, kind="stable")), np.cumsum(sizes))[:-1]
    keys = {"relation": np.full(len(numbers), relation, np.int32), "part": numbers.astype(np.int32)}
    return pa.RecordBatch.from_pydict(keys | {"pairs": pa.array([piece.tobytes() for piece in pieces], pa.binary())})


def _strongest(pairs: np.ndarray, nodes: range, users: np.ndarray, keep: int) -> pa.Table:
    """Add up the pairs of a range of items, and keep each item's strongest as (node, neighbors, weights)."""
    rows = pairs["node"] - nodes.start
    # Ties go to the numbers that follow the item's own, so that no item wins them everywhere.
    ahead = (pairs["neighbor"] - pairs["node"]) % len(users)
    totals = csr_matrix((pairs["units"].astype(float), (rows, ahead)), (len(nodes), len(users)))
    lengths = np.diff(totals.indptr)
    owners = nodes.start + np.repeat(np.arange(len(nodes)), lengths)
    neighbors = ((totals.indices + owners) % len(users)).astype(np.int32)
    strengths = totals.data / _UNIT / np.sqrt(users[owners].astype(float) * users[neighbors])
    kept = _descending_in_rows(totals.indptr.astype(np.int64), strengths)[positions_in_rows(lengths) < keep]
    lists = Ragged.from_lengths(np.minimum(lengths, keep), neighbors[kept])
    weights = lists.with_values(strengths[kept].astype(np.float32))
    columns = {"node": np.array(nodes, np.int32), "neighbors": lists.to_arrow(), "weights": weights.to_arrow()}
    return pa.table(columns).filter(lengths > 0)


@compiled
def _descending_in_rows(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.empty(len(values), np.int64)
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        order[start:end] = start + np.argsort(-values[start:end], kind="mergesort")
    return order
