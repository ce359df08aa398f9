"""Parquet files, those that pandas writes included."""

import io

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from intentgc.sources.expressions import quoted
from intentgc.sources.files.file import File
from intentgc.spark.compat import SPARK_ERRORS, analyzed
from intentgc.utils.globs import unglobbed


def read_parquet(spark: SparkSession, roots: list[str], first: File) -> DataFrame:
    paths = list(map(unglobbed, roots))
    try:
        return analyzed(spark.read.option("mergeSchema", True).parquet(*paths))
    except SPARK_ERRORS as error:
        if "TIMESTAMP(NANOS" not in str(error):
            raise
    schema = _schema_of(first)
    nanos = {f.name: f.type.tz for f in schema if pa.types.is_timestamp(f.type) and f.type.unit == "ns"}
    # Spark has no type for times in nanoseconds, pandas' default, but reads them as integers if told to.
    plain = pa.schema([field.with_type(pa.int64()) if field.name in nanos else field for field in schema])
    rows = spark.read.schema(from_arrow_schema(plain, prefer_timestamp_ntz=True)).parquet(*paths)
    for name, zone in nanos.items():
        micros = F.call_function("div", F.col(quoted(name)), F.lit(1000))
        local_time = F.expr("timestamp_ntz '1970-01-01'") + F.make_dt_interval(secs=micros.cast("decimal(20)") / 10**6)
        rows = rows.withColumn(name, F.timestamp_micros(micros) if zone else local_time)
    return rows


def _schema_of(file: File) -> pa.Schema:
    length = int.from_bytes(file.read(file.size - 8, 4), "little") + 8
    return pq.read_schema(io.BytesIO(b"PAR1" + file.read(file.size - length, length)))
