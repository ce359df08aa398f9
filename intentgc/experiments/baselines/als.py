"""Spark MLlib's ALS, for implicit feedback."""

from collections.abc import Iterator
from uuid import uuid4

import numpy as np
import pyarrow as pa
from pyspark.ml.recommendation import ALS
from pyspark.sql import DataFrame

from intentgc.dataset.views import FULL
from intentgc.experiments.baselines.selection import Baseline, Embeddings, TrainingData
from intentgc.spark.compat import checkpoints_in, cores_of
from intentgc.spark.frames import collect_arrow
from intentgc.utils.ragged import matrix_from_arrow

_ITERATIONS, _ITERATIONS_TO_CHOOSE = 15, 4
_BETWEEN_CHECKPOINTS = 4  # at MLlib's ten, the lineage can overflow the stack


def als(data: TrainingData, alpha: float, regularization: float) -> Iterator[Embeddings]:
    edges, blocks = data.counts.tocoo(), cores_of(data.spark)
    pairs = pa.table({"user": edges.row, "item": edges.col, "rating": np.log2(1 + edges.data)})
    estimator = ALS(
        rank=data.width,
        maxIter=_ITERATIONS if data.view == FULL else _ITERATIONS_TO_CHOOSE,
        regParam=regularization,
        alpha=alpha,
        implicitPrefs=True,
        numUserBlocks=blocks,
        numItemBlocks=blocks,
        checkpointInterval=_BETWEEN_CHECKPOINTS,
        seed=data.config.seed,
    )
    file = data.scratch / f"pairs-{uuid4().hex}.parquet"
    file.write_table(pairs)
    with checkpoints_in(data.spark, data.scratch.for_spark):
        model = estimator.fit(data.spark.read.parquet(file.as_spark_pattern).repartition(blocks))

    def matrix(factors: DataFrame, rows: int) -> np.ndarray:
        table, vectors = collect_arrow(factors), np.zeros((rows, data.width), np.float32)
        vectors[table["id"].to_numpy()] = matrix_from_arrow(table["features"])
        return vectors

    yield Embeddings("", matrix(model.userFactors, edges.shape[0]), matrix(model.itemFactors, edges.shape[1]))


MLLIB_ALS = Baseline(
    als, [{"alpha": alpha, "regularization": penalty} for alpha, penalty in ((40, 0.1), (40, 2.0), (5, 0.1))]
)
