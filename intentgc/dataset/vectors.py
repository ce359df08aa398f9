"""Vector attributes as features.

A vector's principal coordinates are the weights of its tokens, so the tokens' embeddings are a learned projection.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config, Side
from intentgc.dataset.vocabulary import Vocabulary, coordinates, vector_feature
from intentgc.errors import InputError
from intentgc.spark.frames import collect_arrow, union_all
from intentgc.utils.ragged import matrix_from_arrow

_SAMPLE = 20_000
_LEAST_VARIANCE = 1e-9


def vectors_of(vectors: DataFrame, side: Side, name: str) -> DataFrame:
    """Select one attribute from rows of (side, node, field, vector), as (node, vector)."""
    return vectors.where((F.col("side") == side) & (F.col("field") == name)).select("node", "vector")


def fit_projections(vectors: DataFrame, config: Config) -> dict[str, np.ndarray]:
    """Fit `Vocabulary.projections`. Nodes are numbered by a hash, so the lowest numbers are a random sample."""
    projections = {}
    for side in SIDES:
        for name in config.vector_fields(side):
            sample = collect_arrow(vectors_of(vectors, side, name).orderBy("node").limit(_SAMPLE))
            if len(sample):
                matrix = matrix_from_arrow(sample.sort_by("node")["vector"])
                projections[vector_feature(side, name)] = principal_axes(matrix, config.features.max_values)
    return projections


def principal_axes(vectors: np.ndarray, most: int) -> np.ndarray:
    """Scaled so that a vector's coordinates have a mean square sum of 1, like the single token of a label."""
    centre = vectors.mean(axis=0, dtype=np.float64)
    centred = vectors - centre
    variances, axes = np.linalg.eigh(centred.T @ centred / len(vectors))
    kept = np.argsort(-variances)[: np.clip((variances > _LEAST_VARIANCE).sum(), 1, most)]
    scaled = axes[:, kept] / np.sqrt(max(variances[kept].sum(), _LEAST_VARIANCE))
    return np.vstack([scaled, -centre @ scaled])


def coordinate_rows(vectors: DataFrame, vocabulary: Vocabulary, config: Config) -> DataFrame | None:
    """Return (side, node, token, weight) for each coordinate of each vector."""
    parts = [
        _coordinates(vectors_of(vectors, side, name), vocabulary, side, name)
        for side in SIDES
        for name in config.vector_fields(side)
        if vector_feature(side, name) in vocabulary.projections
    ]
    return union_all(parts) if parts else None


def _coordinates(vectors: DataFrame, vocabulary: Vocabulary, side: Side, name: str) -> DataFrame:
    feature = vector_feature(side, name)
    tokens, length = vocabulary.tokens_of(feature).astype(np.int32), len(vocabulary.projections[feature]) - 1
    if (first := vectors.select(F.size("vector")).first()) and first[0] != length:
        raise InputError(
            f"The vectors of {side}s.attributes.{name} have {first[0]} numbers, and the model's had {length}."
        )
    projection = vocabulary.projections[feature]

    def project(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            weights = coordinates(matrix_from_arrow(batch["vector"]), projection)
            nodes = np.repeat(batch["node"].to_numpy(), len(tokens))
            yield pa.RecordBatch.from_pydict(
                {"node": nodes, "token": np.tile(tokens, len(batch)), "weight": weights.ravel()}
            )

    return vectors.mapInArrow(project, "node int, token int, weight float").select(F.lit(side).alias("side"), "*")
