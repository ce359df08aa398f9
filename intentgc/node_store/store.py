"""The node store: features, histories and neighbours, memory-mapped and indexed by node.

A rank or a task opens all items, but only a range of the users.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from intentgc.config import Config, Side
from intentgc.dataset.views import EVERY_VIEW, FULL, HALF_LIVES, TRENDING_HALF_LIFE, Relation, plan_relations
from intentgc.node_store.arrays import Arrays, Layout, open_arrays, open_own_arrays
from intentgc.storage.node_files import read_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, spans
from intentgc.utils.ranges import Ranges

SHARD_NEIGHBORS = "shard_neighbors"
_HISTORY = {"item": np.int32, "seconds": np.float64, "weight": np.float32, "is_first": np.bool_, "fold": np.int8}


@dataclass(frozen=True)
class StoreFiles:
    """Where the stages wrote the store."""

    prepared: StoragePath
    tokens: StoragePath
    translated: StoragePath
    sizes: dict[Side, int]
    relations: tuple[Relation, ...]
    has_token_times: bool  # whether some of the users' tokens are known only from a certain time on
    shards: Ranges  # of the users

    def neighbor_folder(self, relation: Relation, view: int) -> StoragePath:
        """In every view but the full one, a user's neighbours come from the user's own shard."""
        is_within_shard = relation.side == "user" and view != FULL and self.shards.count > 1
        return self.translated / (SHARD_NEIGHBORS if is_within_shard else "neighbors") / relation.partition(view)

    def with_relations_of(self, config: Config) -> "StoreFiles":
        """Keep just the relations of a config, which may use fewer than were translated."""
        wanted = {relation.name for relation in plan_relations(config)}
        return replace(self, relations=tuple(relation for relation in self.relations if relation.name in wanted))


@dataclass(frozen=True)
class Histories:
    """Each user's events, oldest first. The next four arrays have an entry for each of `items.values`."""

    items: Ragged
    seconds: np.ndarray
    weight: np.ndarray
    is_first: np.ndarray
    fold: np.ndarray
    trained: np.ndarray  # for each user, how many events come before the validation slice

    def before(self, users: np.ndarray, ends: np.ndarray, most: int | None = None) -> Ragged:
        """The items of each user's first `end` events, or the latest `most` of those."""
        lengths = ends if most is None else np.minimum(ends, most)
        positions = spans(self.items.starts[users] + ends - lengths, lengths)
        return Ragged.from_lengths(lengths, self.items.values[positions])

    def seconds_at(self, users: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The time of the event that follows each user's first `end` events."""
        return self.seconds[self.items.starts[users] + ends]

    def seen(self, users: np.ndarray, ends: np.ndarray, seen_seconds: float, most: int | None = None) -> Ragged:
        """As `before`, but only the items of the `seen_seconds` before the next event."""
        items = self.before(users, ends, most)
        if seen_seconds == math.inf:
            return items
        seconds = self.seconds[spans(self.items.starts[users] + ends - items.lengths, items.lengths)]
        return items.where(seconds >= np.repeat(self.seconds_at(users, ends) - seen_seconds, items.lengths))

    def seen_before_slice(self, users: np.ndarray, seen_seconds: float) -> Ragged:
        """What a list for the start of the validation slice must leave out. The users have events in the slice."""
        return self.seen(users, self.trained[users] * (seen_seconds > 0), seen_seconds)


@dataclass(frozen=True)
class Activity:
    events: np.ndarray  # the distinct items of a user, or users of an item
    recent: np.ndarray  # for items, the same under each half-life of decay
    freshness: np.ndarray  # 1 if the latest event is the view's last, falling to 0 at its first

    def __getitem__(self, nodes: np.ndarray) -> "Activity":
        return Activity(self.events[nodes], self.recent[nodes], self.freshness[nodes])

    @property
    def demand(self) -> np.ndarray:
        """The recent count by which trending items are ranked."""
        return self.recent[:, TRENDING_HALF_LIFE]


class NodeStore:
    """A part of the store is unpacked and memory-mapped on first use."""

    def __init__(self, files: StoreFiles, scratch: Path, users: range | None = None) -> None:
        """With `users`, it holds just those, and numbers them from 0. Neighbours are renumbered in the same way."""
        self.files, self._scratch, self._users = files, scratch, users
        self.nodes = {side: range(size) for side, size in files.sizes.items()}
        if users is not None:
            self.nodes["user"] = users
        self.sizes = {side: len(nodes) for side, nodes in self.nodes.items()}
        self._opened: dict[tuple[StoragePath, str], Arrays] = {}

    def with_relations_of(self, config: Config) -> "NodeStore":
        return NodeStore(self.files.with_relations_of(config), self._scratch, self._users)

    def shard(self, number: int) -> "NodeStore":
        return NodeStore(self.files, self._scratch, self.files.shards[number])

    def release(self) -> None:
        """Unmap all parts, to free memory."""
        self._opened.clear()

    @cached_property
    def histories(self) -> Histories:
        layout = Layout(self.nodes["user"], {"trained": np.int32}, _HISTORY, {})
        arrays = self._open("user", self.files.prepared / "histories", layout)
        columns = {name: lists.values for name, lists in arrays.lists.items() if name != "item"}
        return Histories(items=arrays.lists["item"], trained=arrays.dense["trained"], **columns)

    @cached_property
    def categories(self) -> dict[str, np.ndarray]:
        """Each item's leaf and root category; -1 for none."""
        layout = Layout(self.nodes["item"], {"leaf": np.int64, "root": np.int64}, {}, {})
        arrays = self._open("item", self.files.prepared / "categories", layout)
        return {level: hashes - 1 for level, hashes in arrays.dense.items()}

    @cached_property
    def late_items(self) -> np.ndarray:
        """The items that are known only from the validation slice."""
        batches = read_node_rows(self.files.prepared / "late_items", [], self.nodes["item"])
        return np.sort(np.concatenate([np.empty(0, np.int32), *(batch["node"].to_numpy() for batch in batches)]))

    def token_times(self, view: int) -> Ragged:
        """For each user token of this view, the time of the first basket whose label it could leak."""
        layout = Layout(self.nodes["user"], {}, {"since": np.float64}, {})
        return self._open("user", self.files.tokens / "side=user" / f"view={view}", layout).lists["since"]

    def tokens(self, side: Side, view: int) -> list[Ragged]:
        """The tokens that every view has, and those of this view."""
        paths = (self.files.tokens / f"side={side}" / f"view={part}" for part in (EVERY_VIEW, view))
        return [self._weighted(path, side, "tokens") for path in paths]

    def neighbors(self, side: Side, view: int) -> dict[str, Ragged]:
        """By the name of the relation, in the model's order."""
        of_side = (relation for relation in self.files.relations if relation.side == side)
        return {one.name: self._weighted(self.files.neighbor_folder(one, view), side, "neighbors") for one in of_side}

    def activity(self, side: Side, view: int) -> Activity:
        scalars = {"events": np.int32, "freshness": np.float32}
        layout = Layout(self.nodes[side], scalars, {}, {"recent": len(HALF_LIVES)} if side == "item" else {})
        folder = self.files.prepared / "activity" / f"side={side}" / f"view={view}"
        return Activity(**{"recent": np.empty((self.sizes[side], 0))} | self._open(side, folder, layout).dense)

    def _weighted(self, path: StoragePath, side: Side, column: str) -> Ragged:
        columns = {column: np.int32, "weights": np.float32}
        lists = self._open(side, path, Layout(self.nodes[side], {}, columns, {}, lists_of_nodes=("neighbors",))).lists
        return lists[column].with_weights(lists["weights"].values)

    def _open(self, side: Side, path: StoragePath, layout: Layout) -> Arrays:
        key = path, " ".join(layout.lists)
        if key not in self._opened:
            # A machine meets ever more ranges of users, so those must not stay on its disk.
            opener = open_own_arrays if side == "user" and self._users is not None else open_arrays
            self._opened[key] = opener(path, layout, self._scratch)
        return self._opened[key]
