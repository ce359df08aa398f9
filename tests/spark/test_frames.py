import pyarrow as pa
from pyspark.sql import functions as F

from intentgc.spark.frames import apply_in_arrow, collect_arrow


def test_a_function_gets_each_group_whole_though_it_spans_batches(spark):
    rows = spark.range(25_000).select((F.col("id") % 2).alias("a"), (F.col("id") < 10).cast("int").alias("b"), "id")

    def count(group):
        return pa.table({"a": group["a"][:1], "b": group["b"][:1], "count": [len(group)]})

    counted = apply_in_arrow(rows, ["a", "b"], count, "a long, b int, count long", partitions=1)

    assert sorted(counted.collect()) == [(0, 0, 12_495), (0, 1, 5), (1, 0, 12_495), (1, 1, 5)]


def test_collecting_keeps_large_integers_beside_nulls_and_the_schema_of_no_rows(spark):
    rows = spark.sql("SELECT * FROM VALUES (9007199254740993), (NULL) AS t(id)")

    assert collect_arrow(rows).to_pydict() == {"id": [2**53 + 1, None]}
    assert collect_arrow(rows.limit(0)).schema.names == ["id"]
