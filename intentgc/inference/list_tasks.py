"""Hand keys to the builder in Spark tasks.

A frame of keys has `key`, and maybe `excluded`: a list of (rule, item). Users also have what `Keys.of_users` reads.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config.assignment import DEFAULT_VARIANT
from intentgc.config.lists import VARIANT_MARK, NamedList, list_of
from intentgc.config.settings import Recommend
from intentgc.inference.list_files import ListFiles
from intentgc.lists.builder import ListBuilder, Lists, build_lists, score_users
from intentgc.lists.shop import Catalogue, Keys, Shop
from intentgc.node_store.scratch import executor_scratch
from intentgc.retrieval.distributed import IndexPlan, build_in_turn, first_rows, list_rows, queries_at_once
from intentgc.retrieval.index import count_shards
from intentgc.utils.ragged import Ragged, rebatch

LISTED = (
    "key string, rank int, list string, item_id string, score float, reason string, reason_item_id string, "
    "informed boolean, variant string"
)


def make_lists(keys: DataFrame, files: ListFiles, names: Sequence[str], now: float, k: int | None = None) -> DataFrame:
    """Return the LISTED rows of lists that have the same keys. An audience has one row for each user, with no item."""

    def make(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        builders: list[ListBuilder] = []
        for rows in rebatch(batches, keys_at_once(files, names, k)):
            builders = builders or open_builders(files, names)
            found = keys_of(rows, builders[0].settings, builders[0].shop, now)
            yield from listed_rows(files, builders, rows["key"], found, k)

    return keys.mapInArrow(make, LISTED)


def keys_at_once(files: ListFiles, names: Sequence[str], k: int | None = None) -> int:
    longest = k or max(1 if files.lists[name].shape.lists_users else files.lists[name].k for name in names)
    return queries_at_once(max(longest, 100) * len(names))


def listed_rows(
    files: ListFiles, builders: Sequence[ListBuilder], names: pa.ChunkedArray, keys: Keys, k: int | None = None
) -> Iterator[pa.RecordBatch]:
    """Make the lists of the keys that have these names. A user gets only their own variant, and other keys get all."""
    groups = defaultdict(list)
    for builder in builders:
        settings = files.lists[builder.name]
        groups[settings.kind, settings.by, builder.name if settings.is_for_some_users else None].append(builder)
    for group in groups.values():
        settings, rows = files.lists[group[0].name], np.arange(len(keys))
        if settings.is_for_some_users:
            rows = np.flatnonzero([settings.is_assigned(user) for user in names.to_pylist()])
        if len(rows):
            chosen = keys.take(rows)
            made = [_as_audience(group[0], chosen)] if settings.shape.lists_users else build_lists(group, chosen, k)
            for builder, lists in zip(group, made, strict=True):
                yield from _rows(names.take(rows), chosen, builder, lists, files.lists[builder.name].variant)


def variant_names() -> Column:
    """`variant_name`, for rows that have `list` and `variant`."""
    is_default = F.col("variant") == DEFAULT_VARIANT
    return F.when(is_default, F.col("list")).otherwise(F.concat_ws(VARIANT_MARK, "list", "variant"))


def open_builders(files: ListFiles, names: Sequence[str]) -> list[ListBuilder]:
    shop = files.open(executor_scratch())
    return [files.builder(name, shop, executor_scratch()) for name in names]


def keys_of(rows: pa.Table, settings: NamedList, shop: Shop, now: float) -> Keys:
    if settings.shape.key == "user":
        keys = Keys.of_users(rows, shop.catalogue)
    elif settings.shape.key == "item":
        keys = Keys.of_items(Ragged.from_padded(shop.catalogue.find(rows["key"])[:, None]), shop.catalogue, now)
    else:
        keys = Keys.of_values(settings.group[1], rows["key"].combine_chunks(), shop.catalogue, now)
    return replace(keys, excluded=excluded_of(rows))


def excluded_of(rows: pa.Table) -> dict[str, Ragged]:
    if "excluded" not in rows.column_names:
        return {}
    lists = rows["excluded"].combine_chunks()
    rules, nodes = lists.flatten().flatten()
    pairs = Ragged.from_lengths(lists.value_lengths().fill_null(0).to_numpy(), nodes.to_numpy())
    return {rule: pairs.where(pc.equal(rules, rule).to_numpy(False)) for rule in pc.unique(rules).to_pylist()}


def save_index(keys: DataFrame, files: ListFiles, name: str, size: int, settings: Recommend, now: float) -> float:
    """Index the `size` eligible nodes of a list, tuned on some of the keys if they are many. Returns the recall."""
    shards = count_shards(size, files.vectors.config.model.embedding_width, settings.index_memory_mb)
    first = first_rows(keys) if size >= settings.exact_below else None
    searches = keys.count() if first else 0

    def save(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        builder = ListBuilder(name, files.lists[name], files.open(executor_scratch()))
        sample = builder.sample(keys_of(first, builder.settings, builder.shop, now), searches) if first else None
        plan = IndexPlan(files.index(name), shards, sample, settings.recall)
        for number in (number for batch in batches for number in batch["id"].to_pylist()):
            vectors, nodes = builder.indexed(number, shards)
            if len(nodes):
                yield pa.RecordBatch.from_pydict(
                    {"recall": pa.array([plan.save_shard(number, vectors, nodes)], pa.float64())}
                )

    def build(numbers: range) -> DataFrame:
        return keys.sparkSession.range(numbers.start, numbers.stop, 1, len(numbers)).mapInArrow(save, "recall double")

    return build_in_turn(shards, build)


def _as_audience(builder: ListBuilder, users: Keys) -> Lists:
    return Lists.empty(len(users), 1)._replace(scores=score_users(builder, users)[:, None])


def _rows(
    names: pa.ChunkedArray, keys: Keys, builder: ListBuilder, lists: Lists, variant: str
) -> Iterator[pa.RecordBatch]:
    catalogue = builder.shop.catalogue
    is_real = ~np.isnan(lists.scores) if builder.settings.shape.lists_users else lists.items >= 0

    def columns(at: tuple[np.ndarray, np.ndarray]) -> dict[str, pa.Array]:
        return {
            "list": pa.repeat(list_of(builder.name), len(at[0])),
            "item_id": _ids(catalogue, lists.items[at]),
            "score": pa.array(lists.scores[at], pa.float32()),
            "reason": pa.array(lists.reasons[at], pa.string()),
            "reason_item_id": _ids(catalogue, lists.sources[at]),
            "informed": pa.array(keys.informed[at[0]]),
            "variant": pa.repeat(variant, len(at[0])),
        }

    return list_rows(names, is_real, columns)


def _ids(catalogue: Catalogue, items: np.ndarray) -> pa.Array:
    return catalogue.column("item_id").take(pa.array(items, mask=items < 0))
