"""Scores of given user-item pairs."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.errors import InputError


def scored_pairs(pairs: DataFrame, users: DataFrame, items: DataFrame) -> DataFrame:
    """`pairs` with the inner product of the two embeddings as `score`."""
    if missing := [name for name in ("user_id", "item_id") if name not in pairs.columns]:
        raise InputError(f"The pairs have no column {' or '.join(missing)}. They have: {', '.join(pairs.columns)}.")
    joined = pairs
    for side, embeddings in (("user", users), ("item", items)):
        vectors = embeddings.select(F.col(f"{side}_id").alias("__id"), F.col("embedding").alias(f"__{side}"))
        joined = joined.join(vectors, F.col(f"{side}_id").cast("string") == F.col("__id"), "left").drop("__id")
    products = F.zip_with("__user", "__item", lambda left, right: left * right)
    score = F.aggregate(products, F.lit(0.0), lambda total, product: total + product)
    return joined.withColumn("score", score.cast("float")).drop("__user", "__item")
