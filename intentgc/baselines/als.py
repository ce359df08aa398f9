"""Spark MLlib's ALS, for implicit feedback."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.ml.recommendation import ALS
from pyspark.sql import DataFrame

from intentgc.baselines.choosing import Baseline, Data, Reading
from intentgc.ragged import matrix_from_arrow
from intentgc.storage.session import cores_of

_ITERATIONS = 10  # more need a checkpoint folder, which a caller's session may not have


def als(data: Data, alpha: float, regularization: float) -> Iterator[Reading]:
    edges, blocks = data.counts.tocoo(), cores_of(data.spark)
    pairs = pa.table({"user": edges.row, "item": edges.col, "rating": 1 + np.log(edges.data)})
    model = ALS(
        rank=data.width,
        maxIter=_ITERATIONS,
        regParam=regularization,
        alpha=alpha,
        implicitPrefs=True,
        numUserBlocks=blocks,
        numItemBlocks=blocks,
        seed=data.config.seed,
    ).fit(data.spark.createDataFrame(pairs))

    def matrix(factors: DataFrame, rows: int) -> np.ndarray:
        table, vectors = factors.toArrow(), np.zeros((rows, data.width), np.float32)
        vectors[table["id"].to_numpy()] = matrix_from_arrow(table["features"])
        return vectors

    yield Reading("", matrix(model.userFactors, edges.shape[0]), matrix(model.itemFactors, edges.shape[1]))


MLLIB_ALS = Baseline(
    als, [{"alpha": alpha, "regularization": penalty} for alpha, penalty in ((40, 0.1), (40, 2.0), (5, 0.1))]
)
