"""Open the builders of a stage's lists from a run's files. Executors and serving both do, so it needs no Spark."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from intentgc.config.lists import RECOMMEND, ListVariant
from intentgc.dataset.views import VALIDATION
from intentgc.inference.passes import Vectors, embeddings_name
from intentgc.lists.builder import ListBuilder
from intentgc.lists.eligibility import LISTABLE
from intentgc.lists.rules import item_needs
from intentgc.lists.rules.cap import GROUPS
from intentgc.lists.rules.rule import FILTER
from intentgc.lists.shop import Catalogue, Shop, ShopSettings
from intentgc.node_store.store import NodeStore
from intentgc.retrieval.index import mapped, read_nodes
from intentgc.scoring.graph import PathFiles
from intentgc.scoring.scorer import PathWeights, Scorer, open_scorer
from intentgc.storage.paths import StoragePath


@dataclass(frozen=True)
class ListFiles:
    """Where the inputs of some lists are. It holds no data, so it can be sent to executors."""

    lists: Mapping[str, ListVariant]
    settings: ShopSettings
    rules: StoragePath  # the folder that `pipeline.list_rules` wrote
    indexes: StoragePath
    learned: tuple[StoragePath, ...]
    vectors: Vectors
    view: int
    paths: PathFiles
    weights: PathWeights | None
    towers_scale: float
    candidates: int
    has_rules_in_index: bool = False  # as in formats 1 and 2

    def scorer(self, scratch: Path) -> Scorer:
        items = self.vectors.matrix(self.view, embeddings_name("item"), scratch)
        width, graph = self.vectors.config.model.dense[-1], self.paths.open(self.view, scratch)
        return open_scorer(items, width, graph, self.towers_scale, self.weights, self.candidates)

    def open(self, scratch: Path) -> Shop:
        rows = self.item_rows()
        if self.view == VALIDATION:
            is_known = ~np.isin(rows["node"].to_numpy(), NodeStore(self.paths.store, scratch).late_items)
            rows = rows.append_column(f"{LISTABLE}/then", pa.array(is_known))
        learned = {name: _joined(folder / name) for folder in self.learned for name in folder.names()}
        return Shop(Catalogue(rows), self.scorer(scratch), self.settings, learned)

    def item_rows(self) -> pa.Table:
        if (self.rules / "items").exists():
            return (self.rules / "items").rows()
        nodes = (self.paths.store.prepared / "nodes").rows(pc.field("side") == "item", ["node_id", "node", "title"])
        rows = nodes.rename_columns(["item_id", "node", "title"])
        if not self.has_rules_in_index:
            return rows
        return with_rules_of_index(rows, (read_nodes(self.rules / "index" / n) for n in (self.rules / "index").names()))

    def builder(self, name: str, shop: Shop, scratch: Path) -> ListBuilder:
        folders = self.shards(name)
        return ListBuilder(name, self.lists[name], shop, cache(lambda: mapped(folders, scratch)) if folders else None)

    def shards(self, name: str) -> list[StoragePath]:
        """The folders of a list's stored index, if it has one."""
        return [self.index(name) / shard for shard in self.index(name).names()]

    def index(self, name: str) -> StoragePath:
        """Lists of one kind share an index if they have the same filters and boosts."""

        def described(one: str) -> tuple:
            needs = item_needs(self.lists[one], self.settings).items()
            return (
                self.lists[one].kind,
                [need for key, need in needs if key.endswith(f"/{FILTER}")],
                self.lists[one].boost,
            )

        owner = next(one for one in self.lists if described(one) == described(name))
        return self.indexes / ("index" if owner == RECOMMEND else f"index-{list(self.lists).index(owner)}")


def with_rules_of_index(rows: pa.Table, shards: Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]]) -> pa.Table:
    """Formats 1 and 2 stored no rules: an item was eligible if it was in the index, which had the groups of a cap."""
    is_indexed, groups = np.zeros(len(rows), bool), None
    for nodes, columns in shards:
        is_indexed[nodes] = True
        if GROUPS in columns:
            groups = np.full(len(rows), -1, np.int64) if groups is None else groups
            groups[nodes] = columns[GROUPS]
    nodes = rows["node"].to_numpy()
    rows = rows.append_column(LISTABLE, pa.array(is_indexed[nodes]))
    return rows if groups is None else rows.append_column(f"{RECOMMEND}/cap/{GROUPS}", pa.array(groups[nodes]))


def _joined(folder: StoragePath) -> dict[str, np.ndarray]:
    with folder.checked(SafetensorError):
        parts = [safetensors.load((folder / name).read()) for name in folder.names()]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
