"""The fitted vocabulary: which row of the embedding table each value of each feature has."""

import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from intentgc.config import SIDES, Config, Side
from intentgc.storage.paths import StoragePath

ITEM_ID = "id"
ITEM_EVENTS = "item_events"
USER_EVENTS = "user_events"
VISITOR_EVENTS = "visitor_events"
LEVELS = [str(level) for level in range(32)]  # the values of those three counts, on a log scale
# Prefixes for the name of an attribute or link. A user field and an item field of the same name share their tokens.
FIELD = "field:"
VISITORS = "visitors:"
VECTOR = "vector:"


def vector_feature(side: Side, name: str) -> str:
    """A vector has a token for each of its coordinates. The sides do not share them, as their lengths may differ."""
    return f"{VECTOR}{side}:{name}"


def coordinates(vectors: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """The weights of a vector feature's tokens, for vectors of length 1."""
    # Unlike a matrix product, einsum gives a row the same result in a batch of any size.
    return (np.einsum("nd,dk->nk", vectors.astype(np.float64), projection[:-1]) + projection[-1]).astype(np.float32)


def features_of(config: Config, side: Side) -> list[str]:
    """The features of a side's own nodes."""
    vectors = config.vector_fields(side)
    names = [vector_feature(side, name) if name in vectors else FIELD + name for name in sorted(config.fields(side))]
    if config.features.behaviour and side == "user":
        names.append(USER_EVENTS)
    if config.features.behaviour and side == "item":
        names += [
            ITEM_EVENTS,
            VISITOR_EVENTS,
            *(VISITORS + name for name in sorted(config.discrete_attributes("user"))),
        ]
    if config.features.max_item_ids and side == "item":
        names.append(ITEM_ID)
    return names


def all_features(config: Config) -> list[str]:
    return sorted({name for side in SIDES for name in features_of(config, side)})


@dataclass(frozen=True)
class Vocabulary:
    """Row t of `table`, a (feature, value), is token t. A null value is the feature's unknown slot."""

    table: pa.Table
    edges: dict[str, list[float]]  # for each number attribute, where its buckets meet
    # For each vector feature, a matrix (length + 1, coordinates). Its last row is the offset.
    projections: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def features(self) -> list[str]:
        return sorted(self.table["feature"].unique().to_pylist())

    @cached_property
    def feature_of_token(self) -> np.ndarray:
        """For each token, the position of its feature in `features`."""
        return pc.index_in(self.table["feature"], pa.array(self.features)).to_numpy().astype(np.int64)

    @cached_property
    def is_id(self) -> np.ndarray:
        return pc.equal(self.table["feature"], ITEM_ID).to_numpy()

    def tokens_of(self, feature: str) -> np.ndarray:
        """A feature's tokens, without its unknown slot."""
        is_value = pc.and_(pc.equal(self.table["feature"], feature), self.table["value"].is_valid())
        return np.flatnonzero(is_value.to_numpy())

    def tokens_in(self, other: "Vocabulary") -> np.ndarray:
        """For each token, the one that means the same in another vocabulary, or -1."""

        def keys(table: pa.Table) -> pa.Array:
            joined = pc.binary_join_element_wise(table["feature"], table["value"], "\0", null_handling="skip")
            return joined.combine_chunks()

        return pc.index_in(keys(self.table), keys(other.table)).fill_null(-1).to_numpy()

    def save(self, path: StoragePath) -> None:
        table = self.table.append_column("token", pa.array(np.arange(len(self), dtype=np.int32)))
        projections = {feature: matrix.tolist() for feature, matrix in self.projections.items()}
        metadata = {"edges": json.dumps(self.edges), "projections": json.dumps(projections)}
        path.write_table(table.replace_schema_metadata(metadata))

    @classmethod
    def load(cls, path: StoragePath) -> "Vocabulary":
        table = path.read_table()
        edges, listed = (json.loads(table.schema.metadata.get(key, "{}")) for key in (b"edges", b"projections"))
        return cls(table.select(["feature", "value"]), edges, {name: np.array(rows) for name, rows in listed.items()})
