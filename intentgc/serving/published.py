"""A published run, read from its files."""

import datetime as dt
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from intentgc.config import Config, Side
from intentgc.config.lists import RECOMMEND, variant_for
from intentgc.dataset.views import FULL
from intentgc.errors import DamagedFile, InputError
from intentgc.inference.list_files import ListFiles
from intentgc.inference.passes import embeddings_name
from intentgc.lists.builder import ListBuilder, build_lists
from intentgc.lists.rules import user_attributes
from intentgc.lists.shop import BLOCKED, Catalogue, Keys, Shop
from intentgc.node_store.store import NodeStore
from intentgc.retrieval.index import Shard, exact_index, read_nodes
from intentgc.retrieval.search import Excluding, search
from intentgc.runs.mirror import published_files
from intentgc.runs.run_files import RunFiles
from intentgc.scoring.events import Events
from intentgc.serving.attributes import as_column
from intentgc.serving.items import Entry, entries
from intentgc.utils.dates import start_of
from intentgc.utils.ragged import Ragged, matrix_from_arrow, unit_rows


class PublishedRun:
    def __init__(self, config: Config | RunFiles, date: dt.date | None = None) -> None:
        """Open the run of a date, by default the latest, or one whose files are known."""
        self.files = config if isinstance(config, RunFiles) else RunFiles(*published_files(config, date))
        self.files.require_whole()
        self.config = Config.model_validate(self.files.stages["infer"].config)
        self._scratch = tempfile.TemporaryDirectory(prefix="intentgc-")
        self._shops: dict[str, tuple[ListFiles, Shop]] = {}

    @cached_property
    def store(self) -> NodeStore:
        return NodeStore(self.files.model_store(), Path(self._scratch.name))

    def store_around(self, user: int) -> NodeStore:
        """A store that can embed one user. It holds no other, unless the model reads neighbours."""
        if self.files.model().config().layers("user"):
            return self.store
        return NodeStore(self.files.model_store(), Path(self._scratch.name), range(user, user + 1))

    def lists(self, stage: str) -> tuple[ListFiles, Shop]:
        """Open the list of `recommend` for the stage infer, or the named lists for the stage lists."""
        if stage not in self._shops:
            files = self.files.lists(stage)
            if files.has_rules_in_index:
                self._require_whole_index()
            self._shops[stage] = files, files.open(Path(self._scratch.name))
        return self._shops[stage]

    @property
    def shop(self) -> Shop:
        return self.lists("infer")[1]

    @property
    def now(self) -> float:
        """The time that the run's lists are for."""
        return start_of(self.files.date, self.config.timezone).timestamp()

    def matrix(self, name: str) -> np.ndarray:
        return self.files.vectors().matrix(FULL, name, Path(self._scratch.name))

    def rows(self, stage: str, name: str, condition: pc.Expression | None = None) -> pa.Table:
        return (self.files.of(stage) / name).rows(condition)

    def find(self, side: Side, node_id: str) -> int | None:
        if side == "item":
            [item] = self.shop.catalogue.find([node_id])
            return int(self.shop.catalogue.nodes[item]) if item >= 0 else None
        found = self.rows("prepare", "nodes", (pc.field("side") == side) & (pc.field("node_id") == node_id))
        return found["node"][0].as_py() if len(found) else None

    def require(self, side: Side, node_id: str) -> int:
        node = self.find(side, node_id)
        if node is None:
            raise InputError(f'The run of {self.files.date} has no {side} "{node_id}".')
        return node

    def entry(self, item_id: str, score: float = 0) -> Entry:
        self.require("item", item_id)
        return entries(self.shop.catalogue, self.shop.catalogue.find([item_id]), np.array([score]))[0]

    def user_entries(self, nodes: np.ndarray, scores: np.ndarray) -> list[Entry]:
        wanted = (pc.field("side") == "user") & pc.field("node").isin(pa.array(nodes, pa.int32()))
        rows = {row["node"]: row for row in self.rows("prepare", "nodes", wanted).to_pylist()}
        pairs = zip(nodes.tolist(), scores.tolist(), strict=True)
        return [Entry(rows[node]["node_id"], rows[node]["title"], score) for node, score in pairs if node >= 0]

    def history_entries(self, user: int, nodes: Sequence[int], scores: Sequence[float]) -> list[Entry]:
        """Name items of a user's history. A product is named by their own variant, whether it is eligible or not."""
        catalogue, wanted = self.shop.catalogue, np.array(nodes, np.int32)
        own = catalogue.own_variant(self._own_items(user, catalogue), np.zeros(len(wanted), int), wanted)
        return entries(catalogue, np.where(own >= 0, own, catalogue.variants.starts[wanted]), np.array(scores))

    def has_list(self, user_id: str, name: str = RECOMMEND) -> bool | None:
        """Whether the run made a list for a user. None if an earlier release made lists for some users only."""
        stage = self._stage_of(name)
        if not self.files.lists(stage).lists[name].users:
            return self.find("user", user_id) is not None
        if not (self.files.of(stage) / "chosen").exists():
            return None
        return len(self.rows(stage, "chosen", (pc.field("key") == user_id) & (pc.field("list") == name))) > 0

    def is_informed(self, user: int) -> bool:
        """Whether the model knows anything of a user. Otherwise their list is of trending items."""
        return self._embedding("user", user)["informed"][0].as_py()

    def history(self, user: int) -> np.ndarray:
        return self.events(user).items.values

    def events(self, user: int | None) -> Events:
        rows = self.rows("prepare", "histories", pc.field("node") == (-1 if user is None else user))
        items, weights, seconds = (Ragged.from_arrow(rows[name]).values for name in ("item", "weight", "seconds"))
        return Events(Ragged.from_row(np.array(items), weights.astype(np.float32)), seconds, np.array([self.now]))

    def recommend(self, key: str, k: int, name: str = RECOMMEND) -> tuple[list[Entry], str]:
        """A key's list under the run's rules, and its source: model or trending."""
        stage = self._stage_of(name)
        files, shop = self.lists(stage)
        variant = variant_for(files.lists, name, key) if files.lists[name].is_for_some_users else name
        builder = files.builder(variant, shop, Path(self._scratch.name))
        if builder.settings.shape.lists_users:
            raise InputError(f'"{name}" is an audience. Read it with `intentgc export audiences`.')
        keys = (
            self._user_keys(stage, builder, key)
            if builder.settings.shape.key == "user"
            else self._other_keys(builder, key)
        )
        [lists] = build_lists([builder], keys, k)
        return entries(shop.catalogue, *(matrix[0] for matrix in lists)), "model" if keys.informed[0] else "trending"

    def similar(self, side: Side, node_id: str, k: int) -> list[Entry]:
        node, width = self.require(side, node_id), self.files.vectors().config.model.dense[-1]
        query, vectors = unit_rows(self.vector(side, node)[None, :width]), self.matrix(embeddings_name(side))
        eligible = self.lists("infer")[0].builder(RECOMMEND, self.shop, Path(self._scratch.name)).eligible
        nodes = np.flatnonzero(eligible.nodes).astype(np.int32) if side == "item" else self._similar_users()
        shards = [Shard(exact_index(unit_rows(vectors[nodes, :width])), nodes)]
        [found], [scores] = search(shards, query, Excluding(Ragged.from_row(np.array([node]))), k)
        if side == "user":
            return self.user_entries(found, scores)
        shown = eligible.variants.values[eligible.variants.starts[found[found >= 0]]]
        return entries(self.shop.catalogue, shown, scores[found >= 0])

    def vector(self, side: Side, node: int) -> np.ndarray:
        return matrix_from_arrow(self._embedding(side, node)["vector"])[0]

    def _stage_of(self, name: str) -> str:
        if name != RECOMMEND and name not in self.config.lists:
            raise InputError(
                f'The run of {self.files.date} has no list "{name}". It has: {", ".join(self.config.lists) or "none"}.'
            )
        return "infer" if name == RECOMMEND else "lists"

    def _user_keys(self, stage: str, builder: ListBuilder, user_id: str) -> Keys:
        """What `pipeline.list_keys` gathers in Spark, for one user."""
        user, shop = self.find("user", user_id), builder.shop
        is_informed = user is not None and self.is_informed(user)
        vector = self.vector("user", user)[None] if user is not None and is_informed else np.empty((1, 0), np.float32)
        excluded = {BLOCKED: self._stored("prepare", "blocked", pc.field("user_id") == user_id, "item")}
        is_theirs = pc.field("key") == user_id
        if not self.lists(stage)[0].has_rules_in_index:
            is_theirs &= pc.field("rule") == f"{builder.name}/deny"
        excluded[BLOCKED] += self._stored(stage, "denied", is_theirs, "item")
        rows = {name: Ragged.from_row(np.array(nodes, np.int32)) for name, nodes in excluded.items()}
        earlier = [
            self._stored("prepare", "before_window", pc.field("user_id") == user_id, name)
            for name in ("item", "seconds")
        ]
        before = Ragged.from_row(np.array(earlier[0], np.int32).ravel(), np.array(earlier[1], float).ravel())
        described = (pc.field("side") == "user") & (pc.field("node") == (-1 if user is None else user))
        attributes = {}
        for name in user_attributes(builder.settings, shop.settings):
            found = self.rows("prepare", "attributes", described & (pc.field("field") == name)).sort_by(
                [("position", "ascending"), ("value", "ascending")]
            )
            form = shop.settings.form_of(name)
            values = [
                row["number" if form == "number" else "value"] for row in found.to_pylist() if row["views"] >> FULL & 1
            ]
            attributes[name] = as_column(values, form)
        own = self._own_items(user, shop.catalogue)
        rows |= self._rotated("rotated", builder, user_id)
        return Keys(self.events(user), own, vector, np.array([is_informed]), attributes, rows, before)

    def _other_keys(self, builder: ListBuilder, key: str) -> Keys:
        catalogue, group = builder.shop.catalogue, builder.settings.group[1]
        if builder.settings.shape.key == "item":
            self.require("item", key)
            keys = Keys.of_items(Ragged.from_row(catalogue.find([key])), catalogue, self.now)
        else:
            keys = Keys.of_values(group, pa.array([key or None], pa.string()), catalogue, self.now)
        return replace(keys, excluded=self._rotated("rotated_values", builder, key))

    def _rotated(self, file: str, builder: ListBuilder, key: str) -> dict[str, Ragged]:
        if not builder.settings.rotate:
            return {}
        ids = self._stored("lists", file, (pc.field("list") == builder.name) & (pc.field("key") == key), "item_id")
        return {f"{builder.name}/rotate": builder.shop.catalogue.nodes_of(ids)}

    def _stored(self, stage: str, name: str, condition: pc.Expression, column: str) -> list:
        """A column of a file that only some configs have."""
        path = self.files.of(stage) / name
        return path.rows(condition, [column])[column].to_pylist() if path.exists() else []

    def _own_items(self, user: int | None, catalogue: Catalogue) -> Ragged:
        """The items in a user's events, ordered by the events' weight and then their time. Empty without variants."""
        if user is None or not self.files.has_variants:
            return Ragged.union([], 1)
        order = ["weight", "seconds", "variant_id"]
        events = (self.files.of("prepare") / "events").rows(pc.field("user") == user, order)
        return Ragged.from_row(catalogue.find(events.sort_by([(name, "ascending") for name in order])["variant_id"]))

    def _similar_users(self) -> np.ndarray:
        """The users of the run's table of similar users, or else all who have not been erased."""
        if self.config.recommend.similar_users:
            found = self.files.vectors().path(FULL, embeddings_name("user")).rows(pc.field("informed"), ["node"])
        else:
            found = (self.files.of("prepare") / "nodes").rows(pc.field("side") == "user", ["node"])
        return np.sort(found["node"].to_numpy())

    def _require_whole_index(self) -> None:
        """Count the indexed items, because runs of format 1 do not list their files."""
        folder, has_rules = self.files.of("infer") / "index", (self.files.of("infer") / "eligible").exists()
        expected = len(self.rows("infer", "eligible")) if has_rules else self.files.sizes["item"]
        if (found := sum(len(read_nodes(folder / shard)[0]) for shard in folder.names())) != expected:
            raise DamagedFile(f"{folder} lacks a shard: it has {found:,} of {expected:,} items.")

    def _embedding(self, side: Side, node: int) -> pa.Table:
        path = self.files.vectors().path(FULL, embeddings_name(side))
        if not len(row := path.rows(pc.field("node") == node)):
            raise DamagedFile(f"{path} lacks a file: it has no vector for this {side}.")
        return row
