"""What the second stage knows of the catalogue: tables of paths, and a few figures of each item."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from intentgc.dataset.views import SHARED_USERS, TRENDING_HALF_LIFE, Relation
from intentgc.node_store.arrays import Layout, open_arrays, vectors_at
from intentgc.node_store.store import NodeStore, StoreFiles
from intentgc.scoring.walks import as_floats
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged

WALKS, FACTORS = "walks", "factors"
_TABLE_PARTS = ("starts", "lengths", "values", "weights")
# Of each item: the users who had it at more than one time, the gaps between those times, and the gaps' total days.
REPEATS = {"returning": np.int32, "gaps": np.int32, "days": np.float64}


@dataclass(frozen=True)
class PathGraph:
    tables: dict[str, Ragged]  # by relation: each item's neighbours, weighted by the strength of the path
    events: np.ndarray  # each item's distinct users
    recent: np.ndarray  # the same, under each half-life
    return_rate: np.ndarray  # the share of an item's users who had it again
    interval: np.ndarray  # the mean days until they did
    users: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))  # how many have events; unknown in format 2
    walks: Ragged | None = None  # longer rows for the relation of shared users, weighted by the chance of a walk
    factors: np.ndarray | None = None  # of that relation too; see `item_factors`

    def specificity(self, items: np.ndarray) -> np.ndarray:
        """How much having an item tells about a user: 0 if everyone has it, 1 if a tenth do, and at most 3."""
        shares = np.maximum(self.events[items], 1) / (self.users[0] + 1)
        return -np.log10(np.clip(shares, 1e-3, 1)).astype(np.float32)

    @property
    def demand(self) -> np.ndarray:
        """Each item's score in a list of trending items."""
        return self.recent[:, TRENDING_HALF_LIFE]

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)}
        for relation, table in (self.tables | ({WALKS: self.walks} if self.walks else {})).items():
            whole = table.with_weights(as_floats(table.weights))
            arrays |= {f"{part}/{relation}": getattr(whole, part) for part in _TABLE_PARTS}
        return {name: np.array(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "PathGraph":
        relations = [name.removeprefix("starts/") for name in arrays if name.startswith("starts/")]
        tables = {name: Ragged(*(arrays[f"{part}/{name}"] for part in _TABLE_PARTS)) for name in relations}
        walks = tables.pop(WALKS, None)
        return cls(tables, walks=walks, **{name: array for name, array in arrays.items() if "/" not in name})


@dataclass(frozen=True)
class PathFiles:
    """Where translate wrote the tables. It holds no data, so it can be sent to executors."""

    folder: StoragePath
    relations: tuple[Relation, ...]
    store: StoreFiles
    users: int  # who have events
    walks: int = 0  # the length of a row of that table
    rank: int = 0  # of the factors

    def table(self, name: str, view: int, scratch: Path) -> Ragged | None:
        relation = next((relation for relation in self.relations if relation.name == name), None)
        return self._table(relation, view, scratch) if relation else None

    def open(self, view: int, scratch: Path) -> PathGraph:
        store = NodeStore(self.store, scratch)
        tables = {one.name: self._table(one, view, scratch) for one in self.relations}
        layout, activity = Layout(range(store.sizes["item"]), REPEATS, {}, {}), store.activity("item", view)
        repeats = open_arrays(self.folder / "repeats" / f"view={view}", layout, scratch).dense
        # Each item starts from one gap of the usual length, so that a rare one has a sensible interval.
        usual = repeats["days"].sum() / repeats["gaps"].sum() if repeats["gaps"].any() else 1.0
        interval = (repeats["days"] + usual) / (repeats["gaps"] + 1)
        rate = (repeats["returning"] + 0.5) / (activity.events + 2)
        figures = rate.astype(np.float32), interval.astype(np.float32), np.array([self.users], float)
        shared = (one for one in self.relations if one.name == SHARED_USERS)
        walks = self._table(next(shared), view, scratch, WALKS) if self.walks else None
        folder = self.folder / FACTORS / f"view={view}"
        factors = vectors_at(folder, store.sizes["item"], self.rank, scratch) if self.rank else None
        return PathGraph(tables, activity.events, activity.recent, *figures, walks, factors)

    def _table(self, relation: Relation, view: int, scratch: Path, folder: str = "paths") -> Ragged:
        """Strengths are stored with 8 significant bits, so their upper halves lose nothing."""
        columns = {"neighbors": np.int32, "weights": np.uint16}
        layout = Layout(range(self.store.sizes["item"]), {}, columns, {}, upper_halves=("weights",))
        lists = open_arrays(self.folder / folder / relation.partition(view), layout, scratch).lists
        return lists["neighbors"].with_weights(lists["weights"].values)
