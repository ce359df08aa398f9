"""All that lists need at request time, and the folder that holds it. Nothing in it is about a single user."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from intentgc.config.lists import RECOMMEND, ListVariant
from intentgc.config.settings import Recommend
from intentgc.errors import DamagedFile, InputError
from intentgc.inference.list_files import with_rules_of_index
from intentgc.lists.builder import ListBuilder
from intentgc.lists.rules import user_attributes
from intentgc.lists.shop import Catalogue, Shop, ShopSettings
from intentgc.model.folder import ModelFolder
from intentgc.retrieval.index import Shard, merged
from intentgc.scoring.graph import PathGraph
from intentgc.scoring.scorer import Scorer, open_scorer
from intentgc.serving.attributes import attributes_of
from intentgc.serving.mlflow_model import drop_locations, write_mlflow_model
from intentgc.serving.published import PublishedRun
from intentgc.serving.user_tower import user_tower_arrays
from intentgc.storage.formats import FORMAT_VERSION, require_readable
from intentgc.storage.paths import StoragePath

_PATHS, _LEARNED = "paths:", "learned:"  # mark the arrays of the graph, and those that the kinds have learned
_SOURCES = {"allow", "deny", "users"}  # what these gave is among the items' columns


@dataclass(frozen=True)
class NamedLists:
    items: pa.Table  # for their `Catalogue`
    rotated: pa.Table | None  # (list, key, item_id), for keys that are not users
    indexes: Mapping[str, list[Shard]]  # by the name of their folder


@dataclass(frozen=True)
class Exported:
    model: ModelFolder
    items: pa.Table  # for the `Catalogue` of `recommend`
    arrays: dict[str, np.ndarray]
    shards: list[Shard]
    rules: dict
    named: NamedLists | None = field(default=None)

    @classmethod
    def of_run(cls, run: PublishedRun) -> Self:
        (files, shop), config = run.lists("infer"), run.config
        arrays = user_tower_arrays(run) | {"embeddings": np.array(shop.scorer.item_vectors)}
        arrays |= {_PATHS + name: array for name, array in shop.scorer.graph.to_arrays().items()}
        rules = config.recommend.model_dump(mode="json", exclude={"where", *_SOURCES})
        rules |= config.model_dump(mode="json", include={"timezone", "placeholders"})
        rules |= {"now": run.now, "weights": config.interactions.weights}
        rules |= {"candidates": files.candidates} if files.weights else {}
        shards, named = merged(map(Shard.load, files.shards(RECOMMEND))), None
        if config.lists:
            files, lists_shop = run.lists("lists")
            served = {name: one for name, one in files.lists.items() if not one.shape.lists_users}
            needed = {name for one in served.values() for name in user_attributes(one, files.settings)}
            stored = {str(files.index(name)).rpartition("/")[2]: files.shards(name) for name in served}
            rules["lists"] = {
                "settings": {name: one.model_dump(mode="json", exclude=_SOURCES) for name, one in served.items()},
                "audiences": [name for name in files.lists if name not in served],
                "indexes": {name: str(files.index(name)).rpartition("/")[2] for name in served if files.shards(name)},
                "attributes": {name: attributes_of(config)[name].model_dump(mode="json") for name in needed},
                "shop": files.settings.model_dump(mode="json"),
            }
            arrays |= {
                f"{_LEARNED}{name}:{part}": array
                for name, one in lists_shop.learned.items()
                for part, array in one.items()
            }
            rotated = files.rules / "rotated_values"
            indexes = {folder: merged(map(Shard.load, parts)) for folder, parts in stored.items() if parts}
            named = NamedLists(
                lists_shop.catalogue.rows,
                rotated.rows(None, ["list", "key", "item_id"]) if rotated.exists() else None,
                indexes,
            )
        return cls(run.files.model(), shop.catalogue.rows, arrays, shards, rules, named)

    @classmethod
    def load(cls, path: StoragePath) -> Self:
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
        items, rules, named = (path / "items.parquet").read_table(), description["rules"], None
        if description["format_version"] < 3:
            items, arrays = _from_format_2(items, arrays, shards)
        if "lists" in rules:
            folders = {name: path / "lists" / name for name in rules["lists"]["indexes"].values()}
            indexes = {
                name: [Shard.load(folder / shard) for shard in folder.names()] for name, folder in folders.items()
            }
            rotated = path / "lists" / "rotated.parquet"
            named = NamedLists(
                (path / "lists" / "items.parquet").read_table(),
                rotated.read_table() if rotated.exists() else None,
                indexes,
            )
        return cls(ModelFolder(path / "model"), items, arrays, shards, rules, named)

    def save(self, path: StoragePath, recommend: ListBuilder) -> None:
        if path.names():
            raise InputError(f"{path} is not empty. A serving folder is written whole, into a new one.")
        self.model.copy_to(path / "model")
        drop_locations(path / "model")
        variants, names = recommend.eligible.variants, recommend.shop.catalogue.rows.select(["item_id", "title"])
        for number, shard in enumerate(self.shards):
            shard.save(path / "index" / f"shard-{number}")
            shown = variants.values[variants.starts[shard.nodes]]
            (path / "index" / f"shard-{number}" / "ids.parquet").write_table(names.take(shown))
        (path / "items.parquet").write_table(self.items)
        (path / "items.safetensors").write(safetensors.save(self.arrays))
        if self.named:
            (path / "lists" / "items.parquet").write_table(self.named.items)
            if self.named.rotated is not None:
                (path / "lists" / "rotated.parquet").write_table(self.named.rotated)
            for name, shards in self.named.indexes.items():
                for number, shard in enumerate(shards):
                    shard.save(path / "lists" / name / f"shard-{number}")
        description = {"format_version": FORMAT_VERSION, "shards": len(self.shards), "rules": self.rules}
        (path / "serving.json").write_json(description | {"files": path.sizes()})
        write_mlflow_model(path)  # not among those sizes, since MLflow and its users may edit these files

    def builders(self) -> dict[str, ListBuilder]:
        scorer, settings = self._scorer(), ListVariant.of_recommend(_settings_of(self.rules))
        shop = Shop(Catalogue(self.items), scorer, ShopSettings())
        builders = {RECOMMEND: ListBuilder(RECOMMEND, settings, shop, self.shards.__iter__)}
        if self.named:
            stored, learned = self.rules["lists"], dict[str, dict[str, np.ndarray]]()
            for key, array in self._marked(_LEARNED).items():
                name, part = key.split(":")
                learned.setdefault(name, {})[part] = array
            shop = Shop(Catalogue(self.named.items), scorer, ShopSettings.model_validate(stored["shop"]), learned)
            for name, values in stored["settings"].items():
                shards = self.named.indexes[stored["indexes"][name]].__iter__ if name in stored["indexes"] else None
                builders[name] = ListBuilder(name, ListVariant.model_validate(values), shop, shards)
        return builders

    def _scorer(self) -> Scorer:
        weights, graph = self.model.path_weights() if "candidates" in self.rules else None, self._marked(_PATHS)
        width, candidates = self.model.config().model.dense[-1], self.rules.get("candidates", 0)
        return open_scorer(
            self.arrays["embeddings"],
            width,
            PathGraph.from_arrays(graph),
            self.model.logit_scale(),
            weights,
            candidates,
        )

    def _marked(self, prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}


def _from_format_2(items: pa.Table, arrays: dict[str, np.ndarray], shards: list[Shard]) -> tuple[pa.Table, dict]:
    """Earlier folders have a row for each node. Without path scores, their vectors are only in the index."""
    items = items.append_column("node", pa.array(np.arange(len(items), dtype=np.int32)))
    if "embeddings" not in arrays:
        vectors, ones = np.zeros((len(items), shards[0].index.d), np.float32), np.ones(len(items), np.float32)
        for shard in shards:
            vectors[shard.nodes] = shard.index.reconstruct_n(0, len(shard.nodes))
        graph = PathGraph({}, ones, np.repeat(arrays["demand"][:, None], 3, axis=1), ones, ones)
        arrays = arrays | {"embeddings": vectors} | {_PATHS + name: array for name, array in graph.to_arrays().items()}
    return with_rules_of_index(items, ((shard.nodes, shard.columns) for shard in shards)), arrays


def _settings_of(rules: dict) -> Recommend:
    """Format 1 stored only the number of a cap. Its attribute is not needed, since the items have their groups."""
    if isinstance(rules.get("cap"), int):
        rules = rules | {"cap": {"attribute": "", "most": rules["cap"]}}
    return Recommend.model_validate({key: value for key, value in rules.items() if key in Recommend.model_fields})
