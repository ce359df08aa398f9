"""Write a Spark frame to one file."""

import uuid
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

from intentgc.spark.compat import arrow_schema, is_local
from intentgc.storage.export import write_file
from intentgc.storage.paths import StoragePath


def export_frame(frame: DataFrame, to: Path, shared: StoragePath) -> int:
    """Write a frame to the file `to`, and return the number of rows.

    Executors first write Parquet shards. On a cluster they cannot reach the driver's disk, and write under `shared`.
    """
    scratch = StoragePath.given(to.parent) if is_local(frame.sparkSession) else shared
    schema, shards = arrow_schema(frame), scratch / f".export-{uuid.uuid4().hex}"
    try:
        return write_file(_batches(frame, shards, schema), schema, to)
    finally:
        if to.parent.is_dir():
            shards.remove()


def _batches(frame: DataFrame, shards: StoragePath, schema: pa.Schema) -> Iterator[pa.Table]:
    frame.write.parquet(shards.for_spark)
    system, folder = shards.resolve()
    for name in shards.names():
        with system.open_input_file(f"{folder}/{name}") as file:
            for batch in pq.ParquetFile(file, coerce_int96_timestamp_unit="us").iter_batches(131_072):
                yield pa.Table.from_batches([batch]).cast(schema)
