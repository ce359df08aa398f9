"""Lists for histories that no run has seen, from a folder that can be copied to a server."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from intentgc.config import ConfigLike, load_config
from intentgc.config.settings import Recommend
from intentgc.dataset.views import HALF_LIVES
from intentgc.dataset.vocabulary import USER_EVENTS
from intentgc.errors import DamagedFile, InputError
from intentgc.inference.passes import HISTORY_MESSAGES, history_items_name
from intentgc.inference.ranking import ranking_steps
from intentgc.inference.retrieval.index import Shard
from intentgc.inference.retrieval.search import search
from intentgc.model.batch import Hop, UserBatch, UserFeatures
from intentgc.model.folder import ModelFolder
from intentgc.node_store.reader import History, rarity
from intentgc.node_store.store import Activity
from intentgc.serving.published import Entry, PublishedRun, one_row, trending_shards
from intentgc.storage.formats import FORMAT_VERSION, require_readable
from intentgc.storage.paths import StoragePath
from intentgc.utils.dates import DateLike, parse_date
from intentgc.utils.ragged import Ragged


class Recommender:
    """Get one from `Recommender.published` or `Recommender.load`."""

    def __init__(
        self, model: ModelFolder, items: pa.Table, arrays: dict[str, np.ndarray], shards: list[Shard], rules: dict
    ) -> None:
        self._folder, self._items, self._arrays, self._shards, self._rules = model, items, arrays, shards, rules
        self._model, self._config = model.load(), model.config()
        settings = _settings_of(rules)
        self._exclude_seen, self._steps = settings.exclude_seen, ranking_steps(settings)
        self._ids, self._titles = items["item_id"].to_pylist(), items["title"].to_pylist()
        self._nodes = {item_id: node for node, item_id in enumerate(self._ids)}
        vocabulary = model.vocabulary().table
        levels = np.flatnonzero(pc.equal(vocabulary["feature"], USER_EVENTS).to_numpy())
        self._activity_tokens = dict(zip(vocabulary["value"].take(levels).to_pylist(), levels, strict=True))

    @classmethod
    def published(cls, config: ConfigLike, date: DateLike = None) -> Self:
        """The model and items of a published run, by default the latest."""
        run = PublishedRun(load_config(config), parse_date(date))
        trained, settings = run.files.model().config(), run.config.recommend
        arrays = {"history": np.array(run.matrix(history_items_name(trained))), "demand": np.array(run.demand())}
        if trained.has_history_conv:
            arrays["reach"] = np.array(run.matrix(HISTORY_MESSAGES))
        items = run.rows("prepare", "nodes", pc.field("side") == "item").sort_by("node")
        rules = settings.model_dump(mode="json", exclude={"where", "allow", "deny", "users"})
        named = pa.table({"item_id": items["node_id"], "title": items["title"]})
        return cls(run.files.model(), named, arrays, run.item_shards("index"), rules)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """What `save`, or `intentgc export-model`, wrote."""
        path = StoragePath.given(folder)
        if not (path / "serving.json").exists():
            raise InputError(f"{path} has no serving.json. Make such a folder with `intentgc export-model`.")
        description = (path / "serving.json").read_json()
        require_readable(description["format_version"], f"The serving folder {path}")
        advice = "Copy the folder again, or make a new one with `intentgc export-model`."
        path.require_sizes(description.get("files", {}), advice)
        if not description["shards"]:
            raise DamagedFile(f"{path / 'index'} is missing. {advice}")
        shards = [Shard.load(path / "index" / f"shard-{number}") for number in range(description["shards"])]
        with (path / "items.safetensors").checked(SafetensorError):
            arrays = safetensors.load((path / "items.safetensors").read())
        items = (path / "items.parquet").read_table()
        return cls(ModelFolder(path / "model"), items, arrays, shards, description["rules"])

    def save(self, folder: str | Path) -> None:
        path = StoragePath.given(folder)
        if path.names():
            raise InputError(f"{path} is not empty. A serving folder is written whole, into a new one.")
        self._folder.copy_to(path / "model")
        for number, shard in enumerate(self._shards):
            shard.save(path / "index" / f"shard-{number}")
            (path / "index" / f"shard-{number}" / "ids.parquet").write_table(self._items.take(shard.nodes))
        (path / "items.parquet").write_table(self._items)
        (path / "items.safetensors").write(safetensors.save(self._arrays))
        description = {"format_version": FORMAT_VERSION, "shards": len(self._shards), "rules": self._rules}
        (path / "serving.json").write_json(description | {"files": path.sizes()})

    def recommend(self, history: Sequence[str], k: int = 10) -> list[Entry]:
        """For item ids, oldest first. Unknown ids are passed over; with none left, the list is of trending items."""
        if isinstance(history, str) or k < 1:
            raise InputError("recommend takes a list of item ids, and a k of at least 1.")
        items = np.array([self._nodes[key] for key in map(str, history) if key in self._nodes], np.int32)
        shards = self._shards if len(items) else self._trending
        query = self._embed(items) if len(items) else np.ones((1, 1), np.float32)
        found = search(shards, query, one_row(items) if self._exclude_seen else one_row(), k, self._steps)
        return [
            Entry(self._ids[node], self._titles[node], score)
            for node, score in zip(found.nodes[0].tolist(), found.scores[0].tolist(), strict=True)
            if node >= 0
        ]

    @cached_property
    def _trending(self) -> list[Shard]:
        return trending_shards(self._shards, self._arrays["demand"])

    @torch.no_grad()
    def _embed(self, items: np.ndarray) -> np.ndarray:
        """The embedding of a user who is known only by these items."""
        config, count = self._config, np.array([len(set(items))])
        token = self._activity_tokens.get(str(int(np.log2(1 + count[0]))))
        tokens = self._model.table("user")(torch.tensor([] if token is None else [token], dtype=torch.long))
        user = UserFeatures(
            Ragged.from_row(np.arange(len(tokens)), np.ones(len(tokens), np.float32)),
            History.without_times(items[-config.model.history :]),
        )
        # A cold user has no stored neighbours, and is their own under every relation, as in the paper's padding.
        ones = np.ones(len(config.auxiliaries("user")), np.int32)
        hop = Hop(np.array([0]), Ragged.from_lengths(ones, ones - 1, ones.astype(np.float32)), rarity(count))
        messages = torch.from_numpy(self._arrays["reach"]) if "reach" in self._arrays else None
        batch = UserBatch(user, [hop] * config.layers("user"), messages)
        vector = self._model.user_tower(batch, tokens, torch.from_numpy(self._arrays["history"]))
        activity = Activity(count, np.zeros((1, len(HALF_LIVES))), np.ones(1))
        return self._model.with_trend("user", vector, activity).numpy()


def _settings_of(rules: dict) -> Recommend:
    """Format 1 stored only the number of a cap. Its attribute is not needed, since the index has the groups."""
    if isinstance(rules.get("cap"), int):
        rules = rules | {"cap": {"attribute": "", "most": rules["cap"]}}
    return Recommend.model_validate(rules)
