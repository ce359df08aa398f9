"""Which arrays of vectors inference computes, in what order, and where they are kept."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from intentgc.config import Config, Side
from intentgc.node_store.arrays import vectors_at
from intentgc.storage.paths import StoragePath

HISTORY_ITEMS = "item_in_history"  # item inputs under the user tower's own table, where it has one
HISTORY_MESSAGES = "item_reach"  # what `DualIntentNet.history_messages` gives


def layer_name(side: Side, depth: int) -> str:
    return f"{side}_layer_{depth}"


def means_name(depth: int) -> str:
    """The means of users' neighbours in a layer. They are never stored."""
    return f"user_means_{depth}"


def embeddings_name(side: Side) -> str:
    return f"{side}_embeddings"


def history_items_name(config: Config) -> str:
    """The item vectors that users' histories pool."""
    return HISTORY_ITEMS if config.model.features == "concat" else layer_name("item", 0)


def side_of(name: str) -> Side:
    return "user" if name.startswith("user") else "item"


def layers_read(config: Config, name: str) -> int:
    """How many layers of its own side an array reads neighbours from."""
    side = side_of(name)
    return config.layers(side) if name == embeddings_name(side) else int(name.rpartition("_")[2])


def plan_passes(config: Config) -> list[list[str]]:
    """The names of the arrays to compute in each pass. A pass reads only arrays of the passes before it."""
    items, users = config.layers("item"), config.layers("user")
    at = {layer_name("item", depth): depth for depth in range(max(1, items))} | {embeddings_name("item"): items}
    at |= {layer_name("user", depth): depth + 1 for depth in range(users)}
    at[embeddings_name("user")] = max(users, config.has_history_conv) + 1
    at[history_items_name(config)] = 0
    if config.has_history_conv:
        at[HISTORY_MESSAGES] = 1
    return [[name for name in at if at[name] == number] for number in range(max(at.values()) + 1)]


@dataclass(frozen=True)
class Vectors:
    """The stored arrays of one model on one graph."""

    folder: StoragePath
    config: Config
    sizes: dict[Side, int]

    def of_pass(self, number: int) -> StoragePath:
        return self.folder / f"pass-{number}"

    def path(self, view: int, name: str) -> StoragePath:
        number = next(number for number, names in enumerate(plan_passes(self.config)) if name in names)
        return self.of_pass(number) / f"view={view}" / f"name={name}"

    def matrix(self, view: int, name: str, scratch: Path) -> np.ndarray:
        side = side_of(name)
        width = self.config.model.embedding_width if name == embeddings_name(side) else self.config.model.width
        return vectors_at(self.path(view, name), self.sizes[side], width, scratch)
